"""Two more ways to a sample straight from the peaks: variational inference, and products."""

import math

import torch
from torch import Generator

from rbds.density import Density, faults
from rbds.ladder.cost_model import CLOSE_ENOUGH
from rbds.ladder.mixture import product
from rbds.ladder.mixture.clustering import regress
from rbds.ladder.proposal import Proposal, weigh
from rbds.ladder.recipe import Recipe
from rbds.mcmc.components import Components
from rbds.mcmc.direct import Direct, effective_share_of, from_gaussians, with_wider
from rbds.mcmc.modes import Modes
from rbds.mcmc.sample import MOST_DIM_IN_FULL, round_size
from rbds.mcmc.tempered_sample import MANY_PEAKS
from rbds.tools.randomness import systematic

_AUDITED = 1024
_SLAB = 0.02  # the share of the mass far out that shows a wide slab around a spike
_USABLE_ESS = 0.1
MANY_DIM = 12  # from here on, slight skews add up, and the mass lies well away from the peak
_SLIGHT = 0.1  # the most KL for each dimension with which a peak counts as slightly skewed
_VARIATIONAL_ROUNDS = 14
_SETTLED = 0.15  # the share of the KL that a variational round must change, or it is the last
_NOISE = 0.1  # nats, by which the middle log weight wanders from round to round even at rest
_LEAST_SHARE = 0.25  # of a full step. The share is halved when a step overshoots.
_FAR_BELOW = 10.0  # nats. Lower draws have fallen down a side, and say little of the mass.
_POINTS_PER_DIM = 32  # for each component, in one variational round
_MOVES = 3
PRODUCT_KL = 0.1  # above it, a product gives way to Gaussians, which can be corrected


def from_peaks(recipe: Recipe, density: Density, modes: Modes, rng: Generator) -> Direct | None:
    """Gaussians at or near the peaks, or else product proposals through them."""
    peaks = modes.peaks.components()
    if recipe.most_components == 1 and len(peaks) > 1:
        return None
    direct = _from_gaussians(density, modes, rng)
    if direct is not None and direct.sample.kl < CLOSE_ENOUGH:
        return direct
    may_turn = recipe.turn and density.dim <= MOST_DIM_IN_FULL
    covering = product.cover(density, peaks, may_turn, rng) if recipe.product else None
    if covering is not None:
        q, index = covering
        sample, _ = with_wider(density, q, rng)
        if len(sample.weights) and sample.kl < PRODUCT_KL / 2:
            # Tables step around places where the function breaks, so look a little beyond them.
            typical = sample.resample(_AUDITED, rng)
            faults.audit(density, density.raw(2 * typical.x - typical.x.roll(1, 0)), typical)
            late = modes.late[modes.peaks.heavy][index]
            return Direct(q, sample, float(q.masses[late].sum()))
    return direct


def _from_gaussians(density: Density, modes: Modes, rng: Generator) -> Direct | None:
    """In many dimensions, the Gaussians are first moved from the peaks to the mass."""
    q = None
    if modes.settled and density.dim >= MANY_DIM:
        q = _variational(density, modes.peaks.components(), rng)
    if q is None:
        return from_gaussians(density, modes, rng)
    sample, outlying = with_wider(density, q, rng)
    if not len(sample.weights):
        return None
    if outlying > _SLAB:  # the mixture must learn the slab, and tempering would miss it
        return Direct(q, sample, modes.late_mass)
    if effective_share_of(sample) < _USABLE_ESS:
        if len(q) > MANY_PEAKS:  # chains would not find the mass that lies between so many
            return None
        # Each draw is nearly right in each coordinate, so a few moves do more than its weight.
        proposal = Proposal(q)
        count = round_size(density.dim) // 4
        x = q.draw(systematic(rng, q.masses, count), rng)[0]
        chains = proposal.renew(density, density.evaluate(x), _MOVES, rng)
        sample = weigh(density, proposal, chains, rng, count=count)
    if sample.kl > CLOSE_ENOUGH:  # variational fits are too narrow
        labels = q.assign(sample.points.x, rng)
        q = regress(q, sample.points, sample.weights, labels)
    return Direct(q, sample, modes.late_mass)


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
        low, middle, high = log_weights.quantile(x.new_tensor([0.16, 0.5, 0.84]))
        height = float(middle)
        roughness = float((high - low).square()) / 8
        calm = abs(height - before) < _NOISE + _SETTLED * roughness * share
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
