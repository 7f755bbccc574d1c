"""The paper's experiments: what one run of its sampler, of MALA or of exact draws measures."""

import math
import time
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from rbds import paper
from rbds.baselines.mala import mala
from rbds.bsde.diffusion import Control, Grid
from rbds.draws import Draws
from rbds.experiments.run import Record
from rbds.targets import Target
from rbds.targets.diagnostics import Scores, boxed_scores, reference, scores, w1_in_box
from rbds.targets.exact import Solution
from rbds.targets.propagation import COARSEST, Mesh
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal, uniform

DRAWS = 6000
FIRST_STEPS = 5  # how many steps a record keeps in full, for the replay test
Options = dict[str, Any]


def rounded(x: Tensor) -> Tensor:
    """Points as they are stored: fine enough to draw and to count."""
    return x.double().round(decimals=3)


def trace(losses: list[float]) -> Record:
    """The first losses, and the means of all in blocks of 20."""
    blocks = [block.mean() for block in torch.tensor(losses).split(20)] if losses else []
    return {"first_steps": losses[:FIRST_STEPS], "losses": blocks}


def weight_scores(target: Target, draws: Draws) -> Record:
    """What the weights say about the draws, and W1 once they are used."""
    said = {key: getattr(draws, key) for key in ("ess", "log_z", "log_z_se", "pareto_k")}
    return said | {"weighted_w1": scores(draws.particles, reference(target), draws.weights).w1}


def control_scores(target: Target, grid: Grid, control: Control, seed: int) -> Record:
    """The control's mean square error at each time, and ε_Z."""
    errors = Solution(target, grid).control_error(control, 256, seeded(seed))
    return {"control_error": errors, "epsilon_z": (grid.dt * errors.sum()).sqrt()}


def _boxed(target: Target, *samples: Tensor) -> Record:
    """The mean boxed scores of some samples, to set beside printed ones, if the target has any."""
    if target.box is None or target.dim != 2:
        return {}
    means = torch.tensor([boxed_scores(x, target) for x in samples], dtype=torch.float64).mean(0)
    return {"boxed": Scores(*means.tolist())._asdict()}


def run_paper(
    target: Target, settings: Options, seed: int, progress: bool, full: bool, cut: bool = False
) -> Record:
    """Train and score the paper's sampler.

    A `full` run also compares it with the exact Z, and `cut` adds scores against the law cut at D.
    """
    start = time.thread_time()
    try:
        sampler = paper.fit(target, paper.Settings(**settings), seed=seed, progress=progress)
        seconds = time.thread_time() - start
        draws = sampler.sample(DRAWS, seed=seed)
    except paper.DivergedError as error:
        return {"diverged_at": error.step, **trace(error.losses)}
    truth = reference(target)
    record = {
        **scores(draws.particles, truth)._asdict(),
        **_boxed(target, draws.particles),
        **trace(sampler.losses),
        "loss": torch.tensor(sampler.losses[-100:]).mean(),
        "fit_seconds": seconds,
    }
    if cut:
        record["cut"] = scores(draws.particles, reference(target, cut_at_box=True))._asdict()
    if not full:
        return record
    grid = sampler.settings.grid()
    mesh = Mesh(target, min(COARSEST, min(grid.betas) * math.sqrt(grid.dt)))
    return record | {
        "points": rounded(draws.particles),
        "path_loss": sampler.path_loss(512, seed),
        **control_scores(target, grid, sampler.control, seed),
        "tv": mesh.distance(mesh.euler(mesh.gaussian, sampler.control, grid)),
        **weight_scores(target, draws),
    }


def run_mala(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """Parallel chains from N(0, start² I), or from the uniform law on D if start is "box"."""
    generator = seeded(seed)
    shape = (settings["chains"], target.dim)
    if settings["start"] == "box":
        low, high = torch.tensor(target.box, dtype=torch.float64).T
        start = low + (high - low) * uniform(generator, *shape)
    else:
        start = settings["start"] * normal(generator, *shape)
    x = start
    rates = []
    count = settings["transitions"]
    chain = islice(mala(target.log_prob, start, settings["step"], generator), count)
    for x, moved in tqdm(chain, "MALA", count, disable=not progress):  # noqa: B007
        rates.append(float(moved.double().mean()))
    truth = reference(target)
    stuck = (x == start).all(1)
    record = {
        **scores(x, truth)._asdict(),
        **_boxed(target, x),
        "first_steps": rates[:FIRST_STEPS],
        "acceptance": torch.tensor(rates[count // 5 :]).mean(),  # the paper burns 500 of 2,500
        "stuck": stuck.double().mean(),
        "unstuck": scores(x[~stuck], truth)._asdict() if not stuck.all() else None,
    }
    if target.box is not None:
        record["cut"] = scores(x, reference(target, cut_at_box=True))._asdict()
        record["w1_in_box"] = w1_in_box(x, truth, target.box)  # a rival reading of the printed W1
    return record | ({"points": rounded(x[:, :3])} if seed == 0 else {})


def run_exact(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """The Monte Carlo floor: the mean scores of many sets of exact draws."""
    sets = target.sample(settings["repeats"] * DRAWS, seed).split(DRAWS)
    g_rad, e_cov, w1 = torch.tensor([scores(x, reference(target)) for x in sets]).T
    means = {"g_rad": g_rad.mean(), "e_cov": e_cov.mean(), "w1": w1.mean()}
    return {**means, "w1_sd": w1.std(), **_boxed(target, *sets)}


def run_error_terms(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """Total variation with the exact Z: from the start alone, the steps alone, and both."""
    grid = Grid.uniform(settings["horizon"], settings["time_steps"], settings["beta"])
    mesh = Mesh(target, min(0.1, min(grid.betas) * math.sqrt(grid.dt)))
    control = mesh.exact_control(grid)
    clock = grid.clock[0]
    log_ratio = target.log_prob(mesh.points) - (target.log_z or 0.0) - log_normal(mesh.points)
    record = {
        "kl": mesh.target.flatten() @ log_ratio,
        "initialisation": mesh.distance(mesh.reverse_exactly(mesh.gaussian, clock)),
        "discretisation": mesh.distance(mesh.euler(mesh.noised(clock), control, grid)),
    }
    if settings["both"]:
        record["both"] = mesh.distance(mesh.euler(mesh.gaussian, control, grid))
    return record
