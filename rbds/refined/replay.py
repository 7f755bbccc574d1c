"""Refreshing the training particles with the sampler's own draws."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points
from rbds.diffusion import log_normal
from rbds.randomness import normal, systematic
from rbds.refined.charts import Charts
from rbds.refined.kernel import Kernel
from rbds.weights import log_mean


class Survey(NamedTuple):
    """Old particles and new draws, weighted together as one sample of π."""

    points: Points
    weights: Tensor  # sum to one
    masses: Tensor  # of each chart's piece
    log_z: float
    log_z_of_draws: float  # from the new draws alone: rarely much too high
    hits_walls: bool  # whether more than the odd draw had zero density
    misfit: float  # KL from the noising law of a path to its sampling law


def paths_at_once(dim: int) -> int:
    """How many paths to run together, so that the network's activations stay in the cache."""
    return max(256, min(2048, 8192 // dim))


def propose(
    charts: Charts, kernel: Kernel | None, labels: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Draw a point in each chart of `labels`. Returns x, and the log of (weight / π(x)).

    The mean weight in chart k is the mass of its piece. With no kernel, the draws are those of
    an untrained one: standard normal in the chart.
    """
    dim = charts.means.shape[1]
    if kernel is None:
        y = normal(generator, len(labels), dim)
        log_ratio = -log_normal(y)
    else:
        parts = [kernel.generate(some, generator) for some in labels.split(paths_at_once(dim))]
        y, log_ratio = map(torch.cat, zip(*parts, strict=True))
    x = charts.to_global(y, labels)
    return x, log_ratio + charts.log_volumes[labels] + charts.log_share(x, labels)


def _retrace(
    charts: Charts, kernel: Kernel | None, x: Tensor, rng: Generator
) -> tuple[Tensor, Tensor]:
    """Charts for given points, and the log of (weight / π(x)) had they been drawn there."""
    labels = charts.assign(x, rng)
    y, size = charts.to_local(x, labels), paths_at_once(x.shape[1])
    if kernel is None:
        log_ratio = -log_normal(y)
    else:
        pairs = zip(y.split(size), labels.split(size), strict=True)
        log_ratio = torch.cat([kernel.retrace(*pair, rng) for pair in pairs])
    return labels, log_ratio + charts.log_volumes[labels] + charts.log_share(x, labels)


def _bridge(log_weights: Tensor, old: int) -> tuple[Tensor, float]:
    """Weights for a pooled sample of which `old` points came from π. Also returns log Z.

    This is bridge sampling. No weight exceeds 1/old, so a poor sampler cannot wipe out the
    particles, while a good one corrects them.
    """
    # The level lies near the weight of rank `old`, unless the two samples do not overlap at all.
    pivot = float(log_weights.topk(min(old, int(log_weights.isfinite().sum()))).values[-1])
    low, high = pivot - 30, pivot + 30
    for _ in range(20):
        level = (low + high) / 2
        shares = (log_weights - level).sigmoid()
        low, high = (level, high) if float(shares.sum()) > old else (low, level)
    return shares / shares.sum(), level + math.log(old / (len(log_weights) - old))


def survey(
    density: Density,
    charts: Charts,
    kernel: Kernel | None,
    pool: Points | None,
    count: int,
    generator: Generator,
) -> Survey:
    """Draw `count` points, and weigh them together with some particles of `pool`.

    Four draws go with each particle, so a good sampler outvotes the particles' errors.
    """
    # Light charts get more than their share of draws, so that their mass is measured too.
    chances = (charts.masses + charts.masses.sqrt() / charts.masses.sqrt().sum()) / 2
    labels = systematic(generator, chances, count)
    x, log_ratio = propose(charts, kernel, labels, generator)
    points = density.evaluate(x)
    hits_walls = int(points.log_p.isinf().sum()) > count // 1000
    if pool is not None:
        pool = pool.take(torch.arange(min(len(pool.x), count // 4), device=x.device))
        old_labels, old_ratio = _retrace(charts, kernel, pool.x, generator)
        points, labels = points.join(pool), torch.cat([labels, old_labels])
        log_ratio = torch.cat([log_ratio, old_ratio])
    log_weights = (points.log_p + log_ratio - chances.log()[labels]).nan_to_num(
        -math.inf, math.inf, -math.inf
    )
    log_z_of_draws = log_mean(log_weights[:count])
    if pool is None:
        weights, log_z = log_weights.softmax(0), log_z_of_draws
    else:
        weights, log_z = _bridge(log_weights, len(pool.x))
    masses = labels.bincount(weights, minlength=len(charts)).clamp_min(1e-6)
    kept = weights > 1e-12
    excess = (log_weights + (chances / masses).log()[labels] - log_z)[kept]
    return Survey(
        points.take(kept),
        weights[kept],
        masses,
        log_z,
        log_z_of_draws,
        hits_walls,
        float(weights[kept] @ excess),
    )
