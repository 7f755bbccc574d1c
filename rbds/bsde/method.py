"""A method: one choice of the solver's four parts."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.bsde.losses import Loss
from rbds.bsde.networks import Model
from rbds.bsde.paths import transport
from rbds.bsde.states import States
from rbds.bsde.steps import Step
from rbds.density.problem import Coordinates
from rbds.tools.optimiser import Optimiser
from rbds.tools.randomness import normal

DRAWS_AT_ONCE = 1024


class Method(NamedTuple):
    """The four parts, and the units that they work in."""

    model: Model
    states: States
    loss: Loss
    step: Step
    units: Coordinates
    starts_first: bool = False  # the order of the random numbers, which a seed must keep
    optimiser: type[Optimiser] = Optimiser

    @torch.no_grad()
    def draw(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """The ends of `count` paths from N(0, I), in the user's units, and their log weights."""
        model = self.model
        parts = []
        sizes = [min(DRAWS_AT_ONCE, left) for left in range(count, 0, -DRAWS_AT_ONCE)]
        starts = (normal(generator, size, model.dim, dtype=torch.float32) for size in sizes)
        for start in list(starts) if self.starts_first else starts:
            x, log_ratio = transport(model.control, model.grid, start, generator, self.step)
            parts.append((x, model.log_prob(x.double()) + log_ratio))
        x, log_weights = map(torch.cat, zip(*parts, strict=True))
        return self.units.outward(x), log_weights
