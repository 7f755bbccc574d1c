"""A product proposal, as in VEGAS (Lepage, 1978): a table for each axis of a component.

A product is known from one slice for each axis, however many wells or heavy tails it has. So one
such component can stand for thousands of peaks.
"""

import math

import torch
from torch import Generator, Tensor

from rbds.density import Density
from rbds.mcmc.components import Components
from rbds.mcmc.margins import Margins, nodes, tabulate, to_axis
from rbds.tools.randomness import log_normal, normal, uniform

_MOST_COMPONENTS = 64  # each costs a look-up for each coordinate of each draw
_SWAPS = 64
_COUPLED = 0.1  # the mean squared effect of a swap, which is some five times the KL it leaves
_UNEXPLAINED = 1.0  # nats by which a peak must stand above the components so far to get its own
_BLOCK = 2**20  # numbers in one call


def cover(density: Density, peaks: Components, rng: Generator) -> tuple[Components, Tensor] | None:
    """Product components that account for all the peaks, and the index of the peak behind each.

    Returns None if the density is no product around one of them, or if too many are needed.
    """
    heights = density.log_prob(peaks.means)
    covered = torch.full_like(heights, -math.inf)
    chosen = list[int]()
    log_masses = []
    tables = []
    while True:
        left = heights > covered + _UNEXPLAINED
        if not bool(left.any()):
            break
        k = int(left.byte().argmax())  # the first, so that a late peak counts as late
        mean = peaks.means[k]
        root = peaks.roots[k]
        if len(chosen) == _MOST_COMPONENTS or not _is_product(density, mean, root, rng):
            return None
        table, log_integrals = tabulate(_along_axes(density, mean, root) - heights[k])
        if not bool(log_integrals.isfinite().all()):  # the function raised on all of a slice
            return None
        chosen.append(k)
        tables.append(table)
        log_masses.append(heights[k] + peaks.log_volumes[k] + log_integrals.sum())
        alone = Components(mean.new_ones(1), mean[None], root[None], Margins(table[None]))
        covered = covered.logaddexp(log_masses[-1] + alone.log_prob(peaks.means))
        covered[k] = math.inf
    if not chosen:
        return None
    masses = torch.stack(log_masses).softmax(0)
    margins = Margins(torch.stack(tables))
    index = torch.tensor(chosen, device=masses.device)
    return Components(masses, peaks.means[index], peaks.roots[index], margins), index


def _is_product(density: Density, mean: Tensor, root: Tensor, rng: Generator) -> bool:
    """If two points swap some of their coordinates, the sum of their log-densities must stay."""
    pairs = normal(rng, 2, _SWAPS, len(mean))
    swapped = torch.where(uniform(rng, _SWAPS, len(mean)) < 0.5, pairs, pairs.flip(0))
    y = torch.cat([pairs, swapped]).flatten(0, 1)
    before, after = (density.log_prob(mean + y @ root.T) - log_normal(y)).view(2, 2, -1).sum(1)
    return float(torch.where(before == after, 0, before - after).square().mean()) < _COUPLED


def _along_axes(density: Density, mean: Tensor, root: Tensor) -> Tensor:
    """The log-density (dim, nodes) on the lines through `mean` along the columns of `root`."""
    y = to_axis(nodes(mean))[:, None]
    values = [
        density.log_prob(torch.addcmul(mean, axes[:, None], y).flatten(0, 1))
        for axes in root.T.split(max(_BLOCK // (len(y) * len(mean)), 1))
    ]
    return torch.cat(values).view(len(mean), -1)
