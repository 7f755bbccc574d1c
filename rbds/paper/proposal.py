"""Where the residuals are evaluated (the paper's section 4.1)."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.diffusion import Control, simulate
from rbds.paper.networks import Model
from rbds.randomness import integers, normal, uniform
from rbds.targets.base import Box


class Batch(NamedTuple):
    """Grid indices (m,), states (m, dim), and Brownian increments (length, m, dim)."""

    i: Tensor
    x: Tensor
    dw: Tensor


class Proposal:
    """q_train: broad states, mixed with states that the current model visits."""

    def __init__(self, model: Model, box: Box, generator: Generator) -> None:
        self.model, self.settings, self.generator = model, model.settings, generator
        self.dtype = model.betas.dtype
        self.low, self.high = model.betas.new_tensor(box).T
        self.replay = model.betas.new_empty(0)

    def broad(self, count: int) -> Tensor:
        """Draws from a mixture of a wide normal and the uniform law on D."""
        s, shape = self.settings, (count, self.model.dim)
        gaussian = s.broad_sd * normal(self.generator, *shape, dtype=self.dtype)
        in_box = torch.lerp(self.low, self.high, uniform(self.generator, *shape, dtype=self.dtype))
        x = torch.where(uniform(self.generator, count, 1) < s.gaussian_share, gaussian, in_box)
        if s.outside_box == "redraw":
            return torch.where((x < self.low) | (x > self.high), in_box, x)
        return x.clamp(self.low, self.high) if s.outside_box == "clamp" else x

    def refresh(self, control: Control) -> None:
        """Roll out the current model from N(0, I), and keep every state on the way."""
        model, paths = self.model, self.settings.replay_paths
        start = normal(self.generator, paths, model.dim, dtype=self.dtype)
        steps = simulate(control, model.grid, start, self.generator)
        self.replay = torch.stack([step.x for step in steps])

    def draw(self, count: int, length: int, replay_share: float) -> Batch:
        """Pairs (t_i, x) that leave room for `length` steps, with the noise for those steps."""
        grid = self.model.grid
        i = integers(self.generator, grid.steps - length + 1, count)
        x = self.broad(count)
        if replay_share:
            visited = self.replay[i, integers(self.generator, self.settings.replay_paths, count)]
            x = torch.where(uniform(self.generator, count, 1) < replay_share, visited, x)
        noise = normal(self.generator, length, *x.shape, dtype=self.dtype)
        return Batch(i, x, math.sqrt(grid.dt) * noise)

    def batches(self) -> tuple[Batch, Batch | None]:
        """The batch of the local loss, and that of the rollout loss if it is in use."""
        s = self.settings
        local = self.draw(s.batch_size, 1, s.replay_share)
        if not s.rollout_weight:
            return local, None
        on_policy = s.rollout_start == "replay" and s.replay_share > 0
        share = 1.0 if on_policy else s.replay_share
        return local, self.draw(s.rollout_batch, s.rollout_length, share)
