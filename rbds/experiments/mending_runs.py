"""What a run on the way to `rbds.mended` measures, and what no training or the exact Z gives."""

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from rbds import mended
from rbds.bsde.diffusion import Control, Grid
from rbds.bsde.method import DRAWS_AT_ONCE, Method
from rbds.bsde.steps import Step, exact_mean
from rbds.density.box import Boxed, Units
from rbds.draws import Draws
from rbds.experiments.measures import (
    DRAWS,
    control_scores,
    diagnostics,
    draw_from,
    rounded,
    runner,
    timed,
    train_and_draw,
    weight_scores,
)
from rbds.experiments.mending import candidate
from rbds.experiments.run import Record
from rbds.targets import Target
from rbds.targets.base import doubles
from rbds.targets.exact import Solution
from rbds.targets.propagation import Mesh, follow
from rbds.tools.checks import seeded

_BOX_MISSES = 5e-4  # of each marginal law, on each side


def with_box(target: Target) -> Target:
    """The target with a box: its own, or one that holds 99.9% of each marginal law."""
    if target.box is not None:
        return target
    levels = doubles([_BOX_MISSES, 1 - _BOX_MISSES])
    x = target.sample(100_000, seed=0)  # a run may share this seed, as only the edges are kept
    return replace(target, box=x.quantile(levels, 0).T.tolist())


def in_units(target: Target, units: Units) -> Target:
    """One of the paper's targets, with its truth, in other coordinates."""
    noised = target.log_noised
    exact = target.exact
    assert noised and exact
    # The rings can be noised only by one σ for both coordinates, and their box is a square.
    stretch: Any = units.scale if units.scale.diff().any() else units.scale[0].item()

    def log_noised(x: Tensor, alpha: float, sigma: float) -> Tensor:
        outer = alpha * units.centre + units.scale * x
        return noised(outer, alpha, sigma * stretch) + units.log_volume(x)

    return Target(
        target.name,
        target.dim,
        units.pulled_in(target.log_prob),
        log_z=target.log_z,
        exact=lambda count, generator: units.inward(exact(count, generator)),
        extent=units.inward(torch.tensor(target.extent).T).T.tolist(),
        log_noised=log_noised,
    )


def final_law(target: Target, grid: Grid, control: Control, step: Step) -> tuple[Mesh, Tensor]:
    """The law of the draws that a control gives, with a step whose noise depends on time alone."""
    origin = doubles([[0, 0]])
    variances = [float(step(control, grid, i, origin).sd) ** 2 for i in range(grid.steps)]
    return follow(target, lambda i, x: step(control, grid, i, x).mean, variances)


def _against_the_exact_z(target: Target, method: Method, seed: int) -> Record:
    inner = in_units(target, cast(Units, method.units))
    model = method.model

    def control(i: int, x: Tensor) -> Tensor:
        return torch.cat([model.control(i, part) for part in x.float().split(DRAWS_AT_ONCE)]).to(x)

    mesh, law = final_law(inner, model.grid, control, method.step)
    return {"tv": mesh.distance(law), **control_scores(inner, model.grid, control, seed)}


@runner
def run_changed(
    target: Target, seed: int, progress: bool, changes: list, train_steps: int
) -> Record:
    """Train and score the paper's sampler with some changes, on one of its own targets."""
    rng = seeded(seed)
    method, s = candidate(target, tuple(changes), train_steps, rng)
    draws, record = train_and_draw(method, s, rng, DRAWS, seed, progress)
    record["points"] = rounded(draws.particles)
    return (
        record | diagnostics(target, draws.particles) | _against_the_exact_z(target, method, seed)
    )


@runner
def run_mended(target: Target, seed: int, progress: bool, train_steps: int) -> Record:
    """`rbds.mended.fit` as a user would call it."""
    sampler, seconds = timed(
        mended.fit, with_box(target), train_steps=train_steps, seed=seed, progress=progress
    )
    draws, record = draw_from(sampler, seconds, DRAWS, seed)
    x = draws.particles
    record["weighted_w1"] = diagnostics(target, x, draws.weights)["w1"]
    record["points"] = rounded(x[:, [0, -1]])
    return record | diagnostics(target, x)


@runner
def run_survey(target: Target, seed: int, progress: bool, repeats: int) -> Record:
    """Importance sampling from the box, with no training, resampled to as many draws.

    The first of the pooled surveys is the very one that the mended fit with this seed starts from.
    """
    box = doubles(with_box(target).box)
    rng = seeded(seed)
    surveys = [Boxed(target.log_prob, box).survey(rng) for _ in range(repeats)]
    points = torch.cat([survey.particles for survey in surveys])
    log_weights = torch.cat([survey.log_weights for survey in surveys])
    pooled = Draws(points, log_weights, surveys[0].names)
    errors = diagnostics(target, pooled.resample(DRAWS, seed))
    return {"evaluations": len(pooled), **errors, **weight_scores(pooled)}


@runner
def run_exact_z(
    target: Target, seed: int, progress: bool, time_steps: int, **unused: Any
) -> Record:
    """The total variation that the exact Z leaves, with the mended grid and steps."""
    grid = mended.Settings(time_steps=time_steps).grid()
    inner = in_units(target, Units.of(doubles(target.box)))
    mesh, law = final_law(inner, grid, Solution(inner, grid).z, exact_mean)
    return {"tv": mesh.distance(law)}
