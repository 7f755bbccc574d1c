"""The rules by which the book judges the paper's tables. They compare medians over seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbds.experiments import catalogue, printed
from rbds.experiments.run import Record
from rbds.report.page import results
from rbds.report.tables import floor, triples

FACTOR = 2.0


def verdict(held: Sequence[bool] | np.ndarray) -> str:
    """Reproduced if every part holds, partly if at least half do."""
    share = np.mean(held)
    return "reproduced" if share == 1 else "partly" if share >= 0.5 else "not reproduced"


def matches(ours: np.ndarray, theirs: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Within a factor of two either way, after raising both to the Monte Carlo floor."""
    ratio = np.maximum(ours, floors) / np.maximum(theirs, floors)
    return (ratio <= FACTOR) & (ratio >= 1 / FACTOR)


def score(triple: np.ndarray) -> float:
    """Our single score: the geometric mean of the diagnostics that are given. Lower is better."""
    return float(np.exp(np.nanmean(np.log(triple))))


def median_triple(records: Sequence[Record]) -> np.ndarray:
    """The median of each diagnostic."""
    return np.median(triples(records), 0)


def table_2_runs(name: str) -> list[Record]:
    """The paper's sampler on five seeds."""
    return results(catalogue.paper(name, seed) for seed in catalogue.FIVE_SEEDS)


def mala_runs(name: str, start: float | str = 1.0) -> list[Record]:
    """MALA on five seeds."""
    return results(catalogue.mala(name, seed, start) for seed in catalogue.FIVE_SEEDS)


def ablation_runs(name: str, variant: str) -> list[Record]:
    """One cell of Table 4 on three seeds."""
    return results(catalogue.ablation(name, variant, seed) for seed in catalogue.THREE_SEEDS)


def table_2(name: str) -> np.ndarray:
    """For each diagnostic: is ours at most twice the printed one? Doing better counts."""
    return median_triple(table_2_runs(name)) <= FACTOR * np.array(printed.TABLE_2[name])


def table_3(name: str) -> np.ndarray:
    """For each diagnostic: does MALA match the printed value?"""
    return matches(median_triple(mala_runs(name)), np.array(printed.TABLE_3[name]), floor(name))


def favoured(name: str, start: float | str = 1.0) -> str:
    """Which sampler has the better score."""
    ours, rival = (score(median_triple(r)) for r in (table_2_runs(name), mala_runs(name, start)))
    return "RBDS" if ours < rival else "MALA"


class Cell(NamedTuple):
    """One cell of Table 4, on the diagnostics that the paper prints for its target."""

    scores: np.ndarray  # ours, by seed
    printed_score: float
    matched: bool


def table_4(name: str, variant: str) -> Cell:
    """A cell matches if its W1 is within a factor of two, or if both runs diverge."""
    row, ours = printed.TABLE_4[name][variant], triples(ablation_runs(name, variant))
    default = printed.TABLE_4[name]["default"]
    if default is not None and default.g_rad is None:
        ours[:, 0] = np.nan
    scores, w1 = np.array([score(triple) for triple in ours]), np.median(ours[:, 2])
    if row is None:
        return Cell(scores, np.inf, bool(np.isinf(w1)))
    matched = matches(w1, np.array(row.w1_sum), floor(name)[2])
    return Cell(scores, score(np.array(row, dtype=float)), bool(matched))


def best_variant(name: str) -> str:
    """The variant with the lowest median score."""
    return min(printed.VARIANTS, key=lambda variant: np.median(table_4(name, variant).scores))
