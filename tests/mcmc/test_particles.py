import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from rbds.mcmc.particles import Particles
from rbds.mcmc.starts import starting_cloud
from rbds.mcmc.whitening import Whitening, joint_axes
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal


def log_gammas(x):
    return (3 * x - x.exp()).sum(1)


@settings(max_examples=10)
@given(st.integers(1, 12), st.integers(0, 999))
def test_matrices_with_common_axes_are_made_diagonal(dim, seed):
    rng = seeded(seed)
    rotation = torch.linalg.qr(normal(rng, dim, dim))[0]
    matrices = rotation @ normal(rng, 30, dim).diag_embed() @ rotation.T
    axes = joint_axes(matrices)
    assert torch.allclose(axes.T @ axes, torch.eye(dim).double(), atol=1e-9)
    assert (axes.T @ matrices @ axes).triu(1).abs().max() < 1e-4


def test_whitening_undoes_any_affine_map_of_independent_coordinates(density_of):
    sources = torch.tensor(stats.loggamma(3).rvs((20_000, 4), random_state=0))
    mixing = normal(seeded(0), 4, 4) * torch.tensor([[1e-3], [1], [1], [1e4]])
    density = density_of(lambda x: log_gammas((x - 5) @ mixing.inverse().T), 4)
    x = 5 + sources @ mixing.T
    units = Whitening.of(density, density.evaluate(x))
    y = units.inward(x)
    assert torch.allclose(y.T.cov(), torch.eye(4).double(), atol=1e-6)
    assert (torch.cat([y, sources], 1).T.corrcoef()[:4, 4:].abs().amax(1) > 0.999).all()
    assert torch.allclose(units.outward(y), x)


@pytest.mark.parametrize("change", ["move", "renew"])
def test_particles_go_on_following_the_law(density_of, change):
    density, rng = density_of(log_gammas, 1), seeded(0)
    particles = Particles.tempered(density, ("x",), starting_cloud(density.bounds, 10), 1, rng)
    before = particles.points.x
    for _ in range(12):
        y = 0.5 + 1.5 * normal(rng, 2048, 1)  # a wrong proposal, which the weights put right
        log_weights = particles.log_prob(y) - log_normal(y - 0.5, 1.5**2)
        particles.move(rng) if change == "move" else particles.renew(y, log_weights, rng)
    assert (particles.points.x != before).double().mean() > 0.7
    assert stats.kstest(particles.points.x[:, 0], stats.loggamma(3).cdf).statistic < 0.035
