"""The search: from a bare density to a first weighted sample of it."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points
from rbds.mcmc.charts import Charts
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.multistart import CLIMBERS, multistart
from rbds.mcmc.peaks import NEW_MASS, Peaks
from rbds.mcmc.starts import check_sound, examine, find_starts, starting_cloud
from rbds.mcmc.tempering import temper
from rbds.refined.proposal import DRAWS, Proposal, Sample, round_size, weigh
from rbds.refined.recipe import Recipe
from rbds.refined.search.shortcut import from_peaks

# Readers' copies of the notebooks import the first three from here.
__all__ = ["NEW_MASS", "Found", "examine", "find_peaks", "find_starts", "search", "starting_cloud"]
_SMC_PARTICLES, _SMC_MOVES = 1024, 2
_ELSEWHERE = 10.0  # spreads of the cloud. The peak of a funnel can lie several from its mass.
_LAGGING = 10.0  # nats by which tempering may fall short of the peaks before it starts again


class Found(NamedTuple):
    """What the search found, and how closely it looked."""

    sample: Sample
    peaks: Charts | None  # a Gaussian at each, if there are any
    late_modes: float  # the share of their mass that only the last wave found
    tried: int  # how many points of the starting cloud it tried
    direct: Charts | None = None  # those that gave the sample, if it came straight from the peaks
    narrowest: float = 0.0  # see `Evidence`


def search(density: Density, cloud: Cloud, recipe: Recipe, generator: Generator) -> Found:
    """Find the peaks, then the mass around them, and refuse a density that is not sound."""
    starts = find_starts(density, cloud, math.ceil(recipe.effort * CLIMBERS), generator)
    modes = multistart(
        density, cloud, starts, generator, recipe.effort, recipe.sweep, recipe.deflate
    )
    peaks, late = modes.peaks, modes.late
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
    check_sound(density, cloud, sample.resample(1024, generator), generator)
    return Found(sample, charts, late_modes, modes.tried, short and short.charts, modes.narrowest)


def find_peaks(
    density: Density, cloud: Cloud, starts: Points, recipe: Recipe, generator: Generator
) -> tuple[Peaks, Tensor, int]:
    """The peaks, which of them only the last wave found, and the points tried."""
    return multistart(density, cloud, starts, generator, recipe.effort, recipe.sweep)[:3]


def _tempered(
    density: Density,
    cloud: Cloud,
    peaks: Charts | None,
    starts: Points,
    effort: float,
    generator: Generator,
) -> Sample:
    """A sample from tempering, joined by draws at the peaks, which it may have lost."""
    centre, spread = cloud.centre, cloud.spread
    if peaks is not None:  # heavy peaks outside the cloud widen it, and very far ones move it
        mean = peaks.masses @ peaks.means
        centre = torch.where((mean - centre).abs() > _ELSEWHERE * spread, mean, centre)
        offsets = peaks.means - centre
        reach = (peaks.masses @ (offsets.square() + peaks.roots.square().sum(2))).sqrt()
        spread = torch.where(reach > 3 * spread, reach, spread)
    # Where the climbers saw many modes in many dimensions, their masses take more care.
    care = 2 if peaks is not None and len(peaks) > 8 and density.dim > 5 else 1
    size = care**2 * max(effort, 0.25) * round_size(density.dim) / DRAWS
    count, moves = math.ceil(size * _SMC_PARTICLES), care * _SMC_MOVES
    wide = Charts.single(centre, spread.diag())
    particles, log_z = temper(density, wide, count, moves, starts, generator)
    sample = weigh(density, Proposal(peaks or wide), particles, generator, audit=False)
    if peaks is not None and log_z < sample.log_z_of_draws - _LAGGING:
        top = peaks.masses.argmax()
        main = Charts.single(peaks.means[top], peaks.roots[top])
        particles, _ = temper(density, main, count, moves, starts, generator)
        sample = weigh(density, Proposal(peaks), particles, generator, audit=False)
    return sample
