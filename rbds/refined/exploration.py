"""From a bare density to particles that follow it, and charts that fit them."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.density.warp import Warp
from rbds.randomness import systematic
from rbds.refined import clustering
from rbds.refined.charts import Charts
from rbds.refined.clustering import CLOSE_ENOUGH, MOST_SHELLS, Candidate
from rbds.refined.replay import Survey, survey
from rbds.refined.scouting import find_peaks
from rbds.refined.tempering import Mover, temper

_CLIMBERS = 160
_SMC_PARTICLES = 1024
POOL = 8192
_MOST_ROUNDS = 30
_GUARDED = 0.35  # nats of misfit. Above it, the tails are not what limits the weights.
_TRY_WARP = 0.2
_UNCOVERED = 0.003  # the share of the mass that may lie beyond the charts


class Explored(NamedTuple):
    """The charts, and a weighted sample of π that also says how well they fit."""

    charts: Charts
    survey: Survey
    badness: float  # the misfit, with a charge for mass beyond the charts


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
    return (
        found if effective > 0.2 * POOL and float(found.weights[outlying].sum()) < 0.003 else None
    )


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


def _uncovered_mass(charts: Charts, found: Survey) -> float:
    """The share of π that lies where it is over twenty times as dense as the charts say."""
    excess = found.points.log_p - found.log_z - charts.log_joint(found.points.x).logsumexp(0)
    return float(found.weights[excess > math.log(20)].sum())


def refresh(mover: Mover, charts: Charts, found: Survey, count: int = POOL) -> Points:
    """Equal-weight particles from a survey, moved apart if few draws were effective."""
    pool = found.points.take(systematic(mover.generator, found.weights, count))
    plenty = found.misfit < 0.1 and float(found.weights.square().sum()) < 2 / count
    return pool if plenty else mover.move(pool, charts, 4)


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

    explored = _settle(found, best, most_charts, mover)
    if explored.badness > _TRY_WARP:
        return _with_lighter_tails(explored, most_charts, mover)
    return explored


def _with_lighter_tails(plain: Explored, most_charts: int, mover: Mover) -> Explored:
    """Settle again with heavy tails squeezed, and keep that if the charts then fit better."""
    density, found = mover.density, plain.survey
    y = found.points.x[systematic(mover.generator, found.weights, POOL)]
    warp = Warp.fitted(y)
    if not bool(warp.heavy.any()):
        return plain
    faults.audit(density, y)  # the suspects are in the old coordinates
    density.warp = warp
    points = density.evaluate(warp.squeeze(y))
    start = found._replace(points=points, weights=torch.full_like(points.log_p, 1 / POOL))
    warped = _settle(start, None, most_charts, mover)
    if warped.badness < 0.7 * plain.badness and warped.survey.log_z > found.log_z - 0.05:
        return warped
    faults.audit(density, points.x)
    density.warp = None
    return plain


def _settle(found: Survey, best: Candidate | None, most_charts: int, mover: Mover) -> Explored:
    """Fit charts to the particles and renew the particles from the charts, until both rest."""
    density, generator = mover.density, mover.generator
    least_misfit, log_zs, stalls = math.inf, [-math.inf] * 3, 0
    for _ in range(_MOST_ROUNDS):
        best = clustering.choose(found.points, found.weights, best, most_charts, generator)
        charts = best.charts
        pool = refresh(mover, charts, found)
        found = own = survey(density, charts, None, pool, POOL, generator)
        best = best._replace(misfit=own.misfit)
        faults.audit(density, pool.x[:1024])
        uncovered = 0.0
        if len(charts) > 1 and own.misfit > CLOSE_ENOUGH / 2:
            base = charts
            if best.diagonal:  # fresh shells are thinner at the edges, and show the trend better
                base = clustering.first_guess(
                    own.points, own.weights, MOST_SHELLS, True, generator
                ).charts
            found = survey(density, base.with_scouts(), None, pool, POOL, generator)
            uncovered = _uncovered_mass(charts, found)
        covered = uncovered < _UNCOVERED
        # A rising log Z means that the particles are still spreading into new mass.
        spreading = uncovered > _UNCOVERED / 3 and found.log_z > log_zs[-3] + 0.01
        stalls = 0 if spreading or own.misfit < 0.85 * least_misfit - 0.005 else stalls + 1
        least_misfit, log_zs = min(least_misfit, own.misfit), [*log_zs, found.log_z]
        if stalls >= (1 if covered else 2) or (covered and own.misfit < CLOSE_ENOUGH):
            break
    if own.misfit < _GUARDED and most_charts > 1:
        charts = charts.with_guards()
        own = survey(density, charts, None, pool, POOL, generator)
    return Explored(charts, own, own.misfit + 10 * uncovered)
