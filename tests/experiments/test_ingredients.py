"""Taking an ingredient out must change the fit, and in the way that its name says."""

from dataclasses import replace

import pytest
import torch

from rbds import targets
from rbds.bsde.adjoint.particles import Particles
from rbds.bsde.diffusion import signal_and_noise
from rbds.bsde.training import train
from rbds.experiments.ingredients import INGREDIENTS, variant
from rbds.mcmc.starts import starting_cloud
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal


@pytest.fixture(scope="module")
def trained(density_of):
    density = density_of(targets.get("skewed_4").log_prob, 4)
    cloud = starting_cloud(density.bounds, 3)
    particles = Particles.searched(density, tuple("abcd"), cloud, 0.25, seeded(0))
    sizes = {"time_steps": 6, "width": 8, "train_steps": 5, "warmup_steps": 0}
    models = {}
    for name in ("", *INGREDIENTS):
        rng = seeded(0)
        method, s = variant(replace(particles), rng, name, **sizes)
        models[name] = (list(train(method, s, rng))[-1], method.model)
    return models


def test_each_ingredient_changes_the_training(trained):
    assert len({loss for loss, _ in trained.values()}) == len(INGREDIENTS) + 1


def test_held_heads_have_their_stated_values(trained):
    i = torch.full((9,), 2)
    x = normal(seeded(0), 9, 4, dtype=torch.float32)
    assert trained["denoising score"][1].heads(i, x).blend.max() < 1e-9
    assert trained["end value"][1].heads(i, x).blend.min() > 1 - 1e-6
    model = trained["learned variance"][1]
    noise = signal_and_noise(model.grid.clock[2] - model.grid.clock[3])[1]
    assert torch.allclose(model.transition(i, x).sd, torch.tensor(noise))


def test_an_unknown_ingredient_is_named():
    with pytest.raises(ValueError, match="salt"):
        variant(None, None, without="salt")
