"""Finding the modes, by climbing from many starts."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.mcmc import lattice
from rbds.mcmc.climbing import INFINITE, approach, climb
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.components import Components
from rbds.mcmc.deflation import Reach, deflate
from rbds.mcmc.peaks import (
    MOST_PEAKS,
    NEW_MASS,
    PER_MODE,
    Peaks,
    add_peaks,
    most_peaks,
    typical_variances,
)
from rbds.mcmc.starts import find_starts
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal, systematic

STARTS = 160  # in the first wave. Each later wave has twice as many.
_APPROACHING = 32  # runs that try again, if none has reached a peak
_MOST_WAVES = 5  # after the first
_WAVE_NUMBERS = 2**17  # in the places of one wave, beyond which waves stop growing
_CROWD = 2000  # runs, after which a list that is still a tenth as long will not be finished
_VALUES_PER_RUN = 256  # so that a scan's runs of BFGS cost about as much as its values
_ZOOM = 1.5  # the scale of the second scan, in spreads of the peaks
_OUTGROWN = 4.0  # times the first scan's, beyond which that one saw little of them
_FEW = 16  # particles. A network does not learn a mode from fewer, and chance can lose as many.
_SHORTFALL = 10  # of a mode's particles. Renewal soon mends a smaller one.
_TRIAL_DRAWS = 256  # at each peak, to weigh it


class Modes(NamedTuple):
    """What a search found, and how closely it looked."""

    peaks: Peaks
    late: Tensor  # which of them only the last wave found
    tried: int  # points of the starting cloud
    reach: Reach


def multistart(
    density: Density,
    cloud: Cloud,
    starts: Points,
    generator: Generator,
    effort: float = 1.0,
    scans: bool = True,
    deflates: bool = True,
) -> Modes:
    """Climb from the starting cloud, and then from around the peaks, in their own units.

    The first runs of BFGS start at random. In few dimensions, a lattice scan of the cloud and one
    around the peaks then pick the starts. Larger waves follow for as long as they find mass.
    """
    nothing = Peaks(starts.take(slice(0)), starts.x.new_empty(0, density.dim, density.dim))
    peaks = add_peaks(density, nothing, _tops(density, starts, typical_variances(starts)))
    if not len(peaks.roots):  # the user's units may be far from the density's
        near = approach(density.evaluate, starts.take(slice(_APPROACHING)))
        peaks = add_peaks(density, nothing, _tops(density, near, typical_variances(near)))
    tried = len(starts.x)
    known = 1
    if scans and density.dim <= lattice.MOST_DIM:
        tried = lattice.affordable(density, effort)
        for zoomed in (False, True):
            known = max(len(peaks.roots), 1)
            where = _around(peaks, cloud) if zoomed and len(peaks.roots) else cloud
            peaks = add_peaks(density, peaks, _scanned(density, where, tried, generator))
    runs = len(starts.x)
    count = len(starts.x)
    most = most_peaks(density.dim)
    for _ in range(_MOST_WAVES):
        masses = peaks.log_masses.softmax(0)
        # With no scan, only a crowd of runs can show that none of many modes is missing.
        modes = int((masses > NEW_MASS).sum()) if density.dim > lattice.MOST_DIM else 0
        if (float(masses[known:].sum()) < NEW_MASS and runs >= PER_MODE * modes) or (
            len(masses) == most or (runs > _CROWD and len(masses) > runs // 10)
        ):
            break
        known = len(masses)
        count = min(2 * count, max(_WAVE_NUMBERS // density.dim, count))
        more = find_starts(density, cloud, count, generator)
        peaks = add_peaks(density, peaks, _tops(density, more, typical_variances(more)))
        tried = tried + len(more.x)
        runs = runs + count
    reach = Reach()
    finished = float(peaks.log_masses.softmax(0)[known:].sum()) < NEW_MASS
    if deflates and finished and 0 < len(peaks.roots) < most:
        # A stream of its own, so that a look which finds nothing changes nothing.
        rng = seeded(generator.initial_seed() ^ 1, generator.device)
        peaks, known, reach = deflate(density, peaks, cloud.centre, effort, rng)
    # In a full list, the second half counts as late.
    order = torch.arange(len(peaks.roots), device=generator.device)
    return Modes(peaks, order >= (most // 2 if len(order) == most else known), tried, reach)


def _tops(density: Density, starts: Points, variances: Tensor) -> Points:
    """Where BFGS comes to rest. A run that is still rising may be running down a funnel."""
    ends, arrived = climb(density.evaluate, starts, variances)
    distance, axis = ends.x[ends.log_p.argmax()].abs().max(0)
    if distance > INFINITE:
        where = f"as it is followed uphill, mostly in coordinate {int(axis) + 1}"
        raise ValueError(faults.IMPROPER.format(where=where))
    return ends.take(arrived)


def _around(peaks: Peaks, cloud: Cloud) -> Cloud:
    """A cloud over the peaks that may hold mass. If the first covers them, it is no wider."""
    components = peaks.components()
    variances = components.means.var(0, correction=0) + components.roots.square().sum(2).mean(0)
    closer = _ZOOM * variances.sqrt()
    centre = components.means.mean(0)
    covered = closer < _OUTGROWN * cloud.scale
    keep = covered & (closer > cloud.scale) & ((centre - cloud.centre).abs() < cloud.spread)
    scale = torch.where(covered, closer.minimum(cloud.scale), closer)
    return Cloud(torch.where(keep, cloud.centre, centre), scale)


def _scanned(density: Density, cloud: Cloud, count: int, generator: Generator) -> Points:
    """The ends of climbs from the highest tops of a lattice scan."""
    tops = lattice.scan(density, cloud, count, generator)
    highest = density.raw(tops[: min(max(count // _VALUES_PER_RUN, 32), 2 * MOST_PEAKS)])
    starts = highest.take(highest.broken_as_zero().log_p.isfinite())
    if not len(starts.x):
        return starts
    faults.check_slopes(density, highest, starts.log_p.max())
    # A first step of a tenth of the lattice's spacing, so as not to leap out of a small basin.
    spacing = 4 * cloud.scale * count ** (-1 / density.dim)
    slopes = (starts.score * spacing).norm(dim=1, keepdim=True).clamp_min(1e-3)
    return _tops(density, starts, spacing.square() / (10 * slopes))


def with_lost_modes(
    density: Density, points: Points, log_z: float, peaks: Components, rng: Generator
) -> Points:
    """Tempered `points`, joined by draws at any peak where they are far fewer than is its due.

    Importance sampling weighs the ellipsoid around each peak, so no peak has to be normal. The
    peak that is best served sets the scale, if there is one, as tempering's `log_z` can be far off.
    """
    count, dim = points.x.shape
    reach = dim + 4 * math.sqrt(2 * dim)  # of a squared distance: four of its standard deviations
    held = (peaks.distances(points.x) < reach).sum(1)
    noise = normal(seeded(0, rng.device), _TRIAL_DRAWS, dim)  # the same for each peak
    noise = noise[noise.square().sum(1) < reach]
    x = (peaks.means[:, None] + noise @ peaks.roots.mT).flatten(0, 1)
    log_q = log_normal(noise) - peaks.log_volumes[:, None] + math.log(_TRIAL_DRAWS)
    log_masses = density.log_prob(x).view_as(log_q) - log_q
    well_weighed = log_masses.softmax(1).square().sum(1) < 1 / _FEW  # else the mass comes out low
    per_particle = (log_masses.logsumexp(1) - held.log())[well_weighed & (held >= _FEW)]
    log_due = log_masses - (per_particle.min() if len(per_particle) else log_z - math.log(count))
    lost = log_due.logsumexp(1) > (_SHORTFALL * held + _FEW).log()
    if not bool(lost.any()):
        return points
    log_due[~lost] = -math.inf
    # At most half, as these draws are rougher than the particles. Renewal corrects the shares.
    share = min(float((log_due.logsumexp((0, 1)) - math.log(count)).sigmoid()), 0.5)
    found = density.evaluate(x[systematic(rng, log_due.flatten().softmax(0), round(share * count))])
    both = found.join(points.take(slice(len(found.x), None)))
    return both.take(torch.randperm(count, generator=rng, device=rng.device))
