"""The noising process, its time grid, and Euler's scheme for the FBSDE that reverses it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from rbds.tools.checks import blaming, positive_number, whole_number

Beta = float | Callable[[float], float]
Control = Callable[[int, Tensor], Tensor]  # (grid index i, states) -> Z(t_i, states)

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)


@dataclass(frozen=True)
class Grid:
    """The times t_i = i T / N of the reverse diffusion, with the noise level at each.

    `betas[i]` is β(T - t_i). `clock[i]` is ½∫β² over [0, T - t_i], the noising that is still
    to be undone: it falls from T_β to 0.
    """

    horizon: float
    betas: tuple[float, ...]
    clock: tuple[float, ...]

    @classmethod
    def uniform(cls, horizon: float, steps: int, beta: Beta = 1.0) -> "Grid":
        """A grid of `steps` equal steps, for a β that is a constant or a function of time."""
        horizon = positive_number("horizon", horizon)
        times = np.linspace(0, horizon, whole_number("steps", steps) + 1)

        def beta_at(s: float) -> float:
            with blaming("beta must map a float, the noising time, to one positive number"):
                value = float(beta(s)) if callable(beta) else beta
            return positive_number(f"beta({s:g})", value)

        half = horizon / steps / 2
        squares = [[beta_at(s + half * (1 + node)) ** 2 for node in _NODES] for s in times[:-1]]
        clock = np.r_[0, np.cumsum(np.array(squares) @ _NODE_WEIGHTS) * half / 2]
        return cls(horizon, tuple(beta_at(s) for s in times[::-1]), tuple(clock[::-1].tolist()))

    @property
    def steps(self) -> int:
        return len(self.betas) - 1

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    def every(self, stride: int) -> tuple[list[int], "Grid"]:
        """The indices of every `stride`-th time and of the last, and the grid that they make."""
        kept = [*range(0, self.steps, stride), self.steps]
        betas, clock = (tuple(values[i] for i in kept) for values in (self.betas, self.clock))
        return kept, Grid(self.horizon, betas, clock)


def signal_and_noise(clock: float) -> tuple[float, float]:
    """α and σ such that the noised state is α x + σ ε, when ½∫β² has reached `clock`."""
    return math.exp(-clock), math.sqrt(-math.expm1(-2 * clock))


def euler_step(x: Tensor, z: Tensor, beta: Tensor | float, dt: float, dw: Tensor) -> Tensor:
    """One Euler step of dX = (½β²X + βZ) dt + β dW."""
    return x + (0.5 * beta**2 * x + beta * z) * dt + beta * dw


def bsde_increment(z: Tensor, dt: float, dw: Tensor) -> Tensor:
    """One Euler step of dY = ½‖Z‖² dt + Z·dW."""
    return (z * (0.5 * z * dt + dw)).sum(-1)
