import importlib
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import distributed
import pytest
import torch
from scipy import stats

import rbds

SPAWN = multiprocessing.get_context("spawn")
OPTIONS = {"prior": [stats.uniform(0, 5)], "numpy": True, "n_eff": 1000, "progress": False}
# Workers cannot import a test, so the likelihood gets a module of its own.
MODEL = """
import os
import numpy as np

def skewed(x):
    return (4 * np.log(x) - 3 * x).sum(-1)

def forgetful(x, parent):
    return skewed(x) + (os.getpid() != parent)

def walled(x, parent):
    return np.where(abs(x[:, 0] - 1) < 0.02, forgetful(x, parent), -np.inf)

def crashing(x, folder, parent):
    with open(f"{folder}/calls", "ab") as calls:
        calls.write(b"." * len(x))
        if os.getpid() != parent and 1500 < calls.tell() <= 1500 + len(x):
            os._exit(3)
    return skewed(x)

def fatal(x, folder, victim):
    with open(f"{folder}/calls", "ab") as calls:
        calls.write(b"." * len(x))
        if os.getpid() == victim and calls.tell() > 1500:
            os.kill(victim, 9)
    return skewed(x)
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    (folder / "pooled_model.py").write_text(MODEL, encoding="utf-8")
    sys.path.insert(0, str(folder))
    yield importlib.import_module("pooled_model")
    sys.path.remove(str(folder))


@pytest.fixture(scope="module")
def alone(model):
    return rbds.sample(model.skewed, **OPTIONS)


def same(first, second):
    return torch.equal(first.particles, second.particles) and first.log_z == second.log_z


PROCESSES = [partial(SPAWN.Pool, 2), partial(ProcessPoolExecutor, 2, SPAWN)]


@pytest.mark.parametrize("start", [*PROCESSES, partial(ThreadPoolExecutor, 2)])
def test_a_pool_changes_no_draw(model, alone, start):
    with start() as pool:
        assert same(rbds.sample(model.skewed, pool=pool, **OPTIONS), alone)


def test_the_pool_does_nearly_all_the_work(model):
    class Counting:
        points = 0

        def map(self, function, items):
            self.points += sum(getattr(item, "size", 0) for item in items)
            return [function(item) for item in items]

    draws = rbds.sample(model.skewed, pool=(pool := Counting()), **OPTIONS)
    assert pool.points >= draws.evaluations > 3000


def test_a_dask_cluster_that_loses_a_worker_changes_no_draw(model, alone, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = cluster.workers[0].pid
        fatal = partial(model.fatal, folder=tmp_path, victim=victim)
        draws = rbds.sample(fatal, pool=client.get_executor(), **OPTIONS)
        assert victim not in client.run(os.getpid).values()
    assert same(draws, alone)


@pytest.mark.parametrize("start", PROCESSES)
def test_a_function_that_workers_cannot_have_is_named(model, start, monkeypatch):
    def late(x):
        return model.skewed(x)

    # It pickles here, by a name that the workers' copy of the module lacks.
    late.__module__, late.__qualname__ = model.__name__, "late"
    monkeypatch.setattr(model, "late", late, raising=False)
    with start() as pool:
        for stale in (model.forgetful, model.walled):
            with pytest.raises(ValueError, match="gives other values in the pool's workers"):
                rbds.sample(partial(stale, parent=os.getpid()), pool=pool, **OPTIONS)
        for log_prob in (lambda x: model.skewed(x), late):
            with pytest.raises(TypeError, match="could not be sent to the pool's workers"):
                rbds.sample(log_prob, pool=pool, **OPTIONS)


def test_a_bad_pool_is_named(model):
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="pool needs numpy=True"):
        rbds.sample(lambda x: -(x**2).sum(1), 1, pool=pool)
    with pytest.raises(ValueError, match="pool does no work"):
        rbds.sample(model.skewed, pool=pool, **OPTIONS)
    for other in (4, ProcessPoolExecutor):
        with pytest.raises(TypeError, match="pool must be a running pool"):
            rbds.sample(model.skewed, pool=other, **OPTIONS)


def test_a_sampler_outlives_its_pool(model):
    with ThreadPoolExecutor(2) as pool:
        sampler = rbds.fit(
            model.skewed, prior=OPTIONS["prior"], numpy=True, pool=pool, progress=False
        )
        during = sampler.sample(500, seed=0)
    assert same(sampler.sample(500, seed=0), during)


def test_a_dead_worker_raises_and_the_checkpoint_keeps_what_was_paid_for(model, alone, tmp_path):
    crashing = partial(model.crashing, folder=tmp_path, parent=os.getpid())
    options = OPTIONS | {"checkpoint": tmp_path / "kept"}
    with SPAWN.Pool(1) as pool, pytest.raises(ChildProcessError, match="exit code 3"):
        rbds.sample(crashing, pool=pool, **options)
    before = (tmp_path / "calls").stat().st_size
    assert same(rbds.sample(crashing, **options), alone)
    assert (tmp_path / "calls").stat().st_size - before < alone.evaluations - 1000
