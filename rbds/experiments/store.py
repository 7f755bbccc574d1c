"""The folder of records, with one JSON file for each run."""

import shutil
import sys
import uuid
from pathlib import Path

from rbds.experiments import sealed
from rbds.experiments.methods import staleness
from rbds.experiments.run import Record, Run

REPLACED = ".replaced"


class Store:
    """Records by run."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, run: Run) -> Path:
        return self.folder / f"{run.key}.json"

    def open(self, run: Run) -> Record | None:
        """What is stored for the run, whichever code made it. None if it is missing or damaged."""
        return sealed.read(self.path(run), "record")

    def read(self, run: Run) -> Record | None:
        """The run's record, if it is sound. A damaged or stale one is named, and counts as none."""
        record = self.open(run)
        fault = self._fault(run, record)
        if fault is None:
            return record
        # From a notebook, the process's own stderr also reaches the terminal that builds the book.
        print(f"{self.path(run)} is {fault}, and will be trained again", file=sys.__stderr__)
        return None

    def write(self, run: Run, record: Record) -> None:
        """Store a record. A damaged or stale one that it replaces is kept in a hidden folder."""
        if self._fault(run, self.open(run)):
            aside = self.folder / REPLACED
            aside.mkdir(exist_ok=True)
            shutil.copy(self.path(run), aside / f"{run.key}.{uuid.uuid4().hex[:8]}.json")
        sealed.write(self.path(run), "record", record)

    def _fault(self, run: Run, record: Record | None) -> str | None:
        """What is wrong with the run's file, if there is one and anything is."""
        if not self.path(run).exists():
            return None
        if record is None or record["run"] != run.described():
            return "damaged"
        return staleness(run, record)
