"""Functions that mind the size of a batch, use autograd, lack a gradient, or hide a mode."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import rbds
from rbds.density import faults
from rbds.ladder.problem import pose
from rbds.mcmc.starts import check_sound, find_starts
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

QUICK = {"n_eff": 1000, "progress": False}


def bell(x):
    return -(x**2).sum(-1) / 2


LONE_ROWS = {
    "at the end": (lambda x: bell(x)[:, None].squeeze(), 2),
    "in the middle": (lambda x: -(x[:, :, None].squeeze() ** 2).sum(1) / 2, 2),
    "in one dimension": (lambda x: bell(x.squeeze()[:, None]), 1),
}


@pytest.mark.parametrize("numpy", [False, True])
@pytest.mark.parametrize("case", LONE_ROWS)
def test_a_squeeze_does_not_spoil_a_batch_of_one_row(case, numpy):
    log_prob, dim = LONE_ROWS[case]
    density = pose(log_prob, dim, numpy=numpy).density
    y = normal(seeded(0), 3, dim)
    for batch in (y[:1], y):
        torch.testing.assert_close(density.log_prob(batch), bell(batch))


def test_a_pool_takes_scipys_multivariate_laws():
    law = stats.multivariate_t([1.0, 2.0], df=4)
    y = normal(seeded(0), 5, 2)
    with ThreadPoolExecutor(1) as pool:
        density = pose(law.logpdf, 2, numpy=True, pool=pool).density
        np.testing.assert_allclose(density.log_prob(y), law.logpdf(y))


def tracked(x):
    (force,) = torch.autograd.grad(bell(x).sum(), x, create_graph=True)
    return bell(force)


def tracks_itself(x):
    x.requires_grad = True
    bell(x).sum().backward()
    return bell(x.grad)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("log_prob", [tracked, tracks_itself])
def test_autograd_inside_works_in_any_mode(log_prob, vectorized):
    with torch.inference_mode():
        density = pose(log_prob, 2, vectorized=vectorized).density
        y = normal(seeded(0), 5, 2)
        torch.testing.assert_close(density.function(y), bell(y))
        torch.testing.assert_close(density.log_prob(y), bell(y))


def test_autograd_inside_keeps_its_gradient_and_a_plain_function_builds_no_graph():
    y = normal(seeded(0), 5, 2)
    torch.testing.assert_close(pose(tracked, 2).density.evaluate(y).score, -y)
    modes = []
    density = pose(lambda x: modes.append(torch.is_grad_enabled()) or bell(x), 2).density
    density.log_prob(y)
    assert modes[-1] is False


@pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")
@pytest.mark.parametrize("fit", [rbds.paper.fit, rbds.mended.fit])
def test_autograd_inside_trains_as_the_plain_function_does(fit):
    with torch.inference_mode():
        inside, plain = (
            fit(log_prob, box=[(-4, 4)], train_steps=3, progress=False).sample(50, seed=0)
            for log_prob in (tracked, bell)
        )
    torch.testing.assert_close(inside.log_weights, plain.log_weights)


def test_a_function_of_one_point_pickles_once_it_is_batched():
    density = pickle.loads(pickle.dumps(pose(bell, 2, vectorized=False).density))
    y = normal(seeded(0), 5, 2)
    assert not density.function.looped
    torch.testing.assert_close(density.log_prob(y), bell(y))


def detour(x):
    """N(1, 1/2) in each coordinate, with half of its log-density made in NumPy."""
    return bell(x) + torch.from_numpy(bell(x.detach().numpy() - 2))


def in_place(x):
    """The same density, by a recursion that spoils what the backward pass needs."""
    state = x.clone()
    total = bell(state)
    state -= 2
    return total + bell(state)


@pytest.mark.parametrize("log_prob", [detour, in_place])
def test_a_function_with_no_usable_gradient_is_fitted_by_its_values(log_prob, tmp_path):
    sampler = rbds.fit(log_prob, 1, progress=False)
    sampler.save(tmp_path / "by_values.rbds")
    draws = rbds.load(tmp_path / "by_values.rbds", log_prob).sample(2000, seed=0)
    assert abs(draws.log_z - (math.log(math.pi) / 2 - 1)) < 4 * draws.log_z_se


@pytest.mark.parametrize(
    ("log_prob", "cause"), [(detour, "finite differences"), (in_place, "backward.*inplace")]
)
def test_where_a_gradient_is_needed_its_fault_is_named(log_prob, cause):
    with pytest.raises(ValueError, match=cause):
        rbds.sample(log_prob, 31, **QUICK)
    with pytest.raises(ValueError, match=cause):
        rbds.bsde.fit(log_prob, 2, progress=False)
    with pytest.raises(ValueError, match=cause):
        rbds.mended.fit(log_prob, box=[(-3, 3)] * 2, progress=False)


def test_in_many_dimensions_one_lost_slope_is_only_doubtful():
    density = pose(lambda x: bell(x) + bell(x[:, 6:7].detach()), 40).density
    y = normal(seeded(0), 64, 40)
    (check,) = faults.check_gradient(density, y).values()
    assert check.verdict == "doubtful" and "coordinate 7" in check.finding
    with pytest.raises(faults.GradientError, match="coordinate 7"):
        faults.check_gradient(replace(density, lenient=False), y)


SOUND_SLOPES = {
    "float32": lambda x: bell(x.float() * torch.tensor([1e6, 1.0])).double() + bell(x / 3),
    "kinks": lambda x: -x.abs().sum(1) - (7 * x).sin().abs().sum(1),
    "stairs": lambda x: bell((50 * x).round() / 50),
    "walls": lambda x: bell(x).where(x[:, 0] < x[:, 1], -math.inf),
    "huge values": lambda x: (x - (8 * x).exp()).sum(1),
    "a solver's error": lambda x: 0.95 * bell(x) + 0.05 * bell(x.detach()),
}


@pytest.mark.parametrize("case", SOUND_SLOPES)
def test_a_sound_gradient_raises_no_alarm(case):
    density, _, cloud, rng = pose(SOUND_SLOPES[case], 2)
    for scale in (1, 0.1):
        assert faults.check_gradient(density, scale * cloud.draw(160, rng)) == {}


def raising_beyond(edge, log_prob):
    def raising(x):
        if (x[:, 0] > edge).any():
            raise ArithmeticError("the solver gave up")
        return log_prob(x)

    return raising


def nan_in_a_ball(x):
    two_modes = bell(x).logaddexp(bell(x + 5))
    return two_modes.where(bell(x + 5) < -4, torch.nan)


def checks_of(log_prob, dim):
    """As after a search that has found a standard normal."""
    density, _, cloud, rng = pose(log_prob, dim)
    find_starts(density, cloud, 160, rng)
    return check_sound(density, cloud, density.evaluate(normal(rng, 1024, dim)), rng)


@pytest.mark.parametrize(
    ("log_prob", "dim", "cause"),
    [
        (nan_in_a_ball, 8, "is NaN"),
        (raising_beyond(13, lambda x: bell(x).logaddexp(bell(x - 20))), 1, "the solver gave up"),
    ],
)
def test_a_mode_where_the_function_breaks_fails_a_check(log_prob, dim, cause):
    check = checks_of(log_prob, dim)["blind spot"]
    assert check.verdict == "failed" and cause in check.advice


@pytest.mark.parametrize(
    "log_prob",
    [
        raising_beyond(8, bell),
        lambda x: bell(x) + (1 + x / 9).log().sum(1) / 10,
    ],
)
def test_a_break_where_the_density_has_fallen_does_not(log_prob):
    assert checks_of(log_prob, 2) == {}


def test_a_climb_that_is_cut_off_from_the_known_mass_shows_no_new_mode():
    density = pose(lambda x: bell(x).where((x[:, 0] - 9).abs() > 2, torch.nan), 1).density
    typical = density.evaluate(normal(seeded(0), 64, 1))
    end = density.evaluate(typical.x.new_tensor([[11.001]]))
    assert faults.hidden_mode(density, end, torch.ones(1), typical) == {}


@pytest.mark.parametrize("side", [-1, 1])
def test_beside_a_bound_the_value_is_the_same_with_a_gradient_as_without(side):
    density = pose(lambda x: -np.log(x * (3 - x))[:, 0] / 2, 1, [(0, 3)], numpy=True).density
    density = replace(density, steps=torch.tensor([1e-3], dtype=torch.float64))
    y = torch.tensor([[side * 300.0]], dtype=torch.float64)
    for gradient in (False, True):
        assert float(density.raw(y, gradient).log_p) == pytest.approx(-150)
