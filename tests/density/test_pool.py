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
from rbds.density import faults
from rbds.ladder.problem import pose
from rbds.ladder.recipe import Recipe

SPAWN = multiprocessing.get_context("spawn")
PROCESSES = [SPAWN.Pool, partial(ProcessPoolExecutor, mp_context=SPAWN)]
OPTIONS = {"prior": [stats.uniform(0, 5)], "numpy": True}
BATCH = torch.linspace(-3, 3, 320, dtype=torch.float64)[:, None]
# Workers cannot import a test, so the likelihood gets a module of its own.
MODEL = """
import os
import numpy as np

def skewed(x):
    return (4 * np.log(x) - 3 * x).sum(-1)

def forgetful(x, parent):
    return skewed(x) + (os.getpid() != parent)

def walled(x, parent):
    return np.where(abs(x[:, 0] - 2.5) < 1e-6, forgetful(x, parent), -np.inf)

def crashing(x, parent):
    if os.getpid() != parent and len(x) > 1 and x.min() > 2.5:
        os._exit(3)
    return skewed(x)
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    (folder / "pooled_model.py").write_text(MODEL, encoding="utf-8")
    sys.path.insert(0, str(folder))
    yield importlib.import_module("pooled_model")
    sys.path.remove(str(folder))


def values(log_prob, pool=None):
    return pose(log_prob, pool=pool, **OPTIONS).density.log_prob(BATCH)


def test_a_pool_does_the_work_of_a_fit_and_changes_no_draw(model):
    class Counting:
        points = 0

        def map(self, function, items):
            self.points += sum(getattr(item, "size", 0) for item in items)
            return [function(item) for item in items]

    sample = partial(rbds.sample, model.skewed, n_eff=1000, progress=False, **OPTIONS)
    pool = Counting()
    shared = sample(pool=pool)
    alone = sample()
    assert torch.equal(shared.particles, alone.particles)
    assert torch.equal(shared.log_weights, alone.log_weights)
    assert pool.points >= shared.evaluations > 3000


@pytest.mark.parametrize("start", [*PROCESSES, ThreadPoolExecutor])
def test_a_pool_changes_no_value(model, start):
    with start(2) as pool:
        assert torch.equal(values(model.skewed, pool), values(model.skewed))


def test_a_dask_client_serves_as_a_pool(model, tmp_path):
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.Client(
        processes=False, n_workers=1, local_directory=tmp_path, **local
    ) as client:
        assert torch.equal(values(model.skewed, client), values(model.skewed))


@pytest.mark.parametrize("start", PROCESSES)
def test_a_function_that_workers_cannot_have_is_named(model, start, monkeypatch):
    def late(x):
        return model.skewed(x)

    # It pickles here, by a name that the workers' copy of the module lacks.
    late.__module__ = model.__name__
    late.__qualname__ = "late"
    monkeypatch.setattr(model, "late", late, raising=False)
    with start(1) as pool:
        with pytest.raises(ValueError, match="gives other values in the pool's workers"):
            values(partial(model.forgetful, parent=os.getpid()), pool)
        # This one is -inf wherever the pool is first tried, so it shows only once mass is found.
        density = pose(partial(model.walled, parent=os.getpid()), pool=pool, **OPTIONS).density
        with pytest.raises(ValueError, match="gives other values in the pool's workers"):
            faults.check_repeatable(density, density.raw(0 * BATCH[:2]))
        for log_prob in (lambda x: model.skewed(x), late):
            with pytest.raises(TypeError, match="could not be sent to the pool's workers"):
                values(log_prob, pool)


def test_a_bad_pool_is_named(model):
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="pool needs numpy=True"):
        rbds.sample(lambda x: -(x**2).sum(1), 1, pool=pool)
    with pytest.raises(ValueError, match="pool does no work"):
        values(model.skewed, pool)
    for other in (4, ProcessPoolExecutor):
        with pytest.raises(TypeError, match="pool must be a running pool"):
            values(model.skewed, other)


def test_a_sampler_outlives_its_pool(model):
    with ThreadPoolExecutor(2) as pool:
        sampler = rbds.fit(model.skewed, pool=pool, progress=False, **OPTIONS)
        during = sampler.sample(500, seed=0)
    assert torch.equal(sampler.sample(500, seed=0).log_weights, during.log_weights)


def test_a_dead_worker_raises_and_the_checkpoint_keeps_what_was_paid_for(model, tmp_path):
    path = tmp_path / "kept"
    with SPAWN.Pool(1) as pool:
        problem = pose(partial(model.crashing, parent=os.getpid()), pool=pool, **OPTIONS)
        with pytest.raises(ChildProcessError, match="exit code 3"), problem.running(Recipe(), path):
            problem.density.log_prob(BATCH)
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return model.skewed(x)

    problem = pose(counted, **OPTIONS)
    with problem.running(Recipe(), path):
        sizes.clear()
        assert torch.equal(problem.density.log_prob(BATCH), values(model.skewed))
    assert sum(sizes) == len(BATCH) / 2  # the worker died at the middle of the batch
