"""Tempered sequential Monte Carlo, and the Langevin moves that it shares with training."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points
from rbds.diffusion import log_normal
from rbds.randomness import normal, systematic, uniform
from rbds.refined.charts import Charts, multiply
from rbds.refined.clustering import moments
from rbds.weights import effective_share, log_mean

_STAGE_ESS = 0.7
_MOST_STAGES = 400


def _local_shape(chart: Charts, score: Tensor) -> Tensor:
    """A root of the inverse Fisher information, (1, dim, dim).

    It gives the shape of a mode, where the covariance would give the distance between modes.
    """
    white = score @ chart.roots[0]
    sizes = white.norm(dim=1, keepdim=True)
    white = white * (sizes.quantile(0.9) / sizes).nan_to_num(0).clamp_max(1)
    values, vectors = torch.linalg.eigh(white.T @ white / len(white))
    return chart.roots @ (vectors / (values.clamp_min(0) + 0.2).sqrt())


class Mover:
    """MALA in the coordinates of each point's chart. It tunes its step size as it goes."""

    def __init__(self, density: Density, generator: Generator) -> None:
        self.density, self.generator = density, generator
        self.step_size = density.dim ** (-1 / 6)

    def move(
        self,
        points: Points,
        charts: Charts,
        moves: int,
        tempered: Callable[[Points], Points] = lambda points: points,
    ) -> Points:
        """Moves that leave π invariant, or the density into which `tempered` turns it."""
        count, dim = points.x.shape
        labels = charts.assign(points.x, self.generator)
        roots = charts.roots if len(charts) > 1 else _local_shape(charts, tempered(points).score)

        def in_chart(points: Points, size: Tensor) -> tuple[Tensor, Tensor]:
            """The log-density of the chart's piece, and the drift in units of the noise."""
            _, log_p, score = tempered(points)
            drift = size / 2 * multiply(roots.mT, labels, score)
            drift = drift * (2 * math.sqrt(dim) / drift.norm(dim=1, keepdim=True)).clamp_max(1)
            return log_p + charts.log_share(points.x, labels), drift

        for _ in range(moves):
            # A spread of step sizes serves wide and narrow regions alike.
            size = self.step_size * (0.5 * normal(self.generator, count, 1)).exp()
            noise = normal(self.generator, count, dim, dtype=torch.float32).double()  # far faster
            log_here, drift = in_chart(points, size)
            shift = multiply(roots, labels, size * (drift + noise))
            proposed = self.density.evaluate(points.x + shift)
            log_there, drift_back = in_chart(proposed, size)
            log_odds = log_there - log_here + log_normal(drift + noise + drift_back)
            accepted = uniform(self.generator, count).log() < log_odds - log_normal(noise)
            points = points.replace(accepted, proposed)
            self.step_size *= math.exp(1.5 * (float(accepted.double().mean()) - 0.55))
        return points


def _next_increment(log_ratio: Tensor, left: float) -> float:
    """The largest rise of the inverse temperature that keeps the ESS of the stage."""
    low, high = -300.0, math.log(left)
    if effective_share(left * log_ratio) >= _STAGE_ESS:
        return left
    for _ in range(14):
        middle = (low + high) / 2
        enough = effective_share(math.exp(middle) * log_ratio) >= _STAGE_ESS
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)


def temper(
    mover: Mover, start: Charts, count: int, moves: int, fallback: Points
) -> tuple[Points, float]:
    """Carry particles from the single Gaussian `start` to π. Returns them, and its log Z.

    If the Gaussian hardly ever lands in the support, the points `fallback` stand in for its
    draws, and the estimate is NaN.
    """
    generator, beta = mover.generator, 0.0
    (mean,), (root,), (whitener,) = start.means, start.roots, start.whiteners

    def gaussian(x: Tensor) -> Points:
        y = (x - mean) @ whitener.T
        return Points(x, log_normal(y) - start.log_volumes, -y @ whitener)

    def tempered(p: Points) -> Points:
        _, log_q, score = gaussian(p.x)
        return Points(p.x, beta * p.log_p + (1 - beta) * log_q, beta * p.score + (1 - beta) * score)

    points = mover.density.evaluate(mean + normal(generator, count, len(mean)) @ root.T)
    points = points.take(points.log_p.isfinite())
    if len(points.x) < 16:
        points, log_z = points.join(fallback), math.nan
    else:
        log_z = math.log(len(points.x) / count)
    for _ in range(_MOST_STAGES):
        log_ratio = points.log_p - gaussian(points.x).log_p
        increment = _next_increment(log_ratio - log_ratio.max(), 1 - beta)
        beta = 1.0 if increment == 1 - beta else beta + increment
        log_z += log_mean(increment * log_ratio)
        scarce = len(points.x) < count / 4
        points = points.take(systematic(generator, (increment * log_ratio).softmax(0), count))
        for _ in range(10 if scarce else 1):
            shape = moments(points.x, torch.ones_like(points.log_p)[None], diagonal=scarce)
            if float(shape.roots.abs().max()) < 1e-12 * float(root.diag().min()):  # a single point
                shape = start
            points = mover.move(points, shape, moves, tempered)
        if beta == 1:
            return points, log_z
    return points, math.nan
