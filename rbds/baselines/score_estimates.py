"""Reverse diffusion Monte Carlo: estimate the score afresh at every step, and train nothing.

Given the noised state x, the clean point has the density q(y) ∝ π(y) N(x; αy, σ²I), and the
score is (α E_q[y] - x) / σ².
"""

from collections.abc import Callable
from math import sqrt

import torch
from torch import Generator, Tensor

from rbds.bsde.diffusion import Control, Grid, signal_and_noise
from rbds.targets.base import LogProb
from rbds.tools.calculus import value_and_gradient
from rbds.tools.randomness import normal, uniform


def importance_control(
    log_prob: LogProb, grid: Grid, candidates: int, rng: Generator, refine: Callable | None = None
) -> Control:
    """Z, with the signal α E_q[y] from self-normalised importance sampling.

    `refine`, if it is given, makes a better estimate of the signal from the weighted candidates.
    """

    @torch.no_grad()
    def control(i: int, x: Tensor) -> Tensor:
        alpha, sigma = signal_and_noise(grid.clock[i])
        # The candidates come from the Gaussian factor of q, so their weights follow π.
        y = (x + sigma * normal(rng, candidates, *x.shape, dtype=x.dtype)) / alpha
        weights = log_prob(y.flatten(0, 1)).view(candidates, -1, 1).softmax(0)
        signal = alpha * (weights * y).sum(0)
        if refine:
            signal = refine(y, weights, x, alpha, sigma)
        return grid.betas[i] * (signal - x) / sigma**2

    return control


def langevin_control(
    log_prob: LogProb,
    grid: Grid,
    candidates: int,
    chains: int,
    moves: int,
    step: float,
    rng: Generator,
) -> Control:
    """Z, with E_q[y] from unadjusted Langevin chains that start at resampled candidates."""

    def run_chains(y: Tensor, weights: Tensor, x: Tensor, alpha: float, sigma: float) -> Tensor:
        # A chain starts at the candidate where the cumulative weight passes a uniform level.
        levels = uniform(rng, len(x), chains, dtype=x.dtype)
        chosen = (weights[:-1].cumsum(0) < levels).sum(0)
        y = y[chosen.T, range(len(x))]
        h = 1 / (1 / step + 2 * alpha**2 / sigma**2)  # the Gaussian factor sharpens as σ falls
        total = torch.zeros_like(x)
        for _ in range(moves):
            _, score = value_and_gradient(log_prob, y.flatten(0, 1))
            drift = h * (score.view_as(y) + alpha * (x - alpha * y) / sigma**2)
            tamed = drift / (1 + drift.norm(dim=-1, keepdim=True))  # or steep tails explode
            y = y + tamed + sqrt(2 * h) * normal(rng, *y.shape, dtype=x.dtype)
            total += y.mean(0)
        return alpha * total / moves

    return importance_control(log_prob, grid, candidates, rng, run_chains)
