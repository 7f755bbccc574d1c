"""NumPy likelihoods with a separate prior and a known evidence, for the race in calls."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special, stats

from rbds.targets import Target, field


class BlackBox(NamedTuple):
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    prior: list[Any]
    log_z: float


def boxed(target: Target) -> BlackBox:
    """One of the book's targets, as a likelihood under the uniform prior on its box."""
    assert target.box is not None and target.log_z is not None
    widths = [high - low for low, high in target.box]
    return BlackBox(
        lambda x: target.log_prob(torch.as_tensor(x)).numpy(),
        [stats.uniform(low, high - low) for low, high in target.box],
        target.log_z - float(np.log(widths).sum()),
    )


def shells(dim: int, radius: float = 2.0, width: float = 0.1, apart: float = 7.0) -> BlackBox:
    """Two thin hollow spheres, side by side in [-6, 6] along each axis."""
    profile = stats.norm(radius, width)
    shift = np.eye(dim)[0] * apart / 2

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        left, right = (np.sqrt(np.square(x + side).sum(1)) for side in (shift, -shift))
        return np.asarray(np.logaddexp(profile.logpdf(left), profile.logpdf(right)))

    log_area = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    log_z = log_area + math.log(2 * profile.moment(dim - 1)) - dim * math.log(12)
    return BlackBox(log_likelihood, [stats.uniform(-6, 12)] * dim, log_z)


def egg_box() -> BlackBox:
    """Eighteen sharp peaks, ten of them cut by the edge of the prior."""

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        return np.asarray((2 + np.cos(x / 2).prod(-1)) ** 5)

    nodes = (np.arange(2000) + 0.5) / 2000 * 10 * math.pi
    values = log_likelihood(np.stack(np.meshgrid(nodes, nodes), -1))
    log_z = float(special.logsumexp(values)) - math.log(values.size)
    return BlackBox(log_likelihood, [stats.uniform(0, 10 * math.pi)] * 2, log_z)


def regression(dim: int, rows: int = 100, noise: float = 0.5) -> BlackBox:
    """Linear regression on correlated features, with normal priors: the evidence is Gaussian."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, dim)) + rng.normal(size=(rows, 1))
    observed = design @ rng.normal(size=dim) + noise * rng.normal(size=rows)

    def log_likelihood(w: np.ndarray) -> np.ndarray:
        return np.asarray(stats.norm.logpdf(observed, w @ design.T, noise).sum(1))

    marginal = stats.multivariate_normal(cov=design @ design.T + noise**2 * np.eye(rows))
    return BlackBox(log_likelihood, [stats.norm()] * dim, float(marginal.logpdf(observed)))


def needles(dim: int, widths: tuple[float, ...]) -> BlackBox:
    """Equally heavy Gaussians of very unequal widths, at random places in [-12, 12]."""
    centres = np.random.default_rng(0).uniform(-7, 7, (len(widths), dim))
    bells = stats.norm(centres, np.array(widths)[:, None])

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        return np.asarray(special.logsumexp(bells.logpdf(x[:, None]).sum(2), 1))

    log_z = math.log(len(widths)) - dim * math.log(24)
    return BlackBox(log_likelihood, [stats.uniform(-12, 24)] * dim, log_z)


def funnel(dim: int) -> BlackBox:
    """The book's funnel with tied coordinates, in a box that cuts off a negligible part."""
    return boxed(replace(field.tied_funnel(dim), box=((-20.0, 20.0),) * dim))


BUILDERS: dict[str, Callable[[], BlackBox]] = {
    "Shells-2": partial(shells, 2),
    "Egg box-2": egg_box,
    "Rosenbrock-4": lambda: boxed(field.rosenbrock(4)),
    "Shells-5": partial(shells, 5),
    "Needles-5": partial(needles, 5, (1.0, 0.5, 0.2, 0.1)),
    "LogGamma-6": lambda: boxed(field.log_gamma(6)),
    "Funnel-6": partial(funnel, 6),
    "Rosenbrock-8": lambda: boxed(field.rosenbrock(8)),
    "Regression-15": partial(regression, 15),
    "LogGamma-20": lambda: boxed(field.log_gamma(20)),
}
