"""`rbds.mended.fit`, as a user meets it."""

import math
import pickle
import warnings

import pytest
import torch
from scipy import stats

import rbds
from rbds.targets import Target
from rbds.targets.base import doubles, square
from rbds.targets.mixtures import gaussian_mixture

pytestmark = pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")


def fit(target, steps):
    return rbds.mended.fit(target, train_steps=steps, width=32, depth=3, progress=False)


def test_raw_draws_have_the_masses_and_shapes_of_unequal_skewed_modes():
    def log_prob(x):  # the logs of two Gamma(3) variables, mirrored, with masses 1 and 3
        left = -x[:, 0] - 5
        right = x[:, 0] - 5
        return torch.logaddexp(3 * left - left.exp(), math.log(3) + 3 * right - right.exp())

    sampler = fit(Target("two", 1, log_prob, box=[(-8, 8)]), 700)
    with warnings.catch_warnings(action="error"):
        draws = sampler.sample(4000, seed=0)
    x = draws.particles[:, 0]
    assert (x > 0).double().mean() == pytest.approx(0.75, abs=0.04)
    assert stats.kstest(x.abs() - 5, stats.loggamma(3).cdf).statistic < 0.04
    assert abs(draws.log_z - math.log(8)) < 4.5 * draws.log_z_se and draws.ess > 0.8


def test_units_and_a_constant_in_log_prob_change_nothing():
    quartic = rbds.targets.get("quartic")
    shift = doubles([1e6, -3])
    scale = doubles([1e-2, 50])
    box = (shift + scale * doubles(quartic.box).T).T.tolist()
    moved = Target("moved", 2, lambda x: quartic.log_prob((x - shift) / scale) - 1e7, box=box)
    first, second = (fit(target, 10).sample(100, seed=0) for target in (quartic, moved))
    assert torch.allclose((second.particles - shift) / scale, first.particles, atol=1e-3)
    assert second.log_z - first.log_z == pytest.approx(math.log(0.5) - 1e7, abs=1e-3)


def test_a_missed_mode_gets_a_warning_although_the_ess_is_high():
    covs = doubles([1, 0.03**2])[:, None, None] * torch.eye(2)
    spiked = gaussian_mixture(
        "spike", doubles([1, 1]), doubles([[0, 0], [2.9, 2.9]]), covs, square(3)
    )
    with pytest.warns(rbds.ReliabilityWarning, match="of the mass was found in places"):
        draws = fit(spiked, 0).sample(300, seed=0)
    assert draws.ess > 0.9
    assert draws.check()["unseen mass"].figure == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("beyond", [-math.inf, math.nan])
def test_a_density_that_is_not_finite_outside_its_box_diverges_with_advice(beyond):
    def log_prob(x):
        return torch.where(x.abs() < 1, -(x**2), beyond).sum(1)

    target = Target("cut", 1, log_prob, box=[(-1, 1)])
    with pytest.raises(rbds.mended.DivergedError, match="outside the box") as caught:
        fit(target, 5)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    with pytest.raises(rbds.paper.DivergedError, match="the samples"):
        fit(target, 0).sample(100, seed=0)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="needs a box"):
        fit(rbds.targets.get("funnel"), 1)
    with pytest.raises(TypeError, match="must be a Target"):
        fit(lambda x: -x.square().sum(1), 1)
    with pytest.raises(ValueError, match="train_steps"):
        fit(rbds.targets.get("quartic"), -1)
