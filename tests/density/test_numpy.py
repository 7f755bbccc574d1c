import math

import numpy as np
import pytest
import torch
from scipy import stats

import rbds
from rbds.density import faults
from rbds.ladder.problem import pose
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

BOX = {"prior": [stats.uniform(-10, 20)] * 2}
LOG_Z = math.log(2 * math.pi / 400)


def bell(x):
    return -(x**2).sum(-1) / 2


def sample(log_prob, **options):
    return rbds.sample(log_prob, **({"numpy": True, "n_eff": 1000, "progress": False} | options))


def raising(beyond):
    def log_prob(x):
        if (x[..., 0] > beyond).any():
            raise ArithmeticError("the solver gave up")
        return bell(x)

    return log_prob


def test_every_form_of_a_function_gives_the_same_values():
    def scribbling(x):
        assert type(x) is np.ndarray and x.dtype == float and x.ndim == 2
        value = bell(x)
        x[:] = 0
        return value[:, None]

    def by_name(p):
        return -(p["a"] ** 2 + p["b"] ** 2) / 2

    named = {"prior": dict(zip("ab", BOX["prior"], strict=True))}
    problems = (
        pose(scribbling, numpy=True, **BOX),
        pose(lambda x: float(bell(x)), numpy=True, vectorized=False, **BOX),
        pose(by_name, numpy=True, **named),
    )
    y = normal(seeded(0), 100, 2)
    for problem in problems:
        truth = bell(problem.density.to_user(y))
        torch.testing.assert_close(problem.density.user_log_prob(y), truth)


def test_bounds_serve_without_a_prior():
    draws = sample(lambda x: stats.gamma(2).logpdf(x[:, 0]), dim=1, bounds=[(0, None)])
    mean = draws.summary()["x1"]
    assert abs(draws.log_z) < 4 * draws.log_z_se and abs(mean["mean"] - 2) < 4 * mean["mcse_mean"]


@pytest.mark.parametrize("log_prob", [raising(9), lambda x: np.where(x[:, 0] > 9, np.nan, bell(x))])
def test_a_fault_far_from_the_mass_is_zero_density_and_is_told(log_prob):
    with pytest.warns(rbds.ReliabilityWarning, match=r"[456]% of the prior is left out.* x = \[9"):
        draws = sample(log_prob, **BOX)
    assert draws.log_z == pytest.approx(LOG_Z, abs=4 * draws.log_z_se)


@pytest.mark.parametrize(("value", "message"), [(np.nan, "is NaN at"), (np.inf, r"is \+inf at")])
def test_a_broken_value_beside_the_mass_is_named(value, message):
    density = pose(lambda x: np.where(x[:, 0] > 1, value, bell(x)), 2, numpy=True).density
    points = density.raw(normal(seeded(0), 20, 2))
    with pytest.raises(ValueError, match=message):
        faults.audit(density, points, typical=points.take(~points.broken()))


def test_an_exception_beside_the_mass_comes_with_its_cause():
    with pytest.raises(ValueError, match="the solver gave up") as caught:
        sample(raising(1), vectorized=False, **BOX)
    assert isinstance(caught.value.__cause__, ArithmeticError)


@pytest.mark.parametrize(
    ("log_prob", "message"),
    [
        (lambda x: np.full(len(x), -np.inf), "finite at only 0"),
        (lambda x: bell(x) + np.random.default_rng().normal(size=len(x)), "deterministic"),
        (lambda x: -(x**2), r"add \.sum\(-1\)"),
        (lambda x: -(x**2).sum(), "vectorized=False"),
        (lambda x: (bell(x), x), "one real number for each point"),
        (lambda x: None, "one real number for each point"),
        (lambda x: -torch.sum(x**2, 1), "leave out numpy=True"),
    ],
)
def test_a_faulty_function_is_named(log_prob, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(log_prob, **BOX)


@pytest.mark.parametrize(
    ("log_prob", "options"),
    [
        (lambda x: stats.norm.logpdf(x).sum(1), {"dim": 2}),
        (lambda x: -np.sum(x**2, axis=1), BOX),
        (lambda x: -math.hypot(*x.tolist()), {"dim": 31, "vectorized": False}),
    ],
)
def test_a_numpy_function_is_told_of_the_option(log_prob, options):
    with pytest.raises((TypeError, ValueError), match="numpy=True"):
        sample(log_prob, numpy=False, **options)


def test_a_wrong_sign_is_named():
    with pytest.raises(ValueError, match="sign"):
        sample(lambda x: -bell(x), prior=[stats.norm(0, 2)], effort=0.3)


@pytest.mark.parametrize(
    "log_prob", [lambda x: -(x[:, 0] ** 2), lambda x: -((x[:, 0] - 3 * x[:, 1]) ** 2)]
)
def test_an_improper_density_is_refused_while_it_is_tempered(log_prob):
    with pytest.raises(ValueError, match="improper"):
        rbds.sample(log_prob, 2, numpy=True, progress=False)


def test_a_very_wide_density_is_not_taken_for_an_improper_one():
    draws = rbds.sample(lambda x: -((x[:, 0] / 1e8) ** 2) / 2, 1, 1000, numpy=True, progress=False)
    assert abs(draws.log_z - np.log(1e8 * np.sqrt(2 * np.pi))) < 4.5 * draws.log_z_se


def test_the_largest_dimension_is_stated():
    with pytest.raises(ValueError, match="largest supported with numpy=True is 30"):
        sample(bell, dim=31)
