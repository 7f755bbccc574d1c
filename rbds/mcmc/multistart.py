"""Finding the peaks: by climbs from random starts, from a lattice's tops, and from probes."""

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.draws.reliability import SLIGHT_MASS
from rbds.mcmc import lattice
from rbds.mcmc.climbing import INFINITE, approach, climb, tops_in_units
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.deflation import deflate
from rbds.mcmc.modes import CLIMBS_PER_MODE, Modes
from rbds.mcmc.peaks import MOST_PEAKS, Peaks, add_peaks, typical_variances
from rbds.mcmc.plan import Plan
from rbds.mcmc.starts import positive_points

_APPROACHING = 32  # climbs that try again by Rprop, if none has reached a peak
_MOST_WAVES = 8  # of climbs after the first. Each has twice as many as the one before.
_WAVE_NUMBERS = 2**17  # in the places of one wave, beyond which waves stop growing
_CROWD = 2000  # climbs. If one in ten of so many finds a new peak, the peaks are countless.
_FEWEST_CLIMBS = 32  # from one scan
_ZOOM = 1.5  # the scale of the second scan, in spreads of the peaks
_OUTGROWN = 4.0  # times the first scan's scale, beyond which that one saw little of the peaks


def multistart(density: Density, cloud: Cloud, starts: Points, plan: Plan, rng: Generator) -> Modes:
    """Look in the starting cloud, and then around the peaks, in their own units."""
    tops = _tops(density, starts, typical_variances(starts))
    modes = Modes(_first_peaks(density, starts, tops), known=1, tried=len(starts.x))
    if plan.lattice and density.dim <= lattice.MOST_DIM:
        count = lattice.affordable(density, plan.effort)
        modes = modes._replace(tried=count)
        modes = modes.after(density, _scanned(density, cloud, count, rng))
        closer = _around(modes.peaks, cloud)
        modes = modes.after(density, _scanned(density, closer, count, rng))
    modes = _waves(density, cloud, modes, len(starts.x), len(tops.x), rng)
    # Where the list is far from finished, the checks say so, and probes would add little.
    if plan.deflate and modes.late_mass < SLIGHT_MASS and len(modes.peaks.roots):
        modes = deflate(density, modes, cloud.centre, plan.effort, rng)
    return modes


def _first_peaks(density: Density, starts: Points, tops: Points) -> Peaks:
    nothing = Peaks.none(starts)
    peaks = add_peaks(density, nothing, tops)
    if len(peaks.roots):
        return peaks
    # The user's units may be far from the density's.
    near = approach(density.evaluate, starts.take(slice(_APPROACHING)))
    return add_peaks(density, nothing, _tops(density, near, typical_variances(near)))


def _waves(
    density: Density, cloud: Cloud, modes: Modes, first: int, arrived: int, rng: Generator
) -> Modes:
    """Ever larger waves of climbs from the cloud, for as long as more modes are likely.

    Of the `first` climbs, only those that `arrived` count. In awkward units, they may be few.
    """
    wave = first
    climbs = arrived
    for _ in range(_MOST_WAVES):
        # With no scan, only a crowd of climbs can show that none of many modes is missing.
        enough = density.dim <= lattice.MOST_DIM or climbs >= CLIMBS_PER_MODE * modes.weighty
        endless = climbs > _CROWD and len(modes.peaks.roots) > climbs // 10
        if (modes.settled and enough) or modes.full or endless:
            break
        wave = max(wave, min(2 * wave, _WAVE_NUMBERS // density.dim))
        climbs += wave
        starts = positive_points(density, cloud, wave, rng)
        modes = modes.after(density, _later_tops(density, starts, modes.peaks))
        modes = modes._replace(tried=modes.tried + len(starts.x))
    return modes


def _tops(density: Density, starts: Points, variances: Tensor) -> Points:
    """Where BFGS comes to rest. A climb that is still rising may be running down a funnel."""
    ends, arrived = climb(density.evaluate, starts, variances)
    distance, axis = ends.x[ends.log_p.argmax()].abs().max(0)
    if distance > INFINITE:
        where = f"as it is followed uphill, mostly in coordinate {int(axis) + 1}"
        raise ValueError(faults.IMPROPER.format(where=where))
    return ends.take(arrived)


def _later_tops(density: Density, starts: Points, peaks: Peaks) -> Points:
    """The same in the units of the heaviest peak, where no linear map of the density can matter."""
    if not len(peaks.roots):
        return _tops(density, starts, typical_variances(starts))
    heaviest = peaks.log_masses.argmax()
    centre = peaks.tops.x[heaviest]
    root = peaks.roots[heaviest]
    y = torch.linalg.solve_triangular(root.T, starts.x - centre, upper=True, left=False)
    inside = Points(y, starts.log_p, starts.score @ root)
    return tops_in_units(density.evaluate, centre, root, y, typical_variances(inside))


def _around(peaks: Peaks, cloud: Cloud) -> Cloud:
    """A cloud over the peaks that may hold mass. If the first covers them, it is no wider."""
    if not len(peaks.roots):
        return cloud
    components = peaks.components()
    between = components.means.var(0, correction=0)
    within = components.roots.square().sum(2).mean(0)
    scale = _ZOOM * (between + within).sqrt()
    centre = components.means.mean(0)

    covered = scale < _OUTGROWN * cloud.scale
    central = (centre - cloud.centre).abs() < cloud.spread
    unchanged = covered & central & (scale > cloud.scale)
    scale = scale.minimum(cloud.scale).where(covered, scale)
    return Cloud(cloud.centre.where(unchanged, centre), scale)


def _scanned(density: Density, cloud: Cloud, count: int, rng: Generator) -> Points:
    """The ends of climbs from the highest tops of a lattice scan."""
    tops = lattice.scan(density, cloud, count, rng)
    climbs = min(max(count // lattice.VALUES_PER_CLIMB, _FEWEST_CLIMBS), 2 * MOST_PEAKS)
    highest = density.raw(tops[:climbs])
    starts = highest.take(highest.broken_as_zero().log_p.isfinite())
    if not len(starts.x):
        return starts
    faults.check_slopes(density, highest, starts.log_p.max())
    # A first step of a tenth of the lattice's spacing, so as not to leap out of a small basin.
    spacing = 4 * cloud.scale * count ** (-1 / density.dim)
    slopes = (starts.score * spacing).norm(dim=1, keepdim=True).clamp_min(1e-3)
    return _tops(density, starts, spacing.square() / (10 * slopes))
