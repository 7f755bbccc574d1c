"""Finding the density's peaks from many starts, and a Gaussian for each."""

import math

import torch
from torch import Tensor

from rbds.density import Density, Points
from rbds.refined.charts import Charts

_CROWD_BUDGET = 12_000  # evaluations after which only the highest climbers go on
MOST_PEAKS = 48


def _first_scales(starts: Points) -> Tensor:
    """A variance for each coordinate: exact for a Gaussian with independent coordinates."""
    steps, changes = ((part - part.roll(1, 0)).abs() for part in (starts.x, starts.score))
    variances = steps.median(0).values / changes.median(0).values
    return torch.where(variances.isfinite() & (variances > 0), variances, 1.0)


def _bfgs_update(inverse: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The inverse Hessians that agree with the last step, where that step showed curvature."""
    pushed = (inverse @ change[..., None])[..., 0]
    curvature, expected = (step * change).sum(1), (pushed * change).sum(1)
    growth = (curvature / expected).clamp(1, 100)  # BFGS is slow to undo too small a guess
    pushed, expected = growth[:, None] * pushed, growth * expected
    arm = ((1 + expected / curvature)[:, None] * step / 2 - pushed) / curvature[:, None]
    updated = torch.baddbmm(
        growth[:, None, None] * inverse, torch.stack([arm, step], 2), torch.stack([step, arm], 1)
    )
    usable = (curvature > 0) & (expected > 0) & updated.sum((1, 2)).isfinite()
    return torch.where(usable[:, None, None], updated, 4 * inverse)


def climb(
    density: Density, starts: Points, variances: Tensor | None = None
) -> tuple[Points, Tensor]:
    """Run BFGS uphill from every start at once. Returns the ends, and which of them settled."""
    points, count = Points(*(part.clone() for part in starts)), len(starts.x)
    variances = _first_scales(starts) if variances is None else variances
    inverse = variances.diag().repeat(count, 1, 1)
    length, calm = points.x.new_ones(count), points.x.new_zeros(count)
    active, spent = torch.arange(count, device=length.device), 0
    for _ in range(400):
        here = points.take(active)
        direction = (inverse[active] @ here.score[..., None])[..., 0]
        direction *= (direction * here.score).sum(1, keepdim=True).sign()
        # No step goes beyond ten times the distance from the origin.
        reach = 10 * (1 + here.x.norm(dim=1)) / direction.norm(dim=1)
        length[active] = length[active].minimum(reach)
        step = length[active, None] * direction
        there = density.evaluate(here.x + step, watch=False)
        promised = (step * here.score).sum(1)
        better = there.log_p >= here.log_p + 1e-4 * promised
        moved = active[better]
        change = (here.score - there.score)[better]
        inverse[moved] = _bfgs_update(inverse[moved], step[better], change)
        for part, new in zip(points, there, strict=True):
            part[moved] = new[better]
        length[active] = torch.where(better, 1.0, length[active] / 5)
        calm[active] = torch.where(promised > 1e-5, 0, calm[active] + 1)
        active = active[(calm[active] < 4) & (points.x[active].abs().amax(1) < 1e31)]
        spent += len(active)
        if spent > _CROWD_BUDGET:
            active = active[points.log_p[active].argsort(descending=True)[:8]]
        if not len(active):
            break
    return points, calm >= 4


def _laplace(density: Density, peak: Points, steps: Tensor) -> tuple[Tensor, Tensor]:
    """A Cholesky factor for the Gaussian at a peak, and the peak's width along each axis.

    Curvature is measured over the distance at which the log-density falls by a half, so that
    flat tops, kinks and walls also get a sensible width.
    """
    for attempt in range(20):
        sides = density.evaluate(peak.x + torch.cat([steps.diag(), -steps.diag()]), watch=False)
        fall = (peak.log_p - sides.log_p).view(2, -1)
        fall = torch.where(fall.isfinite().all(0), fall.mean(0), fall.amin(0))
        if attempt == 19 or bool(((fall > 0.1) & (fall < 2)).all()):
            break
        steps = steps * (0.5 / fall.clamp_min(1e-30)).pow(0.5 if attempt < 4 else 0.25).clamp(
            0.01, 100
        )
    ahead, behind = sides.score.chunk(2)
    precision = (behind - ahead) * steps / 2
    values, vectors = torch.linalg.eigh((precision + precision.T).nan_to_num(0, 0, 0) / 2)
    values = torch.where(values > 1e-10, values, 1.0).clamp_max(100)
    return steps[:, None] * torch.linalg.cholesky((vectors / values) @ vectors.T), steps


def _valley_between(density: Density, ends: Points, peak: Points) -> Tensor:
    """Which ends stand on hills of their own. The others stalled on the slopes of `peak`."""
    shares = peak.x.new_tensor([0.05, 0.2, 0.5, 0.8])[:, None, None]
    on_the_way = density.evaluate(ends.x.lerp(peak.x, shares).flatten(0, 1), False, watch=False)
    return (on_the_way.log_p.view(len(shares), -1) < ends.log_p - 0.01).any(0)


def gaussians_at_peaks(density: Density, ends: Points, settled: Tensor) -> tuple[Charts, Tensor]:
    """One Gaussian for each distinct peak that may hold mass, and the largest width by axis."""
    top = ends.log_p.max()
    # A wide peak can be far lower than a sharp one and still hold more mass.
    ends = ends.take((settled | (ends.log_p == top)) & (ends.log_p > top - 30 - 5 * density.dim))
    found: list[tuple[Tensor, ...]] = []
    steps = torch.ones_like(ends.x[0])
    while len(ends.x) and len(found) < MOST_PEAKS:
        peak = ends.take(ends.log_p.argmax()[None])
        root, steps = _laplace(density, peak, steps)
        found.append((peak.log_p[0] + root.diag().log().sum(), peak.x[0], root, steps))
        white = torch.linalg.solve_triangular(root, (ends.x - peak.x).T, upper=False)
        ends = ends.take(white.square().sum(0) > 1)
        if len(ends.x):
            ends = ends.take(_valley_between(density, ends, peak))
    log_masses, means, roots, widths = map(torch.stack, zip(*found, strict=True))
    kept = log_masses > log_masses.max() + math.log(1e-6)
    charts = Charts(log_masses[kept].softmax(0), means[kept], roots[kept])
    return charts, widths[kept].amax(0)
