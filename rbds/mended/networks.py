"""The mended form of u."""

from functools import partial

import torch
from torch import Generator, Tensor

from rbds import bsde
from rbds.bsde.diffusion import Grid
from rbds.bsde.networks import Network, perceptron, time_features
from rbds.mended.settings import Settings
from rbds.targets.base import LogProb
from rbds.tools.calculus import tangent, value_and_gradient

KNEE = 6.0  # this far below its peak, log π gives way to a logarithm of itself


class Model(bsde.Model):
    """u_θ: a normal that hands over to a softened log π, plus a network that sees both."""

    peak: Tensor  # the highest log π that training has met

    def __init__(
        self,
        log_prob: LogProb,
        start: Tensor,
        settings: Settings,
        grid: Grid,
        generator: Generator,
        network: Network | None = None,
    ) -> None:
        super().__init__(log_prob, len(start), grid, generator.device)
        s = self.settings = settings
        network = network or partial(perceptron, [s.width] * s.depth, True, generator)
        self.net = network(self.dim + 7, 1)
        self.register_buffer("peak", log_prob(start[None].double()).detach()[0])

    def forward(self, i: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        # Unless the states are to be differentiated too, log π need not have a second derivative.
        log_prob = self.log_prob if x.requires_grad else partial(tangent, self.log_prob)
        return value_and_gradient(partial(self.u, i, log_prob=log_prob), x)

    def u(self, i: Tensor, x: Tensor, log_prob: LogProb | None = None) -> Tensor:
        log_pi = (log_prob or self.log_prob)(x.double())
        if self.training:
            self.peak = self.peak.maximum(log_pi.detach().max())
        soft = KNEE * ((log_pi - self.peak) / KNEE).asinh().to(x)[:, None]
        t = i.to(x) / self.grid.steps
        radius = x.norm(dim=1, keepdim=True)
        # log π is a guide only at low noise. The factors on the inputs were found by trial.
        fade = t[:, None] ** 3 / 3
        share = t[:, None] ** 6
        inputs = torch.cat([2 * x, 2 * radius, time_features(1 - t), fade * soft], 1)
        shape = torch.lerp(-(radius**2) / 2, soft, share) + self.net(inputs)
        u = self.peak - self.dim * self.clock[i] + shape[:, 0]
        return torch.where(i == self.grid.steps, log_pi, u)
