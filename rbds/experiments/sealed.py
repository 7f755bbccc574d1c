"""JSON files with a format version and a checksum, such as a run's record or a book's manifest."""

import json
from pathlib import Path

from rbds.experiments.run import Record, digest
from rbds.tools.files import write_atomically

FORMAT = 1


def read(path: Path, kind: str) -> Record | None:
    """What `write` stored at `path`, or None if the file is missing or damaged."""
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] <= FORMAT:
            return stored[kind] if stored["checksum"] == digest(stored[kind]) else None
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    raise ValueError(f"{path} has a newer format than this rbds reads: upgrade rbds")


def write(path: Path, kind: str, content: Record) -> None:
    """Store the `content` under the key `kind`."""
    stored = {"format": FORMAT, "checksum": digest(content), kind: content}
    text = json.dumps(stored, separators=(",", ":"), allow_nan=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, f"{text}\n".encode())
