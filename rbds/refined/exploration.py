"""From a bare density to particles that follow it, and charts that fit them."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.randomness import systematic
from rbds.refined import clustering, peaks
from rbds.refined.charts import Charts
from rbds.refined.clustering import CLOSE_ENOUGH, Candidate
from rbds.refined.replay import Survey, survey
from rbds.refined.tempering import Mover, temper

_CLIMBERS = 256
_SMC_PARTICLES = 2048
POOL = 8192
_MOST_ROUNDS = 10


class Explored(NamedTuple):
    """The charts, and a weighted sample of π that also says how well they fit."""

    charts: Charts
    survey: Survey


def start_spread(density: Density, init_scale: float) -> Tensor:
    """The width of the first cloud. Bounded coordinates are logs or logits, and need less."""
    spread = torch.full((density.dim,), init_scale, dtype=torch.float64, device=density.device)
    spread[density.bounds.one_sided] = max(2.0, abs(math.log(init_scale)))
    spread[density.bounds.two_sided] = 2.0
    return spread


def _near_gaussian(density: Density, laplace: Charts, generator: Generator) -> Survey | None:
    """A weighted sample from the Gaussian at the only peak, if that Gaussian will do.

    Wider copies of it go along, to find any mass that lies around the peak.
    """
    if len(laplace) > 1:
        return None
    scales = laplace.means.new_tensor([1, 1.5, 2.5, 4, 8, 16, 32, 64, 256, 1024])
    nest = Charts(
        torch.where(scales == 1, 0.91, 0.01).double(),
        laplace.means.expand(len(scales), -1),
        scales[:, None, None] * laplace.roots,
    )
    found = survey(density, nest, None, None, POOL, generator)
    if not len(found.weights):
        return None
    effective = 1 / float(found.weights.square().sum())
    outlying = laplace.distances(found.points.x)[0].sqrt() > 1.2 * math.sqrt(density.dim) + 4
    return found if effective > 0.2 * POOL and float(found.weights[outlying].sum()) < 0.003 else None


def refresh(mover: Mover, charts: Charts, found: Survey, count: int = POOL) -> Points:
    """Equal-weight particles from a survey, moved more if its draws were poor."""
    pool = found.points.take(systematic(mover.generator, found.weights, count))
    return mover.move(pool, charts, 1 if found.misfit < 0.1 else 4)


def explore(
    density: Density, init_scale: float, effort: float, most_charts: int, mover: Mover
) -> Explored:
    """Check the density, find its mass, and fit the charts."""
    generator, spread = mover.generator, start_spread(density, init_scale)
    starts = faults.find_starts(density, spread, math.ceil(effort * _CLIMBERS), generator)
    ends, settled = peaks.climb(density, starts)
    summit = ends.x[ends.log_p.argmax()]
    faults.check_bounded_climb(summit)
    faults.audit(density, summit[None])
    laplace, widths = peaks.gaussians_at_peaks(density, ends, settled)

    best: Candidate | None = Candidate(laplace, diagonal=False)
    found = _near_gaussian(density, laplace, generator)
    if found is None:
        reach = laplace.means.abs().amax(0).maximum(widths.clamp_max(1e6 * spread))
        spread = torch.where(reach > 3 * spread, reach, spread)
        particles = math.ceil(max(effort, 0.25) * _SMC_PARTICLES)
        pool, _ = temper(mover, spread, particles, 5 if density.dim <= 20 else 8, starts)
        # Tempering can lose a sharp peak that a climber found.
        found, best = survey(density, laplace, None, pool, POOL // 2, generator), None
    typical = found.points.take(systematic(generator, found.weights, 1024))
    faults.check_integrable(density, typical)
    faults.audit(density, typical.x)
    faults.check_precision(density, typical.log_p)

    previous, stalls = math.inf, 0
    for _ in range(_MOST_ROUNDS):
        best = clustering.choose(found.points, found.weights, best, most_charts, generator)
        pool = refresh(mover, best.charts, found)
        found = survey(density, best.charts, None, pool, POOL, generator)
        stalls = stalls + 1 if found.misfit > 0.85 * previous - 0.005 else 0
        previous = min(previous, found.misfit)
        if DEBUG: print('  explore', len(best.charts), best.diagonal, round(found.misfit, 3), density.evaluations, len(laplace), round(time.process_time(),1))
        if found.misfit < CLOSE_ENOUGH or stalls >= (1 if found.misfit < 0.1 else 2):
            break
    assert best is not None
    return Explored(best.charts, found)
import os,time
DEBUG=os.environ.get('DBG')
