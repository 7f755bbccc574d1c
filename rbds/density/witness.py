"""Knowing a density again, by the few values of it that a file holds."""

import torch
from torch import Tensor

from rbds.density.bounds import Bounds
from rbds.density.density import Density
from rbds.density.function import LogProb
from rbds.density.prior import Prior


class OtherDensityError(ValueError):
    """A function is not the density that a saved sampler was fitted to."""


def same_density(
    log_prob: LogProb,
    bounds: Bounds,
    vectorized: bool,
    witness: dict[str, Tensor],
    numpy: bool = False,
    prior: Prior | None = None,
) -> Density:
    """The density, unless it differs from the stored values by more than rounding."""
    try:
        density = Density.of(log_prob, bounds, vectorized, [witness["x"]], numpy, prior)
    except TypeError as error:
        raise OtherDensityError(str(error)) from error
    difference = departure(density, witness["x"], witness["log_p"])
    if difference is not None:
        raise OtherDensityError(difference)
    return density


def departure(density: Density, y: Tensor, stored: Tensor) -> str | None:
    """How the density differs from the `stored` values, or None if only by rounding."""
    # Nearer to a bound than floats resolve, a value is our extrapolation and not the function's.
    comparable = (density.off_the_bounds(y) == y).all(1) & (stored != torch.inf)
    now = torch.where(comparable, density.log_prob(y), stored)
    close = torch.isclose(now, stored, rtol=64 * density.function.resolution, atol=1e-4)
    if close.all():
        return None
    worst = (now - stored).abs().where(~close, 0).argmax()
    return f"it gives {now[worst]:.10g} where that gave {stored[worst]:.10g}"
