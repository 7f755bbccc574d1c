import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from rbds import targets
from rbds.calculus import value_and_gradient
from rbds.diagnostics import cells, reference, scores
from rbds.diffusion import signal_and_noise
from rbds.targets import Target

six = pytest.mark.parametrize(
    "target", [targets.get(name) for name in targets.PAPER_NAMES], ids=targets.PAPER_NAMES
)


@six
def test_closed_forms_match_quadrature(target):
    assert math.log(cells(target, target.extent)[1].sum()) == pytest.approx(target.log_z, abs=1e-7)
    assert torch.allclose(reference(target).mean, target.mean, atol=1e-5)
    assert torch.allclose(reference(target).cov, target.cov, atol=1e-4)


@six
def test_exact_draws_follow_the_reference_marginals(target):
    x, quantiles = target.sample(20_000, seed=0), reference(target).quantiles
    for column, truth in zip(x.T, quantiles.T, strict=True):
        levels = np.searchsorted(truth.numpy(), column.numpy()) / len(truth)
        assert stats.kstest(levels, "uniform").pvalue > 1e-3


@six
@pytest.mark.parametrize("clock", [0.02, 1.0])
def test_noised_density_matches_a_sum_over_the_plane(target, clock):
    alpha, sigma = signal_and_noise(clock)
    axes, mass = cells(target, target.extent, 600)
    x = alpha * target.sample(5, seed=1) + sigma
    rows, columns = (stats.norm.pdf(x[:, j, None], alpha * axes[j], sigma) for j in range(2))
    summed = np.einsum("ni,ij,nj->n", rows, mass.numpy(), columns)
    assert np.allclose(target.log_noised(x, alpha, sigma), np.log(summed), atol=1e-6)


@pytest.mark.parametrize("name", targets.NAMES)
def test_exact_sampler_and_density_agree_by_steins_identity(name):
    target = targets.get(name)
    x = target.sample(40_000, seed=0)
    with torch.no_grad():
        score = value_and_gradient(target.log_prob, x)[1]
    terms = x.tanh() * score + 1 - x.tanh() ** 2
    assert (terms.mean(0).abs() < 4.5 * terms.std(0) / len(x) ** 0.5).all()


@pytest.mark.parametrize("name", ["student", "ridge", "skewed_4", "eight_schools", "unequal_modes"])
def test_log_z_of_our_targets_by_importance_sampling(name):
    target = targets.get(name)
    x = target.sample(4000, seed=0).numpy()
    proposal = stats.multivariate_t(x.mean(0), np.cov(x.T), df=3, seed=0)
    y = proposal.rvs(400_000)
    weights = np.exp(
        np.nan_to_num(target.log_prob(torch.tensor(y)).numpy(), nan=-np.inf)
        - proposal.logpdf(y)
        - target.log_z
    )
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.3


def test_log_z_of_many_well():
    well = integrate.quad(lambda a: math.exp(-(a**4) + 6 * a * a + a / 2), -5, 5)[0]
    assert targets.get("many_well").log_z == pytest.approx(
        16 * math.log(well * math.sqrt(2 * math.pi))
    )


def test_banana_is_the_papers_formula():
    x = targets.get("banana").sample(10, seed=0).numpy()
    g = np.stack([x[:, 0] / 2, 2 * x[:, 1] + 2 * 0.2 * (x[:, 0] ** 2 + 4)], 1) - [0, 4]
    expected = -np.einsum("ni,ij,nj->n", g, np.linalg.inv([[1, 0.5], [0.5, 1]]), g) / 2
    assert np.allclose(targets.get("banana").log_prob(torch.tensor(x)), expected)


def test_scores_match_scipy_and_numpy():
    target = targets.get("quartic")
    x, truth = 1.2 * target.sample(3000, seed=0) + 0.1, target.sample(400_000, seed=1)
    found = scores(x, reference(target))
    w1 = np.mean([stats.wasserstein_distance(a, b) for a, b in zip(x.T, truth.T, strict=True)])
    r, true_r = x.norm(dim=1), truth.norm(dim=1)
    assert found.w1 == pytest.approx(w1, abs=0.003)
    assert found.g_rad == pytest.approx(
        float(abs(r.mean() - true_r.mean()) + abs(r.std() - true_r.std())), abs=0.003
    )
    assert found.e_cov == pytest.approx(
        np.linalg.norm(np.cov(x.T, ddof=0) - target.cov.numpy()), abs=1e-4
    )


def test_unknown_target_lists_the_valid_ones():
    with pytest.raises(ValueError, match=r"ring.*mixture.*rings"):
        targets.get("ring")


@pytest.mark.parametrize(
    "box", [[(0, 1)], [(0, 1), (2, 2)], [(0, 1), (3, 2)], [(0, 1), (0, math.inf)]]
)
def test_bad_box_is_refused(box):
    with pytest.raises(ValueError, match="box"):
        Target("mine", 2, lambda x: x.sum(1), box=box)
