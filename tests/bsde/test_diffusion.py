import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rbds import Draws, targets
from rbds.bsde.diffusion import Grid, euler_step
from rbds.bsde.paths import transport
from rbds.targets.base import doubles, square
from rbds.targets.diagnostics import reference, scores
from rbds.targets.exact import Solution
from rbds.targets.propagation import Mesh
from rbds.tools.calculus import hessian, value_and_gradient
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal


def test_euler_step_by_hand():
    x = torch.tensor([2.0])
    z = torch.tensor([-3.0])
    dw = torch.tensor([0.25])
    # 2 + (½·9·2 + 3·(-3))·0.1 + 3·0.25, and the same with z = 1
    assert euler_step(x, z, 3.0, 0.1, dw) == pytest.approx(2.75)
    assert euler_step(x, z + 4, 3.0, 0.1, dw) == pytest.approx(3.95)


@given(st.floats(0.1, 5), st.integers(1, 30), st.floats(0.1, 3), st.floats(0, 2))
def test_clock_integrates_a_linear_beta(horizon, steps, start, slope):
    grid = Grid.uniform(horizon, steps, lambda t: start + slope * t)
    integral = start**2 * horizon + start * slope * horizon**2 + slope**2 * horizon**3 / 3
    assert (grid.clock[0], grid.clock[-1]) == pytest.approx((integral / 2, 0))
    assert (grid.betas[0], grid.betas[-1]) == pytest.approx((start + slope * horizon, start))


def test_beta_must_stay_positive():
    with pytest.raises(ValueError, match="beta"):
        Grid.uniform(2.0, 10, lambda t: 1 - t)


def test_exact_control_reaches_a_multimodal_target():
    target = targets.get("mixture")
    grid = Grid.uniform(3.0, 300, lambda t: 1 + t / 2)
    rng = seeded(0)
    x, _ = transport(Solution(target, grid).z, grid, normal(rng, 4000, 2), rng)
    floor = max(scores(target.sample(4000, seed), reference(target)).w1 for seed in range(20))
    assert scores(x, reference(target)).w1 < 1.5 * floor


def test_path_weights_are_unbiased_for_a_wrong_control_on_a_coarse_grid():
    target = targets.get("quartic")
    grid = Grid.uniform(1.0, 5, lambda t: 1 + t / 3)
    rng = seeded(0)
    x, log_ratio = transport(lambda i, x: 0.2 - 1.5 * x, grid, normal(rng, 200_000, 2), rng)
    draws = Draws(x, log_ratio + target.log_prob(x), ("a", "b"))
    assert abs(draws.log_z - target.log_z) < 4 * draws.log_z_se < 0.05


def test_mesh_agrees_with_simulation_and_with_the_exact_control():
    target = targets.get("rings")
    grid = Grid.uniform(3.0, 28, 1.1)
    rng = seeded(0)
    mesh = Mesh(target, 0.1)
    solution = Solution(target, grid)
    near = mesh.points[mesh.points.norm(dim=1) < 8][::500]
    assert torch.allclose(mesh.exact_control(grid)(20, near), solution.z(20, near), atol=1e-5)
    law = mesh.euler(mesh.gaussian, mesh.exact_control(grid), grid)
    radii = transport(solution.z, grid, normal(rng, 4000, 2), rng)[0].norm(dim=1)
    assert abs(
        law.flatten() @ mesh.points.norm(dim=1) - radii.mean()
    ) < 4 * radii.std() / math.sqrt(4000)


@pytest.mark.parametrize("name", ["mixture", "quartic"])
def test_the_exact_solution_solves_the_pde(name):
    # By Itô's formula the FBSDE says that ∂u/∂t + ½β²(x·∇u + ‖∇u‖² + Δu) = 0.
    grid = Grid.uniform(1.0, 500, lambda t: 1 + t)
    x = normal(seeded(0), 10, 2).requires_grad_()
    solution = Solution(targets.get(name), grid)
    for i in (100, 300):
        slope = value_and_gradient(partial(solution.u, i), x)[1]
        laplacian = hessian(slope, x).diagonal(dim1=1, dim2=2).sum(1)
        rate = (solution.u(i + 1, x) - solution.u(i - 1, x)) / (2 * grid.dt)
        terms = grid.betas[i] ** 2 / 2 * (((x + slope) * slope).sum(1) + laplacian)
        torch.testing.assert_close(rate, -terms, atol=1e-3, rtol=1e-3)
        torch.testing.assert_close(solution.z(i, x), grid.betas[i] * slope)


@pytest.mark.parametrize("i", [0, 3, 4])
def test_exact_marginals_follow_the_noised_law(i):
    x = Solution(targets.get("mixture"), Grid.uniform(1.0, 4)).marginal(i, 20_000, seeded(0))
    alpha = math.exp(-(1 - i / 4) / 2)
    modes = stats.norm([-3 * alpha, 0, 3 * alpha], math.sqrt(1 - 0.55 * alpha**2))
    for column in x.T.numpy():
        assert stats.kstest(modes.cdf(column[:, None]).mean(1), "uniform").pvalue > 1e-4


def test_control_error_of_a_known_mistake():
    solution = Solution(targets.get("mixture"), Grid.uniform(2.0, 4))
    count = 4000
    errors = solution.control_error(lambda i, x: solution.z(i, x) + x / 2, count, seeded(0))
    # A coordinate's variance goes from 6.45 towards 1. The sd of ‖x‖² is below its mean.
    expected = [2 * (1 + 5.45 * math.exp(-left)) / 4 for left in (2, 1.5, 1, 0.5)]
    assert errors.tolist() == pytest.approx(expected, rel=4.5 / math.sqrt(count))


def test_the_mesh_carries_moments_exactly_under_a_linear_control():
    mesh = Mesh(targets.get("quartic"), 0.2)
    grid = Grid.uniform(0.5, 5, lambda t: 1 + t)
    push = doubles([0.7, -0.4])
    pull = doubles([[1.5, 0.6], [-0.2, 1.0]])
    law = mesh.euler(mesh.gaussian, lambda i, x: push - x @ pull.T, grid).flatten()
    identity = torch.eye(2).double()
    mean = 0 * push
    cov = identity
    for beta in (1.5, 1.4, 1.3, 1.2, 1.1):
        step = identity + (beta**2 / 2 * identity - beta * pull) / 10
        mean = step @ mean + beta * push / 10
        cov = step @ cov @ step.T + beta**2 / 10 * identity
    torch.testing.assert_close(law @ mesh.points, mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(
        mesh.points.T.cov(correction=0, aweights=law), cov, atol=1e-4, rtol=0
    )


def test_distance_is_the_total_variation():
    shifted = targets.Target(
        "shifted", 2, lambda x: log_normal(x - doubles([1, 0])), log_z=0.0, extent=square(8)
    )
    mesh = Mesh(shifted, 0.05)
    assert mesh.distance(mesh.gaussian) == pytest.approx(2 * stats.norm.cdf(0.5) - 1, abs=1e-4)
    assert mesh.distance(0.6 * mesh.target) == pytest.approx(0.4)  # the rest has left the mesh
