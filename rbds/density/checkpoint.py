"""The checkpoint: every value that a run has paid for, in a file from which it can go on.

A seed fixes which points a run asks for. So a second run starts from the top, and is handed the
stored values for as long as it asks for the same batches. No stage has to know of this.

The file is laid out as a saved sampler is, with the kind "checkpoint". Batch k has `sizes[k]` =
(points, points done, numbers for each), and is known by the `marks[k]` of its points. `numbers`
holds each done point's log-density, and then its gradient if there is one. The witnesses
`spread`, `highest` and `broken` are rows of (log-density, point).
"""

import math
import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rbds.density.density import Density
from rbds.density.points import Points
from rbds.density.witness import departure
from rbds.tools import archive
from rbds.tools.checks import folded

FORMAT = archive.Format(1, "checkpoint")
_SPREAD = 100  # witnesses from all over the run. They show 99 in 100 edits that touch a twentieth.
_HIGHEST = 8  # witnesses from the top of the density, where an edit matters most
_BROKEN = 8  # witnesses at which the function failed, which show whether it has been mended
_SHUFFLE = 1_000_003  # a prime. The bits of a float, modulo it, put points in a haphazard order.
_DRIFT = 1e-8  # by which another processor's rounding may move the marks, in spreads of the points
_PAUSE = 30  # the next write waits this many times as long as the last took, so writes cost 3%
_NOTHING = torch.empty(0, dtype=torch.float64, device="cpu")
_ADVICE = "Give this run a path of its own"


@dataclass
class _Batch:
    count: int
    marks: Tensor
    numbers: Tensor  # (points done, 1 or 1 + dim)


def _marks(y: Tensor) -> Tensor:
    """The size of each column, and a mean of it that shows a change in any row, or of order."""
    uneven_weights = 2 + torch.arange(len(y), dtype=y.dtype, device=y.device).sin()
    return torch.stack([y.abs().mean(0), uneven_weights @ y / len(y)])


class _Witnesses(NamedTuple):
    """Rows of (log-density, point), by which a later run knows that its function is the same."""

    spread: Tensor = _NOTHING
    highest: Tensor = _NOTHING
    broken: Tensor = _NOTHING

    def chosen_anew(self, rows: Tensor) -> "_Witnesses":
        """The witnesses among the old ones and these new rows."""
        works = rows[:, 0] < math.inf
        spread = torch.cat([self.spread, rows[works]])
        highest = torch.cat([self.highest, rows[works]])
        broken = torch.cat([self.broken, rows[~works]])
        # A point's place in this lottery depends on it alone, so no random number is used up.
        places = spread[:, 1:].sum(1).view(torch.int64) % _SHUFFLE
        highest_first = highest[:, 0].argsort(descending=True)
        return _Witnesses(
            spread[places.argsort()[:_SPREAD]],
            highest[highest_first[:_HIGHEST]],
            broken[-_BROKEN:],
        )


class Checkpoint:
    """The values of one run, and the file that keeps them.

    A file with another `identity` is refused. One with other `goals` is used as far as it helps.
    """

    def __init__(
        self, path: archive.FilePath, identity: dict[str, Any], goals: dict[str, Any]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}")
        self._path = Path(path)
        self._identity = identity
        # The goals become None once the file may hold batches that this run will not ask for.
        self._goals: dict[str, Any] | None = goals
        self._batches: list[_Batch] = []
        self._unused: list[_Batch] = []  # stored batches that this run has not yet asked for
        self._witnesses = _Witnesses()
        self._next_write = 0.0
        self._changed = False

    def open(self, density: Density) -> None:
        """Read the file, or start it. The `density` is tried at the stored witnesses."""
        if self._path.is_dir():
            raise IsADirectoryError(f"checkpoint must name a file, but {self._path} is a folder")
        if not self._path.exists():
            self._write()
            return
        stored = archive.read(self._path, FORMAT)
        self._check_identity(stored.details["identity"])
        tensors = stored.section("kept", torch.device("cpu"))
        self._witnesses = _Witnesses(tensors["spread"], tensors["highest"], tensors["broken"])
        self._check_function(density)
        self._batches = _stored_batches(tensors)
        if stored.details["goals"] != self._goals:
            self._goals = None
        if self._has_been_mended(density):
            self._forget_failures()
        self._unused = list(self._batches)

    def _check_identity(self, stored: dict[str, Any]) -> None:
        if stored["seed"] != self._identity["seed"]:
            # The file has the generator's seed, and folding that gives the seed to ask for.
            raise ValueError(
                f"the checkpoint {self._path} is from a run with another seed, and goes on with "
                f"seed={folded(stored['seed'])}. Pass that, or give this run a path of its own"
            )
        for name, ours in self._identity.items():
            theirs = stored.get(name)
            if theirs != ours:
                raise ValueError(
                    f"the checkpoint {self._path} is from a run with another {name}: "
                    f"{theirs!r:.100}, not {ours!r:.100}. {_ADVICE}"
                )

    def _check_function(self, density: Density) -> None:
        spread, highest, _ = self._witnesses
        sound = torch.cat([spread, highest]).to(density.bounds.low)
        if not len(sound):
            return
        difference = departure(density, sound[:, 1:], sound[:, 0])
        if difference is not None:
            raise ValueError(
                f"the checkpoint {self._path} is from another likelihood or prior: "
                f"{difference}. {_ADVICE}"
            )

    def _has_been_mended(self, density: Density) -> bool:
        """Whether the function now works at a point where it failed."""
        broken = self._witnesses.broken.to(density.bounds.low)
        if not len(broken):
            return False
        return not density.raw(broken[:, 1:], gradient=False).broken().all()

    def _forget_failures(self) -> None:
        """Keep each batch only up to its first failure."""
        for batch in self._batches:
            worked = batch.numbers[:, 0] < math.inf
            worked_so_far = worked.cumprod(0).bool()
            batch.numbers = batch.numbers[worked_so_far]
        self._batches = [batch for batch in self._batches if len(batch.numbers)]
        self._witnesses = self._witnesses._replace(broken=_NOTHING)
        self._goals = None

    def recall(self, points: Points, gradient: bool) -> int:
        """Begin a batch, and write what is stored of it into `points`. Returns how many rows."""
        y = points.x.nan_to_num(0, 0, 0).cpu()
        count, dim = y.shape
        width = 1 + dim if gradient else 1
        marks = _marks(y)
        slack = _DRIFT * (y - y[0]).abs().mean(0)
        for k, batch in enumerate(self._unused):
            same_shape = batch.count == count and batch.numbers.shape[1] == width
            if same_shape and ((batch.marks - marks).abs() <= slack).all():
                self._current = self._unused.pop(k)
                done = len(batch.numbers)
                points.log_p[:done] = batch.numbers[:, 0]
                if gradient:
                    points.score[:done] = batch.numbers[:, 1:]
                return done
        if self._unused and self._goals is not None:
            self._goals = None
            warnings.warn(
                f"This run asks for other points than the checkpoint {self._path} holds, as it "
                "may with another processor or version. It goes on, but must repeat some calls.",
                stacklevel=2,
            )
        self._current = _Batch(count, marks, marks.new_empty(0, width))
        return 0

    def note(self, points: Points, done: int) -> None:
        """Keep the first `done` rows of the batch that `recall` began."""
        batch = self._current
        known, width = batch.numbers.shape
        new = points.take(slice(known, done))
        # Witnesses come first, so that an interrupt never leaves values with none.
        rows = torch.column_stack([new.log_p, new.x])
        self._witnesses = self._witnesses.chosen_anew(rows.cpu())
        numbers = torch.column_stack([new.log_p, new.score])[:, :width]
        batch.numbers = torch.cat([batch.numbers, numbers.cpu()])
        if not known:
            self._batches.append(batch)
        self._changed = True
        if time.monotonic() > self._next_write:
            self._write()

    def save(self) -> None:
        """Write the file, unless it already holds every value."""
        if self._changed:
            self._write()

    def _write(self) -> None:
        start = time.monotonic()
        details = {"identity": self._identity, "goals": self._goals}
        kept = _as_tensors(self._batches) | self._witnesses._asdict()
        archive.write(self._path, FORMAT.noun, details, FORMAT, kept=kept)
        self._next_write = start + _PAUSE * (time.monotonic() - start)
        self._changed = False


def _as_tensors(batches: list[_Batch]) -> dict[str, Tensor]:
    sizes = [[batch.count, *batch.numbers.shape] for batch in batches]
    marks = [batch.marks for batch in batches]
    numbers = [batch.numbers.flatten() for batch in batches]
    return {
        "sizes": _NOTHING.new_tensor(sizes, dtype=torch.long).view(-1, 3),
        "marks": torch.stack(marks) if batches else _NOTHING,
        "numbers": torch.cat(numbers) if batches else _NOTHING,
    }


def _stored_batches(tensors: dict[str, Tensor]) -> list[_Batch]:
    """The inverse of `_as_tensors`."""
    sizes = tensors["sizes"].tolist()
    parts = tensors["numbers"].split([done * width for _, done, width in sizes])
    return [
        _Batch(count, marks, numbers.view(done, width))
        for (count, done, width), marks, numbers in zip(sizes, tensors["marks"], parts, strict=True)
    ]
