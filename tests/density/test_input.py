"""Densities as people write them: each gets the right answer, or an error that names the cause."""

import math
from math import inf, lgamma, log, pi

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions

import rbds
from rbds.density import faults
from rbds.density.bounds import Bounds
from rbds.ladder.problem import pose
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

L = log(2 * pi)


def bell(x):
    return -x.square().sum(-1) / 2


def edits(x):
    x -= 3
    return bell(x)


def branches(x):
    return bell(x - 1) if x[0] < 50 else -inf


def overflows(x):
    return bell(x / 0.1) + (100 * x).exp().log().sum(1) - 100 * x.sum(1)


def raises_far_out(x):
    scale = (-100 * x.square()).exp()  # it underflows to zero, which Normal refuses
    return distributions.Normal(0, scale).log_prob(0 * x).sum(1) - 150 * x.square().sum(1)


def small_mode(x):
    return torch.logaddexp(bell(x), bell((x - x.new_tensor([0, -20])) / 0.2) + log(0.05 / 0.04))


POSITIVE = {"bounds": [(0, None)]}
UNIT = {"bounds": [(0, 1)]}
# log_prob, dim, options, log Z, mean of the last coordinate
SOUND = {
    "upper bound": (lambda x: x - 1000, 1, {"bounds": [(-inf, 1000)]}, 0, 999),
    "constant": (lambda x: torch.zeros(len(x)), 2, {"bounds": [(0, 2), (-1, 2)]}, log(6), 0.5),
    "infinite at both edges": (
        lambda x: -0.9 * (x * (1 - x)).log(),
        1,
        UNIT,
        2 * lgamma(0.1) - lgamma(0.2),
        0.5,
    ),
    "dependent bound": (
        lambda x: torch.where(x[:, 0] < x[:, 1], bell(x), -inf),
        2,
        {},
        L - log(2),
        pi**-0.5,
    ),
    "small support": (lambda x: torch.where(((x > 5) & (x < 6)).all(1), 0.0, -inf), 1, {}, 0, 5.5),
    "overflow in the tails": (overflows, 1, {}, L / 2 + log(0.1), 0),
    "raises in the tails": (raises_far_out, 1, {}, log(0.1), 0),
    "one point": (
        lambda x: -((x[0] - 1) ** 2 + (x[1] + 2) ** 2) / 2,
        2,
        {"vectorized": False},
        L,
        -2,
    ),
    "one point, with a branch": (
        branches,
        1,
        {"vectorized": False, "max_evaluations": 20_000},
        L / 2,
        1,
    ),
    "a distribution": (distributions.Gamma(2.0, 4.0).log_prob, 1, POSITIVE, 0, 0.5),
    "float32 only": (lambda x: bell(x @ (2 * torch.eye(2))), 2, {}, L - log(4), 0),
    "float64 only": (lambda x: bell(x @ torch.eye(2).double()), 2, {}, L, 0),
    "edits its argument": (edits, 2, {}, L, 3),
    "huge constant": (lambda x: bell(x) + 1e9, 2, {}, L + 1e9, 0),
    "wild scales": (
        lambda x: -(x / x.new_tensor([1e4, 1e-4])).pow(4).sum(1),
        2,
        {},
        2 * log(2 * math.gamma(1.25)),
        0,
    ),
    "far and sharp": (lambda x: bell((x - 1e4) / 1e-4), 2, {}, L + 2 * log(1e-4), 1e4),
    "small distant mode": (small_mode, 2, {}, L + log(1.05), -1 / 1.05),
    "spike and slab": (
        lambda x: torch.logaddexp(bell(x / 0.05) + log(400), bell(x / 3) - log(9)),
        2,
        {},
        L + log(2),
        0,
    ),
    "sharp and heavy beside wide": (
        lambda x: torch.logaddexp(
            bell(x + 5) - L / 2, -2 * (((x[:, 0] - 5) / 1e-9) ** 2).log1p() + log(2e9 / pi)
        ),
        1,
        {},
        log(2),
        0,
    ),
    "its own gradient inside": (
        lambda x: bell(torch.func.grad(lambda v: bell(v).sum())(x)),
        2,
        {},
        L,
        0,
    ),
    "largest dimension": (bell, 100, {}, 50 * L, 0),
}


@pytest.mark.parametrize("case", SOUND)
def test_sound_density_gets_the_right_answer(case):
    log_prob, dim, options, log_z, mean = SOUND[case]
    draws = rbds.sample(log_prob, dim, n_eff=10_000, progress=False, **options)
    row = draws.summary()[f"x{dim}"]
    assert draws.ess > 0.5  # which goes with the largest KL that the ladder leaves uncorrected
    assert abs(draws.log_z - log_z) < 4.5 * draws.log_z_se + 1e-5
    assert abs(row["mean"] - mean) < 4.5 * row["mcse_mean"]


def test_a_function_that_branches_is_looped_and_still_has_its_gradient():
    density = pose(branches, 1, vectorized=False).density
    _, log_p, score = density.evaluate(torch.tensor([[-2.0], [1.5], [60.0]], dtype=torch.float64))
    assert log_p.tolist() == [-4.5, -0.125, -inf]
    assert score.flatten().tolist() == [3, -0.5, 0]


FAULTY = {
    "NaN": (lambda x: x.log() - x, 1, {}, r"NaN at x = \[-.*bounds"),
    "NaN everywhere": (lambda x: x * math.nan, 1, {}, "NaN at x"),
    "+inf": (lambda x: torch.where(x[:, 0] > 2, inf, bell(x)), 2, {}, r"\+inf at x"),
    "NaN gradient": (
        lambda x: torch.where(x > 0, -x.sqrt(), -x * x),
        1,
        {},
        r"gradient is NaN.*where",
    ),
    "NaN gradient in a whole mode": (
        lambda x: (
            torch.logaddexp(bell(x + 9), bell(x - 9)) + torch.where(x < 0, (-x).sqrt(), 0)[:, 0] * 0
        ),
        1,
        {},
        "gradient is NaN",
    ),
    "beyond float32": (
        lambda x: bell((x @ torch.ones(1, 1)).log() - 28) - x[:, 0].log(),
        1,
        POSITIVE,
        "Rescale",
    ),
    "-inf everywhere": (lambda x: 0 * x - inf, 1, {}, "no finite point"),
    "outside a distribution": (distributions.Gamma(2.0, 4.0).log_prob, 1, {}, "pass bounds"),
    "wrong sign": (lambda x: -bell(x), 2, {}, "improper"),
    "unused coordinate": (lambda x: bell(x[:, :1]), 2, {}, r"improper.*coordinate 2"),
    "too slow a tail": (lambda x: -x.square().sum(1).log1p(), 2, {}, "improper"),
    "too strong a pole": (lambda x: -x.log(), 1, UNIT, "improper"),
    "summed batch": (lambda x: bell(x).sum(), 2, {}, r"shape.*sum\(-1\)"),
    "one point, undeclared": (lambda x: -(x[0] ** 2 + x[1] ** 2), 2, {}, "vectorized=False"),
    "not summed": (distributions.Normal(0.0, 1.0).log_prob, 2, {}, r"add \.sum\(-1\)"),
    "rows interact": (lambda x: bell(x - x.mean(0)), 2, {}, "each row on its own"),
    "tuple": (lambda x: (bell(x), x), 2, {}, "returned a tuple"),
    "integers": (lambda x: bell(x).long(), 2, {}, "floating-point"),
    "NumPy": (lambda x: -np.square(np.asarray(x)).sum(1), 2, {}, "torch operations"),
    "detached": (lambda x: bell(x.detach()), 31, {}, "no gradient.*torch operations"),
    "not a function": (distributions.Normal(0.0, 1.0), 1, {}, r"pass its \.log_prob"),
    "dim too small": (lambda x: x[:, 2], 2, {}, "Check dim"),
    "dim zero": (bell, 0, {}, "dim must be at least 1"),
    "dim a float": (bell, 2.0, {}, "dim must be an integer"),
    "dim too large": (bell, 10**9, {}, "largest supported is 2,000"),
    "bounds flat": (bell, 2, {"bounds": (0, 1)}, "bounds must hold 2 pair"),
    "bounds too few": (bell, 2, UNIT, "bounds must hold 2 pair"),
    "bounds reversed": (bell, 1, {"bounds": [(1, 0)]}, "low < high"),
    "bounds NaN": (bell, 1, {"bounds": [(math.nan, 0)]}, "low < high"),
    "names a string": (bell, 2, {"names": "ab"}, "names"),
    "names repeated": (bell, 2, {"names": ["a", "a"]}, "distinct"),
    "init_scale": (bell, 2, {"init_scale": 0}, "init_scale"),
}


@pytest.mark.parametrize("case", FAULTY)
def test_faulty_density_gets_an_error_that_names_the_cause(case):
    log_prob, dim, options, message = FAULTY[case]
    with pytest.raises((ValueError, TypeError), match=f"(?s){message}"):
        rbds.fit(log_prob, dim, progress=False, **options)


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.floats(-2000, 2000))
def test_points_never_round_onto_a_bound(low, width, y):
    bounds = Bounds([(low, low + width), (low, None), (None, low)], 3, torch.device("cpu"))
    x, _ = bounds.constrain(torch.full((1, 3), y, dtype=torch.float64))
    assert ((bounds.low < x) & (x < bounds.high)).all()


@given(st.floats(-8, 8))
def test_jacobian_matches_autograd(y):
    bounds = Bounds([(-1, 3), (2, None), (None, 5), None], 4, torch.device("cpu"))
    y = torch.full((1, 4), y, dtype=torch.float64, requires_grad=True)
    x, log_jacobian = bounds.constrain(y)
    assert torch.allclose(torch.autograd.grad(x.sum(), y)[0].abs().log().sum(), log_jacobian)


def test_points_crowded_into_a_funnels_neck_do_not_make_a_density_improper(density_of):
    density = density_of(lambda x: -x.square().sum(1) / 2, 2)
    crowded = normal(seeded(0), 256, 2) * torch.tensor([1.0, 1e-12], dtype=torch.float64)
    faults.check_integrable(density, density.evaluate(crowded))
    flat = density_of(lambda x: -x[:, 0].square() / 2, 2)
    with pytest.raises(ValueError, match=r"improper.*coordinate 2"):
        faults.check_integrable(flat, flat.evaluate(crowded))


def test_a_sum_that_leaves_its_terms_unidentified_is_improper(density_of):
    density = density_of(lambda x: bell(x[:, :1] + x[:, 1:]), 2)
    across, along = normal(seeded(0), 2, 256)
    ridge = torch.stack([30 * along, across - 30 * along], 1)
    with pytest.raises(ValueError, match=r"improper.*along a line"):
        faults.check_integrable(density, density.evaluate(ridge))


def test_a_shape_that_a_constant_rounds_away_is_refused(density_of):
    density = density_of(lambda x: bell(x.float()) - 1e9, 2)
    with pytest.raises(ValueError, match="compute in float64"):
        faults.check_precision(density, density.evaluate(normal(seeded(0), 256, 2)))
