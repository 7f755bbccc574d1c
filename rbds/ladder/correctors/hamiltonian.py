"""Hamiltonian importance sampling: motion that carries a component towards its piece of π.

With a momentum p, the normal law turns (y, p) in circles. The rest of the log-density is switched
on little by little, as kicks to p. Turns and kicks keep volume, so a path's weight is exact
(Caterini, Doucet and Sejdinovic, 2018). A slight skew only makes the circles wobble, and a slow
enough switch leaves almost no wobble over.
"""

import math
from typing import NamedTuple

from torch import Generator, Tensor

from rbds.density.problem import Stored
from rbds.ladder.correctors.trials import Trials
from rbds.mcmc.components import Components
from rbds.mcmc.moves import Target, limited
from rbds.tools.randomness import log_normal, normal

_KICKS = (3, 6, 9, 14, 20, 30)
_LONG = 9  # kicks
_ENOUGH_IF_LONG = 0.5  # nats of KL. More kicks would then cost more than the draws that they save.
_ANGLE = 0.6  # of the turn between two kicks: a tenth of a circle
_FINER = 0.7  # the factor on an angle that proves too coarse
_MOST_FAILURES = 2  # longer paths that may gain nothing before the trials end


class Hamiltonian(NamedTuple):
    """So many kicks, each at the price of one gradient, and the angle of a turn between two."""

    kicks: int
    angle: float

    @property
    def cost(self) -> int:
        return self.kicks

    def draw(
        self, target: Target, q: Components, labels: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        start = normal(rng, len(labels), q.means.shape[1])
        y, heat = self._run(target, q, start, labels, 1, rng)
        z = q.to_global(y, labels)
        return z, heat - log_normal(start) + q.log_piece(z, labels)

    def retrace(self, target: Target, q: Components, z: Tensor, rng: Generator) -> Tensor:
        labels = q.assign(z, rng)
        start, heat = self._run(target, q, q.to_local(z, labels), labels, -1, rng)
        return -heat - log_normal(start) + q.log_piece(z, labels) - q.masses.log()[labels]

    def _run(
        self, target: Target, q: Components, y: Tensor, labels: Tensor, sign: int, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        """From local coordinates, forwards or back. Returns the ends, and the rise of log N(p)."""
        p = normal(rng, *y.shape)
        first = log_normal(p)
        angle = sign * self.angle

        def kicked(kick: int) -> Tensor:
            x = q.to_global(y, labels)
            strength = angle * kick / (self.kicks + 0.5)
            return p + limited(strength * q.departure(x, target(x).score, y, labels))

        for kick in range(1, self.kicks + 1)[::sign]:
            turn = angle if kick < self.kicks else angle / 2
            cos = math.cos(turn)
            sin = math.sin(turn)
            if sign > 0:
                p = kicked(kick)
            turned = (cos * y).add_(p, alpha=sin)
            p = (cos * p).sub_(y, alpha=sin)
            y = turned
            if sign < 0:
                p = kicked(kick)
        return y, log_normal(p) - first

    def stored(self) -> Stored:
        return {"glide": self}, {}

    def __str__(self) -> str:
        return f"Hamiltonian steps: {self.kicks}"


def try_hamiltonian(trials: Trials, aim: float) -> None:
    """Lengthen the path until the KL meets the `aim`. A long path may stay rougher than a short."""
    trials.density.meter.announce("trying Hamiltonian paths")
    angle = _ANGLE
    failures = 0
    for kicks in _KICKS:
        before = trials.best
        coarse = trials.enter(trials.corrected(Hamiltonian(kicks, angle)))
        if trials.best is before:
            fine = trials.enter(trials.corrected(Hamiltonian(kicks, _FINER * angle)))
            if fine < coarse:
                angle *= _FINER
        if trials.best is before:
            failures += 1
        if failures > _MOST_FAILURES or trials.kl < (aim if kicks < _LONG else _ENOUGH_IF_LONG):
            return
