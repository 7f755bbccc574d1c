"""Taking an ingredient out must change the fit, and in the way that its name says."""

from dataclasses import replace

import pytest
import torch

from rbds import targets
from rbds.bsde.adjoint import states
from rbds.bsde.diffusion import signal_and_noise
from rbds.bsde.training import train
from rbds.experiments.ingredients import INGREDIENTS, variant
from rbds.mcmc.particles import Particles
from rbds.mcmc.starts import starting_cloud
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal


@pytest.fixture(scope="module")
def trained(density_of):
    density = density_of(targets.get("skewed_4").log_prob, 4)
    cloud = starting_cloud(density.bounds, 3)
    particles, models = Particles.tempered(density, tuple("abcd"), cloud, 0.25, seeded(0)), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(states.MovingParticles, "move_every", 3)
        patch.setattr(states.MovingParticles, "renew_every", 3)
        for name in ("", *INGREDIENTS):
            sizes = {"time_steps": 6, "width": 8, "train_steps": 5, "warmup_steps": 0}
            method, s = variant(replace(particles), rng := seeded(0), name, **sizes)
            models[name] = (list(train(method, s, rng))[-1], method.model)
    return models


def test_each_ingredient_changes_the_training(trained):
    assert len({loss for loss, _ in trained.values()}) == len(INGREDIENTS) + 1


def test_held_heads_have_their_stated_values(trained):
    i, x = torch.full((9,), 2), normal(seeded(0), 9, 4, dtype=torch.float32)
    assert trained["denoising score"][1].heads(i, x).blend.max() < 1e-9
    assert trained["end value"][1].heads(i, x).blend.min() > 1 - 1e-6
    model = trained["learned variance"][1]
    noise = signal_and_noise(model.grid.clock[2] - model.grid.clock[3])[1]
    assert torch.allclose(model.transition(i, x).sd, torch.tensor(noise))


def test_an_unknown_ingredient_or_loss_is_named():
    for options in ({"without": "salt"}, {"loss": "salt"}):
        with pytest.raises(ValueError, match="salt"):
            variant(None, None, **options)
