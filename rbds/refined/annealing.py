"""Annealed importance sampling: each draw of the mixture walks to π by Markov moves of its own."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Points
from rbds.mcmc.charts import Charts
from rbds.mcmc.moves import Stride, Target, leap
from rbds.tools.randomness import uniform


class Annealing(NamedTuple):
    """A walk through the blends q^(1-β) π^β. Nothing in it adapts, so draws stay independent."""

    stages: int
    stride: Stride

    def run(
        self,
        target: Target,
        charts: Charts,
        points: Points,
        rng: Generator,
        backwards: bool = False,
    ) -> tuple[Points, Tensor]:
        """Walk from the mixture to π, or back. Returns the ends and the paths' log weights."""

        def blend(beta: float, x: Tensor) -> Points:
            return charts.evaluate(x).towards(target(x), beta)

        def moved(points: Points, beta: float) -> Points:
            here = charts.evaluate(points.x).towards(points, beta)
            there, log_odds = leap(partial(blend, beta), here, charts, self.stride, rng)
            accepted = uniform(rng, len(log_odds)).log() < log_odds
            return points.replace(accepted, charts.evaluate(there.x).towards(there, 1 / beta))

        # Short rungs at both ends, where the tails of q and of π come and go.
        times = (stage / self.stages for stage in range(self.stages + 1))
        rungs = list(pairwise(t * t * (3 - 2 * t) for t in times))
        log_weights = torch.zeros_like(points.log_p)
        for low, high in reversed(rungs) if backwards else rungs:
            if backwards:
                points = moved(points, high)
            log_weights += (high - low) * (points.log_p - charts.log_prob(points.x))
            if not backwards:
                points = moved(points, high)
        return points, log_weights
