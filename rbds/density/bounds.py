"""Bounds, and the smooth map from all of space onto their interior."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

BoundPairs = Sequence[tuple[float | None, float | None] | None]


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
        self.pairs = _parse(bounds, dim)
        self.low, self.high = torch.tensor(self.pairs, dtype=torch.float64, device=device).T
        has_low, has_high = self.low.isfinite(), self.high.isfinite()
        self.one_sided, self.two_sided = has_low ^ has_high, has_low & has_high
        self.any = bool((has_low | has_high).any())
        self._edge = torch.where(has_low, self.low, self.high)
        self._side = torch.where(has_low, 1.0, -1.0).double()

    def constrain(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The point x in the user's space, strictly inside the bounds, and log |dx/dy|."""
        if not self.any:
            return y, y.new_zeros(len(y))
        x, one, two = y.clone(), self.one_sided, self.two_sided
        x[:, one] = self._edge[one] + self._side[one] * y[:, one].exp()
        t, low, high = y[:, two], self.low[two], self.high[two]
        # Measuring from the nearer edge keeps the digits there.
        near_low, near_high = low + (high - low) * t.sigmoid(), high - (high - low) * (-t).sigmoid()
        x[:, two] = torch.where(t < 0, near_low, near_high)
        squeeze = (high - low).log() + logsigmoid(t) + logsigmoid(-t)
        inside = x.clamp(self.low.nextafter(self.high), self.high.nextafter(self.low))
        return inside, y[:, one].sum(1) + squeeze.sum(1)

    def resolved(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The range of y in which numbers of this type can tell x from its bounds."""
        info = torch.finfo(dtype)
        smallest = info.tiny ** (1 / 3)

        def log_gap(edge: Tensor) -> Tensor:
            return (16 * info.eps * edge.abs()).clamp_min(smallest).log()

        log_width = (self.high - self.low).log()
        least = torch.where(self.two_sided, log_gap(self.low) - log_width, -math.inf)
        most = torch.where(self.two_sided, log_width - log_gap(self.high), math.inf)
        if bool((most - least < 10).any()):
            raise ValueError(f"bounds are too narrow for {dtype} to resolve: shift or rescale them")
        least = torch.where(self.one_sided, log_gap(self._edge), least)
        return least, torch.where(self.one_sided, -math.log(smallest), most)
