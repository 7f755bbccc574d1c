"""The arcsinh map (Johnson's S_U), which makes heavy or skewed margins nearly normal."""

from typing import NamedTuple

import torch
from torch import Tensor

from rbds.mcmc.margins import asinh

_WORTH_A_MAP = 0.004  # nats: eight times what chance gives to two parameters and 2,000 particles
_CENTRES = (-3.0, -1.5, -0.7, -0.3, 0.0, 0.3, 0.7, 1.5, 3.0)  # tried, in quartile half-ranges
_SCALES = (0.5, 1.0, 2.0, 3.5)
_STRAIGHT = 0.97  # a correlation: 0.98 for tails like exp(-|z|) and for a flat law
_LISTED_HUMPS = 7  # coordinates with two humps each, which make 128 modes
_GAP = 2.0  # one hump gives at most 1.5, and two that are well apart give 4 or more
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


def fit_arcsinh(u: Tensor) -> ArcsinhMap:
    """For each coordinate, the centre and scale that make it most nearly normal given the others.

    Its margin alone would mislead: a map that mends a margin can bend a tight correlation.
    """
    low, middle, high = u.quantile(u.new_tensor([0.25, 0.5, 0.75]), 0)
    unit = ((high - low) / 2).clamp_min(1e-200)
    v = (u - middle) / unit
    tried = torch.cartesian_prod(*map(u.new_tensor, (_CENTRES, _SCALES)))
    others = ((v - v.mean(0)) / v.std(0)).nan_to_num(0, 0, 0)
    precision = torch.linalg.pinv(others.T @ others / len(v), hermitian=True)

    def log_spread(z: Tensor) -> Tensor:
        """Of each column of z, about its regression on the other columns of u."""
        z = z - z.mean(0)
        covariances = others.T @ z / len(z)
        slopes = precision @ covariances
        explained = (covariances * slopes).sum(0) - slopes.diag().square() / precision.diag()
        return (z.square().mean(0) - explained).log() / 2

    gains = []
    for centre, scale in tried:
        z, slopes = asinh((v - centre) / scale)
        gains.append(-log_spread(z) - slopes.log_().mean(0) - scale.log())
    gain, best = (torch.stack(gains) + log_spread(v)).max(0)
    centre, scale = tried[best].T
    z = ((v - centre) / scale).asinh()
    heavy = (gain > _WORTH_A_MAP) & _nearly_normal(z)
    # The map gains on two humps too, by sharpening them. That hinders a corrector, which must
    # cross between them once they make more modes than components could list.
    humps = _has_a_gap(z)
    if int(humps.sum()) > _LISTED_HUMPS:
        heavy &= ~humps
    return ArcsinhMap(heavy, middle + unit * centre, unit * scale)


def _nearly_normal(z: Tensor) -> Tensor:
    """Whether each column lies close to a line in a normal quantile plot."""
    levels = (torch.arange(len(z), dtype=z.dtype, device=z.device) + 0.5) / len(z)
    scores = torch.special.ndtri(levels)[:, None]
    return torch.cosine_similarity(z.sort(0).values - z.mean(0), scores, dim=0) > _STRAIGHT


def _has_a_gap(z: Tensor) -> Tensor:
    """Whether each column's normal quantile plot is far steeper in one place than in most."""
    levels = torch.linspace(0.05, 0.95, 19, dtype=z.dtype, device=z.device)
    slopes = z.quantile(levels, 0).diff(dim=0) / torch.special.ndtri(levels).diff()[:, None]
    return slopes.amax(0) > _GAP * slopes.median(0).values
