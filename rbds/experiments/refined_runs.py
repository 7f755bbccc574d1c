"""What the runs of `rbds.fit`, of `rbds.sample` and of tempering alone measure."""

from typing import Any

import torch

from rbds.density.bounds import Bounds
from rbds.draws import Draws
from rbds.experiments.measures import mean_w1, runner, timed, weight_scores
from rbds.experiments.run import Record
from rbds.mcmc.components import Components
from rbds.mcmc.starts import examine, find_starts, starting_cloud
from rbds.mcmc.tempering import temper
from rbds.refined.fit import fit_with
from rbds.refined.one_call import sample
from rbds.refined.recipe import Recipe
from rbds.targets import Target
from rbds.targets.field import five_modes, in_other_units
from rbds.tools.checks import seeded

_SPARE_STARTS = 256  # for particles that begin where the density is zero
# Added to a seed to give a mixture, its units and its fit their own random numbers. They do not yet
# do so, since a CPU generator reads only 32 bits of a seed.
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
        "train_steps": sampler.train_steps,
        **_judged(drawn),
    }
    if not brief:
        record["w1"] = mean_w1(target, drawn.particles)
    return record


@runner
def run_smc(
    target: Target, seed: int, progress: bool, init_scale: float, particles: int, moves: int
) -> Record:
    """Tempered SMC alone, as the search runs it."""
    bounds = Bounds(None, target.dim, torch.device("cpu"))
    rng = seeded(seed)
    cloud = starting_cloud(bounds, init_scale)
    density = examine(target.log_prob, bounds, True, cloud, rng)
    spare = find_starts(density, cloud, _SPARE_STARTS, rng)
    wide = Components.single(cloud.centre, cloud.spread.diag())
    return {"log_z": temper(density, wide, particles, moves, spare, rng).log_z}


@runner
def run_sample(target: Target, seed: int, progress: bool, bounded: bool, **options: Any) -> Record:
    """`rbds.sample` as a user would call it."""
    bounds = target.box if bounded else None
    draws = sample(
        target.log_prob, target.dim, bounds=bounds, seed=seed, progress=progress, **options
    )
    return _judged(draws)


@runner
def run_missed(
    target: Target, seed: int, progress: bool, ratio: float, other_units: bool, n_eff: int
) -> Record:
    """`rbds.sample` on five modes of the target's dimension, whose centres the seed draws."""
    modes = five_modes(target.dim, ratio, seed)
    if other_units:
        modes = in_other_units(modes, seed + _UNITS_STREAM)
    draws = sample(modes.log_prob, modes.dim, n_eff, seed=seed + _FIT_STREAM, progress=progress)
    return _judged(draws)
