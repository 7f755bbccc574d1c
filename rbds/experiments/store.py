"""The folder of records: one JSON file for each run, with a format version and a checksum."""

import hashlib
import json
import warnings
from pathlib import Path

from rbds.experiments.methods import staleness
from rbds.experiments.run import Record, Run, digest
from rbds.tools.files import write_atomically

FORMAT = 1
REPLACED = ".replaced"


class Store:
    """Records by run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, run: Run) -> Path:
        return self.folder / f"{run.key}.json"

    def open(self, run: Run) -> Record | None:
        """What is stored for the run, whichever code made it. None if it is missing or damaged."""
        path = self.path(run)
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] <= FORMAT:
                record: Record = stored["record"]
                whole = stored["checksum"] == digest(record) and record["run"] == run.described()
                return record if whole else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None
        raise ValueError(f"{path} has a newer format than this rbds reads: upgrade rbds")

    def read(self, run: Run) -> Record | None:
        """The run's record, if it is sound. A damaged or stale one is named, and counts as none."""
        record = self.open(run)
        if fault := self._fault(run, record):
            text = f"the record {self.path(run)} is {fault}, and will be trained again"
            warnings.warn(text, stacklevel=2)
            return None
        return record

    def write(self, run: Run, record: Record) -> None:
        """Store a record. A damaged or stale one that it replaces is kept in a hidden folder."""
        self.folder.mkdir(parents=True, exist_ok=True)
        if self._fault(run, self.open(run)):
            old = self.path(run).read_bytes()
            (self.folder / REPLACED).mkdir(exist_ok=True)
            name = f"{run.key}.{hashlib.sha256(old).hexdigest()[:8]}.json"
            write_atomically(self.folder / REPLACED / name, old)
        stored = {"format": FORMAT, "checksum": digest(record), "record": record}
        text = json.dumps(stored, separators=(",", ":"), allow_nan=False)
        write_atomically(self.path(run), f"{text}\n".encode())

    def _fault(self, run: Run, record: Record | None) -> str | None:
        if record is None:
            return "damaged" if self.path(run).exists() else None
        why = staleness(run, record)
        return why and f"stale ({why})"
