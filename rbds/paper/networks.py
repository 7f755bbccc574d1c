"""The parametrisations of Y and Z (the paper's sections 4 and 4.2)."""

import math
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn

from rbds.calculus import value_and_gradient
from rbds.diffusion import Grid
from rbds.paper.settings import Settings
from rbds.randomness import linear
from rbds.targets.base import LogProb


def perceptron(sizes: list[int], generator: Generator, zero_last_layer: bool) -> nn.Sequential:
    """Linear layers of the given sizes, with SiLU between them."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes[:-1]):
        layers += [linear(generator, inputs, outputs), nn.SiLU()]
    return nn.Sequential(*layers, linear(generator, sizes[-2], sizes[-1], zero=zero_last_layer))


def time_features(s: Tensor) -> Tensor:
    """The five features of the normalised time s = t/T."""
    angle = math.pi * s
    return torch.stack([s, angle.sin(), angle.cos(), (2 * angle).sin(), (2 * angle).cos()], -1)


class Model(nn.Module):
    """u_θ and z_θ. Times are given as grid indices `i`, one for each row of `x`."""

    features_of_time: Tensor
    time_left: Tensor
    betas: Tensor
    clip_level: Tensor

    def __init__(
        self, log_prob: LogProb, dim: int, settings: Settings, grid: Grid, generator: Generator
    ) -> None:
        super().__init__()
        self.log_prob, self.dim, self.settings, self.grid = log_prob, dim, settings, grid
        sizes = [dim + 5 + settings.radius_feature] + [settings.width] * settings.depth
        self.value_net = perceptron([*sizes, 1], generator, settings.zero_last_layer)
        if settings.parametrisation != "gradient":
            self.direct_net = perceptron([*sizes, dim], generator, settings.zero_last_layer)
        s = torch.arange(grid.steps + 1, dtype=torch.float64, device=generator.device) / grid.steps
        self.register_buffer("features_of_time", time_features(s))
        self.register_buffer("time_left", grid.horizon * (1 - s))
        self.register_buffer("betas", s.new_tensor(grid.betas)[:, None])
        self.register_buffer("clip_level", s.new_tensor(settings.clip_start))
        self.to(generator.device, torch.float32)

    def features(self, i: Tensor, x: Tensor) -> Tensor:
        """The inputs of the networks: x, the features of time and, for the rings, ‖x‖."""
        radius = [x.norm(dim=1, keepdim=True)] if self.settings.radius_feature else []
        return torch.cat([x, self.features_of_time[i], *radius], 1)

    def u(self, i: Tensor, x: Tensor) -> Tensor:
        """u_θ = log π + (T - t) NN_θ."""
        return self.log_prob(x) + self.time_left[i] * self.value_net(self.features(i, x))[:, 0]

    def gradient_z(self, i: Tensor, x: Tensor) -> Tensor:
        """β ∇u_θ."""
        return self.betas[i] * value_and_gradient(lambda x: self.u(i, x), x)[1]

    def direct_z(self, i: Tensor, x: Tensor) -> Tensor:
        """β v_θ, where v_θ is a network of its own."""
        return self.betas[i] * self.direct_net(self.features(i, x))

    def hybrid_z(self, i: Tensor, x: Tensor) -> Tensor:
        """The direct Z, handing over to the known terminal value β ∇log π as t nears T."""
        terminal = self.betas[i] * value_and_gradient(self.log_prob, x)[1]
        return torch.lerp(self.direct_z(i, x), terminal, self.handover(i))

    def handover(self, i: Tensor) -> Tensor:
        """(t/T)^p."""
        return self.features_of_time[i, :1] ** self.settings.hybrid_power

    def raw_z(self, i: Tensor, x: Tensor) -> Tensor:
        """z_θ in the chosen parametrisation, before clipping."""
        forms = {"gradient": self.gradient_z, "direct": self.direct_z, "hybrid": self.hybrid_z}
        return forms[self.settings.parametrisation](i, x)

    def clipped(self, z: Tensor) -> Tensor:
        """κ tanh(z / κ), coordinate by coordinate."""
        return self.clip_level * torch.tanh(z / self.clip_level) if self.settings.clip else z

    def adapt_clip_level(self, raw_z: Tensor) -> None:
        """Move κ towards a high quantile of the size of Z."""
        s = self.settings
        quantile = raw_z.detach().abs().quantile(s.clip_quantile)
        aim = (s.clip_margin * quantile).clamp(s.clip_min, s.clip_max)
        self.clip_level = s.clip_smoothing * self.clip_level + (1 - s.clip_smoothing) * aim

    @torch.no_grad()
    def control(self, i: int, x: Tensor) -> Tensor:
        """The clipped Z at time t_i, which drives the sampler."""
        return self.clipped(self.raw_z(torch.full((len(x),), i, device=x.device), x))
