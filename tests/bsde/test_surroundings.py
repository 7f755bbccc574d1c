"""The solver's samplers among a user's other code: sizes, torch's modes, threads and counts."""

import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial

import pytest
import torch
from torch import nn

import rbds

pytestmark = pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")
SMALL = {"train_steps": 3, "time_steps": 8, "width": 8, "depth": 1, "progress": False}


def tilted(x):
    return (x - x**4).sum(1)


def paper(log_prob=tilted, **options):
    return rbds.paper.fit(log_prob, **SMALL | {"box": [(-2, 2)]} | options)


def mended(log_prob=tilted, **options):
    return rbds.mended.fit(log_prob, **SMALL | {"box": [(-2, 2)]} | options)


def bsde(log_prob=tilted, **options):
    return rbds.bsde.fit(log_prob, 1, **SMALL | {"effort": 0.25} | options)


@cache
def fitted(fit):
    return fit()


each = pytest.mark.parametrize("fit", [paper, mended, bsde])


@pytest.mark.parametrize(
    ("fit", "name"),
    [
        *((fit, name) for fit in (paper, mended, bsde) for name in SMALL if name != "progress"),
        *((paper, name) for name in ("batch_size", "rollout_batch", "replay_paths")),
        (mended, "paths"),
        (bsde, "batch_size"),
        (bsde, "effort"),
    ],
)
def test_a_size_past_the_limit_is_refused_before_the_search(fit, name):
    rows = []

    def counting(x):
        rows.append(len(x))
        return tilted(x)

    with pytest.raises(ValueError, match=rf"{name}=1,000,000,000.* the limit is 8 GB"):
        fit(counting, **{name: 10**9})
    assert sum(rows) < 1000


def test_a_box_in_too_many_dimensions_is_refused():
    with pytest.raises(ValueError, match="box has 300 dimensions"):
        mended(box=[(-2, 2)] * 300)


@pytest.mark.parametrize("settings", [rbds.paper, rbds.mended, rbds.bsde])
def test_large_sizes_that_a_laptop_can_hold_are_allowed(settings):
    large = settings.Settings(width=1024, depth=6, time_steps=1000, train_steps=10**7)
    assert large.check_sizes(dim=100) is None


@pytest.mark.parametrize(
    ("call", "name"),
    [("sample", "count"), ("paths", "count"), ("path_loss", "paths"), ("train", "steps")],
)
def test_a_count_past_the_limit_is_refused(call, name):
    with pytest.raises(ValueError, match=rf"^{name}=1,000.* the limit is 8 GB"):
        getattr(fitted(mended), call)(10**402)


def results_of_every_call(fit, path):
    fit().save(path)
    sampler = rbds.load(path, tilted)
    sampler.train(2, seed=0, progress=False)
    x = torch.tensor([[0.3], [-1.0]], dtype=torch.float64)
    return [
        sampler.sample(20, seed=0).log_weights,
        *sampler.paths(20, seed=0),
        torch.tensor(sampler.path_loss(20, seed=0)),
        sampler.u(0.5, x),
        sampler.score(0.5, x),
        sampler.control(3, x),
    ]


@each
def test_torchs_modes_change_nothing(fit, tmp_path):
    plain = results_of_every_call(fit, tmp_path / "plain")
    with torch.inference_mode(), torch.autocast("cpu"):
        within = results_of_every_call(fit, tmp_path / "within")
        assert torch.is_inference_mode_enabled()
    assert all(map(torch.equal, plain, within))


def test_a_callback_may_use_autograd():
    enabled = []
    paper(callback=lambda *_: enabled.append(torch.is_grad_enabled()))
    assert enabled == [True] * 3


def test_two_threads_that_build_networks_keep_their_seeds_and_the_global_generator():
    both_inside = threading.Barrier(2)

    def meet():
        with suppress(threading.BrokenBarrierError):  # it breaks if the other is kept outside
            both_inside.wait(timeout=2)

    def network(inputs, outputs):
        meet()
        layer = nn.Linear(inputs, outputs)
        meet()  # or one could leave, and restore the generator, before the other has drawn
        return layer

    alone = paper(network=nn.Linear).losses
    state = torch.get_rng_state()
    with ThreadPoolExecutor(2) as pool:
        fits = [pool.submit(paper, network=network) for _ in range(2)]
    assert [fit.result().losses for fit in fits] == [alone, alone]
    assert torch.equal(state, torch.get_rng_state())


@each
def test_a_sampler_pickles_and_its_settings_are_read_only(fit):
    sampler = fitted(fit)
    copy = pickle.loads(pickle.dumps(sampler))
    assert torch.equal(copy.sample(20, seed=0).log_weights, sampler.sample(20, seed=0).log_weights)
    with pytest.raises(AttributeError, match="settings"):
        sampler.settings = sampler.settings.but(time_steps=4)


@each
def test_evaluations_are_counted_and_saved(fit, tmp_path):
    rows = []

    def counting(x):
        rows.append(len(x))
        return tilted(x)

    sampler = fit(counting)
    of_the_fit = sampler.evaluations
    assert 0 <= sum(rows) - of_the_fit < 200  # the first look at its form is not counted
    sampler.sample(5, seed=0)
    rows.clear()
    assert sampler.sample(30, seed=0).evaluations == of_the_fit + sum(rows)
    rows.clear()
    sampler.train(2, seed=0, progress=False)
    assert sampler.evaluations == of_the_fit + sum(rows)
    sampler.save(tmp_path / "saved")
    assert rbds.load(tmp_path / "saved", tilted).evaluations == sampler.evaluations


@each
def test_progress_shows_the_search_unless_it_is_off(fit, capsys):
    fit().sample(5, seed=0)
    assert capsys.readouterr() == ("", "")
    fit(progress=True)
    shown = capsys.readouterr().err
    assert 0 <= shown.find("searching") < shown.find("training")


def beta_law(validate, x):
    return torch.distributions.Beta(3.0, 4.0, validate_args=validate).log_prob(x[:, 0])


@pytest.mark.parametrize(("fit", "count"), [(paper, 20), (mended, 3000)])  # so that some leave
@pytest.mark.parametrize(("validate", "cause"), [(True, "raised ValueError"), (False, "is nan")])
def test_a_function_that_breaks_where_the_paths_go_is_named(fit, count, validate, cause):
    message = rf"At x = \[.*\], log_prob {cause}.*outside the box.*bounds="
    with pytest.raises(ValueError, match=message) as stop:
        fit(partial(beta_law, validate), box=[(0.01, 0.99)], train_steps=200)
    assert str(pickle.loads(pickle.dumps(stop.value))) == str(stop.value)
    sampler = stop.value.sampler
    assert all(map(math.isfinite, sampler.losses))
    for call in (sampler.sample, sampler.paths):
        with pytest.raises(ValueError, match=message):
            call(count, seed=0)
