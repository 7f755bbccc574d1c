"""The search without gradients: a scan of the cloud, and BFGS to peaks that tempering lost."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.draws.weights import quantiles
from rbds.ladder.gradient_free.amis import Amis
from rbds.ladder.proposal import THIN, Proposal
from rbds.mcmc.climbing import climb
from rbds.mcmc.components import Components, normalise
from rbds.mcmc.peaks import Peaks, add_peaks
from rbds.mcmc.sample import Sample
from rbds.mcmc.starts import where_to_look
from rbds.tools.randomness import LOG_2PI

_SCAN = 2000  # points in one scan
_BUDGET_SHARE = 0.25  # the most of max_evaluations that a scan may take
_POWERS = (0, 0, -1, 1, 0, 0, -2, 2, 0, 0, -3, 3)  # of ten, by which further scans are scaled
_WIDTHS = (0.3, 0.3, 0.1, 0.1, 0.03, 0.01)  # of the cloud's: scans around the few finite points
ONE_GAUSSIAN = 6  # points for each dimension, on which a Gaussian can be fitted
_SCANT = 2  # points for each dimension, on which a Gaussian can be fitted at a pinch
_WAVE_VALUES = 120  # that one step of all the runs of BFGS takes
_FEWEST_RUNS = 6  # of BFGS, however many values their steps take
_STEPS = 60  # of a climb
_COMPARED = 4000  # points of the last scan, and as many of the rest, among which tops are sought
_TESTED = 200  # likely tops, beside which a valley is looked for
_HIGHEST = 0.9  # the share of the points that may be tops. The lowest lie on the cloud's edge.
_ON_THE_WAY = (0.25, 0.6)  # to a higher point, where a valley is looked for
_DIFFERENCE = 1e-3  # of the mass's spread: fine for its peaks, and above a solver's noise
_EDGE = 0.01  # the share of the mass that lies where the proposal is too low to count as known
_LOWER = 10.0  # nats below all of the sample, at which a peak is not worth measuring


def scan_size(density: Density, effort: float) -> int:
    return max(math.ceil(min(effort * _SCAN, _BUDGET_SHARE * density.meter.left)), 32)


def first_scan(density: Density, amis: Amis, effort: float, generator: Generator) -> Amis:
    """Draws of the cloud, until enough of them have a positive density."""
    count = scan_size(density, effort)
    cloud = amis.cloud
    for power in _POWERS:  # a prior has quantiles, and so ignores the scale
        source = cloud._replace(scale=10.0**power * cloud.scale)
        amis = amis.after(density, source, count, generator)
        finite = int(amis.log_weights().isfinite().sum())
        if finite >= ONE_GAUSSIAN * (density.dim + 1):
            return amis
    if finite >= _SCANT * (density.dim + 1):
        return amis
    for width in _WIDTHS if finite else ():  # a small support, such as that of ordered parameters
        centres = amis.highest(ONE_GAUSSIAN * (density.dim + 1)).x
        roots = (width * cloud.spread).diag().expand(len(centres), -1, -1)
        around = Components(centres.new_full((len(centres),), 1 / len(centres)), centres, roots)
        amis = amis.after(density, Proposal(around), count, generator)
        if amis.effective(0.0) >= _SCANT * (density.dim + 1):
            return amis
    broken = amis.points.broken()
    if bool(broken.any()):
        faults.refuse(density, amis.points.x[broken][0])
    raise ValueError(
        f"log_prob was finite at only {finite} of {len(broken):,} points. {where_to_look(density)}"
    )


def hilltops(
    density: Density, amis: Amis, first: int, unknown: Callable[[Points], Tensor]
) -> Tensor:
    """The `unknown` points of `amis` from row `first` on, the likeliest tops of hills first.

    Such a point has many neighbours nearer than any higher point, and a valley before that one.
    """
    points = amis.points.broken_as_zero()
    order = torch.arange(len(points.x), device=points.x.device)
    scanned = (order >= first) & (order < first + _COMPARED)
    kept = order[
        (scanned | (order % math.ceil(len(order) / _COMPARED) == 0)) & points.log_p.isfinite()
    ]
    kept = kept[points.log_p[kept].argsort(descending=True)]
    points = points.take(kept)
    y, log_p, _ = points
    rows = (unknown(points) & (kept >= first)).nonzero()[:, 0]
    rows = rows[rows < _HIGHEST * len(y)]
    if not len(rows):
        return y[rows]
    ranks = y.argsort(0).argsort(0).float()  # a common scale for all coordinates
    gaps = torch.cdist(ranks[rows], ranks)
    gap, higher = gaps.where(order[: len(y)] < rows[:, None], math.inf).min(1)
    isolation = (gaps < gap[:, None]).sum(1) + 1 - 1 / (1 + gap.double())
    best = isolation.topk(min(_TESTED, len(rows))).indices
    rows = rows[best]
    higher = higher[best]
    between = y[rows].lerp(y[higher], y.new_tensor(_ON_THE_WAY)[:, None, None])
    valley = (density.log_prob(between.flatten(0, 1)).view(-1, len(rows)) < log_p[rows]).any(0)
    valley |= rows == 0  # the highest of all
    return y[torch.cat([rows[valley], rows[~valley]])]


def well_founded(proposal: Proposal, sample: Sample) -> Proposal:
    """Without the components that rest on a few draws. Those may be the mere foot of a peak."""
    components = proposal.components
    z, _ = proposal.coordinates.straighten(sample.points.x)
    owned = normalise(components.log_joint(z))[0] * sample.weights
    effective = (owned.sum(1).square() / owned.square().sum(1)).nan_to_num(0)
    kept = effective >= effective.max().clamp_max(_SCANT * (z.shape[1] + 1))
    founded = Components(components.masses[kept], components.means[kept], components.roots[kept])
    return Proposal(founded, proposal.coordinates)


def lost_peaks(
    density: Density, amis: Amis, first: int, proposal: Proposal, sample: Sample, effort: float
) -> tuple[Components | None, float]:
    """Gaussians at the peaks that the proposal lacks, and their share of all the mass.

    BFGS starts from the rows of `amis` from `first` on, and goes by finite differences.
    """
    y = sample.points.x
    weights = sample.weights
    scale = amis.cloud.scale
    spread = (weights @ (y - weights @ y).square()).sqrt().clamp_min(1e-6 * scale)
    steps = _DIFFERENCE * spread
    proposal = well_founded(proposal, sample)
    edge = quantiles(proposal.log_prob(y), weights, weights.new_tensor([_EDGE]))

    def unknown(points: Points) -> Tensor:
        log_q = proposal.log_prob(points.x)
        return (log_q < edge) | (points.log_p - sample.log_z - log_q > THIN)

    def evaluate(y: Tensor) -> Points:
        """Known ground shows no slope, so that a run that gets up to it stops."""
        points = density.evaluate(y, gradient=False)
        rows = unknown(points)
        points.score[rows] = density.differences(points.take(rows), steps)
        return points

    count = math.ceil(effort * max(_WAVE_VALUES / (density.dim + 1), _FEWEST_RUNS))
    starts = hilltops(density, amis, first, unknown)[:count]
    if not len(starts):
        return None, 0.0
    here = evaluate(starts)
    # A first step of a tenth of the cloud's scale, so as not to leap out of a small basin.
    slopes = (here.score * scale).norm(dim=1, keepdim=True).clamp_min(1e-3)
    ends, _ = climb(evaluate, here, scale.square() / (10 * slopes), _STEPS)
    ends = ends.take((ends.log_p > sample.points.log_p.min() - _LOWER) & unknown(ends))
    peaks = add_peaks(replace(density, steps=steps), Peaks.none(ends), ends)
    if not len(peaks.roots):
        return None, 0.0
    odds = peaks.log_masses.logsumexp(0) + density.dim * LOG_2PI / 2 - sample.log_z
    return peaks.components(), float(odds.sigmoid())
