"""What a set of importance weights says about itself."""

import math

import torch
from torch import Tensor

from rbds.tools.randomness import pick

_SHORTEST_TAIL = 5  # weights. Fewer cannot show a shape.
_PRIOR_K = 0.5  # the estimate of Pareto k is pulled weakly towards this value, as published
_PRIOR_COUNT = 10  # weights that the prior on Pareto k is worth


def effective_share(log_weights: Tensor) -> float:
    """(Σw)² / (n Σw²): the effective sample size as a share of the draws."""
    if not log_weights.isfinite().any():
        return 0.0
    return float(1 / log_weights.softmax(0).square().sum()) / len(log_weights)


def log_mean(log_weights: Tensor) -> float:
    """The log of the mean weight."""
    return float(log_weights.logsumexp(0)) - math.log(len(log_weights))


def pareto_k(log_weights: Tensor) -> float:
    """The shape k of a generalised Pareto law fitted to the largest weights.

    The weights have 1/k finite moments. The tail and the estimator are those of Pareto smoothed
    importance sampling. Returns NaN if too few weights stand above the rest to make a tail.
    """
    count = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if log_weights.isfinite().sum() <= count:
        return math.nan
    rising = log_weights.double().topk(count + 1).values.flip(0)
    threshold = rising[0]
    tail = rising[1:]
    # This is (weight - threshold) / largest weight, in a form that keeps its digits.
    excess = (tail - tail[-1]).exp() * -(threshold - tail).expm1()
    excess = excess[tail > threshold]
    count = len(excess)
    if count < _SHORTEST_TAIL:
        return math.nan
    return (count * _pareto_shape(excess) + _PRIOR_COUNT * _PRIOR_K) / (count + _PRIOR_COUNT)


def _pareto_shape(x: Tensor) -> float:
    """Zhang and Stephens's estimate of k, from sorted draws of a generalised Pareto law.

    With θ = -k / scale fixed, the best k is the mean of log(1 - θ x). So only θ is sought: it is
    averaged by likelihood over a grid, which the largest draw and the lower quartile place.
    """
    count = len(x)
    quartile = x[int(count / 4 + 0.5) - 1].clamp_min(1e-300)
    size = 30 + int(math.sqrt(count))
    ranks = torch.arange(size, dtype=x.dtype, device=x.device) + 0.5
    thetas = 1 / x[-1] + (1 - (size / ranks).sqrt()) / (3 * quartile)
    ks = (-thetas[:, None] * x).log1p().mean(1)
    log_likelihoods = count * ((-thetas / ks).log() - ks - 1)
    theta = log_likelihoods.nan_to_num(-math.inf).softmax(0) @ thetas
    return float((-theta * x).log1p().mean())


def quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Weighted quantiles of one column."""
    ordered, order = values.sort()
    return ordered[pick(weights[order], levels)]
