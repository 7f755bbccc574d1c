"""What a notebook uses to get its runs, and to put results on the page."""

import inspect
import json
import os
import textwrap
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from IPython.display import Markdown, display

from rbds.experiments import catalogue
from rbds.experiments.methods import execute
from rbds.experiments.run import Record, Run
from rbds.experiments.store import Store
from rbds.report import paths
from rbds.report.figures import use_style

UNSUPPORTED = "The text does not fit these runs"
_GLUE = "application/papermill.record/"
_varied = False


def setup() -> None:
    """Set the book's figure style, and one thread, so that live checks repeat."""
    use_style()
    torch.set_num_threads(1)


def vary() -> None:
    """Say that this page's settings are not the stored ones, so that its later claims may fail."""
    global _varied
    _varied = True


@cache
def _catalogued() -> set[str]:
    return {run.key for run in catalogue.select()}


def _own_folder() -> Path:
    """Where the reader's own runs are stored: in her book, or else beside her notebook."""
    root = paths.enclosing_book()
    return root / paths.LOCAL_RESULTS if root else Path(paths.LOOSE_RESULTS)


def _stored_or_trained(run: Run, *folders: Path) -> Record:
    """The first sound record in the folders. A new one is stored in the first folder."""
    for folder in folders:
        record = Store(folder).read(run)
        if record is not None:
            return record
    record = execute(run, progress=True)
    Store(folders[0]).write(run, record)
    return record


def result(run: Run) -> Record:
    """The run's stored record. If there is none, train it now and store it.

    A run that is not in the catalogue goes to the reader's own store, and varies the page.
    Outside a book, the records are those that came with the package, which is never written to.
    """
    root = paths.enclosing_book()
    profile = os.environ.get("RBDS_PROFILE", "full")
    stored = (root or paths.packaged()) / paths.STORES[profile]
    if profile == "quick":
        return _stored_or_trained(catalogue.quick(run), stored)
    if run.key not in _catalogued():
        vary()
    elif root:
        return _stored_or_trained(run, stored)
    return _stored_or_trained(run, _own_folder(), stored)


def results(runs: Iterable[Run]) -> list[Record]:
    """The records of several runs."""
    return [result(run) for run in runs]


def retrained(record: Record) -> Record:
    """Today's record of a run that an older release kept too little of. The old one stays."""
    return _stored_or_trained(Run(**record["run"]), _own_folder() / "retrained")


def benchmark() -> Record:
    """What `rbds bench` last measured."""
    return _measured(paths.BENCHMARK, version=2)


def calls() -> Record:
    """What `rbds bench --calls` last counted."""
    return _measured(paths.CALLS, version=1)


def _measured(name: str, version: int) -> Record:
    path = (paths.enclosing_book() or paths.packaged()) / name
    stored: Record = json.loads(path.read_bytes())
    if stored["format"] != version:
        raise ValueError(f"{path} is another release's. Move it away, or run `rbds bench` again")
    return stored


def values(records: Iterable[Record], *keys: str) -> np.ndarray:
    """One number from each record, by a path of keys. A diverged run counts as infinitely bad."""
    numbers = []
    for record in records:
        found: Any = record
        for key in keys:
            found = found.get(key) if found else None
        numbers.append(np.inf if found is None else found)
    return np.array(numbers, dtype=float)


def number(value: float, digits: int = 2) -> str:
    """A number to so many significant digits, in plain notation unless it is extreme."""
    if not np.isfinite(value):
        return "diverged"
    if value == 0:
        return "0"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    decimals = max(digits - 1 - exponent, 0)
    text = f"{float(scientific):,.{decimals}f}" if 1e-6 <= abs(value) < 1e7 else scientific
    return text.replace("-", "−")


def spread(numbers: Sequence[float] | np.ndarray, digits: int = 2) -> str:
    """The median, and the range in brackets."""
    low = number(np.min(numbers), digits)
    high = number(np.max(numbers), digits)
    middle = number(float(np.median(numbers)), digits)
    return middle if low == high else f"{middle} [{low}, {high}]"


def _text(value: Any) -> str:
    return number(value) if isinstance(value, float) else str(value)


def quote(**named: Any) -> None:
    """Make values available to the prose. Floats are shown to two significant digits.

    The output is that of `myst_nb.glue`, whose import would cost each notebook two seconds.
    """
    for name, value in named.items():
        if hasattr(value, "item"):  # an array or a tensor of one number
            value = value.item()
        glue = {"scrapbook": {"name": name, "mime_prefix": _GLUE}}
        display({f"{_GLUE}text/plain": repr(_text(value))}, metadata=glue, raw=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], folded: str = "") -> None:
    """Show a table. With `folded`, it opens when the reader clicks on those words."""
    lines = [header, ["---"] * len(header), *rows]
    text = "\n".join(f"| {' | '.join(map(_text, line))} |" for line in lines)
    if folded:
        text = f'<details class="numbers"><summary>{folded}</summary>\n\n{text}\n\n</details>'
    display(Markdown(text))


def source(*objects: Any) -> None:
    """Show the package's own code, so that the page cannot drift from it."""
    files = []
    for module, parts in groupby(objects, lambda part: part.__module__):
        code = "\n\n".join(textwrap.dedent(inspect.getsource(part)) for part in parts)
        files.append(f"# {module.replace('.', '/')}.py\n{code}")
    display(Markdown("```python\n" + "\n\n".join(files) + "```"))


def claim(holds: Any, text: str) -> None:
    """Tie a sentence of the prose to the runs. If it fails, the page says so.

    With the stored settings a build stops too, as it looks for the note's metadata.
    """
    if not holds:
        note = Markdown(f"**{UNSUPPORTED}:** it says that {text}.")
        display(note, metadata={} if _varied else {"failed_claim": text})
