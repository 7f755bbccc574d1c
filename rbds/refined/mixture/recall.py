"""Giving a chart back to a peak that the search found and the particles then lost.

No chain crosses to a separate mode. So once a light one has no particles, only the list of peaks
remembers it.
"""

import math

import torch
from torch import Generator, Tensor

from rbds.density import Density
from rbds.mcmc.charts import Charts, moments
from rbds.refined.mixture.coordinates import Coordinates
from rbds.refined.mixture.stage import Mixture
from rbds.refined.proposal import Sample
from rbds.tools.randomness import LOG_2PI, normal

_LEAST_MASS = 1e-4  # by Laplace's estimate: a tenth of a typical error of log Z
_LOST = 7.0  # the log weight at a peak beyond which draws hardly ever come there
_FITTED = 2.0  # nats of misfit. A poorer mixture is thin at every peak.
_MOST_RECALLED = 12  # in one round
_SHARES = (0.02, 0.5)  # the least and most mass that they get together
_POINTS_PER_DIM = 16  # that carry a peak's Gaussian over into the mixture's coordinates


def recall(
    density: Density, mixture: Mixture, peaks: Charts | None, sample: Sample, generator: Generator
) -> Mixture:
    """The mixture, with a chart more for each of the heaviest peaks that it leaves out."""
    if peaks is None or len(peaks) == 1 or sample.misfit > _FITTED:
        return mixture
    heights = density.log_prob(peaks.means) - sample.log_z
    z, log_slopes = mixture.coordinates.straighten(peaks.means)
    lost = heights - log_slopes - mixture.charts.log_prob(z) > _LOST
    log_masses = heights + peaks.log_volumes + density.dim * LOG_2PI / 2
    order = log_masses.argsort(descending=True)
    chosen = order[(lost & (log_masses > math.log(_LEAST_MASS)))[order]][:_MOST_RECALLED]
    if not len(chosen):
        return mixture
    lacking = Charts(log_masses[chosen].softmax(0), peaks.means[chosen], peaks.roots[chosen])
    if not mixture.coordinates.plain:
        each = [_carried(lacking, k, mixture.coordinates, generator) for k in range(len(chosen))]
        means, roots = (torch.cat(parts) for parts in zip(*each, strict=True))
        lacking = Charts(lacking.masses, means, roots)
    if not bool(lacking.roots.isfinite().all()):
        return mixture
    share = float(log_masses[chosen].exp().sum().clamp(*_SHARES))
    return mixture._replace(charts=mixture.charts.beside(lacking, share))


def _carried(
    peaks: Charts, k: int, coordinates: Coordinates, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The mean and the root that the Gaussian at peak k has in these coordinates."""
    dim = peaks.means.shape[1]
    x = peaks.means[k] + normal(generator, _POINTS_PER_DIM * max(dim, 8), dim) @ peaks.roots[k].T
    z = coordinates.straighten(x)[0]
    carried = moments(z, torch.ones_like(z[None, :, 0]), diagonal=False)
    return carried.means, carried.roots
