"""Training the kernel, in ever longer rounds, until it stops improving."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Points
from rbds.optimiser import Optimiser
from rbds.randomness import integers
from rbds.refined.charts import Charts
from rbds.refined.kernel import Kernel, Shape
from rbds.refined.replay import survey
from rbds.refined.settling import POOL, Explored, refresh
from rbds.refined.tempering import Mover

_FIRST_ROUND = 400
_GROWTH = 2.5
_MOST_STEPS = 4000
_BATCH = 256
_RATE = 0.04  # divided by the root of the width
_GOOD_ENOUGH = 0.005  # nats of misfit, which is an ESS of 0.99


class Recipe(NamedTuple):
    """The parts of the method that the book switches off, to show what each one buys."""

    most_charts: int = 128
    target_scores: bool = True
    learn_variance: bool = True
    train: bool = True


class Trained(NamedTuple):
    """The kernel, the mass of each chart's piece, and the number of steps that it took."""

    kernel: Kernel
    masses: Tensor
    steps: int


def _in_charts(charts: Charts, pool: Points, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Each particle's coordinates and score in a chart of its own, and that chart."""
    labels = charts.assign(pool.x, generator)
    score = charts.local_score(pool.x, pool.score, labels)
    return charts.to_local(pool.x, labels).float(), score.clamp(-1e4, 1e4).float(), labels


def _scores_tell_all(y: Tensor, score: Tensor, hits_walls: bool) -> bool:
    """Stein's identities, E[s] = 0 and E[y s] = -1. A wall or a jump in π breaks them."""
    terms = torch.cat([score, y * score + 1], 1)
    slack = 0.05 if hits_walls else 0.5  # particles that have yet to settle break them a little
    return bool((terms.mean(0).abs() < slack + 6 * terms.std(0) / math.sqrt(len(y))).all())


def _skewed_margins(score: Tensor, y: Tensor) -> bool:
    """Whether a coordinate's own value explains much of how its score departs from the normal's."""
    excess = score.gather(0, y.argsort(0)) + y.sort(0).values
    binned = excess[: len(y) // 32 * 32].unflatten(0, (32, -1)).mean(1)
    return float(binned.square().mean()) > 0.1 * float(excess.square().mean())


def _new_kernel(
    y: Tensor,
    score: Tensor,
    labels: Tensor,
    charts: int,
    misfit: float,
    smooth: bool,
    recipe: Recipe,
    rng: Generator,
) -> Kernel:
    """A kernel sized for the job: the further the charts are from π, the more levels it has."""
    dim, squares = score.shape[1], score.square().clamp_max(1e4)
    sums = squares.new_zeros(charts, dim).index_add_(0, labels, squares)
    fisher = ((sums + 10) / (labels.bincount(minlength=charts)[:, None] + 10)).clamp_min(1)
    sharpest = float(fisher[labels].mean(0).max()) if smooth else max(float(fisher.mean()), 30.0)
    shape = Shape(
        levels=min(64, 6 + math.ceil(14 * math.sqrt(max(misfit, 0)))),
        width=48 if dim <= 2 else 96 if dim <= 20 else 128,
        coordinate_width=16 if dim > 4 and _skewed_margins(score, y) else 0,
        learn_variance=recipe.learn_variance,
    )
    return Kernel(shape, fisher, 0.3 / math.sqrt(sharpest), rng)


def train(explored: Explored, mover: Mover, effort: float, recipe: Recipe) -> Trained:
    """Fit the kernel by regression on particles that its own draws keep refreshing."""
    (charts, found, _), generator = explored, mover.generator
    pool = refresh(mover, charts, found)
    y, score, labels = _in_charts(charts, pool, generator)
    smooth = _scores_tell_all(y, score, found.hits_walls)
    kernel = _new_kernel(y, score, labels, len(charts), found.misfit, smooth, recipe, generator)
    best, best_state = found, copy.deepcopy(kernel.state_dict())
    optimiser = Optimiser(kernel, max_norm=10.0)
    steps, length = 0, _FIRST_ROUND
    while (
        recipe.train
        and best.misfit > _GOOD_ENOUGH / effort
        and steps + length <= effort * _MOST_STEPS
    ):
        for step in range(length):
            if (
                step and step % 128 == 0 and best.misfit > 0.1
            ):  # keeps the network from memorising them
                pool = mover.move(pool, charts, 1)
                y, score, labels = _in_charts(charts, pool, generator)
            rows = integers(generator, len(y), _BATCH)
            scores = score[rows] if smooth and recipe.target_scores else None
            with torch.enable_grad():
                loss = kernel.loss(y[rows], scores, labels[rows], generator)
            optimiser.step(
                loss, _RATE / kernel.shape.width**0.5 * min((step + 1) / 20, 1 - step / length)
            )
        steps, length = steps + length, round(_GROWTH * length)
        found = survey(mover.density, charts, kernel, pool, POOL, generator)
        gain, before = best.misfit - found.misfit, best.misfit
        if gain > 0:
            best, best_state = found, copy.deepcopy(kernel.state_dict())
        # The next round would cost more than all before it, and gain less.
        stalled = gain < max(0.07, 0.1 * before) / effort
        slow_start = steps == _FIRST_ROUND and best.misfit > 0.3  # sharp features come late
        if (stalled and not slow_start) or best.misfit < 0.05 / effort:
            break
        pool = refresh(mover, charts, found)
        y, score, labels = _in_charts(charts, pool, generator)
    optimiser.release()
    kernel.load_state_dict(best_state)
    masses = best.masses / best.masses.sum()
    # With no training, the mixture's own masses make the weights smooth across charts. They
    # are kept unless the survey found them wrong by more than its noise.
    agree = float(masses @ (masses / charts.masses).log()) < 2 * len(charts) / POOL
    return Trained(kernel, charts.masses if best is explored.survey and agree else masses, steps)
