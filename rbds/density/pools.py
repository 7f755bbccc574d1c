"""The user's pool of workers: checking it, and taking its results as they come."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

_PATIENCE = 0.5  # seconds to wait for a result, before looking at whether the workers still live


class Pool(Protocol):
    """Anything that maps a function over some items, and keeps their order."""

    def map(self, function: Callable[[Any], Any], items: Any, /) -> Iterable[Any]: ...


def running_pool(pool: Pool) -> Pool:
    """The pool, or the executor of a Dask client. Anything that would do no work is refused."""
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
    return pool


def is_running(pool: Pool) -> bool:
    try:
        list(pool.map(abs, [0]))
    except Exception:  # each kind of pool has an error of its own for being closed
        return False
    return True


def mapped(pool: Pool | None, function: Callable[[Any], Any], items: list[Any]) -> Iterable[Any]:
    """The results in order, each as soon as it is there, so that a checkpoint can keep it."""
    if pool is None:
        return map(function, items)
    if not hasattr(pool, "imap"):
        return pool.map(function, items)
    if hasattr(pool, "_pool"):
        return _watched(pool, function, items)
    return pool.imap(function, items)


def _watched(pool: Any, function: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
    """The results of multiprocessing's pool, or of a library's copy of it, while its workers live.

    Such a pool replaces a dead worker in silence, and then waits for ever on the item that was
    lost. Only its private list of processes shows this, so we remember all that it has listed.
    """
    workers = set(pool._pool)
    results = pool.imap(function, items)
    while True:
        try:
            yield results.next(_PATIENCE)
        except StopIteration:
            return
        except Exception as error:
            # Each copy of multiprocessing has a class of its own with this name.
            if type(error).__name__ != "TimeoutError":
                raise
            workers.update(pool._pool)
            _check_alive(workers)


def _check_alive(workers: Iterable[Any]) -> None:
    for worker in workers:
        if worker.exitcode:
            raise ChildProcessError(
                f"a worker of the pool died, with exit code {worker.exitcode}. It may have "
                "crashed, run out of memory, or failed to import log_prob. A checkpoint keeps the "
                "values so far"
            ) from None
