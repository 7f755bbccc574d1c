"""Components, moves and weights, each against a law that is known."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rbds import Draws, targets
from rbds.ladder.correctors.annealing import Annealing
from rbds.ladder.correctors.hamiltonian import Hamiltonian
from rbds.ladder.mixture.arcsinh import ArcsinhMap
from rbds.ladder.mixture.coordinates import Coordinates
from rbds.ladder.proposal import Proposal, weigh
from rbds.mcmc.components import Components
from rbds.mcmc.margins import Margins, nodes, tabulate, to_axis
from rbds.targets.base import doubles
from rbds.tools.calculus import value_and_gradient
from rbds.tools.checks import seeded
from rbds.tools.randomness import categorical, normal

QUARTIC = targets.get("quartic")
WARPED = Coordinates(
    arcsinh=ArcsinhMap(torch.tensor([True, False]), doubles([0.2, 0]), doubles([0.7, 1]))
)


@pytest.fixture(scope="module")
def quartic(density_of):
    return density_of(QUARTIC.log_prob, 2)


def random_components(count, dim, seed=0):
    rng = seeded(seed)
    roots = 0.15 * normal(rng, count, dim, dim).tril(-1) + 0.8 * torch.eye(dim)
    return Components(normal(rng, count).softmax(0), 0.4 * normal(rng, count, dim), roots)


@given(st.integers(1, 5), st.integers(1, 7), st.integers(0, 99))
def test_components_invert_share_out_everything_and_know_their_scores(count, dim, seed):
    components, x = random_components(count, dim, seed), normal(seeded(seed), 9, dim)
    labels = components.assign(x, seeded(0))
    y = components.to_local(x, labels)
    torch.testing.assert_close(components.to_global(y, labels), x)
    total = sum(components.log_share(x, torch.full((9,), k)).exp() for k in range(count))
    torch.testing.assert_close(total, torch.ones(9).double())
    laws = torch.distributions.MultivariateNormal(components.means, scale_tril=components.roots)

    def joint(x):
        return laws.log_prob(x[:, None]) + components.masses.log()

    def log_piece(y):
        x = components.to_global(y, labels)
        return x.sin().sum(1) + joint(x).log_softmax(1)[torch.arange(9), labels]

    torch.testing.assert_close(
        components.departure(x, x.cos(), y, labels) - y, value_and_gradient(log_piece, y)[1]
    )
    torch.testing.assert_close(
        components.evaluate(x)[1:], value_and_gradient(lambda x: joint(x).logsumexp(1), x)
    )


def assert_follows_the_quartic(x, log_weights):
    draws = Draws(x, log_weights, ("a", "b"))
    row = draws.summary()["a"]
    assert abs(draws.log_z - QUARTIC.log_z) < 4 * draws.log_z_se < 0.03 and draws.ess < 0.9
    assert abs(row["sd"] - QUARTIC.cov[0, 0].sqrt()) < 4 * row["mcse_sd"]


def proposals():
    components, y = random_components(3, 2), to_axis(nodes(doubles([0])))
    margins = Margins(tabulate(-1.5 * (y - 0.3).abs().expand(2, 2, -1))[0])
    turns = torch.linalg.qr(normal(seeded(0), 2, 2, 2)).Q
    return {
        "margins for two components of three": Proposal(
            replace(components, margins=margins), WARPED
        ),
        "Hamiltonian": Proposal(components, WARPED, corrector=Hamiltonian(3, 0.3)),
        "Hamiltonian, in one component": Proposal(
            random_components(1, 2), corrector=Hamiltonian(2, 0.3)
        ),
        "mixture": Proposal(components, WARPED),
        "turned margins": Proposal(replace(components, margins=margins._replace(turns=turns))),
        "annealing": Proposal(
            components, WARPED, Annealing([0, 0.2, 0.5, 1], [0.7, 0.5, 0.4], 2, components.roots)
        ),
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
    components = Components(
        torch.ones(3).double() / 3, means, 0.8 * torch.eye(2).double().repeat(3, 1, 1)
    )
    found = weigh(density, Proposal(components, corrector=Hamiltonian(2, 0.2)), lopsided, seeded(0))
    mass = found.weights[found.points.x[:, 0] > 2.5].sum()
    assert mass < 0.45 < 0.6 < (lopsided.x[:, 0] > 2.5).double().mean()
    assert found.log_z == pytest.approx(target.log_z, abs=0.03)


@pytest.mark.parametrize("with_chains", [False, True])
def test_weighing_measures_the_kl_and_the_constant(quartic, with_chains):
    roots = doubles([[[0.8, 0], [0.2, 0.9]], [[0.7, 0], [0, 0.8]]])
    components = Components(doubles([0.8, 0.2]), doubles([[1.5, 0], [-0.3, 0.2]]), roots)
    x = torch.cartesian_prod(*[torch.linspace(-3, 3, 121).double()] * 2)
    log_p = QUARTIC.log_prob(x) - QUARTIC.log_z
    kl, rng, found = 0.05**2 * log_p.exp() @ (log_p - components.log_prob(x)), seeded(0), []
    for _ in range(25):
        chains = quartic.evaluate(QUARTIC.exact(1000, rng)) if with_chains else None
        one = weigh(quartic, Proposal(components), chains, rng)
        found.append([one.kl, one.log_z])
    gaps = doubles(found) - doubles([kl, QUARTIC.log_z])
    assert (gaps.mean(0).abs() < 4.5 * gaps.std(0) / 5).all() and gaps.std(0).max() < 0.05


@pytest.mark.parametrize("count", [1, 4])
def test_moves_leave_a_non_gaussian_law_invariant(quartic, count):
    start = quartic.evaluate(QUARTIC.sample(30_000, seed=0))
    moved = Proposal(random_components(count, 2), WARPED).renew(quartic, start, 6, seeded(0))
    assert abs(moved.log_p.mean() + 0.5) < 4 * moved.log_p.std() / 30_000**0.5  # E x⁴ = ¼
    assert ((moved.x - start.x).abs() > 1e-6).any(1).double().mean() > 0.95
    torch.testing.assert_close(moved, quartic.evaluate(moved.x))


def test_moves_leave_the_law_invariant_across_components_of_unlike_sizes(quartic):
    # Where the size of a step depends on the place, points would drain out of some places.
    roots = doubles([0.15, 1.0])[:, None, None] * torch.eye(2)
    components = Components(doubles([0.5, 0.5]), doubles([[0.4, 0.4], [-0.3, 0]]), roots)
    start = quartic.evaluate(QUARTIC.sample(20_000, seed=0))
    moved = Proposal(components).renew(quartic, start, 6, seeded(0))
    assert (moved.x != start.x).any(1).double().mean() > 0.9
    assert stats.kstest(moved.x[:, 0], stats.gennorm(4).cdf).pvalue > 1e-4
    shares = [components.log_share(p.x, torch.zeros(20_000).long()).exp() for p in (start, moved)]
    gaps = shares[1] - shares[0]
    assert gaps.mean().abs() < 4.5 * gaps.std() / 20_000**0.5


def test_a_large_component_multiplies_by_all_of_its_triangle():
    components, y, labels = (
        random_components(1, 600),
        normal(seeded(0), 3, 600),
        torch.zeros(3).long(),
    )
    x = components.to_global(y, labels)
    torch.testing.assert_close(x, components.means + y @ components.roots[0].T)
    torch.testing.assert_close(
        components.departure(x, y.sin(), y, labels), y + y.sin() @ components.roots[0]
    )
