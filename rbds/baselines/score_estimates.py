"""Reverse diffusion Monte Carlo: estimate the score afresh at every step, and train nothing.

Given the noised state x, the clean point has the density q(y) ∝ π(y) N(x; αy, σ²I), and the
score is (α E_q[y] - x) / σ².
"""

import math

import torch
from torch import Generator, Tensor

from rbds.bsde.diffusion import Control, Grid, signal_and_noise
from rbds.targets.base import LogProb
from rbds.tools.calculus import value_and_gradient
from rbds.tools.randomness import normal, uniform


def _candidates(
    log_prob: LogProb, x: Tensor, alpha: float, sigma: float, count: int, rng: Generator
) -> tuple[Tensor, Tensor]:
    """Draws (count, n, dim) of the Gaussian factor of q, and their weights, which follow π."""
    y = (x + sigma * normal(rng, count, *x.shape, dtype=x.dtype)) / alpha
    return y, log_prob(y.flatten(0, 1)).view(count, -1).softmax(0)


def importance_control(log_prob: LogProb, grid: Grid, candidates: int, rng: Generator) -> Control:
    """Z, with E_q[y] from self-normalised importance sampling."""

    def control(i: int, x: Tensor) -> Tensor:
        alpha, sigma = signal_and_noise(grid.clock[i])
        y, weights = _candidates(log_prob, x, alpha, sigma, candidates, rng)
        return grid.betas[i] * (alpha * (weights[..., None] * y).sum(0) - x) / sigma**2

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

    @torch.no_grad()
    def control(i: int, x: Tensor) -> Tensor:
        alpha, sigma = signal_and_noise(grid.clock[i])
        y, weights = _candidates(log_prob, x, alpha, sigma, candidates, rng)
        levels = uniform(rng, len(x), chains, dtype=x.dtype)
        chosen = torch.searchsorted(weights.cumsum(0).T.contiguous(), levels).clamp_max(
            candidates - 1
        )
        y = y[chosen.T, torch.arange(len(x))]
        total = torch.zeros_like(x)
        h = 1 / (1 / step + 2 * alpha**2 / sigma**2)  # the Gaussian factor sharpens as σ falls
        for _ in range(moves):
            score = value_and_gradient(log_prob, y.flatten(0, 1))[1].view_as(y)
            drift = h * (score + alpha * (x - alpha * y) / sigma**2)
            tamed = drift / (1 + drift.norm(dim=-1, keepdim=True))  # or steep tails explode
            y = y + tamed + math.sqrt(2 * h) * normal(rng, *y.shape, dtype=x.dtype)
            total += y.mean(0)
        return grid.betas[i] * (alpha * total / moves - x) / sigma**2

    return control
