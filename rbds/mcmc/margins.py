"""Margins: a tabulated law for each axis of a component, in place of the standard normal.

A table holds the log-density of t = asinh(y / 4) at fixed nodes, and is linear between them. So
it is fine near the centre, reaches as far as any tail, and can be drawn from exactly.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.tools.randomness import uniform

_CORE = 4.0  # widths of a component, within which t is nearly linear in y
_CELLS = 512  # a cell is then under half a width, as far as twenty widths out
_FARTHEST = 60.0  # t, which is 10²⁶ widths
_STEEPEST = 2.0  # nats that a node may lie below its neighbour: a wall may stand between them
_DEFENCE = -16.0  # the log height of a floor with power-law tails, so that no place is left out


def nodes(like: Tensor) -> Tensor:
    """The values of t at which every table is given."""
    levels = torch.linspace(0, 1, _CELLS + 1, dtype=like.dtype, device=like.device)
    return (2 * levels.logit()).clamp(-_FARTHEST, _FARTHEST)


def asinh(x: Tensor) -> tuple[Tensor, Tensor]:
    """asinh x, several times faster than torch's and with no gradient, and the cosh of that."""
    cosh = x.square().add_(1).sqrt_()
    return x.abs().add_(cosh).log_().copysign_(x), cosh


def to_axis(t: Tensor) -> Tensor:
    return _CORE * t.sinh()


class Margins(NamedTuple):
    """The tables (components, dim, nodes). Each integrates to one.

    With `turns` (components, dim, dim), the tables lie along the columns of those rotations.
    """

    heights: Tensor
    turns: Tensor | None = None

    def log_prob(self, y: Tensor) -> Tensor:
        """The log-density of local coordinates (components, dim, n), as (components, n)."""
        grid = nodes(y)
        heights = self.heights
        if self.turns is not None:
            y = self.turns.mT @ y
        t, slopes = asinh(y / _CORE)
        cell = (_CELLS * (t / 2).sigmoid_()).nan_to_num_(0).long().clamp_(0, _CELLS - 1)
        share = (t - grid[cell]) / grid.diff()[cell]
        table = heights.gather(2, cell).lerp_(heights.gather(2, cell + 1), share)
        return table.sub_(slopes.mul_(_CORE).log_()).sum(1)

    def draw(self, component: int, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Local coordinates (count, dim), and their log-density."""
        heights = self.heights[component]
        grid = nodes(self.heights)
        cumulative = _log_cells(heights).exp().cumsum(1)
        levels, within = uniform(generator, 2, len(heights), count)
        cell = torch.searchsorted(cumulative, levels * cumulative[:, -1:]).clamp_max(_CELLS - 1)
        rise = _rises(heights).gather(1, cell)
        y = to_axis(grid[cell] + grid.diff()[cell] * (within * rise.expm1()).log1p() / rise)
        log_q = Margins(heights[None]).log_prob(y[None])[0]
        if self.turns is not None:
            y = self.turns[component] @ y
        return y.T, log_q


def _rises(heights: Tensor) -> Tensor:
    rises = heights.diff()
    return torch.where(rises == 0, 1e-100, rises)


def _log_cells(heights: Tensor) -> Tensor:
    """The log of each cell's integral."""
    rises = _rises(heights)
    return heights[..., :-1] + (rises.expm1() / rises * nodes(heights).diff()).log()


def tabulate(log_values: Tensor) -> tuple[Tensor, Tensor]:
    """The tables for functions of y with these values at the nodes, and their log integrals."""
    grid = nodes(log_values)
    heights = log_values + (_CORE * grid.cosh()).log()
    top = heights.amax(-1, keepdim=True)
    highest = torch.nn.functional.max_pool1d(heights, 3, stride=1, padding=1)
    highest[..., [0, -1]] = -torch.inf  # the end cells are so long that any tail falls farther
    heights = (heights.maximum(highest - _STEEPEST) - top).logaddexp(_DEFENCE - grid.abs() / 2)
    total = _log_cells(heights).logsumexp(-1, keepdim=True)
    return heights - total, (top + total)[..., 0]
