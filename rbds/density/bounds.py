"""Bounds, and the smooth map from all of space onto their interior."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

BoundPairs = Sequence[tuple[float | None, float | None] | None]
_STEPS_FROM_EDGE = 16  # floats between a bound and the nearest point that the function is given
_NARROWEST = 10.0  # range of y between two bounds. A shorter one leaves over 1% of x unresolved.


def _parse(bounds: BoundPairs | None, dim: int) -> list[tuple[float, float]]:
    """The pairs (low, high), with an infinity in place of each None."""
    if bounds is None:
        bounds = [None] * dim
    expected = f"bounds must hold {dim} pair(s) (low, high), one for each coordinate"
    try:
        pairs = [_edges(pair) for pair in bounds]
    except (TypeError, ValueError):
        raise ValueError(f"{expected}, as in [(0, None)]; got {bounds!r}") from None
    if len(pairs) != dim:
        raise ValueError(f"{expected}; got {len(pairs)}")
    for j, (low, high) in enumerate(pairs):
        if not low < high:
            raise ValueError(f"bounds[{j}] needs low < high, got ({low}, {high})")
    return pairs


def _edges(pair: tuple[float | None, float | None] | None) -> tuple[float, float]:
    if pair is None:
        return -math.inf, math.inf
    low, high = pair
    return (
        -math.inf if low is None else float(low),
        math.inf if high is None else float(high),
    )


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
        self.free = ~(has_low | has_high)
        self.any = bool((has_low | has_high).any())
        # A coordinate with one bound is edge + side exp(y).
        self._edge = torch.where(has_low, self.low, self.high)
        self._side = torch.where(has_low, 1.0, -1.0).double()
        self._one_sided_axes = self.one_sided.nonzero().flatten()
        self._two_sided_axes = self.two_sided.nonzero().flatten()
        self._just_above_low = self.low.nextafter(self.high)
        self._just_below_high = self.high.nextafter(self.low)
        self._resolved: dict[torch.dtype, tuple[Tensor, Tensor]] = {}

    def describe(self) -> list[list[float | None]]:
        """The pairs, as JSON."""
        return [[edge if math.isfinite(edge) else None for edge in pair] for pair in self.pairs]

    def constrain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The point x in the user's space, strictly inside the bounds, and log |dx/dy|."""
        x = y
        log_jacobian = y.new_zeros(len(y))

        axes = self._one_sided_axes
        if len(axes):
            log_gap = y.index_select(1, axes)
            x = x.index_copy(1, axes, self._edge[axes] + self._side[axes] * log_gap.exp())
            log_jacobian = log_jacobian + log_gap.sum(1)

        axes = self._two_sided_axes
        if len(axes):
            logit = y.index_select(1, axes)
            low = self.low[axes]
            high = self.high[axes]
            width = high - low
            # Measuring from the nearer edge keeps the digits there.
            nearer = torch.where(logit > 0, high, low)
            inward = torch.where(logit > 0, -1, 1).to(logit)
            share = (inward * logit).sigmoid()
            x = x.index_copy(1, axes, nearer + inward * width * share)
            # The sigmoid's slope is share (1 - share), and share is exp(-|logit|) (1 - share).
            log_slopes = inward * logit + 2 * (1 - share).log()
            log_jacobian = log_jacobian + log_slopes.sum(1) + width.log().sum()

        if self.any:
            x = x.clamp(self._just_above_low, self._just_below_high)
        return x, log_jacobian

    def unconstrain(self, x: Tensor) -> Tensor:
        """The point y that maps to x."""
        log_above = (x - self.low).log()
        log_below = (self.high - x).log()
        log_gap = torch.where(self.low.isfinite(), log_above, log_below)
        y = torch.where(self.one_sided, log_gap, x)
        return torch.where(self.two_sided, log_above - log_below, y)

    def resolved(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The least and the most y for which numbers of this type can tell x from its bounds."""
        if dtype not in self._resolved:
            self._resolved[dtype] = self._resolve(dtype)
        return self._resolved[dtype]

    def _resolve(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        info = torch.finfo(dtype)
        smallest = info.tiny ** (1 / 3)  # so that a product of three such numbers is not zero

        def log_least_gap(edge: Tensor) -> Tensor:
            gap = _STEPS_FROM_EDGE * info.eps * edge.abs()
            # A power of two is added to the edge without rounding, so the slope there is right.
            power_of_two = gap.log2().ceil().exp2()
            return power_of_two.clamp_min(smallest).log()

        log_width = (self.high - self.low).log()
        least = torch.where(self.two_sided, log_least_gap(self.low) - log_width, -math.inf)
        most = torch.where(self.two_sided, log_width - log_least_gap(self.high), math.inf)
        if (most - least < _NARROWEST).any():
            raise ValueError(f"bounds are too narrow for {dtype} to resolve: shift or rescale them")
        least = torch.where(self.one_sided, log_least_gap(self._edge), least)
        most = torch.where(self.one_sided, -math.log(smallest), most)
        return least, most
