"""Tables that set our runs beside the paper's."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch

from rbds import targets
from rbds.experiments import catalogue, printed
from rbds.experiments.run import Record, Run
from rbds.report import rule
from rbds.report.page import number, result, results, spread, table, values, vary
from rbds.targets.diagnostics import reference, scores

SCORE_HEADER = (r"$G_{\rm rad}$", r"$E_{\rm cov}$", r"$W_1$, summed")


def _with_cut(record: Record) -> Record:
    """Table 2's records hold all their draws, which can be scored against the law cut at D."""
    if "cut" in record or "diverged_at" in record:
        return record
    truth = reference(targets.get(record["run"]["target"]), cut_at_box=True)
    return record | {"cut": scores(torch.tensor(record["points"]), truth)._asdict()}


def triples(records: Sequence[Record], *path: str) -> np.ndarray:
    """G_rad, E_cov and summed W1, one row for each run in the plane."""
    records = [_with_cut(record) for record in records] if path == ("cut",) else records
    columns = [values(records, *path, key) for key in ("g_rad", "e_cov", "w1")]
    return np.stack(columns, 1) * [1, 1, 2]


def score_cells(records: Sequence[Record], *path: str) -> list[str]:
    """The three diagnostics, each as median and range."""
    return [spread(column) for column in triples(records, *path).T]


def printed_cells(row: printed.Printed | None) -> list[str]:
    """The three diagnostics as the paper prints them."""
    return ["diverged"] * 3 if row is None else ["–" if v is None else f"{v:g}" for v in row]


def floor(name: str) -> np.ndarray:
    """The three diagnostics of 6,000 exact draws."""
    return triples([result(catalogue.floor(name))])[0]


def settings_table(record: Record) -> None:
    """The settings that differ between targets."""
    s = record["run"]["settings"]
    header = ("$T$", r"$\beta$", "$N$", "$K$", "form of $Z$", r"$\lambda_{\rm roll}$", "clipping")
    beta = "a function" if isinstance(s["beta"], list) else s["beta"]
    row = (
        s["horizon"],
        beta,
        s["time_steps"],
        s["train_steps"],
        s["parametrisation"],
        s["rollout_weight"],
    )
    table(header, [[*map(str, row), "adaptive" if s["clip"] else "none"]])


def both_readings(
    name: str, seeds: Sequence[int], changes: dict[str, Any]
) -> tuple[list[Record], list[Record]]:
    """A target's runs of Table 2: literal, then tuned."""
    if list(seeds) != list(catalogue.FIVE_SEEDS):
        vary()
    literal, tuned = (
        results(run(name, seed, **changes) for seed in seeds)
        for run in catalogue.BY_READING.values()
    )
    return literal, tuned


def table_2_columns(records: Sequence[Record], cut: bool = False) -> np.ndarray:
    """G_rad, E_cov, summed W1 and the loss, one row for each run."""
    diagnostics = triples(records, "cut") if cut else triples(records)
    return np.column_stack([diagnostics, values(records, "loss")])


def table_2_ratios(name: str, records: Sequence[Record], cut: bool = False) -> np.ndarray:
    """The medians of those columns, over the printed values. The loss has no floor."""
    theirs = np.array([*printed.TABLE_2[name], printed.LOSS[name]])
    return rule.ratios(np.median(table_2_columns(records, cut), 0), theirs, [*floor(name), 0])


def table_2_row(
    name: str, records: Sequence[Record], literal: Sequence[Record] = (), cut: bool = False
) -> None:
    """A target's row of Table 2: printed, any literal runs, the tuned `records`, and the floor."""
    readings = {"literal": literal, "tuned": records} if literal else {"tuned": records}
    rows = [["printed", *printed_cells(printed.TABLE_2[name]), f"{printed.LOSS[name]:g}"]]
    for is_cut, (reading, runs) in product(sorted({False, cut}), readings.items()):
        pairs = zip(
            table_2_ratios(name, runs, is_cut), table_2_columns(runs, is_cut).T, strict=True
        )
        label = reading + ", against the law cut at $D$" * is_cut
        rows.append([label, *(rule.arrow(ratio) + spread(column) for ratio, column in pairs)])
    rows.append(["exact draws", *map(number, floor(name)), "–"])
    seeds = f"{len(records)} seed{'s' * (len(records) > 1)}"
    table((f"Table 2, {seeds}", *SCORE_HEADER, "final loss"), rows)


def seconds_to_10000(make: Callable[[str, int], Run], name: str) -> float:
    """The median time to 10,000 effective draws, fit included, scaled from the stored draws."""
    runs = results(make(name, seed) for seed in catalogue.THREE_SEEDS)
    effective = values(runs, "ess") * values(runs, "run", "settings", "draws")
    fitting = [run.get("fit_seconds", 0) for run in runs]
    return float(np.median(fitting + values(runs, "draw_seconds") * 10_000 / effective))
