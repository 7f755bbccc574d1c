"""Subset simulation (Au and Beck, 2001): chains that are lured to where the weights are large."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points
from rbds.draws.weights import quantiles
from rbds.mcmc.components import Components
from rbds.mcmc.moves import move
from rbds.mcmc.sample import Sample, round_size
from rbds.refined.mixture.defensive import with_defensive
from rbds.refined.proposal import THIN, Proposal, weigh
from rbds.tools.randomness import systematic

_DRAWS_PER_CHAIN = 8
_CHAINS_WITHOUT_GRADIENTS = 160
_STAGES = 5  # which reach a mass of about 10⁻⁴
_LURE = 10.0  # the factor by which each stage favours the chains with the largest weights
_MOVES = 2  # of a chain, in one stage
_TIES = 1e-6  # so that copies of the chain at a rung count as above it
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
    """Points of π where the mixture is thin, however little mass lies there.

    One chain in ten thousand would stray into such a place. So each stage makes the tenth of
    the chains with the largest weights ten times as likely, and lets all move on under that
    lure. Their masses take the lure out again.
    """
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
    rungs = log_ratio[:0]

    def excess(p: Points) -> Tensor:
        return p.log_p - proposal.log_q(p.x) - level

    def lure(excesses: Tensor) -> Tensor:
        return math.log(_LURE) * (excesses[:, None] > rungs).sum(1).double()

    excesses = log_ratio - level
    for _ in range(_STAGES):
        crowd = (log_masses + lure(excesses)).softmax(0)
        rung = quantiles(excesses, crowd, rungs.new_tensor([1 - 1 / _LURE]))
        rungs = torch.cat([rungs, rung - _TIES])
        log_lured = log_masses + lure(excesses)
        chosen = systematic(rng, log_lured.softmax(0), count)
        points = points.take(chosen)
        # Where the mixture is thin, its shapes are wrong too, so the chains bring their own.
        shapes = defended(q, points, (excesses[chosen] > THIN).double() / count)
        points = move(target, points, shapes, _MOVES, rng, lambda p: lure(excess(p)), blind)
        excesses = excess(points)
        log_masses = log_lured.logsumexp(0) - math.log(count) - lure(excesses)
    return Tail(coordinates.push(points), log_masses.exp(), excesses, level)


def defended(q: Components, points: Points, masses: Tensor) -> Components:
    """`q`, with light components over the points that have mass, if there are enough of them."""
    if int(masses.count_nonzero()) < _POINTS_PER_DIM * (points.x.shape[1] + 1):
        return q
    return with_defensive(q, points.x, masses, *_SHARES, points.score)
