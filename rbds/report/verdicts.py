"""The paper's tables beside our medians over seeds, as ratios for `rule` to judge.

A `reading` is "literal", with our one plain choice of the settings that the paper leaves unstated,
or "tuned", by us, towards the printed values. With `cut`, the diagnostics are the boxed ones, which
the paper seems to print. Without it they are against the whole law.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbds.experiments import catalogue, printed
from rbds.experiments.run import Record
from rbds.report import rule, tables
from rbds.report.page import results
from rbds.report.tables import floor, triples


def score(triple: np.ndarray) -> float:
    """Our single score: the geometric mean of the diagnostics that are given. Lower is better."""
    return float(np.exp(np.nanmean(np.log(triple))))


def median_triple(records: Sequence[Record], cut: bool = False) -> np.ndarray:
    """The median of each diagnostic, against the whole law unless `cut`."""
    return np.median(_triples(records, cut), 0)


def _triples(records: Sequence[Record], cut: bool) -> np.ndarray:
    return triples(records, "boxed") if cut else triples(records)


def table_2_runs(name: str, reading: str = "tuned") -> list[Record]:
    """The paper's sampler on five seeds."""
    return results(catalogue.BY_READING[reading](name, seed) for seed in catalogue.FIVE_SEEDS)


def mala_runs(name: str, start: float | str = 1.0) -> list[Record]:
    """MALA on five seeds."""
    return results(catalogue.mala(name, seed, start) for seed in catalogue.FIVE_SEEDS)


def ablation_runs(name: str, variant: str) -> list[Record]:
    """One cell of Table 4 on three seeds."""
    return results(catalogue.ablation(name, variant, seed) for seed in catalogue.THREE_SEEDS)


def table_2_ratios(name: str, reading: str, cut: bool = True) -> np.ndarray:
    """G_rad, E_cov, W1 and the loss, which has no floor."""
    return tables.table_2_ratios(name, table_2_runs(name, reading), cut)


def table_3_ratios(name: str, cut: bool = True) -> np.ndarray:
    """MALA's three diagnostics."""
    ours = median_triple(mala_runs(name), cut)
    return rule.ratios(ours, np.array(printed.TABLE_3[name]), floor(name))


def w1_matches(reading: str) -> list[str]:
    """The targets on which the sampler matches the W1 that Table 2 prints."""
    return [name for name in printed.TABLE_2 if rule.within(table_2_ratios(name, reading)[2])]


def table_3(name: str) -> np.ndarray:
    """For each of the three diagnostics: does MALA match the printed value?"""
    return rule.within(table_3_ratios(name))


def favoured(name: str, start: float | str = 1.0, reading: str = "tuned", cut: bool = True) -> str:
    """Which sampler has the better score."""
    ours = score(median_triple(table_2_runs(name, reading), cut))
    rival = score(median_triple(mala_runs(name, start), cut))
    return "RBDS" if ours < rival else "MALA"


class Cell(NamedTuple):
    """One cell of Table 4, on the diagnostics that the paper prints for its target."""

    scores: np.ndarray  # ours, by seed
    printed_score: float
    ratios: np.ndarray

    @property
    def matched(self) -> bool:
        """Whether W1 matches the printed one."""
        return bool(rule.within(self.ratios[-1]))


def table_4(name: str, variant: str, cut: bool = True) -> Cell:
    """One cell, under the literal reading. A variant that the paper lacks has NaN as printed."""
    given = ~np.isnan(np.array(printed.TABLE_4[name]["default"], dtype=float))
    row = printed.TABLE_4[name].get(variant, [np.nan] * 3)
    theirs = np.array(row or [np.inf] * 3, dtype=float)[given]  # the paper's run may have diverged
    ours = _triples(ablation_runs(name, variant), cut)[:, given]
    ratios = rule.ratios(np.median(ours, 0), theirs, floor(name)[given])
    printed_score = score(theirs) if variant in printed.VARIANTS else np.nan
    return Cell(np.array([score(triple) for triple in ours]), printed_score, ratios)


def distinct_variants(name: str, variants: Sequence[str] = printed.VARIANTS) -> list[str]:
    """The variants, less any that repeat an earlier one's run on this target."""
    keys = [catalogue.ablation(name, variant, 0).key for variant in variants]
    return [variants[keys.index(key)] for key in dict.fromkeys(keys)]


def table_4_ratios(name: str, cut: bool = True) -> np.ndarray:
    """Every distinct value in a target's rows."""
    return np.concatenate([table_4(name, v, cut).ratios for v in distinct_variants(name)])


def best_variant(name: str, cut: bool = True) -> str:
    """The variant with the lowest median score."""
    return min(printed.VARIANTS, key=lambda variant: np.median(table_4(name, variant, cut).scores))


def effect(name: str, variant: str, cut: bool = True) -> str:
    """A variant against the default. It is better or worse only if their seeds do not overlap."""
    if variant not in distinct_variants(name, list(catalogue.ABLATIONS)):
        return "same run"
    changed = table_4(name, variant, cut).scores
    default = table_4(name, "default", cut).scores
    if changed.max() < default.min():
        return "better"
    return "worse" if changed.min() > default.max() else "unclear"
