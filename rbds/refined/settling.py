"""Fitting charts to a sample, and the sample to the charts, until both come to rest."""

import math
from typing import NamedTuple

import torch

from rbds.density import Points, faults
from rbds.density.warp import Warp
from rbds.randomness import systematic
from rbds.refined.charts import Charts
from rbds.refined.clustering import CLOSE_ENOUGH, MOST_SHELLS, Candidate, choose, first_guess
from rbds.refined.replay import Survey, survey
from rbds.refined.tempering import Mover

POOL = 8192  # particles kept for fitting and training, and draws in a survey
_MOST_ROUNDS = 30
_GUARDED = 0.35  # nats of misfit. Above it, the tails are not what limits the weights.
_TRY_WARP = 0.2  # the badness above which heavy tails are suspected
_UNCOVERED = 0.003  # the share of the mass that may lie beyond the charts


class Explored(NamedTuple):
    """The charts, and a weighted sample of π that also says how well they fit."""

    charts: Charts
    survey: Survey
    badness: float  # the misfit, with a charge for mass beyond the charts


def _uncovered_mass(charts: Charts, found: Survey) -> float:
    """The share of π that lies where it is over twenty times as dense as the charts say."""
    excess = found.points.log_p - found.log_z - charts.log_joint(found.points.x).logsumexp(0)
    return float(found.weights[excess > math.log(20)].sum())


def refresh(mover: Mover, charts: Charts, found: Survey, may_move: bool = True) -> Points:
    """Equal-weight particles from a survey, moved apart if few draws were effective."""
    pool = found.points.take(systematic(mover.generator, found.weights, POOL))
    plenty = found.misfit < 0.1 and float(found.weights.square().sum()) < 2 / POOL
    return mover.move(pool, charts, 4) if may_move and not plenty else pool


def settle(found: Survey, first: Candidate | None, most_charts: int, mover: Mover) -> Explored:
    """The charts for a weighted sample, with heavy tails squeezed first if that helps."""
    plain = _alternate(found, first, most_charts, mover)
    return _with_lighter_tails(plain, most_charts, mover) if plain.badness > _TRY_WARP else plain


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
    warped = _alternate(start, None, most_charts, mover)
    if warped.badness < 0.7 * plain.badness and warped.survey.log_z > found.log_z - 0.05:
        return warped
    faults.audit(density, points.x)
    density.warp = None
    return plain


def _alternate(found: Survey, best: Candidate | None, most_charts: int, mover: Mover) -> Explored:
    """Fit charts to the particles and renew the particles from the charts, until both rest."""
    density, generator = mover.density, mover.generator
    least_misfit, log_zs, stalls = math.inf, [-math.inf] * 3, 0
    near_gaussian = best is not None  # its first sample is sound, and evaluations are saved
    for done in range(_MOST_ROUNDS):
        best = choose(found.points, found.weights, best, most_charts, generator)
        charts = best.charts
        pool = refresh(mover, charts, found, may_move=done > 0 or not near_gaussian)
        found = own = survey(density, charts, None, pool, POOL, generator)
        best = best._replace(misfit=own.misfit)
        faults.audit(density, pool.x[:1024])
        uncovered = 0.0
        if len(charts) > 1 and own.misfit > CLOSE_ENOUGH / 2:
            base = charts
            if best.diagonal:  # fresh shells are thinner at the edges, and show the trend better
                base = first_guess(own.points, own.weights, MOST_SHELLS, True, generator).charts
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
