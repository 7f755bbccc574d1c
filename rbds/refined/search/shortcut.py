"""A first sample straight from the peaks, where that will do. It spares the tempering."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, faults
from rbds.mcmc.components import Components, normalise
from rbds.refined.cost_model import CLOSE_ENOUGH
from rbds.refined.mixture.clustering import regress
from rbds.refined.proposal import Proposal, Sample, pool, round_size, weigh
from rbds.refined.recipe import Recipe
from rbds.refined.search import product
from rbds.tools.randomness import LOG_2PI, normal, systematic

_WIDENING = (1.5, 2.5, 4, 8, 16, 32, 64, 256, 1024)  # of wider copies, with 1% each
_AUDITED = 1024
_OUTLYING_MASS = 0.003  # the most that may lie far out, if Gaussians at the peaks are to do
_SLAB = 0.02  # the share of the mass far out that shows a wide slab around a spike
_NEAR_GAUSSIAN_ESS = 0.2
_USABLE_ESS = 0.1
MANY_DIM = 12  # from here on, slight skews add up, and the mass lies well away from the peak
_SLIGHT = 0.1  # the most KL for each dimension with which a peak counts as slightly skewed
_VARIATIONAL_ROUNDS = 14
_SETTLED = 0.15  # the share of the KL that a variational round must change, or it is the last
_LEAST_SHARE = 0.25  # of a full step. The share is halved when a step overshoots.
_FAR_BELOW = 10.0  # nats. Lower draws have fallen down a side, and say little of the mass.
_POINTS_PER_DIM = 32  # for each component, in one variational round
_MOVES = 3
PRODUCT_KL = 0.1  # above it, a product gives way to Gaussians, which a network can correct


class Shortcut(NamedTuple):
    components: Components
    sample: Sample
    late_modes: float


def from_peaks(
    density: Density,
    peaks: Components,
    late: Tensor,
    complete: bool,
    recipe: Recipe,
    rng: Generator,
) -> Shortcut | None:
    """Gaussians at the peaks, if their list is `complete`, or product proposals through them.

    `late` marks the peaks that only the last searchers found.
    """
    gaussians = _gaussians(density, peaks, recipe, rng) if complete else None
    found = None
    if gaussians is not None:
        found = Shortcut(*gaussians, float(peaks.masses[late].sum()))
        if found.sample.kl < CLOSE_ENOUGH:
            return found
    covering = product.cover(density, peaks, rng) if recipe.product else None
    if covering is not None:
        q, index = covering
        sample, _ = _with_wider(density, q, rng)
        if len(sample.weights) and sample.kl < PRODUCT_KL / 2:
            # Tables step around places where the function breaks, so look a little beyond them.
            typical = sample.resample(_AUDITED, rng)
            faults.audit(density, density.raw(2 * typical.x - typical.x.roll(1, 0)), typical)
            return Shortcut(q, sample, float(q.masses[late[index]].sum()))
    return found


def _with_wider(density: Density, q: Components, rng: Generator) -> tuple[Sample, float]:
    """Weighted draws of the components, and of wider Gaussians that find any mass around them.

    Also returns the share of the mass that lies farther out than a Gaussian's would.
    """
    count = round_size(density.dim)
    dim = density.dim
    labels = systematic(rng, q.masses, count)
    factors = q.masses.new_tensor(_WIDENING)
    wide = factors.repeat(count // 100)[:, None]
    around = q.to_global(wide * normal(rng, len(wide), dim), labels[: len(wide)])
    x = torch.cat([around, q.draw(labels[len(wide) :], rng)[0]])
    points = density.evaluate(x)
    squares = q.to_local(x, labels).square().sum(1)
    # Each draw stands for the piece of its own component, which it could reach in several ways.
    joint = q.log_joint(x)
    own = joint.gather(0, labels[None])[0]
    log_q = normalise(joint)[1]
    wider = (-squares[:, None] / (2 * factors**2) - dim * factors.log()).logsumexp(1)
    wider += (q.masses.log() - q.log_volumes)[labels] - dim * LOG_2PI / 2
    drawn = (own + math.log1p(-len(wide) / count)).logaddexp(wider + math.log(count // 100 / count))
    log_weights = (points.log_p + (own - log_q) - drawn).nan_to_num(-math.inf, math.inf, -math.inf)
    sample = pool(points, log_weights, count, ratios=points.log_p - log_q)
    return sample, float(log_weights.softmax(0)[squares.sqrt() > 1.2 * math.sqrt(dim) + 4].sum())


def _gaussians(
    density: Density, peaks: Components, recipe: Recipe, rng: Generator
) -> tuple[Components, Sample] | None:
    variational = None
    if density.dim >= MANY_DIM and recipe.variational:
        variational = _variational(density, peaks, rng)
    q = peaks if variational is None else variational
    sample, outlying = _with_wider(density, q, rng)
    if not len(sample.weights):
        return None
    effective = 1 / float(sample.weights.square().sum()) / round_size(density.dim)
    if variational is None:
        near_gaussian = outlying < _OUTLYING_MASS and effective > _NEAR_GAUSSIAN_ESS
        return (q, sample) if near_gaussian else None
    if outlying > _SLAB:  # the mixture must learn the slab, and tempering would miss it
        return q, sample
    if effective < _USABLE_ESS:
        # Each draw is nearly right in each coordinate, so a few moves do more than its weight.
        proposal = Proposal(q)
        count = round_size(density.dim) // 4
        x = q.draw(systematic(rng, q.masses, count), rng)[0]
        chains = proposal.renew(density, density.evaluate(x), _MOVES, rng)
        sample = weigh(density, proposal, chains, rng, count=count)
    if sample.kl > CLOSE_ENOUGH:  # variational fits are too narrow
        labels = q.assign(sample.points.x, rng)
        q = regress(q, sample.points, sample.weights, labels)
    return q, sample


def _variational(density: Density, peaks: Components, rng: Generator) -> Components | None:
    """Variational inference (Salimans and Knowles, 2013), from the peaks to the mass.

    Returns None unless they come to rest where the density is nearly Gaussian in each direction.
    """
    q = peaks
    before = -math.inf
    smoothest = math.inf
    share = 1.0
    count = min(_POINTS_PER_DIM * len(peaks) * max(density.dim, 32), round_size(density.dim) // 2)
    for _ in range(_VARIATIONAL_ROUNDS):
        labels = systematic(rng, q.masses + 1 / len(q), count)  # light ones too
        x, log_ratio = q.draw(labels, rng)
        points = density.evaluate(x)
        log_weights = points.log_p + log_ratio - q.masses.log()[labels]
        if not bool(log_weights.isfinite().all()):
            return None
        # Quantiles, since a few draws fall far down any steep side.
        low, height, high = log_weights.quantile(x.new_tensor([0.16, 0.5, 0.84])).tolist()
        roughness = (high - low) ** 2 / 8
        calm = abs(height - before) < _SETTLED * roughness * share
        if roughness < CLOSE_ENOUGH or (calm and roughness < _SLIGHT * density.dim):
            return q
        share = max(share / 2, _LEAST_SHARE) if roughness > 2 * smoothest else share
        before = height
        smoothest = min(smoothest, roughness)
        step = regress(q, points, torch.ones_like(log_weights), labels, share)
        # The mean log weight in a component is nearly the log of the mass of its piece.
        sums = torch.zeros_like(q.masses).index_add_(
            0, labels, (log_weights - height).clamp_min(-_FAR_BELOW)
        )
        gaps = sums / labels.bincount(minlength=len(q)).clamp_min(1)
        q = Components((q.masses.log() + gaps).softmax(0), step.means, step.roots)
    return None
