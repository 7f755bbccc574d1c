"""The experiment on the mended sampler measures what it says."""

import pytest
import torch

import rbds
from rbds.bsde import Batch
from rbds.bsde.diffusion import Grid, signal_and_noise
from rbds.bsde.steps import euler, exact_mean
from rbds.bsde.training import train
from rbds.experiments import mending
from rbds.experiments.mending import CHANGES, NO_BIAS, candidate
from rbds.experiments.mending_runs import final_law, in_units, with_box
from rbds.targets.exact import Solution
from rbds.targets.propagation import COARSEST, Mesh
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

QUARTIC = rbds.targets.get("quartic")


def losses(changes):
    return list(train(*candidate(QUARTIC, changes, 4, rng := seeded(0)), rng))


def test_the_ladder_runs_from_the_paper_as_written_to_the_mended_sampler():
    literal = rbds.paper.Settings.literal("quartic", train_steps=4)
    assert losses([]) == pytest.approx(
        rbds.paper.fit(QUARTIC, literal, progress=False).losses, rel=1e-3
    )
    assert losses(CHANGES) == rbds.mended.fit(QUARTIC, train_steps=4, progress=False).losses
    assert len({losses(CHANGES[:k])[-1] for k in range(len(CHANGES) + 1)}) == len(CHANGES) + 1


@pytest.mark.parametrize("changes", [["penalty"], [NO_BIAS, "residual"], ["magic"]])
def test_changes_that_do_not_go_together_are_refused(changes):
    with pytest.raises(ValueError, match=changes[0]):
        losses(changes)


def test_the_control_drops_the_curvature_term_and_keeps_the_rest():
    count = 400_000
    batch = Batch(torch.zeros(count), torch.zeros(count, 1), normal(seeded(0), 1, count, 1))
    w = mending.three_ways(batch).dw.flatten()
    squares = mending.square_without_bias(0.5 + 0.3 * w + 0.4 * (w**2 - 1))[::3]
    error = 4.5 * squares.std().item() * (2 / count) ** 0.5  # neighbours share a draw
    assert squares.mean() == pytest.approx(0.5**2 + 0.3**2, abs=error) and error < 0.01


@pytest.mark.parametrize("name", ["banana", "rings"])
def test_a_target_keeps_its_truth_in_the_units_of_its_box(name):
    target = rbds.targets.get(name)
    inner = in_units(target, mending.reading(target, True)[1])
    mesh = Mesh(inner, 0.05)
    assert mesh.target.sum() == pytest.approx(1, abs=1e-4)
    x, masses = (part[::97] for part in mesh.occupied(mesh.noised(0.2)))
    expected = (inner.log_noised(x, *signal_and_noise(0.2)) - inner.log_z).exp() * 0.05**2
    assert torch.allclose(masses, expected, rtol=1e-3, atol=1e-9)
    mean = mesh.target.flatten() @ mesh.points
    assert torch.allclose(inner.sample(100_000, 0).mean(0), mean, atol=0.02)


def test_following_eulers_steps_agrees_with_the_fixed_mesh():
    grid, mesh = Grid.uniform(2.0, 20), Mesh(QUARTIC, COARSEST)
    z = Solution(QUARTIC, grid).z
    followed = final_law(QUARTIC, grid, z, euler)[1]
    assert torch.allclose(followed, mesh.euler(mesh.gaussian, z, grid))


def test_following_ever_shorter_steps_gives_a_normal_its_known_variance():
    grid = Grid.uniform(1.0, 16, lambda s: 0.2 + 2 * s)
    mesh, law = final_law(QUARTIC, grid, lambda i, x: -2 * grid.betas[i] * x, exact_mean)
    variance = 1.0
    for now, later in zip(grid.clock, grid.clock[1:], strict=False):
        alpha, sigma = signal_and_noise(now - later)
        variance = variance * ((1 - 2 * sigma**2) / alpha) ** 2 + sigma**2
    assert mesh.spacing < COARSEST / 2
    assert law.flatten() @ mesh.points[:, 0] ** 2 == pytest.approx(variance, rel=1e-3)


def test_a_made_box_holds_the_stated_share():
    target = with_box(rbds.targets.get("ridge"))
    x, (low, high) = target.sample(200_000, 0), torch.tensor(target.box).T
    assert ((x < low) | (x > high)).double().mean() == pytest.approx(1e-3, rel=0.3)
