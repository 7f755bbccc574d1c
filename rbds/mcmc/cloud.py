"""The cloud from which a search starts: the prior, or a guess at where the mass may lie."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import softplus

from rbds.density.prior import LOGITS, Prior
from rbds.tools.randomness import uniform


class Cloud(NamedTuple):
    """Independent logistic laws. At centre 0 and scale 1, that is uniform between two bounds.

    With `quantiles`, each is bent to pass through them, and the rest only sums it up.
    """

    centre: Tensor
    scale: Tensor
    quantiles: Tensor | None = None

    @classmethod
    def of(cls, prior: Prior) -> "Cloud":
        low, centre, high = prior.quantiles[[len(LOGITS) * k // 4 for k in (1, 2, 3)]]
        return cls(centre, (high - low) / float(LOGITS[-1]), prior.quantiles)

    @property
    def spread(self) -> Tensor:
        """The standard deviations."""
        return self.scale * math.pi / math.sqrt(3)

    def at(self, levels: Tensor) -> Tensor:
        """The points with these values of the distribution function."""
        if self.quantiles is None:
            return self.centre + self.scale * levels.logit(1e-12)
        return _interpolate(levels.logit(1e-12), _logits(self.quantiles), self.quantiles)[0]

    def draw(self, count: int, generator: Generator) -> Tensor:
        return self.at(uniform(generator, count, len(self.centre)))

    def log_prob(self, y: Tensor) -> Tensor:
        logits = (y - self.centre) / self.scale
        slopes = 1 / self.scale
        if self.quantiles is not None:
            logits, slopes = _interpolate(y, self.quantiles, _logits(self.quantiles))
        return (slopes.log() - softplus(logits) - softplus(-logits)).sum(1)


def _logits(quantiles: Tensor) -> Tensor:
    return quantiles.new_tensor(LOGITS)[:, None].expand_as(quantiles)


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """A broken line for each column, and its slope. The first and last pieces go on for ever."""
    piece = torch.searchsorted(knots[1:-1].T.contiguous(), x.T.contiguous()).T
    slopes = (values.diff(dim=0) / knots.diff(dim=0)).gather(0, piece)
    return values.gather(0, piece) + slopes * (x - knots.gather(0, piece)), slopes
