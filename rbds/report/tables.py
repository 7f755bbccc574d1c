"""Tables that set our runs beside the paper's.

A record holds the diagnostics against the whole law. Its "boxed" ones are as the paper seems to
have measured them: against the law cut off at D, with W1 integrated over D only.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from IPython.display import Markdown, display

from rbds import targets
from rbds.experiments import catalogue, printed
from rbds.experiments.run import Record
from rbds.report import rule
from rbds.report.figures import TITLES
from rbds.report.page import number, result, results, retrained, spread, table, values, vary
from rbds.targets.diagnostics import boxed_scores, reference, scores

SCORE_HEADER = (r"$G_{\rm rad}$", r"$E_{\rm cov}$", r"$W_1$, summed")
BOXED_HEADER = (*SCORE_HEADER[:2], "$W_1^D$")


def _with(kind: str, record: Record) -> Record:
    """A record that lacks its "cut" or "boxed" scores gets them from its draws, or a new run."""
    if kind in record or "diverged_at" in record:
        return record
    if "points" not in record:
        return retrained(record)
    x = torch.tensor(record["points"])
    target = targets.get(record["run"]["target"])
    found = boxed_scores(x, target) if kind == "boxed" else scores(x, reference(target, True))
    return record | {kind: found._asdict()}


def triples(records: Sequence[Record], *path: str) -> np.ndarray:
    """G_rad, E_cov and summed W1, one row for each run in the plane."""
    if path in (("cut",), ("boxed",)):
        records = [_with(path[0], record) for record in records]
    columns = [values(records, *path, key) for key in ("g_rad", "e_cov", "w1")]
    return np.stack(columns, 1) * [1, 1, 2]


def _cell(numbers: np.ndarray, ratio: float = 1.0) -> str:
    """A median and its range, with the mark of a miss. A narrow page breaks it between the two."""
    return rule.arrow(ratio) + spread(numbers).replace(", ", ",\u00a0")


def score_cells(records: Sequence[Record], *path: str) -> list[str]:
    """The three diagnostics, each as median and range."""
    return [_cell(column) for column in triples(records, *path).T]


def judged_cells(ours: np.ndarray, ratios: np.ndarray) -> list[str]:
    """Each column of `ours` as median and range, marked if its ratio to the printed one misses."""
    return [_cell(column, ratio) for column, ratio in zip(ours.T, ratios, strict=True)]


def printed_cells(row: printed.Printed | None) -> list[str]:
    """The three diagnostics as the paper prints them."""
    return ["diverged"] * 3 if row is None else ["–" if v is None else f"{v:g}" for v in row]


def floor(name: str, *path: str) -> np.ndarray:
    """The three diagnostics of 6,000 exact draws."""
    return triples([result(catalogue.floor(name))], *path)[0]


def both_readings(
    name: str, seeds: Sequence[int], changes: dict[str, Any]
) -> tuple[list[Record], list[Record]]:
    """A target's runs of Table 2: literal, then tuned."""
    if list(seeds) != list(catalogue.FIVE_SEEDS):
        vary()
    literal = results(catalogue.literal(name, seed, **changes) for seed in seeds)
    tuned = results(catalogue.paper(name, seed, **changes) for seed in seeds)
    return literal, tuned


def table_2_columns(records: Sequence[Record], cut: bool = True) -> np.ndarray:
    """The boxed diagnostics, or else the whole law's, and the loss: one row for each run."""
    diagnostics = triples(records, "boxed") if cut else triples(records)
    return np.column_stack([diagnostics, values(records, "loss")])


def table_2_ratios(name: str, records: Sequence[Record], cut: bool = True) -> np.ndarray:
    """The medians of those columns, over the printed values. The loss has no floor."""
    theirs = np.array([*printed.TABLE_2[name], printed.LOSS[name]])
    return rule.ratios(np.median(table_2_columns(records, cut), 0), theirs, [*floor(name), 0])


def table_2_row(
    name: str, tuned: Sequence[Record], literal: Sequence[Record], cut: bool = False
) -> None:
    """A target's row of Table 2, set upright to fit a phone: printed, literal and tuned.

    For a law that D visibly cuts, `cut` adds a second table, against the whole law.
    """
    theirs = [*printed_cells(printed.TABLE_2[name]), f"{printed.LOSS[name]:g}", ""]

    def show(title: str, header: Sequence[str], floors: np.ndarray, boxed: bool) -> None:
        columns = [[*header, "final loss", "verdict"], theirs]
        for runs in (literal, tuned):
            ratios = table_2_ratios(name, runs, boxed)
            cells = judged_cells(table_2_columns(runs, boxed), ratios)
            columns.append([*cells, rule.summary(ratios)])
        table((title, "printed", "literal", "tuned"), zip(*columns, strict=True))
        g_rad, e_cov, w1 = map(number, floors)
        note = f"*For the three diagnostics, exact draws give {g_rad}, {e_cov} and {w1}.*"
        display(Markdown(note))

    show(TITLES[name], BOXED_HEADER, floor(name, "boxed"), boxed=True)
    if cut:
        show("Against the whole law", SCORE_HEADER, floor(name), boxed=False)
