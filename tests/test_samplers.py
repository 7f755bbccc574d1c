"""What both samplers promise."""

import pytest
import torch

import rbds

pytestmark = pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")


def quartic(x):
    return -(x**4).sum(1)


def refined(**options):
    return rbds.fit(quartic, 3, **{"progress": False, "effort": 0.15, **options})


def paper(**options):
    target = rbds.targets.Target("mine", 3, quartic, box=[(-2, 2)] * 3)
    return rbds.paper.fit(
        target, **{"progress": False, "train_steps": 5, "time_steps": 30, **options}
    )


both = pytest.mark.parametrize("fit", [refined, paper])


@both
def test_a_seed_repeats_and_the_global_generator_is_left_alone(fit):
    state = torch.get_rng_state()
    first, again, other = (fit(seed=seed).sample(50, seed=1).particles for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert first.shape == (50, 3) and torch.equal(state, torch.get_rng_state())


@both
def test_every_tensor_is_made_on_the_device_that_was_asked_for(fit):
    # With no GPU at hand, make the default device a wrong one: a stray tensor then fails.
    with torch.device("meta"):
        draws = fit(device="cpu").sample(200, seed=0)
        assert draws.resample(5, seed=0).device.type == "cpu" and len(draws.summary()) == 3


@both
def test_bad_counts_seeds_and_devices_are_named(fit):
    sampler = fit()
    for count in (0, -1, 2.5, "9", True):
        with pytest.raises((ValueError, TypeError), match="count"):
            sampler.sample(count)
    with pytest.raises(ValueError, match="seed"):
        sampler.sample(5, seed=-1)
    with pytest.raises(ValueError, match="device"):
        fit(device="abacus")


@both
def test_fitting_works_with_gradients_switched_off_and_shows_progress(fit, capsys):
    with torch.no_grad():
        assert fit(progress=True).sample(10, seed=0).log_weights.isfinite().all()
    assert capsys.readouterr().err
