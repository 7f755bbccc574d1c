"""Does a sampler reach all of π? Its own weights cannot tell, as they miss where it never goes.

So we take landmarks, which are points that stand for π, and make paths to them backwards, by
noising. A huge weight on such a path marks a place that the sampler draws far too rarely.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.bsde.method import Method
from rbds.bsde.paths import retrace
from rbds.density.problem import Problem

# A place counts as missed if a path to it has over 1,000 times the mean weight.
_LOG_MISSED = math.log(1000)


class Coverage(NamedTuple):
    """What the paths to the landmarks show."""

    eubo: float  # the evidence upper bound: the mean log weight of paths to typical points of π
    log_weights: Tensor  # of paths to the landmarks that were found without the sampler
    log_mass: float | None  # of the part of π that those landmarks stand for; None for all of π

    def missed_share(self, log_z: float) -> float:
        """The share of π's mass that is missed by draws whose weights give this `log_z`."""
        is_missed = self.log_weights > log_z + _LOG_MISSED
        share = is_missed.double().mean()
        if self.log_mass is None:
            return float(share)
        log_odds = self.log_mass + share.log() - log_z  # the missed mass over the mass found
        return float(log_odds.sigmoid())


@torch.no_grad()
def coverage(method: Method, density: Problem, rng: Generator) -> Coverage:
    """Weigh one path of the method to each of the density's landmarks."""
    model = method.model

    def log_weights(points: Tensor) -> Tensor:
        ends = method.units.inward(points)
        log_ratio = retrace(model.control, model.grid, ends.float(), rng, method.step)
        return model.log_prob(ends) + log_ratio

    typical, independent, log_mass = density.landmarks(rng)
    of_independent = log_weights(independent)
    of_typical = of_independent if typical is independent else log_weights(typical)
    return Coverage(float(of_typical.nanmean()), of_independent, log_mass)
