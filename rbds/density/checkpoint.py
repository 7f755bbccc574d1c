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
from typing import Any

import torch
from torch import Tensor

from rbds.density import Density, Points
from rbds.density.witness import departure
from rbds.tools import archive

FORMAT = archive.Format(1, "checkpoint")
_SPREAD = 100  # points from all over the run. They show 99 in 100 edits that touch a twentieth.
_HIGHEST, _BROKEN = 8, 8  # further points by which the function is known
_SHUFFLE = 1_000_003  # a prime. The bits of a float, modulo it, put points in a haphazard order.
_DRIFT = 1e-8  # by which another processor's rounding may move the marks, in spreads of the points
_PAUSE = 30  # times as long as a write took, before the next


@dataclass
class _Batch:
    count: int
    marks: Tensor
    numbers: Tensor  # (points done, 1 or 1 + dim)


def _marks(y: Tensor) -> Tensor:
    """The size of each column, and a mean of it that shows a change in any row, or of order."""
    y = y.nan_to_num(0, 0, 0).cpu()
    uneven = 2 + torch.arange(len(y), dtype=y.dtype, device=y.device).sin()
    return torch.stack([y.abs().mean(0), uneven @ y / len(y)])


class Checkpoint:
    """`identity` must match a stored one. Under other `goals`, stored values may go unused."""

    def __init__(
        self, path: archive.FilePath, identity: dict[str, Any], goals: dict[str, Any]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r}")
        self._path = Path(path)
        self._details: dict[str, Any] = {"identity": identity, "goals": goals}
        self._batches: list[_Batch] = []
        self._unused: list[_Batch] = []
        self._nothing = torch.empty(0, dtype=torch.float64, device="cpu")
        self._witnesses = dict.fromkeys(("spread", "highest", "broken"), self._nothing)
        self._due = 0.0
        self._changed = False
        self._expected = False

    def open(self, density: Density) -> None:
        """Read the file, or start it. The `density` is tried at the stored witnesses."""
        if self._path.is_dir():
            raise IsADirectoryError(f"checkpoint must name a file, but {self._path} is a folder")
        if not self._path.exists():
            self._changed = True
            return self.save()
        stored = archive.read(self._path, FORMAT)
        advice = "Give this run a path of its own"
        for name, ours in self._details["identity"].items():
            if (theirs := stored.details["identity"].get(name)) != ours:
                raise ValueError(
                    f"the checkpoint {self._path} is from a run with another {name}: "
                    f"{theirs!r:.100}, not {ours!r:.100}. {advice}"
                )
        tensors = stored.section("kept", torch.device("cpu"))
        self._witnesses = {name: tensors[name] for name in self._witnesses}
        spread, highest, broken = (rows.to(density.bounds.low) for rows in self._witnesses.values())
        sound = torch.cat([spread, highest])
        if len(sound) and (how := departure(density, sound[:, 1:], sound[:, 0])):
            raise ValueError(
                f"the checkpoint {self._path} is from another likelihood or prior: {how}. {advice}"
            )
        parts = tensors["numbers"].split(tensors["sizes"][:, 1:].prod(1).tolist())
        self._batches = [
            _Batch(count, marks, numbers.view(done, width))
            for (count, done, width), marks, numbers in zip(
                tensors["sizes"].tolist(), tensors["marks"], parts, strict=True
            )
        ]
        self._expected = stored.details["goals"] == self._details["goals"]
        if len(broken) and not density.raw(broken[:, 1:], gradient=False).broken().all():
            self._forget_failures()
        self._unused = list(self._batches)
        # A file that has served other goals holds batches that this run will not ask for.
        self._details["goals"] = self._details["goals"] if self._expected else None
        return None

    def _forget_failures(self) -> None:
        """The function has been mended, so each batch is kept only as far as it worked."""
        for batch in self._batches:
            batch.numbers = batch.numbers[(batch.numbers[:, 0] < math.inf).cumprod(0).bool()]
        self._batches = [batch for batch in self._batches if len(batch.numbers)]
        self._witnesses["broken"] = self._nothing
        self._expected = False

    def recall(self, points: Points, gradient: bool) -> int:
        """Begin a batch, and write what is stored of it into `points`. Returns how many rows."""
        marks = _marks(points.x)
        width = 1 + gradient * points.x.shape[1]
        y = points.x.nan_to_num(0, 0, 0).cpu()
        slack = _DRIFT * (y - y[0]).abs().mean(0)
        for k, batch in enumerate(self._unused):
            alike = (batch.count, batch.numbers.shape[1]) == (len(points.x), width)
            if alike and bool(((batch.marks - marks).abs() <= slack).all()):
                self._current = self._unused.pop(k)
                done = len(batch.numbers)
                points.log_p[:done] = batch.numbers[:, 0]
                if gradient:
                    points.score[:done] = batch.numbers[:, 1:]
                return done
        if self._unused and self._expected:
            self._expected = False
            self._details["goals"] = None
            warnings.warn(
                f"This run asks for other points than the checkpoint {self._path} holds, as it "
                "may with another processor or version. It goes on, but must repeat some calls.",
                stacklevel=2,
            )
        self._current = _Batch(len(points.x), marks, marks.new_empty(0, width))
        return 0

    def note(self, points: Points, done: int) -> None:
        """The first `done` rows of the batch are now known."""
        batch = self._current
        new = points.take(slice(len(batch.numbers), done))
        numbers = torch.cat([new.log_p[:, None], new.score], 1)[:, : batch.numbers.shape[1]]
        # Witnesses come first, so that an interrupt never leaves values with none.
        self._witness(torch.cat([new.log_p[:, None], new.x], 1).cpu())
        known = len(batch.numbers)
        batch.numbers = torch.cat([batch.numbers, numbers.cpu()])
        if not known:
            self._batches.append(batch)
        self._changed = True
        if time.monotonic() > self._due:
            self.save()

    def _witness(self, rows: Tensor) -> None:
        """Choose the witnesses anew, among the old ones and these rows of (log-density, point)."""
        kept = self._witnesses
        works = rows[:, 0] < math.inf
        spread, highest = (torch.cat([kept[name], rows[works]]) for name in ("spread", "highest"))
        places = spread[:, 1:].sum(1).view(torch.int64) % _SHUFFLE
        self._witnesses = {
            "spread": spread[places.argsort()[:_SPREAD]],
            "highest": highest[highest[:, 0].argsort(descending=True)[:_HIGHEST]],
            "broken": torch.cat([kept["broken"], rows[~works]])[-_BROKEN:],
        }

    def save(self) -> None:
        if not self._changed:
            return
        start = time.monotonic()
        batches = self._batches
        nothing = self._nothing
        sizes = [[batch.count, *batch.numbers.shape] for batch in batches]
        kept = {
            "sizes": nothing.new_tensor(sizes, dtype=torch.long).view(-1, 3),
            "marks": torch.stack([batch.marks for batch in batches]) if batches else nothing,
            "numbers": torch.cat([nothing, *(batch.numbers.flatten() for batch in batches)]),
        } | self._witnesses
        archive.write(self._path, FORMAT.noun, self._details, FORMAT, kept=kept)
        self._due = start + _PAUSE * (time.monotonic() - start)
        self._changed = False
