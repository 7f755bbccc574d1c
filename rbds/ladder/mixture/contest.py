"""Mixtures that compete: each is fitted to two thirds of a sample, and judged on the rest."""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Generator

from rbds.density import Points
from rbds.draws.weights import quantiles
from rbds.ladder.cost_model import CLOSE_ENOUGH
from rbds.ladder.mixture.clustering import first_guess, improve, regress
from rbds.ladder.mixture.coordinates import Coordinates, Decoupled, Way
from rbds.ladder.mixture.shortcut import MANY_DIM
from rbds.ladder.proposal import Proposal
from rbds.mcmc.components import Components, normalise
from rbds.mcmc.sample import Sample
from rbds.tools.randomness import systematic

FEWEST_POINTS = 3  # of which one can be held out. Fewer have outweighed all the rest.
SLIGHT_KL = 0.06  # nats for each dimension. So thinly spread a KL is a corrector's work.
_HOPELESS = 2.0  # nats of KL, beyond which a corrector does most of the work
# Beyond this KL, chains do not mix and many particles are kin. New coordinates then gain a small
# share of it from chance patterns, which a corrector would have to undo.
_LOST = 10.0
_CHANCE_GAIN = 0.05
_ITERATIONS = 25
_DOUBLINGS_LEFT = 3  # within which a kind of mixture must be able to catch up, at its last gain
_COSTLY_DIM = 5  # in fewer dimensions, trying every kind costs little
_WIDE_RATIO = 4.0  # nats. In heavy tails, a few far points would otherwise decide a variance.


class Criteria(NamedTuple):
    """What a mixture is chosen for."""

    size_penalty: float  # 0.15 means that ten times the parameters must shrink the KL by 30%
    corrected: bool  # whether a corrector must mend what is left, at a price for each component
    points_per_parameter: float
    outgrown: int  # times the components of the best mixture so far, beyond which none is tried
    far_ratio: float  # the limit of `_WIDE_RATIO`, for a mean


SPEED = Criteria(0.15, True, 10, 4, 30.0)
FEW_CALLS = Criteria(0.02, False, 3.3, 16, 8.0)  # time is then cheap, and points are scarce


class Mixture(NamedTuple):
    """Components, the coordinates that they live in, and whether their covariances are diagonal."""

    components: Components
    coordinates: Coordinates = Coordinates()
    diagonal: bool = False
    way: Way = Way.PLAIN  # in which its coordinates were made
    exact: Decoupled | None = None  # if so, the components differ only in the scales

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.components, self.coordinates)


class _Entry(NamedTuple):
    """A mixture, and how it did on held-out points."""

    mixture: Mixture
    log_ratio: float  # the mean of log(π/q), which is log Z + KL(π ‖ q)
    roughness: float  # half its variance within the components, which is that KL once q is close
    as_it_is: bool  # hundreds of exact peaks would only blur if they were refitted


def parameters(count: int, dim: int, diagonal: bool) -> int:
    return count * (1 + dim + (dim if diagonal else dim * (dim + 1) // 2))


class Contest:
    """The mixtures that have been tried on a sample."""

    def __init__(self, sample: Sample, criteria: Criteria, rng: Generator) -> None:
        self.sample = sample
        self.criteria = criteria
        self.rng = rng
        self.entries = list[_Entry]()
        count, self.dim = sample.points.x.shape
        order = torch.randperm(count, generator=rng, device=rng.device)
        self.held = order[: count // 3]
        self.used = order[count // 3 :]
        held = sample.weights[self.held]
        used = sample.weights[self.used]
        self.test_weights = held / held.sum()
        self.weights = used / used.sum()

    @property
    def leader(self) -> _Entry:
        return min(self.entries, key=lambda entry: entry.log_ratio)

    def within(self, kl: float) -> bool:
        return bool(self.entries) and self.leader.roughness < kl

    def particles(self, count: int) -> Points:
        return self.sample.points.take(self.used[systematic(self.rng, self.weights, count)])

    def enter_incumbent(self, mixture: Mixture) -> None:
        """As it is, improved by the points and, if it is only slightly off, by their gradients."""
        points = mixture.coordinates.pull(self.sample.points)
        q = mixture.components
        self._enter(mixture, points, iterations=0)
        self._enter(mixture, points)
        if not mixture.diagonal and self.dim >= MANY_DIM and self.sample.kl < SLIGHT_KL * self.dim:
            used = points.take(self.used)
            q = regress(q, used, self.weights, q.assign(used.x, self.rng))
            self._enter(mixture._replace(components=q), points, iterations=0)

    def enter_fresh(
        self, systems: list[tuple[Coordinates, Way]], count: int, most: int, goal: float
    ) -> None:
        """From `count` components to `most` by doubling, in each system, until one meets `goal`."""
        inside = [coordinates.pull(self.sample.points) for coordinates, _ in systems]
        tracks = dict.fromkeys(product(range(len(systems)), (False, True)), math.inf)
        while count <= most and not (count > 1 and self.within(goal)):
            if self.entries and count > self.criteria.outgrown * len(self.leader.mixture[0]):
                break
            gains = {}
            for (k, diagonal), before in tracks.items():
                if diagonal in self._affordable(count):
                    q = first_guess(inside[k].x[self.used], self.weights, count, diagonal, self.rng)
                    self._enter(Mixture(q, systems[k][0], diagonal, systems[k][1]), inside[k])
                    tracks[k, diagonal] = min(before, self.entries[-1].log_ratio)
                    gains[k, diagonal] = before - tracks[k, diagonal]
            # A kind of mixture drops out once it gains too slowly to catch up with another.
            front = min((tracks[track] for track in gains), default=0.0) + CLOSE_ENOUGH
            for track, gain in gains.items():
                if tracks[track] - front > _DOUBLINGS_LEFT * gain and self.dim >= _COSTLY_DIM:
                    del tracks[track]
            count *= 2

    def winner(self, weighed: bool) -> Mixture:
        """The best for its size. The sample's log Z counts only if it was `weighed` by an entry."""
        best = self.leader
        points, weights, log_z, *_ = self.sample
        kl = max(best.roughness, best.log_ratio - log_z if weighed else 0)
        # What no mixture can fit is left to a corrector, whose every step pays for each component.
        burden = min(kl / _HOPELESS, 1.0) if self.criteria.corrected else 0.0

        def cost(entry: _Entry) -> float:
            q, coordinates, diagonal, *_ = entry.mixture
            penalty = self.criteria.size_penalty * (1 - burden)
            size = parameters(len(q), self.dim, diagonal) ** penalty
            handicap = 1.0
            if kl > _LOST and not coordinates.plain:
                handicap += _CHANCE_GAIN
            size *= len(q) ** burden * handicap
            return float((entry.log_ratio - best.log_ratio + kl + CLOSE_ENOUGH) * size)

        mixture, *_, as_it_is = min(self.entries, key=cost)
        if as_it_is:
            return mixture
        z = mixture.coordinates.straighten(points.x)[0]
        q = improve(mixture.components, mixture.diagonal, z, weights, _ITERATIONS)
        return mixture._replace(components=q)

    def _enter(self, start: Mixture, points: Points, iterations: int = _ITERATIONS) -> None:
        q = improve(start.components, start.diagonal, points.x[self.used], self.weights, iterations)
        z, log_p, _ = points.take(self.held)
        weights = self.test_weights
        shares, log_q = normalise(q.log_joint(z))
        shares = shares.mul_(weights)
        ratio = (log_p - log_q).nan_to_num(torch.inf)
        middle = quantiles(ratio, weights, weights.new_tensor([0.5]))
        mean = float(weights @ ratio.clamp_max(middle + self.criteria.far_ratio))
        ratio = (ratio - middle).clamp(-_WIDE_RATIO, _WIDE_RATIO)
        within = float(weights @ ratio.square() - ((shares @ ratio).square() / shares.sum(1)).sum())
        self.entries.append(_Entry(start._replace(components=q), mean, within / 2, not iterations))

    def _affordable(self, count: int) -> list[bool]:
        """Whether to try full covariances, diagonal ones, or both."""
        if count == 1:
            return [False, True] if len(self.used) > 4 * self.dim else [True]
        most = len(self.used) / self.criteria.points_per_parameter
        kinds = [kind for kind in (False, True) if parameters(count, self.dim, kind) <= most]
        return kinds if self.dim >= MANY_DIM else kinds[:1]
