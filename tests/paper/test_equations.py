"""The paper's equations and assumptions that no test of a single part of the package covers."""

import math

import pytest
import torch
from scipy import stats

from rbds import targets
from rbds.baselines.mala import mala
from rbds.bsde import Batch
from rbds.bsde.diffusion import Grid, bsde_increment, signal_and_noise
from rbds.bsde.paths import simulate
from rbds.experiments.paper_runs import run_error_terms
from rbds.paper import Settings
from rbds.paper.loss import consistency_loss, residual_loss
from rbds.paper.networks import Model
from rbds.report import theorems
from rbds.report.example import TWO_MODES
from rbds.targets.base import doubles
from rbds.targets.exact import Solution
from rbds.tools.calculus import hessian, value_and_gradient
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal

MIXTURE = targets.get("mixture")
GRID = Grid.uniform(1.0, 400, lambda t: 1 + t)


def rms(values):
    return float(values.square().mean().sqrt())


def test_the_noising_sde_has_its_signal_and_noise():
    x = torch.full((10_000,), 3.0).double()
    rng = seeded(0)
    for beta in reversed(GRID.betas[1:]):
        x += -(beta**2) * x * GRID.dt / 2 + beta * GRID.dt**0.5 * normal(rng, len(x))
    alpha, sigma = signal_and_noise(GRID.clock[0])
    assert stats.kstest(x, stats.norm(3 * alpha, sigma).cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", ["mixture", "quartic", "banana"])
def test_the_noised_density_solves_fokker_planck(name):
    def p(clock):
        return targets.get(name).log_noised(x, *signal_and_noise(clock)).exp()

    x = normal(seeded(0), 10, 2).requires_grad_()
    (slope,) = torch.autograd.grad(p(0.4).sum(), x, create_graph=True)
    laplacian = hessian(slope, x).diagonal(dim1=1, dim2=2).sum(1)
    rate = (p(0.4001) - p(0.3999)) / 0.0002  # by the clock, which absorbs the factor ½β²
    assert (p(0.4) > 0).all()
    torch.testing.assert_close(
        rate, (x * slope).sum(1) + 2 * p(0.4) + laplacian, atol=1e-5, rtol=1e-4
    )


def test_u_is_the_shifted_log_density():
    target = targets.get("correlated_gaussian")
    x = normal(seeded(0), 10, 2)
    integral = (1.5**3 - 1) / 3  # of β² = (1 + s)², over the half of the noising that is left
    signal = math.exp(-integral)
    cov = signal * doubles([[1, 0.95], [0.95, 1]]) + (1 - signal) * torch.eye(2).double()
    log_c = math.log(2 * math.pi * math.sqrt(1 - 0.95**2))
    expected = stats.multivariate_normal(cov=cov).logpdf(x) - integral + log_c
    assert Solution(target, GRID).u(200, x).numpy() == pytest.approx(expected)


def along_paths(error):
    """Y* at both ends, and Z*, Z and dW between, where Z = Z* - `error`(x) steers the paths."""
    exact = Solution(TWO_MODES, GRID)
    rng = seeded(0)
    start = exact.marginal(0, 2000, rng)
    moves = list(simulate(lambda i, x: exact.z(i, x) - error(x), GRID, start, rng))
    x, z, dw = (torch.stack([getattr(move, part) for move in moves]) for part in ("x", "z", "dw"))
    return exact.u(0, start), TWO_MODES.log_prob(moves[-1].x_next), z + error(x), z, dw


@pytest.fixture(scope="module")
def wrongly_steered():
    return along_paths(torch.sin)


def test_only_the_exact_control_lands_y_on_its_goal(wrongly_steered):
    misses = [
        goal - first - bsde_increment(z, GRID.dt, dw).sum(0)
        for first, goal, _, z, dw in (along_paths(torch.zeros_like), wrongly_steered)
    ]
    assert rms(misses[0]) < 0.2
    assert misses[1].std() > 0.5  # so that no other start of Y would land it either


def test_u_along_wrongly_steered_paths(wrongly_steered):
    first, goal, z_star, z, dw = wrongly_steered
    change = ((z_star * z - z_star**2 / 2) * GRID.dt + z_star * dw).sum((0, 2))
    as_if_exact = bsde_increment(z_star, GRID.dt, dw).sum(0)
    assert rms(goal - first - change) < 0.2 < 0.4 < rms(goal - first - as_if_exact)


def test_the_gap_follows_its_equation(wrongly_steered):
    first, goal, z_star, z, dw = wrongly_steered
    gap = first - (goal - bsde_increment(z, GRID.dt, dw).sum(0))  # Y is run back from its goal
    drift = ((z_star - z) ** 2 / 2 * GRID.dt).sum((0, 2))
    noise = ((z_star - z) * dw).sum((0, 2))
    assert rms(gap - (drift - noise)) < 0.2 < 0.4 < rms(gap + drift + noise)


def test_a_bounded_error_makes_the_gap_a_fair_game(wrongly_steered):
    *_, z_star, z, dw = wrongly_steered
    eta = (z_star - z) / 2  # bounded, so that both of the paper's conditions hold
    weight = (eta * dw - eta**2 * GRID.dt / 2).sum((0, 2)).exp()
    winnings = (2 * eta * (dw - eta * GRID.dt)).sum((0, 2))
    stakes = (4 * eta**2 * GRID.dt).sum((0, 2))
    for zero_mean in (weight - 1, weight * winnings, weight * (winnings**2 - stakes)):
        assert abs(zero_mean.mean()) < 4 * stats.sem(zero_mean)
    assert abs(winnings.mean()) > 4 * stats.sem(winnings)


def test_a_bsde_holds_from_its_end_and_from_its_start():
    # With f = -Z²/2 and the goal W²/2 at time 1, Y = W²/(4 - 2t) + log(2 - t)/2.
    dw = normal(seeded(0), 1000, 200, 1) / 1000**0.5
    t = torch.linspace(0, 1, 1001)[:, None, None]
    w = torch.cat([0 * dw[:1], dw.cumsum(0)])
    y = (w**2 / (4 - 2 * t) + (2 - t).log() / 2)[..., 0]
    steps = bsde_increment((w / (2 - t))[:-1], 0.001, dw)
    assert rms(w[-1, :, 0] ** 2 / 2 - steps[500:].sum(0) - y[500]) < 0.02
    assert rms(math.log(2) / 2 + steps[:500].sum(0) - y[500]) < 0.02


@pytest.fixture(scope="module")
def hybrid():
    s = Settings(parametrisation="hybrid", horizon=1.0, time_steps=400, beta=lambda t: 2 + t)
    return Model(MIXTURE.log_prob, 2, s, s.grid(), seeded(0)).double()


def test_the_controls_end_at_the_targets_score(hybrid):
    x = normal(seeded(1), 10, 2)
    end = torch.full((10,), 400)
    known = 2 * value_and_gradient(MIXTURE.log_prob, x)[1]
    exact = Solution(MIXTURE, hybrid.grid).z(400, x)
    for z in (exact, hybrid.gradient_z(end, x), hybrid.hybrid_z(end, x)):
        torch.testing.assert_close(z, known)


@pytest.mark.parametrize("loss", [residual_loss, consistency_loss])
def test_a_loss_is_the_mean_over_its_batch(hybrid, loss):
    i = torch.tensor([0, 150, 399])
    x = normal(seeded(1), 3, 2)
    dw = normal(seeded(2), 1, 3, 2)
    each = [loss(hybrid, Batch(i[[j]], x[[j]], dw[:, [j]])).item() for j in range(3)]
    assert loss(hybrid, Batch(i, x, dw)).item() == pytest.approx(sum(each) / 3)


def test_mala_proposes_a_langevin_step():
    # If log π is linear then every proposal is accepted, so the new states are the proposals.
    x, moved = next(mala(lambda x: 3 * x[:, 0], torch.ones(10_000, 1).double(), 0.5, seeded(0)))
    assert moved.all()
    assert stats.kstest(x[:, 0], stats.norm(1 + 0.5**2 / 2 * 3, 0.5).cdf).pvalue > 1e-3


def settles(log_prob):
    """Do the integrals of p², ‖x‖² p and p log(p/φ) stay the same when their box is doubled?"""
    x = torch.cartesian_prod(*[torch.arange(-49.9, 50, 0.2).double()] * 2)
    log_p = log_prob(x).log_softmax(0) - 2 * math.log(0.2)
    terms = log_p.exp() * torch.stack([log_p.exp(), x.square().sum(1), log_p - log_normal(x)])
    return terms[:, x.abs().amax(1) < 25].sum(1).isclose(terms.sum(1), rtol=1e-3).tolist()


def test_the_six_targets_have_finite_integrals():
    assert all(all(settles(targets.get(name).log_prob)) for name in targets.PAPER_NAMES)
    assert settles(lambda x: -x.square().log1p().sum(1)) == [True, False, False]  # Cauchy's


def test_the_divergence_of_a_gaussian_from_the_normal():
    settings = {"horizon": 1.0, "time_steps": 2, "beta": 1.0, "both": False}
    record = run_error_terms(targets.get("correlated_gaussian"), settings, 0, False)
    assert float(record["kl"]) == pytest.approx(-math.log(1 - 0.95**2) / 2, abs=1e-3)


def test_the_lipschitz_constant_and_the_grid():
    # The Gaussian's curvature is 1/0.05 everywhere. The quartic's, 12x², has no bound.
    assert theorems.curvatures("correlated_gaussian") == pytest.approx((20, 20, 20))
    assert theorems.lipschitz("correlated_gaussian") and not theorems.lipschitz("quartic")
    assert theorems.coarseness("correlated_gaussian") == pytest.approx(2.6 / 112 / 2 * 21)
    assert theorems.coarseness("quartic") == math.inf


@pytest.mark.parametrize(("control", "obstacle"), [(0.1, ""), (0.5, "the bound exceeds 1")])
def test_theorem_2_adds_its_three_terms(monkeypatch, control, obstacle):
    runs = [{"epsilon_z": factor * control, "tv": factor / 100} for factor in (9, 1, 0)]
    monkeypatch.setattr(theorems, "result", lambda run: {"kl": 4.0, "discretisation": 0.05})
    monkeypatch.setattr(theorems, "table_2_runs", lambda name, reading: runs)
    bound = theorems.theorem_2("correlated_gaussian", "literal")
    assert bound.total == pytest.approx(2 * math.exp(-1.3) + 0.05 + control)
    assert (bound.tv, bound.obstacle) == (0.01, obstacle)
