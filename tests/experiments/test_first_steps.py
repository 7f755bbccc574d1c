"""The first training steps in more dimensions replay, so that nobody can vouch for a change.

The records of `rbds.bsde.fit` start from tempering, which magnifies rounding, so those runs replay
from exact draws. After declaring a new revision of one of them, run this file to store its numbers.
"""

import json
from contextlib import suppress
from itertools import islice
from pathlib import Path
from unittest.mock import patch

import pytest

from rbds import targets
from rbds.bsde.training import train
from rbds.experiments import adjoint_runs, catalogue, revisions
from rbds.experiments.methods import execute
from rbds.experiments.store import Store
from rbds.mcmc.particles import Particles
from rbds.mcmc.whitening import Whitening

STORED = Path(__file__).parents[1] / "fixtures/first_steps.json"
RUNS = [
    catalogue.bsde("mixture"),
    catalogue.bsde("unequal_modes"),
    catalogue.lacking("funnel", "learned blend", 0),
    *(catalogue.with_loss("bimodal_20", loss, 0) for loss in catalogue.LOSSES),
    catalogue.compared("bimodal_5", "bsde"),
]


def label(run):
    return f"{run.key}, revision {revisions.declared[run.method]['number']}"


def first_losses(run):
    losses = []

    def from_exact_draws(density, names, *_):
        points = density.evaluate(targets.get(run.target).sample(8192, seed=1))
        units = Whitening.of(density, points).turned(density, points)
        return Particles(density, names, points, points, units)

    def first_steps_only(*arguments):
        losses.extend(islice(train(*arguments), 5))
        raise InterruptedError

    with (
        patch.object(Particles, "tempered", from_exact_draws),
        patch.object(adjoint_runs, "_tempered", adjoint_runs._tempered.__wrapped__),  # no cache
        patch.object(adjoint_runs, "train", first_steps_only),
        patch("rbds.bsde.sampler.train", first_steps_only),
        suppress(InterruptedError),
    ):
        execute(run)
    return losses


@pytest.mark.parametrize("run", RUNS, ids=lambda run: run.key)
def test_a_run_starts_as_it_did_when_its_revision_was_declared(run):
    stored = json.loads(STORED.read_bytes())
    assert label(run) in stored, f"there is a new revision, so run python {__file__}"
    assert first_losses(run) == pytest.approx(stored[label(run)], rel=0.02)


@pytest.mark.parametrize(
    "run",
    [
        *(catalogue.compared("bimodal_5", name) for name in ("paper", "mended")),
        catalogue.compared("bimodal_20", "paper", exact_states=True),
    ],
    ids=lambda run: run.key,
)
def test_a_run_that_needs_no_tempering_starts_as_its_record_does(root, run):
    record = Store(root / "book/results").read(run)
    assert first_losses(run) == pytest.approx(record["first_steps"], rel=0.02)


if __name__ == "__main__":
    old = json.loads(STORED.read_bytes()) if STORED.exists() else {}
    new = {label(run): old.get(label(run)) or first_losses(run) for run in RUNS}
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in new.items()]
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
