"""The one rule by which the book judges every printed value."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

FACTOR = 2.0  # the paper prints single runs, and our own seeds often differ by this much
NOT_TESTED = "not tested"


def ratios(ours: ArrayLike, theirs: ArrayLike, floors: ArrayLike = 0.0) -> np.ndarray:
    """Ours over printed, after raising both to the Monte Carlo floor. Two diverged runs agree."""
    mine = np.maximum(ours, floors)
    printed = np.maximum(theirs, floors)
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(mine) & np.isinf(printed), 1.0, mine / printed)


def within(ratio: ArrayLike) -> np.ndarray:
    """Whether each ratio is within the factor, either way."""
    return np.less_equal(ratio, FACTOR) & np.greater_equal(ratio, 1 / FACTOR)


def arrow(ratio: float) -> str:
    """The mark of a value that misses the printed one, and on which side."""
    if within(ratio):
        return ""
    return "▲\u00a0" if ratio > 1 else "▼\u00a0"


def verdict(held: Sequence[bool] | np.ndarray) -> str:
    """Reproduced if every part holds, partly if at least half do."""
    if not np.size(held):
        return NOT_TESTED
    if np.all(held):
        return "reproduced"
    return "partly" if np.mean(held) >= 0.5 else "not reproduced"


def judge(ratio: np.ndarray) -> str:
    """The verdict on some errors. Better than printed: none is higher, and half are lower."""
    lower = ratio < 1 / FACTOR
    if ratio.size and lower.mean() >= 0.5 and (ratio <= FACTOR).all():
        return "better than printed"
    return verdict(within(ratio))


def tally(ratio: np.ndarray) -> str:
    """How many values match, and how many miss on each side."""
    misses = {"higher": (ratio > FACTOR).sum(), "lower": (ratio < 1 / FACTOR).sum()}
    parts = [f"{count} {side}" for side, count in misses.items() if count]
    return ", ".join([f"{within(ratio).sum()} of {ratio.size}", *parts])


def summary(ratio: np.ndarray) -> str:
    """The verdict on some errors, and the tally behind it, in Markdown."""
    return f"**{judge(ratio)}**: {tally(ratio)}"
