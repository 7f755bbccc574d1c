"""What the runs of `rbds.fit`, of `rbds.sample` and of tempering alone measure."""

from typing import Any

import torch
from torch import Tensor

from rbds.density.bounds import Bounds
from rbds.draws import Draws
from rbds.experiments.measures import mean_w1, runner, timed, weight_scores
from rbds.experiments.run import Record
from rbds.ladder.fit import fit_with
from rbds.ladder.recipe import Recipe
from rbds.ladder.sample import sample
from rbds.mcmc.components import Components
from rbds.mcmc.starts import examine, find_starts, starting_cloud
from rbds.mcmc.tempering import Tempered, temper
from rbds.targets import Target
from rbds.targets.field import five_gaussians, five_modes, in_other_units, other_units
from rbds.tools.checks import seeded

_SPARE_STARTS = 256  # for particles that begin where the density is zero
# Added to a seed, to give a mixture, its units and its fit random numbers of their own.
_UNITS_STREAM = 2**32
_FIT_STREAM = 2**33


def _judged(draws: Draws) -> Record:
    checks = {name: [check.figure, check.verdict] for name, check in draws.check().items()}
    return {"checks": checks, **weight_scores(draws)}


@runner
def run_refined(
    target: Target,
    seed: int,
    progress: bool,
    init_scale: float,
    draws: int,
    bounded: bool = False,
    brief: bool = False,
    **switches: Any,
) -> Record:
    """`rbds.fit` with the switches of a `Recipe`. A `brief` run needs no exact draws."""
    recipe = Recipe(**switches)
    bounds = target.box if bounded else None
    sampler, fit_seconds = timed(
        fit_with,
        recipe,
        target.log_prob,
        target.dim,
        bounds,
        progress,
        init_scale=init_scale,
        seed=seed,
    )
    drawn, draw_seconds = timed(sampler.sample, draws, seed)
    record = {
        "fit_seconds": fit_seconds,
        "draw_seconds": draw_seconds,
        "evaluations": sampler.evaluations,
        "corrector": type(sampler._proposal.corrector).__name__,
        **_judged(drawn),
    }
    if not brief:
        record["w1"] = mean_w1(target, drawn.particles)
    return record


def tempered(target: Target, seed: int, init_scale: float, particles: int, moves: int) -> Tempered:
    """One tempering, from the cloud that the search starts with."""
    bounds = Bounds(None, target.dim, torch.device("cpu"))
    rng = seeded(seed)
    cloud = starting_cloud(bounds, init_scale)
    density = examine(target.log_prob, bounds, True, cloud, rng)
    spare = find_starts(density, cloud, _SPARE_STARTS, rng)
    wide = Components.single(cloud.centre, cloud.spread.diag())
    return temper(density, wide, particles, moves, spare, rng)


@runner
def run_smc(target: Target, seed: int, progress: bool, **budget: Any) -> Record:
    """Tempered SMC alone, as the search runs it."""
    return {"log_z": tempered(target, seed, **budget).log_z}


@runner
def run_sample(target: Target, seed: int, progress: bool, bounded: bool, **options: Any) -> Record:
    """`rbds.sample` as a user would call it."""
    bounds = target.box if bounded else None
    draws = sample(
        target.log_prob, target.dim, bounds=bounds, seed=seed, progress=progress, **options
    )
    return _judged(draws)


def _shares(x: Tensor, weights: Tensor, ratio: float, seed: int) -> Tensor:
    """The weight that lies nearest to each centre of `five_modes`."""
    centres, _ = five_gaussians(x.shape[1], ratio, seed)
    nearest = torch.cdist(x, centres).argmin(1)
    return nearest.bincount(weights, minlength=len(centres))


@runner
def run_missed(
    target: Target, seed: int, progress: bool, ratio: float, shifted: bool, n_eff: int
) -> Record:
    """`rbds.sample` on five modes of the target's dimension, whose centres the seed draws."""
    modes = five_modes(target.dim, ratio, seed)
    if shifted:
        modes = in_other_units(modes, seed + _UNITS_STREAM)
    draws = sample(modes.log_prob, modes.dim, n_eff, seed=seed + _FIT_STREAM, progress=progress)
    x = draws.particles
    if shifted:
        shift, scale = other_units(modes.dim, seed + _UNITS_STREAM)
        x = x / scale - shift
    shares = _shares(x, draws.weights, ratio, seed)
    return {"shares": shares, "evaluations": draws.evaluations, **_judged(draws)}


@runner
def run_missed_smc(
    target: Target, seed: int, progress: bool, ratio: float, **budget: Any
) -> Record:
    """Tempered SMC alone, on the same five modes."""
    modes = five_modes(target.dim, ratio, seed)
    x = tempered(modes, seed + _FIT_STREAM, **budget).points.x
    return {"shares": _shares(x, torch.full_like(x[:, 0], 1 / len(x)), ratio, seed)}
