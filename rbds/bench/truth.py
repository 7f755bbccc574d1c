"""What the draws of a sampler are judged against. None of it comes from our own samplers."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from rbds.bench.courses import in_chunks
from rbds.draws.weights import effective_share, quantiles
from rbds.targets import Target
from rbds.targets.base import doubles
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

_LEVELS = doubles([0.05, 0.25, 0.5, 0.75, 0.95])
_BATCH = 50_000
_EXACT_BATCHES = 20
_WEIGHTED_BATCHES = 30
_ADAPTING_BATCHES = 10
_NEWTON_STEPS = 20
_FREEDOM = 20  # of the Student t, whose tails must be heavier than the posterior's


class Truth(NamedTuple):
    """Five quantiles of each coordinate, and the mass below each."""

    thresholds: Tensor  # (5, dim)
    masses: Tensor
    effective: float  # the number of effective draws behind these

    def errors(self, x: Tensor, log_weights: Tensor) -> Tensor:
        """The errors of those masses, in units of the error that one exact draw would have."""
        found = _below(x, log_weights.softmax(0), self.thresholds)
        variance = self.masses * (1 - self.masses)
        return (found - self.masses) / variance.sqrt()


def _below(x: Tensor, weights: Tensor, thresholds: Tensor) -> Tensor:
    return torch.stack([weights @ (x < row).double() for row in thresholds])


def truth(course: Target) -> Truth:
    """From a million exact draws, or failing that from 1.5 million weighted ones."""
    batches = list(_exact(course) if course.exact else _weighted(course))
    x, log_w = batches[0]
    columns = [quantiles(column, log_w.softmax(0), _LEVELS) for column in x.T]
    thresholds = torch.stack(columns, 1)

    log_weights = torch.cat([log_w for _, log_w in batches])
    log_total = log_weights.logsumexp(0)
    masses = torch.zeros_like(thresholds)
    for x, log_w in batches:
        masses += _below(x, (log_w - log_total).exp(), thresholds)
    effective = effective_share(log_weights) * len(log_weights)
    return Truth(thresholds, masses, effective)


def _exact(course: Target) -> Iterator[tuple[Tensor, Tensor]]:
    for batch in range(_EXACT_BATCHES):
        # A contender may have the same seed, but its draws are few beside a million.
        x = course.sample(_BATCH, seed=batch)
        yield x, x.new_zeros(_BATCH)


def _laplace(course: Target) -> tuple[Tensor, Tensor]:
    """The mode, by Newton's method, and the inverse of the curvature there."""
    slope = torch.func.grad(lambda w: course.log_prob(w[None])[0])
    mode = torch.zeros(course.dim).double()
    for _ in range(_NEWTON_STEPS):
        cov = -torch.func.jacrev(slope)(mode).inverse()
        mode = mode + cov @ slope(mode)
    return mode, cov


def _weighted(course: Target) -> Iterator[tuple[Tensor, Tensor]]:
    """Importance sampling from a Student t, whose moments are first matched to the target's."""
    rng = seeded(0)
    mean, cov = _laplace(course)
    for batch in range(_ADAPTING_BATCHES + _WEIGHTED_BATCHES):
        # A Student t is a normal over the root of a χ², itself divided by its degrees of freedom.
        chi_square = normal(rng, _BATCH, _FREEDOM).square().mean(1, keepdim=True)
        standard_t = chi_square.rsqrt() * normal(rng, _BATCH, course.dim)
        x = mean + standard_t @ torch.linalg.cholesky(cov).T
        log_q = doubles(stats.multivariate_t.logpdf(x, mean, cov, _FREEDOM))
        log_w = in_chunks(course, x) - log_q
        if batch >= _ADAPTING_BATCHES:
            yield x, log_w
        else:
            # The first rounds flatten the weights, lest a few draws decide the moments.
            power = min(1, (batch + 2) / _ADAPTING_BATCHES)
            weights = (power * log_w).softmax(0)
            mean = weights @ x
            cov = x.T.cov(aweights=weights)
