"""The reverse diffusion within a chart: its noise levels, its kernel, its weight and its loss.

At level i the state is α_i y + σ_i ε, where y is a draw of the chart's piece. Level 0 is the
piece itself, and the last level is close to N(0, I).
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from rbds.refined.diffusion.network import Network
from rbds.tools.randomness import integers, log_normal, normal

_TOP_NOISE = 5.0  # σ/α at the last level. Mean and variance already match, so little is left.


class Shape(NamedTuple):
    """The size of a kernel."""

    levels: int
    width: int
    coordinate_width: int  # 0 for no per-coordinate network
    learn_variance: bool


class Level(NamedTuple):
    """The step between levels i and i + 1. Going up, it is exactly N(a y, v)."""

    i: Tensor
    a: Tensor
    root_v: Tensor
    alpha: Tensor  # at level i + 1
    sigma: Tensor  # at level i + 1


class Kernel(nn.Module):
    """Gaussian steps from level i + 1 down to level i. Untrained, they keep N(0, I) exactly."""

    fisher: Tensor  # F: the mean squared score, by chart and coordinate
    alpha: Tensor
    sigma: Tensor

    def __init__(self, shape: Shape, fisher: Tensor, finest: float, generator: Generator) -> None:
        super().__init__()
        self.shape = shape
        ends = math.log(finest), math.log(_TOP_NOISE)
        ratios = torch.linspace(*ends, shape.levels, device=generator.device).exp()
        ratios = torch.cat([ratios.new_zeros(1), ratios])
        self.register_buffer("fisher", fisher)
        self.register_buffer("alpha", (1 + ratios**2).rsqrt())
        self.register_buffer("sigma", ratios * self.alpha)
        charts, dim = fisher.shape
        self.network = Network(dim, charts, *shape[:3], generator)
        self.to(generator.device, torch.float32)

    @cached_property
    def _table(self) -> Tensor:
        """The fields of `Level`, one row for each step."""
        a = self.alpha[1:] / self.alpha[:-1]
        root_v = (self.sigma[1:] ** 2 - (a * self.sigma[:-1]) ** 2).sqrt()
        return torch.stack([a, root_v, self.alpha[1:], self.sigma[1:]])[..., None]

    def level(self, i: Tensor) -> Level:
        """The constants of the steps `i`: one for each row, or one for all."""
        return Level(i, *self._table[:, i])

    def reverse_step(self, y: Tensor, level: Level, chart: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The step down has mean a y + √v shift, and standard deviation √v exp(stretch)."""
        fisher, *embeddings = chart
        # The size that the score can have at this level, in units of one step's noise.
        gain = level.alpha * level.root_v * (level.alpha**2 / fisher + level.sigma**2).rsqrt()
        shift, stretch = self.network(y, level.i, embeddings)
        shift, stretch = 8 * (gain / 8 * shift).tanh(), 2 * (gain / 4 * stretch).tanh()
        return shift, stretch if self.shape.learn_variance else 0 * stretch

    def context(self, labels: Tensor) -> list[Tensor]:
        """What stays the same along the paths of these charts."""
        labels = labels[:1] if len(self.fisher) == 1 else labels
        return [self.fisher[labels], *self.network.embed(labels)]

    def _levels(self) -> list[Level]:
        steps = torch.arange(self.shape.levels, device=self.alpha.device)
        return [self.level(i) for i in steps.split(1)]

    @torch.no_grad()
    def generate(self, labels: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Run the sampler. Returns y at level 0, and the path's log(noising / sampling law)."""
        chart = self.context(labels)
        y = normal(generator, len(labels), self.fisher.shape[1], dtype=self.alpha.dtype)
        log_ratio = -log_normal(y.double())
        for level in reversed(self._levels()):
            shift, stretch = self.reverse_step(y, level, chart)
            noise = normal(generator, *y.shape, dtype=y.dtype)
            step = shift + stretch.exp() * noise
            back = level.root_v * y - level.a * step  # the noise that would lead back to y
            log_ratio += (stretch + (noise.square() - back.square()) / 2).sum(1)
            y = level.a * y + level.root_v * step
        return y.double(), log_ratio

    @torch.no_grad()
    def retrace(self, y: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """The same log ratio, for paths that are noised from the given points."""
        chart, log_ratio, y = self.context(labels), y.new_zeros(len(y)), y.to(self.alpha)
        for level in self._levels():
            back = normal(generator, *y.shape, dtype=y.dtype)
            y, step = level.a * y + level.root_v * back, level.root_v * y - level.a * back
            shift, stretch = self.reverse_step(y, level, chart)
            noise = (step - shift) * (-stretch).exp()
            log_ratio += (stretch + (noise.square() - back.square()) / 2).sum(1)
        return log_ratio - log_normal(y.double())

    def loss(self, clean: Tensor, score: Tensor | None, labels: Tensor, rng: Generator) -> Tensor:
        """Least squares for the mean of a step, and Gaussian likelihood for its variance."""
        level = self.level(integers(rng, self.shape.levels, len(clean)))
        _, a, root_v, alpha, sigma = level
        noise = normal(rng, *clean.shape, dtype=clean.dtype)
        y, chart = alpha * clean + sigma * noise, self.context(labels)
        shift, stretch = self.reverse_step(y, level, chart)

        # Two unbiased estimates of the score at y, and the blend of them with the least variance.
        denoising = blended = -noise / sigma
        share = torch.ones_like(sigma)
        if score is not None:
            share = sigma**2 / (alpha**2 / chart[0] + sigma**2)
            blended = torch.lerp(score / alpha, denoising, share)
        miss, denoising_miss = (root_v / a * (s + y) - shift for s in (blended, denoising))
        # The covariance of the two gives the Hessian, and so the variance of the true step.
        variance = (miss * denoising_miss).detach() + (1 - share * (root_v / sigma) ** 2) / a**2
        precision = (-2 * stretch).exp()
        per_coordinate = (miss.square() * precision.detach() + variance * precision) / 2 + stretch
        return per_coordinate.sum() * (self.shape.levels / len(clean))
