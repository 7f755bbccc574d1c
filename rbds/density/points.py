"""A batch of points, kept together with the log-density and its gradient at each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Points(NamedTuple):
    """Points (n, dim), with the log-density (n,) and its gradient (n, dim) at each."""

    x: Tensor
    log_p: Tensor
    score: Tensor

    def take(self, index: Tensor | slice) -> "Points":
        return Points(self.x[index], self.log_p[index], self.score[index])

    def join(self, other: "Points") -> "Points":
        pairs = zip(self, other, strict=True)
        return Points(*map(torch.cat, pairs))

    def replace(self, chosen: Tensor, other: "Points") -> "Points":
        """These points, but with those of `other` in the rows where `chosen` is true."""
        return Points(
            torch.where(chosen[:, None], other.x, self.x),
            torch.where(chosen, other.log_p, self.log_p),
            torch.where(chosen[:, None], other.score, self.score),
        )

    def towards(self, other: "Points", share: float) -> "Points":
        """The blend p^(1 - share) q^share of this density p and `other`, at the same points."""
        log_p = self.log_p + share * (other.log_p - self.log_p)
        score = self.score + share * (other.score - self.score)
        return Points(self.x, log_p, score)

    def broken(self) -> Tensor:
        """The rows with a value or a gradient that no density has. Minus infinity is sound."""
        return ~self._finite() & (self.log_p != -math.inf)

    def broken_as_zero(self) -> "Points":
        """The same points, with zero density in the broken rows."""
        finite = self._finite()
        if finite.all():
            return self
        log_p = self.log_p.where(finite, -math.inf)
        score = self.score.where(finite[:, None], 0)
        return Points(self.x, log_p, score)

    def _finite(self) -> Tensor:
        """The rows whose value and gradient are finite. One NaN or infinity spoils their sum."""
        return (self.log_p + self.score.sum(1)).isfinite()
