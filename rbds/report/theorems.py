"""Which of the paper's experiments its two theorems speak about."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from rbds import targets
from rbds.experiments import catalogue
from rbds.paper import Settings
from rbds.report.page import result, values
from rbds.report.verdicts import table_2_runs
from rbds.tools.calculus import hessian, value_and_gradient

_ARC = 0.02  # between points of a circle: a mixture's curvature peaks in a valley 0.1 wide
_GROWTH = 3  # curvature counts as unbounded if it is this many times its value near the mass


@cache
def curvatures(name: str) -> tuple[float, ...]:
    """The largest curvature of log π at radius 0.01, at radii from 1 to 10, and at radius 100."""

    def on_circle(radius: float) -> float:
        count = max(round(2 * math.pi * radius / _ARC), 360)
        angles = torch.linspace(0, 2 * math.pi, count, dtype=torch.float64)
        x = (radius * torch.stack([angles.cos(), angles.sin()], 1)).requires_grad_()
        second = hessian(value_and_gradient(targets.get(name).log_prob, x)[1], x).detach()
        return float(torch.linalg.eigvalsh(second).abs().max())

    near_the_mass = max(map(on_circle, np.linspace(1, 10, 19)))
    return on_circle(0.01), near_the_mass, on_circle(100)


def lipschitz(name: str) -> bool:
    """Assumption 3, judged by whether the curvature grows towards the origin or far away."""
    inner, middle, outer = curvatures(name)
    return max(inner, outer) < _GROWTH * middle


def coarseness(name: str) -> float:
    """h (L + 1) on the paper's grid. Assumption 6 asks that it be at most about one."""
    grid = Settings.literal(name).grid()
    constant = grid.betas[0] * max(curvatures(name)) if lipschitz(name) else math.inf
    return (grid.clock[0] - grid.clock[1]) * (constant + 1)


class Bound(NamedTuple):
    """Theorem 2's terms with its constant taken as one, and the total variation beside them.

    ε_Z is summed over the grid, along the exact process. The chapter on errors shows that the total
    need not be a bound, and repairs it.
    """

    start: float
    steps: float
    control: float
    tv: float
    obstacle: str  # why the theorem says nothing here, if it does not

    @property
    def total(self) -> float:
        return self.start + self.steps + self.control


def theorem_2(name: str, reading: str) -> Bound:
    """The bound for a target, from medians over the seeds of Table 2."""
    exact = result(catalogue.error_terms(name))
    runs = table_2_runs(name, reading)
    start = math.exp(-Settings.literal(name).grid().clock[0]) * math.sqrt(exact["kl"])
    control = float(np.median(values(runs, "epsilon_z")))
    tv = float(np.median(values(runs, "tv")))
    bound = Bound(start, exact["discretisation"], control, tv, "")
    if not lipschitz(name):
        return bound._replace(obstacle="Assumption 3 fails")
    if coarseness(name) > 1:
        return bound._replace(obstacle="Assumption 6 fails")
    if bound.total >= 1:
        return bound._replace(obstacle="the bound exceeds 1")
    return bound
