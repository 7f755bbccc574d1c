"""The paper's experiments: what one run of its sampler, of MALA or of exact draws measures."""

import math
from typing import Any

import torch
from torch import Tensor
from tqdm import trange

from rbds import paper
from rbds.baselines.mala import mala
from rbds.bsde.diffusion import Grid
from rbds.experiments.measures import (
    DRAWS,
    FIRST_STEPS,
    control_scores,
    diagnostics,
    draw_from,
    rounded,
    runner,
    timed,
)
from rbds.experiments.run import Record
from rbds.targets import Target
from rbds.targets.base import doubles
from rbds.targets.diagnostics import Scores, boxed_scores, reference, scores, w1_in_box
from rbds.targets.propagation import COARSEST, Mesh
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal, uniform

_FINAL_STEPS = 100  # whose mean loss is a run's final loss
_FINE_SPACING = 0.1  # of a mesh that has to show the small errors that the exact Z leaves


def _mean(errors: Tensor) -> Record:
    """The mean of each diagnostic, from a row of them for each sample."""
    return Scores(*errors.mean(0).tolist())._asdict()


def _boxed(target: Target, *samples: Tensor) -> Record:
    """The mean boxed scores of some samples, to set beside printed ones, if the target has any."""
    if target.box is None or target.dim != 2:
        return {}
    return {"boxed": _mean(doubles([boxed_scores(x, target) for x in samples]))}


def _against_the_cut_law(target: Target, x: Tensor) -> Record:
    return scores(x, reference(target, cut_at_box=True))._asdict()


def _mesh(target: Target, grid: Grid, coarsest: float) -> Mesh:
    """A mesh that resolves the noise of every step."""
    return Mesh(target, min(coarsest, min(grid.betas) * math.sqrt(grid.dt)))


@runner
def run_paper(
    target: Target, seed: int, progress: bool, full: bool, cut: bool = False, **settings: Any
) -> Record:
    """Train and score the paper's sampler.

    A `full` run also compares it with the exact Z, and `cut` adds scores against the law cut at D.
    """
    s = paper.Settings(**settings)
    sampler, seconds = timed(paper.fit, target, s, seed=seed, progress=progress)
    draws, record = draw_from(sampler, seconds, DRAWS, seed)
    x = draws.particles
    record |= diagnostics(target, x) | _boxed(target, x)
    record["loss"] = torch.tensor(sampler.losses[-_FINAL_STEPS:]).mean()
    if cut:
        record["cut"] = _against_the_cut_law(target, x)
    if not full:
        return record
    grid = s.grid()
    mesh = _mesh(target, grid, COARSEST)
    return record | {
        "points": rounded(x),
        "weighted_w1": diagnostics(target, x, draws.weights)["w1"],
        "tv": mesh.distance(mesh.euler(mesh.gaussian, sampler.control, grid)),
        **control_scores(target, grid, sampler.control, seed),
    }


@runner
def run_mala(
    target: Target,
    seed: int,
    progress: bool,
    step: float,
    transitions: int,
    chains: int,
    start: Any,
) -> Record:
    """Parallel chains from N(0, start² I), or from the uniform law on D if start is "box"."""
    assert target.box
    rng = seeded(seed)
    if start == "box":
        low, high = doubles(target.box).T
        first = low + (high - low) * uniform(rng, chains, target.dim)
    else:
        first = start * normal(rng, chains, target.dim)
    moves = mala(target.log_prob, first, step, rng)
    rates = []
    for _ in trange(transitions, disable=not progress):
        x, moved = next(moves)
        rates.append(moved.double().mean().item())
    burn_in = transitions // 5  # the paper burns 500 transitions of 2,500
    stuck = (x == first).all(1)
    record = {
        **diagnostics(target, x),
        **_boxed(target, x),
        "cut": _against_the_cut_law(target, x),
        "w1_in_box": w1_in_box(x, reference(target), target.box),
        "first_steps": rates[:FIRST_STEPS],
        "acceptance": torch.tensor(rates[burn_in:]).mean(),
        "stuck": stuck.double().mean(),
        "unstuck": None if stuck.all() else diagnostics(target, x[~stuck]),
    }
    if seed == 0:
        record["points"] = rounded(x)
    return record


@runner
def run_exact(target: Target, seed: int, progress: bool, repeats: int) -> Record:
    """The Monte Carlo floor: the mean scores of many sets of exact draws."""
    sets = target.sample(repeats * DRAWS, seed).split(DRAWS)
    errors = torch.tensor([scores(x, reference(target)) for x in sets])
    return _mean(errors) | _boxed(target, *sets)


@runner
def run_error_terms(
    target: Target,
    seed: int,
    progress: bool,
    horizon: float,
    time_steps: int,
    beta: Any,
    both: bool,
) -> Record:
    """Total variation with the exact Z: from the start alone, the steps alone, and both."""
    grid = Grid.uniform(horizon, time_steps, beta)
    mesh = _mesh(target, grid, _FINE_SPACING)
    control = mesh.exact_control(grid)
    clock = grid.clock[0]
    log_ratio = target.log_prob(mesh.points) - (target.log_z or 0.0) - log_normal(mesh.points)
    record = {
        "kl": mesh.target.flatten() @ log_ratio,
        "initialisation": mesh.distance(mesh.reverse_exactly(mesh.gaussian, clock)),
        "discretisation": mesh.distance(mesh.euler(mesh.noised(clock), control, grid)),
    }
    if both:
        record["both"] = mesh.distance(mesh.euler(mesh.gaussian, control, grid))
    return record
