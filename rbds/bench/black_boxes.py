"""NumPy likelihoods with a separate prior and a known evidence, for the race in calls."""

from collections.abc import Callable
from dataclasses import replace
from math import gamma, log, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.special import logsumexp

from rbds.targets import Target, field
from rbds.targets.base import doubles


class BlackBox(NamedTuple):
    log_likelihood: Callable  # from points (n, dim) to values (n,)
    prior: list  # a SciPy law for each coordinate
    log_z: float


def boxed(target: Target) -> BlackBox:
    """One of the book's targets, as a likelihood under the uniform prior on its box."""
    assert target.box and target.log_z is not None
    prior = [stats.uniform(low, high - low) for low, high in target.box]
    log_volume = sum(law.entropy() for law in prior)  # as each law is uniform
    return BlackBox(lambda x: target.log_prob(doubles(x)).numpy(), prior, target.log_z - log_volume)


def shells(dim: int, radius: float = 2.0, width: float = 0.1, apart: float = 7.0) -> BlackBox:
    """Two thin hollow spheres, side by side in [-6, 6] along each axis."""
    profile = stats.norm(radius, width)
    centres = np.zeros((2, dim))
    centres[:, 0] = (-apart / 2, apart / 2)

    def log_likelihood(x: NDArray) -> NDArray:
        distances = np.linalg.norm(x[:, None] - centres, axis=2)
        return np.logaddexp.reduce(profile.logpdf(distances), 1)

    unit_area = 2 * pi ** (dim / 2) / gamma(dim / 2)
    mass = 2 * unit_area * profile.moment(dim - 1)
    return BlackBox(log_likelihood, [stats.uniform(-6, 12)] * dim, log(mass / 12**dim))


def egg_box() -> BlackBox:
    """Eighteen sharp peaks, ten of them cut by the edge of the prior."""
    side = stats.uniform(0, 10 * pi)

    def log_likelihood(x: NDArray) -> NDArray:
        return (2 + np.cos(x / 2).prod(-1)) ** 5

    midpoints = side.ppf(np.arange(0.5, 2000) / 2000)
    mesh = np.dstack(np.meshgrid(midpoints, midpoints))
    evidence = np.exp(log_likelihood(mesh)).mean()
    return BlackBox(log_likelihood, [side, side], log(evidence))


def regression(dim: int, rows: int = 100, noise: float = 0.5) -> BlackBox:
    """Linear regression on correlated features, with normal priors: the evidence is Gaussian."""
    normal = np.random.default_rng(0).standard_normal
    design = normal((rows, dim)) + normal((rows, 1))
    observed = design @ normal(dim) + noise * normal(rows)

    def log_likelihood(w: NDArray) -> NDArray:
        return stats.norm.logpdf(observed, w @ design.T, noise).sum(1)

    cov = design @ design.T + noise**2 * np.eye(rows)
    log_z = stats.multivariate_normal.logpdf(observed, cov=cov)
    return BlackBox(log_likelihood, [stats.norm()] * dim, log_z)


def needles(dim: int, widths: list[float]) -> BlackBox:
    """Equally heavy Gaussians of very unequal widths, at random places in [-12, 12]."""
    centres = np.random.default_rng(0).uniform(-7, 7, (len(widths), dim))
    bells = stats.norm(centres, np.c_[widths])

    def log_likelihood(x: NDArray) -> NDArray:
        return logsumexp(bells.logpdf(x[:, None]).sum(2), 1)

    return BlackBox(log_likelihood, [stats.uniform(-12, 24)] * dim, log(len(widths) / 24**dim))


def funnel(dim: int) -> BlackBox:
    """The book's funnel with tied coordinates, in a box that cuts off a negligible part."""
    return boxed(replace(field.tied_funnel(dim), box=[(-20, 20)] * dim))


BUILDERS = {
    "Shells-2": lambda: shells(2),
    "Egg box-2": egg_box,
    "Rosenbrock-4": lambda: boxed(field.rosenbrock(4)),
    "Shells-5": lambda: shells(5),
    "Needles-5": lambda: needles(5, [1.0, 0.5, 0.2, 0.1]),
    "LogGamma-6": lambda: boxed(field.log_gamma(6)),
    "Funnel-6": lambda: funnel(6),
    "Rosenbrock-8": lambda: boxed(field.rosenbrock(8)),
    "Regression-15": lambda: regression(15),
    "LogGamma-20": lambda: boxed(field.log_gamma(20)),
}
