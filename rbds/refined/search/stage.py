"""The search: from a bare density to a first weighted sample of it."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.mcmc.charts import Charts
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.starts import examine, find_starts, starting_cloud
from rbds.mcmc.tempering import temper
from rbds.refined.climbing import INFINITE, climb
from rbds.refined.proposal import DRAWS, Proposal, Sample, round_size, weigh
from rbds.refined.recipe import Recipe
from rbds.refined.search import sweep
from rbds.refined.search.peaks import MOST_PEAKS, Peaks, add_peaks, most_peaks, typical_variances
from rbds.refined.search.shortcut import from_peaks

# Readers' copies of the notebooks import the first three from here.
__all__ = ["NEW_MASS", "Found", "examine", "find_peaks", "find_starts", "search", "starting_cloud"]
_CLIMBERS = 160  # in the first wave. Each later wave has twice as many.
_MOST_WAVES = 5  # after the first
_WAVE_NUMBERS = 2**17  # in the places of one wave, beyond which waves stop growing
_PER_MODE = 50  # climbers. A basin a tenth of the average is then hit 99 times in 100.
_CROWD = 2000  # climbers, after which a list that is still a tenth as long will not be finished
NEW_MASS = 0.003  # the share of the peaks' mass that a wave must add for another to follow
_VALUES_PER_CLIMBER = 256  # so that a sweep's climbs cost about as much as its values
_ZOOM = 1.5  # the scale of the second sweep, in spreads of the peaks
_SMC_PARTICLES, _SMC_MOVES = 1024, 2
_LAGGING = 10.0  # nats by which tempering may fall short of the peaks before it starts again


class Found(NamedTuple):
    """What the search found, and how closely it looked."""

    sample: Sample
    peaks: Charts | None  # a Gaussian at each, if there are any
    late_modes: float  # the share of their mass that only the last wave found
    tried: int  # how many points of the starting cloud it tried
    direct: Charts | None = None  # those that gave the sample, if it came straight from the peaks


def search(density: Density, cloud: Cloud, recipe: Recipe, generator: Generator) -> Found:
    """Find the peaks, then the mass around them, and refuse a density that is not sound."""
    starts = find_starts(density, cloud, math.ceil(recipe.effort * _CLIMBERS), generator)
    peaks, late, tried = find_peaks(density, cloud, starts, recipe, generator)
    late_modes, charts, short = float(peaks.log_masses.softmax(0)[late].sum()), None, None
    if len(peaks.roots) and recipe.peaks:
        charts, complete = peaks.charts(), late_modes < NEW_MASS
        if recipe.most_charts > 1 or len(charts) == 1:
            short = from_peaks(density, charts, late[peaks.heavy], complete, recipe, generator)
    if short is not None:
        _, sample, late_modes = short
    elif charts is not None and not recipe.temper:
        sample = weigh(density, Proposal(charts), None, generator)
    else:
        sample = _tempered(density, cloud, charts, starts, recipe.effort, generator)
    typical = sample.resample(1024, generator)
    faults.check_precision(density, typical)
    if density.prior is None:
        faults.check_integrable(density, typical)
    # The search has passed over broken gradients, and a whole mode may lie among them.
    faults.check_slopes(
        density, density.raw(cloud.draw(512, generator), retries=0), typical.log_p.median()
    )
    return Found(sample, charts, late_modes, tried, short and short.charts)


def find_peaks(
    density: Density, cloud: Cloud, starts: Points, recipe: Recipe, generator: Generator
) -> tuple[Peaks, Tensor, int]:
    """The peaks, which of them only the last wave found, and the points tried.

    The first climbers start at random. In few dimensions, a sweep of the cloud and a closer one
    around the peaks then pick the starts. Larger waves follow for as long as they find mass.
    """
    nothing = Peaks(starts.take(slice(0)), starts.x.new_empty(0, density.dim, density.dim))
    peaks = add_peaks(density, nothing, _tops(density, starts, typical_variances(starts)))
    tried, known = len(starts.x), 1
    if recipe.sweep and density.dim <= sweep.MOST_DIM:
        tried = sweep.affordable(density, recipe.effort)
        for zoomed in (False, True):
            known = max(len(peaks.roots), 1)
            where = _around(peaks, cloud) if zoomed and len(peaks.roots) else cloud
            peaks = add_peaks(density, peaks, _swept(density, where, tried, generator))
    climbers, count, most = len(starts.x), len(starts.x), most_peaks(density.dim)
    for _ in range(_MOST_WAVES):
        masses = peaks.log_masses.softmax(0)
        # With no sweep, only a crowd of climbers can show that none of many modes is missing.
        modes = int((masses > NEW_MASS).sum()) if density.dim > sweep.MOST_DIM else 0
        if (float(masses[known:].sum()) < NEW_MASS and climbers >= _PER_MODE * modes) or (
            len(masses) == most or (climbers > _CROWD and len(masses) > climbers // 10)
        ):
            break
        known, count = len(masses), min(2 * count, max(_WAVE_NUMBERS // density.dim, count))
        more = find_starts(density, cloud, count, generator)
        peaks = add_peaks(density, peaks, _tops(density, more, typical_variances(more)))
        tried, climbers = tried + len(more.x), climbers + count
    # In a full list, the second half counts as late.
    order = torch.arange(len(peaks.roots), device=generator.device)
    return peaks, order >= (most // 2 if len(order) == most else known), tried


def _tops(density: Density, starts: Points, variances: Tensor) -> Points:
    """Where climbers come to rest. One that is still rising may be running down a funnel."""
    ends, arrived = climb(density.evaluate, starts, variances)
    if float(ends.x[ends.log_p.argmax()].abs().max()) > INFINITE:
        raise ValueError(faults.IMPROPER.format(where="as it is followed uphill"))
    return ends.take(arrived)


def _around(peaks: Peaks, cloud: Cloud) -> Cloud:
    """A cloud over the peaks that may hold mass, and no wider than the first."""
    charts = peaks.charts()
    variances = charts.means.var(0, correction=0) + charts.roots.square().sum(2).mean(0)
    closer = _ZOOM * variances.sqrt()
    centre = charts.means.mean(0)
    keep = (closer > cloud.scale) & ((centre - cloud.centre).abs() < cloud.spread)
    return Cloud(torch.where(keep, cloud.centre, centre), closer.minimum(cloud.scale))


def _swept(density: Density, cloud: Cloud, count: int, generator: Generator) -> Points:
    """The ends of climbs from the highest tops of a sweep."""
    tops = sweep.sweep(density, cloud, count, generator)
    highest = density.raw(tops[: min(max(count // _VALUES_PER_CLIMBER, 32), 2 * MOST_PEAKS)])
    starts = highest.take(highest.mended().log_p.isfinite())
    if not len(starts.x):
        return starts
    faults.check_slopes(density, highest, starts.log_p.max())
    # A first step of a tenth of the lattice's spacing, so as not to leap out of a small basin.
    spacing = 4 * cloud.scale * count ** (-1 / density.dim)
    slopes = (starts.score * spacing).norm(dim=1, keepdim=True).clamp_min(1e-3)
    return _tops(density, starts, spacing.square() / (10 * slopes))


def _tempered(
    density: Density,
    cloud: Cloud,
    peaks: Charts | None,
    starts: Points,
    effort: float,
    generator: Generator,
) -> Sample:
    """A sample from tempering, joined by draws at the peaks, which it may have lost."""
    spread = cloud.spread
    if peaks is not None:  # a heavy peak far outside the cloud widens it
        reach = (peaks.masses @ (peaks.means.square() + peaks.roots.square().sum(2))).sqrt()
        spread = torch.where(reach > 3 * spread, reach, spread)
    # Where the climbers saw many modes in many dimensions, their masses take more care.
    care = 2 if peaks is not None and len(peaks) > 8 and density.dim > 5 else 1
    size = care**2 * max(effort, 0.25) * round_size(density.dim) / DRAWS
    count, moves = math.ceil(size * _SMC_PARTICLES), care * _SMC_MOVES
    wide = Charts.single(cloud.centre, spread.diag())
    particles, log_z = temper(density, wide, count, moves, starts, generator)
    sample = weigh(density, Proposal(peaks or wide), particles, generator, audit=False)
    if peaks is not None and log_z < sample.log_z_of_draws - _LAGGING:
        top = peaks.masses.argmax()
        main = Charts.single(peaks.means[top], peaks.roots[top])
        particles, _ = temper(density, main, count, moves, starts, generator)
        sample = weigh(density, Proposal(peaks), particles, generator, audit=False)
    return sample
