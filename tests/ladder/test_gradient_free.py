import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import rbds
from rbds.bench import black_boxes
from rbds.density import Points
from rbds.ladder.correctors.screen import CANDIDATES, Screen
from rbds.ladder.gradient_free.amis import Amis
from rbds.ladder.gradient_free.fitting import with_control_variate
from rbds.ladder.gradient_free.rounds import Rounds
from rbds.ladder.gradient_free.search import well_founded
from rbds.ladder.mixture.contest import Mixture
from rbds.ladder.mixture.defensive import where_thin, with_defensive
from rbds.ladder.problem import pose
from rbds.ladder.recipe import Recipe
from rbds.mcmc.components import Components
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

BOX = {"prior": [stats.uniform(-10, 20)] * 2, "numpy": True, "progress": False}


def gumbel(x):
    return stats.gumbel_r.logpdf(x).sum(1)


def gaussian(mean, sd):
    return Components.single(torch.tensor([mean]).double(), torch.tensor([[sd]]).double())


def amis_of(*rounds, seed=0):
    """Draws for the Gumbel law: some of the cloud, and then `rounds` of (count, components)."""
    density, _, cloud, rng = pose(gumbel, 1, numpy=True, seed=seed)
    amis = Amis.empty(cloud).after(density, cloud, 300, rng)
    for count, components in rounds:
        amis = amis.after(density, Mixture(components).proposal, count, rng)
    return amis


def test_amis_is_unbiased_though_no_late_round_covers_the_law():
    rounds = (100, gaussian(-1, 0.3)), (400, gaussian(1, 0.5))
    repeats = [amis_of(*rounds, seed=seed) for seed in range(60)]
    estimates = np.array(
        [[math.exp(one.log_z), one.log_weights().exp() @ one.points.x[:, 0]] for one in repeats]
    )
    errors = estimates.mean(0) - [1, np.euler_gamma]
    assert (abs(errors) < 4 * stats.sem(estimates)).all() and stats.sem(estimates)[0] < 0.02


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(100, 290))
def test_the_coldest_blend_is_worth_just_the_draws_that_are_needed(needed):
    amis = amis_of()
    beta = amis.coldest(0.0, needed)
    if amis.effective(1e-300) >= needed:
        assert amis.effective(beta) >= needed > amis.effective(1.01 * beta)
    assert 0 < beta < 1


def test_the_control_variate_moves_a_gaussian_to_the_moments_of_a_skewed_law():
    amis = amis_of((4000, gaussian(1, 3)))
    mixture = Mixture(gaussian(0.0, 1.0))
    components = with_control_variate(mixture, amis, 1.0).components
    assert float(components.means) == pytest.approx(np.euler_gamma, abs=0.06)
    assert float(components.roots) == pytest.approx(math.pi / math.sqrt(6), abs=0.06)


def test_a_defensive_component_adds_its_groups_scatter():
    z, masses = torch.tensor([[9.0], [10.0]]).double(), torch.tensor([0.03, 0.01]).double()
    q = with_defensive(gaussian(0.0, 1.0), z, masses)
    assert float(q.means[1]) == pytest.approx(9.25)
    assert float(q.roots[1]) ** 2 == pytest.approx(1 + 0.25 * 0.75)


@pytest.mark.parametrize("seed", range(3))
def test_draws_beyond_the_ends_follow_a_ridge_to_its_tips(seed):
    def parabola(x):  # the first coordinate is N(0, 9)
        return -(x[:, 0] ** 2) / 18 - 50 * (x[:, 1] - x[:, 0] ** 2 / 10) ** 2

    density, _, cloud, rng = pose(parabola, 2, numpy=True, seed=seed)
    middle = Mixture(Components.single(torch.zeros(2).double(), 0.2 * torch.eye(2).double()))
    amis = Amis.empty(cloud).after(density, middle.proposal, 500, rng)
    rounds = Rounds(density, Recipe(), 1000, rng, None, amis)
    rounds.proposal = middle.proposal

    def reach():
        points = rounds.amis.points
        return float(points.x[points.log_p > -3, 0].abs().max())

    assert reach() < 1 and rounds.extend() and reach() > 2


def test_a_defensive_component_goes_where_the_mixture_is_thin_and_nowhere_else():
    q, y = Mixture(gaussian(0.0, 1.0)).proposal, torch.tensor([[0.5], [9.0], [9.2]]).double()
    masses, log_q = y.new_tensor([0.9, 0.05, 0.05]), q.log_prob(y)
    assert where_thin(q, Points(y, log_q, y), masses, 0.0) is q.components
    components = where_thin(q, Points(y, log_q.clamp_min(-4), y), masses, 0.0)
    assert components.means[:, 0].tolist() == pytest.approx([0, 9.1])
    assert components.masses.tolist() == pytest.approx([0.9, 0.1])
    assert components.roots.flatten().square().tolist() == pytest.approx([1, 1 + 0.1**2])


def test_a_component_that_rests_on_one_draw_is_not_known_ground():
    sample = amis_of((400, gaussian(1, 2))).sample(1.0, None, seeded(0))
    sample.points.x[0] = 40.0
    components = gaussian(0.5, 1.3).beside(gaussian(40.0, 1.3), 0.3)
    assert well_founded(Mixture(components).proposal, sample).components.means.tolist() == [[0.5]]


def test_a_screen_that_knows_nothing_leaves_the_weights_unbiased():
    rng, count, q = seeded(0), 20_000, gaussian(1.0, 3.0)
    layers = (
        scale * normal(rng, *shape).float()
        for scale, shape in [(1, (8, 2)), (0.5, (1, 8, 9)), (0.5, (9,))]
    )
    zero, one = torch.zeros(1).double(), torch.ones(1).double()
    screen = Screen(zero, one, *layers, top=zero[0] - 7, mean_appeal=one[0])
    z = 1 + 3 * normal(rng, count * CANDIDATES, 1)
    appeals = screen.appeal(z[:1000], q.log_prob(z[:1000]))
    assert appeals.max() > 10 * appeals.min()  # so it does distort the draws
    picked, log_factors = screen.pick(z, q.log_prob(z), rng)
    weights = np.exp(gumbel(picked.numpy()) + log_factors.numpy())
    for terms, truth in ((weights, 1), (weights * picked[:, 0].numpy(), np.euler_gamma)):
        assert terms.mean() == pytest.approx(truth, abs=4 * stats.sem(terms))


@pytest.fixture(scope="module")
def shells():
    box = black_boxes.shells(4, radius=1.5, width=0.08, apart=5)
    return box, rbds.fit(box.log_likelihood, prior=box.prior, numpy=True, progress=False)


def test_thin_shells_take_few_calls_and_pass_their_checks(shells):
    box, sampler = shells
    draws = sampler.sample(5000, seed=1)
    assert sampler.evaluations < 30_000 and draws.ess > 0.6 and "screened" in repr(sampler)
    assert draws.log_z == pytest.approx(box.log_z, abs=4 * draws.log_z_se)
    assert abs(draws.summary()["x1"]["mean"]) < 4 * draws.summary()["x1"]["mcse_mean"]
    assert draws.check()["unseen mass"].verdict == "ok"


def test_such_a_sampler_is_saved_with_its_prior_and_screen(shells, tmp_path):
    box, sampler = shells
    sampler.save(path := tmp_path / "shells.rbds")
    first, second = (
        one.sample(300, seed=1) for one in (sampler, rbds.load(path, box.log_likelihood))
    )
    assert torch.equal(first.particles, second.particles) and first.log_z == second.log_z
    with pytest.raises(ValueError, match="differs"):
        rbds.load(path, gumbel)
    with pytest.raises(ValueError, match="differs"):
        rbds.load(path, box.log_likelihood, prior=[stats.beta(2, 2, -6, 12)] * 4)


def test_light_and_narrow_modes_get_their_masses():
    centres, widths, masses = np.array([[-6, 5], [0, -4], [7, 6]]), [1, 0.1, 0.4], [0.7, 0.25, 0.05]

    def log_likelihood(x):
        bells = stats.laplace(centres, np.array(widths)[:, None] / 2).logpdf(x[:, None]).sum(2)
        return special.logsumexp(bells, 1, b=masses)

    draws = rbds.sample(log_likelihood, n_eff=4000, **BOX)
    nearest = torch.cdist(draws.particles, torch.tensor(centres).double()).argmin(1)
    for mode, mass in enumerate(masses):
        error = math.sqrt(mass * (1 - mass) / 4000)
        assert float(draws.weights[nearest == mode].sum()) == pytest.approx(mass, abs=4 * error)


@pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")
def test_the_tip_of_a_curved_ridge_is_reached_where_the_prior_cuts_it():
    """About one run in six falls short, and rounding decides which. So two of three must do."""
    box = black_boxes.BUILDERS["Rosenbrock-4"]()
    options = {"prior": box.prior, "numpy": True, "progress": False}
    x = np.linspace(-4.9975, 4.9975, 2000)
    link = np.exp(-100 * (x - x[:, None] ** 2) ** 2 - (1 - x[:, None]) ** 2)
    last = link.sum(0) @ link @ link  # the coordinates form a chain
    tip = last[x > 4].sum() / last.sum()

    def is_right(seed):
        draws = rbds.sample(box.log_likelihood, seed=seed, **options)
        share = float(draws.weights[draws.particles[:, 3] > 4].sum())
        reached = abs(share - tip) < 4 * math.sqrt(tip / 10_000)
        return reached and abs(draws.log_z - box.log_z) < 4 * draws.log_z_se

    first_two = [is_right(0), is_right(1)]
    assert all(first_two) or (any(first_two) and is_right(2))


@pytest.mark.parametrize("numpy", [True, False])
@pytest.mark.parametrize("limit", [600, 3000])
def test_the_limit_on_evaluations_is_kept_and_what_there_is_returned(limit, numpy):
    calls = []

    def bell(x):
        calls.append(len(x))
        return -(x**2).sum(1) / 2

    with pytest.warns(rbds.ReliabilityWarning) as warned:
        draws = rbds.sample(bell, max_evaluations=limit, **(BOX | {"numpy": numpy}))
    assert f"stopped at max_evaluations={limit:,}" in str(warned[0].message)
    assert 0.8 * limit < sum(calls) <= limit
    assert draws.log_z == pytest.approx(math.log(2 * math.pi / 400), abs=4 * draws.log_z_se)


def test_a_fit_that_was_stopped_says_so_even_once_it_is_loaded(tmp_path):
    with pytest.warns(rbds.ReliabilityWarning, match="max_evaluations"):
        sampler = rbds.fit(gumbel, max_evaluations=2000, **BOX)
    sampler.save(tmp_path / "stopped.rbds")
    with pytest.warns(rbds.ReliabilityWarning, match="max_evaluations"):
        rbds.load(tmp_path / "stopped.rbds", gumbel).sample(500, seed=0)
    assert sampler.stopped and sampler.evaluations <= 2000
