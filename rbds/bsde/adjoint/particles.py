"""A density with particles that follow it: first from the search, then moved and renewed."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.density.bounds import Bounds
from rbds.density.function import LogProb
from rbds.density.problem import LANDMARKS, Landmarks, Stored
from rbds.density.progress import shown
from rbds.density.witness import same_density, witnesses
from rbds.draws.reliability import Check, as_json, from_json
from rbds.draws.weights import effective_share
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.components import moments
from rbds.mcmc.moves import move
from rbds.mcmc.plan import Plan
from rbds.mcmc.search import search
from rbds.mcmc.starts import examine, starting_cloud
from rbds.mcmc.whitening import Whitening
from rbds.tools.archive import Archive
from rbds.tools.checks import positive_number
from rbds.tools.randomness import integers, systematic

_COUNT = 8192  # the fewest particles in training. A network would learn fewer by heart.
_MOVED_AT_ONCE = 2048
_LARGEST_SCORE = 1e15  # so that float32 can hold its square
_COPIES = 4  # of each effective draw, at most. Moves soon tell them apart.


@dataclass(eq=False)
class Particles:
    """The `points`, and the first of them as they were, in the density's unbounded coordinates."""

    density: Density
    names: tuple[str, ...]
    points: Points
    first: Points
    units: Whitening
    checks: dict[str, Check]  # of the search

    @classmethod
    def of(
        cls,
        log_prob: LogProb,
        bounds: Bounds,
        names: tuple[str, ...],
        vectorized: bool,
        init_scale: float,
        effort: float,
        rng: Generator,
        progress: bool = False,
    ) -> "Particles":
        """Check a user's function, and search it from a cloud of the width `init_scale`."""
        cloud = starting_cloud(bounds, positive_number("init_scale", init_scale))
        density = examine(log_prob, bounds, vectorized, cloud, rng)
        with shown(density, progress, leave=False):
            return cls.searched(density, names, cloud, effort, rng)

    @classmethod
    def searched(
        cls, density: Density, names: tuple[str, ...], cloud: Cloud, effort: float, rng: Generator
    ) -> "Particles":
        """Equally weighted points of the search's sample."""
        found = search(density, cloud, Plan(effort, thorough=True), rng)
        points = found.sample.resample(max(len(found.sample.weights), _COUNT), rng)
        units = Whitening.of(density, points).turned(density, points)
        checks = found.checks(listed=False)
        return cls(density, names, points, points.take(slice(LANDMARKS)), units, checks)

    def in_new_units(self) -> "Particles":
        """A copy, in the units that suit the points as they are now."""
        density = self.density
        points = self.points
        return replace(self, units=Whitening.of(density, points).turned(density, points))

    def information(self) -> Tensor:
        """The mean square of the whitened score. It is at least 1, as for any smooth law."""
        return (self.points.score @ self.units.root).square().mean(0).clamp_min(1)

    def pick(self, count: int, rng: Generator) -> Tensor:
        """Some of the points, in the whitened coordinates."""
        return self.units.whitened(self.points.x[integers(rng, len(self.points.x), count)])

    def score(self, y: Tensor) -> Tensor:
        """∇log π in the whitened coordinates. Where the function breaks, it is zero."""
        score = self.density.evaluate(self.units.unwhitened(y)).score @ self.units.root
        return score.clamp(-_LARGEST_SCORE, _LARGEST_SCORE)

    def log_prob(self, y: Tensor) -> Tensor:
        """log π in the same coordinates. A function that breaks beside real mass is refused."""
        raw = self.density.raw(self.units.unwhitened(y), gradient=False)
        return faults.audit(self.density, raw, self.first).log_p + self.units.root.slogdet()[1]

    @torch.no_grad()
    def move(self, rng: Generator) -> None:
        """Give one Hamiltonian move to some of the points, drawn at random."""
        rows = torch.randperm(len(self.points.x), generator=rng, device=rng.device)[:_MOVED_AT_ONCE]
        shape = moments(self.points.x, torch.ones_like(self.points.log_p)[None], diagonal=False)
        self._put(rows, move(self.density.evaluate, self.points.take(rows), shape, 1, rng))

    def renew(self, y: Tensor, log_weights: Tensor, rng: Generator) -> None:
        """Replace some points by resampled draws: the more, the more those draws are worth."""
        log_weights = log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)
        count = round(len(y) * min(_COPIES * effective_share(log_weights), 2))
        if count:
            chosen = self.units.unwhitened(y[systematic(rng, log_weights.softmax(0), count)])
            rows = torch.randperm(len(self.points.x), generator=rng, device=rng.device)[:count]
            self._put(rows, self.density.evaluate(chosen))

    def _put(self, rows: Tensor, new: Points) -> None:
        pairs = zip(self.points, new, strict=True)
        self.points = Points(*(old.index_copy(0, rows, part) for old, part in pairs))

    def landmarks(self) -> Landmarks:
        density = self.density
        typical = density.to_user(density.off_the_bounds(self.points.x[:LANDMARKS]))
        independent = density.to_user(density.off_the_bounds(self.first.x))
        nowhere = torch.zeros_like(self.first.log_p, dtype=torch.bool)  # there is no box
        return Landmarks(typical, independent, nowhere, self.checks)

    def advice_on_divergence(self) -> str:
        return "Lower learning_rate, and check that the gradient of log_prob is right and finite."

    def stored(self) -> Stored:
        density = self.density
        centre, root, inverse, bounds = self.units
        details = {
            "names": self.names,
            "bounds": bounds.describe(),
            "vectorized": density.vectorized,
            "checks": as_json(self.checks),
        }
        return details, {
            "witness": witnesses(density, self.first.x, self.first.log_p),
            "units": {"centre": centre, "root": root, "inverse": inverse},
            "particles": {"points": self.points.x, "first": self.first.x},
        }

    @classmethod
    def reopen(cls, stored: Archive, log_prob: LogProb, device: torch.device) -> "Particles":
        names = tuple(stored.details["names"])
        x = stored.section("particles", device)
        bounds = Bounds(stored.details["bounds"], len(names), device)
        witness = stored.section("witness", device)
        density = same_density(log_prob, bounds, stored.details["vectorized"], witness)
        units = Whitening(**stored.section("units", device), bounds=bounds)
        checks = from_json(stored.details.get("checks", {}))  # older formats have none
        points = density.evaluate(x["points"])
        return cls(density, names, points, density.evaluate(x["first"]), units, checks)
