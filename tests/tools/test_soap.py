import torch
from torch import nn

from rbds.tools.checks import seeded
from rbds.tools.optimiser import Optimiser
from rbds.tools.randomness import linear, normal
from rbds.tools.soap import Soap


def distance_from_least_squares(kind):
    """After training on inputs whose scales differ a hundredfold, along hidden axes."""
    rng = seeded(0)
    x = normal(rng, 200, 6) * torch.logspace(0, -2, 6) @ torch.linalg.qr(normal(rng, 6, 6))[0]
    y = x @ normal(rng, 6, 3) + 1
    layer = linear(rng, 6, 3).double()
    optimiser = kind(layer)
    for step in range(1500):
        assert optimiser.step(nn.functional.mse_loss(layer(x), y), 0.05 * (1 - step / 1500))
    best = torch.linalg.lstsq(nn.functional.pad(x, (0, 1), value=1), y).solution
    return (layer.weight.T - best[:-1]).norm() / best.norm()


def test_it_solves_an_ill_conditioned_regression_that_adam_does_not():
    assert distance_from_least_squares(Soap) < 0.01 < 0.1 < distance_from_least_squares(Optimiser)
