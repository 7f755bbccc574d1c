"""Three other ways to learn the drift. Each uses the paper's network sizes and optimiser."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Generator, Tensor

from rbds.calculus import hessian
from rbds.diffusion import bsde_increment, euler_step, log_normal
from rbds.optimiser import Optimiser
from rbds.paper.networks import Model, time_features
from rbds.paper.proposal import Proposal
from rbds.paper.training import DivergedError, learning_rate
from rbds.randomness import normal


def pde_residual(
    u: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor, beta: Tensor | float
) -> Tensor:
    """∂_t u + ½β² (x·∇u + ‖∇u‖² + Δu) by autograd, at times (n,) and states (n, dim)."""
    t, x = t.detach().requires_grad_(), x.detach().requires_grad_()
    u_t, gradient = torch.autograd.grad(u(t, x).sum(), (t, x), create_graph=True)
    laplacian = hessian(gradient, x).diagonal(dim1=1, dim2=2).sum(1)
    return u_t + beta**2 / 2 * (((x + gradient) * gradient).sum(1) + laplacian)


def pinn_loss(model: Model, proposal: Proposal) -> Tensor:
    """The mean square residual of u's equation at broad states. No path is simulated."""
    i, x, _ = proposal.draw(model.settings.batch_size, 1, replay_share=0.0)
    t = i.to(x) * model.grid.dt
    horizon = model.grid.horizon

    def u(t: Tensor, x: Tensor) -> Tensor:  # the paper's u_θ, differentiable in time too
        correction = model.value_net(torch.cat([x, time_features(t / horizon)], 1))
        return model.log_prob(x) + (horizon - t) * correction[:, 0]

    return pde_residual(u, t, x, model.betas[i, 0]).square().mean()


def _noise(model: Model, x: Tensor, generator: Generator) -> Tensor:
    return math.sqrt(model.grid.dt) * normal(generator, *x.shape, dtype=x.dtype)


def terminal_loss(model: Model, generator: Generator) -> Tensor:
    """The Deep BSDE loss: guess Y₀ and Z, run both equations, and compare Y_T with log π."""
    x = normal(generator, model.settings.batch_size, model.dim, dtype=torch.float32)
    i = x.new_zeros(len(x), dtype=torch.long)
    y = model.value_net(model.features(i, x))[:, 0] + log_normal(x)
    for step in range(model.grid.steps):
        z, dw = terminal_z(model, step, x), _noise(model, x, generator)
        x = euler_step(x, z, model.grid.betas[step], model.grid.dt, dw)
        y = y + bsde_increment(z, model.grid.dt, dw)
    return (y - model.log_prob(x)).square().mean()


def terminal_z(model: Model, i: int, x: Tensor) -> Tensor:
    """A direct Z around that of N(0, I). Without that anchor, the first paths explode."""
    return model.direct_z(x.new_full((len(x),), i, dtype=torch.long), x) - model.grid.betas[i] * x


def follmer_paths(model: Model, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Run dX = β z dt + β dW from the origin. Returns X_T and each path's control cost.

    The mean cost is at least -log Z, with equality only for the Föllmer drift. β is constant.
    """
    beta, dt = model.grid.betas[0], model.grid.dt
    x, energy = torch.zeros(count, model.dim), torch.zeros(count)
    for i in range(model.grid.steps):
        z = model.direct_z(torch.full((count,), i), x)
        x = x + beta * (z * dt + _noise(model, x, generator))
        energy = energy + z.square().sum(1) * dt / 2
    return x, energy + log_normal(x, beta**2 * model.grid.horizon) - model.log_prob(x)


def descend(model: Model, loss: Callable[[], Tensor]) -> Iterator[float]:
    """Minimise `loss` on the paper's schedule, yielding each value."""
    s, losses = model.settings, list[float]()
    optimiser = Optimiser(model, s.weight_decay, s.max_gradient_norm)
    for step in range(s.train_steps):
        value = loss()
        if not optimiser.step(value, learning_rate(step, s)):
            raise DivergedError("the loss or its gradient", step + 1, losses)
        losses.append(value.item())
        yield losses[-1]
