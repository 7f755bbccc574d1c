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
    """At how many points a density has been evaluated, and a little of what was seen there."""

    evaluations: int = 0
    stage: str = ""  # what the fit is doing now, as the progress bar shows it
    tick: Callable[[], object] | None = None  # called whenever the count or the stage changes
    limit: float = math.inf
    spent: bool = False  # whether the limit has cut anything short
    memory: Memory | None = None
    broke: bool = False  # whether any value has been NaN or +inf, or any call has raised
    # Values from all around the mass, for `witnesses`. A search's first batch is such a scan.
    scan: Points | None = None

    @property
    def left(self) -> float:
        return self.limit - self.evaluations

    def announce(self, stage: str) -> None:
        self.stage = stage
        self.count(0)

    def see(self, points: Points) -> None:
        self.broke = self.broke or not bool((points.log_p < math.inf).all())
        if self.scan is None:
            self.scan = points

    def count(self, evaluations: int) -> None:
        self.evaluations += evaluations
        if self.tick:
            self.tick()
