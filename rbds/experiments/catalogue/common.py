"""What the studies share."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

from rbds.experiments.measures import Options
from rbds.experiments.run import Run

FIVE_SEEDS = range(5)
THREE_SEEDS = range(3)
TWO_SEEDS = range(2)
_WIDE_STARTS = {"gmm40": 30.0, "gmm40_50d": 40.0, "turned_gmm40_50d": 40.0}


def every(make: Callable, *choices: Iterable, **fixed: Any) -> list[Run]:
    """The run that `make` gives for every combination of its first arguments."""
    return [make(*arguments, **fixed) for arguments in product(*choices)]


def usual_search(target: str) -> Options:
    """The default search for the mass, with a wider start if the target's modes lie far apart."""
    return {"init_scale": _WIDE_STARTS.get(target, 10.0), "effort": 1.0}
