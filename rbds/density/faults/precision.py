"""A density whose shape is hidden by the rounding of floats."""

import torch
from torch import Tensor

from rbds.density.density import Density
from rbds.density.points import Points

_MOST_ROUNDING = 0.02  # the largest error of the log-density that does not show in the weights
_FEWEST_STEPS = 16  # floats within one standard deviation. Fewer cannot show a density's shape.
_SINGLE = torch.finfo(torch.float32).eps
_FLOOR = -690.0  # log 1e-300, and all below it, is a way to say "impossible" and no real value
_PROBES = 8  # typical points at which a function is tried for rounding its argument


def check_precision(density: Density, typical: Points) -> None:
    """Refuse a density whose mass lies where its floats cannot show its shape."""
    _check_bounds_are_near(density, typical.x)
    _check_argument_is_not_rounded(density, typical.x)
    _check_extrapolation(density, typical.x)
    _check_not_a_floor(density, typical)
    size = float(typical.log_p.median().abs())
    if size * density.function.resolution > _MOST_ROUNDING:
        raise ValueError(
            f"log_prob is about {size:.3g} in size where the mass lies, so rounding hides its "
            "shape. Compute it in float64, or drop its additive constant"
        )


def _check_bounds_are_near(density: Density, y: Tensor) -> None:
    """The map from y measures x from a bound, so a distant bound makes x move in coarse steps."""
    x = density.to_user(y)
    centre = x.median(0).values
    gap = (centre - density.bounds.low).minimum(density.bounds.high - centre)
    gap = gap.nan_to_num(0, 0)  # with no bound, nothing is lost
    narrowest_shown = _FEWEST_STEPS * torch.finfo(x.dtype).eps * gap
    spread = x.std(0).maximum(_SINGLE * centre.abs())
    hidden = narrowest_shown > spread
    if hidden.any():
        raise ValueError(
            f"the bounds of coordinate {int(hidden.nonzero()[0]) + 1} are so far from the mass "
            "that rounding hides its shape. For no bound, write None"
        )


def _check_argument_is_not_rounded(density: Density, y: Tensor) -> None:
    """Refuse a function that rounds a coordinate to float32, in steps wider than the mass.

    Such a function does not notice if we round that coordinate first, but jumps at the next step.
    """
    x = density.to_user(y)
    spread = x.std(0)
    steps = _SINGLE * x.median(0).values.abs()
    narrow = (steps > spread) & (spread > 0)
    for j in narrow.nonzero().flatten().tolist():
        probes = x[:_PROBES]
        rounded = probes.clone()
        rounded[:, j] = probes[:, j].float()
        stepped = probes.clone()
        stepped[:, j] += steps[j]
        tried = density.bounds.unconstrain(torch.cat([probes, rounded, stepped]))
        here, at_rounded, at_stepped = density.user_log_prob(tried).chunk(3)
        jumps = (at_stepped - here).abs().nanmedian() > _MOST_ROUNDING
        unnoticed = (at_rounded - here).abs().nanmedian() < 1e-9
        if jumps and unnoticed:
            raise ValueError(
                f"log_prob rounds coordinate {j + 1} to float32, in steps that are wider than the "
                "mass. Compute in float64, or measure that parameter from a nearer origin"
            )


def _check_not_a_floor(density: Density, typical: Points) -> None:
    """Refuse a function that has shown only one value, which looks as if it meant "impossible"."""
    _, log_base = density.to_user_with_log_base(density.off_the_bounds(typical.x))
    values = typical.log_p - log_base
    top = values.max()
    flat = torch.allclose(values, top, rtol=1e-12, atol=0)
    # Copies of one point have one value too, which says nothing of the function.
    if flat and typical.x.std(0).all() and top < _FLOOR:
        raise ValueError(
            f"log_prob has the same value, {top:.3g}, wherever the search has looked. If that "
            "stands for 'impossible', return -inf there instead, and the search will go on. If it "
            "is a constant that hides the rest, drop it, or compute in float64"
        )


def _check_extrapolation(density: Density, y: Tensor) -> None:
    """Beyond what floats resolve we assume a power law, whose slope in y is constant. Test that."""
    edge = density.off_the_bounds(y)
    outward = (y - edge).sign()
    beyond = outward.any(1)
    if not beyond.any():
        return
    edge = edge[beyond]
    outward = outward[beyond]
    slope_at_edge = density.evaluate(edge).score
    slope_inside = density.evaluate(edge - 2 * outward).score
    bends = ((slope_at_edge - slope_inside) * outward).abs().amax(1) > _MOST_ROUNDING
    if bends.sum() > len(y) // 100:  # under 1% of the mass may be extrapolated badly
        raise ValueError(
            "the mass lies nearer to a bound, or farther from it, than "
            f"{density.function.dtype} can resolve. Rescale that parameter, or compute in "
            "float64. If no scale is that extreme, the density is improper"
        )
