"""Where a mixture is thin, by chains that are lured to its large weights."""

from dataclasses import replace
from typing import NamedTuple

from torch import Generator, Tensor

from rbds.density import Density, Points
from rbds.draws.weights import quantiles
from rbds.ladder.mixture.defensive import with_defensive
from rbds.ladder.proposal import THIN, Proposal, weigh
from rbds.mcmc.components import Components
from rbds.mcmc.luring import Chains, Lure, lured
from rbds.mcmc.moves import move
from rbds.mcmc.sample import Sample, round_size

_DRAWS_PER_CHAIN = 8
_CHAINS_WITHOUT_GRADIENTS = 160
_STAGES = 5  # which reach a mass of about 10⁻⁴
_MOVES = 2  # of a chain, in one stage
_POINTS_PER_DIM = 4  # with fewer thin points, a component would cost more than it covers
_SHARES = (0.0005, 0.03)  # the least mass of a defensive component, and the most of all together


class Tail(NamedTuple):
    """Points of π in the tail of the weights, and the share of the mass that each stands for."""

    points: Points
    masses: Tensor
    excess: Tensor  # the log of the mixture's weight there, over a typical one
    level: float  # the log of that typical weight

    @property
    def thin(self) -> Tensor:
        return self.excess > THIN


def subset_simulation(density: Density, proposal: Proposal, sample: Sample, rng: Generator) -> Tail:
    """Points of π where the mixture is thin, however little mass lies there."""
    q = proposal.components
    coordinates = proposal.coordinates
    blind = density.gradient_free
    count = _CHAINS_WITHOUT_GRADIENTS if blind else round_size(density.dim) // _DRAWS_PER_CHAIN
    # Light components lie at the edges, so half of the first draws go to all components alike.
    if len(q) > 1 and not blind:  # with no gradients, the widened copies have done that
        even = Proposal(replace(q, masses=(q.masses + 1 / len(q)) / 2), coordinates)
        sample = weigh(density, even, sample.resample(2 * count, rng), rng)
    points = coordinates.pull(sample.points)
    log_masses = sample.weights.log()
    log_ratio = points.log_p - proposal.log_q(points.x)
    # In many dimensions every fit is rough, and only the worst twentieth counts as thin.
    worst = float(quantiles(log_ratio, sample.weights, log_ratio.new_tensor([0.95])))
    level = max(sample.log_z, worst - THIN / 2)
    target = proposal.target(density)

    def excess(p: Points) -> Tensor:
        return p.log_p - proposal.log_q(p.x) - level

    def advance(chains: Chains, lure: Lure) -> Chains:
        # Where the mixture is thin, its shapes are wrong too, so the chains bring their own.
        shapes = defended(q, chains.points, (chains.log_weights > THIN).double() / count)
        moved = move(target, chains.points, shapes, _MOVES, rng, lambda p: lure(excess(p)), blind)
        return Chains(moved, excess(moved))

    first = Chains(points, log_ratio - level)
    last, masses = lured(first, log_masses, advance, count, _STAGES, rng)
    return Tail(coordinates.push(last.points), masses, last.log_weights, level)


def defended(q: Components, points: Points, masses: Tensor) -> Components:
    """`q`, with light components over the points that have mass, if there are enough of them."""
    if int(masses.count_nonzero()) < _POINTS_PER_DIM * (points.x.shape[1] + 1):
        return q
    return with_defensive(q, points.x, masses, *_SHARES, points.score)
