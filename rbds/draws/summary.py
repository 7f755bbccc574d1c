"""A table of weighted estimates, with their Monte Carlo errors."""

import math
from collections.abc import Sequence
from html import escape

from torch import Tensor

from rbds.draws.weights import quantiles

_LONGEST = 12  # characters of a number, beyond which it gets an exponent


def _estimates(values: Tensor, weights: Tensor, interval: float) -> dict[str, float]:
    mean = weights @ values
    squares = (values - mean).square()
    sd = (weights @ squares).sqrt()
    levels = [(1 - interval) / 2, 0.5, (1 + interval) / 2]
    cuts = zip(levels, quantiles(values, weights, weights.new_tensor(levels)), strict=True)
    row = {"mean": mean, "sd": sd} | {f"{100 * level:.10g}%": cut for level, cut in cuts}
    # The variance of a self-normalised mean of f is Σ w² (f - mean f)².
    row["mcse_mean"] = (weights.square() @ squares).sqrt()
    row["mcse_sd"] = (weights * (squares - sd**2)).norm() / (2 * sd)
    return {column: float(value) for column, value in row.items()}


def _to_place(value: float, place: int) -> str:
    """The value, rounded to the digit of 10^place."""
    plain = f"{round(value, -place):z.{max(-place, 0)}f}"
    if len(plain) <= _LONGEST:
        return plain
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return min(plain, f"{round(value, -place):z.{min(max(digits, 0), 16)}e}", key=len)


def _formatted(row: dict[str, float]) -> list[str]:
    """Each estimate to the third figure of the spread, and each error to two figures."""
    place = math.floor(math.log10(row["sd"])) - 2 if 0 < row["sd"] < math.inf else 0
    return [f"{v:.2g}" if key.startswith("mcse") else _to_place(v, place) for key, v in row.items()]


class Summary(dict[str, dict[str, float]]):
    """Prints as a table, and reads as `summary["name"]["mean"]`."""

    def __init__(
        self, particles: Tensor, weights: Tensor, names: Sequence[str], interval: float = 0.9
    ) -> None:
        kept = weights > 0
        for name, column in zip(names, particles.T, strict=True):
            self[name] = _estimates(column[kept].double(), weights[kept], interval)

    def _cells(self) -> list[list[str]]:
        header = ["", *next(iter(self.values()))]
        return [header, *([name, *_formatted(row)] for name, row in self.items())]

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
