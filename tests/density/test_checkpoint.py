"""Most of these runs are a few fixed batches, which is all that a checkpoint sees of a fit."""

import json
import math
import os
import shutil

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy import stats

import rbds
from rbds.density import checkpoint
from rbds.ladder.problem import pose
from rbds.ladder.recipe import Recipe
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

MODEL = {"prior": [stats.uniform(0, 5)] * 2, "numpy": True}
WHOLE_FIT = MODEL | {"n_eff": 1000, "progress": False}
BATCHES = normal(seeded(0), 3, 320, 2)
CHECKS = 160  # points at which a run may try its function before the first batch


def skewed(x):
    return (4 * np.log(x) - 3 * x).sum(-1)


class Counted:
    """A function that counts its points, and is interrupted once it has had `limit` of them."""

    def __init__(self, function=skewed, limit=math.inf):
        self.function = function
        self.limit = limit
        self.calls = 0

    def __call__(self, x):
        if self.calls > self.limit:
            raise KeyboardInterrupt
        self.calls += len(x)
        return self.function(x)


def run(log_prob, path, batches=BATCHES, effort=1.0, **changes):
    """The values and gradients at the batches, by way of a checkpoint unless `path` is None."""
    problem = pose(log_prob, **(MODEL | changes))
    with problem.running(Recipe(effort=effort), path):
        found = [problem.density.raw(y) for y in batches]
    return torch.cat([torch.column_stack([points.log_p, points.score]) for points in found])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.kept"


@pytest.fixture
def finished(path):
    run(skewed, path)
    return path


@pytest.fixture(scope="module")
def whole():
    return rbds.sample(skewed, **WHOLE_FIT)


def test_a_fit_that_is_interrupted_twice_ends_with_the_same_draws(whole, path):
    pieces = [Counted(limit=whole.evaluations / 3) for _ in range(2)]
    for piece in pieces:
        with pytest.raises(KeyboardInterrupt):
            rbds.sample(piece, checkpoint=path, **WHOLE_FIT)
    last = Counted()
    draws = rbds.sample(last, checkpoint=path, **WHOLE_FIT)
    assert torch.equal(draws.particles, whole.particles)
    assert torch.equal(draws.log_weights, whole.log_weights)
    assert draws.evaluations == whole.evaluations
    assert sum(piece.calls for piece in [*pieces, last]) < whole.evaluations + 3 * CHECKS
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.filterwarnings("ignore:This run asks for other points")  # on another processor
def test_a_version_1_file_still_spares_its_calls(root, whole, path):
    shutil.copyfile(root / "tests/fixtures/skewed-v1.checkpoint", path)
    rest = Counted()
    resumed = rbds.sample(rest, checkpoint=path, **WHOLE_FIT)
    # The file's values were rounded by the processor that made it.
    torch.testing.assert_close(resumed.particles, whole.particles)
    torch.testing.assert_close(resumed.log_weights, whole.log_weights)
    assert rest.calls < whole.evaluations - 1500  # it holds the first sweep


def test_a_run_that_is_killed_within_a_batch_has_written_its_values(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "_PAUSE", 0)  # beside a costly function, a write takes no time
        patch.setattr(checkpoint.Checkpoint, "save", lambda _: None)  # a kill allows no last save
        with pytest.raises(KeyboardInterrupt):
            run(Counted(limit=200), path, BATCHES[:1])
    rest = Counted()
    assert torch.equal(run(rest, path, BATCHES[:1]), run(skewed, None, BATCHES[:1]))
    assert rest.calls < 320 - 180 + CHECKS


def test_a_finished_run_is_replayed_for_the_price_of_its_checks(finished):
    before = finished.read_bytes()
    again = Counted()
    assert torch.equal(run(again, finished), run(skewed, None))
    assert again.calls < CHECKS
    assert finished.read_bytes() == before


def test_a_run_goes_on_once_a_fault_is_mended(path):
    def outage(x):
        if failing.calls > 700:
            raise OSError("the disk is full")
        return skewed(x)

    failing = Counted(outage)
    assert run(failing, path).isnan().any()
    rest = Counted()
    assert torch.equal(run(rest, path), run(skewed, None))
    assert rest.calls < 320 + CHECKS


def test_gradients_are_kept_too(path):
    def quartic(x):
        return -(x**4).sum(1)

    in_torch = {"dim": 2, "prior": None, "numpy": False}
    run(quartic, path, **in_torch)
    again = Counted(quartic)
    assert torch.equal(run(again, path, **in_torch), run(quartic, None, **in_torch))
    assert again.calls < CHECKS


def test_other_points_are_warned_of_and_evaluated(finished):
    moved = BATCHES + 1
    with pytest.warns(UserWarning, match="asks for other points"):
        assert torch.equal(run(skewed, finished, moved), run(skewed, None, moved))


def test_values_are_never_handed_to_other_points_far_from_the_origin(path):
    def bell(x):
        return -(((x[:, 0] - 1e9) / 0.01) ** 2) / 2

    prior = [stats.norm(1e9, 0.1)]
    first, second, _ = 1e9 + 0.01 * BATCHES[:, :, :1]
    run(bell, path, [first], prior=prior)
    # Under other goals, other points are no cause for a warning.
    values = run(bell, path, [second], effort=2.0, prior=prior)
    assert torch.equal(values, run(bell, None, [second], prior=prior))


@pytest.mark.parametrize(
    ("log_prob", "changes", "message"),
    [
        (lambda x: skewed(x) + 0.01, {}, "another likelihood or prior"),
        (lambda x: skewed(x) + 0.01 * (skewed(x) > -6.2), {}, "another likelihood or prior"),
        (skewed, {"prior": [stats.uniform(0, 6)] * 2}, "another prior"),
        (skewed, {"prior": [stats.beta(2, 2, scale=5)] * 2}, "another prior"),
        (skewed, {"prior": [stats.uniform(0, 5)] * 3}, "another list of names"),
        (lambda x: np.where(x[:, 1] > 4, -np.inf, skewed(x)), {}, "another likelihood or prior"),
        (skewed, {"seed": 1}, "another seed"),
    ],
)
def test_another_run_is_refused_by_name_and_the_file_is_kept(finished, log_prob, changes, message):
    before = finished.read_bytes()
    with pytest.raises(ValueError, match=rf"run\.kept is from .*{message}"):
        run(log_prob, finished, **changes)
    assert finished.read_bytes() == before


NEWER = safetensors.torch.save(
    {"x": torch.zeros(1)}, {"rbds": json.dumps({"format": 2, "kind": "checkpoint"})}
)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "is damaged"),
        (lambda data: data[: len(data) // 2], "is damaged"),
        (lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], "is damaged"),
        (lambda data: b"a user's notes", "is damaged"),
        (lambda data: NEWER, "has format 2"),
    ],
)
def test_a_damaged_file_is_refused_by_name_and_kept(finished, damage, message):
    damaged = damage(finished.read_bytes())
    finished.write_bytes(damaged)
    with pytest.raises(ValueError, match=rf"run\.kept {message}"):
        run(skewed, finished)
    assert finished.read_bytes() == damaged


def test_a_checkpoint_and_a_saved_sampler_are_not_taken_for_each_other(root, finished):
    with pytest.raises(ValueError, match=r"run\.kept .*not a saved sampler"):
        rbds.load(finished, skewed)
    shutil.copyfile(root / "tests/fixtures/gamma-v2.rbds", finished)
    with pytest.raises(ValueError, match=r"run\.kept .*not a checkpoint"):
        run(skewed, finished)


def test_a_write_that_is_cut_short_leaves_the_old_file(finished, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before = finished.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(skewed, finished, BATCHES + 1, effort=2.0)
    assert [file.read_bytes() for file in finished.parent.iterdir()] == [before]
