"""The particles on which `rbds.bsde.fit` trains."""

import math

import pytest
from scipy import stats

import rbds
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
    density = density_of(lambda x: -2 * x.square().log1p().sum(1), 1)  # its tails need tempering
    particles = Particles.searched(density, ("x",), starting_cloud(density.bounds, 3), 3, seeded(0))
    assert len(particles.points.x.unique()) > 11_000


def untrained(log_prob, dim):
    return rbds.bsde.fit(log_prob, dim, train_steps=0, time_steps=16, effort=0.25, progress=False)


def test_the_fit_trains_on_a_narrow_mode_beside_a_wide_one():
    def log_prob(x):  # a quarter of the mass is in the narrow one
        return (log_normal(x) + math.log(3)).logaddexp(log_normal(x + 2.5, 0.3**2))

    x = untrained(log_prob, 8)._density.points.x
    in_the_narrow_mode = (x + 2.5).norm(dim=1) < 2
    assert in_the_narrow_mode.double().mean() == pytest.approx(0.25, abs=0.03)


def test_the_fit_reaches_a_gaussian_that_is_thousands_of_widths_away():
    draws = untrained(lambda x: log_normal(x + 300, 0.1**2), 1).sample(1000, seed=0)
    assert abs(draws.log_z) < 4.5 * draws.log_z_se < 0.05
    assert draws.particles.mean() == pytest.approx(-300, abs=4.5 * 0.1 / 1000**0.5)
