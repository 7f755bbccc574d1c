"""A network for P = ∇u and for the diagonal of its slope, and the step that uses both."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.bsde import networks
from rbds.bsde.adjoint.particles import Particles
from rbds.bsde.adjoint.settings import Settings
from rbds.bsde.diffusion import Control, Grid, signals_and_noises
from rbds.bsde.networks import TIME_FEATURES, Network, perceptron, time_features
from rbds.bsde.paths import transport
from rbds.bsde.steps import Transition
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal

# However steep π is, noise of size σ leaves no score much larger than this number over σ.
_STEEPEST = 5.0
_PATHS_FOR_U = 16  # the number of paths from each state by which u is estimated
_OUTPUTS = 5  # of the network, for each coordinate: shift, pull, gate, bend and blend


class NoiseLevels(NamedTuple):
    """The noising at some times t_i, as columns."""

    alpha: Tensor  # the signal that is left of an end point
    sigma: Tensor  # the noise that has been added to it
    step: Tensor  # s², the variance of the noise that is added between t_{i+1} and t_i


class Heads(NamedTuple):
    """What the network says at some states, for each coordinate."""

    score: Tensor
    log_stretch: Tensor  # log(1 + s² ∂²u), where s is the noise of the step that starts here
    blend: Tensor  # from 0 to 1: the denoising score's share in the target of the regression


class Model(networks.Model):
    """The score of N(0, I), plus a correction that can lean on ∇log π. It learns no u."""

    information: Tensor  # the mean square of ∇log π, by coordinate

    def __init__(
        self, target: Particles, s: Settings, grid: Grid, rng: Generator, network: Network | None
    ) -> None:
        super().__init__(target.log_prob, len(target.names), grid, rng.device)
        self.settings = s
        self.target_score = target.score
        if network is None:
            network = partial(perceptron, [s.width] * s.depth, True, rng)
        self.net = network(2 * self.dim + TIME_FEATURES, _OUTPUTS * self.dim)
        self.register_buffer("information", target.information().float())

    def noise_levels(self, i: Tensor) -> NoiseLevels:
        """α, σ and s² at the times t_i. No step follows the last time, so there s² is zero."""
        following = (i + 1).clamp_max(self.grid.steps)
        tick = self.clock[i, None] - self.clock[following, None]
        alpha, sigma = signals_and_noises(self.clock[i, None])
        step = -torch.expm1(-2 * tick)
        return NoiseLevels(alpha.float(), sigma.float(), step.float())

    def heads(self, i: Tensor, x: Tensor) -> Heads:
        """Run the network, and scale its outputs. Outputs of zero are right if π is N(0, I)."""
        alpha, sigma, step = self.noise_levels(i)
        information = self.information

        # The network sees what π's score has beyond that of N(0, I), with large values squashed.
        excess = self.target_score(x).to(x) + x
        seen = alpha * (excess / information.sqrt()).asinh()
        times = time_features(i.to(x) / self.grid.steps)
        outputs = self.net(torch.cat([x, seen, times], 1))
        shift, pull, gate, bend, blend = outputs.chunk(_OUTPUTS, 1)

        # If π were a normal with this information, the noised score would have this size, and the
        # denoising score would deserve these log odds in the blend.
        size = (information / (alpha**2 + sigma**2 * information)).sqrt()
        log_odds = (sigma**2 * information / alpha**2).log()

        # The gate lets a share of the excess through, softened to what the noise can have left.
        softening = (1 + (sigma * excess / _STEEPEST) ** 2).sqrt()
        guide = (2 * gate - log_odds).sigmoid() * excess / softening
        score = alpha * (size * (shift + pull * x) + guide) - x

        # N(0, I) has ∂²u = -1, and so a stretch of 1 - s². The bend corrects that.
        log_stretch = (-step).log1p() + (2 * alpha * step * size**2 * bend).asinh()
        return Heads(score, log_stretch, blend=(2 * blend + log_odds).sigmoid())

    def raw_z(self, i: Tensor, x: Tensor) -> Tensor:
        score = self.heads(i, x).score
        at_the_end = (i == self.grid.steps)[:, None]
        if at_the_end.any():  # no noise is left there, so the score is that of π itself
            score = torch.where(at_the_end, self.target_score(x).to(x), score)
        return self.betas[i] * score

    def transition(self, i: Tensor, x: Tensor) -> Transition:
        """The normal with a step's true mean and true variances, (s²/a²)(1 + s² ∂²u)."""
        score, log_stretch, _ = self.heads(i, x)
        step = self.noise_levels(i).step
        tick = self.clock[i, None] - self.clock[i + 1, None]
        a = torch.exp(-tick).to(x)  # the signal of this one step
        sd = (step * log_stretch.exp()).sqrt() / a
        z = self.betas[i] * score
        mean = (x + step * score) / a
        return Transition(z, mean, sd)

    def step(self, _: Control, grid: Grid, i: int, x: Tensor) -> Transition:
        """`transition`, in the form of a `Step`. The `grid` may be just the last part of ours."""
        skipped = self.grid.steps - grid.steps
        return self.transition(torch.full((len(x),), skipped + i, device=x.device), x)

    @torch.no_grad()
    def u(self, i: Tensor, x: Tensor) -> Tensor:
        """An estimate of u, as the network learns none."""
        if self.training:
            raise ValueError("rbds.bsde.fit learns no u: use model.z, or another method")
        u = x.new_empty(len(x), dtype=torch.float64)
        for k in i.unique().tolist():
            u[i == k] = self._log_noised(k, x[i == k]) - self.dim * self.grid.clock[k]
        return u

    def _log_noised(self, i: int, x: Tensor) -> Tensor:
        """The mean weight of paths from (t_i, x) is the noised density there, for any control."""
        rest = Grid(self.grid.horizon, self.grid.betas[i:], self.grid.clock[i:])
        starts = x.repeat(_PATHS_FOR_U, 1)
        ends, log_ratio = transport(self.control, rest, starts, seeded(0, x.device), self.step)
        # `transport` takes its starts for draws of N(0, I), and divides by that density. Undo it.
        log_weights = self.log_prob(ends) + log_ratio + log_normal(starts)
        return log_weights.view(_PATHS_FOR_U, -1).logsumexp(0) - math.log(_PATHS_FOR_U)
