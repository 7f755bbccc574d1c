"""What a set of importance weights says about itself."""

import math

import torch
from torch import Tensor

from rbds.tools.randomness import pick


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
    importance sampling. Returns NaN if too few weights stand above the rest to make a tail.
    """
    count = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if int(log_weights.isfinite().sum()) <= count:
        return math.nan
    top = log_weights.double().topk(count + 1).values.flip(0)
    excess = (top[1:] - top[-1]).exp() * -(top[0] - top[1:]).expm1()
    excess = excess[top[1:] > top[0]]
    if (count := len(excess)) < 5:
        return math.nan
    quartile = excess[int(count / 4 + 0.5) - 1].clamp_min(1e-300)
    # With θ = -k / scale fixed, the best k is the mean of log(1 - θ x). Average θ by likelihood.
    size = 30 + int(math.sqrt(count))
    ranks = torch.arange(size, dtype=excess.dtype, device=excess.device) + 0.5
    theta = 1 / excess[-1] + (1 - (size / ranks).sqrt()) / (3 * quartile)
    k = (-theta[:, None] * excess).log1p().mean(1)
    likelihood = (count * ((-theta / k).log() - k - 1)).nan_to_num(-math.inf)
    estimate = float((-(likelihood.softmax(0) @ theta) * excess).log1p().mean())
    return (count * estimate + 10 * 0.5) / (count + 10)  # a weak pull towards 0.5


def quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Weighted quantiles of one column."""
    ordered, order = values.sort()
    return ordered[pick(weights[order], levels)]
