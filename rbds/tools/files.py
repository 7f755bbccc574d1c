"""Writing a file so that an interruption never leaves half of it."""

import os
import shutil
import time
import uuid
from contextlib import suppress
from pathlib import Path

_ABANDONED = 3600  # seconds. No write takes so long, so an older scratch file is a killed one's.


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside `path`, then rename: a reader sees the old file or the new one.

    As with a plain write, a link is followed, and a file keeps its permissions.
    """
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    for leftover in path.parent.glob(f".{'?' * 32}.partial"):
        with suppress(OSError):  # it may be another user's, or have just been renamed
            if time.time() - leftover.stat().st_mtime > _ABANDONED:
                leftover.unlink()

    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with scratch.open("wb") as file:
            if path.exists():  # before the content goes in, so that a private file is never exposed
                shutil.copymode(path, scratch)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
