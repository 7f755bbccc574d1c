"""Calling a log-density in torch: learning its shape and type, and refusing a wrong one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, Literal, Protocol, get_args

import torch
from torch import Tensor

from rbds.density.cost import cost_of
from rbds.tools.torch_modes import own_modes
from rbds.tools.worker import FormError, is_one_per_row, one_point_advice, shape_advice

NOT_TORCH = (
    "If log_prob uses NumPy, SciPy, math, float() or .item(), pass numpy=True to rbds.fit or "
    "rbds.sample. Otherwise it must be written in torch operations, for its gradient"
)
TWO_VALUES = (
    "log_prob gave two values at one point. It must be deterministic, and treat each "
    "row on its own: look for random numbers, or a sum or mean over the whole batch"
)
LogProb = Callable[[Any], Any]
# What a function needs of autograd, even when only its values are wanted. One that differentiates
# inside needs it on, and its argument either "tracked" or else "untracked", to track it itself.
Autograd = Literal["nothing", "tracked", "untracked"]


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
    dtype: torch.dtype  # the type in which it takes its argument
    autograd: Autograd = "nothing"
    paired: bool = False  # whether a lone row must be given twice, as `squeeze` would spoil it
    # `inspect` measures these three.
    resolution: float = 0.0  # the relative rounding of the function's result
    rows: int = 1  # how many points to pass at once
    work: float = 0.0  # what one point costs, in the units of `rbds.density.cost`

    def __call__(self, x: Tensor) -> Tensor:
        return self.as_returned(x).to(x.dtype)

    def as_returned(self, x: Tensor) -> Tensor:
        """The values, in the function's own type."""
        if self.paired and len(x) == 1:
            return self.as_returned(x.repeat(2, 1))[:1]
        if self.autograd == "nothing":
            return self._called(x)
        attached = self.autograd == "tracked" and torch.is_grad_enabled() and x.requires_grad
        with torch.inference_mode(False), torch.enable_grad():
            if attached:
                return self._called(x)
            own = x.detach().clone().requires_grad_(self.autograd == "tracked")
            return self._called(own).detach()

    def _called(self, x: Tensor) -> Tensor:
        x = x.to(self.dtype, copy=True)
        if self.looped:
            return torch.stack([self._at_one_point(row.clone()) for row in x])
        value = _floats(self.log_prob(x))
        if not is_one_per_row(value.shape, len(x)):
            raise FormError(shape_advice(tuple(x.shape), tuple(value.shape)))
        return value.reshape(-1)

    def _at_one_point(self, x: Tensor) -> Tensor:
        value = self.log_prob(x)
        if isinstance(value, int | float):  # as in `return -math.inf`
            return x.new_tensor(float(value))
        value = _floats(value)
        if value.numel() != 1:
            raise FormError(one_point_advice(tuple(x.shape), tuple(value.shape)))
        return value.reshape(())


@own_modes()
def inspect_tensors(log_prob: LogProb, vectorized: bool, trials: Sequence[Tensor]) -> Function:
    """Learn how to call `log_prob`, from the first of the small batches `trials` that it accepts.

    Any exception may just mean that a batch lies outside the domain. So the function is refused
    only if it raises on all of them, in float64 and in float32.
    """
    first_error = None
    for dtype, x, autograd in product((torch.float64, torch.float32), trials, get_args(Autograd)):
        try:
            function = _measured(Function(log_prob, not vectorized, dtype, autograd), x)
            if not vectorized:
                return _batched(function, x)
            check_rowwise(function, x)
            return replace(function, paired=not takes_a_lone_row(function, x, function(x)))
        except FormError:
            raise
        except Exception as error:
            if first_error is None:
                first_error = error
    if "numpy" in str(first_error).lower():
        raise FormError(f"{NOT_TORCH} (it raised: {first_error})") from first_error
    argument = trials[0] if vectorized else trials[0][0]
    raise FormError(
        f"log_prob failed on every tensor of shape {tuple(argument.shape)} that was tried, in "
        f"float64 and in float32: {first_error!r:.300}. Check dim, pass bounds if it has a limited "
        f"support, and pass vectorized=False if it takes one point at a time. {NOT_TORCH}"
    ) from first_error


def _measured(function: Function, x: Tensor) -> Function:
    """The function, with what its calls at `x` show of its rounding and its cost."""
    with torch.enable_grad():
        values = function.as_returned(x.clone().requires_grad_())
        work, rows = cost_of(function.as_returned, x, values, function.looped)
    resolution = torch.finfo(values.dtype).eps
    return replace(function, resolution=resolution, rows=rows, work=work)


def _batched(looped: Function, x: Tensor) -> Function:
    """Let torch batch a one-point function if it can: that is far faster than a loop."""
    values = looped(x)
    mapped = partial(_call_mapped, looped.log_prob)
    try:
        batched = _measured(Function(mapped, looped=False, dtype=looped.dtype), x)
        return batched if agree(looped, values, batched(x)) else looped
    except Exception:  # control flow on values, for one, cannot be batched
        return looped


def _call_mapped(log_prob: LogProb, x: Tensor) -> Tensor:
    return torch.vmap(lambda row: log_prob(row.clone()))(x)


def takes_a_lone_row(function: Batched, x: Tensor, values: Tensor) -> bool:
    """Whether the function gives its highest of the `values` again, in a batch of that one row."""
    row = values.nan_to_num(-torch.inf).argmax()[None]
    try:
        return agree(function, values[row], function(x[row]))
    except Exception:  # a `squeeze` within it has dropped the batch's axis
        return False


def check_rowwise(function: Batched, x: Tensor) -> None:
    """Refuse a function whose values change if their batch is split, or put in another order."""
    head = function(x[:2])
    tail = function(x[2:].flip(0)).flip(0)
    if not agree(function, function(x), torch.cat([head, tail])):
        raise FormError(TWO_VALUES)


def agree(function: Batched, first: Tensor, second: Tensor) -> bool:
    """Whether two sets of the function's values differ by no more than a long sum's rounding."""
    rounding = 1e3 * max(function.resolution, torch.finfo(function.dtype).eps)
    return torch.allclose(first, second, rtol=rounding, atol=1e-3, equal_nan=True)


def _floats(value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        kind = type(value).__name__
        raise FormError(f"log_prob returned a {kind}, not a tensor of shape (n,). {NOT_TORCH}")
    if not value.is_floating_point():
        raise FormError(f"log_prob must return a floating-point tensor, got {value.dtype}")
    return value
