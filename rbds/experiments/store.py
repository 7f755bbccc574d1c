"""The folder of records: one JSON file for each run, with a format version and a checksum."""

import json
import warnings
from pathlib import Path

from rbds.experiments.run import Record, Run, digest
from rbds.files import write_atomically

FORMAT = 1


class Store:
    """Records by run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, run: Run) -> Path:
        return self.folder / f"{run.key}.json"

    def read(self, run: Run) -> Record | None:
        """The run's record, if there is one. A damaged one is named, and counts as none."""
        path = self.path(run)
        if not path.exists():
            return None
        try:
            stored = json.loads(path.read_bytes())
            newer, record = stored["format"] > FORMAT, stored.get("record")
            if (
                not newer
                and stored["checksum"] == digest(record)
                and record["run"] == run.described()
            ):
                return record
        except (ValueError, KeyError, TypeError):
            newer = False
        if newer:
            raise ValueError(f"{path} has a newer format than this rbds reads: upgrade rbds")
        warnings.warn(f"the record {path} is damaged, and will be trained again", stacklevel=2)
        return None

    def write(self, run: Run, record: Record) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        stored = {"format": FORMAT, "checksum": digest(record), "record": record}
        text = json.dumps(stored, separators=(",", ":"), allow_nan=False)
        write_atomically(self.path(run), f"{text}\n".encode())
