"""The arcsinh map, with which older saved samplers drew in heavy tails. No fit makes one."""

from typing import NamedTuple

import torch
from torch import Tensor

_FARTHEST = 200.0  # sinh would overflow not far beyond


class ArcsinhMap(NamedTuple):
    """u = centre + scale sinh(z) in the coordinates marked `heavy`, and u = z in the others."""

    heavy: Tensor
    centre: Tensor
    scale: Tensor

    def straighten(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """z, and log |dz/du|."""
        z = torch.where(self.heavy, ((u - self.centre) / self.scale).asinh(), u)
        return z, -self.restore(z)[1]

    def restore(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """u, and log |du/dz|."""
        inner = z.clamp(-_FARTHEST, _FARTHEST)
        log_slopes = torch.where(self.heavy, self.scale.log() + inner.cosh().log(), 0)
        u = torch.where(self.heavy, self.centre + self.scale * inner.sinh(), z)
        return u, log_slopes.sum(1)
