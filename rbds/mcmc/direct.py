"""A sample straight from the peaks, if Gaussians there explain the density. It spares tempering."""

import math
from typing import NamedTuple

import torch
from torch import Generator

from rbds.density import Density
from rbds.mcmc.components import Components, normalise
from rbds.mcmc.modes import Modes
from rbds.mcmc.sample import Sample, pool, round_size
from rbds.tools.randomness import LOG_2PI, normal, systematic

_WIDENING = (1.5, 2.5, 4, 8, 16, 32, 64, 256, 1024)  # of the wider copies of a component
_WIDER_SHARE = 0.01  # of the draws, for each of those copies
_OUTLYING_MASS = 0.003  # the most that may lie far out, if Gaussians at the peaks are to do
_NEAR_GAUSSIAN_ESS = 0.2  # the least with which Gaussians at the peaks count as explaining it


class Direct(NamedTuple):
    """Components that explain the density, and their weighted draws."""

    components: Components
    sample: Sample
    late_modes: float  # the share of their mass that only the last part of the search found


def from_gaussians(density: Density, modes: Modes, rng: Generator) -> Direct | None:
    """The Gaussians at the peaks, unless the list is unfinished or their weights are poor."""
    if not modes.settled:
        return None
    gaussians = modes.peaks.components()
    sample, outlying = with_wider(density, gaussians, rng)
    if outlying < _OUTLYING_MASS and effective_share_of(sample) > _NEAR_GAUSSIAN_ESS:
        return Direct(gaussians, sample, modes.late_mass)
    return None


def effective_share_of(sample: Sample) -> float:
    """The ESS of one round of draws, as a share of them."""
    count, dim = sample.points.x.shape
    return 1 / float(sample.weights.square().sum()) / round_size(dim) if count else 0.0


def with_wider(density: Density, q: Components, rng: Generator) -> tuple[Sample, float]:
    """Weighted draws of the components, and of wider Gaussians that find any mass around them.

    Also returns the share of the mass that lies farther out than a Gaussian's would.
    """
    dim = density.dim
    count = round_size(dim)
    labels = systematic(rng, q.masses, count)
    factors = q.masses.new_tensor(_WIDENING)
    each = int(_WIDER_SHARE * count)
    wide = factors.repeat(each)[:, None]
    around = q.to_global(wide * normal(rng, len(wide), dim), labels[: len(wide)])
    within, _ = q.draw(labels[len(wide) :], rng)
    points = density.evaluate(torch.cat([around, within]))

    # Each draw stands for the piece of its own component, which it could reach in several ways.
    squares = q.to_local(points.x, labels).square().sum(1)
    joint = q.log_joint(points.x)
    own = joint.gather(0, labels[None])[0]
    _, log_q = normalise(joint)
    wider = (-squares[:, None] / (2 * factors**2) - dim * factors.log()).logsumexp(1)
    wider += (q.masses.log() - q.log_volumes)[labels] - dim * LOG_2PI / 2
    drawn = torch.logaddexp(own + math.log(len(within) / count), wider + math.log(each / count))
    log_weights = points.log_p + (own - log_q) - drawn
    sample = pool(points, log_weights, count, ratios=points.log_p - log_q)

    # A normal draw's distance is seldom over √dim + 4. A slight skew can add a fifth to √dim.
    distances = squares.sqrt()
    shares = log_weights.nan_to_num(-math.inf, math.inf, -math.inf).softmax(0)
    return sample, float(shares[distances > 1.2 * math.sqrt(dim) + 4].sum())
