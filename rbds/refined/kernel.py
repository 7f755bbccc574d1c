"""The reverse diffusion within a chart: its noise levels, its kernel, its weight and its loss.

At level i the state is α_i y + σ_i ε, where y is a draw of the chart's piece. Level 0 is the
piece itself, and the last level is close to N(0, I).
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from rbds.diffusion import log_normal
from rbds.randomness import integers, normal
from rbds.refined.network import Network

_TOP_NOISE = 5.0  # σ/α at the last level. Mean and variance already match, so little is left.


class Shape(NamedTuple):
    """The size of a kernel."""

    levels: int
    width: int
    coordinate_width: int  # 0 for no per-coordinate network
    learn_variance: bool


class Kernel(nn.Module):
    """Gaussian steps from level i + 1 down to level i. Untrained, they keep N(0, I) exactly."""

    fisher: Tensor  # F: the mean squared score, by chart and coordinate
    alpha: Tensor
    sigma: Tensor

    def __init__(self, shape: Shape, fisher: Tensor, finest: float, generator: Generator) -> None:
        super().__init__()
        self.shape = shape
        ratios = torch.linspace(math.log(finest), math.log(_TOP_NOISE), shape.levels).exp()
        ratios = torch.cat([ratios.new_zeros(1), ratios])
        self.register_buffer("fisher", fisher)
        self.register_buffer("alpha", (1 + ratios**2).rsqrt())
        self.register_buffer("sigma", ratios * self.alpha)
        charts, dim = fisher.shape
        self.network = Network(dim, charts, *shape[:3], generator)
        self.to(generator.device, torch.float32)

    def forward_step(self, i: Tensor) -> tuple[Tensor, Tensor]:
        """a and v of the exact noising step N(a y, v) from level i to level i + 1."""
        a = self.alpha[i + 1] / self.alpha[i]
        return a[:, None], (self.sigma[i + 1] ** 2 - (a * self.sigma[i]) ** 2)[:, None]

    def reverse_step(self, y: Tensor, i: Tensor, chart: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The step down to level i has mean a y + √v shift and standard deviation √v exp(stretch).

        `chart` is what `context` returned. The levels `i` are one for each row, or one for all.
        """
        fisher, *embeddings = chart
        alpha, sigma = self.alpha[i + 1, None], self.sigma[i + 1, None]
        # The size that the score can have at this level, in units of one step's noise.
        gain = alpha * (self.forward_step(i)[1] / (alpha**2 / fisher + sigma**2)).sqrt()
        shift, stretch = self.network(y, i, embeddings)
        stretch = 2 * (gain * stretch / 4).tanh() * self.shape.learn_variance
        return 8 * (gain * shift / 8).tanh(), stretch

    def context(self, labels: Tensor) -> list[Tensor]:
        """What stays the same along the paths of these charts."""
        return [self.fisher[labels], *self.network.embed(labels)]

    def _levels(self) -> tuple[Tensor, ...]:
        return torch.arange(self.shape.levels, device=self.alpha.device).split(1)

    @torch.no_grad()
    def generate(self, labels: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Run the sampler. Returns y at level 0, and log(noising law / sampling law) of the path."""
        chart = self.context(labels)
        y = normal(generator, len(labels), self.fisher.shape[1], dtype=self.alpha.dtype)
        log_ratio = -log_normal(y.double())
        for i in reversed(self._levels()):
            (a, v), (shift, stretch) = self.forward_step(i), self.reverse_step(y, i, chart)
            noise = normal(generator, *y.shape, dtype=y.dtype)
            step = shift + stretch.exp() * noise
            back = v.sqrt() * y - a * step  # the noise with which the noising step returns to y
            log_ratio += (stretch + (noise.square() - back.square()) / 2).sum(1)
            y = a * y + v.sqrt() * step
        return y.double(), log_ratio

    @torch.no_grad()
    def retrace(self, y: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """The same log ratio, for paths that are noised from the given points."""
        chart, log_ratio, y = self.context(labels), y.new_zeros(len(y)), y.to(self.alpha)
        for i in self._levels():
            (a, v), back = self.forward_step(i), normal(generator, *y.shape, dtype=y.dtype)
            y, step = a * y + v.sqrt() * back, v.sqrt() * y - a * back
            shift, stretch = self.reverse_step(y, i, chart)
            noise = (step - shift) * (-stretch).exp()
            log_ratio += (stretch + (noise.square() - back.square()) / 2).sum(1)
        return log_ratio - log_normal(y.double())

    def loss(self, clean: Tensor, score: Tensor | None, labels: Tensor, rng: Generator) -> Tensor:
        """Least squares for the mean of a step, and Gaussian likelihood for its variance."""
        i = integers(rng, self.shape.levels, len(clean))
        noise = normal(rng, *clean.shape, dtype=clean.dtype)
        alpha, sigma, (a, v) = self.alpha[i + 1, None], self.sigma[i + 1, None], self.forward_step(i)
        y, chart = alpha * clean + sigma * noise, self.context(labels)
        shift, stretch = self.reverse_step(y, i, chart)

        denoising = blended = -noise / sigma
        if score is not None:
            blended = torch.lerp(score / alpha, denoising, sigma**2 / (alpha**2 / chart[0] + sigma**2))
        precision = (-2 * stretch).exp()
        mean_error = (v.sqrt() * (blended + y) / a - shift).square() * precision.detach()
        # Given the clean point, the step is Gaussian, so its second moment is known exactly.
        miss = v.sqrt() * (denoising + y) / a - shift.detach()
        second_moment = miss.square() + (self.sigma[i, None] / sigma) ** 2
        per_coordinate = (mean_error + second_moment * precision) / 2 + stretch
        return self.shape.levels * per_coordinate.sum(1).mean()
