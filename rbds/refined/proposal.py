"""The proposal: drawing from it, retracing other points through it, and weighing both."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.draws.weights import log_mean
from rbds.mcmc.charts import Charts
from rbds.mcmc.moves import Target, move
from rbds.refined.annealing import Annealing
from rbds.refined.diffusion.kernel import Kernel
from rbds.refined.frugal.screen import CANDIDATES, Screen
from rbds.refined.glide import Glide
from rbds.refined.mixture.coordinates import Coordinates
from rbds.tools.randomness import categorical, log_normal, normal, systematic

DRAWS = 8192  # in one round: enough to measure a misfit of 0.01 nats, or a mode of 0.1%
MOST_DIM_IN_FULL = 256  # above it, rounds shrink to fit in memory, and costly devices are left out
_ODD_DRAW = 0.001  # the share of draws with zero density that does not yet suggest a wall
_SCREENED = 256  # draws at a time, whose candidates then stay in the cache
_NO_WEIGHT = 1e-12
_TRUSTED = 0.3  # nats of misfit, below which a large weight is news rather than noise
_NEWS, _LOUDEST = 50.0, 0.01  # such a weight, and the most of the sample that it may claim


def round_size(dim: int) -> int:
    """The draws in one round."""
    return DRAWS * MOST_DIM_IN_FULL // max(dim, MOST_DIM_IN_FULL)


class Proposal(NamedTuple):
    """Pick a chart by its mass, run the kernel in it, and undo the coordinates."""

    charts: Charts
    coordinates: Coordinates = Coordinates()
    kernel: Kernel | None = None
    annealing: Annealing | None = None  # in place of a kernel
    chances: Tensor | None = None  # of picking each chart, if not its mass, as in older files
    glide: Glide | None = None  # in place of a kernel, too
    screen: Screen | None = None  # and so is this

    @property
    def masses(self) -> Tensor:
        return self.charts.masses if self.chances is None else self.chances

    @property
    def cost(self) -> int:
        """The most evaluations that one draw takes."""
        if self.annealing is not None:
            return 2 + self.annealing.stages * self.annealing.stride.leaps
        return 1 + (0 if self.glide is None else self.glide.kicks)

    def log_prob(self, y: Tensor) -> Tensor:
        """`log_q`, as a density of y."""
        z, log_slope = self.coordinates.straighten(y)
        return (self.log_q(z) + log_slope).nan_to_num(-math.inf, neginf=-math.inf)

    def log_q(self, z: Tensor) -> Tensor:
        """The log-density of the mixture, or very nearly that of its screened draws."""
        log_q = self.charts.log_prob(z)
        return log_q if self.screen is None else log_q + self.screen.log_boost(z, log_q)

    def draw(
        self, density: Density, labels: Tensor, evaluate: Target, generator: Generator
    ) -> tuple[Points, Tensor]:
        """A point from each chart of `labels`, as `evaluate` gives it, and its log weight."""
        charts, target = self.charts, self._exactly(density)
        if self.screen is not None:
            z, log_ratio = _screened(charts, self.screen, len(labels), generator)
            log_ratio += self.masses.log()[labels]  # the screen picks the charts anew
        elif self.glide is None:
            z, log_ratio = propose(charts, self.kernel, labels, generator)
        else:
            local = normal(generator, len(labels), density.dim)
            local, log_ratio = self.glide.run(target, charts, local, labels, generator)
            z, log_ratio = _leave_chart(charts, local, log_ratio, labels)
        y, log_slope = self.coordinates.restore(z)
        points = evaluate(y)
        if self.annealing is None:
            return points, points.log_p + log_ratio + log_slope - self.masses.log()[labels]
        ends, log_weights = self.annealing.run(target, charts, target(z), generator)
        return self.coordinates.push(ends), log_weights

    def retrace(self, density: Density, points: Points, generator: Generator) -> Tensor:
        """The log weights that the given points of π would have had, had they been drawn."""
        if self.screen is not None:
            return points.log_p - self.log_prob(points.x)
        if self.annealing is not None:
            starts, target = self.coordinates.pull(points), self._exactly(density)
            return self.annealing.run(target, self.charts, starts, generator, backwards=True)[1]
        charts, (z, log_slope) = self.charts, self.coordinates.straighten(points.x)
        if self.kernel is None and self.glide is None:
            return points.log_p - log_slope - self.log_q(z)
        labels = charts.assign(z, generator)
        local = charts.to_local(z, labels)
        log_ratio = -log_normal(local)
        if self.glide is not None:
            target = self._exactly(density)
            log_ratio = self.glide.run(target, charts, local, labels, generator, backwards=True)[1]
        elif self.kernel is not None:
            for rows in _learnt(self.kernel, labels):
                log_ratio[rows] = self.kernel.retrace(local[rows], labels[rows], generator)
        log_ratio += charts.log_volumes[labels] + charts.log_share(z, labels)
        return points.log_p - log_slope + log_ratio - self.masses.log()[labels]

    def renew(self, density: Density, points: Points, moves: int, generator: Generator) -> Points:
        """Moves that leave π invariant, made in these coordinates and charts."""
        starts = self.coordinates.pull(points)
        return self.coordinates.push(
            move(self.target(density), starts, self.charts, moves, generator, blind=density.frugal)
        )

    def target(self, density: Density) -> Target:
        """The density of z."""
        return partial(self.coordinates.evaluate, density.evaluate)

    def _exactly(self, density: Density) -> Target:
        """The same, with no sound point given up: weights depend on every one."""
        return partial(self.coordinates.evaluate, lambda y: density.raw(y).mended())


def offers(charts: Charts, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Independent draws of a Gaussian mixture, and its log-density at them."""
    labels = categorical(generator, charts.masses, count)
    z = charts.to_global(normal(generator, count, charts.means.shape[1]), labels)
    return z, charts.log_prob(z)


def _screened(
    charts: Charts, screen: Screen, count: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    sizes = [min(_SCREENED, count - start) for start in range(0, count, _SCREENED)]
    picks = [screen.pick(*offers(charts, n * CANDIDATES, generator), generator) for n in sizes]
    z, log_ratio = map(torch.cat, zip(*picks, strict=True))
    return z, log_ratio


def _learnt(kernel: Kernel, labels: Tensor) -> tuple[Tensor, ...]:
    """The rows whose chart the kernel knows, in blocks whose activations stay in the cache."""
    charts, dim = kernel.fisher.shape
    rows = (labels < charts).nonzero()[:, 0]
    return rows.split(max(256, min(2048, 8192 // dim))) if len(rows) else ()


def propose(
    charts: Charts, kernel: Kernel | None, labels: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Draw a point in each chart of `labels`. Returns x, and the log of (weight / π(x)).

    The mean weight in chart k is the mass of its piece. In a chart that has no kernel, the draws
    follow its margins or, like those of an untrained kernel, the standard normal.
    """
    y = charts.means.new_empty(len(labels), charts.means.shape[1])
    log_ratio, plain = y.new_empty(len(y)), torch.ones_like(labels, dtype=torch.bool)
    if kernel is not None:
        for rows in _learnt(kernel, labels):
            y[rows], log_ratio[rows] = kernel.generate(labels[rows], generator)
            plain[rows] = False
    if charts.margins is not None:
        for k in range(len(charts.margins.heights)):
            rows = (labels == k).nonzero()[:, 0]
            y[rows], log_q = charts.margins.draw(k, len(rows), generator)
            log_ratio[rows], plain[rows] = -log_q, False
    y[plain] = standard = normal(generator, int(plain.sum()), y.shape[1])
    log_ratio[plain] = -log_normal(standard)
    return _leave_chart(charts, y, log_ratio, labels)


def _leave_chart(
    charts: Charts, y: Tensor, log_ratio: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor]:
    x = charts.to_global(y, labels)
    return x, log_ratio + charts.log_volumes[labels] + charts.log_share(x, labels)


class Sample(NamedTuple):
    """A weighted sample of π, and what it says of the proposal that it was weighed against."""

    points: Points
    weights: Tensor  # sum to one
    log_z: float
    misfit: float  # KL(π ‖ proposal), over whole paths if there is a kernel
    log_z_of_draws: float  # from the proposal's draws alone: rarely much too high
    hits_walls: bool  # whether more than the odd draw had zero density

    def resample(self, count: int, generator: Generator) -> Points:
        return self.points.take(systematic(generator, self.weights, count))


def weigh(
    density: Density,
    proposal: Proposal,
    chains: Points | None,
    generator: Generator,
    audit: bool = True,
    count: int | None = None,
) -> Sample:
    """New draws of the proposal, and the `chains` from π, weighted together as one sample of π."""

    def evaluate(y: Tensor) -> Points:
        if audit and chains is not None:
            return faults.audit(density, density.raw(y), chains)
        return density.evaluate(y)

    count = count or round_size(density.dim)
    labels = systematic(generator, proposal.masses, count)
    points, log_weights = proposal.draw(density, labels, evaluate, generator)
    if chains is not None:
        points = points.join(chains)
        log_weights = torch.cat([log_weights, proposal.retrace(density, chains, generator)])
    return pool(points, log_weights.nan_to_num(-math.inf, math.inf, -math.inf), count)


def pool(points: Points, log_weights: Tensor, count: int, ratios: Tensor | None = None) -> Sample:
    """One sample of π, from `count` weighted draws and, after them, any number of chains.

    The misfit is that of the weights, or of other log `ratios` π/q.
    """
    hits_walls = float(points.log_p[:count].isinf().double().mean()) > _ODD_DRAW
    log_z = log_z_of_draws = log_mean(log_weights[:count])
    chains = len(log_weights) - count
    weights, log_z = bridge(log_weights, chains) if chains else (log_weights.softmax(0), log_z)
    kept = weights > _NO_WEIGHT
    misfit = float(weights[kept] @ ((log_weights if ratios is None else ratios)[kept] - log_z))
    if chains and misfit < _TRUSTED:
        # The bridge lets a draw count as one chain at most, however much mass it has met.
        own = (log_weights[:count] - log_z - math.log(count)).exp().clamp_max(_LOUDEST)
        weights[:count] = torch.where(
            own > _NEWS / count, own.maximum(weights[:count]), weights[:count]
        )
        weights /= weights.sum()
    return Sample(points.take(kept), weights[kept], log_z, misfit, log_z_of_draws, hits_walls)


def bridge(log_weights: Tensor, from_target: int) -> tuple[Tensor, float]:
    """Weights for a pooled sample, of which `from_target` points came from π. Also log Z.

    This is bridge sampling. No weight exceeds 1 / from_target, so a poor proposal cannot wipe
    out the chains, while a good one corrects them.
    """
    # The level lies near the weight of that rank, unless the two samples do not overlap at all.
    rank = min(from_target, int(log_weights.isfinite().sum()))
    pivot = float(log_weights.topk(rank).values[-1])
    low, high = pivot - 30, pivot + 30
    for _ in range(20):
        level = (low + high) / 2
        shares = (log_weights - level).sigmoid()
        low, high = (level, high) if float(shares.sum()) > from_target else (low, level)
    return shares / shares.sum(), level + math.log(from_target / (len(log_weights) - from_target))
