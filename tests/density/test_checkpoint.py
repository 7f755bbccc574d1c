import json
import math
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy import stats

import rbds

OPTIONS = {"prior": [stats.uniform(0, 5)] * 2, "numpy": True, "n_eff": 1000, "progress": False}


def skewed(x):
    return (4 * np.log(x) - 3 * x).sum(-1)


class Counted:
    """A function that counts its points, and is interrupted once it has had `limit` of them."""

    def __init__(self, function=skewed, limit=math.inf):
        self.function, self.limit, self.calls = function, limit, 0

    def __call__(self, x):
        if self.calls > self.limit:
            raise KeyboardInterrupt
        self.calls += len(x)
        return self.function(x)


def same(first, second):
    return torch.equal(first.particles, second.particles) and first.log_z == second.log_z


@pytest.fixture(scope="module")
def whole():
    return rbds.sample(skewed, **OPTIONS)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    rbds.sample(skewed, checkpoint=(path := tmp_path_factory.mktemp("run") / "run.kept"), **OPTIONS)
    return path


@pytest.fixture
def path(finished, tmp_path):
    return shutil.copyfile(finished, tmp_path / "run.kept")


def test_a_run_that_is_interrupted_again_and_again_repeats_almost_nothing(whole, tmp_path):
    pieces = [Counted(limit=whole.evaluations / 4) for _ in range(3)]
    for piece in pieces:
        with pytest.raises(KeyboardInterrupt):
            rbds.sample(piece, checkpoint=tmp_path / "run.kept", **OPTIONS)
    draws = rbds.sample(last := Counted(), checkpoint=tmp_path / "run.kept", **OPTIONS)
    assert same(draws, whole) and draws.evaluations == whole.evaluations
    assert sum(piece.calls for piece in [*pieces, last]) < whole.evaluations + 4 * 200  # checks
    assert [file.name for file in tmp_path.iterdir()] == ["run.kept"]


KILLED = """
import os, sys, numpy as np, rbds, rbds.density.checkpoint
from scipy import stats
rbds.density.checkpoint._PAUSE = 0  # as for a costly function, beside which a write takes no time
calls = 0
def skewed(x):
    global calls
    if (calls := calls + len(x)) > int(sys.argv[2]):
        os.kill(os.getpid(), 9)
    return (4 * np.log(x) - 3 * x).sum(-1)
rbds.sample(skewed, prior=[stats.uniform(0, 5)] * 2, numpy=True, n_eff=1000, checkpoint=sys.argv[1])
"""


def test_a_killed_run_goes_on_to_the_same_draws(whole, tmp_path):
    arguments = tmp_path / "run.kept", str(half := whole.evaluations // 2)
    killed = subprocess.run([sys.executable, "-c", KILLED, *arguments], capture_output=True)
    assert killed.returncode == -signal.SIGKILL
    assert same(rbds.sample(rest := Counted(), checkpoint=arguments[0], **OPTIONS), whole)
    assert rest.calls < 1.1 * half


def test_a_finished_run_is_replayed_for_the_price_of_its_checks(whole, path):
    before = path.read_bytes()
    assert same(rbds.sample(again := Counted(), checkpoint=path, **OPTIONS), whole)
    assert again.calls < 200 and path.read_bytes() == before


def test_a_run_goes_on_once_a_fault_is_mended(whole, tmp_path):
    def outage(x):
        if failing.calls > whole.evaluations / 2:
            raise OSError("the disk is full")
        return skewed(x)

    with pytest.raises(ValueError, match="the disk is full"):
        rbds.sample(failing := Counted(outage), checkpoint=tmp_path / "run.kept", **OPTIONS)
    assert same(rbds.sample(rest := Counted(), checkpoint=tmp_path / "run.kept", **OPTIONS), whole)
    assert rest.calls < 0.6 * whole.evaluations


def test_a_fit_by_gradients_resumes_too(tmp_path):
    def quartic(x):
        return -(x**4).sum(1)

    options = {"dim": 2, "n_eff": 1000, "progress": False, "checkpoint": tmp_path / "run.kept"}
    whole = rbds.sample(quartic, **(options | {"checkpoint": None}))
    with pytest.raises(KeyboardInterrupt):
        rbds.sample(Counted(quartic, 0.6 * whole.evaluations), **options)
    assert same(rbds.sample(rest := Counted(quartic), **options), whole)
    assert rest.calls < 0.5 * whole.evaluations


@pytest.mark.parametrize(
    ("log_prob", "changes", "message"),
    [
        (lambda x: skewed(x) + 0.01, {}, "another likelihood or prior"),
        (lambda x: skewed(x) + 0.01 * (skewed(x) > -6.2), {}, "another likelihood or prior"),
        (skewed, {"prior": [stats.uniform(0, 6)] * 2}, "another prior"),
        (skewed, {"prior": [stats.beta(2, 2, scale=5)] * 2}, "another prior"),
        (skewed, {"prior": [stats.uniform(0, 5)] * 3}, "another list of names"),
        (lambda x: np.where(x[:, 1] > 3, -np.inf, skewed(x)), {}, "another likelihood or prior"),
        (skewed, {"seed": 1}, "another seed"),
    ],
)
def test_another_run_is_refused_by_name_and_the_file_is_kept(path, log_prob, changes, message):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"run\.kept is from .*{message}"):
        rbds.sample(log_prob, checkpoint=path, **(OPTIONS | changes))
    assert path.read_bytes() == before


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
def test_a_damaged_file_is_refused_by_name_and_kept(path, damage, message):
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=rf"run\.kept {message}"):
        rbds.sample(skewed, checkpoint=path, **OPTIONS)
    assert path.read_bytes() == damaged


def test_a_checkpoint_and_a_saved_sampler_are_not_taken_for_each_other(root, path):
    with pytest.raises(ValueError, match=r"run\.kept .*not a saved sampler"):
        rbds.load(path, skewed)
    shutil.copyfile(root / "tests/fixtures/gamma-v2.rbds", path)
    with pytest.raises(ValueError, match=r"run\.kept .*not a checkpoint"):
        rbds.sample(skewed, checkpoint=path, **OPTIONS)


def test_a_write_that_is_cut_short_leaves_the_old_file(path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        rbds.sample(skewed, checkpoint=path, **(OPTIONS | {"n_eff": 2000}))
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


@pytest.mark.filterwarnings("ignore:This run asks for other points")  # on another processor
def test_a_version_1_file_still_spares_its_calls(root, whole, tmp_path):
    path = shutil.copyfile(root / "tests/fixtures/skewed-v1.checkpoint", tmp_path / "run.kept")
    resumed = rbds.sample(rest := Counted(), checkpoint=path, **OPTIONS)
    # The file's values were rounded by the processor that made it.
    torch.testing.assert_close(resumed.particles, whole.particles)
    torch.testing.assert_close(resumed.log_weights, whole.log_weights)
    assert rest.calls < whole.evaluations - 1500  # it holds the first sweep


def test_values_are_never_handed_to_other_points_far_from_the_origin(tmp_path):
    def bell(x):
        return -(((x[:, 0] - 1e9) / 0.01) ** 2) / 2

    options = OPTIONS | {"prior": [stats.norm(1e9, 0.1)], "n_eff": 3000}
    with pytest.warns(rbds.ReliabilityWarning):
        rbds.sample(bell, checkpoint=tmp_path / "kept", max_evaluations=2500, **options)
    assert same(
        rbds.sample(bell, checkpoint=tmp_path / "kept", **options), rbds.sample(bell, **options)
    )
