"""Evidence from outside the proposal, for proposals whose faults are known."""

import math

import pytest
import torch
from scipy import optimize, stats

from rbds import Draws, targets
from rbds.ladder import checking
from rbds.ladder.proposal import Proposal, weigh
from rbds.ladder.recipe import Recipe
from rbds.ladder.subset_simulation import subset_simulation
from rbds.mcmc.components import Components
from rbds.mcmc.reach import Reach
from rbds.mcmc.search import Found
from rbds.targets.base import doubles
from rbds.tools.checks import seeded


def normal_proposal(sd, mean=0.0):
    return Proposal(Components.single(doubles([mean]), doubles([[sd]])))


def test_subset_simulation_measures_a_mass_too_small_for_chains_to_meet(density_of):
    law, sd = stats.logistic(), 2.2
    density = density_of(lambda x: -2 * (x / 2).cosh().mul(2).log(), 1)
    edge = optimize.brentq(lambda x: law.pdf(x) / stats.norm.pdf(x, 0, sd) - 10, 5, 20)
    found, proposal = [], normal_proposal(sd)
    for seed in range(12):
        rng = seeded(seed)
        tail = subset_simulation(density, proposal, weigh(density, proposal, None, rng), rng)
        found.append(float(tail.masses[tail.thin].sum()) / (2 * law.sf(edge)))
    assert 2 * law.sf(edge) < 1e-4 and 0.5 < doubles(found).mean() < 2


def test_defensive_components_cover_the_tips_that_a_mixture_leaves_out(density_of):
    target, rng = targets.get("tilted_banana"), seeded(0)
    density, turn = density_of(target.log_prob, 2), doubles([[0.8, 0.6], [-0.6, 0.8]])
    along = torch.linspace(-2, 2, 11).double()
    roots = doubles([[[0.25, 0], [0.5 * a, 0.22]] for a in along.tolist()])
    roots = torch.linalg.cholesky(turn.T @ roots @ roots.mT @ turn)
    means = torch.stack([along, along**2], 1) @ turn
    short = Proposal(Components((-(along**2) / 2).softmax(0), means, roots))
    defended = [  # the defence stops on a noisy estimate, so one run says little
        checking.defend(density, short, weigh(density, short, None, rng), Recipe(), rng)[0]
        for _ in range(7)
    ]
    exact = density.evaluate(target.sample(200_000, seed=0))
    before, *after = (
        (p.retrace(density, exact, rng) > 4).double().mean() for p in (short, *defended)
    )
    assert before > 2e-3 and doubles(after).median() < 2e-4


@pytest.mark.parametrize(("mass", "verdict"), [(0.0, "ok"), (0.05, "failed")])
def test_mass_that_no_draw_can_reach_is_reported_though_the_ess_is_perfect(
    density_of, mass, verdict
):
    def log_prob(x):
        far = -((x - 30) ** 2) / 2 + math.log(mass + 1e-300)
        return far.logaddexp(-(x**2) / 2 + math.log(1 - mass))

    density, proposal, rng = density_of(log_prob, 1), normal_proposal(1.02), seeded(0)
    x = (
        torch.randn(2000, 1, generator=rng).double()
        + 30 * (torch.arange(2000) < 2000 * mass)[:, None]
    )
    sample = weigh(density, proposal, density.evaluate(x), rng)
    found = Found(sample, None, None, Reach(0.0, 0.1), {})
    drift = checking.drift_check(0.0, rested=True)
    tail = subset_simulation(density, proposal, sample, rng)
    evidence = checking.diagnose(density, proposal, sample, found, drift, tail, rng)
    points, log_weights = proposal.draw(density, torch.zeros(9000).long(), density.evaluate, rng)
    checks = Draws(points.x, log_weights, ("a",), evidence).check()
    assert checks["ESS"].figure > 0.99 and checks["unseen mass"].verdict == verdict
    assert checks["unseen mass"].figure == pytest.approx(mass, abs=0.012)


@pytest.mark.parametrize(
    ("rise", "rested", "verdict"),
    [(0.05, True, "ok"), (0.005, False, "doubtful"), (0.05, False, "failed")],
)
def test_a_rise_of_log_z_fails_only_if_the_rounds_ran_out(rise, rested, verdict):
    assert checking.drift_check(rise, rested).verdict == verdict
