"""The calls that released notebooks make in an older form. Each hands over to today's code."""

from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from rbds import mended
from rbds.bsde import training
from rbds.bsde.diffusion import Control, Grid, bsde_increment
from rbds.bsde.diffusion import euler_step as advance  # noqa: F401
from rbds.bsde.losses import Batch, draw_batch
from rbds.bsde.method import Method
from rbds.bsde.paths import simulate
from rbds.bsde.steps import euler
from rbds.density.box import Units
from rbds.paper import loss
from rbds.paper.networks import Model
from rbds.paper.states import BroadAndReplayed
from rbds.targets.base import Box, doubles
from rbds.tools.randomness import normal


class Proposal:
    """`BroadAndReplayed`, with a generator of its own."""

    def __init__(self, model: Model, box: Box, generator: Generator) -> None:
        self.model, self.states, self.rng = model, BroadAndReplayed(model, doubles(box)), generator

    def broad(self, count: int) -> Tensor:
        return self.states.broad(count, self.rng)

    def refresh(self, control: Control) -> None:
        self.states.control = control
        self.states.refresh(0, 1, self.rng)

    def draw(self, count: int, length: int, replay_share: float) -> Batch:
        def states(i: Tensor, generator: Generator) -> Tensor:
            return self.states.mixed(i, replay_share, generator)

        return draw_batch(self.model, states, self.rng, count, length)

    def batches(self) -> tuple[Batch, Batch | None]:
        return loss.batches(self.model, self.states, self.rng)


def local_loss(model: Model, batch: Batch, raw_z: Tensor) -> Tensor:
    return loss.residual_loss(model, batch)


rollout_loss = loss.residual_loss


def consistency_loss(model: Model, batch: Batch, raw_z: Tensor) -> Tensor:
    return loss.consistency_loss(model, batch)


def total_loss(model: Model, local: Batch, rollouts: Batch | None) -> tuple[Tensor, Tensor]:
    return loss.weighted_sum(model, local, rollouts), model.raw_z(local.i, local.x)


@torch.no_grad()
def path_loss(model: Model, paths: int, generator: Generator) -> Tensor:
    x = normal(generator, paths, model.dim, dtype=model.betas.dtype)
    y = model.u(x.new_zeros(paths, dtype=torch.long), x)
    for move in simulate(model.control, model.grid, x, generator):
        x, y = move.x_next, y + bsde_increment(move.z, model.grid.dt, move.dw)
    return (model.log_prob(x) - y).square().mean()


def train(model: Model, box: Box, generator: Generator) -> Iterator[float]:
    states, units = BroadAndReplayed(model, doubles(box)), Units.unchanged(doubles(box))
    method = Method(model, states, loss.total_loss, euler, units)
    return training.train(method, model.settings, generator)


def geometric_grid() -> Grid:
    return mended.Settings().grid()
