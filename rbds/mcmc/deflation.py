"""Looking for more modes in the units of those that are known, where those explain too little.

From far away, BFGS always reaches the widest mode. A narrower one has a bounded basin, which few
random starts hit. But a value is far cheaper than a climb. So we probe many points around the known
peaks, and climb only from those where π most exceeds the peaks' own Gaussians. Taking out what is
known, in order to find what is not, is called deflation.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points
from rbds.mcmc.climbing import climb
from rbds.mcmc.lattice import work_of_a_point
from rbds.mcmc.peaks import NEW_MASS, PER_MODE, Peaks, add_peaks, most_peaks
from rbds.tools.randomness import integers, normal, uniform

_WORK = 1e7  # of a look around a lone peak: a thirtieth of a second, since most have no other
_FEWEST_PROBES = 256  # around a lone peak, however costly the function is
_MOST_PROBES = 8192  # around a lone peak, however cheap the function is
_LONE_RUNS = 32  # of BFGS, in a look around a lone peak
_MOST_RUNS = 512  # of BFGS, in a look around several peaks
_SEVERAL = 16  # times as many probes, once a second mode has shown that there may be more
# A basin's share of the space shrinks with each dimension. So the probes around several modes grow
# by this factor for each, until they reach `_SEVERAL`.
_GROWTH = 1.5
_MOST_ROUNDS = 8
_FARTHEST = 1000.0  # widths of the widest peak, in each coordinate
_FROM_ORIGIN = 0.25  # the share of the probes that are centred on the starting cloud
_AT_SPACING = 0.75  # the share of the probes whose radius is from ¼ to 2 times a known peak's
_LONGEST_PUSH = 1.5  # away from a known peak, in its distances from the centre
_UNEXPLAINED = 1.0  # nats
_CAUTION = 0.1  # of a first step, which must not leap out of a narrower mode's basin
_MADE_UP = 32  # modes on which the probes are tried
_APART = 4.0  # widths in each coordinate, from a lone peak to a made-up mode. It hardly matters.
_UNEQUAL = 0.95  # a ratio of two modes' widths, beyond what a slight skew would give
_LEVEL = 0.2  # nats in one width. A steeper top is a run that stalled in a funnel, and no mode.
_BLOCK = 2**18  # numbers at a time, which then stay in the cache


class Reach(NamedTuple):
    """What a look could have missed, and whether there is cause to expect such a mode."""

    narrowest_mode: float = 0.0  # beside the widest, that had an even chance of being found
    widths_differ: bool = False  # among the modes that were found


def deflate(
    density: Density, peaks: Peaks, origin: Tensor, effort: float, rng: Generator
) -> tuple[Peaks, int, Reach]:
    """Look in rounds, until one finds no more mass.

    Returns the peaks, how many were known before the last round, and that round's reach.
    """
    paid = _WORK / work_of_a_point(density)
    affordable = effort * min(max(paid, _FEWEST_PROBES), _MOST_PROBES)
    several = affordable * min(_GROWTH ** min(density.dim - 6, _SEVERAL), _SEVERAL)
    for _ in range(_MOST_ROUNDS):
        known = len(peaks.roots)
        modes = int((peaks.log_masses.softmax(0) > NEW_MASS).sum())
        runs = min(PER_MODE * modes, _MOST_RUNS) if modes > 1 else _LONE_RUNS
        rivals = math.ceil((affordable if modes == 1 else several) / runs)
        tops, narrowest = _look(density, peaks, origin, runs, rivals, rng)
        peaks = add_peaks(density, peaks, tops)
        masses = peaks.log_masses.softmax(0)
        if float(masses[known:].sum()) < NEW_MASS or len(masses) == most_peaks(density.dim):
            break
    level = (peaks.tops.score[:, None] @ peaks.roots).norm(dim=(1, 2)) < _LEVEL
    log_volumes = (peaks.log_masses - peaks.tops.log_p)[level & (masses > NEW_MASS)]
    widths = (log_volumes / density.dim).exp()
    unequal = len(widths) > 1 and bool(widths.min() < _UNEQUAL * widths.max())
    return peaks, known, Reach(narrowest, unequal)


def _look(
    density: Density, peaks: Peaks, origin: Tensor, runs: int, rivals: int, rng: Generator
) -> tuple[Points, float]:
    """The tops that BFGS reaches, each from the least explained of some rival probes.

    It works in coordinates y in which the peaks' mean is 0, and the widest is a standard normal.
    """
    known = peaks.components()
    heights = peaks.tops.log_p[peaks.heavy]
    dim = density.dim
    centre = known.means.mean(0)
    widest = known.log_volumes.argmax()
    top = heights.max()
    root = known.roots[widest]
    whitener = known.whiteners[widest]
    places = (known.means - centre) @ whitener.T
    origin = whitener @ (origin - centre)

    def evaluate(y: Tensor) -> Points:
        _, log_p, score = density.evaluate(torch.addmm(centre, y, root.T))
        return Points(y, log_p, score @ root)

    spread = (places.square().mean() * (len(known) + 1) / max(len(known) - 1, 1)).sqrt()
    made_up = (spread if len(known) > 1 else _APART) * normal(rng, _MADE_UP, dim)
    starts = []
    met = []
    for block in torch.arange(runs).split(max(_BLOCK // (rivals * dim), 8)):
        y = _probes(places, origin, len(block) * rivals, rng)
        x = torch.addmm(centre, y, root.T)
        log_p = density.log_prob(x)
        log_q = (heights[:, None] - known.distances(x) / 2).logsumexp(0)
        depths = torch.where(log_p > log_q + _UNEXPLAINED, (top - log_p) / (top - log_q), math.inf)
        groups = log_q.argsort().view(-1, rivals)  # alike in depth, so every radius gets starts
        least, best = depths[groups].min(1)
        chosen = groups.gather(1, best[:, None])[least.isfinite(), 0]
        starts.append(y[chosen])
        # A new mode shows at a start, or where the Gaussians are right. Elsewhere it may not.
        telling = ((log_p - log_q).abs() < _UNEXPLAINED).index_fill_(0, chosen, True)
        falls = (heights[widest] - log_q).clamp_min(0) * telling
        # The width at which a made-up mode, as heavy as the widest, rises above it at a probe.
        met.append((torch.cdist(made_up, y).square() / (2 * falls + dim)).amin(1).sqrt())
    first = evaluate(torch.cat(starts))
    ends, arrived = climb(evaluate, first, torch.full_like(first.x, _CAUTION))
    tops = density.evaluate(torch.addmm(centre, ends.x[arrived], root.T))
    return tops, min(float(torch.stack(met).amin(0).median()), 1.0)


def _probes(places: Tensor, origin: Tensor, count: int, rng: Generator) -> Tensor:
    """Points over a ladder of radii, pushed to the side away from one of the peaks' `places`."""
    anchor, near, push, rung = uniform(rng, 4, count, 1)
    dim = places.shape[1]
    centres = origin * (anchor < _FROM_ORIGIN)
    away = centres - places[integers(rng, len(places), count)]
    spacing = away.norm(dim=1, keepdim=True) / math.sqrt(dim)
    spaced = (near < _AT_SPACING) & (spacing > 1)
    radii = torch.where(spaced, spacing * 8**rung / 4, _FARTHEST**rung)
    noise = normal(rng, count, dim, dtype=torch.float32)  # far faster to draw
    return centres.addcmul_(push, away, value=_LONGEST_PUSH).addcmul_(radii, noise)
