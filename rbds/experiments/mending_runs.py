"""What a run on the way to `rbds.mended` measures, and what no training or the exact Z gives."""

import time
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from rbds import mended, paper
from rbds.bsde.diffusion import Control, Grid
from rbds.bsde.method import DRAWS_AT_ONCE, Method
from rbds.bsde.steps import Step, euler, exact_mean
from rbds.bsde.training import train
from rbds.density import parse_names
from rbds.density.box import Boxed, Units
from rbds.draws import Draws
from rbds.experiments.mending import CHANGES, candidate, reading
from rbds.experiments.paper_runs import (
    DRAWS,
    Options,
    control_scores,
    rounded,
    trace,
    weight_scores,
)
from rbds.experiments.run import Record
from rbds.targets import Target
from rbds.targets.base import doubles
from rbds.targets.diagnostics import reference, scores
from rbds.targets.exact import Solution
from rbds.targets.propagation import Mesh, follow
from rbds.tools.checks import seeded
from rbds.tools.randomness import categorical, uniform

_BOX_MISSES = 5e-4  # of each marginal law, on each side


def with_box(target: Target) -> Target:
    """The target with a box: its own, or one that holds 99.9% of each marginal law."""
    if target.box is not None:
        return target
    levels = torch.tensor([_BOX_MISSES, 1 - _BOX_MISSES], dtype=torch.float64)
    return replace(target, box=target.sample(100_000, seed=2**41).quantile(levels, 0).T.tolist())


def in_units(target: Target, units: Units) -> Target:
    """One of the paper's targets, with its truth, in other coordinates."""
    noised = target.log_noised
    exact = target.exact
    scale = units.scale
    assert noised is not None and exact is not None
    stretch: Any = float(scale[0]) if scale[0] == scale[1] else scale

    def log_noised(x: Tensor, alpha: float, sigma: float) -> Tensor:
        return noised(alpha * units.centre + scale * x, alpha, sigma * stretch) + scale.log().sum()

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
    origin = torch.zeros(1, target.dim, dtype=torch.float64)
    variances = [float(step(lambda i, x: x, grid, i, origin).sd) ** 2 for i in range(grid.steps)]
    return follow(target, lambda i, x: step(control, grid, i, x).mean, variances)


def _against_the_exact_z(target: Target, method: Method, seed: int) -> Record:
    assert isinstance(method.units, Units)
    inner = in_units(target, method.units)
    model = method.model

    def control(i: int, x: Tensor) -> Tensor:
        return torch.cat([model.control(i, part) for part in x.float().split(DRAWS_AT_ONCE)]).to(x)

    mesh, law = final_law(inner, model.grid, control, method.step)
    return control_scores(inner, model.grid, control, seed) | {"tv": mesh.distance(law)}


def _against_the_truth(target: Target, draws: Draws) -> Record:
    return scores(draws.particles, reference(target))._asdict() | weight_scores(target, draws)


def run_changed(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """Train and score the paper's sampler with some changes, on one of its own targets."""
    start = time.thread_time()
    steps = settings["train_steps"]
    method, s = candidate(target, settings["changes"], steps, rng := seeded(seed))
    try:
        losses = list(tqdm(train(method, s, rng), target.name, steps, disable=not progress))
    except paper.DivergedError as error:
        return {"diverged_at": error.step, **trace(error.losses)}
    record = {"fit_seconds": time.thread_time() - start, **trace(losses)}
    x, log_w = method.draw(DRAWS, seeded(seed))
    if not x.isfinite().all():
        return {"diverged_at": steps, **trace(losses)}
    draws = Draws(x, log_w, parse_names(None, target.dim))
    if seed == 0 and set(settings["changes"]) == set(CHANGES):
        record["points"] = rounded(draws.particles)
    return record | _against_the_truth(target, draws) | _against_the_exact_z(target, method, seed)


def run_mended(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """`rbds.mended.fit` as a user would call it, with the warnings that they would see."""
    start = time.thread_time()
    steps = settings["train_steps"]
    try:
        trained = mended.fit(with_box(target), seed=seed, progress=progress, train_steps=steps)
        record = {"fit_seconds": time.thread_time() - start, **trace(trained.losses)}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            draws = trained.sample(DRAWS, seed=seed)
    except paper.DivergedError as error:
        return {"diverged_at": error.step, **trace(error.losses)}
    record["warnings"] = [str(warning.message) for warning in caught]
    if seed == 0:
        record["points"] = rounded(draws.particles[:3000, [0, -1]])
    return record | _against_the_truth(target, draws)


def run_survey(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """Importance sampling from the box, with no training, resampled to as many draws.

    The first of the pooled surveys is the very one that the mended fit with this seed starts from.
    """
    box = doubles(with_box(target).box)
    rng = seeded(seed)
    surveys = [Boxed(target.log_prob, box, {}).survey(rng) for _ in range(settings["repeats"])]
    points = torch.cat([survey.particles for survey in surveys])
    pooled = Draws(points, torch.cat([survey.log_weights for survey in surveys]), surveys[0].names)
    said = {"evaluations": len(pooled), "ess": pooled.ess, "log_z": pooled.log_z}
    return said | scores(pooled.resample(DRAWS, seed), reference(target))._asdict()


def run_exact_z(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """What the exact Z gives with the paper's grid and steps, or with ours."""
    ours = settings["mended"]
    rng = seeded(seed)
    s, units = reading(target, ours)
    grid = s.but(time_steps=settings["time_steps"]).grid()
    inner = in_units(target, units)
    mesh, law = final_law(inner, grid, Solution(inner, grid).z, exact_mean if ours else euler)
    count = settings["repeats"] * DRAWS
    x = mesh.points[categorical(rng, law.flatten(), count)]
    x = units.outward(x + mesh.spacing * (uniform(rng, count, 2) - 0.5))
    w1 = [scores(part, reference(target)).w1 for part in x.split(DRAWS)]
    return {"tv": mesh.distance(law), "w1": sum(w1) / len(w1), "epsilon_z": 0.0}
