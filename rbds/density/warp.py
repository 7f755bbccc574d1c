"""A change of coordinates that turns power-law tails into exponential ones."""

from typing import NamedTuple

import torch
from torch import Tensor

_HEAVY = 5.0  # the 99% range over the 50% range: 3.8 for a normal, 7.6 for a t with 3 degrees


class Warp(NamedTuple):
    """y = centre + scale sinh(z) in the coordinates marked `heavy`, and y = z in the others."""

    heavy: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def fitted(cls, y: Tensor) -> "Warp":
        """The warp for the coordinates in which a sample has heavy tails."""
        far_low, low, centre, high, far_high = y.quantile(y.new_tensor([0.005, 0.25, 0.5, 0.75, 0.995]), 0)
        return cls(far_high - far_low > _HEAVY * (high - low), centre, (high - low) / 2)

    def stretch(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """y, and log |dy/dz|."""
        inner = torch.where(self.heavy, z, 0)
        log_slopes = torch.where(self.heavy, self.scale.log() + inner.cosh().log(), 0)
        return torch.where(self.heavy, self.centre + self.scale * inner.sinh(), z), log_slopes.sum(1)

    def squeeze(self, y: Tensor) -> Tensor:
        """z, the inverse."""
        return torch.where(self.heavy, ((y - self.centre) / self.scale).asinh(), y)
