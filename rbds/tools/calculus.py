"""Derivatives of functions that act on each row of a batch."""

from collections.abc import Callable

import torch
from torch import Tensor


def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A function of each row and its gradient. Both stay differentiable unless grad is off."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        if not x.requires_grad:
            x = x.detach().requires_grad_()
        value = function(x)
        # Rows do not affect each other, so the gradient of their sum holds the gradient of each.
        (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=keep_graph)
    if not keep_graph:
        value = value.detach()
    return value, gradient


def tangent(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A function's value, with its gradient but no higher derivative, which it need not have."""
    with torch.no_grad():
        value, gradient = value_and_gradient(function, x.detach())
    offset = x - x.detach()  # its value is zero, but its slope in x is one
    return value + (gradient * offset).sum(1)


def hessian(gradient: Tensor, x: Tensor) -> Tensor:
    """The Hessians (n, dim, dim), from a gradient that is still differentiable in `x`."""
    rows = [torch.autograd.grad(part.sum(), x, create_graph=True)[0] for part in gradient.T]
    return torch.stack(rows, 1)
