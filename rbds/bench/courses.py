"""The targets of the race in seconds, with a prior for the samplers that start from one."""

from functools import cache

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import logsigmoid

from rbds import targets
from rbds.targets import Target
from rbds.targets.base import doubles
from rbds.tools.randomness import log_normal

GOAL = 10_000  # effective draws, in both races
REGRESSIONS = ("cancer", "digits")
NAMES = (
    "rings",
    "gmm40",
    "eight_schools",
    "funnel",
    *REGRESSIONS,
    "skewed_60",
    "many_well",
    "turned_wells",
)
_WELL_COVER = 1.7  # the width of a normal that covers both wells of Many-Well


@cache
def signed_design(name: str) -> Tensor:
    """An intercept and standardised features, with the rows of one class negated."""
    from sklearn import datasets

    if name == "cancer":
        features, labels = datasets.load_breast_cancer(return_X_y=True)
    else:
        images, digits = datasets.load_digits(return_X_y=True)
        chosen = np.isin(digits, (3, 8))
        features = images[chosen]
        labels = digits[chosen] == 8
    varying = features[:, features.std(0) > 0]
    design = np.insert(stats.zscore(varying), 0, 1, axis=1)
    return doubles(np.where(labels[:, None], design, -design))


def target(name: str) -> Target:
    """One of the book's targets, or a logistic regression with standard normal priors."""
    if name not in REGRESSIONS:
        return targets.get(name)
    design = signed_design(name)

    def log_prob(w: Tensor) -> Tensor:
        return logsigmoid(w @ design.T).sum(1) + log_normal(w)

    return Target(name, design.shape[1], log_prob)


def in_chunks(course: Target, x: Tensor) -> Tensor:
    """log π at many points, which is quickest in chunks that fit in the processor's cache."""
    return torch.cat([course.log_prob(rows) for rows in x.split(2000)])


def prior(course: Target) -> list:
    """A SciPy law for each coordinate: a tight box, the model's own prior, or a close cover."""
    if course.box is not None:
        return [stats.uniform(low, high - low) for low, high in course.box]
    if course.name == "funnel":
        return [stats.norm(0, 3)] + [stats.cauchy()] * (course.dim - 1)
    if course.name == "eight_schools":
        return [stats.norm()] * 8 + [stats.norm(0, 5), stats.hypsecant(np.log(5))]
    width = 1 if course.name in REGRESSIONS else _WELL_COVER
    return [stats.norm(0, width)] * course.dim
