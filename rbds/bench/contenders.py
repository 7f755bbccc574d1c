"""Our sampler and its two controls, as the race in seconds runs them."""

from time import perf_counter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rbds.bench.courses import GOAL, in_chunks, prior
from rbds.draws.weights import effective_share
from rbds.ladder.problem import pose
from rbds.ladder.recipe import Recipe
from rbds.ladder.sample import to_goal
from rbds.mcmc.space import INIT_SCALE
from rbds.targets import Target
from rbds.targets.base import doubles

_GMM40_SCALE = 30.0  # the wider start that this target is given throughout the book
_PRIOR_BATCH = 20_000
_MOST_BATCHES = 50
# The prior is hopeless if so many batches are worth fewer than so many effective draws.
_TRIAL_BATCHES = 5
_HOPELESS = 10


class Outcome(NamedTuple):
    """A sampler's draws. `setup` is the part of its time that more of them would not repeat."""

    x: Tensor
    log_weights: Tensor
    setup: float = 0.0
    compiling: float = 0.0  # a part of the setup


def ours(course: Target, seed: int, corrector: bool = True) -> Outcome:
    """What `rbds.sample` does, with a note of when the fit ends and the drawing begins."""
    start = fitted = perf_counter()
    scale = _GMM40_SCALE if course.name == "gmm40" else INIT_SCALE
    problem = pose(course.log_prob, course.dim, init_scale=scale, seed=seed)
    meter = problem.density.meter

    def tick() -> None:
        nonlocal fitted
        if meter.stage != "drawing":
            fitted = perf_counter()

    meter.tick = tick
    draws = to_goal(problem, Recipe(n_eff=GOAL, correct=corrector), lambda _: None)
    return Outcome(draws.particles, draws.log_weights, fitted - start)


def prior_draws(course: Target, seed: int) -> Outcome:
    """A control that fits nothing: draws of the prior, weighted by π over the prior."""
    laws = prior(course)
    rng = np.random.default_rng(seed)
    batches = []
    log_weights = torch.empty(0)
    for count in range(1, _MOST_BATCHES + 1):
        columns = [law.rvs(_PRIOR_BATCH, random_state=rng) for law in laws]
        log_prior = sum(law.logpdf(column) for law, column in zip(laws, columns, strict=True))
        x = doubles(np.column_stack(columns))
        batches.append(x)
        log_weights = torch.cat([log_weights, in_chunks(course, x) - doubles(log_prior)])
        effective = effective_share(log_weights) * len(log_weights)
        hopeless = count >= _TRIAL_BATCHES and effective < _HOPELESS
        if effective >= GOAL or hopeless:
            break
    return Outcome(torch.cat(batches), log_weights)
