"""Without gradients, an improper density shows itself by tempered draws that spread without end."""

from dataclasses import replace

from rbds.density import Density, Points, faults
from rbds.density.meter import Meter
from rbds.ladder.gradient_free.amis import Amis

_SUSPICIOUS = 30.0  # once the draws are this many times as wide as the cloud, rays follow them
_ENDLESS = 1e8  # so wide, they are refused anyway, since every ray falls off a skew ridge
_RAY_POINTS = 64
_STRETCH = 1000.0  # lengthens the rays, as a proper density may be far wider than the draws yet


def check_spreading(density: Density, amis: Amis, before: float) -> float:
    """Refuse a density that the last round shows to be improper. Returns the most growth so far."""
    if density.prior is not None:
        return before
    count, _ = amis.rounds[-1]
    latest = amis.points.take(slice(-count, None)).broken_as_zero()
    offsets = (latest.x - latest.x.median(0).values).abs()
    growth, axis = (offsets.median(0).values / amis.cloud.spread).max(0)
    if growth > _ENDLESS:
        where = f"within 10⁸ times init_scale, mostly in coordinate {int(axis) + 1}"
        raise ValueError(faults.IMPROPER.format(where=where))
    if before <= _SUSPICIOUS < growth:
        _follow_rays(density, latest)
    return max(before, float(growth))


def _follow_rays(density: Density, latest: Points) -> None:
    highest = latest.take(latest.log_p.argsort(descending=True)[:_RAY_POINTS])
    stretched = highest.x[0] + _STRETCH * (highest.x - highest.x[0])
    typical = highest._replace(x=stretched.where(density.bounds.free, highest.x))
    # These calls bypass the checkpoint, so that its batches stay in the order of earlier releases.
    aside = replace(density, meter=Meter(limit=density.meter.left))
    faults.check_integrable(aside, typical)
    density.meter.count(aside.meter.evaluations)
