"""Resampled importance sampling (Talbot, Cline and Egbert, 2005), with a network as its screen.

The network has learnt the density's values, and so can spare it poor draws.
For each draw, the mixture q offers m candidates. One is picked in proportion to its appeal a, a
guess at its weight, and only that one is evaluated. Its weight is π / (q a), times the mean appeal
of all m. The mean weight is then ∫π whatever a is: a poor network costs efficiency alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from rbds.density.problem import Stored
from rbds.mcmc.components import Components
from rbds.mcmc.moves import Target
from rbds.tools.optimiser import Optimiser
from rbds.tools.randomness import categorical, linear, normal, uniform

CANDIDATES = 64  # the noise of their mean appeal then costs a tenth of the ESS, if q's is 0.15
_LEAST = 0.05  # appeal of a candidate, which bounds the harm of too low a guess
_MOST = 30.0  # appeal of a candidate, which bounds the harm of too high a guess
_WIDTH = 64
_STEPS = 3000
_BATCH = 128
_RATE = 0.01
_WARM_UP = 50  # steps
_SHARPNESS = 3.0  # the scale of the first layer, which must show thin shapes
_TRUST = 0.9  # the power of a guessed weight that serves as the appeal
_DEEP = 50.0  # nats below the top. How much lower a point lies is not worth learning.
_KNEE = 4.0  # nats below the top, from where on errors count for less
_BLOCK = 4096  # candidates that the network sees at a time, which then stay in the cache
_SCREENED = 256  # draws whose candidates are held at a time


class Screen(NamedTuple):
    """The network gives the root of the depth of log π below `top`, from (z - centre) / scale."""

    centre: Tensor
    scale: Tensor
    first: Tensor  # each layer's matrix, with its bias as the last column
    hidden: Tensor
    last: Tensor
    top: Tensor  # less log Z
    mean_appeal: Tensor

    @property
    def cost(self) -> int:
        return 0

    def roots(self, z: Tensor) -> Tensor:
        h = ((z - self.centre) / self.scale).float()
        for layer in (self.first, *self.hidden):
            h = nn.functional.silu(torch.addmm(layer[:, -1], h, layer[:, :-1].T))
        return h @ self.last[:-1] + self.last[-1]

    def appeal(self, z: Tensor, log_q: Tensor) -> Tensor:
        roots = torch.cat([self.roots(rows) for rows in z.split(_BLOCK)]).double().clamp_min(0)
        guess = (self.top - _KNEE * (roots.square() - 1) - log_q).mul(_TRUST).exp()
        return guess.nan_to_num(0).clamp_max(_MOST) + _LEAST

    def pick(self, z: Tensor, log_q: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """One of each run of candidates, and the log of (weight / π) for it."""
        appeals = self.appeal(z, log_q).view(-1, CANDIDATES)
        running = appeals.cumsum(1)
        levels = uniform(generator, len(appeals), 1) * running[:, -1:]
        chosen = torch.searchsorted(running, levels)[:, 0].clamp_max(CANDIDATES - 1)
        rows = chosen + CANDIDATES * torch.arange(len(chosen), device=z.device)
        return z[rows], (appeals.mean(1) / appeals.flatten()[rows]).log() - log_q[rows]

    def draw(
        self, target: Target, q: Components, labels: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        sizes = map(len, labels.split(_SCREENED))
        picks = [self.pick(*offers(q, size * CANDIDATES, rng), rng) for size in sizes]
        z, log_ratio = map(torch.cat, zip(*picks, strict=True))
        return z, log_ratio + q.masses.log()[labels]  # as it has picked the components anew

    def retrace(self, target: Target, q: Components, z: Tensor, rng: Generator) -> Tensor:
        return -self.log_prob(q, z)

    def log_prob(self, q: Components, z: Tensor) -> Tensor:
        """The log-density of its draws, if the other candidates have their mean appeal."""
        log_q = q.log_prob(z)
        appeal = self.appeal(z, log_q)
        return log_q + (CANDIDATES * appeal / (appeal + (CANDIDATES - 1) * self.mean_appeal)).log()

    def stored(self) -> Stored:
        return {}, {"screen": self._asdict()}

    def __str__(self) -> str:
        return f"candidates screened: {CANDIDATES}"


def offers(q: Components, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Independent draws of a Gaussian mixture, and its log-density at them."""
    labels = categorical(generator, q.masses, count)
    z = q.to_global(normal(generator, count, q.means.shape[1]), labels)
    return z, q.log_prob(z)


def fit_screen(
    z: Tensor, log_p: Tensor, offered: Tensor, log_q: Tensor, generator: Generator
) -> Screen:
    """From values of the normalised density at z, and some `offered` draws of the mixture."""
    centre = offered.mean(0)
    scale = offered.std(0)
    top = log_p.max()
    wanted = (1 + (top - log_p).clamp_max(_DEEP) / _KNEE).sqrt().float()

    def layer(inputs: int, outputs: int) -> Tensor:
        made = linear(generator, inputs, outputs)
        return torch.cat([made.weight, made.bias[:, None]], 1).detach()

    hidden = torch.stack([layer(_WIDTH, _WIDTH) for _ in range(2)])
    layers = nn.ParameterList([_SHARPNESS * layer(z.shape[1], _WIDTH), hidden, layer(_WIDTH, 1)[0]])
    optimiser = Optimiser(layers, max_norm=10.0)
    deepest = math.sqrt(1 + _DEEP / _KNEE)
    screen = Screen(centre, scale, layers[0], layers[1], layers[2], top, top)
    for step, rows in enumerate(categorical(generator, 1 / wanted, _STEPS * _BATCH).split(_BATCH)):
        with torch.enable_grad():
            errors = screen.roots(z[rows]) - wanted[rows]
            errors = torch.where(wanted[rows] < deepest - 1e-4, errors, errors.clamp_max(0))
            loss = errors.square().mean()
        optimiser.step(loss, _RATE * min((step + 1) / _WARM_UP, 1 - step / _STEPS))
    screen = Screen(*(part.detach().clone() for part in screen))
    return screen._replace(mean_appeal=screen.appeal(offered, log_q).mean())
