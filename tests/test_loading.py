import json
import os
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import safetensors.torch
import torch
from scipy import stats

import rbds
from rbds.tools.archive import FORMAT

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
    assert_same_draws(sampler, pickle.loads(pickle.dumps(sampler)))
    loaded = rbds.load(path, gamma)
    with torch.inference_mode():
        assert_same_draws(sampler, loaded)
    assert repr(rbds.load(str(path), gamma)) == repr(sampler)


def test_a_kind_of_sampler_from_a_later_release_is_named(tmp_path):
    rbds.tools.archive.write(tmp_path / "later.rbds", "quantum", {})
    with pytest.raises(ValueError, match=r"later\.rbds holds a sampler of kind 'quantum'"):
        rbds.load(tmp_path / "later.rbds", gamma)


@pytest.mark.parametrize(
    ("name", "first", "log_z"),
    [
        ("paper-v1", -0.307397, -0.690857),
        ("paper-v2", -0.307397, -0.690857),
        ("mended-v2", 0.323876, 1.207055),
        ("paper-v5", -0.392194, 1.312654),  # its Z is hybrid, and its β varies
    ],
)
def test_old_files_of_the_solver_draw_as_they_did(root, name, first, log_z):
    """These were trained too little to be judged by the truth, as `test_saved_samplers` judges."""
    draws = rbds.load(root / f"tests/fixtures/{name}.rbds", quartic).sample(200, seed=1)
    assert [draws.particles[0, 0].item(), draws.log_z] == pytest.approx([first, log_z], abs=1e-3)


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


def far_bump(x, floor):
    """The log-density `floor`, with a new mode far from all its mass."""
    bump = -(torch.as_tensor(x) - 60).square().sum(1) / 8
    return torch.as_tensor(floor).logaddexp(bump)


def test_a_density_with_a_new_far_mode_is_refused_even_after_a_second_save(path):
    rbds.load(path, gamma).save(path)
    with pytest.raises(ValueError, match=r"differs.*far from the mass"):
        rbds.load(path, lambda x: far_bump(x, gamma(x)))


@pytest.mark.parametrize("method", ["paper", "mended", "bsde"])
def test_the_solvers_samplers_know_a_new_far_mode_too(method, tmp_path):
    where = {"dim": 1} if method == "bsde" else {"box": [(-3, 3)]}
    sampler = getattr(rbds, method).fit(quartic, train_steps=2, progress=False, **where)
    sampler.save(tmp_path / "solver.rbds")
    assert_same_draws(sampler, rbds.load(tmp_path / "solver.rbds", quartic))
    with pytest.raises(ValueError, match="far from the mass"):
        rbds.load(tmp_path / "solver.rbds", lambda x: far_bump(x, quartic(x)))


def test_a_sampler_whose_search_kept_to_its_box_loads(tmp_path):
    def near_only(x):
        """Its gradient is NaN beyond 3."""
        return quartic(x / 4) + torch.where(x < 3, (3 - x).sqrt(), 0)[:, 0]

    sampler = rbds.mended.fit(near_only, box=[(-1, 2)], train_steps=1, progress=False)
    assert "blind spot" in sampler._density.landmarks().checks
    sampler.save(tmp_path / "confined.rbds")
    assert repr(rbds.load(tmp_path / "confined.rbds", near_only)) == repr(sampler)


def raises_far_out(x):
    if (x > 100).any():
        raise OverflowError
    return gamma(x)


@pytest.mark.parametrize(
    "same",
    [
        lambda x: gamma(x.float()),
        lambda x: gamma(x).exp().log(),  # it underflows far out
        lambda x: gamma(x).where(x[:, 0] < 100, torch.nan),
        lambda x: gamma(x) * (1 + (1e12 * x).sin() * (x > 100))[:, 0],  # all rounding, far out
        raises_far_out,
    ],
)
def test_the_same_density_loads_though_it_rounds_or_breaks_far_out(sampler, path, same):
    assert repr(rbds.load(path, same)) == repr(sampler)


ROWS = []


def counted_bell(p):
    ROWS.append(len(p["a"]))
    return -(p["a"] ** 2) / 2


def test_a_costly_function_pays_nothing_to_save_and_little_to_load(tmp_path):
    path = tmp_path / "costly.rbds"
    with ThreadPoolExecutor(1) as pool:
        options = {"prior": {"a": stats.norm(0, 30)}, "numpy": True, "pool": pool}
        sampler = rbds.fit(counted_bell, progress=False, **options)
        assert_same_draws(sampler, pickle.loads(pickle.dumps(sampler)))
    ROWS.clear()
    sampler.save(path)
    assert not ROWS
    rbds.load(path, counted_bell)
    assert sum(ROWS) < 160
    with pytest.raises(ValueError, match="far from the mass"):
        rbds.load(path, lambda p: far_bump(p["a"][:, None], counted_bell(p)).numpy())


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
