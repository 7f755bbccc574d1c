"""Reading, watching and continuing a sampler, with either method."""

import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import rbds
from rbds.bsde.diffusion import Grid
from rbds.bsde.paths import retrace, transport
from rbds.bsde.steps import Transition, euler, exact_mean
from rbds.targets.base import doubles
from rbds.targets.exact import Solution
from rbds.targets.mixtures import gaussian_mixture
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

pytestmark = pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")
each = pytest.mark.parametrize("method", [rbds.paper, rbds.mended], ids=["paper", "mended"])
BANANA, QUARTIC = map(rbds.targets.get, ("banana", "quartic"))
TWO_MODES = gaussian_mixture(
    "two", doubles([1, 3]), doubles([[-1], [1]]), doubles([[[0.5]], [[0.7]]]), box=[(-3, 3)]
)
SMALL = {"train_steps": 6, "time_steps": 12, "width": 16, "depth": 2, "progress": False}


def fit(method, **options):
    return method.fit(BANANA, box=[(-4, 5), (-3, 2)], **SMALL | options)


@pytest.fixture(scope="module", params=[rbds.paper, rbds.mended], ids=["paper", "mended"])
def sampler(request):
    return fit(request.param, learning_rate=0.05)


@given(share=st.floats(0, 1))
def test_the_score_is_the_slope_of_u_at_any_time(sampler, share):
    t = share * sampler.settings.horizon
    x = BANANA.sample(5, seed=0)
    h = 0.01 * torch.eye(2)
    slopes = torch.stack([sampler.u(t, x + step) - sampler.u(t, x - step) for step in h], 1) / 0.02
    assert torch.allclose(sampler.score(t, x), slopes, atol=0.01)


def test_at_the_last_time_u_is_log_pi_and_the_score_is_not_clipped(sampler):
    x = torch.tensor([[0.0, 1.0], [4.0, 3.0]], dtype=torch.float64, requires_grad=True)
    log_pi = BANANA.log_prob(x)
    end = torch.tensor(sampler.settings.horizon)
    (slope,) = torch.autograd.grad(log_pi.sum(), x)
    assert torch.allclose(sampler.u(end, x), log_pi, atol=1e-4) and slope.abs().max() > 20
    assert torch.allclose(sampler.score(end, x), slope, atol=1e-4)


def test_bad_times_and_states_are_named(sampler):
    for t in (-0.1, 9.0, math.nan, "0"):
        with pytest.raises((TypeError, ValueError), match=r"^t must"):
            sampler.u(t, torch.zeros(3, 2))
    with pytest.raises(ValueError, match=r"x must have the shape \(n, 2\)"):
        sampler.score(0.0, torch.zeros(2))


def test_paths_start_at_u_follow_the_control_and_end_at_the_draws(sampler):
    x, y, z = sampler.paths(40, seed=3)
    assert x.shape == z.shape == (13, 40, 2) and y.shape == (13, 40)
    assert torch.equal(x[-1], sampler.sample(40, seed=3).particles)
    assert torch.allclose(y[0], sampler.u(0, x[0]))
    assert torch.allclose(z[7], sampler.control(7, x[7]), atol=1e-4)


def test_y_follows_the_bsde_with_the_noise_that_moved_x():
    x, y, z = fit(rbds.paper, beta=1.0).paths(40, seed=3)
    dt = 2.6 / 12
    dw = x.diff(dim=0) - (x[:-1] / 2 + z[:-1]) * dt
    assert torch.allclose(y.diff(dim=0), (z[:-1] * (z[:-1] * dt / 2 + dw)).sum(2), atol=1e-3)


@each
def test_the_learned_u_and_score_approach_the_exact_ones(method):
    # In this box the mended units are the target's own, so that both share one exact solution.
    quick = {"width": 32, "learning_rate": 0.01, "warmup_steps": 20, "ema_decay": 0.9}
    errors = []
    for steps in (0, 200):
        trained = method.fit(TWO_MODES, **SMALL | quick | {"train_steps": steps, "time_steps": 28})
        grid = trained.settings.grid()
        exact = Solution(TWO_MODES, grid)
        x = exact.marginal(20, 500, seeded(0))
        t = 20 * grid.dt
        score_error = trained.score(t, x) - exact.z(20, x) / grid.betas[20]
        errors.append([(trained.u(t, x) - exact.u(20, x)).abs().mean(), score_error.abs().mean()])
    assert (torch.tensor(errors[1]) < torch.tensor(errors[0]) / 2).all()


@each
def test_a_callback_sees_what_fit_would_return_and_changes_nothing(method):
    seen = []

    def watch(step, loss, sampler):
        seen.append((step, loss, sampler.sample(9, seed=0).particles))

    watched, alone = (fit(method, ema_start=2, callback=c) for c in (watch, None))
    assert [row[:2] for row in seen] == list(enumerate(alone.losses, 1))
    for last in (seen[-1][2], watched.sample(9, seed=0).particles):
        assert torch.allclose(last, alone.sample(9, seed=0).particles, atol=1e-5)


@each
def test_training_that_is_stopped_keeps_its_steps_and_goes_on(method):
    def stop_with(error):
        def callback(step, loss, sampler):
            if step % 3 == 0:
                raise error

        return callback

    sampler = fit(method, callback=stop_with(StopIteration))
    with pytest.raises(KeyboardInterrupt) as kept:  # its traceback keeps the stopped loop alive
        sampler.train(9, seed=0, progress=False, callback=stop_with(KeyboardInterrupt))
    before = sampler.sample(9, seed=0).particles
    sampler.train(2, seed=0, progress=False)
    assert kept and len(sampler.losses) == 8
    assert not torch.equal(before, sampler.sample(9, seed=0).particles)


@each
def test_an_interrupted_fit_hands_over_the_sampler_of_its_last_step(method):
    seen = []

    def interrupt(step, loss, sampler):
        if step == 3:
            seen.append(sampler.sample(9, seed=0).particles)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        fit(method, callback=interrupt)
    assert torch.allclose(stop.value.sampler.sample(9, seed=0).particles, seen[0], atol=1e-5)


def test_a_diverged_fit_hands_over_its_sampler_and_its_error_still_pickles():
    factors = iter([1.0, 1.0, math.nan])

    def loss(model, states, generator):
        return next(factors) * rbds.paper.total_loss(model, states, generator)

    with pytest.raises(rbds.bsde.DivergedError) as stop:
        fit(rbds.paper, loss=loss)
    assert len(stop.value.sampler.losses) == 2
    assert stop.value.sampler.sample(9, seed=0).particles.isfinite().all()
    assert pickle.loads(pickle.dumps(stop.value)).step == 3


def test_a_loaded_sampler_trains_as_the_one_that_was_saved(tmp_path):
    sampler = fit(rbds.paper)
    sampler.save(tmp_path / "short")
    loaded = rbds.load(tmp_path / "short", BANANA.log_prob)
    for one in (sampler, loaded):
        one.train(5, seed=1, progress=False)
    assert loaded.losses == sampler.losses and len(loaded.losses) == 11


@each
def test_more_training_raises_the_elbo_towards_log_z(method):
    target = rbds.targets.get("mixture")
    sampler = method.fit(target, **SMALL | {"width": 48, "time_steps": 56, "ema_decay": 0.95})
    before = target.log_z - sampler.sample(4000, seed=0).elbo
    sampler.train(300, seed=1, progress=False)
    assert 0 < target.log_z - sampler.sample(4000, seed=0).elbo < before / 2


def test_eulers_step_takes_beta_at_its_start():
    grid = Grid.uniform(1.0, 4, lambda s: 2 + s)
    x = torch.tensor([[2.0]])
    _, mean, sd, _ = euler(lambda i, x: x - 3, grid, 0, x)  # β = 3, Δt = ¼ and z = -1
    assert (mean.item(), sd.item()) == pytest.approx((2 + (9 - 3) / 4, 3 / 2))


def uneven(control, grid, i, x):
    """A step whose noise depends on the state and the coordinate."""
    z, mean, sd, _ = exact_mean(control, grid, i, x)
    return Transition(z, mean, sd * (1 - 0.1 * x.tanh()))


@pytest.mark.parametrize("step", [euler, exact_mean, uneven])
def test_weights_have_the_mean_c_and_retraced_ones_the_reciprocal(step):
    # A ratio has a finite variance if its denominator has the heavier tails. So two targets.
    target = rbds.targets.get("mixture")
    grid = Grid.uniform(0.4, 8)
    rng = seeded(0)
    count = 50_000

    def control(i, x):
        return 0.3 - x

    x, log_ratio = transport(control, grid, normal(rng, count, 2), rng, step)
    weights = (QUARTIC.log_prob(x) + log_ratio - QUARTIC.log_z).exp()
    ends = target.sample(count, seed=1)
    inverse = (target.log_z - target.log_prob(ends) - retrace(control, grid, ends, rng, step)).exp()
    for ratios in (weights, inverse):
        assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / count**0.5 < 0.15
