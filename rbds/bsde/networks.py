"""The network: a model of u on a time grid, and the control that follows from it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn

from rbds.bsde.diffusion import Grid
from rbds.density.function import LogProb
from rbds.tools.calculus import value_and_gradient
from rbds.tools.randomness import linear

Network = Callable[[int, int], nn.Module]  # the numbers of inputs and outputs -> a new module
TIME_FEATURES = 5  # the number of columns that `time_features` gives


def perceptron(
    hidden: list[int], zero_last_layer: bool, generator: Generator, inputs: int, outputs: int
) -> nn.Sequential:
    """Linear layers with the given numbers of hidden units, and SiLU between them."""
    layers: list[nn.Module] = []
    for before, after in pairwise([inputs, *hidden]):
        layers.append(linear(generator, before, after))
        layers.append(nn.SiLU())
    layers.append(linear(generator, hidden[-1], outputs, zero=zero_last_layer))
    return nn.Sequential(*layers)


def time_features(s: Tensor) -> Tensor:
    """The five features of the normalised time s = t/T."""
    angle = math.pi * s
    waves = [angle.sin(), angle.cos(), (2 * angle).sin(), (2 * angle).cos()]
    return torch.stack([s, *waves], -1)


class Model(nn.Module):
    """u_θ and z_θ, as a loss sees them. A subclass defines `u`, and the rest follows by autograd.

    States `x` have the shape (n, dim), and `i` holds the index of the time t_i for each.
    `betas[i]` is then β(T - t_i), as a column.

    Attributes:
        log_prob: log π, in the method's own coordinates.
        dim: The number of coordinates.
        grid: The time grid, with `steps` (N), `dt` and `horizon`.
    """

    betas: Tensor
    clock: Tensor

    def __init__(
        self, log_prob: LogProb, dim: int, grid: Grid, device: str | torch.device = "cpu"
    ) -> None:
        super().__init__()
        self.log_prob = log_prob
        self.dim = dim
        self.grid = grid
        self.training = False  # true only within `learning`

        # These follow from the grid, so they are not saved with the weights.
        clock = torch.tensor(grid.clock, dtype=torch.float64, device=device)
        betas = clock.new_tensor(grid.betas).float()
        self.register_buffer("clock", clock, persistent=False)
        self.register_buffer("betas", betas[:, None], persistent=False)

    def u(self, i: Tensor, x: Tensor) -> Tensor:
        """u_θ, of shape (n,)."""
        raise NotImplementedError

    def forward(self, i: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u_θ and ∇u_θ."""
        return value_and_gradient(partial(self.u, i), x)

    def u_and_gradient_z(self, i: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u_θ, and the gradient form of the control, β ∇u_θ."""
        u, gradient = self(i, x)
        return u, self.betas[i] * gradient

    def gradient_z(self, i: Tensor, x: Tensor) -> Tensor:
        """β ∇u_θ, of shape (n, dim)."""
        return self.u_and_gradient_z(i, x)[1]

    def raw_z(self, i: Tensor, x: Tensor) -> Tensor:
        """z_θ before any clipping."""
        return self.gradient_z(i, x)

    def clipped(self, z: Tensor) -> Tensor:
        """The control as it steers the paths. Unless a subclass clips it, it is unchanged."""
        return z

    def z(self, i: Tensor, x: Tensor) -> Tensor:
        """The control that steers the paths, of shape (n, dim)."""
        return self.clipped(self.raw_z(i, x))

    def u_and_z(self, i: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """u_θ and z at once, which saves a pass through the network if z is a gradient."""
        u, z = self.u_and_gradient_z(i, x)
        return u, self.clipped(z)

    @torch.no_grad()
    def control(self, i: int, x: Tensor) -> Tensor:
        """z for states that are all at the time t_i, with no graph."""
        return self.z(torch.full((len(x),), i, device=x.device), x)

    @contextmanager
    def learning(self) -> Iterator[None]:
        """The block in which a loss is computed. Only there may a model adapt to what it sees."""
        self.training = True
        try:
            with torch.enable_grad():
                yield
        finally:
            self.training = False
