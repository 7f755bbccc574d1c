import json
import os

import pytest
import safetensors.torch
import torch

import rbds

pytestmark = pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")


def gamma(x):
    return (2 * x.log() - x).sum(1)


def quartic(x):
    return -(x**4).sum(1)


@pytest.fixture(scope="module")
def sampler():
    return rbds.fit(gamma, 1, bounds=[(0, None)], names=["rate"], progress=False)


@pytest.fixture
def path(sampler, tmp_path):
    sampler.save(tmp_path / "gamma.rbds")
    return tmp_path / "gamma.rbds"


def assert_same_draws(first, second):
    first, second = first.sample(200, seed=1), second.sample(200, seed=1)
    assert torch.equal(first.particles, second.particles) and first.names == second.names
    assert torch.equal(first.log_weights, second.log_weights)


def test_round_trip(sampler, path):
    assert_same_draws(sampler, rbds.load(path, gamma))
    assert repr(rbds.load(str(path), gamma)) == repr(sampler)


def test_round_trip_of_the_papers_sampler_with_a_varying_beta(tmp_path):
    sampler = rbds.paper.fit(
        rbds.targets.get("quartic"), train_steps=3, beta=lambda t: 1 + t / 9, progress=False
    )
    sampler.save(tmp_path / "paper.rbds")
    assert_same_draws(
        sampler, rbds.load(tmp_path / "paper.rbds", rbds.targets.get("quartic").log_prob)
    )


def test_version_1_files_still_open(root):
    draws = rbds.load(root / "tests/fixtures/gamma-v1.rbds", gamma).sample(20_000, seed=0)
    assert draws.names == ("rate",) and draws.ess > 0.95
    assert abs(draws.log_z - torch.tensor(2.0).log()) < 4 * draws.log_z_se
    old = rbds.load(root / "tests/fixtures/paper-v1.rbds", quartic)
    assert old.settings.width == 8 and len(old.losses) == 300
    assert old.sample(4000, seed=0).particles.std() < 1.2  # an untrained one is wider


@pytest.mark.parametrize(
    "other", [lambda x: gamma(x) + 0.01, lambda x: gamma(1.01 * x), lambda x: x[:, 1]]
)
def test_another_density_is_refused(path, other):
    with pytest.raises(ValueError, match="differs"):
        rbds.load(path, other)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
        lambda data: data.replace(b"rate", b"rats"),
        lambda data: safetensors.torch.save({"other": torch.zeros(1)}),
    ],
)
def test_a_damaged_file_is_named(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"gamma\.rbds is damaged"):
        rbds.load(path, gamma)


def test_a_newer_file_is_named(path):
    path.write_bytes(
        safetensors.torch.save({"x": torch.zeros(1)}, {"rbds": json.dumps({"format": 2})})
    )
    with pytest.raises(ValueError, match=r"gamma\.rbds has format 2"):
        rbds.load(path, gamma)


def test_an_interrupted_save_keeps_the_old_file_and_nothing_else(sampler, path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sampler.save(path)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == b"old"


def test_an_interrupted_fit_leaves_no_file(tmp_path, monkeypatch):
    calls = iter(range(100))

    def impatient(x):
        if next(calls) == 12:
            raise KeyboardInterrupt
        return quartic(x)

    monkeypatch.chdir(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        rbds.fit(impatient, 2, progress=False).save("never.rbds")
    assert not list(tmp_path.iterdir()) and torch.is_grad_enabled()
