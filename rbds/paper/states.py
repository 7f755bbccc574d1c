"""Where the residuals are evaluated (the paper's section 4.1)."""

import torch
from torch import Generator, Tensor

from rbds.bsde.diffusion import Control
from rbds.bsde.paths import simulate
from rbds.bsde.states import States
from rbds.paper.networks import Model
from rbds.tools.randomness import integers, normal, uniform


class BroadAndReplayed(States):
    """q_train: broad states, mixed with states that the model's control has led to."""

    def __init__(self, model: Model, box: Tensor, control: Control | None = None) -> None:
        self.model = model
        self.settings = model.settings
        self.control = model.control if control is None else control
        self.low, self.high = box.to(model.betas).T
        self.replay = self.low.new_empty(0)  # `refresh` fills it, as (time, path, coordinate)

    def broad(self, count: int, generator: Generator) -> Tensor:
        """Draws from a mixture of a wide normal and the uniform law on D."""
        s = self.settings
        shape = (count, self.model.dim)
        dtype = self.low.dtype
        gaussian = s.broad_sd * normal(generator, *shape, dtype=dtype)
        in_box = torch.lerp(self.low, self.high, uniform(generator, *shape, dtype=dtype))
        is_gaussian = uniform(generator, count, 1) < s.gaussian_share
        x = torch.where(is_gaussian, gaussian, in_box)
        if s.outside_box == "redraw":
            outside = (x < self.low) | (x > self.high)
            return torch.where(outside, in_box, x)
        if s.outside_box == "clamp":
            return x.clamp(self.low, self.high)
        return x

    def refresh(self, step: int, steps: int, generator: Generator) -> None:
        """Now and then, run the sampler from N(0, I), and keep every state on the way."""
        s = self.settings
        if s.replay_share > 0 and step % s.replay_every == 0:
            start = normal(generator, s.replay_paths, self.model.dim, dtype=self.low.dtype)
            moves = simulate(self.control, self.model.grid, start, generator)
            self.replay = torch.stack([start, *(move.x_next for move in moves)])

    def mixed(self, i: Tensor, replay_share: float, generator: Generator) -> Tensor:
        """For each time t_i, a replayed state with the given chance, or else a broad one."""
        broad = self.broad(len(i), generator)
        if replay_share == 0:
            return broad
        path = integers(generator, self.settings.replay_paths, len(i))
        is_replayed = uniform(generator, len(i), 1) < replay_share
        return torch.where(is_replayed, self.replay[i, path], broad)

    def __call__(self, i: Tensor, generator: Generator) -> Tensor:
        return self.mixed(i, self.settings.replay_share, generator)

    def on_policy(self, i: Tensor, generator: Generator) -> Tensor:
        if self.settings.replay_share == 0:  # then no paths are stored
            return self.broad(len(i), generator)
        return self.mixed(i, 1.0, generator)
