"""A density that comes with a box, the paper's domain D, and the units that a box suggests."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import faults
from rbds.density.bounds import Bounds
from rbds.density.density import Density
from rbds.density.function import LogProb
from rbds.density.names import parse_names
from rbds.density.problem import LANDMARKS, Landmarks, Stored
from rbds.density.witness import same_density
from rbds.draws import Draws
from rbds.tools.archive import Archive
from rbds.tools.checks import blaming, seeded, usable_device
from rbds.tools.randomness import uniform

HALF_WIDTH = 3.0  # of a box in its own units. N(0, I) then just covers it.
_SURVEYED = 2**18  # points of the box: a small part of the evaluations that training makes
_SURVEYED_AT_ONCE = 1024  # points in one call, no more than sampling gives the function
_WITNESSES = 64  # points whose values are saved with a sampler, to know its density again
_RULE = "The box has {0} pairs, so log_prob must map a tensor (n, {0}) to (n,), in torch"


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
    """A checked log-density, its box (dim, 2), and the `witness` values that identify it."""

    def __init__(self, log_prob: LogProb, box: Tensor, witness: dict[str, Tensor]) -> None:
        self.log_prob = log_prob
        self.box = box
        self.witness = witness
        self.dim = len(box)
        self.names = parse_names(None, self.dim)
        self._survey: Draws | None = None

    @classmethod
    def examine(cls, log_prob: LogProb, box: object, device: str | torch.device) -> "Boxed":
        """Refuse a function unless it and its gradient are finite at some points of the box."""
        device = usable_device(device)
        edges = torch.as_tensor(box, dtype=torch.float64, device=device)
        x = _spread_over(edges, _WITNESSES, seeded(0, device))
        unbounded = Bounds(None, len(edges), device)
        with blaming(_RULE.format(len(edges))):
            density = Density.of(log_prob, unbounded, vectorized=True, clouds=x.split(8))
        faults.check_finite(density, x)
        return cls(density.function, edges, {"x": x, "log_p": density.log_prob(x)})

    @torch.no_grad()
    def survey(self, generator: Generator) -> Draws:
        """Uniform draws on the box, weighted by π, with the best first. They are made only once."""
        if self._survey is None:
            x = _spread_over(self.box, _SURVEYED, generator)
            log_p = torch.cat([self.log_prob(part) for part in x.split(_SURVEYED_AT_ONCE)])
            log_p = log_p.where(log_p.isfinite(), -math.inf)
            log_p, order = log_p.sort(descending=True, stable=True)
            log_volume = self.box.diff().log().sum()
            self._survey = Draws(x[order], log_p + log_volume, self.names)
        return self._survey

    def landmarks(self, generator: Generator) -> Landmarks:
        survey = self.survey(generator)
        points = survey.resample(LANDMARKS, seed=0)
        return Landmarks(typical=points, independent=points, log_mass=survey.log_z)

    def stored(self) -> Stored:
        sections = {"witness": self.witness, "density": {"box": self.box}}
        return {"dim": self.dim}, sections

    @classmethod
    def reopen(cls, stored: Archive, log_prob: LogProb, device: torch.device) -> "Boxed":
        witness = stored.section("witness", device)
        box = stored.section("density", device)["box"]
        unbounded = Bounds(None, len(box), device)
        density = same_density(log_prob, unbounded, vectorized=True, witness=witness)
        return cls(density.function, box, witness)


def _spread_over(box: Tensor, count: int, generator: Generator) -> Tensor:
    low, high = box.T
    return low + (high - low) * uniform(generator, count, len(box))
