"""Calling a user's log-density: its shape, its type, its cost, and the size of a call."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from rbds.tools.worker import FormError, one_point_advice, shape_advice

_CALL_NUMBERS = 2**23  # what one call may keep for its backward pass: 64 MB
_TENSOR_NUMBERS = 2**16  # and in an average tensor, which then stays in the cache
_FEWEST_ROWS = 8
_MOST_ROWS = 16_384
# Work is counted in numbers kept for the backward pass, so that no clock decides a fit.
_WORK_WITHOUT_GRAPH = 500  # a function with no gradient shows none, so assume a middling one
_WORK_OUTSIDE_TORCH = 50_000  # a Python call for each point, or code that autograd cannot see
NOT_TORCH = (
    "If log_prob uses NumPy, SciPy, math, float() or .item(), pass numpy=True to rbds.fit or "
    "rbds.sample. Otherwise it must be written in torch operations, for its gradient"
)
TWO_VALUES = (
    "log_prob gave two values at one point. It must be deterministic, and treat each "
    "row on its own: look for random numbers, or a sum or mean over the whole batch"
)
LogProb = Callable[[Any], Any]


class Batched(Protocol):
    """A function from points (n, dim) to values (n,), and how finely it tells both apart."""

    @property
    def dtype(self) -> torch.dtype: ...
    @property
    def resolution(self) -> float: ...
    def __call__(self, x: Tensor) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Function:
    """A log-density, brought to one form: (n, dim) to (n,), leaving its argument alone."""

    log_prob: LogProb
    looped: bool  # whether it is called one point at a time
    dtype: torch.dtype  # of its argument
    resolution: float = 0.0  # the relative rounding of its result
    rows: int = _MOST_ROWS  # how many points to pass at once
    work: float = 0.0  # what one point costs

    def __call__(self, x: Tensor) -> Tensor:
        return self.as_returned(x).to(x.dtype)

    def as_returned(self, x: Tensor) -> Tensor:
        """The values, in the function's own type."""
        x = x.to(self.dtype, copy=True)
        if self.looped:
            return torch.stack([self._at_one_point(row.clone()) for row in x])
        value = _floats(self.log_prob(x))
        if value.shape not in ((len(x),), (len(x), 1)):
            raise FormError(shape_advice(tuple(x.shape), tuple(value.shape)))
        return value.reshape(-1)

    def _at_one_point(self, x: Tensor) -> Tensor:
        value = self.log_prob(x)
        if isinstance(value, int | float):  # as in `return -math.inf`
            return x.new_tensor(float(value))
        if _floats(value).numel() != 1:
            raise FormError(one_point_advice(tuple(x.shape), tuple(value.shape)))
        return _floats(value).reshape(())


def inspect(log_prob: LogProb, vectorized: bool, trials: Sequence[Tensor]) -> Function:
    """Learn how to call `log_prob`, from the first of the small batches `trials` that it accepts.

    Any exception may just mean that a batch lies outside the domain. So the function is refused
    only if it raises on all of them, in float64 and in float32.
    """
    errors: list[Exception] = []
    for dtype in (torch.float64, torch.float32):
        for x in trials:
            try:
                function = _measured(Function(log_prob, not vectorized, dtype), x)
                if vectorized:
                    check_rowwise(function, x)
                return function if vectorized else _batched(function, x)
            except FormError:
                raise
            except Exception as error:
                errors = errors or [error]
    shape = tuple(trials[0].shape[not vectorized :])
    if "numpy" in str(errors[0]).lower():
        raise FormError(f"{NOT_TORCH} (it raised: {errors[0]})") from errors[0]
    raise FormError(
        f"log_prob failed on every tensor of shape {shape} that was tried, in float64 and in "
        f"float32: {errors[0]!r:.300}. Check dim, pass bounds if it has a limited support, "
        f"and pass vectorized=False if it takes one point at a time. {NOT_TORCH}"
    ) from errors[0]


def _measured(function: Function, x: Tensor) -> Function:
    """The function, with what one call at `x` shows of its rounding and its cost."""
    kept = list[int]()
    constants = [0]

    def note(tensor: Tensor) -> Tensor:
        (kept if tensor.requires_grad else constants).append(tensor.numel())
        return tensor.detach()

    with torch.enable_grad():
        value = function.as_returned(x.clone().requires_grad_())
        # Functions that use torch.func refuse such hooks.
        with suppress(RuntimeError), torch.autograd.graph.saved_tensors_hooks(note, lambda t: t):
            function.as_returned(x.clone().requires_grad_())
    nodes = _graph(value)
    # A product with a long row of data keeps next to nothing, and yet is as large as the data.
    largest = max((math.prod(out.shape) for n in nodes for out in n._input_metadata), default=0)
    work = max(sum(kept), largest, len(x)) / len(x) if nodes else _WORK_WITHOUT_GRAPH
    # Such a node may wrap any solver.
    opaque = any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in nodes)
    # A large constant, such as a precision matrix, is read once in a call, however small the call.
    rows = min(_CALL_NUMBERS, max(_TENSOR_NUMBERS * max(len(kept), 1), *constants)) / work
    return replace(
        function,
        resolution=max(torch.finfo(value.dtype).eps, torch.finfo(torch.float64).eps),
        rows=min(max(int(rows), _FEWEST_ROWS), _MOST_ROWS),
        work=work + _WORK_OUTSIDE_TORCH * (function.looped or opaque),
    )


def _graph(value: Tensor) -> set[Any]:
    """The nodes of autograd that helped to make `value`."""
    waiting = [value.grad_fn]
    seen = set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return seen


def check_rowwise(function: Batched, x: Tensor) -> None:
    """Refuse a function whose value at a point does not depend on that point alone."""
    apart = torch.cat([function(x[:2]), function(x[2:].flip(0)).flip(0)])
    if not agree(function, function(x), apart):
        raise FormError(TWO_VALUES)


def _batched(looped: Function, x: Tensor) -> Function:
    """Let torch batch a one-point function if it can: that is far faster than a loop."""
    mapped = torch.vmap(lambda row: looped.log_prob(row.clone()))
    try:
        batched = _measured(Function(mapped, False, looped.dtype), x)
    except Exception:  # control flow on values, for one, cannot be batched
        return looped
    return batched if agree(looped, looped(x), batched(x)) else looped


def agree(function: Batched, first: Tensor, second: Tensor) -> bool:
    rounding = 1e3 * max(function.resolution, torch.finfo(function.dtype).eps)
    return torch.allclose(first, second, rtol=rounding, atol=1e-3, equal_nan=True)


def _floats(value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        kind = type(value).__name__
        raise FormError(f"log_prob returned a {kind}, not a tensor of shape (n,). {NOT_TORCH}")
    if not value.is_floating_point():
        raise FormError(f"log_prob must return a floating-point tensor, got {value.dtype}")
    return value
