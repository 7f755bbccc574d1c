"""Improper densities are refused at the first starts, and proper ones that look alike are not."""

import math

import pytest
import torch

from rbds.density import faults
from rbds.ladder.problem import pose
from rbds.mcmc.starts import find_starts
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

POSITIVE = [(0, None)] * 2


def bell(x):
    return -x.square().sum(-1) / 2


def springs(x):
    """Three atoms in the plane, which like to be two apart."""
    atoms = x.view(-1, 3, 2)
    return bell((atoms - atoms.roll(1, 1)).norm(dim=2) - 2)


def product(x):
    return bell(x.prod(1, keepdim=True) - 3)


def angle(x):
    return 200 * x.cos().sum(1)


# log_prob, dim, bounds, and words of the error
IMPROPER = {
    "atoms": (springs, 6, None, "along a line"),
    "atoms in float32": (lambda x: springs(x.float()), 6, None, "along a line"),
    "more coordinates than starts": (lambda x: bell(x.diff()), 180, None, "along a line"),
    "unused": (lambda x: bell(x[:, ::2]), 3, None, "line, mostly in coordinate 2"),
    "sum": (lambda x: bell(1e3 * x[:, :1] + x[:, 1:] / 1e3), 2, None, "along a line"),
    "product": (product, 2, None, "scaled together"),
    "product of scales": (product, 2, POSITIVE, "scaled together"),
    "curve": (lambda x: bell(x[:, 1:] - x[:, :1].square()), 2, None, "curve"),
    "skew angle": (lambda x: angle(x.diff()) + bell(x.sum(1, True)), 2, None, "periodic"),
    "two periods": (lambda x: (angle(x) + angle(2**0.5 * x)) / 5, 1, None, "periodic"),
    "degrees": (lambda x: angle(x.deg2rad()), 1, None, "periodic"),
}
PROPER = {
    "a vague prior": (lambda x: springs(x) + bell(x / 1e6), 6, None),
    "a vague prior on scales": (lambda x: product(x) + bell(x.log() / 30), 2, POSITIVE),
    "a plateau": (lambda x: bell(x[:, :1]).where(x[:, 1].abs() < 1e14, -math.inf), 2, None),
    "a damped angle": (lambda x: angle(x) + bell(x / 1e4), 1, None),
    "an angle with a heavy tail": (lambda x: angle(x) - 0.6 * x.square().log1p()[:, 0], 1, None),
    "an angle with bounds": (lambda x: angle(x[:, :1]) + bell(x[:, 1:]), 2, [(0, 60), None]),
    "a ridge that narrows": (lambda x: bell(x[:, 1:] * (1 + x[:, :1].square())), 2, None),
}


def first_starts(log_prob, dim, bounds):
    density, _, cloud, rng = pose(log_prob, dim, bounds)
    return find_starts(density, cloud, 160, rng)


@pytest.mark.parametrize("case", IMPROPER)
def test_an_improper_density_is_refused_before_the_search(case):
    *problem, words = IMPROPER[case]
    with pytest.raises(ValueError, match=f"improper.*{words}"):
        first_starts(*problem)


@pytest.mark.parametrize("case", PROPER)
def test_a_proper_density_that_looks_alike_gets_its_starts(case):
    assert len(first_starts(*PROPER[case]).x) == 160


def test_values_alone_show_a_sharp_angle_from_one_of_its_peaks(density_of):
    density = density_of(lambda x: angle(x[:, :1]) + bell(x[:, 1:]), 2)
    y = normal(seeded(0), 64, 2) * torch.tensor([200**-0.5, 1])
    with pytest.raises(ValueError, match=r"improper.*coordinate 1"):
        faults.check_integrable(density, density.evaluate(y, gradient=False))
