"""What a notebook uses to get its runs, and to put results on the page."""

import inspect
import json
import os
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from IPython.display import Markdown, display
from myst_nb import glue

from rbds.experiments import catalogue
from rbds.experiments.methods import execute
from rbds.experiments.run import Record, Run
from rbds.experiments.store import Store
from rbds.report import events, layout, paths
from rbds.report.figures import use_style
from rbds.report.text import read_text

UNSUPPORTED = "The text does not fit these runs"
_BENCHMARK_FORMAT = 2
_CALLS_FORMAT = 1
_CALLS_PARTS: dict[str, type] = {"runs": list, "pool": dict}
_BENCHMARK_PARTS: dict[str, type] = dict.fromkeys(
    ("machine", "races", "growth", "drawing", "steps"), dict
)


def setup() -> None:
    """Set the book's figure style, and one thread, so that live checks repeat."""
    use_style()
    torch.set_num_threads(1)


def vary() -> None:
    """Say that this page's settings are not the stored ones, so that its claims may fail."""
    events.send("varied")


@cache
def _catalogued() -> frozenset[str]:
    return frozenset(run.key for run in catalogue.select())


def _read(store: Store, run: Run) -> Record | None:
    """A build drops a notebook's warnings, so pass on those about a record."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        record = store.read(run)
    for warning in caught:
        if not events.send("notice", str(warning.message)):
            warnings.warn(warning.message, stacklevel=3)
    return record


def result(run: Run) -> Record:
    """The run's stored record. If there is none, train it now and store it.

    A run that is not in the catalogue goes to the reader's own store, and varies the page.
    Outside a book, the records are those that came with the package, which is never written to.
    """
    root = layout.enclosing_book()
    profile = os.environ.get("RBDS_PROFILE", "full")
    stores = [Store(layout.results_folder(root or paths.packaged(), profile))]
    if not root:
        stores.insert(0, Store(Path.cwd() / paths.LOOSE_RESULTS))
    if profile == "quick":
        run = catalogue.quick(run)
    elif run.key not in _catalogued():
        vary()
        if root:  # version 0.1.0 had only the other store
            stores.insert(0, Store(root / paths.LOCAL_RESULTS))
    return _stored_or_trained(run, stores)


def retrained(record: Record) -> Record:
    """Today's record of a run that an older release kept too little of. The old one stays."""
    root = layout.enclosing_book()
    folder = root / paths.LOCAL_RESULTS if root else Path.cwd() / paths.LOOSE_RESULTS
    return _stored_or_trained(Run(**record["run"]), [Store(folder / "retrained")])


def _stored_or_trained(run: Run, stores: Sequence[Store]) -> Record:
    for store in stores:
        if (record := _read(store, run)) is not None:
            return record
    record = execute(run, progress=True)
    stores[0].write(run, record)
    return record


def results(runs: Iterable[Run]) -> list[Record]:
    """The records of several runs."""
    return [result(run) for run in runs]


def benchmark() -> Record:
    """What `rbds bench` last measured."""
    return _measured(paths.BENCHMARK, _BENCHMARK_FORMAT, _BENCHMARK_PARTS, "rbds bench")


def calls() -> Record:
    """What `rbds bench --calls` last counted."""
    return _measured(paths.CALLS, _CALLS_FORMAT, _CALLS_PARTS, "rbds bench --calls")


def _measured(name: Path, newest: int, parts: dict[str, type], command: str) -> Record:
    path = (layout.enclosing_book() or paths.packaged()) / name
    try:
        stored: Record = json.loads(read_text(path))
        if stored["format"] <= newest:
            if stored["cap"] > 0 and all(isinstance(stored[k], kind) for k, kind in parts.items()):
                return stored
            raise ValueError("a part of it is missing, as in an older release's")
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it with git; or, in a "
            f"folder that `rbds book` laid out, move it away. `{command}` measures it afresh"
        ) from None
    raise ValueError(f"{path} has a newer format than this rbds reads: upgrade rbds")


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
    if value and not 1e-6 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}".replace("-", "−")
    rounded = float(f"{value:.{digits}g}")
    decimals = max(digits - 1 - int(np.floor(np.log10(abs(rounded)))), 0) if value else 0
    return f"{rounded:,.{decimals}f}".replace("-", "−")


def spread(numbers: Sequence[float] | np.ndarray, digits: int = 2) -> str:
    """The median, and the range in brackets."""
    low, middle, high = (number(float(f(numbers)), digits) for f in (np.min, np.median, np.max))
    return middle if low == high else f"{middle} [{low}, {high}]"


def quote(**named: Any) -> None:
    """Make values available to the prose. Floats are shown to two significant digits."""
    for name, value in named.items():
        value = value.item() if hasattr(value, "item") else value
        glue(name, number(value) if isinstance(value, float) else str(value), display=False)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], folded: str = "") -> None:
    """Show a table. With `folded`, it opens when the reader clicks on those words."""
    cells = [[number(c) if isinstance(c, float) else str(c) for c in row] for row in rows]
    lines = [header, ["---"] * len(header), *cells]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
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

    With the stored settings, a build stops too.
    """
    if not bool(holds):
        events.send("failed claim", text)
        display(Markdown(f"**{UNSUPPORTED}:** it says that {text}."))
