"""Samplers between the paper as written and `rbds.mended`: the former, with some changes made."""

from functools import partial

import torch
from torch import Generator, Tensor

from rbds import bsde, mended, paper
from rbds.bsde.losses import Batch, Loss, euler_residuals
from rbds.bsde.method import Method
from rbds.bsde.settings import BaseSettings
from rbds.bsde.states import States
from rbds.bsde.steps import euler, exact_mean
from rbds.density.box import Boxed, Units
from rbds.mended import choice as mended_choice
from rbds.mended.loss import fresh_residuals, penalty
from rbds.mended.networks import Model as MendedModel
from rbds.mended.states import EndPoints, ReplayedEnds
from rbds.paper.loss import batches, total_loss, weighted_sum
from rbds.paper.networks import Model as PaperModel
from rbds.paper.states import BroadAndReplayed
from rbds.targets import Target
from rbds.targets.base import doubles
from rbds.tools.checks import one_of
from rbds.tools.randomness import uniform

CHANGES = ("grid", "form of u", "residual", "penalty", "end points")  # together, `rbds.mended`
RUNGS = {f"+ {change}": CHANGES[:count] for count, change in enumerate(CHANGES, 1)}
PAPERS_U = ("grid", "residual", "penalty", "end points")  # all but the form of u
NO_BIAS = "no bias"  # a control, which is no part of the mended sampler


def three_ways(batch: Batch) -> Batch:
    """Each state three times: with its noise, with the opposite noise, and with other noise."""
    other = batch.dw.roll(1, 1)  # a neighbour's noise is independent of this state and its noise
    dw = torch.stack([batch.dw, -batch.dw, other], 2).flatten(1, 2)
    return Batch(batch.i.repeat_interleave(3), batch.x.repeat_interleave(3, 0), dw)


def square_without_bias(residuals: Tensor) -> Tensor:
    """Has the mean of R², less the variance of the part of R that is even in the noise."""
    plus, minus, other = residuals.view(-1, 3).T
    odd = (plus - minus) / 2
    even = (plus + minus) / 2
    return (odd.square() + even * other).repeat_interleave(3)


def loss_without_bias(model: PaperModel, states: States, generator: Generator) -> Tensor:
    """The paper's loss, with its curvature term taken out."""

    def of_residuals(model: PaperModel, batch: Batch) -> Tensor:
        return square_without_bias(euler_residuals(model, batch, model.settings.detach_step)).mean()

    local, rollouts = batches(model, states, generator)
    if rollouts is not None:
        rollouts = three_ways(rollouts)
    return weighted_sum(model, three_ways(local), rollouts, of_residuals)


class _OurFormClipped(PaperModel):
    """Our form of u, with the clipping and the settings that the paper's loss needs."""

    def __init__(self, ours: MendedModel, settings: paper.Settings, rng: Generator) -> None:
        settings = settings.but(parametrisation="gradient")
        super().__init__(ours.log_prob, ours.dim, settings, ours.grid, rng)
        del self.value_net
        self.ours = ours

    def u(self, i: Tensor, x: Tensor) -> Tensor:
        self.ours.training = self.training
        return self.ours.u(i, x)


class _PapersEnds(ReplayedEnds):
    """End points from q_train, as the paper has it."""

    def __init__(self, model: bsde.Model, q_train: BroadAndReplayed) -> None:
        super().__init__(model, mended.Settings(), boost=1.0)
        self.q_train = q_train

    def ends(self, count: int, generator: Generator) -> Tensor:
        replayed = uniform(generator, count, 1) < self.q_train.settings.replay_share
        own = super().ends(count, generator)
        return torch.where(replayed, own, self.q_train.broad(count, generator))


def _our_residual(penalised: bool, model: bsde.Model, states: States, rng: Generator) -> Tensor:
    residuals = fresh_residuals(model, states, rng, mended.Settings())
    return (penalty(residuals) if penalised else residuals.square()).mean()


def candidate(
    target: Target, changes: tuple, steps: int, rng: Generator
) -> tuple[Method, BaseSettings]:
    """The paper as written for `target`, with these `changes`, and the settings to train it by.

    The changes build on each other, so only the lists that the book tries are accepted.
    """
    one_of("list of changes", changes, [(), *RUNGS.values(), PAPERS_U, (NO_BIAS,)])
    density = Boxed(target.log_prob, doubles(target.box))
    ours = mended.Settings(train_steps=steps)
    if changes == CHANGES:
        return mended_choice.assemble(density, ours, ours.grid(), rng), ours

    s = paper.Settings.literal(target.name, train_steps=steps)
    units = Units.unchanged(density.box)
    if "grid" in changes:
        s = s.but(horizon=ours.horizon, beta=ours.beta)
        units = Units.of(density.box)
    log_prob = units.pulled_in(target.log_prob)
    box = units.inward(density.box.T).T
    model: bsde.Model
    if "form of u" in changes:
        model = MendedModel(log_prob, box[:, 0], ours, s.grid(), rng)
        clipped: PaperModel = _OurFormClipped(model, s, rng)
    else:
        clipped = PaperModel(lambda x: log_prob(x).to(x), target.dim, s, s.grid(), rng)
        model = clipped
    q_train = BroadAndReplayed(clipped, box)
    if "residual" not in changes:
        loss: Loss = loss_without_bias if NO_BIAS in changes else total_loss
        return Method(clipped, q_train, loss, euler, units, starts_first=True), s

    states: States = _PapersEnds(model, q_train)
    if "end points" in changes:
        states = EndPoints(model, ours, units.inward(density.survey(rng).particles).float())
    loss = partial(_our_residual, "penalty" in changes)
    return Method(model, states, loss, exact_mean, units, starts_first=True), ours
