"""The mended training states: end points of paths, which noising carries to any earlier time."""

import math
from collections import deque

import torch
from torch import Generator, Tensor

from rbds import bsde
from rbds.bsde.paths import transport
from rbds.bsde.states import States, noised
from rbds.bsde.steps import exact_mean
from rbds.mended.settings import Settings
from rbds.tools.randomness import categorical, normal, uniform

BROAD_SHARE, BROAD_UNTIL = 0.3, 0.5  # end points from the box: at first 30%, from half-way none
FAVOURED = 1e-4  # the share of the box's points that count as equally good
REPLAY_EVERY = 100
REPLAY_PATHS = 512
REPLAYS_KEPT = 4
BOOST = 12.0  # an end is replayed at most this much more often than a typical one, and never less


class ReplayedEnds(States):
    """The ends of the sampler's recent paths. Those with high weights come more often."""

    def __init__(self, model: bsde.Model, settings: Settings, boost: float = BOOST) -> None:
        self.model = model
        self.settings = settings
        self.boost = boost
        self.recent = deque[tuple[Tensor, Tensor]](maxlen=REPLAYS_KEPT)

    def refresh(self, step: int, steps: int, generator: Generator) -> None:
        """Now and then, run the sampler, and pick the ends for the training steps to come."""
        if step == 0:
            self.recent.clear()
        if step % REPLAY_EVERY == 0:
            self.recent.append(self.ends_and_chances(generator))
            pool, chances = map(torch.cat, zip(*self.recent, strict=True))
            self.queue = pool[categorical(generator, chances, REPLAY_EVERY * self.settings.paths)]

    def ends_and_chances(self, rng: Generator) -> tuple[Tensor, Tensor]:
        """The ends of new paths, with the long steps of training, and each one's chance."""
        model = self.model
        (kept, grid) = self.model.grid.every(self.settings.stride)
        x = normal(rng, REPLAY_PATHS, model.dim, dtype=torch.float32)
        x, log_ratio = transport(lambda k, x: model.control(kept[k], x), grid, x, rng, exact_mean)
        log_w = model.log_prob(x).detach() + log_ratio
        odds = (log_w - log_w.nanmedian()).nan_to_num().exp().clamp(1, self.boost)
        return x, odds / odds.sum()

    def ends(self, count: int, generator: Generator) -> Tensor:
        rows = torch.arange(count, device=generator.device) % len(self.queue)
        ends = self.queue[rows]
        self.queue = self.queue.roll(-count, 0)
        return ends

    def __call__(self, i: Tensor, generator: Generator) -> Tensor:
        return noised(self.ends(len(i), generator), self.model.clock[i], generator)


class EndPoints(ReplayedEnds):
    """Replayed ends, mixed at first with points of the box, which come `ranked` by log π."""

    def __init__(self, model: bsde.Model, settings: Settings, ranked: Tensor) -> None:
        super().__init__(model, settings)
        self.ranked = ranked

    def refresh(self, step: int, steps: int, generator: Generator) -> None:
        super().refresh(step, steps, generator)
        self.broad_share = BROAD_SHARE * (1 - step / (BROAD_UNTIL * steps))

    def ends(self, count: int, generator: Generator) -> Tensor:
        """Each is a point of the box with the chance `broad_share`, or else a replayed end."""
        # The rank is about uniform on a logarithmic scale, so every level of π has its turn.
        rank = FAVOURED * (uniform(generator, count) * math.log1p(1 / FAVOURED)).expm1()
        broad = self.ranked[(rank * (len(self.ranked) - 1)).long()]
        chosen = uniform(generator, count, 1) < self.broad_share
        return torch.where(chosen, broad, super().ends(count, generator))
