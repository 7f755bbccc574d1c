"""Refusing, before the search, a density whose tops go on for ever. No search of it would end.

They may form a ridge, where the function ignores a shift or a scaling of its coordinates. Or they
may follow a curve, or repeat as those of an angle do. The tails are judged after the search, by
`faults.check_integrable`.
"""

import math
from collections.abc import Iterator
from typing import NoReturn

import torch
from torch import Tensor

from rbds.density import Density, Points, faults
from rbds.mcmc.climbing import climb
from rbds.mcmc.peaks import laplace, typical_variances
from rbds.tools.checks import seeded
from rbds.tools.randomness import integers

_CLIMBS = 32
_STEPS = 60  # of a climb
_OUTRIDERS = 8  # of the climbs, which start farther out, as a period may be longer than the cloud
_FARTHER = 100.0  # widths of a mode
_MOST_DIM = 500  # in which a ridge is looked for, as that takes dim³ operations
_SPARE_ROWS = 16  # gradients beyond one for each dimension, so that none is missed by chance
_UNFELT = 1e-5  # a singular value of the gradients, beside the largest, that may be mere rounding
_ENDLESS = 1e100  # how far an unused coordinate is followed. No rounding builds up along it.
_LOG_FACTOR = 60.0  # how far a scaling is followed: well beyond the vaguest prior
_LEVEL = 0.1  # nats that a ridge may lose to rounding
_ON_THE_WAY = (0.13, 0.41, 0.77)  # between two tops. These are uneven, so as to follow no period.
_LEAP = 30.0  # the growth of the distance from the first top, before each new climb
_LOWER = 8.0  # nats. Peaks that fall off fast enough for a finite sum lose far more.
_LIGHTER = 3.0  # nats of mass that a far stretch of a ridge may lack, beside the first top
_HOPELESS = 500.0  # nats below the first top, at which a climb is given up
_APART = 1e4  # widths of the first top, within which another may be part of the same mode


def check_ends(density: Density, starts: Points) -> None:
    """Refuse a density that is as high as at its first tops, as far away as floats can tell."""
    # A floor under the density has no slope, and is left for the search to find a way off.
    starts = starts.take(starts.score.any(1))
    if density.bounds.two_sided.all() or len(starts.x) < 2:
        return
    few = starts.take(slice(_CLIMBS))
    variances = typical_variances(few)
    outward = _FARTHER * variances.sqrt() * few.x.sign() * density.bounds.free
    outriders = density.evaluate((few.x + outward)[:_OUTRIDERS])
    climbers = outriders.join(few.take(slice(_OUTRIDERS, None)))
    tops, _ = climb(density.evaluate, climbers, variances, _STEPS)
    tops = tops.take(tops.log_p.argsort(descending=True))
    # This far out, rounding has taken two thirds of the digits.
    function = density.function
    reach = max(function.resolution, torch.finfo(function.dtype).eps) ** (-2 / 3)
    if density.dim <= _MOST_DIM:
        _check_no_ridge(density, starts, torch.cat([tops.x[:1], few.x]), reach)
    _check_no_repeats(density, tops, variances[0], reach)


def _refuse(how: str, change: Tensor) -> NoReturn:
    axis = int(change.abs().argmax()) + 1
    raise ValueError(faults.IMPROPER.format(where=f"{how}, mostly in coordinate {axis}"))


def _check_no_ridge(density: Density, starts: Points, y: Tensor, reach: float) -> None:
    """Refuse a move that leaves the function unchanged at the points `y`, of which a top is first.

    A shift keeps volumes, and a scaling keeps or enlarges them in one of its two senses. So the
    mass around the top has endless copies.
    """
    here = density.user_log_prob(y)
    slack = _LEVEL * (1 + (here[0] - here).abs())
    for how, change, moved in _unfelt_moves(density, _enough(density, starts), y, reach):
        there = density.user_log_prob(moved.flatten(0, 1)).view(2, -1)
        if ((there - here).abs() < slack).all():
            _refuse(how, change)


def _enough(density: Density, starts: Points) -> Points:
    """The starts, with new ones made of their coordinates if they are fewer than the dimension."""
    lacking = density.dim + _SPARE_ROWS - len(starts.x)
    if lacking <= 0:
        return starts
    rows = integers(seeded(0, starts.x.device), len(starts.x), lacking * density.dim)
    return starts.join(density.evaluate(starts.x.gather(0, rows.view(lacking, -1))))


def _unfelt_moves(
    density: Density, starts: Points, y: Tensor, reach: float
) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Moves that no gradient feels: their names, their directions, and `y` moved far both ways."""
    logged = density.bounds.one_sided  # there, y is the log of the gap to the bound
    free = density.bounds.free
    senses = y.new_tensor([1, -1])[:, None, None]
    felt = starts.score.any(0)
    for axis in (free & ~felt).nonzero()[:_CLIMBS, 0]:
        shift = torch.zeros_like(y[0]).index_fill(0, axis, _ENDLESS)
        yield "along a line", shift, y + senses * shift

    spread = starts.x.std(0)
    for shift in _null_vectors(starts.score * spread, free & felt):
        yield "along a line", shift, y + senses * reach * spread * shift

    # The slopes in the logs of the coordinates, without the 1 that the Jacobian adds.
    log_slopes = torch.where(logged, starts.score - 1, starts.score * starts.x)
    for powers in _null_vectors(log_slopes, (free & felt) | logged):
        log_factors = senses * _LOG_FACTOR * powers
        moved = torch.where(logged, y + log_factors, y * log_factors.exp())
        yield "as coordinates are scaled together", powers, moved


def _null_vectors(slopes: Tensor, among: Tensor) -> Iterator[Tensor]:
    """A direction `among` some coordinates that is orthogonal to all the `slopes`, if any is."""
    if not among.any():
        return
    # Rows and columns are brought to one size, so that no steep point or small unit dominates.
    tiny = torch.finfo(slopes.dtype).tiny
    slopes = slopes[:, among].nan_to_num(0)
    slopes = slopes / slopes.abs().amax(1, keepdim=True).clamp_min(tiny)
    sizes = slopes.abs().amax(0).clamp_min(tiny)
    _, strengths, directions = torch.linalg.svd(slopes / sizes, full_matrices=False)
    if strengths[-1] <= _UNFELT * strengths[0]:
        direction = slopes.new_zeros(len(among))
        direction[among] = directions[-1] / sizes
        yield direction / direction.abs().max()


def _check_no_repeats(density: Density, tops: Points, variances: Tensor, reach: float) -> None:
    """Leap from the highest top past each other one, and climb again, farther and farther."""
    home = tops.take(slice(1))
    between = torch.cat([tops.x.lerp(home.x, share) for share in _ON_THE_WAY])
    valley = density.log_prob(between).view(-1, len(tops.x)) < tops.log_p - _LEVEL
    far = tops.take(valley.any(0))
    origin = density.to_user(home.x)
    leaving = ~density.bounds.two_sided.expand_as(far.x)
    while reach > _LEAP and len(far.x):
        offsets = density.to_user(far.x) - origin
        # Leaps differ a little, so that copies of one top part.
        leaps = _LEAP + torch.linspace(0, 1, len(offsets), device=offsets.device).double()
        leapt = density.bounds.unconstrain(origin + leaps[:, None] * offsets)
        landed = density.evaluate(leapt.where(leaving & leapt.isfinite(), far.x))
        far, _ = climb(density.evaluate, landed, variances.expand_as(landed.x), _STEPS)
        leaving = leaving & ((density.to_user(far.x) - origin) / offsets > _LEAP / 3)
        going = leaving.any(1) & (far.log_p > home.log_p - _HOPELESS)
        far = far.take(going)
        leaving = leaving[going]
        reach /= _LEAP
    far = far.take(density.user_log_prob(far.x) > density.user_log_prob(home.x) - _LOWER)
    if len(far.x):
        _check_light(density, home, far, variances.sqrt())


def _check_light(density: Density, home: Points, far: Points, widths: Tensor) -> None:
    """Tops as high as `home` may lie `far` off, but only on a ridge that has become very thin."""
    first = laplace(density, home, widths)
    last = laplace(density, far, widths)
    if not len(first.roots):
        return
    offsets = last.tops.x - home.x
    # The mass of a stretch of the ridge is its cross-section, times the length of the way there.
    longest_widths = torch.linalg.matrix_norm(last.roots, ord=2)
    log_masses = last.log_masses + (offsets.norm(dim=1) / longest_widths).log()
    # With one bound, y is a logarithm.
    nearby = torch.where(density.bounds.free, _APART * first.roots[0].norm(dim=1), math.log(_APART))
    distances = offsets.abs() * ~density.bounds.two_sided / nearby
    endless = (log_masses > first.log_masses - _LIGHTER) & (distances.amax(1) > 1)
    if endless.any():
        _refuse("along a curve or a periodic row of peaks", distances[endless][0])
