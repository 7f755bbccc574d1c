"""Models that a sampler can get wrong in silence. Each must come out right, and with no warning."""

import math
import os
import subprocess
import sys

import pytest
import torch
from scipy import integrate, special, stats

import rbds
from rbds.experiments.catalogue import BOUNDED
from rbds.targets.harder import student
from rbds.targets.traps import latent_curve, needle

pytestmark = pytest.mark.filterwarnings("error::rbds.ReliabilityWarning")
LOG_2PI = math.log(2 * math.pi)


def right_draws(log_prob, dim, log_z, ess=0.5, quick=False, **options):
    """A `quick` fit has the same search, maps and checks. It stops sooner."""
    if quick:
        draws = rbds.sample(log_prob, dim, 20_000, progress=False, **options)
    else:
        draws = rbds.fit(log_prob, dim, progress=False, **options).sample(30_000, seed=1)
    assert draws.ess > ess and abs(draws.log_z - log_z) < 4.5 * draws.log_z_se + 1e-4
    return draws


def draws_of(name, quick=True):
    target = rbds.targets.get(name)
    bounds = target.box if name in BOUNDED else None
    return right_draws(target.log_prob, target.dim, target.log_z, quick=quick, bounds=bounds)


def assert_share(draws, inside, truth):
    share = draws.weights[inside].sum()
    assert abs(share - truth) < 4.5 * (draws.weights * (inside.double() - share)).norm() + 2e-4


@pytest.mark.parametrize("name", ["aliases", "terraces"])
def test_the_constant_is_right(name):
    draws_of(name)


@pytest.mark.parametrize(
    ("name", "remote"),
    [
        ("centred_schools", lambda x: x[:, 9] < -3),
        ("horseshoe", lambda x: x[:, 0] + x[:, 1] < -5),
        ("tilted_banana", lambda x: x.norm(dim=1) > 9),
    ],
)
def test_necks_and_tips_hold_their_mass(name, remote):
    truth = remote(rbds.targets.get(name).sample(1_000_000, seed=0)).double().mean()
    draws = draws_of(name, quick=name != "horseshoe")  # which needs the network for its ESS
    assert 0.002 < truth < 0.03
    assert_share(draws, remote(draws.particles), truth)


def test_a_needle_in_five_dimensions_is_found_and_the_report_says_how_fine_the_search_was():
    target = needle(5)
    draws = right_draws(target.log_prob, 5, 0.0, bounds=target.box)
    assert_share(draws, target.log_prob(draws.particles) > 10, 0.9 * stats.chi2(5).cdf(18.88))
    assert 1e-7 < draws.check()["smallest peak"].figure < 2e-6


def test_hundreds_of_equal_modes_are_all_there():
    draws = draws_of("egg_box")
    wells = (draws.particles.long() @ torch.tensor([18, 1])).bincount(draws.weights)
    assert len(wells) == 324 and stats.chisquare(wells * len(draws) * draws.ess).pvalue > 1e-4


def test_a_small_high_terrace_is_found():
    def log_prob(x):
        return torch.where((x - 0.3).abs().amax(1) < 0.01, math.log(2500), 0.0)

    right_draws(log_prob, 2, math.log(2 - 0.02**2), quick=True, bounds=[(0, 1)] * 2)


def test_a_gaussian_process_with_its_scales():
    target = latent_curve(waves=6)
    right_draws(target.log_prob, target.dim, target.log_z, ess=0.25, quick=True)


def test_a_mode_too_light_for_the_particles_is_kept_beside_a_curved_one():
    def log_prob(x):
        banana = (
            -(x[:, 0] ** 2) / 2 - 2 * (x[:, 1] - x[:, 0] ** 2) ** 2 - (x[:, 2:] ** 2).sum(1) / 2
        )
        return banana.logaddexp(math.log(3e-4 * 2**7) - 2 * (x + 8).square().sum(1))

    draws = rbds.sample(log_prob, 8, 20_000, progress=False)
    assert_share(draws, draws.particles[:, 1] < -5, 3e-4)


def test_heavy_tails_that_share_a_scale():
    target = student(3, 1)
    right_draws(target.log_prob, 3, target.log_z, quick=True)


def test_a_product_of_scales_is_proper():
    def log_prob(x):  # two exponential scales, and a normal with their product for its spread
        sd = x[:, 1] * x[:, 2]
        return -x[:, 1:].sum(1) - (x[:, 0] / sd).square() / 2 - sd.log()

    draws = right_draws(log_prob, 3, LOG_2PI / 2, bounds=[None, (0, None), (0, None)])
    small = integrate.quad(lambda s: 2 * special.k0(2 * s**0.5), 0, 0.001)[0]
    assert_share(draws, draws.particles[:, 1:].prod(1) < 0.001, small)


def test_a_strong_pole_at_a_bound_that_is_no_round_number():
    def log_prob(x):
        return -0.97 * (x - 1.1).log() - (x - 1.1)

    right_draws(log_prob, 1, math.lgamma(0.03), bounds=[(1.1, None)])


def raising(kind, where, calls):
    def log_prob(x):
        calls.append(len(x))
        if where(x).any():
            raise kind("the solver gave up")
        return -x.square().sum(1) / 2

    return log_prob


@pytest.mark.parametrize("kind", [AssertionError, RuntimeError])
def test_any_exception_far_from_the_mass_is_zero_density_and_costs_few_calls(kind):
    calls = []
    right_draws(raising(kind, lambda x: x.abs().amax(1) > 7, calls), 3, 1.5 * LOG_2PI)
    assert len(calls) < 1500


@pytest.mark.parametrize("where", [lambda x: x[:, 0] > 2.5, lambda x: x[:, 0].abs() < 0.01])
def test_an_exception_beside_real_mass_is_raised_with_its_point_and_its_cause(where):
    with pytest.raises(ValueError, match=r"raised at x = \[.*solver gave up") as caught:
        rbds.fit(raising(KeyError, where, []), 2, progress=False)
    point = [float(v) for v in str(caught.value).split("[")[1].split("]")[0].split(",")]
    assert isinstance(caught.value.__cause__, KeyError) and where(torch.tensor([point])).all()


@pytest.mark.parametrize("sound_calls", [60, 150])
def test_a_function_that_stops_working_part_way_is_named(sound_calls):
    calls = []
    failing = raising(OSError, lambda x: torch.tensor(len(calls) > sound_calls), calls)
    with pytest.raises(ValueError, match="solver gave up"):
        rbds.fit(lambda x: failing(x) - 9 * (x[:, 0] - x[:, 1] ** 2) ** 2, 2, progress=False)


def test_inference_mode():
    with torch.inference_mode():
        right_draws(lambda x: 4 * x.log() - x, 1, math.log(24), bounds=[(0, None)])


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count memory in other units")
def test_memory_does_not_grow_with_the_number_of_chunks():
    code = """
import resource, torch, rbds
from rbds.density import Density
from rbds.density.bounds import Bounds
data, y = torch.randn(24_000).double(), torch.randn(8192, 1).double()
density = Density.of(lambda x: -(data - x).square().sum(1), Bounds(None, 1, y.device), True, [y])
density.evaluate(y[:100])
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
density.evaluate(y), density.log_prob(y)
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)
"""
    as_for_a_user = {name: value for name, value in os.environ.items() if "MALLOC" not in name}
    assert float(subprocess.check_output([sys.executable, "-c", code], env=as_for_a_user)) < 50


def test_a_search_that_is_still_finding_modes_goes_on():
    centres = 8 * torch.randn(60, 12, generator=torch.Generator().manual_seed(0)).double()

    def log_prob(x):
        return (-torch.cdist(x, centres).square() / 2).logsumexp(1)

    right_draws(log_prob, 12, math.log(60) + 6 * LOG_2PI, effort=0.1)


def test_an_improper_ridge_that_no_ray_shows_is_refused():
    with pytest.raises(ValueError, match="improper"):
        rbds.fit(lambda x: -(x.prod(1) - 1).square(), 2, progress=False)
