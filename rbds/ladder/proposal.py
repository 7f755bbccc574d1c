"""The proposal: drawing from it, retracing other points through it, and weighing both."""

import math
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.density.problem import Stored
from rbds.ladder.correctors.screen import Screen
from rbds.ladder.mixture.coordinates import Coordinates
from rbds.mcmc.components import Components
from rbds.mcmc.moves import Target, move
from rbds.mcmc.sample import Sample, pool, round_size
from rbds.tools.randomness import systematic

THIN = math.log(10)  # the log weight above which the mixture counts as thin


class Corrector(Protocol):
    """A way to bring the draws of a mixture `q` nearer to the `target`, with exact weights."""

    @property
    def cost(self) -> int:
        """The most evaluations that it spends on one draw."""

    def draw(
        self, target: Target, q: Components, labels: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        """A point for each label, and its log ratio, as in `Components.draw`."""

    def retrace(self, target: Target, q: Components, z: Tensor, rng: Generator) -> Tensor:
        """The log of (weight / π) that the points would have had, had they been drawn."""

    def stored(self) -> Stored:
        """Its part of a saved sampler."""


class Proposal(NamedTuple):
    """Pick a component by its mass, draw from it, correct the draw, and undo the coordinates."""

    components: Components
    coordinates: Coordinates = Coordinates()
    corrector: Corrector | None = None
    chances: Tensor | None = None  # of picking each component, if not its mass, as in older files

    @property
    def masses(self) -> Tensor:
        return self.components.masses if self.chances is None else self.chances

    @property
    def cost(self) -> int:
        """The most evaluations that one draw takes."""
        return 1 if self.corrector is None else 1 + self.corrector.cost

    @property
    def screen(self) -> Screen | None:
        """The corrector, if it is the one kind whose draws have a known density."""
        return self.corrector if isinstance(self.corrector, Screen) else None

    def log_prob(self, y: Tensor) -> Tensor:
        """`log_q`, as a density of y."""
        z, log_slope = self.coordinates.straighten(y)
        return (self.log_q(z) + log_slope).nan_to_num(-math.inf, neginf=-math.inf)

    def log_q(self, z: Tensor) -> Tensor:
        """The log-density of the mixture, or very nearly that of its screened draws."""
        q = self.components
        return q.log_prob(z) if self.screen is None else self.screen.log_prob(q, z)

    def draw(
        self, density: Density, labels: Tensor, evaluate: Target, rng: Generator
    ) -> tuple[Points, Tensor]:
        """A point from each component of `labels`, as `evaluate` gives it, and its log weight."""
        if self.corrector is None:
            z, log_ratio = self.components.draw(labels, rng)
        else:
            z, log_ratio = self.corrector.draw(self._exactly(density), self.components, labels, rng)
        y, log_slope = self.coordinates.restore(z)
        points = evaluate(y)
        return points, points.log_p + log_ratio + log_slope - self.masses.log()[labels]

    def retrace(self, density: Density, points: Points, rng: Generator) -> Tensor:
        """The log weights that the given points of π would have had, had they been drawn."""
        q = self.components
        z, log_slope = self.coordinates.straighten(points.x)
        if self.corrector is None:
            return points.log_p - log_slope - q.log_prob(z)
        return points.log_p - log_slope + self.corrector.retrace(self._exactly(density), q, z, rng)

    def renew(self, density: Density, points: Points, moves: int, rng: Generator) -> Points:
        """Moves that leave π invariant, made in these coordinates and components."""
        starts = self.coordinates.pull(points)
        blind = density.gradient_free
        ends = move(self.target(density), starts, self.components, moves, rng, blind=blind)
        return self.coordinates.push(ends)

    def target(self, density: Density) -> Target:
        """The density of z."""
        return partial(self.coordinates.evaluate, density.evaluate)

    def _exactly(self, density: Density) -> Target:
        """The same, with no sound point given up: weights depend on every one."""
        return partial(self.coordinates.evaluate, lambda y: density.raw(y).broken_as_zero())


def weigh(
    density: Density,
    proposal: Proposal,
    chains: Points | None,
    generator: Generator,
    count: int | None = None,
) -> Sample:
    """New draws of the proposal, and the `chains` from π, weighted together as one sample of π."""

    def evaluate(y: Tensor) -> Points:
        if chains is not None:
            return faults.audit(density, density.raw(y), chains)
        return density.evaluate(y)

    if count is None:
        count = round_size(density.dim)
    labels = systematic(generator, proposal.masses, count)
    points, log_weights = proposal.draw(density, labels, evaluate, generator)
    if chains is not None:
        points = points.join(chains)
        log_weights = torch.cat([log_weights, proposal.retrace(density, chains, generator)])
    return pool(points, log_weights, count)
