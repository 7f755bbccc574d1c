"""Three other ways to learn the drift: other losses, for the paper's networks and the one loop."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt

import torch
from torch import Generator, Tensor

from rbds.bsde.diffusion import bsde_increment, euler_step
from rbds.bsde.losses import draw_batch
from rbds.bsde.states import States
from rbds.paper.networks import Model
from rbds.paper.states import BroadAndReplayed
from rbds.tools.calculus import hessian
from rbds.tools.randomness import log_normal, normal


def pde_residual(
    u: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor, beta: Tensor | float
) -> Tensor:
    """∂_t u + ½β² (x·∇u + ‖∇u‖² + Δu) by autograd, at times (n,) and states (n, dim)."""
    t = t.detach().requires_grad_()
    x = x.detach().requires_grad_()
    u_t, gradient = torch.autograd.grad(u(t, x).sum(), (t, x), create_graph=True)
    laplacian = torch.einsum("nii->n", hessian(gradient, x))
    return u_t + beta**2 / 2 * (((x + gradient) * gradient).sum(1) + laplacian)


def pinn_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """The mean square residual of u's equation, at the training states. It has no clipping."""
    i, x, _ = draw_batch(model, states, generator, model.settings.batch_size)
    dt = model.grid.dt
    residual = pde_residual(lambda t, x: model.u(t / dt, x), i * dt, x, model.betas[i, 0])
    return residual.square().mean()


def capped_z(model: Model, i: int, x: Tensor) -> Tensor:
    """The PINN's Z, cut off at the paper's highest clipping level, so that no path explodes.

    The paper's tanh would shrink ordinary values too, which only training through it can undo.
    """
    return model.control(i, x).clamp(-model.settings.clip_max, model.settings.clip_max)


class WholePaths(Model):
    """The paper's networks, with a clipping level that follows the controls at all times."""

    def followed(self) -> Tensor:
        return torch.cat(self.unclipped)


def terminal_z(model: Model, i: int, x: Tensor) -> Tensor:
    """The Deep BSDE's Z. A direct one is added to that of N(0, I), or the first paths explode."""
    z = model.z(torch.full((len(x),), i), x)
    if model.settings.parametrisation == "direct":
        return z - model.grid.betas[i] * x
    return z


@dataclass
class Starts(States):
    """Where whole paths start: N(0, I), or with `q_train`, that law at the first time."""

    dim: int
    q_train: BroadAndReplayed | None = None

    def __call__(self, i: Tensor, generator: Generator) -> Tensor:
        x = normal(generator, len(i), self.dim, dtype=torch.float32)
        if self.q_train:
            on_policy = round(self.q_train.settings.replay_share * len(x))
            x[on_policy:] = self.q_train.broad(len(x) - on_policy, generator)
        return x


def _brownian_step(x: Tensor, dt: float, generator: Generator) -> Tensor:
    return sqrt(dt) * normal(generator, *x.shape, dtype=x.dtype)


def terminal_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """The Deep BSDE loss: guess Y₀ and Z, run both equations, and compare Y_T with log π."""
    grid = model.grid
    i = torch.zeros(model.settings.batch_size, dtype=torch.long)
    x = states(i, generator)
    if model.settings.parametrisation == "gradient":
        y = model.u(i, x)
    else:
        y = model.value_net(model.features(i, x)).flatten() + log_normal(x)
    for step in range(grid.steps):
        z = terminal_z(model, step, x)
        dw = _brownian_step(x, grid.dt, generator)
        x = euler_step(x, z, grid.betas[step], grid.dt, dw)
        y = y + bsde_increment(z, grid.dt, dw)
    return (y - model.log_prob(x)).square().mean()


def follmer_paths(model: Model, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Run dX = β z dt + β dW from the origin. Returns X_T and each path's control cost.

    The mean cost is at least -log c, with equality only for the Föllmer drift. β is constant.
    """
    grid = model.grid
    beta = grid.betas[0]
    x = torch.zeros(count, model.dim)
    energy = torch.zeros(count)
    for i in range(grid.steps):
        z = model.raw_z(torch.full((count,), i), x)
        if model.settings.parametrisation == "gradient":  # at T, z is β ∇log(π / N(0, β²T))
            z = z + x / (beta * grid.horizon)
        z = model.clipped(z)
        x = x + beta * (z * grid.dt + _brownian_step(x, grid.dt, generator))
        energy = energy + z.square().sum(1) * grid.dt / 2
    return x, energy + log_normal(x, beta**2 * grid.horizon) - model.log_prob(x)


def follmer_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """The mean control cost. Its paths need no training states."""
    _, costs = follmer_paths(model, model.settings.batch_size, generator)
    return costs.mean()
