"""Bounds, and the smooth map from all of space onto their interior."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

BoundPairs = Sequence[tuple[float | None, float | None] | None]
_STEPS_FROM_EDGE = 16  # floats between a bound and the nearest point that the function is given
_NARROWEST = 10.0  # logits. A shorter range leaves over 1% of the interval unresolved.


def _parse(bounds: BoundPairs | None, dim: int) -> list[tuple[float, float]]:
    if bounds is None:
        return [(-math.inf, math.inf)] * dim
    expected = f"bounds must hold {dim} pair(s) (low, high), one for each coordinate"
    try:
        pairs = [
            (-math.inf if low is None else float(low), math.inf if high is None else float(high))
            for low, high in ((None, None) if pair is None else pair for pair in bounds)
        ]
    except (TypeError, ValueError):
        raise ValueError(f"{expected}, as in [(0, None)]; got {bounds!r}") from None
    if len(pairs) != dim:
        raise ValueError(f"{expected}; got {len(pairs)}")
    for j, (low, high) in enumerate(pairs):
        if not low < high:
            raise ValueError(f"bounds[{j}] needs low < high, got ({low}, {high})")
    return pairs


class Bounds:
    """x = low + exp(y), high - exp(y) or low + (high - low) sigmoid(y), by coordinate."""

    def __init__(self, bounds: BoundPairs | None, dim: int, device: torch.device) -> None:
        self.dim = dim
        self.pairs = _parse(bounds, dim)
        self.low, self.high = torch.tensor(self.pairs, dtype=torch.float64, device=device).T
        has_low = self.low.isfinite()
        has_high = self.high.isfinite()
        self.one_sided = has_low ^ has_high
        self.two_sided = has_low & has_high
        self.any = bool((has_low | has_high).any())
        self._edge = torch.where(has_low, self.low, self.high)
        self._side = torch.where(has_low, 1.0, -1.0).double()
        self._one, self._two = self.one_sided.nonzero()[:, 0], self.two_sided.nonzero()[:, 0]
        self._inside = self.low.nextafter(self.high), self.high.nextafter(self.low)
        self._resolved: dict[torch.dtype, tuple[Tensor, Tensor]] = {}

    def describe(self) -> list[list[float | None]]:
        """The pairs, as JSON."""
        return [[edge if math.isfinite(edge) else None for edge in pair] for pair in self.pairs]

    def constrain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The point x in the user's space, strictly inside the bounds, and log |dx/dy|."""
        x = y
        log_jacobian = y.new_zeros(len(y))
        one = self._one
        two = self._two
        if len(one):
            t = y.index_select(1, one)
            x = x.index_copy(1, one, self._edge[one] + self._side[one] * t.exp())
            log_jacobian = log_jacobian + t.sum(1)
        if len(two):
            t = y.index_select(1, two)
            low = self.low[two]
            high = self.high[two]
            # Measuring from the nearer edge keeps the digits there.
            inward = 1 - 2 * (t > 0).to(t)
            share = (inward * t).sigmoid()
            nearer = torch.where(t > 0, high, low)
            x = x.index_copy(1, two, nearer + inward * (high - low) * share)
            log_slopes = inward * t + 2 * (1 - share).log()
            log_jacobian = log_jacobian + log_slopes.sum(1) + (high - low).log().sum()
        return x.clamp(*self._inside) if self.any else x, log_jacobian

    def unconstrain(self, x: Tensor) -> Tensor:
        """The point y that maps to x."""
        above = (x - self.low).log()
        below = (self.high - x).log()
        one = torch.where(self.low.isfinite(), above, below)
        return torch.where(self.two_sided, above - below, torch.where(self.one_sided, one, x))

    def resolved(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The range of y in which numbers of this type can tell x from its bounds."""
        if dtype not in self._resolved:
            self._resolved[dtype] = self._resolve(dtype)
        return self._resolved[dtype]

    def _resolve(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        info = torch.finfo(dtype)
        smallest = info.tiny ** (1 / 3)  # so that a product of three such numbers is not zero

        def log_gap(edge: Tensor) -> Tensor:
            # A power of two is added to the edge without rounding, so the slope there is right.
            gap = (_STEPS_FROM_EDGE * info.eps * edge.abs()).log2().ceil().exp2()
            return gap.clamp_min(smallest).log()

        log_width = (self.high - self.low).log()
        least = torch.where(self.two_sided, log_gap(self.low) - log_width, -math.inf)
        most = torch.where(self.two_sided, log_width - log_gap(self.high), math.inf)
        if bool((most - least < _NARROWEST).any()):
            raise ValueError(f"bounds are too narrow for {dtype} to resolve: shift or rescale them")
        least = torch.where(self.one_sided, log_gap(self._edge), least)
        return least, torch.where(self.one_sided, -math.log(smallest), most)
