"""The benchmark's targets, with a prior for the methods that need one, its truth, and the goal."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rbds import targets
from rbds.draws.weights import log_mean, quantiles
from rbds.targets import Target
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal

GOAL = 10_000  # effective draws
REGRESSIONS = ("cancer", "digits")
NAMES = (
    *("rings", "gmm40", "eight_schools", "funnel"),
    *(*REGRESSIONS, "skewed_60", "many_well", "turned_wells"),
)
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_BATCH = 50_000
_EXACT_BATCHES = 20
_WEIGHTED_BATCHES = 30
_FREEDOM = 20  # of the Student t from which a regression's truth is weighted


class Outcome(NamedTuple):
    """A sampler's draws. `setup` is the part of its time that more of them would not repeat."""

    x: Tensor
    log_weights: Tensor
    log_z: float | None
    setup: float = 0.0
    compiling: float = 0.0  # a part of the setup


@cache
def signed_design(name: str) -> Tensor:
    """An intercept and standardised features, with the rows of one class negated."""
    from sklearn import datasets

    if name == "cancer":
        features, labels = datasets.load_breast_cancer(return_X_y=True)
    else:  # the threes against the eights
        features, digits = datasets.load_digits(return_X_y=True)
        features = features[digits % 5 == 3]
        labels = digits[digits % 5 == 3] == 8
    features = features[:, features.std(0) > 0]
    design = np.c_[np.ones(len(labels)), (features - features.mean(0)) / features.std(0)]
    return torch.as_tensor(design * (2.0 * labels[:, None] - 1))


def target(name: str) -> Target:
    if name not in REGRESSIONS:
        return targets.get(name)
    design = signed_design(name)

    def log_prob(w: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(w @ design.T).sum(1) + log_normal(w)

    return Target(name, design.shape[1], log_prob)


def prior(course: Target) -> list[Any]:
    """A SciPy law for each coordinate: a tight box, the model's own prior, or a close cover."""
    from scipy import stats

    if course.box is not None:
        return [stats.uniform(low, high - low) for low, high in course.box]
    if course.name == "funnel":
        return [stats.norm(0, 3)] + [stats.cauchy(0, 1)] * (course.dim - 1)
    if course.name == "eight_schools":
        return [stats.norm()] * 8 + [stats.norm(0, 5), stats.hypsecant(np.log(5))]
    return [stats.norm(0, 1 if course.name in REGRESSIONS else 1.7)] * course.dim


class Truth(NamedTuple):
    """The mass below five quantiles of each coordinate. NumPy, so that it can be sent about."""

    thresholds: np.ndarray  # (5, dim)
    masses: np.ndarray
    log_z: float
    effective: float  # the draws behind it

    def errors(self, x: Tensor, weights: Tensor) -> Tensor:
        """The errors of those masses, in units of the error that one exact draw would have."""
        masses = torch.as_tensor(self.masses)
        found = _below(x, weights, torch.as_tensor(self.thresholds))
        return ((found - masses) / (masses * (1 - masses)).sqrt()).flatten()


def _below(x: Tensor, weights: Tensor, thresholds: Tensor) -> Tensor:
    return torch.stack([weights @ (x < row).double() for row in thresholds])


def truth(course: Target) -> Truth:
    """From a million exact draws, or from 1.5 million weighted ones. Neither is our sampler's."""
    thresholds = None
    masses = []
    log_weights = []
    for x, log_w in _exact(course) if course.exact else _weighted(course):
        weights = log_w.softmax(0)
        if thresholds is None:
            thresholds = torch.stack([quantiles(c, weights, x.new_tensor(_LEVELS)) for c in x.T], 1)
        masses.append(_below(x, weights, thresholds))
        log_weights.append(log_w)
    assert thresholds is not None
    every = torch.stack(log_weights)
    pooled = torch.einsum("b,bqd->qd", every.logsumexp(1).softmax(0), torch.stack(masses))
    log_z = log_mean(every.flatten()) if course.log_z is None else course.log_z
    effective = float(1 / every.flatten().softmax(0).square().sum())
    return Truth(thresholds.numpy(), pooled.numpy(), log_z, effective)


def _exact(course: Target) -> Iterator[tuple[Tensor, Tensor]]:
    for batch in range(_EXACT_BATCHES):
        x = course.sample(_BATCH, seed=2**40 + batch)
        yield x, x.new_zeros(_BATCH)


def _weighted(course: Target) -> Iterator[tuple[Tensor, Tensor]]:
    """Importance sampling from a Student t, whose moments are first matched in a few rounds."""
    from scipy import stats

    rng = seeded(2**40)
    mean = torch.zeros(course.dim, dtype=torch.float64)
    for _ in range(20):  # Newton's method
        slope = torch.func.grad(lambda w: course.log_prob(w[None])[0])
        cov = -torch.func.jacrev(slope)(mean).inverse()
        mean = mean + cov @ slope(mean)
    for batch in range(-10, _WEIGHTED_BATCHES):
        scale = normal(rng, _BATCH, _FREEDOM).square().mean(1, keepdim=True).rsqrt()
        x = mean + scale * normal(rng, _BATCH, course.dim) @ torch.linalg.cholesky(cov).T
        log_q = stats.multivariate_t(mean.numpy(), cov.numpy(), _FREEDOM).logpdf(x.numpy())
        log_w = torch.cat([course.log_prob(part) for part in x.split(500)]) - torch.as_tensor(log_q)
        if batch >= 0:
            yield x, log_w
        else:  # flattened weights, lest a few draws decide the first rounds
            weights = (log_w * min(1, (batch + 12) / 10)).softmax(0)
            mean = weights @ x
            cov = x.T.cov(aweights=weights)
