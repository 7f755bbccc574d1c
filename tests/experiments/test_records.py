"""The catalogue lists the runs that it says, and the store holds a sound record of just those."""

from itertools import product

from rbds import targets
from rbds.experiments import catalogue
from rbds.experiments.methods import execute
from rbds.experiments.store import Store
from rbds.ladder.recipe import Recipe


def test_every_run_has_a_sound_record_and_the_store_is_small(root):
    store = Store(root / "book/results")
    runs = catalogue.select()
    assert [run.key for run in runs if store.read(run) is None] == []
    assert sum(store.path(run).stat().st_size for run in runs) < 15e6


def test_every_record_belongs_to_a_run(root):
    stored = {path.stem for path in root.glob("book/results/*.json")}
    assert stored - {run.key for run in catalogue.select()} == set()


def test_the_other_approaches_have_the_horizon_and_the_beta_of_the_papers_sampler():
    papers = catalogue.contender(0).settings
    for name in catalogue.APPROACHES:
        theirs = catalogue.other_approach(name, 0).settings
        assert (theirs["horizon"], theirs["beta"]) == (papers["horizon"], papers["beta"])


def test_each_ablation_changes_one_literal_setting():
    for name, variant in product(targets.PAPER_NAMES, catalogue.ABLATIONS):
        settings = catalogue.ablation(name, variant, 0).settings
        literal = catalogue.literal(name, train_steps=500).settings
        assert sum(settings[key] != literal[key] for key in literal) <= 1
        assert settings["rollout_start"] == "train"  # or dropping rollouts would drop replay too


def test_an_ablation_runs_on_a_target_that_is_not_the_papers():
    assert execute(catalogue.quick(catalogue.ablation("gmm40", "no replay", 0)))["w1"] > 0


def test_the_catalogue_runs_the_refined_sampler_at_its_defaults():
    defaults = Recipe()._asdict()
    settings = catalogue.refined("rings").settings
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
