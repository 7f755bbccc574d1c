"""A user's density as the sampler sees it: on all of space, in float64, and counted."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from rbds.density.black_box import BlackBox, Pool, inspect_arrays, is_running
from rbds.density.bounds import Bounds
from rbds.density.function import Function, LogProb, inspect
from rbds.density.prior import Prior
from rbds.tools.worker import ArrayFunction, FormError

POOL_NEEDS_NUMPY = "pool needs numpy=True. torch spreads a batch over the cores by itself"
_RETRIES = 8  # calls that a search spends on rescuing the sound rows of a call that raised


class Points(NamedTuple):
    """Points (n, dim), with the log-density (n,) and its gradient (n, dim) at each."""

    x: Tensor
    log_p: Tensor
    score: Tensor

    def take(self, index: Tensor | slice) -> "Points":
        return Points(*(part[index] for part in self))

    def join(self, other: "Points") -> "Points":
        return Points(*map(torch.cat, zip(self, other, strict=True)))

    def replace(self, chosen: Tensor, other: "Points") -> "Points":
        """`other` in the rows where `chosen` is true."""
        return Points(
            torch.where(chosen[:, None], other.x, self.x),
            torch.where(chosen, other.log_p, self.log_p),
            torch.where(chosen[:, None], other.score, self.score),
        )

    def towards(self, other: "Points", share: float) -> "Points":
        """The blend p^(1 - share) q^share of this density p and `other`, at the same points."""
        log_p = self.log_p + share * (other.log_p - self.log_p)
        return Points(self.x, log_p, self.score + share * (other.score - self.score))

    def broken(self) -> Tensor:
        """The rows with a value or a gradient that no density has. Minus infinity is sound."""
        return ~(self.log_p + self.score.sum(1)).isfinite() & (self.log_p != -math.inf)

    def mended(self) -> "Points":
        """The same, with zero density in the broken rows."""
        sound = (self.log_p + self.score.sum(1)).isfinite()
        if bool(sound.all()):
            return self
        log_p = torch.where(sound, self.log_p, -math.inf)
        return Points(self.x, log_p, torch.where(sound[:, None], self.score, 0))


def parse_names(names: Sequence[str] | None, dim: int) -> tuple[str, ...]:
    """One distinct name for each coordinate; x1, x2, ... by default."""
    if names is None:
        return tuple(f"x{j + 1}" for j in range(dim))
    listed = list(names) if hasattr(names, "__iter__") and not isinstance(names, str | set) else []
    if not listed or not all(isinstance(name, str) and name for name in listed):
        raise TypeError(f"names must be a list of non-empty strings, got {names!r}")
    if len(listed) != dim or len(set(listed)) != dim:
        raise ValueError(f"names must hold {dim} distinct names, one a coordinate; got {listed!r}")
    return tuple(map(str, listed))


class Spent(Exception):
    """The next batch would pass the limit on evaluations."""


class Memory(Protocol):
    """Where values are kept for a later run: see `rbds.density.checkpoint`."""

    def recall(self, points: Points, gradient: bool) -> int: ...
    def note(self, points: Points, done: int) -> None: ...


@dataclass
class Meter:
    """At how many points a density has been evaluated. `tick` hears of each change."""

    evaluations: int = 0
    stage: str = ""  # what they are being spent on
    tick: Callable[[], object] | None = None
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


@dataclass(frozen=True, eq=False)
class Density:
    """log π in unconstrained coordinates, with the Jacobian and any prior included."""

    function: Function | BlackBox
    bounds: Bounds
    vectorized: bool
    meter: Meter = field(default_factory=Meter)
    prior: Prior | None = None
    gradient_free: bool = False  # if values are dear. No gradient is then asked for, and all are 0,
    steps: Tensor | None = None  # unless there are steps (dim,) for finite differences

    @classmethod
    def of(
        cls,
        log_prob: LogProb,
        bounds: Bounds,
        vectorized: bool,
        clouds: Iterable[Tensor],
        numpy: bool = False,
        prior: Prior | None = None,
    ) -> "Density":
        """Check the function's form, on points of the first of the `clouds` where it works."""
        if not callable(log_prob):
            hint = "; pass its .log_prob" if hasattr(log_prob, "log_prob") else ""
            raise TypeError(f"log_prob must be a function, got a {type(log_prob).__name__}{hint}")
        for name, flag in (("vectorized", vectorized), ("numpy", numpy)):
            if not isinstance(flag, bool):
                raise TypeError(f"{name} must be True or False, got {flag!r}")
        count = 7 if bounds.dim != 7 else 9  # never square, so that a transposed result shows
        trials = [y[torch.arange(count, device=y.device) % len(y)] for y in clouds]
        users = bounds.constrain(torch.cat(trials))[0].split(count)
        keys = prior.keys if prior else None

        def by_name(x: Tensor) -> object:
            return log_prob(dict(zip(keys or (), (c.clone() for c in x.unbind(-1)), strict=True)))

        function = (
            inspect_arrays(ArrayFunction(log_prob, not vectorized, keys), users)
            if numpy
            else inspect(by_name if keys else log_prob, vectorized, users)
        )
        return cls(function, bounds, vectorized, prior=prior, gradient_free=numpy)

    def shared_with(self, pool: Pool, y: Tensor) -> "Density":
        """The same density, evaluated by a pool, which is first tried at the points `y`."""
        if not isinstance(self.function, BlackBox):
            raise ValueError(POOL_NEEDS_NUMPY)
        return replace(self, function=self.function.shared_with(pool, self.to_user(y)))

    def without_closed_pool(self) -> "Density":
        if isinstance(box := self.function, BlackBox) and box.pool and not is_running(box.pool):
            return replace(self, function=replace(box, pool=None))
        return self

    @property
    def dim(self) -> int:
        return self.bounds.dim

    def to_user(self, y: Tensor) -> Tensor:
        """The points in the user's space."""
        return self.bounds.constrain(y)[0]

    def log_prob(self, y: Tensor) -> Tensor:
        """The log-density alone."""
        return self.evaluate(y, gradient=False).log_p

    def evaluate(self, y: Tensor, gradient: bool = True) -> Points:
        """For searching: where the function breaks, or may, the density counts as zero."""
        return self.raw(y, gradient, _RETRIES).mended()

    def raw(self, y: Tensor, gradient: bool = True, retries: float = math.inf) -> Points:
        """The log-density and its gradient as they come, with NaN where the function raises."""
        resolved = self.resolved(y)
        beyond = resolved is not y and not torch.equal(resolved, y)
        points = self._paid_for(resolved, (gradient or beyond) and not self.gradient_free, retries)
        if self.gradient_free and gradient and self.steps is not None:
            points.score.copy_(self.differences(points, self.steps))
        elif self.gradient_free and beyond:  # halving a gap lands on floats
            points.score.copy_(self.differences(points, (resolved - y).sign() * math.log(2)))
        if beyond:
            _continue(points, y - resolved)
        return Points(y, points.log_p, points.score if gradient else points.score.zero_())

    def differences(self, points: Points, steps: Tensor) -> Tensor:
        """The slopes at `points`, from a forward difference for each step that is not 0."""
        steps = steps.expand_as(points.x)
        slopes = torch.zeros_like(points.x)
        rows, axes = (steps * points.log_p.isfinite()[:, None]).nonzero().T
        moved = points.x[rows]
        steps = steps[rows, axes]
        moved[torch.arange(len(rows), device=rows.device), axes] += steps
        rises = self._paid_for(self.resolved(moved), False, 0).log_p - points.log_p[rows]
        return slopes.index_put_((rows, axes), (rises / steps).nan_to_num(0, 0, 0))

    def _paid_for(self, y: Tensor, gradient: bool, retries: float) -> Points:
        """Every batch passes here: it is counted, and recalled or else evaluated and noted."""
        meter = self.meter
        points = Points(y, y.new_full((len(y),), math.nan), torch.zeros_like(y))
        if len(y) > meter.left:
            meter.spent = True
            raise Spent
        if not len(y):
            return points
        meter.count(done := meter.memory.recall(points, gradient) if meter.memory else 0)
        for reached in self._filling(points, done, gradient, retries) if done < len(y) else ():
            if meter.memory:
                meter.memory.note(points, reached)
            meter.count(reached - done)
            done = reached
        return points

    def _filling(self, points: Points, done: int, gradient: bool, retries: float) -> Iterator[int]:
        """Write the values after the first `done` into `points`, and tell how many are known."""
        if isinstance(self.function, Function):
            size = self.function.rows
            count = len(points.x)
            while done < count and self._try(points, slice(done, done + size), gradient):
                yield (done := min(done + size, count))
            if done < count:
                self._rescue(
                    points, done, size, gradient, math.inf if self.gradient_free else retries
                )
                yield count
            return
        x, log_base = self.placed(points.x)
        for values, repeated in self.function.pieces(x, done, self.meter.left - (len(x) - done)):
            self.meter.evaluations += repeated
            rows = slice(done, done := done + len(values))
            points.log_p[rows] = _joined(values, log_base[rows], self.prior)
            yield done

    def placed(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The points in the user's space, and all of the log-density but the user's function."""
        x, log_jacobian = self.bounds.constrain(y)
        return x, log_jacobian + self.prior.log_density(y, x) if self.prior else log_jacobian

    def resolved(self, y: Tensor) -> Tensor:
        """The nearest points that the function's floats can tell from the bounds."""
        return y.clamp(*self.bounds.resolved(self.function.dtype)) if self.bounds.any else y

    def _rescue(
        self, points: Points, start: int, size: int, gradient: bool, retries: float
    ) -> None:
        """Write the values from row `start` on into `points`, after a call there has raised.

        One bad row spoils a call, and bad rows tend to be the outlying ones. So the rows go in
        order of distance from their middle, and calls that raise are halved, for as long as there
        are `retries` left.
        """
        if len(rest := points.x[start:]) < 2:
            return
        offsets = (rest - rest.median(0).values).abs()
        distances = (offsets / offsets.median(0).values.clamp_min(1e-100)).norm(dim=1)
        waiting = list((start + distances.argsort()).split(min(size, math.ceil(len(rest) / 2))))
        while waiting:
            if len(rest) + len(rows := waiting.pop(0)) > self.meter.left:
                self.meter.spent = True
                raise Spent
            if not self._try(points, rows, gradient) and len(rows) > 1 and retries > 0:
                waiting[:0] = rows.chunk(2)
                retries = retries - 2

    def _try(self, points: Points, rows: Tensor | slice, gradient: bool) -> bool:
        try:
            points.log_p[rows], score = self.call(points.x[rows], gradient)
        except (FormError, MemoryError):
            raise
        except Exception:  # `faults.audit` raises it again if draws meet it beside real mass
            if (count := len(points.x[rows])) > 1:  # they will be tried again
                self.meter.evaluations += count
            return False
        if score is not None:
            points.score[rows] = score
        return True

    def call(self, y: Tensor, gradient: bool) -> tuple[Tensor, Tensor | None]:
        """One call of the function, which may raise. Returns values, and gradients if any."""
        with torch.inference_mode(False), torch.set_grad_enabled(gradient):
            y = y.detach().clone().requires_grad_(gradient)
            x, log_base = self.placed(y)
            log_p = _joined(self.function(x), log_base, self.prior)
            if not (gradient and log_p.requires_grad):
                return log_p.detach(), None
            return log_p.detach(), torch.autograd.grad(log_p.sum(), y, materialize_grads=True)[0]


def _joined(values: Tensor, log_base: Tensor, prior: Prior | None) -> Tensor:
    """Their sum. Where a prior is zero, the likelihood need not make sense."""
    return (
        torch.where(log_base == -math.inf, log_base, values + log_base)
        if prior
        else values + log_base
    )


def _continue(points: Points, beyond: Tensor) -> None:
    """Closer to a bound than floats can resolve, go on as a power law, but never a rising one."""
    rises = points.score * beyond
    points.score[rises > 0] = 0
    falls = torch.where((beyond != 0) & points.log_p.isfinite()[:, None], rises.clamp_max(0), 0)
    points.log_p.add_(falls.sum(1))
