"""Three other ways to learn the drift: other losses, for the paper's networks and the one loop."""

import math
from collections.abc import Callable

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
    laplacian = hessian(gradient, x).diagonal(dim1=1, dim2=2).sum(1)
    return u_t + beta**2 / 2 * (((x + gradient) * gradient).sum(1) + laplacian)


def pinn_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """The mean square residual of u's equation, at the training states. It has no clipping."""
    (i, x, _) = draw_batch(model, states, generator, model.settings.batch_size)
    dt = model.grid.dt
    residual = pde_residual(lambda t, x: model.u(t / dt, x), i.to(x) * dt, x, model.betas[i, 0])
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
    return z - model.grid.betas[i] * x if model.settings.parametrisation == "direct" else z


class Starts(States):
    """Where whole paths start: N(0, I), or with `q_train`, that law at the first time."""

    def __init__(self, dim: int, q_train: BroadAndReplayed | None = None) -> None:
        self.dim = dim
        self.q_train = q_train

    def __call__(self, i: Tensor, generator: Generator) -> Tensor:
        x = normal(generator, len(i), self.dim, dtype=torch.float32)
        if self.q_train is not None:
            on_policy = round(self.q_train.settings.replay_share * len(x))
            x[on_policy:] = self.q_train.broad(len(x) - on_policy, generator)
        return x


def _noise(model: Model, x: Tensor, generator: Generator) -> Tensor:
    return math.sqrt(model.grid.dt) * normal(generator, *x.shape, dtype=x.dtype)


def terminal_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """The Deep BSDE loss: guess Y₀ and Z, run both equations, and compare Y_T with log π."""
    i = torch.zeros(model.settings.batch_size, dtype=torch.long)
    x = states(i, generator)
    if model.settings.parametrisation == "gradient":
        y = model.u(i, x)
    else:
        y = model.value_net(model.features(i, x))[:, 0] + log_normal(x)
    for step in range(model.grid.steps):
        z = terminal_z(model, step, x)
        dw = _noise(model, x, generator)
        x = euler_step(x, z, model.grid.betas[step], model.grid.dt, dw)
        y = y + bsde_increment(z, model.grid.dt, dw)
    return (y - model.log_prob(x)).square().mean()


def follmer_paths(model: Model, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Run dX = β z dt + β dW from the origin. Returns X_T and each path's control cost.

    The mean cost is at least -log c, with equality only for the Föllmer drift. β is constant.
    """
    beta = model.grid.betas[0]
    dt = model.grid.dt
    horizon = model.grid.horizon
    x = torch.zeros(count, model.dim)
    energy = torch.zeros(count)
    for i in range(model.grid.steps):
        z = model.raw_z(torch.full((count,), i), x)
        if model.settings.parametrisation == "gradient":  # at T, z is β ∇log(π / N(0, β²T))
            z = z + x / (beta * horizon)
        z = model.clipped(z)
        x = x + beta * (z * dt + _noise(model, x, generator))
        energy = energy + z.square().sum(1) * dt / 2
    return x, energy + log_normal(x, beta**2 * horizon) - model.log_prob(x)


def follmer_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """The mean control cost. Its paths need no training states."""
    return follmer_paths(model, model.settings.batch_size, generator)[1].mean()
