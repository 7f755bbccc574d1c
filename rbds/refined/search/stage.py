"""The search: from a bare density to a first weighted sample of it."""

import math
from typing import NamedTuple

import torch
from torch import Generator

from rbds.density import Density, Points
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.components import Components
from rbds.mcmc.deflation import Reach
from rbds.mcmc.multistart import STARTS, multistart
from rbds.mcmc.peaks import NEW_MASS
from rbds.mcmc.starts import check_sound, find_starts
from rbds.mcmc.tempering import temper
from rbds.refined.proposal import DRAWS, Proposal, Sample, round_size, weigh
from rbds.refined.recipe import Recipe
from rbds.refined.search.shortcut import from_peaks

_SMC_PARTICLES = 1024
_SMC_MOVES = 2
_ELSEWHERE = 10.0  # spreads of the cloud. The peak of a funnel can lie several from its mass.
_LAGGING = 10.0  # nats by which tempering may fall short of the peaks before it starts again


class Found(NamedTuple):
    """What the search found, and how closely it looked."""

    sample: Sample
    peaks: Components | None  # a Gaussian at each, if there are any
    late_modes: float  # the share of their mass that only the last wave found
    tried: int  # how many points of the starting cloud it tried
    direct: Components | None = None  # those that gave the sample, if it came from the peaks
    reach: Reach = Reach()


def search(density: Density, cloud: Cloud, recipe: Recipe, rng: Generator) -> Found:
    """Find the peaks, then the mass around them, and refuse a density that is not sound."""
    starts = find_starts(density, cloud, math.ceil(recipe.effort * STARTS), rng)
    modes = multistart(density, cloud, starts, rng, recipe.effort, recipe.lattice, recipe.deflate)
    peaks = modes.peaks
    late = modes.late
    late_modes = float(peaks.log_masses.softmax(0)[late].sum())
    q = None
    short = None
    if len(peaks.roots) and recipe.peaks:
        q = peaks.components()
        complete = late_modes < NEW_MASS
        if recipe.most_components > 1 or len(q) == 1:
            short = from_peaks(density, q, late[peaks.heavy], complete, recipe, rng)
    direct = None
    if short is not None:
        direct, sample, late_modes = short
    elif q is not None and not recipe.temper:
        sample = weigh(density, Proposal(q), None, rng)
    else:
        sample = _tempered(density, cloud, q, starts, recipe.effort, rng)
    check_sound(density, cloud, sample.resample(1024, rng), rng)
    return Found(sample, q, late_modes, modes.tried, direct, modes.reach)


def _tempered(
    density: Density,
    cloud: Cloud,
    peaks: Components | None,
    starts: Points,
    effort: float,
    rng: Generator,
) -> Sample:
    """A sample from tempering, joined by draws at the peaks, which it may have lost."""
    centre = cloud.centre
    spread = cloud.spread
    if peaks is not None:  # heavy peaks outside the cloud widen it, and very far ones move it
        mean = peaks.masses @ peaks.means
        centre = torch.where((mean - centre).abs() > _ELSEWHERE * spread, mean, centre)
        offsets = peaks.means - centre
        reach = (peaks.masses @ (offsets.square() + peaks.roots.square().sum(2))).sqrt()
        spread = torch.where(reach > 3 * spread, reach, spread)
    # Where the search saw many modes in many dimensions, their masses take more care.
    care = 2 if peaks is not None and len(peaks) > 8 and density.dim > 5 else 1
    size = care**2 * max(effort, 0.25) * round_size(density.dim) / DRAWS
    count = math.ceil(size * _SMC_PARTICLES)
    moves = care * _SMC_MOVES
    wide = Components.single(centre, spread.diag())
    particles, log_z = temper(density, wide, count, moves, starts, rng)
    proposal = Proposal(wide if peaks is None else peaks)
    sample = weigh(density, proposal, particles, rng, audit=False)
    if peaks is not None and log_z < sample.log_z_of_draws - _LAGGING:
        top = peaks.masses.argmax()
        main = Components.single(peaks.means[top], peaks.roots[top])
        particles, _ = temper(density, main, count, moves, starts, rng)
        sample = weigh(density, proposal, particles, rng, audit=False)
    return sample
