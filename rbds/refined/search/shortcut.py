"""A first sample straight from the peaks, where that will do. It spares the tempering."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, faults
from rbds.mcmc.charts import Charts, normalise
from rbds.refined.mixture.clustering import regress
from rbds.refined.proposal import Proposal, Sample, pool, propose, round_size, weigh
from rbds.refined.recipe import Recipe
from rbds.refined.search import slices
from rbds.refined.thrift import CLOSE_ENOUGH
from rbds.tools.randomness import LOG_2PI, normal, systematic

_HALO = (1.5, 2.5, 4, 8, 16, 32, 64, 256, 1024)  # wider copies of the charts, with 1% each
_AUDITED = 1024
_OUTLYING_MASS, _SLAB = 0.003, 0.02  # shares of the mass that lie around the peaks
_NEAR_GAUSSIAN_ESS, _USABLE_ESS = 0.2, 0.1
MANY_DIM = 12  # from here on, slight skews add up, and the mass lies well away from the peak
_SLIGHT = 0.1  # the most misfit for each dimension with which a peak counts as slightly skewed
_SETTLING_ROUNDS, _SETTLED = 14, 0.15  # the share of the misfit that a round must change
_LEAST_SHARE = 0.25  # of a full step. The share is halved when a step overshoots.
_FAR_BELOW = 10.0  # nats. Lower draws have fallen down a side, and say little of a chart's mass.
_POINTS_PER_DIM = 32  # for each chart, in one such round
_SETTLING_MOVES = 3
SLICED_MISFIT = 0.1  # above it, slices give way to Gaussians, which a network can correct


class Shortcut(NamedTuple):
    charts: Charts
    sample: Sample
    late_modes: float


def from_peaks(
    density: Density, peaks: Charts, late: Tensor, complete: bool, recipe: Recipe, rng: Generator
) -> Shortcut | None:
    """Gaussians at the peaks, if their list is `complete`, or slices through them.

    `late` marks the peaks that only the last searchers found.
    """
    gaussians = _gaussians(density, peaks, recipe, rng) if complete else None
    found = gaussians and Shortcut(*gaussians, float(peaks.masses[late].sum()))
    if found and found.sample.misfit < CLOSE_ENOUGH:
        return found
    if recipe.slices and (covering := slices.cover(density, peaks, rng)):
        charts, index = covering
        sample, _ = _with_halo(density, charts, rng)
        if len(sample.weights) and sample.misfit < SLICED_MISFIT / 2:
            # Slices step around places where the function breaks, so look a little beyond them.
            typical = sample.resample(_AUDITED, rng)
            faults.audit(density, density.raw(2 * typical.x - typical.x.roll(1, 0)), typical)
            return Shortcut(charts, sample, float(charts.masses[late[index]].sum()))
    return found


def _with_halo(density: Density, charts: Charts, generator: Generator) -> tuple[Sample, float]:
    """Weighted draws of the charts, and of wider Gaussians that find any mass around them.

    Also returns the share of the mass that lies farther out than a Gaussian's would.
    """
    count, dim = round_size(density.dim), density.dim
    labels, factors = systematic(generator, charts.masses, count), charts.masses.new_tensor(_HALO)
    wide = factors.repeat(count // 100)[:, None]
    around = charts.to_global(wide * normal(generator, len(wide), dim), labels[: len(wide)])
    x = torch.cat([around, propose(charts, None, labels[len(wide) :], generator)[0]])
    points, squares = density.evaluate(x), charts.to_local(x, labels).square().sum(1)
    # Each draw stands for the piece of its own chart, which it could reach in several ways.
    joint = charts.log_joint(x)
    own, log_q = joint.gather(0, labels[None])[0], normalise(joint)[1]
    halo = (-squares[:, None] / (2 * factors**2) - dim * factors.log()).logsumexp(1)
    halo += (charts.masses.log() - charts.log_volumes)[labels] - dim * LOG_2PI / 2
    drawn = (own + math.log1p(-len(wide) / count)).logaddexp(halo + math.log(count // 100 / count))
    log_weights = (points.log_p + (own - log_q) - drawn).nan_to_num(-math.inf, math.inf, -math.inf)
    sample = pool(points, log_weights, count, ratios=points.log_p - log_q)
    return sample, float(log_weights.softmax(0)[squares.sqrt() > 1.2 * math.sqrt(dim) + 4].sum())


def _gaussians(
    density: Density, peaks: Charts, recipe: Recipe, generator: Generator
) -> tuple[Charts, Sample] | None:
    settled = density.dim >= MANY_DIM and recipe.settle and _settle(density, peaks, generator)
    charts = settled or peaks
    sample, outlying = _with_halo(density, charts, generator)
    if not len(sample.weights):
        return None
    effective = 1 / float(sample.weights.square().sum()) / round_size(density.dim)
    if settled and outlying > _SLAB:  # the mixture must learn it, and tempering would miss it
        return charts, sample
    if settled and effective < _USABLE_ESS:
        # Each draw is nearly right in each coordinate, so a few moves do more than its weight.
        proposal, count = Proposal(charts), round_size(density.dim) // 4
        x = propose(charts, None, systematic(generator, charts.masses, count), generator)[0]
        chains = proposal.renew(density, density.evaluate(x), _SETTLING_MOVES, generator)
        sample = weigh(density, proposal, chains, generator, count=count)
    elif not settled and not (outlying < _OUTLYING_MASS and effective > _NEAR_GAUSSIAN_ESS):
        return None
    if settled and sample.misfit > CLOSE_ENOUGH:  # variational fits are too narrow
        labels = charts.assign(sample.points.x, generator)
        charts = regress(charts, sample.points, sample.weights, labels)
    return charts, sample


def _settle(density: Density, peaks: Charts, generator: Generator) -> Charts | None:
    """Move the Gaussians from the peaks to the mass, by variational inference.

    Returns None unless they come to rest where the density is nearly Gaussian in each direction.
    """
    charts, before, smoothest, share = peaks, -math.inf, math.inf, 1.0
    count = min(_POINTS_PER_DIM * len(peaks) * max(density.dim, 32), round_size(density.dim) // 2)
    for _ in range(_SETTLING_ROUNDS):
        labels = systematic(generator, charts.masses + 1 / len(charts), count)  # light ones too
        x, log_ratio = propose(charts, None, labels, generator)
        points = density.evaluate(x)
        log_weights = points.log_p + log_ratio - charts.masses.log()[labels]
        if not bool(log_weights.isfinite().all()):
            return None
        # Quantiles, since a few draws fall far down any steep side.
        low, height, high = log_weights.quantile(x.new_tensor([0.16, 0.5, 0.84])).tolist()
        roughness = (high - low) ** 2 / 8
        calm = abs(height - before) < _SETTLED * roughness * share
        if roughness < CLOSE_ENOUGH or (calm and roughness < _SLIGHT * density.dim):
            return charts
        share = max(share / 2, _LEAST_SHARE) if roughness > 2 * smoothest else share
        before, smoothest = height, min(smoothest, roughness)
        moved = regress(charts, points, torch.ones_like(log_weights), labels, share)
        # The mean log weight in a chart is nearly the log of the mass of its piece.
        sums = torch.zeros_like(charts.masses).index_add_(
            0, labels, (log_weights - height).clamp_min(-_FAR_BELOW)
        )
        gaps = sums / labels.bincount(minlength=len(charts)).clamp_min(1)
        charts = Charts((charts.masses.log() + gaps).softmax(0), moved.means, moved.roots)
    return None
