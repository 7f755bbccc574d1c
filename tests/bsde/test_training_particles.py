"""The particles on which `rbds.bsde.fit` trains."""

import pytest
from scipy import stats

from rbds import targets
from rbds.bsde.adjoint.particles import Particles
from rbds.mcmc.starts import starting_cloud
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal


def log_gammas(x):
    return (3 * x - x.exp()).sum(1)


@pytest.mark.parametrize("change", ["move", "renew"])
def test_particles_go_on_following_the_law(density_of, change):
    density = density_of(log_gammas, 1)
    rng = seeded(0)
    particles = Particles.searched(density, ("x",), starting_cloud(density.bounds, 10), 1, rng)
    before = particles.points.x
    for _ in range(12):
        y = 0.5 + 1.5 * normal(rng, 2048, 1)  # a wrong proposal, which the weights put right
        log_weights = particles.log_prob(y) - log_normal(y - 0.5, 1.5**2)
        particles.move(rng) if change == "move" else particles.renew(y, log_weights, rng)
    assert (particles.points.x != before).double().mean() > 0.7
    assert stats.kstest(particles.points.x[:, 0], stats.loggamma(3).cdf).statistic < 0.035


def test_the_particles_hold_a_narrow_mode_that_tempering_loses(density_of):
    density = density_of(targets.get("unequal_modes").log_prob, 5)
    cloud = starting_cloud(density.bounds, 10)
    x = Particles.searched(density, tuple("abcde"), cloud, 0.25, seeded(1)).points.x
    assert 0.04 < (x[:, -1] < -5.5).double().mean() < 0.2


def test_a_large_effort_keeps_all_its_particles(density_of):
    density = density_of(log_gammas, 1)
    particles = Particles.searched(density, ("x",), starting_cloud(density.bounds, 3), 3, seeded(0))
    assert len(particles.points.x.unique()) > 11_000
