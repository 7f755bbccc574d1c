import math

import pytest
import torch
from torch import nn

from rbds.tools.checks import seeded
from rbds.tools.optimiser import Optimiser
from rbds.tools.randomness import linear


def layer():
    return linear(seeded(0), 3, 2).double()


def loss(module):
    return (module(torch.eye(3).double()) - 1).square().mean()


def test_steps_equal_torchs_on_both_sides_of_the_clip():
    ours = layer()
    theirs = layer()
    norms = []
    optimiser = Optimiser(ours, weight_decay=0.1, max_norm=2.0)
    stock = torch.optim.AdamW(theirs.parameters(), lr=0.05, weight_decay=0.1)
    for scale in (0.01, 100.0, 0.3, 10.0, 0.1):
        assert optimiser.step(scale * loss(ours), 0.05)
        stock.zero_grad()
        (scale * loss(theirs)).backward()
        norms.append(nn.utils.clip_grad_norm_(theirs.parameters(), 2.0))
        stock.step()
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
    assert min(norms) < 2 < max(norms)


@pytest.mark.parametrize(
    "broken",
    [lambda module: loss(module) + math.inf, lambda module: (0 * loss(module)).sqrt()],
    ids=["value", "gradient"],
)
def test_a_broken_step_leaves_no_trace(broken):
    hit = layer()
    spared = layer()
    optimiser = Optimiser(hit)
    assert not optimiser.step(broken(hit), 0.05)
    assert optimiser.step(loss(hit), 0.05) and Optimiser(spared).step(loss(spared), 0.05)
    torch.testing.assert_close(hit.state_dict(), spared.state_dict())
