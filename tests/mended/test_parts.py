"""Each part of the mended method, against a closed form or quadrature."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rbds import bsde, targets
from rbds.bsde.diffusion import Grid, signal_and_noise
from rbds.bsde.steps import step_mean
from rbds.mended import Settings, loss, networks, settings, states
from rbds.targets.exact import Solution
from rbds.tools.calculus import value_and_gradient
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal

QUARTIC = targets.get("quartic")
GRID = Settings().grid()


def new_model(log_prob, start):
    return networks.Model(log_prob, torch.tensor(start), Settings(), GRID, seeded(0))


def ends_of(rule, steps, rng):
    def at(step):
        rule.refresh(step, steps, rng)
        return rule(torch.full((32,), 112), rng)

    return torch.stack([at(step) for step in range(steps)])


class Exact(bsde.Model):
    def __init__(self, target, grid):
        super().__init__(target.log_prob, target.dim, grid)
        self.solution = Solution(target, grid)

    def forward(self, i, x):
        u = x.new_empty(len(x))
        score = torch.empty_like(x)
        for k in i.unique().tolist():
            u[i == k] = self.solution.u(k, x[i == k].double()).to(x)
            score[i == k] = self.solution.z(k, x[i == k].double()).to(x) / self.grid.betas[k]
        return u, score


def test_noise_over_signal_follows_its_formula():
    clock = torch.tensor(GRID.clock, dtype=torch.float64)
    left = torch.linspace(1, 0, len(clock), dtype=torch.float64)
    expected = settings.FINEST**2 * ((1 + (settings.COARSEST / settings.FINEST) ** 2) ** left - 1)
    assert torch.allclose((2 * clock).expm1(), expected, rtol=1e-9)


def test_the_score_is_the_gradient_of_u():
    rng = seeded(0)
    rings = targets.get("rings")
    model = new_model(rings.log_prob, [2.0, 0.0]).double()
    model.net[-1].weight.data = normal(rng, 1, Settings().width)
    i = torch.arange(112)
    x = 4 * normal(rng, 112, 2)
    step = 1e-6 * torch.eye(2).double()
    with torch.no_grad():
        slopes = [(model(i, x + h)[0] - model(i, x - h)[0]) / 2e-6 for h in step]
        assert torch.allclose(model(i, x)[1], torch.stack(slopes, 1), atol=1e-6)


def test_a_wall_too_steep_for_float32_still_has_its_softened_slope():
    model = new_model(lambda x: -(-40 * x[:, 0].double()).exp(), [1.0])
    u, score = model(torch.tensor([111]), torch.tensor([[-5.0]]))
    share = (111 / 112) ** 6
    assert u.isfinite() and score.item() == pytest.approx(
        share * 40 * networks.KNEE + 5 - 5 * share
    )


def test_the_peak_rises_in_training_and_not_in_sampling():
    model = new_model(QUARTIC.log_prob, [3.0, 0.0])
    i = torch.tensor([3, 4])
    x = torch.tensor([[1.0, 1.0], [2.0, 0.0]])
    model(i, x)
    assert model.peak == -81
    with model.learning():
        model(i, x)
    assert model.peak == -2


def test_the_mean_of_a_step_is_exact_however_long():
    alpha, sigma = signal_and_noise(0.7)
    x = normal(seeded(0), 5, 2)
    score = value_and_gradient(lambda x: QUARTIC.log_noised(x, alpha, sigma), x)[1]
    y = torch.linspace(-4, 4, 4001).double()
    posterior = (-(y**4) - (x[..., None] - alpha * y) ** 2 / (2 * sigma**2)).softmax(-1)
    assert torch.allclose(step_mean(x, score, alpha), posterior @ y)


def test_a_standard_normal_leaves_no_residual():
    covs = torch.eye(3).double()[None]
    origin = torch.zeros(1, 3).double()
    target = targets.mixtures.gaussian_mixture("normal", torch.tensor([7.0]).double(), origin, covs)
    ends = 2 * normal(seeded(0), 20, 3)
    residuals = bsde.subpath_residuals(Exact(target, GRID), ends, seeded(1))
    assert residuals.shape == (28, 20) and residuals.abs().max() < 1e-8


def test_at_the_solution_exp_of_minus_r_has_mean_one_but_r_does_not_have_mean_zero():
    target = targets.get("mixture")
    count = 20_000
    exact = Exact(target, Grid.uniform(3.0, 24))
    residuals = bsde.subpath_residuals(exact, target.sample(count, 0), seeded(1), stride=2)
    ratios = (-residuals).exp()
    assert ((ratios.mean(1) - 1).abs() < 4.5 * ratios.std(1) / count**0.5).all()
    assert (residuals.mean(1) > 8 * residuals.std(1) / count**0.5).all()


def test_at_the_solution_the_residual_shrinks_like_the_root_of_the_step():
    exact = Exact(QUARTIC, Grid.uniform(1.0, 256))
    ends = QUARTIC.sample(300, 0)
    coarse, fine = (bsde.subpath_residuals(exact, ends, seeded(1), k)[0].std() for k in (4, 1))
    assert coarse / fine == pytest.approx(2, rel=0.25)


@given(st.floats(-200, 200))
def test_the_penalty_has_the_stated_slope_and_is_least_at_zero(r):
    value, slope = value_and_gradient(loss.penalty, torch.tensor([r], dtype=torch.float64))
    assert slope.item() == pytest.approx(max(1 - math.exp(-r), -loss.STEEPEST), abs=1e-12)
    assert value >= loss.penalty(torch.zeros(())) - 1e-12 == -1e-12


def test_points_of_the_box_favour_high_ranks_and_stop_half_way():
    model = new_model(log_normal, [0.0])
    ranked = 100 + torch.linspace(0, 1, 100_001)[:, None]  # no path ends here
    ends = ends_of(states.EndPoints(model, Settings(), ranked), 600, seeded(1))[..., 0]
    broad = ends >= 100
    assert ends.shape == (600, 32) and not broad[300:].any()
    assert broad[:300].double().mean() == pytest.approx(states.BROAD_SHARE / 2, abs=0.015)
    in_the_best_hundredth = math.log1p(0.01 / states.FLAT_TOP) / math.log1p(1 / states.FLAT_TOP)
    assert (ends[broad] < 100.01).double().mean() == pytest.approx(in_the_best_hundredth, abs=0.05)


@pytest.mark.parametrize("boost", [1.0, 3.0])
def test_replay_favours_ends_that_the_sampler_draws_too_rarely(boost):
    covs = torch.eye(1).double()[None]
    origin = torch.zeros(1, 1).double()
    drawn = targets.mixtures.gaussian_mixture("normal", torch.ones(1).double(), origin, covs)
    model = Exact(drawn, GRID)
    model.log_prob = lambda x: log_normal(x) + 20 * (x[:, 0] > 1)
    replay = states.ReplayedEnds(model, Settings(), boost)
    ends = ends_of(replay, 800, seeded(0))
    tail = 0.1587
    expected = boost * tail / (boost * tail + 1 - tail)
    assert (ends > 1).double().mean() == pytest.approx(expected, abs=0.045)


def test_states_at_an_earlier_time_are_noised_ends():
    rule = states.ReplayedEnds(new_model(log_normal, [0.0]), Settings())
    rng = seeded(0)
    rule.queue = torch.full((7, 1), 3.0)
    alpha, sigma = signal_and_noise(GRID.clock[60])
    x = rule(torch.full((4000,), 60), rng)
    assert stats.kstest(x[:, 0], stats.norm(3 * alpha, sigma).cdf).pvalue > 1e-3


@given(st.integers(1, 30), st.integers(1, 9))
def test_any_stride_fits_any_grid(steps, stride):
    covs = torch.eye(1).double()[None]
    origin = torch.zeros(1, 1).double()
    target = targets.mixtures.gaussian_mixture("normal", torch.ones(1).double(), origin, covs)
    exact = Exact(target, Settings(time_steps=steps).grid())
    rng = seeded(0)
    residuals = bsde.subpath_residuals(exact, normal(rng, 5, 1), rng, stride)
    assert len(residuals) == math.ceil(steps / stride) and residuals.abs().max() < 1e-6
