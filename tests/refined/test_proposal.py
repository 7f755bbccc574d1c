"""Charts, moves and weights, each against a law that is known."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rbds.refined.replay import propose
from scipy import stats

from rbds import Draws, targets
from rbds.mcmc.charts import Charts
from rbds.mcmc.margins import Margins, nodes, tabulate, to_axis
from rbds.mcmc.moves import Stride
from rbds.refined.annealing import Annealing
from rbds.refined.diffusion.kernel import Kernel, Shape
from rbds.refined.glide import Glide
from rbds.refined.mixture.coordinates import Coordinates
from rbds.refined.mixture.warp import Warp
from rbds.refined.proposal import Proposal, Sample, weigh
from rbds.refined.recipe import Recipe
from rbds.refined.rescue import rescue
from rbds.targets.base import doubles
from rbds.tools.calculus import value_and_gradient
from rbds.tools.checks import seeded
from rbds.tools.randomness import categorical, log_normal, normal

QUARTIC = targets.get("quartic")
WARPED = Coordinates(warp=Warp(torch.tensor([True, False]), doubles([0.2, 0]), doubles([0.7, 1])))


@pytest.fixture(scope="module")
def quartic(density_of):
    return density_of(QUARTIC.log_prob, 2)


def random_charts(count, dim, seed=0):
    rng = seeded(seed)
    roots = 0.15 * normal(rng, count, dim, dim).tril(-1) + 0.8 * torch.eye(dim)
    return Charts(normal(rng, count).softmax(0), 0.4 * normal(rng, count, dim), roots)


def random_kernel(charts, disturbance):
    kernel = Kernel(Shape(6, 16, 8, True), torch.full((charts, 2), 2.0), 0.2, rng := seeded(1))
    for parameter in kernel.parameters():
        parameter.data += disturbance * normal(rng, *parameter.shape).float()
    return kernel


@given(st.integers(1, 5), st.integers(1, 7), st.integers(0, 99))
def test_charts_invert_share_out_everything_and_know_their_scores(count, dim, seed):
    charts, x = random_charts(count, dim, seed), normal(seeded(seed), 9, dim)
    labels = charts.assign(x, seeded(0))
    y = charts.to_local(x, labels)
    torch.testing.assert_close(charts.to_global(y, labels), x)
    total = sum(charts.log_share(x, torch.full((9,), k)).exp() for k in range(count))
    torch.testing.assert_close(total, torch.ones(9).double())
    laws = torch.distributions.MultivariateNormal(charts.means, scale_tril=charts.roots)

    def joint(x):
        return laws.log_prob(x[:, None]) + charts.masses.log()

    def log_piece(y):
        x = charts.to_global(y, labels)
        return x.sin().sum(1) + joint(x).log_softmax(1)[torch.arange(9), labels]

    torch.testing.assert_close(
        charts.local_score(x, x.cos(), labels), value_and_gradient(log_piece, y)[1]
    )
    torch.testing.assert_close(
        charts.evaluate(x)[1:], value_and_gradient(lambda x: joint(x).logsumexp(1), x)
    )


def test_an_untrained_kernel_keeps_the_standard_normal_exactly():
    y, log_ratio = random_kernel(1, 0.0).generate(torch.zeros(500, dtype=torch.long), seeded(0))
    assert (log_ratio + log_normal(y)).abs().max() < 1e-4


def assert_follows_the_quartic(x, log_weights):
    draws = Draws(x, log_weights, ("a", "b"))
    row = draws.summary()["a"]
    assert abs(draws.log_z - QUARTIC.log_z) < 4 * draws.log_z_se < 0.03 and draws.ess < 0.9
    assert abs(row["sd"] - QUARTIC.cov[0, 0].sqrt()) < 4 * row["mcse_sd"]


@pytest.mark.parametrize("disturbance", [0.0, 0.08])
def test_weights_are_unbiased_with_an_untrained_or_a_random_network(disturbance):
    charts, kernel, rng = random_charts(3, 2), random_kernel(3, disturbance), seeded(0)
    x, log_ratio = propose(charts, kernel, categorical(rng, torch.ones(3), 100_000), rng)
    assert_follows_the_quartic(x, QUARTIC.log_prob(x) + log_ratio + math.log(3))


def proposals():
    charts, y = random_charts(3, 2), to_axis(nodes(doubles([0])))
    margins = Margins(tabulate(-1.5 * (y - 0.3).abs().expand(2, 2, -1))[0])
    return {
        "margins for two charts of three": Proposal(replace(charts, margins=margins), WARPED),
        "a glide": Proposal(charts, WARPED, glide=Glide(3, 0.3)),
        "a glide in one chart": Proposal(random_charts(1, 2), glide=Glide(2, 0.3)),
        "mixture": Proposal(charts, WARPED),
        "a kernel for two charts of three": Proposal(charts, WARPED, random_kernel(2, 0.05)),
        "annealing": Proposal(charts, WARPED, annealing=Annealing(3, Stride(charts.roots, 0.5, 2))),
    }


@pytest.mark.parametrize("kind", proposals())
def test_drawn_weights_are_unbiased_and_retraced_ones_have_the_same_law(quartic, kind):
    proposal, rng = proposals()[kind], seeded(0)
    labels = categorical(rng, proposal.masses, 60_000)
    points, log_weights = proposal.draw(quartic, labels, quartic.evaluate, rng)
    assert_follows_the_quartic(points.x, log_weights)
    # Under π, a function of the weight has the mean that the weighted draws give it.
    back = proposal.retrace(quartic, quartic.evaluate(QUARTIC.sample(60_000, seed=0)), rng)
    drawn, retraced = ((part - QUARTIC.log_z).exp() for part in (log_weights, back))
    gaps = drawn * (drawn > 1.3) - (retraced > 1.3).double()
    assert gaps.mean().abs() < 4.5 * gaps.std() / 60_000**0.5 and (retraced > 1.3).sum() > 5000


def test_draws_correct_the_wrong_mode_masses_of_chains(density_of):
    target = targets.get("spaced_mixture")
    density, x = density_of(target.log_prob, 2), target.sample(4000, seed=0)
    lopsided = density.evaluate(x[(x[:, 0] > 2.5) | (torch.arange(4000) % 4 == 0)])
    means = torch.tensor([[-5.0, -5], [0, 0], [5, 5]]).double()
    charts = Charts(torch.ones(3).double() / 3, means, 0.8 * torch.eye(2).double().repeat(3, 1, 1))
    found = weigh(density, Proposal(charts, kernel=random_kernel(3, 0.02)), lopsided, seeded(0))
    mass = found.weights[found.points.x[:, 0] > 2.5].sum()
    assert mass < 0.45 < 0.6 < (lopsided.x[:, 0] > 2.5).double().mean()
    assert found.log_z == pytest.approx(target.log_z, abs=0.03)


@pytest.mark.parametrize("with_chains", [False, True])
def test_weighing_measures_the_misfit_and_the_constant(quartic, with_chains):
    roots = doubles([[[0.8, 0], [0.2, 0.9]], [[0.7, 0], [0, 0.8]]])
    charts = Charts(doubles([0.8, 0.2]), doubles([[1.5, 0], [-0.3, 0.2]]), roots)
    x = torch.cartesian_prod(*[torch.linspace(-3, 3, 121).double()] * 2)
    log_p = QUARTIC.log_prob(x) - QUARTIC.log_z
    misfit, rng, found = 0.05**2 * log_p.exp() @ (log_p - charts.log_prob(x)), seeded(0), []
    for _ in range(25):
        chains = quartic.evaluate(QUARTIC.exact(1000, rng)) if with_chains else None
        one = weigh(quartic, Proposal(charts), chains, rng)
        found.append([one.misfit, one.log_z])
    gaps = doubles(found) - doubles([misfit, QUARTIC.log_z])
    assert (gaps.mean(0).abs() < 4.5 * gaps.std(0) / 5).all() and gaps.std(0).max() < 0.05


@pytest.mark.parametrize("count", [1, 4])
def test_moves_leave_a_non_gaussian_law_invariant(quartic, count):
    start = quartic.evaluate(QUARTIC.sample(30_000, seed=0))
    moved = Proposal(random_charts(count, 2), WARPED).renew(quartic, start, 6, seeded(0))
    assert abs(moved.log_p.mean() + 0.5) < 4 * moved.log_p.std() / 30_000**0.5  # E x⁴ = ¼
    assert ((moved.x - start.x).abs() > 1e-6).any(1).double().mean() > 0.95
    torch.testing.assert_close(moved, quartic.evaluate(moved.x))


def test_moves_leave_the_law_invariant_across_charts_of_unlike_sizes(quartic):
    # Where the size of a step depends on the place, points would drain out of some places.
    roots = doubles([0.15, 1.0])[:, None, None] * torch.eye(2)
    charts = Charts(doubles([0.5, 0.5]), doubles([[0.4, 0.4], [-0.3, 0]]), roots)
    start = quartic.evaluate(QUARTIC.sample(20_000, seed=0))
    moved = Proposal(charts).renew(quartic, start, 6, seeded(0))
    assert (moved.x != start.x).any(1).double().mean() > 0.9
    assert stats.kstest(moved.x[:, 0], stats.gennorm(4).cdf).pvalue > 1e-4
    shares = [charts.log_share(p.x, torch.zeros(20_000).long()).exp() for p in (start, moved)]
    gaps = shares[1] - shares[0]
    assert gaps.mean().abs() < 4.5 * gaps.std() / 20_000**0.5


@pytest.mark.parametrize("glide", [False, True])
def test_a_rough_proposal_is_rescued_and_a_good_one_is_left(density_of, glide):
    target, rng = targets.get("skewed_15"), seeded(0)
    density = density_of(target.log_prob, 15)
    exact = density.evaluate(target.sample(2000, seed=0))
    rough = Proposal(
        Charts.single(exact.x.mean(0), (1.5 - 0.6 * glide) * torch.linalg.cholesky(exact.x.T.cov()))
    )
    sample = weigh(density, rough, exact, rng)
    rescued = rescue(density, rough, sample, Recipe(glide=glide, anneal=not glide), rng)
    assert (rescued.glide is not None, rescued.annealing is None) == (glide, glide)
    points, log_weights = rescued.draw(density, torch.zeros(2000).long(), density.evaluate, rng)
    draws = Draws(points.x, log_weights, tuple("abcdefghijklmno"))
    assert sample.misfit > 0.6 and draws.ess > 0.4
    assert abs(draws.log_z - target.log_z) < 4 * draws.log_z_se
    assert rescue(density, rough, Sample(*sample[:3], 0.1, *sample[4:]), Recipe(), rng) is rough


def test_a_large_chart_multiplies_by_all_of_its_triangle():
    charts, y, labels = random_charts(1, 600), normal(seeded(0), 3, 600), torch.zeros(3).long()
    x = charts.to_global(y, labels)
    torch.testing.assert_close(x, charts.means + y @ charts.roots[0].T)
    torch.testing.assert_close(
        charts.departure(x, y.sin(), y, labels), y + y.sin() @ charts.roots[0]
    )
