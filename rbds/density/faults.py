"""The checks that a density must pass, and the errors for those that it fails."""

import math
import warnings
from typing import NoReturn

import torch
from torch import Tensor

from rbds.density.black_box import BlackBox
from rbds.density.density import Density, Points
from rbds.density.function import NOT_TORCH, TWO_VALUES, agree
from rbds.draws import ReliabilityWarning

_NEGLIGIBLE = 10.0  # a fall of the log-density, from a typical point, that leaves no real mass
_SUSPECTS = 8  # broken points that one audit follows up: the nearest to the mass
_BLIND_SHARE = 0.01  # of the prior. Solvers often fail in corners that are smaller.
_HALVINGS = 30  # of the way to a suspect, which may lie a billion times too far
_MOST_ROUNDING = 0.02  # in the log-density. More would show in the weights.
_FEWEST_STEPS = 16  # of rounding, within one standard deviation
_SINGLE = torch.finfo(torch.float32).eps
_FLOOR = -745.0  # a log-density whose exponential is zero even in float64
_REACHES = (1e4, 1e6)  # widths of the mass, between which a tail's power is measured
_LAST_STRETCH, _PILED = 0.8, 30  # of the log of the largest float in use; and points beyond that
_REAL_TAIL = 20.0  # a flat tail counts unless it lies this far below the typical density
IMPROPER = (
    "the density looks improper: it does not fall off {where}, so its integral diverges. "
    "Give every parameter a proper prior or bounds, and check the sign of log_prob"
)


def refuse(density: Density, y: Tensor) -> NoReturn:
    """Say how the function breaks at the point `y`."""
    at = "[" + ", ".join(f"{value:.6g}" for value in density.to_user(y[None])[0].tolist()) + "]"
    cure = "narrow the prior" if density.prior else "pass bounds"
    use_bounds = f"If that point is outside the support, {cure}, or return -inf there"
    try:
        value = float(density.call(density.resolved(y[None]), not density.gradient_free)[0])
    except Exception as error:
        raise ValueError(f"log_prob raised at x = {at}: {error!r:.300}\n{use_bounds}") from error
    if value == -math.inf:
        raise ValueError(
            f"log_prob is -inf at x = {at}, where it was not. It must be deterministic"
        )
    if math.isfinite(value) and density.gradient_free:
        raise ValueError(f"log_prob failed at x = {at}, and then did not. It must be deterministic")
    if math.isfinite(value):
        raise ValueError(
            f"log_prob is finite at x = {at}, but its gradient is NaN or infinite. The usual cause "
            "is torch.where, whose unused branch must be finite too: clamp that branch's input"
        )
    raise ValueError(
        f"log_prob is {'NaN' if math.isnan(value) else '+inf'} at x = {at}. {use_bounds}"
    )


def audit(density: Density, points: Points, typical: Points) -> Points:
    """The raw `points` with zero density where they are broken, unless that borders on real mass.

    From the nearest `typical` point, walk towards a broken one until the function breaks. It is
    a fault if the density is still appreciable nine tenths of the way there.
    """
    suspects = points.x[points.broken() & points.x.isfinite().all(1)]
    if not len(suspects):
        return points.mended()
    scale = (typical.x - typical.x.median(0).values).abs().mean(0).clamp_min(1e-100)
    gaps, nearest = torch.cdist(
        (suspects - typical.x[0]) / scale, (typical.x - typical.x[0]) / scale
    ).min(1)
    chosen = gaps.argsort()[:_SUSPECTS]
    suspects = suspects[chosen]
    anchors = typical.take(nearest[chosen])
    inside = anchors.x
    outside = suspects
    for _ in range(_HALVINGS):
        middle = density.raw((inside + outside) / 2).mended()
        sound = middle.log_p.isfinite()
        inside = torch.where(sound[:, None], middle.x, inside)
        outside = torch.where(sound[:, None], outside, middle.x)
        near = density.raw(anchors.x.lerp(inside, 0.9), gradient=False).log_p
        open_ = ~(near < anchors.log_p - _NEGLIGIBLE)
        if not bool(open_.any()):
            return points.mended()
        suspects = suspects[open_]
        inside = inside[open_]
        outside = outside[open_]
        anchors = anchors.take(open_)
    # A wall of -inf that comes first shields the mass from whatever lies behind it.
    if bool((exposed := density.raw(outside).broken()).any()):
        refuse(density, suspects[exposed][0])
    return points.mended()


def warn_of_blind_spot(density: Density, scanned: Points) -> None:
    """Warn if the function breaks on so much of the prior that a mode could hide there."""
    broken = scanned.broken()
    if (share := float(broken.double().mean())) > _BLIND_SHARE:
        try:
            refuse(density, scanned.x[broken][0])
        except ValueError as fault:
            where = "prior" if density.prior else "starting cloud"
            text = f"Any mass in {share:.0%} of the {where} is left out. For example, {fault}"
            warnings.warn(text, ReliabilityWarning, stacklevel=2)


def check_slopes(density: Density, points: Points, level: Tensor) -> None:
    """Refuse a broken gradient at any of the raw `points` whose density is near `level`."""
    faulty = points.broken() & (points.log_p > level - _NEGLIGIBLE) & points.log_p.isfinite()
    if bool(faulty.any()):
        refuse(density, points.x[faulty][0])


def check_some_sound(density: Density, points: Points) -> None:
    """Refuse a function that no longer works at any of some points where it did."""
    if not bool(points.log_p.isfinite().any()):
        refuse(density, points.x[0])


def check_finite(density: Density, y: Tensor) -> None:
    """Check that the function and its gradient are finite at all the points."""
    points = density.raw(y)
    if bool(points.broken().any()):
        refuse(density, y[points.broken()][0])
    if not bool(points.log_p.isfinite().all()):
        raise ValueError("the paper's sampler needs a finite log_prob; rbds.fit accepts -inf")
    check_gradient(density, y)


def check_gradient(density: Density, y: Tensor) -> None:
    """Refuse a function that has a slope at the points `y`, though autograd sees none.

    A piecewise-constant one passes: a short step changes it at hardly any point.
    """
    x = density.to_user(density.resolved(y[:16])).detach()
    with torch.enable_grad():
        value = density.function(x.clone().requires_grad_())
    if not value.requires_grad:
        nudged = y[:16] + 1e-4 * (y[:16].abs() + 1e-4)
        log_p = density.log_prob(nudged) - density.placed(nudged)[1]
        if float(((log_p - value).abs() > 1e-12 * (1 + value.abs())).double().mean()) > 0.5:
            raise TypeError(f"log_prob varies, but it has no gradient. {NOT_TORCH}")


def check_repeatable(density: Density, known: Points) -> None:
    """Refuse a function that no longer gives the values that it gave, here or in a pool."""
    if isinstance(box := density.function, BlackBox) and box.pool is not None:
        density.shared_with(box.pool, known.x)  # its first trial may have met only -inf
    if not agree(density.function, known.log_p, density.raw(known.x, gradient=False).log_p):
        raise ValueError(TWO_VALUES)


def check_precision(density: Density, typical: Points) -> None:
    """Refuse a density whose mass lies where its floats cannot show its shape."""
    _check_rounded_points(density, typical.x)
    _check_floor(density, typical)
    edge = density.resolved(typical.x)
    beyond = (typical.x - edge).sign()
    if bool((rows := beyond.any(1)).any()):  # there we assume a power law, so test that
        at, before = (density.evaluate(y[rows]).score for y in (edge, edge - 2 * beyond))
        bends = ((at - before) * beyond[rows]).abs().amax(1) > _MOST_ROUNDING
        if int(bends.sum()) > len(edge) // 100:
            raise ValueError(
                "the mass lies nearer to a bound, or farther from it, than "
                f"{density.function.dtype} can resolve. Rescale that parameter, or compute in "
                "float64. If no scale is that extreme, the density is improper"
            )
    size = float(typical.log_p.median().abs())
    if size * density.function.resolution > _MOST_ROUNDING:
        raise ValueError(
            f"log_prob is about {size:.3g} in size where the mass lies, so rounding hides its "
            "shape. Compute it in float64, or drop its additive constant"
        )


def _check_floor(density: Density, typical: Points) -> None:
    """Warn if the function has shown only one value, and that looks as if it meant "impossible"."""
    values = typical.log_p - density.placed(density.resolved(typical.x))[1]
    flat = torch.allclose(values, values.max(), 1e-12, 0) and bool(typical.x.std(0).all())
    if flat and (top := float(values.max())) < _FLOOR:
        text = (
            f"log_prob has the same value, {top:.3g}, wherever the draws lie. If that stands for "
            "'impossible', the search has found nothing else: return -inf there instead."
        )
        warnings.warn(text, ReliabilityWarning, stacklevel=2)


def _check_rounded_points(density: Density, y: Tensor) -> None:
    """Refuse a density whose mass is narrower than the steps in which it sees a coordinate."""
    x = density.to_user(y)
    bounds = density.bounds
    centre = x.median(0).values
    spread = x.std(0)
    room = (centre - bounds.low).minimum(bounds.high - centre).nan_to_num(0, 0)
    grain = _FEWEST_STEPS * torch.finfo(x.dtype).eps * room  # the map from y counts from a bound
    if bool((merged := grain > spread.maximum(_SINGLE * centre.abs())).any()):
        raise ValueError(
            f"the bounds of coordinate {int(merged.nonzero()[0]) + 1} are so far from the mass "
            "that rounding hides its shape. For no bound, write None"
        )
    steps = _SINGLE * centre.abs()
    for j in ((steps > spread) & (spread > 0)).nonzero()[:, 0].tolist():
        tried = x[:_SUSPECTS].repeat(3, 1, 1)
        tried[1, :, j], tried[2, :, j] = tried[1, :, j].float(), tried[2, :, j] + steps[j]
        tried = bounds.unconstrain(tried.flatten(0, 1))
        here, rounded, moved = (density.log_prob(tried) - density.placed(tried)[1]).view(3, -1)
        rise = (moved - here).abs().nanmedian()
        if rise > _MOST_ROUNDING and (rounded - here).abs().nanmedian() < 1e-9:
            raise ValueError(
                f"log_prob rounds coordinate {j + 1} to float32, in steps that are wider than the "
                "mass. Compute in float64, or measure that parameter from a nearer origin"
            )


def check_integrable(density: Density, typical: Points) -> None:
    """Follow rays out of the mass, and refuse the density if it does not fall fast enough.

    Along a line it must fall faster than 1/r, and in a typical direction faster than 1/r^dim.
    The lines are the axes and the three directions in which the gradient varies least.
    """
    _check_not_cut_off(density, typical.x)
    offsets = typical.x - typical.x.median(0).values
    scale = offsets.abs().median(0).values
    scale = torch.where(scale > 0, scale, offsets.abs().mean(0))  # most may be copies of one point
    scores = (typical.score * scale).nan_to_num(0, 0, 0)
    flattest = torch.linalg.svd(scores / (1 + scores.norm(dim=1, keepdim=True)), False).Vh
    lines = torch.cat([scale.diag(), flattest[-3:] * scale])
    rays = torch.cat([lines, -lines, offsets[:64]])
    powers = (rays != 0).sum(1).double()  # a point may equal the median in some coordinates
    powers[: 2 * len(lines)] = 1
    # In a tail that falls too slowly, π(r) r^power does not fall with r.
    reaches = rays.new_tensor(_REACHES)[:, None].repeat(1, len(rays))
    # Points in a funnel's neck can show far too small a width, so rays go far in plain units too.
    reaches[1].clamp_(min=_REACHES[0] / rays.abs().amax(1).clamp_min(1e-200))
    near, far = (
        density.log_prob(typical.x[0] + reach[:, None] * rays) + (powers + 0.01) * reach.log()
        for reach in reaches
    )
    flat = (far > near) & (near > typical.log_p.median() - _REAL_TAIL)
    flat &= (rays != 0).any(1)
    if bool(flat.any()):
        axis = int((rays[flat][0] / scale).nan_to_num(0).abs().argmax()) + 1
        raise ValueError(IMPROPER.format(where=f"along a line, mostly in coordinate {axis}"))


def _check_not_cut_off(density: Density, y: Tensor) -> None:
    """Refuse mass that reaches the largest floats and stops there, where a real tail would go on.

    No ray can show this, since with one bound y is a logarithm, and floats soon give out.
    """
    beyond, last = (
        ((y > density.resolved(y / share) * share + 1) & density.bounds.one_sided).sum(0)
        for share in (1.0, _LAST_STRETCH)
    )
    if bool((cut := (last > _PILED) & (beyond < last / 10)).any()):
        where = f"as coordinate {int(cut.nonzero()[0]) + 1} grows"
        raise ValueError(IMPROPER.format(where=where))
