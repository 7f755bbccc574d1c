"""A weighted sample of π, pooled from two kinds of point.

The draws come from a proposal, whose density is known. The chains are points that follow π
already, such as the ends of Markov chains or of a tempering.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Points
from rbds.draws.weights import log_mean
from rbds.tools.randomness import systematic

DRAWS = 8192  # in one round: enough to measure a KL of 0.01 nats, or a mode of 0.1%
MOST_DIM_IN_FULL = 256  # above it, rounds shrink to fit in memory, and costly devices are left out
_NO_WEIGHT = 1e-12
_TRUSTED = 0.3  # nats of KL, below which a large weight is news rather than noise
_NEWS = 50.0  # times the mean weight: a draw that has met mass which the chains lack
_LOUDEST = 0.01  # the most of a sample that one draw may claim


def round_size(dim: int) -> int:
    """The draws in one round."""
    return DRAWS * MOST_DIM_IN_FULL // max(dim, MOST_DIM_IN_FULL)


class Sample(NamedTuple):
    """A weighted sample of π, and what it says of the proposal that it was weighed against."""

    points: Points
    weights: Tensor  # sum to one
    log_z: float
    kl: float  # KL(π ‖ proposal), over whole paths if the proposal makes its draws in steps
    log_z_of_draws: float  # from the proposal's draws alone: rarely much too high

    def resample(self, count: int, generator: Generator) -> Points:
        return self.points.take(systematic(generator, self.weights, count))


def pool(points: Points, log_weights: Tensor, count: int, ratios: Tensor | None = None) -> Sample:
    """One sample of π, from `count` weighted draws and, after them, any number of chains.

    The KL is that of the weights, or of other log `ratios` π/q.
    """
    log_weights = log_weights.nan_to_num(-math.inf, math.inf, -math.inf)
    log_z_of_draws = log_mean(log_weights[:count])
    chains = len(log_weights) - count
    if chains:
        weights, log_z = bridge(log_weights, chains)
    else:
        weights = log_weights.softmax(0)
        log_z = log_z_of_draws
    kept = weights > _NO_WEIGHT
    kl = float(weights[kept] @ ((log_weights if ratios is None else ratios)[kept] - log_z))
    if chains and kl < _TRUSTED:
        # The bridge lets a draw count as one chain at most, however much mass it has met.
        own = (log_weights[:count] - log_z - math.log(count)).exp().clamp_max(_LOUDEST)
        weights[:count] = torch.where(
            own > _NEWS / count, own.maximum(weights[:count]), weights[:count]
        )
        weights /= weights.sum()
    return Sample(points.take(kept), weights[kept], log_z, kl, log_z_of_draws)


def bridge(log_weights: Tensor, from_target: int) -> tuple[Tensor, float]:
    """Weights for a pooled sample, of which `from_target` points came from π. Also log Z.

    This is bridge sampling (Meng and Wong, 1996). No weight exceeds 1 / from_target, so a poor
    proposal cannot wipe out the chains, while a good one corrects them.
    """
    # The level lies near the weight of that rank, unless the two samples do not overlap at all.
    rank = min(from_target, int(log_weights.isfinite().sum()))
    pivot = float(log_weights.topk(rank).values[-1])
    low = pivot - 30
    high = pivot + 30
    for _ in range(20):
        level = (low + high) / 2
        shares = (log_weights - level).sigmoid()
        if float(shares.sum()) > from_target:
            low = level
        else:
            high = level
    return shares / shares.sum(), level + math.log(from_target / (len(log_weights) - from_target))
