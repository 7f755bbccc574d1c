import json
import os
import pickle
import re

import pytest
import safetensors.torch
import torch

import rbds
from rbds.refined.fit import fit_with
from rbds.refined.recipe import Recipe
from rbds.tools.archive import FORMAT

pytestmark = pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")


def gamma(x):
    return (2 * x.log() - x).sum(1)


def quartic(x):
    return -(x**4).sum(1)


def wells(x):
    return (x / 2 - (x**2 - 2) ** 2).sum(1)


def cauchy(x):
    return -(1 + x * x).log().sum(1)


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
    assert_same_draws(sampler, pickle.loads(pickle.dumps(sampler)))
    assert_same_draws(sampler, rbds.load(path, gamma))
    assert repr(rbds.load(str(path), gamma)) == repr(sampler)


@pytest.mark.parametrize("part", ["bend", "stretch", "annealing"])
def test_round_trip_of_each_part_of_a_proposal(tmp_path, monkeypatch, part):
    def log_prob(x):  # a funnel
        return -(x[:, 0] ** 2) / 2 - (x[:, 1:] ** 2 * (-x[:, :1]).exp() + x[:, :1]).sum(1) / 2

    if part == "annealing":

        def fail_to_train(density, proposal, body, sample, *_):
            return proposal, sample._replace(kl=9.0), 0

        monkeypatch.setattr("rbds.refined.method.train", fail_to_train)
    switches = {"triangular": part == "bend", "noncentring": part == "stretch"}
    recipe = Recipe(0.1, most_components=1, hamiltonian=False, **switches)
    sampler = fit_with(recipe, log_prob, 5)
    sampler.save(tmp_path / "funnel.rbds")
    loaded = rbds.load(tmp_path / "funnel.rbds", log_prob)
    with torch.inference_mode():
        assert_same_draws(sampler, loaded)
    assert repr(sampler.sample(99, seed=0).check()) == repr(loaded.sample(99, seed=0).check())
    stored = rbds.tools.archive.read(tmp_path / "funnel.rbds")
    assert stored.section("stride" if part == "annealing" else part, torch.device("cpu"))


def test_round_trip_of_the_papers_sampler_with_a_varying_beta(tmp_path):
    sampler = rbds.paper.fit(
        rbds.targets.get("quartic"), train_steps=3, beta=lambda t: 1 + t / 9, progress=False
    )
    sampler.save(tmp_path / "paper.rbds")
    assert_same_draws(
        sampler, rbds.load(tmp_path / "paper.rbds", rbds.targets.get("quartic").log_prob)
    )


def test_round_trip_of_the_mended_sampler(tmp_path):
    banana = rbds.targets.get("banana")
    sampler = rbds.mended.fit(banana, train_steps=3, progress=False)
    sampler.save(tmp_path / "mended.rbds")
    loaded = rbds.load(tmp_path / "mended.rbds", banana.log_prob)
    assert_same_draws(sampler, loaded)
    assert loaded.losses == sampler.losses
    with pytest.raises(ValueError, match="differs"):
        rbds.load(tmp_path / "mended.rbds", quartic)


def test_a_kind_of_sampler_from_a_later_release_is_named(tmp_path):
    rbds.tools.archive.write(tmp_path / "later.rbds", "quantum", {})
    with pytest.raises(ValueError, match=r"later\.rbds holds a sampler of kind 'quantum'"):
        rbds.load(tmp_path / "later.rbds", gamma)


def test_version_1_files_still_open(root):
    draws = rbds.load(root / "tests/fixtures/gamma-v1.rbds", gamma).sample(20_000, seed=0)
    assert draws.names == ("rate",) and draws.ess > 0.95
    assert abs(draws.log_z - torch.tensor(2.0).log()) < 4 * draws.log_z_se
    old = rbds.load(root / "tests/fixtures/paper-v1.rbds", quartic)
    assert old.settings.width == 8 and len(old.losses) == 300
    assert old.sample(4000, seed=0).particles.std() < 1.2  # an untrained one is wider


@pytest.mark.parametrize(
    ("name", "log_prob", "first", "log_z"),
    [
        ("gamma-v1", gamma, 4.13576, 0.695864),
        ("gamma-v2", gamma, 4.13576, 0.695864),
        ("paper-v1", quartic, -0.307397, -0.690857),
        ("paper-v2", quartic, -0.307397, -0.690857),
        ("mended-v2", quartic, 0.323876, 1.207055),
        ("banana-v3", rbds.targets.get("banana").log_prob, 2.125447, 1.693367),  # it has a bend
        ("wells-v4", wells, 1.777954, 4.063923),  # it has margins
        ("paper-v5", quartic, -0.392194, 1.312654),  # its Z is hybrid, and its β varies
        ("prior-v5", lambda p: -((p["rate"] - 2) ** 2), 2.716062, -0.864445),  # in NumPy
        ("bsde-v6", gamma, 2.039989, 0.693489),
        ("cauchy-v1", cauchy, -0.417112, 4.579140),  # its warp holds a mask
    ],
)
def test_stored_files_draw_as_they_did(root, name, log_prob, first, log_z):
    draws = rbds.load(root / f"tests/fixtures/{name}.rbds", log_prob).sample(200, seed=1)
    assert [draws.particles[0, 0].item(), draws.log_z] == pytest.approx([first, log_z], abs=1e-3)


@pytest.mark.parametrize(("name", "last"), [("paper-v5", 0.008063), ("mended-v2", 0.063955)])
def test_stored_files_draw_as_they_did_beyond_one_batch(root, name, last):
    draws = rbds.load(root / f"tests/fixtures/{name}.rbds", quartic).sample(2500, seed=1)
    assert draws.particles[-1, 0].item() == pytest.approx(last, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "box"),
    [
        ("paper-v1", [-2.2, 2.2] * 2),
        ("paper-v5", [-2, 3, -1.5, 2]),
        ("mended-v2", [-2, 2, -1.5, 2.5]),
    ],
)
def test_old_files_find_their_box_and_go_on_training(root, tmp_path, name, box):
    sampler = rbds.load(root / f"tests/fixtures/{name}.rbds", quartic)
    assert sampler._density.box.flatten().tolist() == pytest.approx(box)
    before = list(sampler.losses)
    sampler.train(3, seed=0, progress=False)
    assert sampler.losses[:-3] == before
    sampler.save(tmp_path / "newer.rbds")
    assert_same_draws(sampler, rbds.load(tmp_path / "newer.rbds", quartic))


def test_each_format_has_a_fixture(root):
    def version(path):
        with safetensors.safe_open(path, "pt") as file:
            return json.loads(file.metadata()["rbds"])["format"]

    assert set(map(version, root.glob("tests/fixtures/*.rbds"))) >= set(range(1, FORMAT + 1))


def test_a_refined_sampler_takes_no_parts(path):
    with pytest.raises(ValueError, match="takes no network"):
        rbds.load(path, gamma, network=torch.nn.Linear)


@pytest.mark.parametrize("name", ["gamma-v1", "gamma-v2", "paper-v1", "paper-v2", "cauchy-v1"])
def test_a_changed_dtype_of_any_tensor_is_damage(root, tmp_path, name):
    data, path = (root / f"tests/fixtures/{name}.rbds").read_bytes(), tmp_path / "changed.rbds"
    same_size = {b'"F32"': b'"I32"', b'"F64"': b'"I64"', b'"BOOL"': b'  "U8"'}
    dtypes = list(re.finditer(b"|".join(same_size), data))
    assert len(dtypes) > 10
    for dtype in dtypes:
        path.write_bytes(data[: dtype.start()] + same_size[dtype[0]] + data[dtype.end() :])
        with pytest.raises(ValueError, match=r"changed\.rbds is damaged: it does not hold"):
            rbds.load(path, gamma)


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
        lambda data: data.replace(b'"F64"', b'"I64"', 1),
        lambda data: data.replace(b'format\\": %d' % FORMAT, b'format\\": 1'),
        lambda data: safetensors.torch.save({"other": torch.zeros(1)}),
    ],
)
def test_a_damaged_file_is_named(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"gamma\.rbds is damaged"):
        rbds.load(path, gamma)


def test_a_newer_file_is_named(path):
    path.write_bytes(
        safetensors.torch.save({"x": torch.zeros(1)}, {"rbds": json.dumps({"format": FORMAT + 1})})
    )
    with pytest.raises(ValueError, match=rf"gamma\.rbds has format {FORMAT + 1}"):
        rbds.load(path, gamma)


@pytest.mark.parametrize("before", [{}, {"gamma.rbds": b"old"}])
def test_an_interrupted_save_leaves_the_folder_as_it_was(sampler, tmp_path, monkeypatch, before):
    def interrupt(_):
        raise KeyboardInterrupt

    for name, content in before.items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sampler.save(tmp_path / "gamma.rbds")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no saved sampler at .*never\.rbds"):
        rbds.load(tmp_path / "never.rbds", gamma)


def test_an_interrupted_fit_leaves_gradients_on():
    calls = iter(range(100))

    def impatient(x):
        if next(calls) == 12:
            raise KeyboardInterrupt
        return quartic(x)

    with pytest.raises(KeyboardInterrupt):
        rbds.fit(impatient, 2, progress=False)
    assert torch.is_grad_enabled()
