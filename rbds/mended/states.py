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

# These values were tuned on the paper's six targets.
BROAD_SHARE = 0.3  # the share of the end points that come from the box, when training starts
BROAD_UNTIL = 0.5  # the share of the training after which none come from the box
FLAT_TOP = 1e-4  # the best points of the box, up to this share of all, come about equally often
REPLAY_EVERY = 100  # training steps between two runs of the sampler
REPLAY_PATHS = 512  # paths in each run of the sampler
REPLAYS_KEPT = 4  # the number of recent runs whose ends are replayed
BOOST = 12.0  # an end's odds are its weight over the median weight, clipped to [1, BOOST]


class ReplayedEnds(States):
    """The ends of the sampler's recent paths. Those with high weights come more often."""

    def __init__(self, model: bsde.Model, settings: Settings, boost: float = BOOST) -> None:
        self.model = model
        self.settings = settings
        self.boost = boost
        # The ends of each recent run, with their chances.
        self.recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=REPLAYS_KEPT)
        self.queue = torch.empty(0)  # the ends for the coming steps, which `refresh` picks

    def refresh(self, step: int, steps: int, generator: Generator) -> None:
        """Now and then, run the sampler, and pick the ends for the training steps to come."""
        if step == 0:
            self.recent.clear()
        if step % REPLAY_EVERY == 0:
            self.recent.append(self.ends_and_chances(generator))
            pool = torch.cat([ends for ends, _ in self.recent])
            chances = torch.cat([chances for _, chances in self.recent])
            needed = REPLAY_EVERY * self.settings.paths
            self.queue = pool[categorical(generator, chances, needed)]

    def ends_and_chances(self, rng: Generator) -> tuple[Tensor, Tensor]:
        """The ends of new paths, with the long steps of training, and each one's chance."""
        model = self.model
        fine_indices, coarse_grid = model.grid.every(self.settings.stride)

        def control(k: int, x: Tensor) -> Tensor:
            return model.control(fine_indices[k], x)

        start = normal(rng, REPLAY_PATHS, model.dim, dtype=torch.float32)
        ends, log_ratio = transport(control, coarse_grid, start, rng, exact_mean)
        log_w = model.log_prob(ends).detach() + log_ratio
        # An end with no usable weight gets the least odds, which are those of a typical end.
        over_typical = (log_w - log_w.nanmedian()).nan_to_num().exp()
        odds = over_typical.clamp(1, self.boost)
        return ends, odds / odds.sum()

    def ends(self, count: int, generator: Generator) -> Tensor:
        """The next ends in the queue. They go to its back, so that it never runs out."""
        rows = torch.arange(count, device=generator.device) % len(self.queue)
        ends = self.queue[rows]
        self.queue = self.queue.roll(-count, 0)
        return ends

    def __call__(self, i: Tensor, generator: Generator) -> Tensor:
        return noised(self.ends(len(i), generator), self.model.clock[i], generator)


class EndPoints(ReplayedEnds):
    """Replayed ends, mixed at first with points of the box, `ranked` from the highest π down."""

    def __init__(self, model: bsde.Model, settings: Settings, ranked: Tensor) -> None:
        super().__init__(model, settings)
        self.ranked = ranked
        self.broad_share = BROAD_SHARE

    def refresh(self, step: int, steps: int, generator: Generator) -> None:
        super().refresh(step, steps, generator)
        self.broad_share = BROAD_SHARE * max(1 - step / (BROAD_UNTIL * steps), 0)

    def ends(self, count: int, generator: Generator) -> Tensor:
        """Each is a point of the box with the chance `broad_share`, or else a replayed end."""
        # The quantile q has a density like 1 / (q + FLAT_TOP), so every level of π has its turn.
        level = uniform(generator, count) * math.log1p(1 / FLAT_TOP)
        quantile = FLAT_TOP * level.expm1()  # from 0 for the best point to 1 for the worst
        broad = self.ranked[(quantile * (len(self.ranked) - 1)).long()]
        is_broad = uniform(generator, count, 1) < self.broad_share
        return torch.where(is_broad, broad, super().ends(count, generator))
