"""The loss of `losses.total_loss`, with the same value and gradient, in less time.

Two things are saved. Each network sees every row once, in as few calls as possible. And the
gradient of u's network in its input is written out by hand, along with its own derivative, where
autograd would differentiate twice.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, normalize, silu

from rbds.calculus import value_and_gradient
from rbds.diffusion import bsde_increment
from rbds.paper.losses import advance
from rbds.paper.networks import Model
from rbds.paper.proposal import Batch


class _ValueAndSlope(torch.autograd.Function):
    """A SiLU perceptron's scalar output, and its gradient in the input."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        weights, biases = parameters[::2], parameters[1::2]
        hidden, gates, slopes, one = [inputs], [], [], inputs.new_ones(())
        for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
            before = linear(hidden[-1], weight, bias)
            gates.append(before.sigmoid())
            hidden.append(before.mul_(gates[-1]))
            slopes.append(torch.lerp(hidden[-1], one, gates[-1]))  # SiLU'
        # `pull` is the output's gradient in a layer's activations, `delta` in its inputs to SiLU.
        pull, deltas, bends = weights[-1], [], []
        for layer in reversed(range(len(gates))):
            deltas.append(pull * slopes[layer])
            # SiLU'' = (1 - sigmoid) (2 SiLU' - SiLU)
            bend = torch.lerp(hidden[layer + 1], slopes[layer], 2.0).mul_(pull)
            bends.append(bend.addcmul_(bend, gates[layer], value=-1))
            pull = deltas[-1] @ weights[layer]
        ctx.parts = weights, hidden, slopes, deltas[::-1], bends[::-1]
        return torch.addmv(biases[-1], hidden[-1], weights[-1][0]), pull

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor, ...]:
        (d_value, tangent), (weights, hidden, slopes, deltas, bends) = incoming, ctx.parts
        # The slope's adjoint travels up the network like a directional derivative ...
        d_weights, curvatures = [], []
        for weight, slope, delta, bend in zip(weights[:-1], slopes, deltas, bends, strict=True):
            d_weights.append(delta.T @ tangent)
            before = tangent @ weight.T
            curvatures.append(bend * before)
            tangent = before.mul_(slope)
        gradients = [d_value.sum(0, keepdim=True), (tangent.sum(0) + d_value @ hidden[-1])[None]]
        # ... and joins the value's adjoint on the way down.
        pull = d_value[:, None] * weights[-1]
        for layer in reversed(range(len(slopes))):
            before = curvatures[layer].addcmul_(pull, slopes[layer])
            gradients += [before.sum(0), d_weights[layer].addmm_(before.T, hidden[layer])]
            pull = before @ weights[layer]
        return pull, *gradients[::-1]


def _u_and_gradient_z(
    model: Model, i: Tensor, x: Tensor, target: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """u_θ and β ∇u_θ in one pass, given log π and its gradient."""
    features = model.features(i, x)
    value, slopes = _ValueAndSlope.apply(features, *model.value_net.parameters())
    slope = slopes[:, : model.dim]
    if model.settings.radius_feature:
        slope = slope + slopes[:, -1:] * normalize(x, dim=1)
    time_left = model.time_left[i]
    gradient = torch.addcmul(target[1], time_left[:, None], slope)
    return torch.addcmul(target[0], time_left, value), model.betas[i] * gradient


def _raw_z(model: Model, i: Tensor, x: Tensor) -> Tensor:
    if model.settings.parametrisation != "gradient":
        return model.raw_z(i, x)
    return _u_and_gradient_z(model, i, x, value_and_gradient(model.log_prob, x))[1]


@torch.no_grad()
def control(model: Model, i: int, x: Tensor) -> Tensor:
    """`model.control`, for a whole batch at one time, with no graph and no second derivatives."""
    if model.settings.parametrisation != "gradient" or model.settings.radius_feature:
        return model.control(i, x)
    first, *middle, last = (layer for layer in model.value_net if isinstance(layer, nn.Linear))
    of_x, of_time = first.weight.split([model.dim, 5], 1)
    befores = [linear(x, of_x, torch.addmv(first.bias, of_time, model.features_of_time[i]))]
    for layer in middle:
        befores.append(linear(silu(befores[-1]), layer.weight, layer.bias))
    pull = (last.weight * model.time_left[i]).expand_as(befores[-1])
    for weight in reversed([of_x, *(layer.weight for layer in middle)]):
        pull = torch.ops.aten.silu_backward(pull, befores.pop()) @ weight
    return model.clipped(model.betas[i] * (value_and_gradient(model.log_prob, x)[1] + pull))


def total_loss(model: Model, local: Batch, rollouts: Batch | None) -> tuple[Tensor, Tensor]:
    """The training objective, and the unclipped Z that the clipping level follows."""
    s, m = model.settings, len(local.i)
    batches = [local] if rollouts is None else [local, rollouts]
    i, x, dw = map(torch.cat, zip(*((b.i, b.x, b.dw[0]) for b in batches), strict=True))

    # The first step of the rollouts rides along with the local batch.
    if s.parametrisation == "direct":
        y, raw_z = model.u(i, x), model.direct_z(i, x)
    else:
        log_pi, score = (part.detach() for part in value_and_gradient(model.log_prob, x))
        y, gradient_z = _u_and_gradient_z(model, i, x, (log_pi, score))
        raw_z = gradient_z
        if s.parametrisation == "hybrid":
            raw_z = torch.lerp(model.direct_z(i, x), model.betas[i] * score, model.handover(i))
    z = model.clipped(raw_z)
    i, x, y = i + 1, advance(model, i, x, z, dw), y + bsde_increment(z, model.grid.dt, dw)

    if rollouts is not None:
        j, state, value = i[m:], x[m:], y[m:]
        for dw in rollouts.dw[1:]:
            z = model.clipped(_raw_z(model, j, state))
            value = value + bsde_increment(z, model.grid.dt, dw)
            j, state = j + 1, advance(model, j, state, z, dw)
        i, x, y = torch.cat([i[:m], j]), torch.cat([x[:m], state]), torch.cat([y[:m], value])

    squares = (model.u(i, x) - y).square()
    loss = squares[:m].mean()
    if rollouts is not None:
        loss = loss + s.rollout_weight * squares[m:].mean()
    if s.parametrisation == "hybrid":
        loss = loss + s.consistency_weight * (raw_z - gradient_z)[:m].square().sum(1).mean()
    return loss, raw_z[:m]
