"""The stored runs must be whole, and must be what today's code gives."""

from itertools import islice, product

import pytest
import torch

from rbds import targets
from rbds.bsde.paths import transport
from rbds.bsde.training import train
from rbds.density.box import Boxed
from rbds.experiments import baseline_runs, catalogue, mending
from rbds.experiments.mending_runs import with_box
from rbds.experiments.methods import execute
from rbds.experiments.store import Store
from rbds.paper import Settings
from rbds.paper.choice import assemble
from rbds.refined.recipe import Recipe
from rbds.tools.checks import seeded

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
    if run.method in ("paper", "paper_scores", "ablation"):
        s = Settings(**run.settings)
        method = assemble(Boxed.examine(target.log_prob, target.box, "cpu"), s, s.grid(), rng)
    elif run.method in ("changed", "mended"):
        changes = run.settings.get("changes", mending.CHANGES)
        method, s = mending.candidate(with_box(target), changes, 2000, rng)
    else:
        method, s = baseline_runs.assemble(run.method, target, run.settings, rng)
    return list(islice(train(method, s, rng), count))


STEPWISE = ("paper", "paper_scores", "ablation", "mala", "pinn", "deep_bsde", "follmer")
STEPWISE += ("changed", "mended")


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
    "run",
    [
        catalogue.error_terms("rings", 14),
        catalogue.floor("banana"),
        catalogue.exact_z("spaced_mixture", False),
    ],
    ids=lambda r: r.key,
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


@pytest.mark.parametrize(
    "run",
    [
        catalogue.other_approach("RDMC, importance", "spaced_mixture", 0),
        catalogue.other_approach("RDMC, Langevin", "banana", 0),
    ],
    ids=lambda r: r.key,
)
def test_rdmc_runs_replay(store, run, monkeypatch):
    first = []

    def first_batch_only(*arguments):  # the whole run takes most of a minute
        first.append(first[0] if first else transport(*arguments))
        return first[0]

    monkeypatch.setattr(baseline_runs, "transport", first_batch_only)
    again, stored = (torch.tensor(r["points"])[:500] for r in (execute(run), store.read(run)))
    assert (again - stored).abs().median() < 0.005  # rounding can send the odd path elsewhere


@pytest.mark.parametrize(
    "run",
    [catalogue.smc_alone("gmm40", 0), catalogue.sampled("skewed_60", 0)],
    ids=lambda r: r.key,
)
def test_controls_replay(store, run):
    again, stored = execute(run), store.read(run)
    for key in ("log_z", "evaluations"):
        assert again[key] == pytest.approx(stored[key], rel=1e-3, abs=1e-4)


def test_each_ablation_changes_one_literal_setting():
    for name, variant in product(targets.PAPER_NAMES, catalogue.ABLATIONS):
        settings = catalogue.ablation(name, variant, 0).settings
        literal = catalogue.literal(name, train_steps=500).settings
        assert sum(settings[key] != literal[key] for key in literal) <= 1
        assert settings["rollout_start"] == "train"  # or dropping rollouts would drop replay too


def test_an_ablation_runs_on_a_target_that_is_not_the_papers():
    assert execute(catalogue.quick(catalogue.ablation("gmm40", "no replay", 0)))["w1"] > 0


def test_the_catalogue_runs_the_refined_sampler_at_its_defaults():
    defaults, settings = Recipe()._asdict(), catalogue.refined("rings").settings
    assert {**defaults, **settings} == {**settings, **defaults}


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
