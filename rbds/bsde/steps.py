"""The step: the normal law of a path's next state, given its present one."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from rbds.bsde.diffusion import Control, Grid, euler_step, signal_and_noise
from rbds.tools.randomness import log_normal


class Transition(NamedTuple):
    """The control at some states, and the normal law of the states that follow them."""

    z: Tensor
    mean: Tensor
    sd: Tensor  # one number, or one for each state and coordinate
    is_euler: bool = False  # then Y takes Euler's step too

    def log_prob(self, x: Tensor) -> Tensor:
        return log_normal((x - self.mean) / self.sd) - self.sd.log().expand_as(x).sum(1)


Step = Callable[[Control, Grid, int, Tensor], Transition]


def euler(control: Control, grid: Grid, i: int, x: Tensor) -> Transition:
    """The paper's step: Euler's, from t_i to t_{i+1}."""
    z = control(i, x)
    beta = grid.betas[i]
    mean = euler_step(x, z, beta, grid.dt, dw=x.new_zeros(()))
    return Transition(z, mean, x.new_tensor(beta * math.sqrt(grid.dt)), is_euler=True)


def step_mean(x: Tensor, score: Tensor, alpha: Tensor | float) -> Tensor:
    """The mean of a state, given that noising with signal α has taken it to `x`."""
    return (x + (1 - alpha**2) * score) / alpha


def exact_mean(control: Control, grid: Grid, i: int, x: Tensor) -> Transition:
    """A step whose mean is right however long it is, and whose noise is that of the noising."""
    z = control(i, x)
    (alpha, sigma) = signal_and_noise(grid.clock[i] - grid.clock[i + 1])
    return Transition(z, step_mean(x, z / grid.betas[i], alpha), x.new_tensor(sigma))
