"""From a bare density to a first weighted sample of it."""

import math

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.randomness import systematic
from rbds.refined.charts import Charts
from rbds.refined.clustering import Candidate
from rbds.refined.replay import Survey, survey
from rbds.refined.scouting import find_peaks
from rbds.refined.settling import POOL, Explored, settle
from rbds.refined.tempering import Mover, temper

_CLIMBERS = 160
_SMC_PARTICLES = 1024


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
    contained = float(found.weights[outlying].sum()) < 0.003
    return found if effective > 0.2 * POOL and contained else None


def _tempered(
    mover: Mover, spread: Tensor, laplace: Charts, starts: Points, effort: float
) -> Survey:
    """A weighted sample from tempering, joined by draws at the peaks, which it may have lost."""
    # Where the climbers saw many modes in many dimensions, their masses take more care.
    care = 2 if len(laplace) > 8 and mover.density.dim > 4 else 1
    particles = math.ceil(care**2 * max(effort, 0.25) * _SMC_PARTICLES)
    top = laplace.masses.argmax()
    for mean, root in ((0 * spread, spread.diag()), (laplace.means[top], laplace.roots[top])):
        pool, log_z = temper(mover, Charts.single(mean, root), particles, 5 * care, starts)
        found = survey(mover.density, laplace, None, pool, POOL, mover.generator)
        # In many dimensions the wide start can lag far behind. Then start at the main peak.
        if not log_z < found.log_z_of_draws - 10:
            break
    return found


def explore(
    density: Density, init_scale: float, effort: float, most_charts: int, mover: Mover
) -> Explored:
    """Check the density, find its mass, and fit the charts."""
    generator, spread = mover.generator, start_spread(density, init_scale)
    starts = faults.find_starts(density, spread, math.ceil(effort * _CLIMBERS), generator)
    laplace, widths = find_peaks(density, starts, spread, effort, generator)
    best: Candidate | None = Candidate(laplace, diagonal=False)
    found = _near_gaussian(density, laplace, generator)
    if found is None:
        reach = laplace.means.abs().amax(0).maximum(widths.clamp_max(1e6 * spread))
        spread = torch.where(reach > 3 * spread, reach, spread)
        found, best = _tempered(mover, spread, laplace, starts, effort), None
    typical = found.points.take(systematic(generator, found.weights, 1024))
    faults.check_integrable(density, typical)
    faults.audit(density, typical.x)
    faults.check_precision(density, typical.log_p)

    return settle(found, best, most_charts, mover)
