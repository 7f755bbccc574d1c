"""Calling a user's log-density: its shape, its type, and the size of a call."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_CALL_BYTES = 2**26  # what one call may keep for its backward pass
_TENSOR_BYTES = 2**19  # and in an average tensor, which then stays in the cache
_MOST_ROWS = 4096
NOT_TORCH = (
    "log_prob must be written in torch operations, because the sampler needs its gradient: "
    "replace NumPy, SciPy, math, float() and .item() by their torch counterparts"
)
# What torch.distributions and torch.linalg raise when a parameter leaves its domain.
DOMAIN_ERRORS = (ValueError, torch.linalg.LinAlgError)


class Function:
    """A log-density, brought to one form: (n, dim) to (n,), leaving its argument alone."""

    def __init__(self, log_prob: Callable[[Tensor], Any], dim: int, vectorized: bool) -> None:
        if not callable(log_prob):
            hint = "; pass its .log_prob" if hasattr(log_prob, "log_prob") else ""
            raise TypeError(f"log_prob must be a function, got a {type(log_prob).__name__}{hint}")
        if not isinstance(vectorized, bool):
            raise TypeError(f"vectorized must be True or False, got {vectorized!r}")
        self.log_prob, self.dim, self.vectorized = log_prob, dim, vectorized
        self.dtype = torch.float64  # of the argument
        self.resolution = torch.finfo(torch.float64).eps  # of the result
        self.rows = _MOST_ROWS
        self._batched: Callable[[Tensor], Any] = log_prob if vectorized else self._row_by_row

    def __call__(self, x: Tensor) -> Tensor:
        value = self._tensor(self._batched(x.to(self.dtype, copy=True)))
        if value.shape not in ((len(x),), (len(x), 1)):
            raise FormError(self._shape_advice(len(x), tuple(value.shape)))
        self.resolution = max(self.resolution, torch.finfo(value.dtype).eps)
        return value.reshape(-1).to(x.dtype)

    def _row_by_row(self, x: Tensor) -> Tensor:
        values = [self._tensor(self.log_prob(row.clone())) for row in x]
        if any(value.numel() != 1 for value in values):
            raise FormError(
                f"with vectorized=False, log_prob must return one number for a point of shape "
                f"({self.dim},), but it returned shape {tuple(values[0].shape)}"
            )
        return torch.stack([value.reshape(()).to(x) for value in values])

    def _tensor(self, value: Any) -> Tensor:
        if isinstance(value, int | float) and not self.vectorized:
            return torch.tensor(float(value), dtype=self.dtype)  # as in `return -math.inf`
        if not isinstance(value, Tensor):
            kind = type(value).__name__
            raise FormError(f"log_prob returned a {kind}, not a tensor of shape (n,). {NOT_TORCH}")
        if not value.is_floating_point():
            raise FormError(f"log_prob must return a floating-point tensor, got {value.dtype}")
        return value

    def _shape_advice(self, count: int, shape: tuple[int, ...]) -> str:
        cure = "If it takes one point at a time, pass vectorized=False"
        if shape == (count, self.dim):
            cure = "If these are the terms of independent coordinates, add .sum(-1)"
        elif shape == ():
            cure = f"If it sums over the batch, write .sum(-1) for .sum(). {cure}"
        return (
            f"log_prob must map shape ({count}, {self.dim}) to ({count},), "
            f"but it returned shape {shape}. {cure}"
        )

    def probe(self, x: Tensor) -> None:
        """Find the type of argument that the function takes, and check its form at `x`."""
        try:
            self._trial(x)
        except _CallError as first:
            self.dtype = torch.float32
            try:
                self._trial(x)
            except _CallError:
                raise FormError(str(first)) from first.__cause__
        if not self.vectorized:
            self._try_vmap(x)
            return
        together, apart = self(x), torch.cat([self(x[:2]), self(x[2:].flip(0)).flip(0)])
        if not self._agree(together, apart):
            raise FormError(
                "log_prob gave two values at one point. It must be deterministic, and treat each "
                "row on its own: look for random numbers, or a sum or mean over the whole batch"
            )

    def _trial(self, x: Tensor) -> None:
        kept = [1]

        def note(tensor: Tensor) -> Tensor:
            if tensor.requires_grad:
                kept.append(tensor.numel() * tensor.element_size())
            return tensor.detach()

        try:
            with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(note, lambda t: t):
                self(x.clone().requires_grad_())
        except (FormError, *DOMAIN_ERRORS):
            raise
        except (RuntimeError, IndexError, TypeError, AttributeError) as error:
            raise _CallError(self._failure_advice(error, tuple(x.shape))) from error
        rows = len(x) * min(_CALL_BYTES / sum(kept), _TENSOR_BYTES * len(kept) / sum(kept))
        self.rows = min(max(int(rows), 8), _MOST_ROWS)

    def _failure_advice(self, error: Exception, shape: tuple[int, ...]) -> str:
        if "numpy" in str(error).lower():
            return f"{NOT_TORCH} (it raised: {error})"
        shape = shape if self.vectorized else shape[1:]
        return (
            f"log_prob failed on a tensor of shape {shape}, in float64 and in float32: {error}. "
            "Check dim, use torch operations only, and pass vectorized=False if it takes one "
            "point at a time"
        )

    def _try_vmap(self, x: Tensor) -> None:
        """Let torch batch a one-point function if it can: it is far faster than a loop."""
        looped = self(x)
        self._batched = torch.vmap(lambda row: self.log_prob(row.clone()))
        try:
            if self._agree(looped, self(x)):
                return
        except (RuntimeError, ValueError, TypeError):
            pass  # control flow on values, for one, cannot be batched
        self._batched = self._row_by_row

    def _agree(self, first: Tensor, second: Tensor) -> bool:
        rounding = 1e3 * max(self.resolution, torch.finfo(self.dtype).eps)
        return torch.allclose(first, second, rtol=rounding, atol=1e-3, equal_nan=True)


class FormError(TypeError):
    """The function does not have the form of a log-density."""


class _CallError(Exception):
    """The function itself raised."""
