"""A user's density as the sampler sees it: on all of space, in float64, checked and counted."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rbds.checks import whole_number
from rbds.density.bounds import BoundPairs, Bounds
from rbds.density.function import DOMAIN_ERRORS, Function
from rbds.density.warp import Warp

_KEPT_SUSPECTS = 32


class Points(NamedTuple):
    """Points (n, dim), with the log-density (n,) and its gradient (n, dim) at each."""

    x: Tensor
    log_p: Tensor
    score: Tensor

    def take(self, index: Tensor) -> "Points":
        return Points(*(part[index] for part in self))

    def join(self, other: "Points") -> "Points":
        return Points(*map(torch.cat, zip(self, other, strict=True)))

    def replace(self, chosen: Tensor, other: "Points") -> "Points":
        """`other` in the rows where `chosen` is true."""
        return Points(
            torch.where(chosen[:, None], other.x, self.x),
            torch.where(chosen, other.log_p, self.log_p),
            torch.where(chosen[:, None], other.score, self.score),
        )


def parse_names(names: Sequence[str] | None, dim: int) -> tuple[str, ...]:
    """One distinct name for each coordinate; x1, x2, ... by default."""
    if names is None:
        return tuple(f"x{j + 1}" for j in range(dim))
    listed = list(names) if hasattr(names, "__iter__") and not isinstance(names, str | set) else []
    if not listed or not all(isinstance(name, str) and name for name in listed):
        raise TypeError(f"names must be a list of non-empty strings, got {names!r}")
    if len(listed) != dim or len(set(listed)) != dim:
        raise ValueError(f"names must hold {dim} distinct names, one a coordinate; got {listed!r}")
    return tuple(map(str, listed))


class Density:
    """log π in unconstrained coordinates, Jacobian included.

    A point where the value or gradient is broken counts as having zero density for now, and is
    kept as a suspect: `faults.audit` decides later if it was a fault or a harmless overflow.
    """

    def __init__(
        self,
        log_prob: Callable[[Tensor], Any],
        dim: int,
        bounds: BoundPairs | None,
        vectorized: bool,
        device: torch.device,
    ) -> None:
        self.dim, self.device = whole_number("dim", dim), device
        self.function = Function(log_prob, self.dim, vectorized)
        self.bounds = Bounds(bounds, self.dim, device)
        self.warp: Warp | None = None
        self.evaluations = 0
        self.on_evaluation: Callable[[int], object] | None = None
        self.suspects = torch.empty(0, self.dim, dtype=torch.float64, device=device)

    def to_user(self, y: Tensor) -> Tensor:
        """The points in the user's space."""
        return self.bounds.constrain(y if self.warp is None else self.warp.stretch(y)[0])[0]

    def log_prob(self, y: Tensor) -> Tensor:
        """The log-density alone."""
        return self.evaluate(y, gradient=False).log_p

    def evaluate(self, y: Tensor, gradient: bool = True, watch: bool = True) -> Points:
        """The log-density and its gradient. With `watch`, broken points become suspects."""
        points = self.raw(y, gradient)
        usable = points.log_p.isfinite() & points.score.isfinite().all(1)
        if bool(usable.all()):
            return points
        if watch:
            broken = y[~usable & (points.log_p != -math.inf) & y.isfinite().all(1)]
            suspects = torch.cat([self.suspects, broken])
            if len(suspects) > 2 * _KEPT_SUSPECTS:  # the first and the latest
                suspects = torch.cat([suspects[:_KEPT_SUSPECTS], suspects[-_KEPT_SUSPECTS:]])
            self.suspects = suspects
        nothing = Points(y, torch.full_like(points.log_p, -math.inf), torch.zeros_like(y))
        return nothing.replace(usable, points)

    def raw(self, y: Tensor, gradient: bool = True) -> Points:
        """The same, with NaN and infinity left as they came."""
        self.evaluations += len(y)
        if self.on_evaluation:
            self.on_evaluation(len(y))
        if self.warp is None:
            return self._unwarped(y, gradient)
        stretched, log_jacobian = self.warp.stretch(y)
        _, log_p, score = self._unwarped(stretched, gradient)
        if gradient:
            score = torch.where(
                self.warp.heavy, score * self.warp.scale * y.cosh() + y.tanh(), score
            )
        return Points(y, log_p + log_jacobian, score)

    def _unwarped(self, y: Tensor, gradient: bool) -> Points:
        # Closer to a bound than floats can resolve, the density goes on as a power law.
        resolved = y.clamp(*self.bounds.resolved(self.function.dtype)) if self.bounds.any else y
        beyond = self.bounds.any and not torch.equal(resolved, y)
        parts = [
            self._call(rows, gradient or beyond) for rows in resolved.split(self.function.rows)
        ]
        log_p, score = map(torch.cat, zip(*parts, strict=True))
        if beyond:
            tail = torch.where(
                (y != resolved) & log_p.isfinite()[:, None], score * (y - resolved), 0
            )
            log_p = log_p + tail.sum(1)
        return Points(y, log_p, score if gradient else torch.zeros_like(y))

    def _call(self, y: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        y = y.detach().requires_grad_(gradient)
        try:
            with torch.set_grad_enabled(gradient):
                x, log_jacobian = self.bounds.constrain(y)
                log_p = self.function(x) + log_jacobian
                total = log_p.sum()
        except DOMAIN_ERRORS:
            # One bad row spoils the call, so halve it until that row stands alone.
            if len(y) == 1:
                return y.new_full((1,), math.nan), torch.zeros_like(y)
            first, second = (self._call(half, gradient) for half in y.chunk(2))
            return torch.cat([first[0], second[0]]), torch.cat([first[1], second[1]])
        if not (gradient and total.requires_grad):
            return log_p.detach(), torch.zeros_like(y)
        return log_p.detach(), torch.autograd.grad(total, y, materialize_grads=True)[0]
