"""The reverse diffusion within a component: its noise levels, its kernel, its weight and its loss.

At level i the state is α_i y + σ_i ε, where y is a draw of the component's piece. Level 0 is the
piece itself, and the last level is close to N(0, I).
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from rbds.density.problem import Stored
from rbds.mcmc.components import Components
from rbds.mcmc.moves import Target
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

    fisher: Tensor  # F: the mean squared score, by component and coordinate
    alpha: Tensor
    sigma: Tensor
    cost = 0  # in evaluations of the density

    def __init__(self, shape: Shape, fisher: Tensor, finest: float, generator: Generator) -> None:
        super().__init__()
        self.shape = shape
        ends = math.log(finest), math.log(_TOP_NOISE)
        ratios = torch.linspace(*ends, shape.levels, device=generator.device).exp()
        ratios = torch.cat([ratios.new_zeros(1), ratios])
        self.register_buffer("fisher", fisher)
        self.register_buffer("alpha", (1 + ratios**2).rsqrt())
        self.register_buffer("sigma", ratios * self.alpha)
        components, dim = fisher.shape
        self.network = Network(dim, components, *shape[:3], generator)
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

    def reverse_step(
        self, y: Tensor, level: Level, component: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The step down has mean a y + √v shift, and standard deviation √v exp(stretch)."""
        fisher, *embeddings = component
        # The size that the score can have at this level, in units of one step's noise.
        gain = level.alpha * level.root_v * (level.alpha**2 / fisher + level.sigma**2).rsqrt()
        shift, stretch = self.network(y, level.i, embeddings)
        shift = 8 * (gain / 8 * shift).tanh()
        stretch = 2 * (gain / 4 * stretch).tanh()
        return shift, stretch if self.shape.learn_variance else 0 * stretch

    def context(self, labels: Tensor) -> list[Tensor]:
        """What stays the same along the paths of these components."""
        labels = labels[:1] if len(self.fisher) == 1 else labels
        return [self.fisher[labels], *self.network.embed(labels)]

    def _levels(self) -> list[Level]:
        steps = torch.arange(self.shape.levels, device=self.alpha.device)
        return [self.level(i) for i in steps.split(1)]

    @torch.no_grad()
    def generate(self, labels: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Run the sampler. Returns y at level 0, and the path's log(noising / sampling law)."""
        component = self.context(labels)
        y = normal(generator, len(labels), self.fisher.shape[1], dtype=self.alpha.dtype)
        log_ratio = -log_normal(y.double())
        for level in reversed(self._levels()):
            shift, stretch = self.reverse_step(y, level, component)
            noise = normal(generator, *y.shape, dtype=y.dtype)
            step = shift + stretch.exp() * noise
            back = level.root_v * y - level.a * step  # the noise that would lead back to y
            log_ratio += (stretch + (noise.square() - back.square()) / 2).sum(1)
            y = level.a * y + level.root_v * step
        return y.double(), log_ratio

    @torch.no_grad()
    def noised(self, y: Tensor, labels: Tensor, generator: Generator) -> Tensor:
        """The same log ratio, for paths that are noised from the given points."""
        component = self.context(labels)
        log_ratio = y.new_zeros(len(y))
        y = y.to(self.alpha)
        for level in self._levels():
            back = normal(generator, *y.shape, dtype=y.dtype)
            step = level.root_v * y - level.a * back  # the one that would lead back down to y
            y = level.a * y + level.root_v * back
            shift, stretch = self.reverse_step(y, level, component)
            noise = (step - shift) * (-stretch).exp()
            log_ratio += (stretch + (noise.square() - back.square()) / 2).sum(1)
        return log_ratio - log_normal(y.double())

    def draw(
        self, target: Target | None, q: Components, labels: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        """As `Components.draw`. A component that it has not learnt keeps its normal law."""
        y = q.means.new_empty(len(labels), q.means.shape[1])
        log_ratio = y.new_empty(len(y))
        plain = labels >= len(self.fisher)
        for rows in self._learnt(labels):
            y[rows], log_ratio[rows] = self.generate(labels[rows], rng)
        y[plain] = normal(rng, int(plain.sum()), y.shape[1])
        log_ratio[plain] = -log_normal(y[plain])
        x = q.to_global(y, labels)
        return x, log_ratio + q.log_piece(x, labels)

    def retrace(self, target: Target, q: Components, z: Tensor, rng: Generator) -> Tensor:
        labels = q.assign(z, rng)
        y = q.to_local(z, labels)
        log_ratio = -log_normal(y)
        for rows in self._learnt(labels):
            log_ratio[rows] = self.noised(y[rows], labels[rows], rng)
        return log_ratio + q.log_piece(z, labels) - q.masses.log()[labels]

    def _learnt(self, labels: Tensor) -> tuple[Tensor, ...]:
        """The rows whose component it knows, in blocks whose activations stay in the cache."""
        rows = (labels < len(self.fisher)).nonzero()[:, 0]
        if not len(rows):
            return ()
        return rows.split(max(256, min(2048, 8192 // self.fisher.shape[1])))

    def stored(self) -> Stored:
        return {"shape": self.shape._asdict()}, {"kernel": self.state_dict()}

    def __str__(self) -> str:
        return f"noise levels: {self.shape.levels}"

    def loss(self, clean: Tensor, score: Tensor | None, labels: Tensor, rng: Generator) -> Tensor:
        """Least squares for the mean of a step, and Gaussian likelihood for its variance."""
        level = self.level(integers(rng, self.shape.levels, len(clean)))
        _, a, root_v, alpha, sigma = level
        noise = normal(rng, *clean.shape, dtype=clean.dtype)
        y = alpha * clean + sigma * noise
        component = self.context(labels)
        shift, stretch = self.reverse_step(y, level, component)

        # Two unbiased estimates of the score at y, and the blend of them with the least variance.
        denoising = -noise / sigma
        blended = denoising
        share = torch.ones_like(sigma)
        if score is not None:
            share = sigma**2 / (alpha**2 / component[0] + sigma**2)
            blended = torch.lerp(score / alpha, denoising, share)
        miss = root_v / a * (blended + y) - shift
        denoising_miss = root_v / a * (denoising + y) - shift
        # The covariance of the two gives the Hessian, and so the variance of the true step.
        variance = (miss * denoising_miss).detach() + (1 - share * (root_v / sigma) ** 2) / a**2
        precision = (-2 * stretch).exp()
        per_coordinate = (miss.square() * precision.detach() + variance * precision) / 2 + stretch
        return per_coordinate.sum() * (self.shape.levels / len(clean))
