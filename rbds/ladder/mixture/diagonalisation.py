"""Simultaneous diagonalisation: axes along which latent variables are independent, given scales.

In a state-space or hierarchical model, the latent precision is a sum such as Q₁/σ₁² + Q₂/σ₂².
One set of axes makes both matrices diagonal, and so makes the sum diagonal for all σ. Along each
such axis the law is a product of two Gaussians, a form that the triangular map holds exactly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from rbds.density import Points
from rbds.mcmc.moves import Target

_MOST_SCALES = 3  # as many as a triangular map has parents for a spread
_GOVERNED = 3.5  # curvatures that a scale must change. A latent variable changes only the scales'.
_FELT = (1e-3, 0.1, 1.0, 3.0)  # relative changes of a curvature that count in full, by guess
_PROBE = 0.3  # of a coordinate's width given the others


class Diagonalisation(NamedTuple):
    """u = (y - centre) axes. The scales keep their own axes."""

    centre: Tensor
    axes: Tensor
    inverse: Tensor
    log_volume: Tensor

    def straighten(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """u, and log |du/dy|."""
        return (y - self.centre) @ self.axes, self.log_volume.expand(len(y))

    def restore(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """y, and log |dy/du|."""
        return self.centre + u @ self.inverse, -self.log_volume.expand(len(u))


def diagonalisations(
    evaluate: Target, particles: Points
) -> Iterator[tuple[Diagonalisation, Tensor]]:
    """For each guess at which coordinates are scales, the new axes and that guess."""
    y = particles.x
    spreads = particles.x.std(0)
    widths = (_PROBE / particles.score.abs().median(0).values).fmin(spreads)
    centre = y[((y - y.median(0).values) / spreads).norm(dim=1).argmin()]
    curvature, slopes = _probe(evaluate, centre, widths)
    changes = (slopes * spreads / curvature.diag()[:, None]).abs().nan_to_num(0).fill_diagonal_(0)
    guesses = torch.stack([(changes / felt).clamp_max(1).sum(0) > _GOVERNED for felt in _FELT])
    for scales in guesses.unique_consecutive(dim=0):
        if not 0 < int(scales.sum()) <= _MOST_SCALES:
            continue
        # Alternate signs, so that the ratio of two scales changes.
        shift = spreads * scales * (-1) ** scales.cumsum(0)
        latent = (~scales).nonzero()[:, 0]
        first = _probe(evaluate, centre + shift, widths)[0][latent][:, latent]
        second = _probe(evaluate, centre - shift, widths)[0][latent][:, latent]
        root, failed = torch.linalg.cholesky_ex(first + second)
        if failed or not bool(root.isfinite().all()):
            continue
        whitener = root.inverse()
        axes = torch.ones_like(centre).diag()
        vectors = torch.linalg.eigh(whitener @ first @ whitener.T).eigenvectors
        axes[latent[:, None], latent] = root @ vectors
        yield (
            Diagonalisation(centre, axes, axes.inverse().contiguous(), root.diag().log().sum()),
            scales,
        )


def _probe(evaluate: Target, at: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the Hessian, and [i, j]: the slope of its ith diagonal entry along axis j."""
    scores = evaluate(torch.cat([at + widths.diag(), at - widths.diag(), at[None]])).score
    ahead, behind, here = scores.split(len(at))
    steps = widths[:, None]
    curvature = (behind - ahead) / (2 * steps)
    return (curvature + curvature.T) / 2, (2 * here - ahead - behind) / steps**2
