"""What a set of importance weights says about itself."""

import math

import torch
from torch import Tensor

from rbds.randomness import pick

LOW_ESS = 0.1
HIGH_K = 0.7


def effective_share(log_weights: Tensor) -> float:
    """(Σw)² / (n Σw²): the effective sample size as a share of the draws."""
    if not bool(log_weights.isfinite().any()):
        return 0.0
    return float(1 / log_weights.softmax(0).square().sum()) / len(log_weights)


def log_mean(log_weights: Tensor) -> float:
    """The log of the mean weight."""
    return float(log_weights.logsumexp(0)) - math.log(len(log_weights))


def pareto_k(log_weights: Tensor) -> float:
    """The shape k of a generalised Pareto law fitted to the largest weights.

    The weights have 1/k finite moments. The tail and the estimator are those of Pareto smoothed
    importance sampling. Returns NaN for too few weights.

    That fit ignores scale, so nearly equal weights can show any shape. While no single weight
    makes up 1% of Σw², a k above 0.7 gives way to Hill's estimate, which does see the scale.
    """
    count = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if count < 5 or int(log_weights.isfinite().sum()) <= count:
        return math.nan
    top = log_weights.topk(count + 1).values.flip(0)
    hill = float((top[1:] - top[0]).mean())
    top = (top - top[-1]).exp()
    excess = top[1:] - top[0]
    if float(excess[-1]) < 1e-4:  # differences this small are rounding
        return hill
    quartile = excess[round(count / 4) - 1].clamp_min(1e-12 * excess[-1])
    # With θ = -k / scale fixed, the best k is the mean of log(1 - θ x). Average θ by likelihood.
    size = 30 + int(math.sqrt(count))
    ranks = torch.arange(size, dtype=excess.dtype, device=excess.device) + 0.5
    theta = 1 / excess[-1] + (1 - (size / ranks).sqrt()) / (3 * quartile)
    k = (-theta[:, None] * excess).log1p().mean(1)
    likelihood = (count * ((-theta / k).log() - k - 1)).nan_to_num(-math.inf)
    estimate = float((-(likelihood.softmax(0) @ theta) * excess).log1p().mean())
    estimate = (count * estimate + 10 * 0.5) / (count + 10)  # a weak pull towards 0.5
    felt = float((2 * log_weights).softmax(0).max()) > 0.01
    return estimate if felt or estimate <= HIGH_K else min(estimate, hill)


def quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Weighted quantiles of one column."""
    ordered, order = values.sort()
    return ordered[pick(weights[order], levels)]
