"""`rbds.bsde.fit`: its parts against closed forms or quadrature, and the whole as it is used."""

import math
import pickle
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import nn

import rbds
from rbds.bsde.adjoint import choice, rounds
from rbds.bsde.adjoint.loss import total_loss
from rbds.bsde.adjoint.networks import Heads
from rbds.bsde.adjoint.settings import ladder
from rbds.bsde.diffusion import Grid, signal_and_noise
from rbds.targets.exact import Solution
from rbds.tools.calculus import value_and_gradient
from rbds.tools.checks import seeded

pytestmark = pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")
SMALL = {"time_steps": 24, "width": 32, "depth": 2, "effort": 0.25, "progress": False}
QUARTIC = rbds.targets.get("quartic")


def fit(log_prob=QUARTIC.log_prob, dim=2, **options):
    return rbds.bsde.fit(log_prob, dim, **SMALL | {"train_steps": 3} | options)


def gamma_and_beta(x):
    return 2 * x[:, 0].log() - x[:, 0] + x[:, 1].log() + 3 * (1 - x[:, 1]).log()


@pytest.fixture(scope="module")
def bounded():
    bounds = [(0, None), (0, 1)]
    names = ["rate", "share"]
    return fit(gamma_and_beta, bounds=bounds, names=names, train_steps=450)


@given(st.floats(10, 1e9))
def test_the_ladder_has_its_stated_form(information):
    ratio = (
        2 * torch.tensor(Grid.uniform(1.0, 128, lambda s: ladder(information, s)).clock).double()
    ).expm1()
    heights = ((1 + information * ratio) / (1 + ratio / 2)).log()
    assert torch.allclose(heights.diff(), -heights[0] / 128, rtol=1e-3) and ratio[0] > 15


@pytest.mark.parametrize("blend", [0.0, 0.4, 1.0])
def test_for_any_blend_the_loss_is_least_at_the_exact_score_and_variance(blend):
    model = fit(time_steps=2, beta=0.8)._model
    k = 1
    exact = Solution(QUARTIC, model.grid)
    offsets = torch.zeros(2, requires_grad=True)
    model.settings = model.settings.but(batch_size=2000)
    model.target_score = lambda x: -4 * x**3

    def heads(i, x):  # the exact ones, moved by the offsets. Only the time t_k counts.
        x = x.double()
        near = [exact.z(k, x + h) / 0.8 for h in (-1e-4, 1e-4)]  # the coordinates are independent
        stretch = 1 + signal_and_noise(model.grid.clock[k])[1] ** 2 * (near[1] - near[0]) / 2e-4
        moved = (i == k)[:, None, None] * offsets
        score = near[0].float() + moved[..., 0] * x.float()
        return Heads(score, stretch.log().float() + moved[..., 1], torch.tensor(blend))

    def slopes(at, seed):
        offsets.data.fill_(at)
        loss = total_loss(model, lambda i, rng: QUARTIC.exact(len(i), rng).float(), seeded(seed))
        return torch.autograd.grad(loss, offsets)[0]

    model.heads = heads
    at_the_truth = torch.stack([slopes(0.0, seed) for seed in range(30)])
    limit = 4.5 * at_the_truth.std(0) / 30**0.5
    assert (at_the_truth.mean(0).abs() < limit).all() and (slopes(0.5, 0) > 2 * limit).all()


def test_raw_draws_follow_a_bounded_skewed_law_and_the_two_bounds_hold_log_z(bounded):
    with warnings.catch_warnings(action="error"):
        draws = bounded.sample(4000, seed=0)
    for column, law in zip(draws.particles.T, (stats.gamma(3), stats.beta(2, 4)), strict=True):
        assert stats.kstest(column, law.cdf).statistic < 0.04
    log_z = math.log(2 / 20)
    noise = 4 * draws.log_weights.std() / 1024**0.5
    assert abs(draws.log_z - log_z) < 4.5 * draws.log_z_se and draws.ess > 0.9
    assert log_z - 0.05 < draws.elbo < log_z + noise and log_z - noise < draws.eubo < log_z + 0.05
    assert draws.names == ("rate", "share")


def test_u_and_the_score_are_in_the_users_coordinates(bounded):
    x = torch.tensor([[1.0, 0.2], [4.0, 0.5]], dtype=torch.float64)
    log_pi, slope = value_and_gradient(gamma_and_beta, x)
    assert torch.allclose(bounded.u(1.0, x), log_pi, atol=1e-4)
    assert torch.allclose(bounded.score(1.0, x), slope, atol=1e-4)
    paths = bounded.paths(200, seed=0)
    assert (paths.y[-1] - gamma_and_beta(paths.x[-1])).median().abs() < 0.3


def test_the_estimate_of_u_is_that_of_quadrature(bounded):
    model = bounded._model
    k = 12
    nodes = torch.cartesian_prod(*[torch.arange(-8, 8, 0.05).double()] * 2)
    x = torch.eye(2)
    alpha, sigma = signal_and_noise(model.grid.clock[k])
    kernel = -torch.cdist(x.double(), alpha * nodes).square() / (2 * sigma**2)
    log_cell = math.log(0.05**2 / (2 * math.pi * sigma**2))
    true = (model.log_prob(nodes) + kernel + log_cell).logsumexp(1) - 2 * model.grid.clock[k]
    assert torch.allclose(model.u(torch.tensor([k, k]), x), true, atol=0.1)


def test_it_is_saved_pickled_and_trained_on(bounded, tmp_path):
    bounded.save(tmp_path / "saved")
    loaded = rbds.load(tmp_path / "saved", gamma_and_beta)
    copy = pickle.loads(pickle.dumps(bounded))
    first, *others = (each.sample(100, seed=1) for each in (bounded, loaded, copy))
    for draws in others:
        assert torch.equal(draws.log_weights, first.log_weights) and draws.names == first.names
    loaded.train(30, seed=0, progress=False)
    assert len(loaded.losses) == 480 and loaded.sample(1000, seed=0).ess > 0.85
    with pytest.raises(ValueError, match="differs"):
        rbds.load(tmp_path / "saved", lambda x: gamma_and_beta(x) + 1)


def test_it_warns_of_mass_that_the_particles_show_and_the_paths_do_not_reach():
    def log_prob(x):  # after whitening, a tenth of the mass lies three deviations out
        return torch.logaddexp(-(x**2).sum(1) / 2, -2.2 - ((x - 12) ** 2).sum(1) / 2)

    sampler = fit(log_prob, 1, train_steps=0, beta=0.1)
    sampler._model.net[-1].bias.data[0] = -40  # a push away from that mode
    with pytest.warns(rbds.ReliabilityWarning, match="of the mass was found in places"):
        draws = sampler.sample(2000, seed=0)
    assert draws.check()["unseen mass"].verdict == "failed"
    assert "smallest peak" in draws.check()


def test_rounds_end_when_nothing_is_left_to_gain_or_a_callback_says_so(monkeypatch):
    def stop(step, loss, sampler):
        if step == 5:
            raise StopIteration

    monkeypatch.setattr(choice, "ROUNDS", (12, 16, 20))
    assert len(rbds.bsde.fit(lambda x: -(x**2).sum(1), 1, **SMALL).losses) == 3
    rings = rbds.targets.get("rings").log_prob
    assert len(rbds.bsde.fit(rings, 2, callback=stop, **SMALL).losses) == 5


def stopped_fit(at, stop):
    """The sampler of a fit that `stop` ends after the step `at`, and the steps that it took."""
    steps = []

    def callback(step, loss, sampler):
        steps.append(step)
        if step == at:
            stop(sampler)

    try:
        return rbds.bsde.fit(QUARTIC.log_prob, 2, callback=callback, **SMALL), steps
    except (KeyboardInterrupt, rbds.bsde.DivergedError) as error:
        return error.sampler, steps


def ask_to_stop(sampler):
    raise StopIteration


def interrupt(sampler):
    raise KeyboardInterrupt


def diverge(sampler):
    sampler._model.net.register_forward_hook(lambda net, inputs, output: output * math.nan)


@pytest.mark.parametrize(
    ("stop", "at", "kept"),
    [
        (ask_to_stop, 60, 60),  # the last step of the first round
        (ask_to_stop, 61, 60),  # the second round has not caught up
        (interrupt, 30, 30),
        (interrupt, 61, 60),
        (diverge, 61, 60),
        (interrupt, 200, 200),  # by now it has
    ],
)
def test_a_fit_that_is_cut_short_keeps_its_best_round(monkeypatch, stop, at, kept):
    monkeypatch.setattr(choice, "ROUNDS", (240, 600))
    monkeypatch.setattr(rounds, "_GOOD_ENOUGH", -math.inf)
    sampler, steps = stopped_fit(at, stop)
    assert steps[-1] == at
    assert len(sampler.losses) == kept
    draws = sampler.sample(2000, seed=0)
    assert abs(draws.log_z - QUARTIC.log_z) < 4 * draws.log_z_se


def test_a_round_that_is_worse_ends_the_fit_and_the_earlier_one_is_kept(monkeypatch):
    steps = []

    def spoil_the_second_round(step, loss, sampler):
        steps.append(step)
        if step == 7:
            sampler._model.net[-1].bias.data[:2] += 1

    monkeypatch.setattr(choice, "ROUNDS", (12, 16, 20))
    rings = rbds.targets.get("rings").log_prob
    sampler = rbds.bsde.fit(rings, 2, callback=spoil_the_second_round, **SMALL)
    assert steps == list(range(1, 8)) and len(sampler.losses) == 3


def test_own_parts_take_effect():
    def twice(model, states, generator):
        return 2 * total_loss(model, states, generator)

    def wide(t, generator):
        return torch.randn(len(t), 2, generator=generator)

    parts = [{}, {"network": nn.Linear}, {"loss": twice}, {"states": wide}, {"beta": 3.0}]
    assert len({fit(**part).losses[-1] for part in parts}) == len(parts)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"dim": 101}, "largest supported"),
        ({"log_prob": lambda x: x.sum()}, "shape"),
        ({"log_prob": lambda x: -(x[:, 0] ** 2)}, "improper"),
        ({"log_prob": lambda x: x.log().sum(1) - (x**2).sum(1) - x[:, 0].log()}, "NaN"),
        ({"log_prob": lambda x: -(x.detach().numpy() ** 2).sum(1)}, "torch"),
        ({"bounds": [(1, 0), None]}, "low < high"),
        ({"effort": 0}, "effort"),
        ({"horizon": 2.0}, "pass a beta"),
        ({"box": [(0, 1)] * 2}, "unknown setting 'box'"),
        ({"loss": lambda model, *_: model.u(torch.zeros(1).long(), torch.zeros(1, 2))}, "no u"),
    ],
)
def test_bad_input_is_named(options, word):
    with pytest.raises((TypeError, ValueError), match=word):
        fit(**options).sample(500, seed=0)
