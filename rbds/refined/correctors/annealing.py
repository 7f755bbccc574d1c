"""Annealed importance sampling (Neal, 2001): each draw walks to π by Markov moves of its own."""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Points
from rbds.density.problem import Stored
from rbds.mcmc.components import Components
from rbds.mcmc.moves import Stride, Target, leap
from rbds.tools.randomness import uniform


class Annealing(NamedTuple):
    """A walk through the blends q^(1-β) π^β. Nothing in it adapts, so draws stay independent."""

    stages: int
    stride: Stride

    @property
    def cost(self) -> int:
        return 1 + self.stages * self.stride.leaps

    def draw(
        self, target: Target, q: Components, labels: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        z, _ = q.draw(labels, rng)
        ends, log_weights = self._run(target, q, target(z), False, rng)
        log_ratio = log_weights - ends.log_p + q.masses.log()[labels]
        return ends.x, log_ratio.nan_to_num(-math.inf, neginf=-math.inf)

    def retrace(self, target: Target, q: Components, z: Tensor, rng: Generator) -> Tensor:
        starts = target(z)
        _, log_weights = self._run(target, q, starts, True, rng)
        return log_weights - starts.log_p

    def _run(
        self, target: Target, q: Components, points: Points, backwards: bool, rng: Generator
    ) -> tuple[Points, Tensor]:
        """Walk from the mixture to π, or back. Returns the ends and the paths' log weights."""

        def blend(beta: float, x: Tensor) -> Points:
            return q.evaluate(x).towards(target(x), beta)

        def moved(points: Points, beta: float) -> Points:
            here = q.evaluate(points.x).towards(points, beta)
            there, log_odds = leap(partial(blend, beta), here, q, self.stride, rng)
            accepted = uniform(rng, len(log_odds)).log() < log_odds
            return points.replace(accepted, q.evaluate(there.x).towards(there, 1 / beta))

        # Short rungs at both ends, where the tails of q and of π come and go.
        times = (stage / self.stages for stage in range(self.stages + 1))
        rungs = list(pairwise(t * t * (3 - 2 * t) for t in times))
        log_weights = torch.zeros_like(points.log_p)
        for low, high in reversed(rungs) if backwards else rungs:
            if backwards:
                points = moved(points, high)
            log_weights += (high - low) * (points.log_p - q.log_prob(points.x))
            if not backwards:
                points = moved(points, high)
        return points, log_weights

    def stored(self) -> Stored:
        roots, *numbers = self.stride
        return {"annealing": [self.stages, *numbers]}, {"stride": {"roots": roots}}

    def __str__(self) -> str:
        return f"annealing stages: {self.stages}"
