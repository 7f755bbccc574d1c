"""A NumPy log-density, which gives values alone, and the pool that shares out its calls."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from rbds.density.function import agree, check_rowwise
from rbds.tools.worker import ArrayFunction, FormError

_PIECES, _LARGEST = 32, 256  # into which a batch is cut, and the most points in one
_ERRAND = 0.1  # seconds of work, beside which the cost of sending it to a worker is slight
_PATIENCE = 0.5  # seconds of waiting, between two looks at whether the workers live
_SENDABLE = (
    "Define it at the top level of a module that the workers can import, before the pool starts: "
    "not as a lambda, nor inside another function. Give it data with functools.partial"
)


class Pool(Protocol):
    """Anything that maps a function over some items, and keeps their order."""

    def map(self, function: Callable[[Any], Any], items: Any, /) -> Iterable[Any]: ...


@dataclass(frozen=True, eq=False)
class BlackBox:
    """The counterpart of `Function`, for NumPy."""

    function: ArrayFunction
    resolution: float = 0.0  # the relative rounding of its result
    seconds: float = math.inf  # for one point. It shapes the errands, and never a result.
    pool: Pool | None = None
    dtype = torch.float64
    work = math.inf  # it is taken to be dear

    def __call__(self, x: Tensor) -> Tensor:
        """One call in this process, which may raise."""
        return x.new_tensor(self.function.values(_array(x)).astype(float))

    def pieces(
        self, x: Tensor, start: int = 0, spare: float = math.inf
    ) -> Iterator[tuple[Tensor, int]]:
        """The values from row `start` on, as they come in, and the rows that each piece repeated.

        A piece that raises is tried again row by row, and has NaN where that raises too. If the
        `spare` evaluations would not pay for that, the rows go one by one from the start. A batch
        is cut in the same way with a pool as without, since rounding can depend on that.
        """
        size = min(math.ceil(len(x) / _PIECES), _LARGEST)
        if self.function.looped:
            size = min(size, math.floor(_ERRAND / self.seconds))
        elif spare < len(x):
            size = 1
        rows = _array(x)
        size = max(size, 1)
        errands = [rows[first : first + size] for first in range(start, len(rows), size)]
        results = _mapped(self.pool, self.function.attempt, errands) if errands else ()
        for errand, result in zip(errands, results, strict=True):
            if not (isinstance(result, tuple) and np.shape(result[0]) == errand.shape[:1]):
                raise TypeError(f"pool.map must give the results in order, got {result!r:.100}")
            yield x.new_tensor(result[0]), result[1]

    def _values(self, x: Tensor) -> Tensor:
        return torch.cat([values for values, _ in self.pieces(x, spare=0)])

    def shared_with(self, pool: Pool, x: Tensor) -> "BlackBox":
        """The same with a pool, once its workers have given our own values at the points `x`."""
        if isinstance(pool, type) or not callable(getattr(pool, "map", None)):
            raise TypeError(
                "pool must be a running pool with a map method, such as "
                f"concurrent.futures.ProcessPoolExecutor(4); got {pool!r}. joblib.Parallel has "
                "none, but joblib.externals.loky.get_reusable_executor(4) has"
            )
        if hasattr(pool, "get_executor"):  # a Dask client's own map gives futures
            pool = pool.get_executor(pure=False)
        if not is_running(pool):
            raise ValueError("pool does no work: it has been closed, or its workers have died")
        shared = replace(self, pool=pool)
        try:
            theirs = shared._values(x)
        except Exception as error:
            raise TypeError(
                f"log_prob could not be sent to the pool's workers: {error!r:.300}. {_SENDABLE}"
            ) from error
        if not agree(self, replace(self, pool=None)._values(x), theirs):
            raise ValueError(
                "log_prob gives other values in the pool's workers than here, or raises there. "
                "They may hold older data or lack a file: start the pool after all is set up"
            )
        return shared


def _mapped(pool: Pool | None, function: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
    """The results as they come, so that a checkpoint can keep them."""
    if pool is None:
        yield from map(function, items)
    elif not hasattr(pool, "_pool") or not hasattr(pool, "imap"):
        yield from getattr(pool, "imap", pool.map)(function, items)
    else:  # multiprocessing's pool, or a copy of it, waits for ever on the errand of a dead worker
        workers = set(pool._pool)
        results = pool.imap(function, items)
        for _ in items:
            yield _awaited(results, pool._pool, workers)


def _awaited(results: Any, present: list[Any], workers: set[Any]) -> Any:
    while True:
        try:
            return results.next(_PATIENCE)
        except Exception as error:
            # Each copy of multiprocessing has its own class, and the function's errors are NaNs.
            if type(error).__name__ != "TimeoutError":
                raise
        workers.update(present)
        if codes := [worker.exitcode for worker in workers if worker.exitcode]:
            raise ChildProcessError(
                f"a worker of the pool died, with exit code {codes[0]}. It may have crashed, run "
                "out of memory, or failed to import log_prob. A checkpoint keeps the values so far"
            )


def is_running(pool: Pool) -> bool:
    try:
        list(pool.map(abs, [0]))
    except Exception:  # each kind of pool has an error of its own for this
        return False
    return True


def _array(x: Tensor) -> np.ndarray:
    return x.detach().cpu().numpy()


def inspect_arrays(function: ArrayFunction, trials: Sequence[Tensor]) -> BlackBox:
    """Check the function's form, on the first of the small batches `trials` that it accepts."""
    errors: list[Exception] = []
    for x in trials:
        try:
            start = time.perf_counter()
            values = function.values(_array(x))
            seconds = max(time.perf_counter() - start, 1e-6) / len(x)
            rounding = float(max(np.finfo(values.dtype).eps, np.finfo(float).eps))
            check_rowwise(box := BlackBox(function, rounding, seconds), x)
            return box
        except FormError:
            raise
        except Exception as error:
            errors = errors or [error]
    given = f"array of shape {tuple(trials[0].shape[function.looped :])}"
    if function.keys:
        given = f"dict of {'numbers' if function.looped else 'arrays'}"
    raise FormError(
        f"log_prob failed on every {given} that was tried: {errors[0]!r:.300}. Check dim or the "
        "prior, pass vectorized=False if it takes one point at a time, and leave out numpy=True "
        "if it takes torch tensors"
    ) from errors[0]
