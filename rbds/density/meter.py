"""The count of a density's evaluations, and the limit on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from rbds.density.points import Points


class Spent(Exception):
    """The next batch would pass the limit on evaluations."""


class Memory(Protocol):
    """Where values are kept for a later run: see `rbds.density.checkpoint`."""

    def recall(self, points: Points, gradient: bool) -> int: ...
    def note(self, points: Points, done: int) -> None: ...


@dataclass
class Meter:
    """At how many points a density has been evaluated."""

    evaluations: int = 0
    stage: str = ""  # what the fit is doing now, as the progress bar shows it
    tick: Callable[[], object] | None = None  # called whenever the count or the stage changes
    limit: float = math.inf
    spent: bool = False  # whether the limit has cut anything short
    memory: Memory | None = None

    @property
    def left(self) -> float:
        return self.limit - self.evaluations

    def announce(self, stage: str) -> None:
        self.stage = stage
        self.count(0)

    def count(self, evaluations: int) -> None:
        self.evaluations += evaluations
        if self.tick:
            self.tick()
