"""A density that comes with a box, the paper's domain D, and the units that a box suggests."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density.function import LogProb
from rbds.density.names import parse_names
from rbds.draws import Draws
from rbds.tools.randomness import uniform

HALF_WIDTH = 3.0  # of a box in its own units. N(0, I) then just covers it.
_SURVEYED = 2**18  # points of the box: a small part of the evaluations that training makes
_SURVEYED_AT_ONCE = 1024  # points in one call, no more than sampling gives the function


class Units(NamedTuple):
    """The affine map from a method's coordinates to the user's."""

    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, box: Tensor | Sequence[tuple[float, float]]) -> "Units":
        """The units in which the box is [-3, 3] in each coordinate."""
        if not isinstance(box, Tensor):
            box = torch.tensor(box, dtype=torch.float64)
        low, high = box.T
        return cls(centre=(low + high) / 2, scale=(high - low) / (2 * HALF_WIDTH))

    @classmethod
    def unchanged(cls, box: Tensor) -> "Units":
        """The user's own units."""
        return cls(centre=box.new_zeros(len(box)), scale=box.new_ones(len(box)))

    def log_volume(self, x: Tensor) -> Tensor:
        """The log of the factor by which `outward` enlarges volumes, at the method's points."""
        return self.scale.log().sum()

    def outward(self, x: Tensor) -> Tensor:
        return self.centre + self.scale * x.double()

    def inward(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.scale

    def pulled_in(self, log_prob: LogProb) -> LogProb:
        """The same law in the method's coordinates, with the same constant c."""
        return partial(self._pulled_in, log_prob)

    def _pulled_in(self, log_prob: LogProb, x: Tensor) -> Tensor:
        return log_prob(self.outward(x)) + self.log_volume(x)


class Boxed:
    """A log-density and its box (dim, 2): all that the paper's or the mended method trains from."""

    def __init__(self, log_prob: LogProb, box: Tensor) -> None:
        self.log_prob = log_prob
        self.box = box
        self.dim = len(box)
        self.names = parse_names(None, self.dim)

    @torch.no_grad()
    def survey(self, generator: Generator) -> Draws:
        """Uniform draws on the box, weighted by π, with the best first."""
        x = spread_over(self.box, _SURVEYED, generator)
        log_p = torch.cat([self.log_prob(part) for part in x.split(_SURVEYED_AT_ONCE)])
        log_p = log_p.where(log_p.isfinite(), -math.inf)
        log_p, order = log_p.sort(descending=True, stable=True)
        log_volume = self.box.diff().log().sum()
        return Draws(x[order], log_p + log_volume, self.names)


def spread_over(box: Tensor, count: int, generator: Generator) -> Tensor:
    """Uniform draws on the box."""
    low, high = box.T
    return low + (high - low) * uniform(generator, count, len(box))
