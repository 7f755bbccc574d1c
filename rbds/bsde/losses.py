"""The loss: the residuals of the BSDE, along Euler steps or along noised paths."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from rbds.bsde.diffusion import bsde_increment, euler_step, signals_and_noises
from rbds.bsde.networks import Model
from rbds.bsde.states import States
from rbds.bsde.steps import step_mean
from rbds.tools.randomness import integers, log_normal, normal

Loss = Callable[[Any, States, Generator], Tensor]  # (model, states, generator) -> one number


class Batch(NamedTuple):
    """Grid indices `i` (m,), states `x` (m, dim), and Brownian increments `dw` (length, m, dim)."""

    i: Tensor
    x: Tensor
    dw: Tensor


def draw_batch(
    model: Model,
    states: Callable[[Tensor, Generator], Tensor],
    generator: Generator,
    count: int = 256,
    length: int = 1,
) -> Batch:
    """`count` pairs (t_i, x) that leave room for `length` steps, with the noise for those steps."""
    steps = model.grid.steps
    if not 1 <= length <= steps:
        raise ValueError(f"length must be from 1 to time_steps = {steps}, got {length}")
    i = integers(generator, steps - length + 1, count)
    x = states(i, generator)
    noise = normal(generator, length, *x.shape, dtype=x.dtype)
    return Batch(i, x, math.sqrt(model.grid.dt) * noise)


def euler_residuals(model: Model, batch: Batch, detach_step: bool = False) -> Tensor:
    """The paper's residuals (m,): by how much Y misses u_θ after the batch's Euler steps.

    Gradients flow through the new states, unless `detach_step` stops them.
    """
    i, x, increments = batch
    dt = model.grid.dt
    y, z = model.u_and_z(i, x)
    for step, dw in enumerate(increments):
        if step > 0:  # the first control came with u
            z = model.z(i, x)
        y = y + bsde_increment(z, dt, dw)
        x = euler_step(x, z, model.betas[i], dt, dw)
        i = i + 1
        if detach_step:
            x = x.detach()
    return model.u(i, x) - y


def subpath_residuals(model: Model, ends: Tensor, rng: Generator, stride: int = 4) -> Tensor:
    """Noise each end point into a path. Row k is the residual from its k-th state to its end.

    Each step of these paths spans `stride` steps of the grid.
    """
    indices, _ = model.grid.every(stride)
    kept = torch.tensor(indices, device=ends.device)
    ticks = -model.clock[kept].diff()  # how far the clock falls in each step
    alpha, sigma = signals_and_noises(ticks[:, None, None])
    alpha = alpha.to(ends)
    sigma = sigma.to(ends)

    # Make the paths backwards, by noising. Their axes are (time, path, coordinate).
    noise = normal(rng, len(ticks), *ends.shape, dtype=ends.dtype)
    states = [ends]
    for k in reversed(range(len(ticks))):
        states.insert(0, alpha[k] * states[0] + sigma[k] * noise[k])
    x = torch.stack(states[:-1])
    x_next = torch.stack(states[1:])

    # The states of all times go through the network at once.
    i = kept[:-1].repeat_interleave(len(ends))
    u, z = model.u_and_z(i, x.flatten(0, 1))
    score = (z / model.betas[i]).view_as(x)

    # ΔY compares the noise that the sampler would need for a step with the noising's.
    needed = (x_next - step_mean(x, score, alpha)) / sigma
    increments = log_normal(needed) - log_normal(noise) + model.dim * ticks[:, None]
    to_the_end = increments.flip(0).cumsum(0).flip(0)  # row k sums the steps from k on
    return model.log_prob(ends).detach() - u.view_as(to_the_end) - to_the_end
