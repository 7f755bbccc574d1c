"""JSON files with a format version and a checksum, such as a run's record or a book's manifest."""

import json
from copy import copy
from functools import cache
from pathlib import Path

from rbds.experiments.run import Record, digest
from rbds.tools.files import write_atomically

FORMAT = 1


def read(path: Path, kind: str) -> Record | None:
    """What `write` stored at `path`, or None if the file is missing or damaged."""
    try:
        version, content = _opened(path.read_bytes(), kind)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT:
        raise ValueError(f"{path} has a newer format than this rbds reads: upgrade rbds")
    return copy(content)


@cache
def _opened(text: bytes, kind: str) -> tuple[int, Record | None]:
    """The format, and the content if it is sound. A page asks for the same record many times."""
    stored = json.loads(text)
    is_sound = stored["format"] <= FORMAT and stored["checksum"] == digest(stored[kind])
    return stored["format"], stored[kind] if is_sound else None


def write(path: Path, kind: str, content: Record) -> None:
    """Store the `content` under the key `kind`."""
    stored = {"format": FORMAT, "checksum": digest(content), kind: content}
    text = json.dumps(stored, separators=(",", ":"), allow_nan=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, f"{text}\n".encode())
