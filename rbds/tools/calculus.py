"""Derivatives of functions that act on each row of a batch."""

from collections.abc import Callable

import torch
from torch import Tensor


def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A function of each row and its gradient. Both stay differentiable unless grad is off."""
    training = torch.is_grad_enabled()
    with torch.enable_grad():
        x = x if x.requires_grad else x.detach().requires_grad_()
        value = function(x)
        (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=training)
    return value if training else value.detach(), gradient


def tangent(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A function's value, with its gradient but no higher derivative, which it need not have."""
    with torch.no_grad():
        value, gradient = value_and_gradient(function, x.detach())
    return value + (gradient * (x - x.detach())).sum(1)


def hessian(gradient: Tensor, x: Tensor) -> Tensor:
    """The Hessians (n, dim, dim), from a gradient that is still differentiable in `x`."""
    rows = [torch.autograd.grad(part.sum(), x, create_graph=True)[0] for part in gradient.T]
    return torch.stack(rows, 1)
