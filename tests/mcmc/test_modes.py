"""The search for modes must not depend on the user's units, or on the modes being equally wide."""

import math
import re
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import rbds
from rbds import targets
from rbds.density import Points
from rbds.ladder.fit import fit_with
from rbds.ladder.problem import MAX_DIM
from rbds.ladder.recipe import Recipe
from rbds.mcmc.climbing import approach
from rbds.mcmc.deflation import deflate
from rbds.mcmc.modes import Modes
from rbds.mcmc.peaks import Peaks, laplace
from rbds.targets import Target
from rbds.targets.base import doubles
from rbds.targets.field import five_modes, in_other_units
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal

QUICK = {"n_eff": 2000, "progress": False}


def assert_right(target, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", rbds.ReliabilityWarning)
        draws = rbds.sample(target.log_prob, target.dim, **QUICK, **options)
    assert abs(draws.log_z - target.log_z) < 4.5 * draws.log_z_se + 1e-3
    return draws


def lone_peak(density):
    origin = doubles([0] * density.dim)
    return Modes(Peaks(density.evaluate(origin[None]), (1 + origin).diag()[None]), 1, 160)


@settings(max_examples=4)
@given(st.sampled_from([(8, 0.3), (12, 0.5), (16, 0.6)]), st.floats(2.5, 5), st.integers(0, 999))
def test_a_narrow_mode_beside_a_lone_peak_is_found_in_any_direction(density_of, kind, apart, seed):
    # By the noncentral χ², one look meets each of these modes ten times or more.
    dim, width = kind
    direction = torch.nn.functional.normalize(normal(seeded(seed), 1, dim))
    place = apart * dim**0.5 * direction
    density = density_of(lambda x: log_normal(x).logaddexp(log_normal(x - place, width**2)), dim)
    modes = deflate(density, lone_peak(density), 0 * place[0], 1.0, seeded(seed + 1))
    assert modes.shares.tolist() == pytest.approx([0.5, 0.5], abs=0.01)


@pytest.mark.parametrize(("dim", "distance"), [(1, 300), (2, 1e5), (4, 3000)])
def test_in_few_dimensions_a_narrower_mode_is_found_far_outside_the_cloud(dim, distance):
    def log_prob(x):
        return log_normal(x).logaddexp(log_normal(x + distance, 0.25**2))

    assert_right(Target("", dim, log_prob, log_z=math.log(2)))


def test_in_many_dimensions_a_narrow_mode_is_found_inside_the_wide_ones_mass(density_of):
    # The wide mode's draws all lie farther out. By the noncentral χ², it is met over 20 times.
    density = density_of(lambda x: log_normal(x).logaddexp(log_normal(x - 0.64, 0.6**2)), 100)
    modes = deflate(density, lone_peak(density), doubles([0] * 100), 1.0, seeded(0))
    assert modes.shares.tolist() == pytest.approx([0.5, 0.5], abs=0.01)


def test_probes_keep_within_a_limit_on_evaluations():
    draws = assert_right(five_modes(8, 1.0), max_evaluations=10**6)
    assert draws.evaluations < 10**6


@settings(max_examples=3)
@given(st.integers(6, 16), st.floats(0.6, 1), st.integers(0, 999))
def test_a_random_mixture_keeps_its_modes_under_a_random_affine_map(dim, ratio, seed):
    mixture, shear = five_modes(dim, ratio, seed), normal(seeded(seed + 1), dim, dim).tril(-1) / 3
    sheared = Target("", dim, lambda x: mixture.log_prob(x + x @ shear), log_z=0.0)
    assert_right(in_other_units(sheared, seed + 2), seed=seed)


def test_fit_finds_them_too_and_owes_that_to_deflation():
    target = five_modes(20, 0.65)
    with_it, without = (fit_with(Recipe(deflate=on), target.log_prob, 20) for on in (True, False))
    assert abs(with_it.sample(4000, seed=0).log_z) < 0.01
    assert without.sample(4000, seed=0).log_z < math.log(0.81)


def test_unequal_widths_in_many_dimensions_bring_a_warning():
    with pytest.warns(rbds.ReliabilityWarning, match="could not rule out more"):
        draws = rbds.sample(five_modes(100, 0.6).log_prob, 100, effort=0.1, **QUICK)
    assert draws.log_z < math.log(0.81) and draws.ess > 0.9


def test_modes_of_one_width_bring_none():
    assert_right(in_other_units(five_modes(60, 1.0), 1))


def test_a_skewed_product_takes_no_more_values_in_other_units():
    def product(unit):
        log_z = 12 * (math.lgamma(2) + math.log(unit))
        return Target("", 12, lambda x: (2 * x / unit - (x / unit).exp()).sum(1), log_z=log_z)

    usual = assert_right(product(1)).evaluations
    for unit in (1e-3, 1e3):
        assert assert_right(product(unit)).evaluations < 3 * usual


def test_rprop_comes_down_a_wall_of_exponentials(density_of):
    density = density_of(lambda x: (x / 0.01 - (x / 0.01).exp()).sum(1), 3)
    near = approach(density.evaluate, density.evaluate(doubles([[6.0, -900, 5]])))
    assert near.x.abs().max() < 1e-3


def test_a_run_that_is_slow_in_the_mouth_of_a_funnel_is_no_peak(density_of):
    # There no one axis shows a rise, but all together do.
    density, width = density_of(targets.get("funnel").log_prob, 10), math.exp(9 / 2)
    stalled = density.evaluate(doubles([[9.0, *[width * (11 / 9) ** 0.5] * 9]]))
    assert stalled.score[0, 0].abs() < 1e-9
    assert not len(laplace(density, stalled, torch.ones(10).double()).roots)


def test_a_lone_peak_states_how_narrow_a_mode_could_hide_beside_it():
    def stated(dim, **options):
        lone = Target("", dim, lambda x: -x.square().sum(1) / 2, log_z=dim * math.log(math.tau) / 2)
        draws = assert_right(lone, **options)
        assert len(repr(draws.check())) < 400
        return int(re.search(r"under (\d+)% as wide", draws.check()["smallest peak"].finding)[1])

    assert 0 < stated(12) < stated(50) < stated(50, effort=0.02) < 100


def test_the_width_that_a_lone_peak_states_is_where_real_modes_begin_to_be_found(density_of):
    dim = 30
    far = doubles([1e5] * dim)

    def look(width, seed):
        place = 4 * normal(seeded(seed), dim)
        other = lambda x: log_normal(x - place, width**2)  # noqa: E731
        density = density_of(lambda x: log_normal(x).logaddexp(other(x)), dim)
        return deflate(density, lone_peak(density), far, 0.03, seeded(100 + seed))

    stated = look(0.1, 0).narrowest
    narrower, wider = (
        sum(len(look(stated + change, seed).peaks.roots) > 1 for seed in range(10))
        for change in (-0.1, 0.1)
    )
    assert narrower <= 2 and wider >= 8


def test_deflation_works_in_the_largest_dimension_that_is_allowed(density_of):
    density, origin = density_of(lambda x: -x.square().sum(1) / 2, MAX_DIM), doubles([0] * MAX_DIM)
    modes = deflate(density, lone_peak(density), origin, 0.1, seeded(0))
    assert len(modes.peaks.roots) == 1 and modes.narrowest > 0.9


@pytest.mark.parametrize(("slope", "differ"), [(0.0, True), (2.0, False)])
def test_a_climb_that_stalled_on_a_slope_is_no_mode_of_another_width(slope, differ):
    tops = Points(doubles([[0.0], [9.0]]), doubles([0.0, 0.0]), doubles([[0.0], [slope]]))
    peaks = Peaks(tops, doubles([[[1.0]], [[0.5]]]))
    assert Modes(peaks, 2, 160).reach().widths_differ == differ


def test_the_search_goes_on_looking_where_it_falls_short(density_of):
    def evaluations(width):
        dim = 40
        place = doubles([5] * dim)
        density = density_of(
            lambda x: log_normal(x).logaddexp(log_normal(x - place, width**2)), dim
        )
        both = lone_peak(density).after(density, density.evaluate(place[None]))
        deflate(density, both._replace(known=2), 0 * place, 0.05, seeded(0))
        return density.meter.evaluations

    assert evaluations(0.8) > 3 * evaluations(1.0)
