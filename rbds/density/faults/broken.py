"""A function that raises, or gives NaN, +inf, no gradient, or two values at one point."""

from typing import NoReturn

import torch
from torch import Tensor

from rbds.density.black_box import BlackBox
from rbds.density.density import Density
from rbds.density.function import NOT_TORCH, TWO_VALUES, agree
from rbds.density.points import Points
from rbds.draws.reliability import Check

_NEGLIGIBLE = 10.0  # a fall of the log-density, from a typical point, that leaves no real mass
_SUSPECTS = 8  # broken points that one audit follows up: the nearest to the mass
_HALVINGS = 30  # of the way to a broken point, which may lie a billion times beyond the fault
_BLIND_SHARE = 0.01  # of the prior, where a function may break unremarked, as solvers do in corners
_NUDGE = 1e-4  # a relative step that changes a smooth function, but seldom crosses a jump


def refuse(density: Density, y: Tensor) -> NoReturn:
    """Raise an error that says how the function breaks at the point `y`."""
    batch = y[None]
    x = density.to_user(batch)[0]
    at = "[" + ", ".join(f"{coordinate:.6g}" for coordinate in x.tolist()) + "]"
    cure = "narrow the prior" if density.prior else "pass bounds"
    use_bounds = f"If that point is outside the support, {cure}, or return -inf there"
    try:
        log_p, _ = density.call(density.off_the_bounds(batch), gradient=not density.gradient_free)
    except Exception as error:
        raise ValueError(f"log_prob raised at x = {at}: {error!r:.300}\n{use_bounds}") from error
    if log_p.isnan():
        raise ValueError(f"log_prob is NaN at x = {at}. {use_bounds}")
    if log_p.isposinf():
        raise ValueError(f"log_prob is +inf at x = {at}. {use_bounds}")
    if log_p.isneginf():
        raise ValueError(
            f"log_prob is -inf at x = {at}, where it was not. It must be deterministic"
        )
    if density.gradient_free:
        raise ValueError(f"log_prob failed at x = {at}, and then did not. It must be deterministic")
    raise ValueError(
        f"log_prob is finite at x = {at}, but its gradient is NaN or infinite. The usual cause "
        "is torch.where, whose unused branch must be finite too: clamp that branch's input"
    )


def audit(density: Density, points: Points, typical: Points) -> Points:
    """The raw `points`, with zero density where they are broken.

    Raises an error instead if the function breaks beside real mass, which `typical` stands for.
    """
    suspects = points.x[points.broken() & points.x.isfinite().all(1)]
    if len(suspects):
        origin = typical.x[0]
        offsets = typical.x - typical.x.median(0).values
        scale = offsets.abs().mean(0).clamp_min(1e-100)
        distances = torch.cdist((suspects - origin) / scale, (typical.x - origin) / scale)
        gaps, nearest = distances.min(1)
        chosen = gaps.argsort()[:_SUSPECTS]
        _follow_up(density, suspects[chosen], typical.take(nearest[chosen]))
    return points.broken_as_zero()


def _follow_up(density: Density, suspects: Tensor, anchors: Points) -> None:
    """Bisect the way from each typical anchor to its broken suspect, to find where the mass ends.

    It is a fault if the density is still appreciable nine tenths of the way to that edge.
    """
    inside = anchors.x
    outside = suspects
    for _ in range(_HALVINGS):
        middle = density.raw((inside + outside) / 2).broken_as_zero()
        sound = middle.log_p.isfinite()[:, None]
        inside = torch.where(sound, middle.x, inside)
        outside = torch.where(sound, outside, middle.x)
        near_edge = density.raw(anchors.x.lerp(inside, 0.9), gradient=False)
        cleared = near_edge.log_p < anchors.log_p - _NEGLIGIBLE
        if cleared.all():
            return
        suspects = suspects[~cleared]
        inside = inside[~cleared]
        outside = outside[~cleared]
        anchors = anchors.take(~cleared)
    # A wall of -inf that comes first shields the mass from whatever lies behind it.
    exposed = density.raw(outside).broken()
    _refuse_any(density, suspects[exposed])


def _refuse_any(density: Density, faulty: Tensor) -> None:
    if len(faulty):
        refuse(density, faulty[0])


def blind_spot(density: Density, scanned: Points) -> dict[str, Check]:
    """A failed check, if the function breaks on so much of the cloud that a mode could hide."""
    broken = scanned.broken()
    share = float(broken.double().mean())
    if share <= _BLIND_SHARE:
        return {}
    try:
        refuse(density, scanned.x[broken][0])
    except ValueError as fault:
        where = "prior" if density.prior else "starting cloud"
        finding = f"Any mass in {share:.0%} of the {where} is left out."
        return {"blind spot": Check(share, "failed", finding, f"For example, {fault}.")}


def check_slopes(density: Density, points: Points, level: Tensor) -> None:
    """Refuse a broken gradient at any of the raw `points` whose density is near `level`."""
    appreciable = points.log_p.isfinite() & (points.log_p > level - _NEGLIGIBLE)
    _refuse_any(density, points.x[points.broken() & appreciable])


def check_some_sound(density: Density, points: Points) -> None:
    """Refuse a function that no longer works at any of some points where it did."""
    if not points.log_p.isfinite().any():
        refuse(density, points.x[0])


def check_finite(density: Density, y: Tensor) -> None:
    """Check that the function and its gradient are finite at all the points."""
    points = density.raw(y)
    _refuse_any(density, y[points.broken()])
    if not points.log_p.isfinite().all():
        raise ValueError("the paper's sampler needs a finite log_prob; rbds.fit accepts -inf")
    check_gradient(density, y)


def check_gradient(density: Density, y: Tensor) -> None:
    """Refuse a function that has a slope at the first few points `y`, though autograd sees none.

    A piecewise-constant one passes: a short step changes it at hardly any point.
    """
    y = y[:16]
    x = density.to_user(density.off_the_bounds(y)).detach()
    with torch.enable_grad():
        values = density.function(x.clone().requires_grad_())
    if values.requires_grad:
        return
    nudged = density.user_log_prob(y + _NUDGE * (y.abs() + _NUDGE))
    rounding = 1e-12 * (1 + values.abs())
    changed = (nudged - values).abs() > rounding
    if changed.sum() > len(y) / 2:
        raise TypeError(f"log_prob varies, but it has no gradient. {NOT_TORCH}")


def check_repeatable(density: Density, known: Points) -> None:
    """Refuse a function that no longer gives the values that it gave, here or in a pool."""
    function = density.function
    if isinstance(function, BlackBox) and function.pool is not None:
        # The pool was first tried at random points, where every value may have been -inf.
        density.shared_with(function.pool, known.x)
    again = density.raw(known.x, gradient=False)
    if not agree(function, known.log_p, again.log_p):
        raise ValueError(TWO_VALUES)
