"""A table of weighted estimates, with their Monte Carlo errors."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape

from torch import Tensor

from rbds.draws.weights import quantiles

COLUMNS = ("mean", "sd", "5%", "50%", "95%", "mcse_mean", "mcse_sd")


def _estimates(values: Tensor, weights: Tensor) -> dict[str, float]:
    mean = weights @ values
    squares = (values - mean).square()
    sd = (weights @ squares).sqrt()
    # The variance of a self-normalised mean of f is Σ w² (f - mean f)².
    mean_error = (weights.square() @ squares).sqrt()
    sd_error = (weights * (squares - sd**2)).norm() / (2 * sd)
    cuts = quantiles(values, weights, weights.new_tensor([0.05, 0.5, 0.95]))
    return dict(zip(COLUMNS, map(float, (mean, sd, *cuts, mean_error, sd_error)), strict=True))


def _formatted(row: dict[str, float]) -> list[str]:
    """Each estimate to the third figure of the spread, and each error to two figures."""
    place = math.floor(math.log10(row["sd"])) - 2 if 0 < row["sd"] < math.inf else 0
    estimates = [f"{round(row[column], -place):z.{max(-place, 0)}f}" for column in COLUMNS[:5]]
    return estimates + [f"{row[column]:.2g}" for column in COLUMNS[5:]]


class Summary(Mapping[str, dict[str, float]]):
    """Prints as a table, and reads as `summary["name"]["mean"]`."""

    def __init__(self, particles: Tensor, weights: Tensor, names: Sequence[str]) -> None:
        kept = weights > 0
        self._rows = {
            name: _estimates(column[kept].double(), weights[kept])
            for name, column in zip(names, particles.T, strict=True)
        }

    def __getitem__(self, name: str) -> dict[str, float]:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _cells(self) -> list[list[str]]:
        return [["", *COLUMNS], *([name, *_formatted(row)] for name, row in self.items())]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
            for name, *rest in cells
        )

    def _repr_html_(self) -> str:
        # MathJax and Jupyter's renderers leave the inside of <code> alone, dollar signs included.
        header, *rows = self._cells()
        head = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(
            f"<tr><th><code>{escape(name)}</code></th><td>{'</td><td>'.join(rest)}</td></tr>"
            for name, *rest in rows
        )
        return (
            f'<table class="dataframe"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
        )
