"""The glide: Hamiltonian motion that carries a chart's normal law towards its piece of π.

With a momentum p, the normal law turns (y, p) in circles. The rest of the log-density is switched
on little by little, as kicks to p. Turns and kicks keep volume, so a path's weight is exact. A
slight skew only makes the circles wobble, and a slow enough switch leaves almost no wobble over.
"""

import math
from typing import NamedTuple

from torch import Generator, Tensor

from rbds.mcmc.charts import Charts
from rbds.mcmc.moves import Target, limited
from rbds.tools.randomness import log_normal, normal


class Glide(NamedTuple):
    """So many kicks, each at the price of one gradient, and the angle of a turn between two."""

    kicks: int
    angle: float

    def run(
        self,
        target: Target,
        charts: Charts,
        y: Tensor,
        labels: Tensor,
        generator: Generator,
        backwards: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Glide from local coordinates `y`, or back. Returns the ends, and log(weight / piece)."""
        start, p = y, normal(generator, *y.shape)
        first = log_normal(p)
        strengths = [self.angle * kick / (self.kicks + 0.5) for kick in range(1, self.kicks + 1)]
        turns = [self.angle] * (self.kicks - 1) + [self.angle / 2]

        def kicked(strength: float) -> Tensor:
            x = charts.to_global(y, labels)
            return p + limited(strength * charts.departure(x, target(x).score, y, labels))

        def turned(angle: float) -> tuple[Tensor, Tensor]:
            cos, sin = math.cos(angle), math.sin(angle)
            return (cos * y).add_(p, alpha=sin), (cos * p).sub_(y, alpha=sin)

        steps = list(zip(strengths, turns, strict=True))
        if backwards:
            for strength, angle in reversed(steps):
                y, p = turned(-angle)
                p = kicked(-strength)
            return y, first - log_normal(p) - log_normal(y)
        for strength, angle in steps:
            p = kicked(strength)
            y, p = turned(angle)
        return y, log_normal(p) - first - log_normal(start)
