"""Samples that come straight from the peaks, by products and by variational inference."""

from functools import partial

import pytest

from rbds import targets
from rbds.ladder.mixture.shortcut import from_peaks
from rbds.ladder.recipe import Recipe
from rbds.mcmc.plan import Plan
from rbds.mcmc.search import search
from rbds.mcmc.starts import starting_cloud
from rbds.targets import field
from rbds.tools.checks import seeded


def searched(density_of, target, **switches):
    density = density_of(target.log_prob, target.dim)
    cloud = starting_cloud(density.bounds, 10)
    return search(
        density, cloud, Plan(deflate=False), seeded(0), partial(from_peaks, Recipe(**switches))
    )


@pytest.mark.parametrize(
    ("target", "components"), [(field.wells(6, 14), 1), (field.far_students(3, 20), 3)]
)
def test_products_stand_for_wells_and_heavy_tails(density_of, target, components):
    found = searched(density_of, target)
    assert len(found.direct) == len(found.direct.margins.heights) == components
    assert found.sample.kl < 0.01 and abs(found.sample.log_z - target.log_z) < 0.02


def test_no_product_is_used_where_the_density_is_no_product(density_of):
    assert searched(density_of, targets.get("phi_four")).direct.margins is None


def test_variational_inference_moves_the_gaussian_from_the_peak_to_the_mean(density_of):
    target = targets.get("skewed_30")
    x = target.sample(50_000, seed=0)
    found = searched(density_of, target, product=False)
    gaps = [((c.means[0] - x.mean(0)) / x.std(0)).norm() for c in (found.direct, found.peaks)]
    assert gaps[0] < 0.3 and gaps[1] > 1
