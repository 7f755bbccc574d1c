"""A first look at a user's function, and points at which it is positive."""

import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.density.bounds import Bounds
from rbds.density.function import LogProb
from rbds.density.prior import Prior
from rbds.draws.reliability import Check
from rbds.mcmc.cloud import Cloud

_LONE_TRIALS = 256  # enough to meet a domain that is 2% of the cloud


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
    """Up to `count` points of positive density."""
    broken = None
    for size in (count, 2048):
        for y in likely_places(cloud, size, generator):
            points = density.raw(y, retries=32)
            sound = points.broken_as_zero().log_p.isfinite().nonzero()[:count, 0]
            if len(sound):
                faults.check_gradient(density, y[sound])
                return points.take(sound)
            if broken is None and bool(points.broken().any()):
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
    # A search passes over broken gradients, and a whole mode may lie among them.
    anywhere = density.raw(cloud.draw(512, generator), retries=math.inf if density.prior else 0)
    faults.check_slopes(density, anywhere, typical.log_p.median())
    return faults.blind_spot(density, anywhere) if density.prior else {}


def where_to_look(density: Density) -> str:
    if density.prior is not None:
        return "Narrow the prior to where the likelihood is positive"
    return (
        "Pass bounds that enclose the support tightly, or an init_scale that matches where it lies"
    )
