from itertools import islice, product

import pytest
import torch
from scipy import stats

from rbds import targets
from rbds.baselines import learned, score_estimates
from rbds.baselines.mala import mala
from rbds.bsde.diffusion import Grid
from rbds.bsde.training import train
from rbds.experiments.baseline_runs import assemble
from rbds.paper.networks import Model
from rbds.targets.exact import Solution
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

QUARTIC = targets.get("quartic")


def test_mala_leaves_a_non_gaussian_law_invariant():
    start = QUARTIC.sample(20_000, seed=0)
    *_, (x, moved) = islice(mala(QUARTIC.log_prob, start, 0.8, seeded(0)), 40)
    assert stats.kstest(x.flatten() ** 4, stats.gamma(0.25).cdf).pvalue > 1e-3
    assert 0.3 < moved.double().mean() < 0.8  # it moves, and the correction matters


@pytest.mark.parametrize("i", [5, 15])
def test_score_estimates_approach_the_exact_control(i):
    grid, rng = Grid.uniform(1.0, 20), seeded(0)
    solution = Solution(QUARTIC, grid)
    x = solution.marginal(i, 20, rng)
    importance = score_estimates.importance_control(QUARTIC.log_prob, grid, 40_000, rng)
    assert (importance(i, x) - solution.z(i, x)).abs().mean() < 0.02


def test_pde_residual_vanishes_only_at_the_solution():
    t, x = torch.linspace(0, 1, 9).double(), normal(seeded(0), 9, 2)
    assert (
        learned.pde_residual(lambda t, x: -x.square().sum(1) / 2 + 4 * t, t, x, 2.0).abs().max()
        < 1e-12
    )
    assert learned.pde_residual(lambda t, x: -x.square().sum(1) + 4 * t, t, x, 2.0).abs().max() > 1


@pytest.mark.parametrize(
    ("kind", "form"),
    [("pinn", "gradient"), *product(["deep_bsde", "follmer"], ["direct", "gradient"])],
)
def test_learned_baselines_learn_a_shifted_normal(kind, form):
    target = targets.Target("shifted", 1, lambda x: -((x[:, 0] - 1) ** 2) / 2, box=[(-4, 5)])
    small = {"width": 32, "depth": 2, "time_steps": 8, "horizon": 1.0, "learning_rate": 0.01}
    small |= {"ema_decay": 0.9, "clip": kind == "pinn", "use_box": form == "gradient"}
    options = {"parametrisation": form, "train_steps": 150, "warmup_steps": 10, **small}
    method, s = assemble(kind, target, options, rng := seeded(0))
    list(train(method, s, rng))
    model = method.model
    x = 0.5 * normal(rng, 2000, 1, dtype=torch.float32) + 0.7
    with torch.no_grad():
        if kind == "follmer":  # from Brownian motion to N(1, 1): the drift is one
            z, truth = model.raw_z(torch.full((2000,), 4), x) + (form == "gradient") * x, 1.0
        else:  # the noised law is N(α, 1), with α = exp(-1/4) at half-time
            control = Model.control if kind == "pinn" else learned.terminal_z
            z, truth = control(model, 4, x), torch.tensor(-0.25).exp() - x
    assert (z - truth).abs().mean() < 0.15


def test_the_pinn_is_sampled_as_it_was_trained():
    model = assemble("pinn", QUARTIC, {}, seeded(0))[0].model
    wall = torch.full((1, 2), 2.0)
    assert model.control(model.grid.steps, wall).tolist() == [[-32, -32]]
    assert learned.capped_z(model, model.grid.steps, wall * torch.tensor([1, 0.5])).tolist() == [
        [-20, -4]
    ]


def test_baselines_end_on_the_average_of_their_weights():
    small = {"train_steps": 6, "ema_start": 1, "ema_decay": 0.5, "width": 4, "warmup_steps": 0}
    method, s = assemble("follmer", QUARTIC, small, seeded(0))
    bias, seen = method.model.value_net[-1].bias, []

    def loss(*_):
        seen.append(bias.item())
        return bias.sum()

    list(train(method._replace(loss=loss), s, seeded(0)))
    average, last = seen[1], seen[-1] - s.final_learning_rate  # Adam's step is then the rate
    for value in [*seen[2:], last]:
        average = (average + value) / 2
    assert bias.item() == pytest.approx(average, abs=1e-6) and abs(average - last) > 1e-4
