import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rbds import Draws, targets
from rbds.checks import seeded
from rbds.diagnostics import reference, scores
from rbds.diffusion import Grid, euler_step, transport
from rbds.exact import Solution
from rbds.propagation import Mesh
from rbds.randomness import normal


def test_euler_step_by_hand():
    x, z, dw = torch.tensor([2.0]), torch.tensor([-3.0]), torch.tensor([0.25])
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
    target, grid, rng = (
        targets.get("mixture"),
        Grid.uniform(3.0, 300, lambda t: 1 + t / 2),
        seeded(0),
    )
    x, _ = transport(Solution(target, grid).z, grid, normal(rng, 4000, 2), rng)
    floor = max(scores(target.sample(4000, seed), reference(target)).w1 for seed in range(20))
    assert scores(x, reference(target)).w1 < 1.5 * floor


def test_path_weights_are_unbiased_for_a_wrong_control_on_a_coarse_grid():
    target, grid, rng = targets.get("quartic"), Grid.uniform(1.0, 5, lambda t: 1 + t / 3), seeded(0)
    x, log_ratio = transport(lambda i, x: 0.2 - 1.5 * x, grid, normal(rng, 200_000, 2), rng)
    draws = Draws(x, log_ratio + target.log_prob(x), ("a", "b"))
    assert abs(draws.log_z - target.log_z) < 4 * draws.log_z_se < 0.05


def test_mesh_agrees_with_simulation_and_with_the_exact_control():
    target, grid, rng = targets.get("rings"), Grid.uniform(3.0, 28, 1.1), seeded(0)
    mesh, solution = Mesh(target, 0.1), Solution(target, grid)
    near = mesh.points[mesh.points.norm(dim=1) < 8][::500]
    assert torch.allclose(mesh.exact_control(grid)(20, near), solution.z(20, near), atol=1e-5)
    law = mesh.euler(mesh.gaussian, mesh.exact_control(grid), grid)
    radii = transport(solution.z, grid, normal(rng, 4000, 2), rng)[0].norm(dim=1)
    assert abs(
        law.flatten() @ mesh.points.norm(dim=1) - radii.mean()
    ) < 4 * radii.std() / math.sqrt(4000)
