"""The ladder goes as high as a target needs, and no higher."""

import pytest
import torch

import rbds
from rbds.density.meter import Meter
from rbds.ladder.fit import fit_with
from rbds.ladder.recipe import Recipe
from rbds.targets import harder, spins

# With one Gaussian in plain coordinates, each of these targets is left to the correctors.
BARE = Recipe(
    effort=0.5, n_eff=1000, product=False, most_components=1, arcsinh=False, defensive=False
).without_maps()
WELLS = harder.bimodal(6)
RUNGS = {
    "Hamiltonian steps": (harder.skewed(30), BARE),
    "annealing stages": (WELLS, BARE._replace(hamiltonian=False)),
    "diffusion steps": (WELLS, BARE._replace(hamiltonian=False, anneal=False)),
}


def assert_right(draws, log_z):
    assert abs(draws.log_z - log_z) < 4.5 * draws.log_z_se < 0.15


@pytest.mark.parametrize("rung", RUNGS)
def test_each_rung_mends_a_rough_reference_and_is_saved_whole(rung, tmp_path):
    target, recipe = RUNGS[rung]
    sampler = fit_with(recipe, target.log_prob, target.dim)
    assert rung in repr(sampler) and bool(sampler.train_steps) == (rung == "diffusion steps")
    draws = sampler.sample(4000, seed=0)
    assert_right(draws, target.log_z)

    alone = fit_with(recipe._replace(correct=False), target.log_prob, target.dim)
    assert draws.log_weights.std() < 0.7 * alone._draw(4000, torch.Generator()).log_weights.std()

    sampler.save(tmp_path / "rung.rbds")
    loaded = rbds.load(tmp_path / "rung.rbds", target.log_prob)
    again = loaded.sample(4000, seed=0)
    torch.testing.assert_close(again.log_weights, draws.log_weights, atol=1e-3, rtol=0)
    assert repr(loaded) == repr(sampler) and repr(again.check()) == repr(draws.check())


def test_a_good_reference_is_left_alone():
    assert "no corrector" in repr(rbds.fit(WELLS.log_prob, WELLS.dim, progress=False))


def test_coupled_spins_are_right_at_the_defaults():
    target = spins.spin_glass(4)
    draws = rbds.sample(target.log_prob, target.dim, 2000, progress=False)
    assert_right(draws, target.log_z)


def test_an_interrupt_hands_over_the_diffusion_of_the_last_round(monkeypatch):
    def announce(meter, stage):
        if stage == "checking":
            raise KeyboardInterrupt

    monkeypatch.setattr(Meter, "announce", announce)
    target, recipe = RUNGS["diffusion steps"]
    with pytest.raises(KeyboardInterrupt) as stop:
        fit_with(recipe, target.log_prob, target.dim)
    assert stop.value.sampler.stopped and stop.value.sampler.train_steps
