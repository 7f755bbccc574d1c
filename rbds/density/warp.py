"""A change of coordinates that turns power-law tails into exponential ones."""

from typing import NamedTuple

import torch
from torch import Tensor

_HEAVY = 2.2  # the 99.6% range over the 90% range: 1.75 for a normal, 2.5 for a t with 5 degrees


class Warp(NamedTuple):
    """y = centre + scale sinh(z) in the coordinates marked `heavy`, and y = z in the others."""

    heavy: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def fitted(cls, y: Tensor) -> "Warp":
        """The warp for the coordinates in which a sample has heavy tails."""
        levels = y.new_tensor([0.25, 0.05, 0.002])
        half, most, nearly_all = y.quantile(1 - levels, 0) - y.quantile(levels, 0)
        return cls(nearly_all > _HEAVY * most, y.median(0).values, half / 2)

    def stretch(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """y, and log |dy/dz|."""
        inner = torch.where(self.heavy, z, 0)
        log_slopes = torch.where(self.heavy, self.scale.log() + inner.cosh().log(), 0)
        return torch.where(self.heavy, self.centre + self.scale * inner.sinh(), z), log_slopes.sum(
            1
        )

    def squeeze(self, y: Tensor) -> Tensor:
        """z, the inverse."""
        return torch.where(self.heavy, ((y - self.centre) / self.scale).asinh(), y)
