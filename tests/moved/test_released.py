"""Programs and notebooks that were written against a release go on working."""

import inspect
import json
import pickle
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest
import torch

import rbds
from rbds import moved
from rbds.tools.checks import seeded

FIXTURES = Path(__file__).parents[1] / "fixtures"
CALLS = json.loads((FIXTURES / "released-calls.json").read_bytes())  # the API reference at dc04399


def test_every_import_of_the_released_notebooks_works():
    lines = (FIXTURES / "released-imports.txt").read_text("utf-8").splitlines()[1:]
    for module, name in map(str.split, lines):
        exec(f"from {module} import {name.split('.')[0]}\n{name}", {})
    assert len(lines) > 200


@pytest.mark.parametrize("name", CALLS)
def test_a_released_call_keeps_its_arguments_their_order_and_their_defaults(name):
    now = inspect.signature(attrgetter(name)(rbds)).parameters
    for position, (argument, kind, default) in enumerate(CALLS[name]):
        if (name, argument) == ("mended.fit", "train_steps"):  # now one of its settings
            assert repr(rbds.mended.Settings().train_steps) == default
        elif argument != "advice":  # whose default is a message
            assert default is None or repr(now[argument].default) == default
            assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == argument
    added = now.keys() - {argument for argument, *_ in CALLS[name]} - {"changes"}
    assert all(now[argument].default is not inspect.Parameter.empty for argument in added)


@pytest.mark.parametrize("name", moved.MODULES)
def test_a_moved_module_imports_and_has_really_moved(name):
    module = import_module(name)
    assert not hasattr(module, "__file__") and (
        hasattr(module, "__path__") or any(map(callable, vars(module).values()))
    )


def test_a_pickle_that_names_an_old_module_opens():
    assert pickle.loads(b"crbds.reliability\nEvidence\n.") is rbds.draws.reliability.Evidence


def test_the_old_calls_of_the_algorithm_chapter_run_todays_code():
    from rbds.paper.proposal import Proposal

    from rbds.paper import fused, losses, training
    from rbds.paper.networks import Model

    rings, s = rbds.targets.get("rings"), rbds.paper.Settings.literal("rings", train_steps=2)
    expected = rbds.paper.fit(rings, s, progress=False)

    model = Model(rings.log_prob, 2, s, s.grid(), rng := seeded(0))
    proposal = Proposal(model, rings.box, rng)
    proposal.refresh(model.control)
    local, rollouts = proposal.batches()
    loss, raw_z = fused.total_loss(model, local, rollouts)
    parts = losses.local_loss(model, local, raw_z) + 0.75 * losses.rollout_loss(model, rollouts)
    assert loss == parts + 0.25 * losses.consistency_loss(model, local, raw_z)
    assert loss.item() == pytest.approx(expected.losses[0])
    assert proposal.draw(9, length=3, replay_share=0).dw.shape == (3, 9, 2)

    model = Model(rings.log_prob, 2, s, s.grid(), rng := seeded(0))
    assert list(training.train(model, rings.box, rng)) == pytest.approx(expected.losses)
    assert losses.path_loss(model, 50, seeded(1)) == pytest.approx(expected.path_loss(50, 1), 1e-3)


def test_the_old_calls_of_the_chapters_on_rbds_fit_run_todays_code():
    from rbds.refined.frugal.fitting import generous, refit
    from rbds.refined.frugal.ledger import Ledger
    from rbds.refined.glide import Glide

    from rbds.refined import validate
    from rbds.refined.fit import pose
    from rbds.refined.proposal import Proposal, weigh
    from rbds.refined.recipe import Recipe

    recipe = Recipe(0.1, most_charts=2, bend=False, warp=False)._replace(turn=False)
    off = dict.fromkeys(("triangular", "arcsinh", "diagonalisation"), False)
    assert recipe == Recipe(0.1, most_components=2, **off)
    density, _, cloud, rng = pose(lambda x: -x.square().sum(1) / 18, 1)
    ledger = Ledger.empty(cloud).after(density, cloud, 2000, rng)
    mixture = refit(density, ledger, ledger.coldest(0, 99), None, recipe, rng)
    screen = (screened := ledger.screened(generous(mixture, 0.2), rng)).screen
    assert screened._replace(screen=screen._replace(top=7)).corrector.top == 7
    glided = Proposal(mixture.charts, glide=Glide(3, angle=0.5))
    sample = validate.cross_examine(density, glided, weigh(density, glided, None, rng), recipe, rng)
    assert glided.cost == 4 and abs(sample.misfit) < 0.01


def test_the_old_calls_of_the_mended_chapter_run_todays_code():
    from rbds.mended.sampler import Units, geometric_grid

    from rbds.mended import method

    class StandardNormal(method.Solver):
        def forward(self, i, x):
            return self.log_prob(x) - self.dim * x.new_tensor(self.grid.clock)[i], -x

    solver = StandardNormal(lambda x: -x.square().sum(1) / 2, 2, geometric_grid())
    assert method.residuals(solver, torch.ones(3, 2).double(), seeded(0)).abs().max() < 1e-8
    assert Units.of([(0, 12)]).scale.tolist() == [2]
