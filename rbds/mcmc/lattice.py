"""A lattice scan: values of the density on a fine rank-1 lattice, in search of narrow hills.

A narrow peak has a small basin, in which few runs of BFGS start. A value costs a hundredth of a
run, so far more places can be tried. Point i of the lattice is i·g mod n. So each coordinate
takes n distinct values, and a point's neighbours lie at the same offsets of i everywhere.
"""

import math

import torch
from torch import Generator, Tensor

from rbds.density import Density
from rbds.mcmc.cloud import Cloud
from rbds.tools.randomness import integers, uniform

MOST_DIM = 10  # beyond it, no affordable lattice is finer than the starts of BFGS
_WORK = 3e8  # of one scan: from half a second to one, by the machine
_OWN_WORK = 8  # of making one coordinate of one point
_FINEST = {1: 17, 2: 18, 3: 20, 4: 21, 5: 23}  # log₂ of the most points, by dimension
_COARSE = 17  # log₂ of the most points, above five dimensions
_FEWEST = 10  # log₂ of the fewest points
_MOST = 24  # log₂ of the most points with any effort, since a point takes some 30 bytes
_LATTICES_TRIED = 8  # at most, of which the most even one is kept
_TRIAL_NUMBERS = 2**20  # that trying the lattices may take
BUDGET_SHARE = 0.1  # of max_evaluations, that one scan or one look may take
VALUES_PER_CLIMB = 256  # in a scan or a look, so that its climbs cost no more than its values
_BLOCK = 2**17


def work_of_a_point(density: Density) -> float:
    return density.function.work + _OWN_WORK * density.dim


def affordable(density: Density, effort: float) -> int:
    """How many points a scan may have: a power of two, and more for a cheaper function."""
    paid = math.log2(_WORK / work_of_a_point(density))
    wanted = round(min(paid, _FINEST.get(density.dim, _COARSE)) + math.log2(effort))
    most = min(_MOST, math.log2(BUDGET_SHARE * max(density.meter.left, 1)))
    return int(2 ** max(math.floor(min(wanted, most)), _FEWEST))


def rank_one_lattice(count: int, dim: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """The g whose points keep farthest apart, of a few, and the offsets of their neighbours."""
    # With g₁ = 1, offset k moves k/count along the first axis, so near ones are small.
    reach = min(count // 2, math.ceil(2 * count ** (1 - 1 / dim)) + 2 * dim)
    offsets = torch.arange(1, reach + 1, device=generator.device)
    tried = []
    for _ in range(min(max(_TRIAL_NUMBERS // (reach * dim), 2), _LATTICES_TRIED)):
        g = 2 * integers(generator, count // 2, dim) + 1
        g[0] = 1
        gaps = ((offsets[:, None] * g + count // 2) & (count - 1)) - count // 2
        nearest = gaps.square().sum(1).topk(2 * dim, largest=False)
        tried.append((int(nearest.values[0]), g, offsets[nearest.indices]))
    _, g, near = max(tried, key=lambda entry: entry[0])
    return g, torch.cat([near, -near])


def scan(density: Density, cloud: Cloud, count: int, rng: Generator) -> Tensor:
    """The points of the lattice that stand above all their neighbours, highest first."""
    g, neighbours = rank_one_lattice(count, density.dim, rng)
    shift = uniform(rng, density.dim)

    def place(index: Tensor) -> Tensor:
        return cloud.at((((index[:, None] * g) & (count - 1)).double() / count + shift).frac())

    values = shift.new_empty(count)
    tops = torch.arange(count, device=shift.device)
    for block, index in zip(values.split(_BLOCK), tops.split(_BLOCK), strict=True):
        block.copy_(density.log_prob(place(index)))
    tops = tops[values.isfinite()]
    for offset in neighbours:
        tops = tops[values[tops] >= values[(tops + offset) & (count - 1)]]
    return place(tops[values[tops].argsort(descending=True)])
