"""The paper's losses, written as it writes them. `fused` computes the same thing faster."""

import torch
from torch import Generator, Tensor

from rbds.diffusion import bsde_increment, euler_step, simulate
from rbds.paper.networks import Model
from rbds.paper.proposal import Batch
from rbds.randomness import normal


def advance(model: Model, i: Tensor, x: Tensor, z: Tensor, dw: Tensor) -> Tensor:
    """The Euler step, through which gradients flow unless the settings stop them."""
    x_next = euler_step(x, z, model.betas[i], model.grid.dt, dw)
    return x_next.detach() if model.settings.detach_step else x_next


def local_loss(model: Model, batch: Batch, raw_z: Tensor) -> Tensor:
    """The mean square of the one-step residual."""
    i, x, (dw,) = batch
    z = model.clipped(raw_z)
    change = model.u(i + 1, advance(model, i, x, z, dw)) - model.u(i, x)
    return (change - bsde_increment(z, model.grid.dt, dw)).square().mean()


def rollout_loss(model: Model, batch: Batch) -> Tensor:
    """The mean square of the residual over several steps."""
    i, x, increments = batch
    y = model.u(i, x)
    for dw in increments:
        z = model.clipped(model.raw_z(i, x))
        y = y + bsde_increment(z, model.grid.dt, dw)
        i, x = i + 1, advance(model, i, x, z, dw)
    return (model.u(i, x) - y).square().mean()


def consistency_loss(model: Model, batch: Batch, raw_z: Tensor) -> Tensor:
    """The mean square distance between the hybrid Z and β ∇u_θ."""
    return (raw_z - model.gradient_z(batch.i, batch.x)).square().sum(1).mean()


def total_loss(model: Model, local: Batch, rollouts: Batch | None) -> tuple[Tensor, Tensor]:
    """The training objective, and the unclipped Z that the clipping level follows."""
    raw_z = model.raw_z(local.i, local.x)
    loss = local_loss(model, local, raw_z)
    if rollouts is not None:
        loss = loss + model.settings.rollout_weight * rollout_loss(model, rollouts)
    if model.settings.parametrisation == "hybrid":
        loss = loss + model.settings.consistency_weight * consistency_loss(model, local, raw_z)
    return loss, raw_z


@torch.no_grad()
def path_loss(model: Model, paths: int, generator: Generator) -> Tensor:
    """The mean square of the residual over whole paths: a diagnostic, never trained on."""
    x = normal(generator, paths, model.dim, dtype=model.betas.dtype)
    y = model.u(x.new_zeros(paths, dtype=torch.long), x)
    for step in simulate(model.control, model.grid, x, generator):
        x, y = step.x_next, y + bsde_increment(step.z, model.grid.dt, step.dw)
    return (model.log_prob(x) - y).square().mean()
