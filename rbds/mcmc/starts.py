"""A first look at a user's function, and points at which it is positive."""

import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.density.bounds import Bounds
from rbds.density.function import LogProb
from rbds.density.prior import Prior
from rbds.density.witness import scan_around
from rbds.draws.reliability import Check
from rbds.mcmc.climbing import climb
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.endless import check_ends
from rbds.mcmc.peaks import typical_variances

_LONE_TRIALS = 256  # enough to meet a domain that is 2% of the cloud
_RETRIES = 32  # further calls, to find the rows that work in a cloud that raises
_SURVEYED = 512  # points of the cloud, at which the function is tried once the mass is known
_RESCUED = 128  # of those, that are tried even singly if a call raises. With a prior, all are.
_SCOUTS = 64  # climbs that look for a mode where the function breaks
_SCOUT_STEPS = 60


def starting_cloud(bounds: Bounds, init_scale: float) -> Cloud:
    """Uniform between two bounds, and as wide as `init_scale` with none. One bound means logs."""
    spread = torch.full_like(bounds.low, init_scale)
    spread[bounds.one_sided] = max(2.0, abs(math.log(init_scale)))
    scale = torch.where(bounds.two_sided, 1.0, spread * math.sqrt(3) / math.pi)
    return Cloud(torch.zeros_like(scale), scale)


def likely_places(cloud: Cloud, count: int, generator: Generator) -> Iterator[Tensor]:
    """Clouds of ever less likely sizes; also positive and ordered ones, the usual hidden bounds."""
    for power in (0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5):
        y = 10.0**power * cloud.draw(count, generator)
        yield from (y, y.abs(), y.sort(1).values, y.abs().sort(1).values)


def examine(
    log_prob: LogProb,
    bounds: Bounds,
    vectorized: bool,
    cloud: Cloud,
    generator: Generator,
    numpy: bool = False,
    prior: Prior | None = None,
) -> Density:
    """The user's function as a density. It is tried in small clouds, and then at single points."""
    clouds = [y / 10 for y in likely_places(cloud, 9, generator)]
    if prior is not None:  # there is no need to guess at its scale
        clouds = [cloud.draw(9, generator)]
    singles = cloud.draw(_LONE_TRIALS, generator).split(1)
    return Density.of(log_prob, bounds, vectorized, [*clouds, *singles], numpy, prior)


def find_starts(density: Density, cloud: Cloud, count: int, generator: Generator) -> Points:
    """Up to `count` points of positive density. A fault that they already show is refused."""
    starts = positive_points(density, cloud, count, generator)
    faults.check_gradient(density, starts.x)
    if density.prior is None:
        check_ends(density, starts)
    return starts


def positive_points(density: Density, cloud: Cloud, count: int, generator: Generator) -> Points:
    """Up to `count` points of positive density, from the first cloud that has any."""
    broken = None
    for size in (count, 2048):
        for y in likely_places(cloud, size, generator):
            points = density.raw(y, retries=_RETRIES)
            sound = points.broken_as_zero().log_p.isfinite().nonzero()[:count, 0]
            if len(sound):
                return points.take(sound)
            if not points.broken().any():
                continue
            with_values = y[density.log_prob(y).isfinite()]
            if len(with_values):
                faults.check_backward(density, with_values[:1])
            if broken is None:
                broken = y[points.broken()][0]
    if broken is not None:
        faults.refuse(density, broken)
    raise ValueError(
        f"no finite point found: log_prob was -inf wherever it was tried. {where_to_look(density)}"
    )


def check_sound(
    density: Density, cloud: Cloud, typical: Points, generator: Generator
) -> dict[str, Check]:
    """Refuse a density that is too coarse, improper or broken, judged from `typical` points."""
    faults.check_precision(density, typical)
    if density.prior is None:
        faults.check_integrable(density, typical)
    checks = faults.check_gradient(density, typical.x)
    # A search passes over broken gradients, and a whole mode may lie among them.
    anywhere = _survey(density, cloud.draw(_SURVEYED, generator))
    faults.check_slopes(density, anywhere, typical.log_p.median())
    density.meter.scan = anywhere.join(scan_around(density, typical.x))
    if density.meter.broke:
        checks |= faults.hidden_mode(density, _scout(density, anywhere), cloud.scale, typical)
    if density.prior is not None:
        checks |= faults.blind_spot(density, anywhere)
    return checks


def _survey(density: Density, y: Tensor) -> Points:
    """The raw values at `y`. Where the function raises, each sound one can cost a call."""
    if density.prior is not None:
        return density.raw(y)
    return density.raw(y[:_RESCUED]).join(density.raw(y[_RESCUED:], retries=0))


def _scout(density: Density, anywhere: Points) -> Points:
    """The ends of a few climbs, which only the function's own failures can block."""

    def evaluate(y: Tensor) -> Points:
        return density.raw(y).broken_as_zero()

    starts = anywhere.take(anywhere.broken_as_zero().log_p.isfinite()).take(slice(_SCOUTS))
    if not len(starts.x):
        return starts
    return climb(evaluate, starts, typical_variances(starts), _SCOUT_STEPS)[0]


def where_to_look(density: Density) -> str:
    if density.prior is not None:
        return "Narrow the prior to where the likelihood is positive"
    return (
        "Pass bounds that enclose the support tightly, or an init_scale that matches where it lies"
    )
