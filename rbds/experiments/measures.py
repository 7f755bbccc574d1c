"""What the runs of different methods measure alike."""

import warnings
from collections.abc import Callable
from functools import wraps
from statistics import fmean
from time import thread_time
from typing import Any

import torch
from torch import Generator, Tensor
from tqdm import tqdm

from rbds.bsde.diffusion import Control, Grid
from rbds.bsde.method import Method
from rbds.bsde.sampler import Sampler
from rbds.bsde.settings import BaseSettings
from rbds.bsde.training import DivergedError, train
from rbds.density import parse_names
from rbds.draws import Draws
from rbds.experiments.run import Record
from rbds.targets import Target
from rbds.targets.diagnostics import reference, scores
from rbds.targets.exact import Solution
from rbds.tools.checks import seeded

DRAWS = 6000  # as in the paper's tables
FIRST_STEPS = 5  # how many steps a record keeps in full, for tests to replay
_BLOCK = 20  # training steps whose losses are stored as one mean
Options = dict[str, Any]


def runner(function: Callable) -> Callable:
    """Make an entry of `METHODS` from a function that takes a run's settings as its arguments.

    If the run diverges, that becomes its result, so that the other runs go on.
    """

    @wraps(function)
    def run(target: Target, settings: Options, seed: int, progress: bool, **fixed: Any) -> Record:
        try:
            return function(target, seed, progress, **settings, **fixed)
        except DivergedError as error:
            return {"diverged_at": error.step, **trace(error.losses)}

    return run


def rounded(x: Tensor) -> Tensor:
    """Points as they are stored: fine enough to draw and to count."""
    return x.double().round(decimals=3)


def trace(losses: list[float]) -> Record:
    """The first losses, and the means of all in blocks."""
    blocks = torch.tensor(losses).split(_BLOCK) if losses else ()
    return {"first_steps": losses[:FIRST_STEPS], "losses": [block.mean() for block in blocks]}


def diagnostics(target: Target, x: Tensor, weights: Tensor | None = None) -> Record:
    """The paper's three errors of the points `x`."""
    return scores(x, reference(target), weights)._asdict()


def mean_w1(target: Target, x: Tensor) -> float:
    """The mean W1 of sets of the paper's size, which can be compared with the floor."""
    return fmean(diagnostics(target, part)["w1"] for part in x.split(DRAWS))


def weight_scores(draws: Draws) -> Record:
    """What the weights say about the draws."""
    return {name: getattr(draws, name) for name in ("ess", "log_z", "log_z_se", "elbo", "eubo")}


def control_scores(target: Target, grid: Grid, control: Control, seed: int) -> Record:
    """The control's mean square error at each time, and ε_Z."""
    errors = Solution(target, grid).control_error(control, 256, seeded(seed))
    return {"control_error": errors, "epsilon_z": (grid.dt * errors.sum()).sqrt()}


def timed(function: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The function's result, and the processor time that it took."""
    start = thread_time()
    result = function(*arguments, **options)
    return result, thread_time() - start


def draw_from(sampler: Sampler, seconds: float, count: int, seed: int) -> tuple[Draws, Record]:
    """Draw from a sampler that took so many `seconds` to fit, and record what a user would see."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        draws = sampler.sample(count, seed)
    return draws, {
        "fit_seconds": seconds,
        "warnings": [str(warning.message) for warning in caught],
        **trace(sampler.losses),
        **weight_scores(draws),
    }


def train_and_draw(
    method: Method, s: BaseSettings, rng: Generator, count: int, seed: int, progress: bool
) -> tuple[Draws, Record]:
    """Train a method that has no sampler around it, draw from it, and record how both went."""
    steps = tqdm(train(method, s, rng), total=s.train_steps, disable=not progress)
    losses, seconds = timed(list, steps)
    x, log_weights = method.draw(count, seeded(seed))
    if not (x.isfinite().all() and log_weights.max() < torch.inf):
        raise DivergedError("the samples", s.train_steps, losses)
    draws = Draws(x, log_weights, parse_names(None, method.model.dim))
    return draws, {"fit_seconds": seconds, **trace(losses), **weight_scores(draws)}
