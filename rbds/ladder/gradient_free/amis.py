"""Adaptive multiple importance sampling (AMIS; Cornuet and others, 2012): no draw is thrown away.

Round t takes n_t draws of q_t. Together they are draws of Σ n_t q_t, and are weighed against
that sum (Veach and Guibas's balance heuristic). A broad early round thus covers for a narrow late
one. The weights can aim at any blend cloud^(1 - β) π^β, at no cost in calls.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points
from rbds.draws.weights import effective_share
from rbds.ladder.correctors.screen import fit_screen, offers
from rbds.ladder.proposal import Proposal
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.sample import DRAWS, Sample
from rbds.tools.randomness import systematic, uniform

_BISECTIONS = 24
_FINEST = 0.3  # of an effective draw: the least weight in a sample


class Amis(NamedTuple):
    """The draws so far. Where the function broke, their log-density is NaN or +inf."""

    cloud: Cloud
    points: Points
    log_cloud: Tensor
    log_cover: Tensor  # log Σ n_t q_t
    rounds: tuple[tuple[int, Callable[[Tensor], Tensor]], ...] = ()  # n_t, and log q_t

    @classmethod
    def empty(cls, cloud: Cloud) -> "Amis":
        y = cloud.centre[None][:0]
        return cls(cloud, Points(y, y[:, 0], y), y[:, 0], y[:, 0])

    def after(
        self, density: Density, source: Proposal | Cloud, count: int, generator: Generator
    ) -> "Amis":
        """With one more round, of `count` draws from `source`."""
        if isinstance(source, Cloud):
            drawn = density.raw(source.draw(count, generator), gradient=False)
        else:
            labels = systematic(generator, source.masses, count)
            drawn, _ = source.draw(density, labels, partial(density.raw, gradient=False), generator)
        rounds = (*self.rounds, (count, source.log_prob))
        old = self.log_cover.logaddexp(math.log(count) + source.log_prob(self.points.x))
        new = torch.stack([math.log(n) + log_q(drawn.x) for n, log_q in rounds]).logsumexp(0)
        log_cloud = torch.cat([self.log_cloud, self.cloud.log_prob(drawn.x)])
        return Amis(self.cloud, self.points.join(drawn), log_cloud, torch.cat([old, new]), rounds)

    @property
    def log_z(self) -> float:
        return float(self.log_weights().logsumexp(0))

    def highest(self, count: int) -> Points:
        log_p = self.points.broken_as_zero().log_p
        return self.points.take(log_p.topk(min(count, int(log_p.isfinite().sum()))).indices)

    def sample(self, beta: float, proposal: Proposal | None, generator: Generator) -> Sample:
        """A sample of the blend. To save time, a point that hardly counts is kept by chance."""
        log_weights = self.log_weights(beta)
        floor = _FINEST / self.effective(beta)
        weights = log_weights.softmax(0)
        log_z = float(log_weights.logsumexp(0))
        rows = uniform(generator, len(weights)) * floor < weights
        points = self.points._replace(log_p=self.log_blend(beta)).take(rows)
        weights = weights[rows].clamp_min(floor)
        kl = math.inf
        weights /= weights.sum()
        if proposal is not None:
            kl = float(weights @ (points.log_p - log_z - proposal.log_prob(points.x)))
        return Sample(points, weights, log_z, max(kl, 0.0), log_z)

    def screened(self, proposal: Proposal, generator: Generator) -> Proposal:
        """The proposal, with a screen that has learnt the values wherever the proposal goes."""
        offered, log_q = offers(proposal.components, DRAWS, generator)
        z, log_slopes = proposal.coordinates.straighten(self.points.x)
        log_p = self.log_blend(1.0) - log_slopes - self.log_z
        near = proposal.components.log_prob(z) > log_q.min()
        return proposal._replace(
            corrector=fit_screen(z[near], log_p[near], offered, log_q, generator)
        )

    def last_share(self, beta: float) -> float:
        """The ESS of the last round's draws alone, as a share of them."""
        count, log_q = self.rounds[-1]
        return effective_share(self.log_blend(beta)[-count:] - log_q(self.points.x[-count:]))

    def log_blend(self, beta: float) -> Tensor:
        log_p = self.points.broken_as_zero().log_p
        blend = beta * log_p + (1 - beta) * self.log_cloud
        return torch.where(log_p.isfinite(), blend, log_p)

    def log_weights(self, beta: float = 1.0) -> Tensor:
        """Their sum estimates the integral of the blend."""
        return (self.log_blend(beta) - self.log_cover).nan_to_num(-math.inf, -math.inf, -math.inf)

    def effective(self, beta: float) -> float:
        """How many exact draws of the blend they are all worth."""
        return float((1 / self.log_weights(beta).softmax(0).square().sum()).nan_to_num(0))

    def coldest(self, least: float, needed: float) -> float:
        """The largest β, from `least` on, at which it is still worth `needed` draws."""
        if self.effective(1.0) >= needed:
            return 1.0
        low = math.log(max(least, 1e-300))
        high = 0.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if self.effective(math.exp(middle)) >= needed:
                low = middle
            else:
                high = middle
        return math.exp(low)
