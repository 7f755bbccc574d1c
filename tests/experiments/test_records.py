"""The stored runs must be whole, and must be what today's code gives."""

from itertools import islice

import pytest

from rbds import targets
from rbds.checks import seeded
from rbds.experiments import baseline_runs, catalogue
from rbds.experiments.methods import execute
from rbds.experiments.store import Store
from rbds.paper import Settings
from rbds.paper.sampler import prepare
from rbds.paper.training import train

RUNS = catalogue.select()


@pytest.fixture(scope="module")
def store(root):
    return Store(root / "book/results")


def test_every_run_has_a_sound_record_and_the_store_is_small(store):
    assert [run.key for run in RUNS if store.read(run) is None] == []
    assert sum(store.path(run).stat().st_size for run in RUNS) < 15e6


def first_steps(run, count):
    target, rng = targets.get(run.target), seeded(run.seed)
    if run.method == "mala":
        return execute(run._replace(settings={**run.settings, "transitions": count}))["first_steps"]
    if run.method.startswith("paper"):
        steps = train(prepare(target, Settings(**run.settings), rng)[0], target.box, rng)
    else:
        steps = baseline_runs.training(run.method, target, run.settings, rng)[1]
    return list(islice(steps, count))


STEPWISE = ("paper", "paper_scores", "mala", "pinn", "deep_bsde", "follmer")


@pytest.mark.parametrize(
    "run", [r for r in RUNS if r.method in STEPWISE and r.seed in (0, 100)], ids=lambda r: r.key
)
def test_first_steps_replay(store, run):
    record = store.read(run)
    if stored := record.get("first_steps"):
        assert first_steps(run, len(stored)) == pytest.approx(stored, rel=5e-3)
    else:
        assert execute(run)["diverged_at"] == record["diverged_at"]


@pytest.mark.parametrize(
    "run", [catalogue.error_terms("rings", 14), catalogue.floor("banana")], ids=lambda r: r.key
)
def test_deterministic_runs_replay(store, run):
    again, stored = (
        {k: v for k, v in r.items() if isinstance(v, float) and k != "seconds"}
        for r in (execute(run), store.read(run))
    )
    assert len(stored) > 2 and again == pytest.approx(stored, rel=1e-4)


@pytest.mark.parametrize("name", ["spaced_mixture", "quartic"])
def test_refined_runs_replay(store, name):
    again, stored = execute(catalogue.refined(name)), store.read(catalogue.refined(name))
    assert again["ess"] == pytest.approx(stored["ess"], abs=0.01)
    assert again["evaluations"] == pytest.approx(stored["evaluations"], rel=0.02)


def test_the_key_follows_the_settings_and_not_their_spelling():
    assert catalogue.paper("rings", horizon=3).key == catalogue.paper("rings").key
    keys = {
        catalogue.paper("rings", beta=beta).key
        for beta in (1.1, 1.2, lambda t: 1 + t, lambda t: 2 + t)
    }
    assert len(keys) == 4


def test_a_diverged_run_is_recorded_with_its_step():
    run = catalogue.variant(
        "quartic", 0, clip=False, outside_box="keep", rollout_start="train", rollout_length=12
    )
    assert execute(run)["diverged_at"] == 1
