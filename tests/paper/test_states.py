import numpy as np
import pytest
import torch
from scipy import stats

from rbds.bsde import draw_batch
from rbds.paper import Settings
from rbds.paper.loss import batches
from rbds.paper.networks import Model
from rbds.paper.states import BroadAndReplayed
from rbds.tools.checks import seeded

BOX = [(-1.0, 2.0), (-3.0, 0.5)]


def states_for(control=None, **changes):
    s = Settings(horizon=1.0, time_steps=4, rollout_length=2, **changes)
    model = Model(lambda x: x.sum(1), 2, s, s.grid(), seeded(0)).double()
    return BroadAndReplayed(model, torch.tensor(BOX), control)


@pytest.mark.parametrize("outside", ["keep", "clamp", "redraw"])
def test_broad_states_follow_their_law(outside):
    count = 20_000
    bell = stats.norm(0, 2.2)
    x = states_for(outside_box=outside, gaussian_share=0.7).broad(count, seeded(0)).numpy()
    for column, (low, high) in zip(x.T, BOX, strict=True):
        at = np.linspace(-4.1, 4.1, 20)
        flat = stats.uniform(low, high - low)
        inside = bell.cdf(at.clip(low, high)) - bell.cdf(low)
        gaussian = {
            "keep": bell.cdf(at),
            "clamp": np.select([at < low, at > high], [0, 1], bell.cdf(at)),
            "redraw": inside + (bell.cdf(low) + bell.sf(high)) * flat.cdf(at),
        }[outside]
        gaps = (column[:, None] <= at).mean(0) - 0.7 * gaussian - 0.3 * flat.cdf(at)
        assert abs(gaps).max() < stats.kstwobign.isf(1e-4) / count**0.5


def test_replayed_states_have_the_law_of_their_own_time():
    # So many paths are stored that few are drawn twice.
    states = states_for(lambda i, x: 4 - x, replay_paths=100_000)
    rng = seeded(0)
    states.refresh(0, 1, rng)
    i, x, _ = draw_batch(states.model, states.on_policy, rng, 4000)
    mean = 0.0
    variance = 1.0
    for step in range(4):
        assert stats.kstest(x[i == step, 0], stats.norm(mean, variance**0.5).cdf).pvalue > 1e-4
        # A step takes x to x + (4 - x/2)/4 + ΔW.
        mean = 7 / 8 * mean + 1
        variance = (7 / 8) ** 2 * variance + 1 / 4


@pytest.mark.parametrize(
    ("start", "share", "of_rollouts"),
    [("train", 0.2, 0.2), ("replay", 0.2, 1.0), ("train", 0.0, 0.0), ("replay", 0.0, 0.0)],
)
def test_rollouts_start_where_the_settings_say(start, share, of_rollouts):
    states = states_for(
        rollout_start=start, replay_share=share, batch_size=2000, rollout_batch=2000
    )
    states.replay = torch.full((4, 384, 2), 100.0).double()
    drawn = batches(states.model, states, seeded(0))
    for batch, chance in zip(drawn, (share, of_rollouts), strict=True):
        assert stats.binomtest(int((batch.x[:, 0] == 100).sum()), 2000, chance).pvalue > 1e-4
