"""What all the samplers promise."""

import math
from functools import cache

import pytest
import torch
from scipy import integrate

import rbds
from rbds.draws.reliability import Evidence
from rbds.ladder.correctors.hamiltonian import Hamiltonian
from rbds.ladder.proposal import Proposal
from rbds.ladder.sampler import Fitted
from rbds.mcmc.components import Components
from rbds.targets.base import doubles

pytestmark = pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")


def quartic(x):
    return -(x**4).sum(1)


def ladder(**options):
    return rbds.fit(quartic, 3, **{"progress": False, "effort": 0.15, **options})


SMALL = {"train_steps": 5, "time_steps": 12, "width": 16, "depth": 2, "progress": False}


def paper(**options):
    return rbds.paper.fit(quartic, box=[(-2, 2)] * 3, **SMALL | options)


def mended(**options):
    return rbds.mended.fit(quartic, box=[(-2, 2)] * 3, **SMALL | options)


def bsde(**options):
    return rbds.bsde.fit(quartic, 3, effort=0.25, **SMALL | options)


@cache
def with_seed_0(fit):
    return fit(seed=0)


each = pytest.mark.parametrize("fit", [ladder, paper, mended, bsde])


@each
def test_a_seed_repeats_and_the_global_generator_is_left_alone(fit):
    state = torch.get_rng_state()
    samplers = [with_seed_0(fit), fit(seed=0), fit(seed=1)]
    first, again, other = (sampler.sample(50, seed=1).particles for sampler in samplers)
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert first.shape == (50, 3) and torch.equal(state, torch.get_rng_state())


@each
def test_every_tensor_is_made_on_the_device_that_was_asked_for(fit):
    # So that this needs no GPU, make the default device a wrong one: a stray tensor then fails.
    with torch.device("meta"):
        draws = fit(device="cpu").sample(200, seed=0)
        assert draws.resample(5, seed=0).device.type == "cpu" and len(draws.summary()) == 3


@each
def test_bad_counts_seeds_and_devices_are_named(fit):
    sampler = with_seed_0(fit)
    for count in (0, -1, 2.5, "9", True):
        with pytest.raises((ValueError, TypeError), match="count"):
            sampler.sample(count)
    with pytest.raises(ValueError, match="seed"):
        sampler.sample(5, seed=-1)
    with pytest.raises(ValueError, match="device"):
        fit(device="abacus")


@each
def test_fitting_works_with_gradients_switched_off_and_shows_progress(fit, capsys):
    with torch.no_grad():
        assert fit(progress=True).sample(10, seed=0).log_weights.isfinite().all()
    assert capsys.readouterr().err


def tilted(x):
    return (2 * x - x**4 + 3).sum(1)


def assert_follows_the_tilted_law(draws):
    total, first, second = (
        integrate.quad(lambda x, n=n: x**n * math.exp(2 * x - x**4 + 3), -5, 5)[0] for n in range(3)
    )
    row = draws.summary()["x1"]
    mean = first / total
    assert abs(draws.log_z - math.log(total)) < 4.5 * draws.log_z_se < 0.06
    assert abs(row["mean"] - mean) < 4.5 * row["mcse_mean"]
    assert abs(row["sd"] - math.sqrt(second / total - mean**2)) < 4.5 * row["mcse_sd"]
    assert abs(draws.particles.mean() - mean) > 10 * row["mcse_mean"]  # the weights did the work


@pytest.mark.parametrize("form", ["gradient", "direct", "hybrid"])
def test_weighted_draws_of_the_papers_sampler_follow_a_skewed_law(form):
    target = rbds.targets.Target("tilted", 1, tilted, box=[(-2, 2)])
    untrained = {"train_steps": 0, "horizon": 0.3, "time_steps": 6, "width": 8, "depth": 1}
    sampler = rbds.paper.fit(target, parametrisation=form, progress=False, **untrained)
    assert_follows_the_tilted_law(sampler.sample(30_000, seed=0))


def test_weighted_draws_of_the_mended_sampler_follow_a_skewed_law():
    target = rbds.targets.Target("tilted", 1, tilted, box=[(-1.5, 2)])
    sampler = rbds.mended.fit(target, train_steps=0, width=8, depth=1, progress=False)
    assert_follows_the_tilted_law(sampler.sample(10_000, seed=0))


def test_weighted_draws_of_the_sampler_with_no_box_follow_a_skewed_law():
    sampler = rbds.bsde.fit(tilted, 1, train_steps=0, time_steps=16, effort=0.25, progress=False)
    sampler._model.net.last.bias.data -= 1.0  # a wrong mean, and a wrong variance
    assert_follows_the_tilted_law(sampler.sample(30_000, seed=0))


def test_weighted_draws_of_a_badly_fitted_sampler_follow_a_skewed_law(density_of):
    # A good fit has nearly equal weights, which would hide a wrong term in them.
    components = Components(
        doubles([0.7, 0.3]), doubles([[-0.5], [0.8]]), doubles([[[0.9]], [[0.6]]])
    )
    density = density_of(tilted, 1)
    proposal = Proposal(components, corrector=Hamiltonian(1, 0.1), chances=doubles([0.45, 0.55]))
    nothing = Evidence(doubles([]), doubles([]), {}, "")
    fitted = Fitted(proposal, nothing, density.evaluate(doubles([[0.0], [1.0]])), 0)
    assert_follows_the_tilted_law(rbds.Sampler(density, ("x1",), fitted, 0).sample(30_000, seed=0))
