"""The search for peaks: climb from a wide cloud, then look for what the peaks do not explain."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.randomness import categorical, normal
from rbds.refined.charts import Charts
from rbds.refined.peaks import MOST_PEAKS, climb, gaussians_at_peaks

_SCOUTS = 2800  # in each cloud
_PROMOTED = 4  # scouts of each cloud that become climbers
_SPREAD_SHARES = (0.1, 0.2, 0.3, 0.4, 0.55, 0.8, 1.5)  # clouds as shares of the start's width
_PEAK_MULTIPLES = (3, 5, 10, 30)  # clouds as multiples of a peak's own shape
_MOST_WAVES = 3


class Peaks(NamedTuple):
    """A Gaussian at each peak, and the largest width that any peak has along each axis."""

    charts: Charts
    widths: Tensor


def _surprising(
    density: Density, charts: Charts, spread: Tensor, count: int, rng: Generator
) -> Points:
    """Scouts at which the density has fallen least, compared with what the known peaks predict.

    A narrow mode has a small basin that few climbers start in. A scout costs one evaluation
    where a climber costs dozens, so many more can be sent.
    """
    heights = density.evaluate(charts.means, gradient=False, watch=False).log_p
    chosen = []
    for scale in (*_SPREAD_SHARES, *_PEAK_MULTIPLES):
        labels = categorical(rng, torch.ones_like(charts.masses), count)
        noise = scale * normal(rng, count, density.dim)
        if scale in _PEAK_MULTIPLES:
            x = charts.to_global(noise, labels)
        else:  # half around the origin, and half around the peaks
            x = spread * noise
            x[::2] += charts.means[labels[::2]]
        fall = heights.max() - density.evaluate(x, gradient=False, watch=False).log_p
        predicted = heights.max() - (heights[:, None] - charts.distances(x) / 2).amax(0)
        share = (fall + 5) / (predicted + 5)
        lowest = share.topk(min(_PROMOTED, count), largest=False)
        chosen.append(x[lowest.indices[lowest.values < 0.99]])
    found = density.evaluate(torch.cat([charts.means[:1], *chosen]), watch=False)
    return found.take(found.log_p.isfinite())


def find_peaks(
    density: Density, starts: Points, spread: Tensor, effort: float, rng: Generator
) -> Peaks:
    """The distinct peaks that may hold mass."""
    ends, settled = climb(density, starts)
    known = 0
    for wave in range(_MOST_WAVES + 1):
        summit = ends.x[ends.log_p.argmax()]
        faults.check_bounded_climb(summit)
        faults.audit(density, summit[None])
        charts, widths = gaussians_at_peaks(density, ends, settled)
        if len(charts) <= known or len(charts) >= MOST_PEAKS or wave == _MOST_WAVES:
            break
        known = len(charts)
        scouts = _surprising(density, charts, spread, math.ceil(effort * _SCOUTS), rng)
        if len(scouts.x) <= 1:
            break
        more, more_settled = climb(density, scouts, variances=(widths / 4) ** 2)
        ends, settled = ends.join(more), torch.cat([settled, more_settled])
    return Peaks(charts, widths)
