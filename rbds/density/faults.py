"""The checks that a density passes before any training, and the errors for those it fails."""

import math
from collections.abc import Iterator
from typing import NoReturn

import torch
from torch import Generator, Tensor

from rbds.density.density import Density, Points
from rbds.density.function import DOMAIN_ERRORS, NOT_TORCH
from rbds.randomness import normal

_NEGLIGIBLE = 20.0  # a fall of the log-density beyond which no mass is left
_IMPROPER = (
    "the density looks improper: it does not fall off {where}, so its integral diverges. "
    "Give every parameter a proper prior or bounds, and check the sign of log_prob"
)


def find_starts(density: Density, spread: Tensor, count: int, generator: Generator) -> Points:
    """Check the function's form, and find up to `count` points of positive density."""
    probed = False
    for y in _candidates(spread, count, generator):
        probed = probed or probe(density, y * 0.1) or probe(density, y)
        points = density.evaluate(y)
        if bool(points.log_p.isfinite().any()):
            points = points.take(points.log_p.isfinite().nonzero()[:count, 0])
            if probed or probe(density, points.x):
                _check_gradient(density, points)
            return points
    if len(density.suspects):
        _refuse(density, density.suspects[density.suspects.norm(dim=1).argmin()])
    raise ValueError(
        "no finite point found: log_prob was -inf wherever it was tried. Pass bounds that "
        "enclose the support tightly, or an init_scale that matches where it lies"
    )


def _candidates(spread: Tensor, count: int, generator: Generator) -> Iterator[Tensor]:
    """Clouds of ever less likely sizes; also positive and ordered ones, the usual hidden bounds."""
    for power in (0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5):
        y = 10.0**power * spread * normal(generator, max(count, 2048), len(spread))
        yield y[:count]
        yield from (y.abs(), y.sort(1).values, y.abs().sort(1).values)


def probe(density: Density, y: Tensor) -> bool:
    """Check the function's form at the points `y`. False if they lie outside its domain."""
    count = 7 if density.dim != 7 else 9  # never square, so that a transposed result shows
    rows = y[torch.arange(count, device=y.device) % len(y)]
    try:
        density.function.probe(density.to_user(rows))
    except DOMAIN_ERRORS:
        return False
    return True


def check_finite(density: Density, y: Tensor) -> None:
    """Check the function's form, and that it and its gradient are finite at all the points."""
    probe(density, y)
    points = density.evaluate(y)
    if len(density.suspects):
        _refuse(density, density.suspects[0])
    if not bool(points.log_p.isfinite().all()):
        raise ValueError("the paper's sampler needs a finite log_prob; rbds.fit accepts -inf")
    _check_gradient(density, points)


def _check_gradient(density: Density, points: Points) -> None:
    """Refuse a function that changes though autograd sees no dependence on its argument."""
    y = points.x[:16]
    x = density.to_user(y).detach().requires_grad_()
    with torch.enable_grad():
        value = density.function(x)
    if not value.requires_grad and float(value.max() - value.min()) > 0:
        raise TypeError(f"log_prob varies, but it has no gradient. {NOT_TORCH}")


def _broken(density: Density, y: Tensor) -> Tensor:
    return density.evaluate(y, watch=False).log_p.isinf() & (density.raw(y).log_p != -math.inf)


def _refuse(density: Density, y: Tensor) -> NoReturn:
    x = density.to_user(y[None])
    at = "[" + ", ".join(f"{value:.6g}" for value in x[0].tolist()) + "]"
    use_bounds = "If that point is outside the support, pass bounds, or return -inf there"
    try:
        value = float(density.function(x).detach())
    except DOMAIN_ERRORS as error:
        raise ValueError(
            f"log_prob raised at x = {at}: {str(error)[:300]}\n{use_bounds}. "
            "Also check dim, and pass vectorized=False if it takes one point at a time"
        ) from error
    if math.isfinite(value):
        raise ValueError(
            f"log_prob is finite at x = {at}, but its gradient is NaN or infinite. The usual cause "
            "is torch.where, whose unused branch must be finite too: clamp that branch's input"
        )
    raise ValueError(
        f"log_prob is {'NaN' if math.isnan(value) else '+inf'} at x = {at}. {use_bounds}"
    )


def audit(density: Density, typical: Tensor) -> None:
    """Raise if a broken point borders on real mass. Overflow far out in the tails passes.

    From the nearest of the `typical` points, walk towards each suspect until the function
    breaks. It is a fault if the density is still appreciable nine tenths of the way there.
    """
    suspects = density.suspects
    if not len(suspects) or not len(typical):
        return
    anchors = typical[torch.cdist(suspects, typical).argmin(1)]
    inside, outside = anchors, suspects
    for _ in range(30):
        middle = (inside + outside) / 2
        sound = density.evaluate(middle, watch=False).log_p.isfinite()[:, None]
        inside, outside = torch.where(sound, middle, inside), torch.where(sound, outside, middle)
    near, start = (
        density.evaluate(y, watch=False).log_p for y in (anchors.lerp(inside, 0.9), anchors)
    )
    # A wall of -inf that comes first shields the mass from whatever lies behind it.
    faulty = (near > start - _NEGLIGIBLE) & _broken(density, outside)
    if bool(faulty.any()):
        _refuse(density, suspects[faulty][(suspects - anchors)[faulty].norm(dim=1).argmin()])
    density.suspects = suspects[:0]


def check_precision(density: Density, log_p: Tensor) -> None:
    """Refuse values so large that their rounding would show in the weights."""
    size = float(log_p.median().abs())
    if size * density.function.resolution > 0.02:
        raise ValueError(
            f"log_prob is about {size:.3g} in size where the mass lies, so rounding hides its "
            "shape. Compute it in float64, or drop its additive constant"
        )


def check_bounded_climb(summit: Tensor) -> None:
    """Refuse a density whose highest point ran off to infinity."""
    if float(summit.abs().max()) > 1e30:
        raise ValueError(_IMPROPER.format(where="as it is followed uphill"))


def check_integrable(density: Density, points: Points) -> None:
    """Follow rays out of the mass, and refuse the density if it does not fall fast enough.

    Along a line it must fall faster than 1/r, and in a typical direction faster than 1/r^dim.
    The lines are the axes and the directions in which the gradient varies least.
    """
    centre = points.x[len(points.x) // 2]
    offsets = points.x - points.x.median(0).values
    scale = offsets.abs().median(0).values.clamp_min(1e-100)
    scores = points.score * scale
    flattest = torch.linalg.svd(scores / (1 + scores.norm(dim=1, keepdim=True)), False).Vh
    lines = torch.cat([scale.diag(), flattest[-3:] * scale])
    rays = torch.cat([lines, -lines, offsets[:64]])
    powers = torch.where(
        torch.arange(len(rays), device=rays.device) < 2 * len(lines), 1, density.dim
    )
    near, far = (
        density.evaluate(centre + reach * rays, gradient=False, watch=False).log_p
        for reach in (1e4, 1e6)
    )
    flat = far - near > -(powers + 0.01) * math.log(100)
    flat &= near + powers * math.log(1e4) > points.log_p.median() - _NEGLIGIBLE
    flat &= (rays != 0).any(1)
    if bool(flat.any()):
        axis = int((rays[flat][0] / scale).abs().argmax()) + 1
        raise ValueError(_IMPROPER.format(where=f"along a line, mostly in coordinate {axis}"))
