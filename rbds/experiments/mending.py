"""Samplers between the paper as written and `rbds.mended`: the former, with some changes made."""

from collections.abc import Collection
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
NO_BIAS, MORE_REPLAY = "no bias", "more replay"  # two controls, which are no part of it
_MOSTLY_REPLAYED = 0.925  # the share of our end points that is replayed, over a whole training


def three_ways(batch: Batch) -> Batch:
    """Each state three times: with its noise, with the opposite noise, and with other noise."""
    other = batch.dw.roll(1, 1)  # a neighbour's noise is independent of this state and its noise
    dw = torch.stack([batch.dw, -batch.dw, other], 2).flatten(1, 2)
    return Batch(batch.i.repeat_interleave(3), batch.x.repeat_interleave(3, 0), dw)


def square_without_bias(residuals: Tensor) -> Tensor:
    """Has the mean of R², less the variance of the part of R that is even in the noise."""
    plus, minus, other = residuals.view(-1, 3).T
    return (((plus - minus) / 2).square() + (plus + minus) / 2 * other).repeat_interleave(3)


def loss_without_bias(model: PaperModel, states: States, generator: Generator) -> Tensor:
    """The paper's loss, with its curvature term taken out."""

    def of_residuals(model: PaperModel, batch: Batch) -> Tensor:
        return square_without_bias(euler_residuals(model, batch, model.settings.detach_step)).mean()

    local, rollouts = batches(model, states, generator)
    return weighted_sum(model, three_ways(local), rollouts and three_ways(rollouts), of_residuals)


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


def reading(target: Target, our_grid: bool) -> tuple[paper.Settings, Units]:
    """The paper's settings as written, with its grid and units or with ours."""
    s = paper.Settings.literal(target.name)
    ours = mended.Settings()
    box = doubles(target.box)
    if our_grid:
        return s.but(horizon=ours.horizon, beta=ours.beta), Units.of(box)
    return s, Units.unchanged(box)


def candidate(
    target: Target, changes: Collection[str], steps: int, rng: Generator
) -> tuple[Method, BaseSettings]:
    """The paper as written for `target`, with these `changes`, and the settings to train it by."""
    for change in changes:
        one_of("change", change, (*CHANGES, NO_BIAS, MORE_REPLAY))
    if {"penalty", "end points"} & set(changes) and "residual" not in changes:
        raise ValueError("the penalty and the end points belong to the new residual: add it")
    if NO_BIAS in changes and {"form of u", "residual"} & set(changes):
        raise ValueError(f"{NO_BIAS!r} needs the paper's own residual and form of u")
    density = Boxed(target.log_prob, doubles(target.box), {})
    ours = mended.Settings(train_steps=steps)
    if set(changes) == set(CHANGES):
        return mended_choice.assemble(density, ours, ours.grid(), rng), ours

    s, units = reading(target, "grid" in changes)
    s = s.but(train_steps=steps)
    if MORE_REPLAY in changes:
        s = s.but(replay_share=_MOSTLY_REPLAYED)
    log_prob = units.pulled_in(target.log_prob)
    box = units.inward(density.box.T).T
    model: bsde.Model
    if "form of u" in changes:
        model = MendedModel(log_prob, box[:, 0], ours, s.grid(), rng)
        clipped: PaperModel = _OurFormClipped(model, s, rng)
    else:
        model = clipped = PaperModel(lambda x: log_prob(x).to(x), target.dim, s, s.grid(), rng)
    q_train = BroadAndReplayed(clipped, box)
    loss: Loss = loss_without_bias if NO_BIAS in changes else total_loss
    if "residual" not in changes:
        return Method(clipped, q_train, loss, euler, units, starts_first=True), s

    states: States = _PapersEnds(model, q_train)
    if "end points" in changes:
        states = EndPoints(model, ours, units.inward(density.survey(rng).particles).float())
    loss = partial(_our_residual, "penalty" in changes)
    return Method(model, states, loss, exact_mean, units, starts_first=True), ours
