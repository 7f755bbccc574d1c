"""The lattice scan, the peaks and tempering, each against what is known."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rbds import targets
from rbds.density import Points
from rbds.mcmc import lattice
from rbds.mcmc.climbing import climb
from rbds.mcmc.components import Components
from rbds.mcmc.multistart import multistart
from rbds.mcmc.peaks import laplace
from rbds.mcmc.search import search
from rbds.mcmc.starts import find_starts, starting_cloud
from rbds.mcmc.tempering import temper
from rbds.refined.recipe import Recipe
from rbds.targets import field
from rbds.targets.base import doubles
from rbds.targets.mixtures import gaussian_mixture
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

QUARTIC = targets.get("quartic")


@given(st.integers(1, 6), st.integers(0, 99))
def test_a_lattice_knows_its_nearest_neighbours(dim, seed):
    g, offsets = lattice.rank_one_lattice(1024, dim, seeded(seed))
    x = torch.arange(1024)[:, None] * g % 1024
    gaps = x.minimum(1024 - x).square().sum(1)
    assert all(len(column.unique()) == 1024 for column in x.T)
    assert gaps[offsets].min() == gaps[1:].min() and len(offsets) == 4 * dim


def test_a_scan_returns_one_top_for_each_well(density_of):
    density = density_of(lambda x: 9 * (2 * math.pi * x).sin().sum(1), 2, [(0, 5), (0, 7)])
    tops = lattice.scan(density, starting_cloud(density.bounds, 10), 2**14, seeded(0))
    x = density.to_user(tops)
    wells = x[(x.frac() - 0.25).abs().amax(1) < 0.07].floor()
    assert len(wells) == len(wells.unique(dim=0)) == 35 and len(x) < 45  # a few lie on the edges


def test_a_cheaper_function_gets_a_finer_scan(density_of):
    class Solver(torch.autograd.Function):
        forward = staticmethod(lambda context, x: -x.square().sum(1))

    data = torch.zeros(10_000, 1, 1)
    cheap, costly, opaque = (
        lattice.affordable(density_of(log_prob, 4), 1.0)
        for log_prob in (
            lambda x: -x.square().sum(1),
            lambda x: -(x - data).square().sum((0, 2)),
            Solver.apply,
        )
    )
    assert cheap > 100 * max(costly, opaque)


def test_the_gaussians_at_the_peaks_of_a_mixture_are_its_own(density_of):
    covs = doubles([[[1, 0.8], [0.8, 1]], [[1e-4, 0], [0, 4e-4]], [[4, 0], [0, 0.25]]])
    masses, means = doubles([0.5, 0.3, 0.2]), doubles([[-9, 0], [3, 7], [12, -9]])
    density, rng = density_of(gaussian_mixture("", masses, means, covs).log_prob, 2), seeded(0)
    cloud = starting_cloud(density.bounds, 10)
    modes = multistart(density, cloud, find_starts(density, cloud, 4, rng), rng)
    found = modes.peaks.components()
    order = found.masses.argsort(descending=True)
    close = {"atol": 1e-5, "rtol": 1e-2}
    torch.testing.assert_close(found.masses[order], masses, **close)
    torch.testing.assert_close(found.means[order], means, atol=1e-2, rtol=0)
    torch.testing.assert_close((found.roots @ found.roots.mT)[order], covs, **close)
    assert not modes.late.any()


def estimates_of_log_z(density, width, seeds):
    cloud = Components.single(torch.zeros(2).double(), width * torch.eye(2).double())
    return torch.tensor([temper(density, cloud, 1000, 2, None, seeded(s))[1] for s in seeds])


def test_tempering_estimates_the_constant(density_of):
    target = targets.get("spaced_mixture")
    estimates = estimates_of_log_z(density_of(target.log_prob, 2), 10, range(10))
    assert abs(estimates.mean() - target.log_z) < 4 * estimates.std() / 10**0.5 < 0.2


def test_tempering_counts_the_draws_that_miss_the_support(density_of):
    density = density_of(lambda x: torch.where((x > 0).all(1), QUARTIC.log_prob(x), -math.inf), 2)
    estimates = estimates_of_log_z(density, 2, range(16))
    assert abs(estimates.mean() - QUARTIC.log_z + math.log(4)) < 4.5 * estimates.std() / 4 < 0.2


@pytest.mark.parametrize("bounds", [None, (0, 1), (2, None)])
def test_the_cloud_has_the_promised_width(density_of, bounds):
    density = density_of(lambda x: -x.square().sum(1), 1, [bounds])
    x = density.to_user(starting_cloud(density.bounds, 10).draw(40_000, seeded(0)))
    spread = {None: x.std() / 10, (0, 1): x.std() * 12**0.5, (2, None): (x - 2).log().std() / 2.303}
    assert spread[bounds] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("dim", [5, 300])  # with matrices, and with a short memory
def test_runs_of_bfgs_reach_the_top_of_a_skewed_correlated_hill(density_of, dim):
    def log_prob(x):
        y = x + 0.6 * x.roll(1, 1)
        return (2 * y - y.exp()).sum(1)

    density = density_of(log_prob, dim)
    starts = density.evaluate(2 * normal(seeded(0), 8, dim))
    ends, arrived = climb(density.evaluate, starts, torch.ones_like(starts.x))
    assert arrived.all() and (ends.x - math.log(2) / 1.6).abs().max() < 0.02


def test_a_run_that_stalls_in_a_funnel_is_no_peak(density_of):
    density = density_of(targets.get("funnel").log_prob, 10)
    x = torch.zeros(2, 10).double()
    x[:, 0] = doubles([-3, -40.5])
    peaks = laplace(density, Points(*density.evaluate(x)), torch.ones(10).double())
    assert peaks.tops.x[:, 0].tolist() == [-40.5]


def searched(density_of, target):
    density = density_of(target.log_prob, target.dim)
    return search(density, starting_cloud(density.bounds, 10), Recipe(), seeded(0))


@pytest.mark.parametrize(
    ("target", "components"), [(field.wells(6, 14), 1), (field.far_students(3, 20), 3)]
)
def test_products_stand_for_wells_and_heavy_tails(density_of, target, components):
    found = searched(density_of, target)
    assert len(found.direct) == len(found.direct.margins.heights) == components
    assert found.sample.kl < 0.01 and abs(found.sample.log_z - target.log_z) < 0.02


def test_no_product_is_used_where_the_density_is_no_product(density_of):
    assert searched(density_of, targets.get("skewed_15")).direct.margins is None


def test_variational_inference_moves_the_gaussian_from_the_peak_to_the_mean(density_of):
    target = targets.get("skewed_30")
    x = target.sample(50_000, seed=0)
    found = searched(density_of, target)
    gaps = [((c.means[0] - x.mean(0)) / x.std(0)).norm() for c in (found.direct, found.peaks)]
    assert gaps[0] < 0.3 and gaps[1] > 1
