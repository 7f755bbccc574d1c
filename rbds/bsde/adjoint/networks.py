"""A network for P = ∇u and for the diagonal of its slope, and the step that uses both."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.bsde import networks
from rbds.bsde.adjoint.settings import Settings
from rbds.bsde.diffusion import Control, Grid
from rbds.bsde.networks import Network, perceptron, time_features
from rbds.bsde.paths import transport
from rbds.bsde.steps import Transition
from rbds.mcmc.particles import Particles
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal

_STEEPEST = 5.0  # over σ. Noising leaves no score much larger, however steep π is.
_PATHS_FOR_U = 16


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
        network = network or partial(perceptron, [s.width] * s.depth, True, rng)
        self.net = network(2 * self.dim + 5, 5 * self.dim)
        self.register_buffer("information", target.information().float())

    def noise_levels(self, i: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """α and σ at the times t_i, and the s² of the step to t_{i+1}, as columns."""
        now = self.clock[i, None]
        next_ = self.clock[(i + 1).clamp_max(self.grid.steps), None]
        variance = -(-2 * now).expm1()
        step = -(2 * (next_ - now)).expm1()
        return (-now).exp().float(), variance.sqrt().float(), step.float()

    def heads(self, i: Tensor, x: Tensor) -> Heads:
        """With outputs of zero, these are right for N(0, I)."""
        alpha, sigma, step = self.noise_levels(i)
        excess = self.target_score(x).to(x) + x  # what π's score has beyond the normal's
        seen = alpha * (excess / self.information.sqrt()).asinh()
        inputs = torch.cat([x, seen, time_features(i.to(x) / self.grid.steps)], 1)
        shift, pull, gate, bend, blend = self.net(inputs).chunk(5, 1)
        # If π were a normal with this information, the noised score would have this size, and the
        # denoising score would deserve these log odds in the blend.
        size = (self.information / (alpha**2 + sigma**2 * self.information)).sqrt()
        odds = (sigma**2 * self.information / alpha**2).log()
        softening = (1 + (sigma * excess / _STEEPEST) ** 2).sqrt()
        guide = (2 * gate - odds).sigmoid() * excess / softening
        score = alpha * (size * (shift + pull * x) + guide) - x
        log_stretch = (-step).log1p() + (2 * alpha * step * size**2 * bend).asinh()
        return Heads(score, log_stretch, (2 * blend + odds).sigmoid())

    def raw_z(self, i: Tensor, x: Tensor) -> Tensor:
        at_the_end = (i == self.grid.steps)[:, None]
        exact = self.target_score(x).to(x) if at_the_end.any() else 0
        return self.betas[i] * torch.where(at_the_end, exact, self.heads(i, x).score)

    def transition(self, i: Tensor, x: Tensor) -> Transition:
        """The normal with a step's true mean and true variances, (s²/a²)(1 + s² ∂²u)."""
        (score, log_stretch, _) = self.heads(i, x)
        step = self.noise_levels(i)[2]
        a = (self.clock[i + 1, None] - self.clock[i, None]).exp().to(x)
        sd = (step * log_stretch.exp()).sqrt() / a
        return Transition(self.betas[i] * score, (x + step * score) / a, sd)

    def step(self, _: Control, grid: Grid, i: int, x: Tensor) -> Transition:
        """The same, as the solver asks for it. Its `grid` may be the last part of ours."""
        now = i + self.grid.steps - grid.steps
        return self.transition(torch.full((len(x),), now, device=x.device), x)

    @torch.no_grad()
    def u(self, i: Tensor, x: Tensor) -> Tensor:
        """The mean weight of paths from (t_i, x) is the noised density there, whatever P is."""
        if self.training:
            raise ValueError("rbds.bsde.fit learns no u: use model.z, or another method")
        u = x.new_empty(len(x), dtype=torch.float64)
        for k in i.unique().tolist():
            rest = Grid(self.grid.horizon, self.grid.betas[k:], self.grid.clock[k:])
            starts = x[i == k].repeat(_PATHS_FOR_U, 1)
            ends, ratio = transport(self.control, rest, starts, seeded(0, x.device), self.step)
            log_weights = (self.log_prob(ends) + ratio + log_normal(starts)).view(_PATHS_FOR_U, -1)
            u[i == k] = log_weights.logsumexp(0) - math.log(_PATHS_FOR_U) - self.dim * rest.clock[0]
        return u
