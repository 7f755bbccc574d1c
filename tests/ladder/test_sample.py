"""`rbds.sample`: its goal, its thrift, and its reach."""

import math

import pytest
import torch

import rbds
from rbds import targets
from rbds.ladder.problem import Problem
from rbds.ladder.recipe import Recipe
from rbds.targets import field, harder
from rbds.tools.randomness import log_normal

BANANA = targets.get("banana")


def assert_right(draws, log_z):
    assert abs(draws.log_z - log_z) < 4.5 * draws.log_z_se + 1e-6
    assert all(check.verdict != "failed" for check in draws.check().values())


@pytest.mark.parametrize("n_eff", [1, 30_000])
def test_it_stops_soon_after_the_goal(n_eff):
    draws = rbds.sample(BANANA.log_prob, 2, n_eff, progress=False)
    assert n_eff <= draws.ess * len(draws) <= max(1.1 * n_eff, 1000)
    assert len(draws.particles) == len(draws)
    assert_right(draws, BANANA.log_z)


def test_a_seed_repeats_a_run_whether_or_not_progress_is_shown(capsys):
    options = {"bounds": [(0, None)], "names": ["rate"], "n_eff": 2000}
    first, again, other = (
        rbds.sample(lambda x: (2 * x.log() - x)[:, 0], 1, seed=seed, progress=shown, **options)
        for seed, shown in ((0, True), (0, False), (1, False))
    )
    assert torch.equal(first.particles, again.particles) and first.names == ("rate",)
    assert first.log_z != other.log_z and first.particles.min() > 0
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("searching", "checking", "drawing", "2,000/2,000"))


@pytest.mark.parametrize(
    "target",
    [
        field.far_gaussians(12, 20),
        field.phi_four(24),
        field.log_gamma(12),
        field.tied_funnel(12),
        field.random_walk(9, seed=3),
        field.counts(300),
        harder.many_well(24),
        harder.skewed(40),
    ],
    ids=lambda target: target.name,
)
def test_other_sizes_of_the_fields_benchmarks(target):
    scale = 40.0 if target.name == "gmm40_50d" else 10.0
    options = {"bounds": target.box, "init_scale": scale, "progress": False}
    draws = rbds.sample(target.log_prob, target.dim, 4000, **options)
    assert draws.ess > 0.2
    assert_right(draws, target.log_z)


def test_a_small_goal_gets_a_quicker_fit_than_a_sampler_to_keep():
    target = targets.get("rings")
    kept = rbds.fit(target.log_prob, 2, progress=False).sample(10_000, seed=0)
    assert kept.ess > rbds.sample(target.log_prob, 2, progress=False).ess + 0.05


def test_a_wide_slab_around_a_spike_in_many_dimensions_is_found():
    def log_prob(x):
        return log_normal(x).logaddexp(log_normal(x, 0.25**2))

    assert_right(rbds.sample(log_prob, 16, 4000, progress=False), math.log(2))


def test_more_modes_than_memory_can_list_bring_a_warning(monkeypatch):
    monkeypatch.setattr("rbds.mcmc.peaks.MOST_PEAKS", 6)
    target = field.far_gaussians(12, 16)
    with pytest.warns(rbds.ReliabilityWarning, match="new modes"):
        rbds.sample(target.log_prob, 16, 1000, init_scale=40.0, progress=False)


def test_a_goal_that_cannot_be_reached_ends_with_a_warning(monkeypatch):
    solve = Problem.solve
    starved = Recipe(
        0.1, most_components=1, triangular=False, arcsinh=False, defensive=False, correct=False
    )
    monkeypatch.setattr(Problem, "solve", lambda problem, *_, **__: solve(problem, starved))
    with pytest.warns(rbds.ReliabilityWarning) as caught:
        draws = rbds.sample(
            targets.get("ridge").log_prob, targets.get("ridge").dim, 20_000, progress=False
        )
    assert "not 20,000" in str(caught[0].message) and len(draws) <= 200_000
    assert len(caught) == 1 and draws.check()["n_eff"].verdict == "failed"


@pytest.mark.parametrize("n_eff", [0, -1, 2.5, math.inf, "many", None])
def test_a_bad_goal_is_named(n_eff):
    with pytest.raises((TypeError, ValueError), match="n_eff"):
        rbds.sample(BANANA.log_prob, 2, n_eff)


@pytest.mark.parametrize("call", [rbds.sample, rbds.fit])
def test_too_many_dimensions_are_refused_before_any_evaluation(call):
    with pytest.raises(ValueError, match="2,001, and the largest supported is 2,000"):
        call(pytest.fail, 2001)


@pytest.mark.parametrize("name", ["n_eff", "effort"])
def test_a_size_past_the_limit_on_memory_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"{name}=.* GB"):
        rbds.sample(BANANA.log_prob, 2, progress=False, **{name: 10**11})


def test_too_many_draws_and_too_large_a_resampling_are_refused():
    sampler = rbds.fit(lambda x: -x.square().sum(1), 1, progress=False)
    for draw in (sampler.sample, sampler.sample(100, seed=0).resample):
        with pytest.raises(ValueError, match=r"count=.* GB"):
            draw(10**12)


def test_torchs_modes_change_no_draw():
    def draws():
        matrix = torch.tensor([[1.0, 0.3], [0.0, 2.0]])  # in float32, which autocast would round
        return rbds.sample(lambda x: -(x @ matrix).square().sum(1), 2, 1000, progress=False)

    plain = draws()
    with torch.no_grad(), torch.autocast("cpu"):
        assert torch.equal(draws().log_weights, plain.log_weights)
