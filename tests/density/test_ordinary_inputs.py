"""Ordinary ways of writing a model. Each gets the right value, or a message with the cause."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import rbds
from rbds.density import faults
from rbds.ladder.gradient_free.amis import Amis
from rbds.ladder.gradient_free.search import first_scan
from rbds.ladder.problem import pose
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal
from rbds.tools.worker import ArrayFunction

QUICK = {"n_eff": 1000, "progress": False}
JULIAN = 2_459_000.0
DATES = [stats.uniform(JULIAN, 2)]


class Quantity(np.ndarray):
    """As astropy's: NumPy sees the bare number, and only `to` applies the unit's scale."""

    def to(self, unit):
        if self.unit == "m":
            raise TypeError("not convertible")
        return 1000 * np.asarray(self)


def test_the_scale_of_a_unit_is_applied_and_a_physical_unit_is_refused():
    def values(unit):
        returned = np.array([1.0, 2.0]).view(Quantity)
        returned.unit = unit
        return ArrayFunction(lambda x: returned, False, None).values(np.zeros((2, 1)))

    assert values("km / m").tolist() == [1000, 2000]
    with pytest.raises(TypeError, match="no physical unit, but has m"):
        values("m")


def check_precision(log_prob, mean, sd, **options):
    """Run the checks of rounding on points of N(mean, sd²), as if a search had found them."""
    density = pose(log_prob, 1, **options).density
    x = mean + sd * normal(seeded(0), 256, 1)
    faults.check_precision(density, density.evaluate(density.bounds.unconstrain(x)))


def test_huge_bounds_that_hide_the_mass_are_refused():
    def bell(x):
        return -(x - 3).square().sum(1) / 2

    with pytest.raises(ValueError, match="For no bound, write None"):
        rbds.sample(bell, 1, bounds=[(-1e30, 1e30)], **QUICK)
    with pytest.raises(ValueError, match="For no bound, write None"):
        check_precision(bell, 3, 1, bounds=[(-1e18, 1e20)])


def epoch(x, dtype, numpy):
    date = torch.as_tensor(x)[:, 0].to(dtype).double()
    value = -((date - JULIAN - 0.6) / 0.02).square() / 2
    return value.numpy() if numpy else value


@pytest.mark.parametrize("numpy", [False, True])
def test_a_date_that_the_model_rounds_to_float32_is_refused(numpy):
    log_prob = partial(epoch, dtype=torch.float32, numpy=numpy)
    with pytest.raises(ValueError, match="rounds coordinate 1 to float32"):
        check_precision(log_prob, JULIAN + 0.6, 0.07, prior=DATES, numpy=numpy)


@pytest.mark.parametrize("numpy", [False, True])
def test_a_date_in_float64_gets_its_mean(numpy):
    log_prob = partial(epoch, dtype=torch.float64, numpy=numpy)
    row = rbds.sample(log_prob, prior=DATES, numpy=numpy, **QUICK).summary()["x1"]
    assert abs(row["mean"] - JULIAN - 0.6) < 4 * row["mcse_mean"]


def test_a_floor_is_told_from_a_flat_likelihood():
    def flat(level):
        return rbds.sample(lambda x: level + 0 * x[:, 0], prior=[stats.norm()], numpy=True, **QUICK)

    with pytest.raises(ValueError, match=r"same value, -1e\+10.*return -inf"):
        flat(-1e10)
    with warnings.catch_warnings(action="error"):
        assert flat(-3.0).log_z == pytest.approx(-3, abs=0.02)


def test_nan_on_much_of_the_prior_is_told_in_torch_too():
    def log_prob(x):
        return torch.where(x[:, 0] > 14, torch.nan, -(x[:, 0] ** 2) / 2)

    with pytest.warns(rbds.ReliabilityWarning, match=r"[23]\d% of the prior is left out"):
        rbds.sample(log_prob, prior=[stats.uniform(-14, 40)], **QUICK)


def test_a_support_that_few_draws_of_the_prior_meet_gets_its_volume():
    def simplex(x):
        return np.where(x.sum(1) < 0.15, 0.0, -np.inf)

    density, _, cloud, rng = pose(simplex, prior=[stats.uniform()] * 3, numpy=True)
    amis = first_scan(density, Amis.empty(cloud), 0.25, rng)
    assert len(amis.rounds) > 12  # the scans of the prior were not enough
    assert abs(amis.log_z - math.log(0.15**3 / 6)) < 4 / amis.effective(1.0) ** 0.5 < 1.5


@pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")
@pytest.mark.parametrize("limit", [1500, 3000])
def test_rows_that_are_tried_again_count_towards_the_limit(limit):
    rows = []

    def log_prob(x):
        rows.append(len(x))
        if (x[:, 0] > 4).any():
            raise ValueError("outside the table")
        return -2 * (x**2).sum(1)

    prior = [stats.uniform(-5, 10)] * 2
    draws = rbds.sample(log_prob, prior=prior, numpy=True, max_evaluations=limit, progress=False)
    assert sum(rows) - 80 <= draws.evaluations <= sum(rows) <= limit


def test_draws_are_kept_when_looking_into_a_failure_uses_up_the_limit():
    def log_prob(x):
        if (x[:, 0] > 2).any():
            raise ValueError("outside the table")
        return -2 * (x**2).sum(1)

    options = {"prior": [stats.uniform(-5, 10)] * 2, "numpy": True, "max_evaluations": 3000}
    with pytest.warns(rbds.ReliabilityWarning, match="max_evaluations"):
        draws = rbds.sample(log_prob, **options, **QUICK)
    assert abs(draws.log_z - math.log(math.pi / 200)) < 4 * draws.log_z_se


def test_a_goal_that_memory_cannot_hold_is_refused():
    with pytest.raises(ValueError, match=r"n_eff=.* GB of memory"):
        rbds.sample(lambda x: -(x**2).sum(1), 1, n_eff=10**15)


@pytest.mark.parametrize("seed", range(2))
def test_an_improper_product_of_scales_is_refused(seed):
    with pytest.raises(ValueError, match="improper"):
        rbds.sample(
            lambda x: -20 * (x.prod(1) - 1) ** 2, 2, bounds=[(0, None)] * 2, seed=seed, **QUICK
        )


@pytest.mark.parametrize("power", [0.003, 0.02])
def test_a_tail_that_goes_on_past_the_largest_float_is_not(power):
    draws = rbds.sample(lambda x: -(1 + power) * x.log1p()[:, 0], 1, bounds=[(0, None)], **QUICK)
    assert draws.log_z == pytest.approx(-math.log(power), abs=0.01)


def test_many_events_mean_few_points_a_call():
    times = torch.linspace(0, 2, 12_000).double()
    function = pose(lambda x: (x.log() - x * times).sum(1), 1, [(0, None)]).density.function
    assert function.work >= len(times) and function.rows * len(times) < 10**6


def test_points_that_torch_is_given_again_after_an_exception_count_towards_the_limit():
    rows = []

    def log_prob(x):
        rows.append(len(x))
        if (x.abs() > 30).any():
            raise RuntimeError("the solver gave up")
        return -x.square().sum(1) / 2

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rbds.ReliabilityWarning)
        draws = rbds.sample(log_prob, 2, max_evaluations=20_000, progress=False)
    assert sum(rows) - 200 < draws.evaluations <= sum(rows) <= 20_000
