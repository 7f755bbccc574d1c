"""The experiment on the mended sampler measures what it says."""

from dataclasses import replace

import pytest
import torch

import rbds
from rbds.bsde import Batch
from rbds.bsde.diffusion import Grid, signal_and_noise
from rbds.bsde.searched_box import SearchedBox
from rbds.bsde.steps import euler, exact_mean
from rbds.bsde.training import train
from rbds.density.box import Units
from rbds.experiments import catalogue, mending, mending_runs
from rbds.experiments.measures import DRAWS, diagnostics
from rbds.experiments.mending import CHANGES, NO_BIAS, candidate
from rbds.experiments.mending_runs import final_law, in_units, with_box
from rbds.experiments.methods import execute
from rbds.targets.exact import Solution
from rbds.targets.propagation import COARSEST, Mesh
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

QUARTIC = rbds.targets.get("quartic")


def losses(changes):
    rng = seeded(0)
    method, s = candidate(QUARTIC, tuple(changes), 4, rng)
    return list(train(method, s, rng))


def test_the_ladder_runs_from_the_paper_as_written_to_the_mended_sampler():
    literal = rbds.paper.Settings.literal("quartic", train_steps=4)
    assert losses([]) == pytest.approx(
        rbds.paper.fit(QUARTIC, literal, progress=False).losses, rel=1e-3
    )
    assert losses(CHANGES) == rbds.mended.fit(QUARTIC, train_steps=4, progress=False).losses
    assert len({losses(CHANGES[:k])[-1] for k in range(len(CHANGES) + 1)}) == len(CHANGES) + 1


@pytest.mark.parametrize("changes", [["penalty"], [NO_BIAS, "residual"], ["magic"]])
def test_changes_that_do_not_go_together_are_refused(changes):
    with pytest.raises(ValueError, match=f"unknown list of changes \\('{changes[0]}'"):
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
    inner = in_units(target, Units.of(target.box))
    mesh = Mesh(inner, 0.05)
    assert mesh.target.sum() == pytest.approx(1, abs=1e-4)
    x, masses = (part[::97] for part in mesh.occupied(mesh.noised(0.2)))
    expected = (inner.log_noised(x, *signal_and_noise(0.2)) - inner.log_z).exp() * 0.05**2
    assert torch.allclose(masses, expected, rtol=1e-3, atol=1e-9)
    mean = mesh.target.flatten() @ mesh.points
    assert torch.allclose(inner.sample(100_000, 0).mean(0), mean, atol=0.02)


def test_following_eulers_steps_agrees_with_the_fixed_mesh():
    grid = Grid.uniform(2.0, 20)
    mesh = Mesh(QUARTIC, COARSEST)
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
    x = target.sample(200_000, 0)
    low, high = torch.tensor(target.box).T
    assert ((x < low) | (x > high)).double().mean() == pytest.approx(1e-3, rel=0.3)


def watched(target):
    """The target, and a list that gets each batch of points at which it is evaluated."""
    batches = []

    def log_prob(x):
        batches.append(x.detach())
        return target.log_prob(x)

    return replace(target, log_prob=log_prob), batches


def test_the_rungs_before_the_last_replay_the_papers_share_of_their_ends():
    rng = seeded(0)
    method, _ = candidate(QUARTIC, CHANGES[:-1], 1, rng)
    method.states.refresh(0, 1, rng)
    method.states.queue.fill_(torch.nan)  # which marks the replayed ends
    replayed = method.states.ends(10_000, rng)[:, 0].isnan()
    assert replayed.double().mean() == pytest.approx(0.2, abs=0.02)


def test_the_control_has_the_fits_own_survey_and_ten_of_them_cost_more_than_the_training():
    fitted, in_fit = watched(QUARTIC)
    surveyed, in_survey = watched(QUARTIC)
    counts = {}

    def count(step, loss, sampler):
        counts[step] = sum(map(len, in_fit))

    rbds.mended.fit(fitted, seed=1, train_steps=101, progress=False, callback=count)
    record = mending_runs.run_survey(surveyed, {"repeats": 1}, 1, False)
    first = next(batch for batch in in_fit if len(batch) == len(in_survey[0]))
    assert torch.equal(first, in_survey[0])
    # Each hundred steps, with the one replay among them, cost the same.
    whole_fit = counts[1] + (counts[101] - counts[1]) * rbds.mended.Settings().train_steps / 100
    checking = SearchedBox.examine(QUARTIC.log_prob, QUARTIC.box, "cpu")
    checking.landmarks()  # the search only checks the draws, which are the same without it
    whole_fit -= checking.density.meter.evaluations
    assert whole_fit < max(catalogue.SURVEYS) * record["evaluations"] < 1.2 * whole_fit


def test_a_survey_is_weighted_by_the_target():
    record = execute(catalogue.survey("quartic"))
    sets = QUARTIC.sample(20 * DRAWS, 0).split(DRAWS)
    exact = torch.tensor([diagnostics(QUARTIC, x)["w1"] for x in sets])
    assert record["w1"] < exact.mean() + 4 * exact.std()
    assert record["log_z"] == pytest.approx(QUARTIC.log_z, abs=0.02)
