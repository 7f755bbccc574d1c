"""Cutting a batch into calls of a torch function, and rescuing the rows of a call that raises."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from rbds.density.meter import Meter, Spent
from rbds.density.points import Points
from rbds.tools.worker import FormError


class Calls(NamedTuple):
    """The calls that write a function's values, and perhaps its gradients, into `points`."""

    call: Callable[[Tensor, bool], tuple[Tensor, Tensor | None]]  # as `Density.call`
    size: int  # the most rows in one call
    meter: Meter
    points: Points
    gradient: bool

    def fill(self, done: int, retries: float) -> Iterator[int]:
        """Evaluate the rows after the first `done`. Each step yields how many are done by then."""
        count = len(self.points.x)
        while done < count:
            end = min(done + self.size, count)
            if self._attempt(slice(done, end)):
                done = end
            else:
                self._rescue(done, retries)
                done = count
            yield done

    def _rescue(self, start: int, retries: float) -> None:
        """Evaluate the rows from `start` on, after a call there has raised.

        One bad row spoils a call, and bad rows tend to be the outlying ones. So the rows go in
        order of distance from their middle, and calls that raise are halved, for as long as there
        are `retries` left. A row that is never rescued keeps its NaN.
        """
        rest = self.points.x[start:]
        if len(rest) < 2:
            return
        offsets = (rest - rest.median(0).values).abs()
        scale = offsets.median(0).values.clamp_min(1e-100)
        distances = (offsets / scale).norm(dim=1)
        nearest_first = start + distances.argsort()
        size = min(self.size, math.ceil(len(rest) / 2))
        waiting = list(nearest_first.split(size))
        while waiting:
            rows = waiting.pop(0)
            # The rest is yet to be counted, and if this call raises its rows count twice.
            if len(rest) + len(rows) > self.meter.left:
                self.meter.spent = True
                raise Spent
            succeeded = self._attempt(rows)
            if not succeeded and len(rows) > 1 and retries > 0:
                waiting = [*rows.chunk(2), *waiting]
                retries -= 2

    def _attempt(self, rows: Tensor | slice) -> bool:
        """Make one call, and say whether it succeeded."""
        y = self.points.x[rows]
        try:
            log_p, score = self.call(y, self.gradient)
        except (FormError, MemoryError):
            raise
        except Exception:  # `faults.audit` raises it again if draws meet it beside real mass
            if len(y) > 1:  # these rows will be tried again, so this call was an extra cost
                self.meter.evaluations += len(y)
            return False
        self.points.log_p[rows] = log_p
        if score is not None:
            self.points.score[rows] = score
        return True
