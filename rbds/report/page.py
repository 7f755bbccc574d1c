"""What a notebook uses to get its runs, and to put results on the page."""

import inspect
import json
import os
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from IPython.display import Markdown, display
from myst_nb import glue

from rbds.experiments import catalogue
from rbds.experiments.methods import execute
from rbds.experiments.run import Record, Run
from rbds.experiments.store import Store
from rbds.report import layout
from rbds.report.figures import use_style

UNSUPPORTED = "The text does not fit these runs"


def setup() -> None:
    """Set the book's figure style, and one thread, so that live checks repeat."""
    use_style()
    torch.set_num_threads(1)


def result(run: Run) -> Record:
    """The run's stored record. If there is none, train it now and store it."""
    profile = os.environ.get("RBDS_PROFILE", "full")
    run = catalogue.quick(run) if profile == "quick" else run
    store = Store(layout.results_folder(layout.enclosing_book(), profile))
    if (record := store.read(run)) is None:
        record = execute(run, progress=True)
        store.write(run, record)
    return record


def results(runs: Iterable[Run]) -> list[Record]:
    """The records of several runs."""
    return [result(run) for run in runs]


def benchmark() -> Record:
    """What `rbds bench` last measured."""
    stored: Record = json.loads((layout.enclosing_book() / layout.BENCHMARK).read_text())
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
    if value and not 1e-6 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}".replace("-", "−")
    rounded = float(f"{value:.{digits}g}")
    decimals = max(digits - 1 - int(np.floor(np.log10(abs(rounded)))), 0) if value else 0
    return f"{rounded:,.{decimals}f}".replace("-", "−")


def spread(numbers: Sequence[float] | np.ndarray, digits: int = 2) -> str:
    """The median, and the range in brackets."""
    low, middle, high = (number(float(f(numbers)), digits) for f in (np.min, np.median, np.max))
    return middle if low == high else f"{middle} [{low},\u00a0{high}]"


def quote(**named: Any) -> None:
    """Make values available to the prose. Floats are shown to two significant digits."""
    for name, value in named.items():
        value = value.item() if hasattr(value, "item") else value
        glue(
            name,
            number(value) if isinstance(value, float) else str(value).replace("\u00a0", " "),
            display=False,
        )


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Show a table."""
    cells = [[number(c) if isinstance(c, float) else str(c) for c in row] for row in rows]
    lines = [header, ["---"] * len(header), *cells]
    display(Markdown("\n".join(f"| {' | '.join(line)} |" for line in lines)))


def source(*objects: Any) -> None:
    """Show the package's own code, so that the page cannot drift from it."""
    code = "\n\n".join(textwrap.dedent(inspect.getsource(part)) for part in objects)
    home = objects[0].__module__.replace(".", "/")
    display(Markdown(f"```python\n# {home}.py\n{code}```"))


def claim(holds: Any, text: str) -> None:
    """Tie a sentence of the prose to the runs. With other settings it may fail, and says so."""
    if not bool(holds):
        display(Markdown(f"**{UNSUPPORTED}:** it says that {text}."))
