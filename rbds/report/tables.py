"""Tables that set our runs beside the paper's."""

from collections.abc import Sequence

import numpy as np

from rbds.experiments import catalogue, printed
from rbds.experiments.run import Record
from rbds.report.page import number, result, spread, table, values

SCORE_HEADER = (r"$G_{\rm rad}$", r"$E_{\rm cov}$", r"$W_1$, summed")


def triples(records: Sequence[Record], *path: str) -> np.ndarray:
    """G_rad, E_cov and summed W1, one row for each run in the plane."""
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


def table_2_row(name: str, records: Sequence[Record]) -> None:
    """A target's row of Table 2: printed, ours, and the floor."""
    rows = [
        ["printed", *printed_cells(printed.TABLE_2[name]), f"{printed.LOSS[name]:g}"],
        [
            f"ours, {len(records)} seed{'s' * (len(records) > 1)}",
            *score_cells(records),
            spread(values(records, "loss")),
        ],
        ["exact draws", *map(number, floor(name)), "–"],
    ]
    table(("Table 2", *SCORE_HEADER, "final loss"), rows)
