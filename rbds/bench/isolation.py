"""How every run is made: in a process of its own, and with a cap on its time. This needs Linux."""

import os
import signal
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from typing import Any

from rbds.experiments.run import Record, plain

_ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
    "JAX_PLATFORMS": "cpu",
}


def isolated(measure: Callable, *arguments: Any) -> Record:
    """The result of `measure`, from a new process on one core.

    So no run gains from another's caches, and one that fails does not cost us the others.
    """
    os.environ.update(_ONE_THREAD)  # libraries read these when the new process imports them
    with ProcessPoolExecutor(1, get_context("spawn"), initializer=_keep_to_one_core) as process:
        try:
            return plain(process.submit(measure, *arguments).result())
        except Exception:
            traceback.print_exc()
            return {"failed": True}


def _keep_to_one_core() -> None:
    # JAX would compile on every core that it is allowed, however few threads we ask for.
    core = max(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {core})


class _OutOfTime(BaseException):
    """Not an `Exception`, so that it passes through a sampler's own handling of errors."""


def _interrupt(*_: object) -> None:
    raise _OutOfTime


@contextmanager
def capped(seconds: float) -> Iterator[None]:
    """Skip the rest of the block once it has used so many seconds of the processor."""
    signal.signal(signal.SIGPROF, _interrupt)
    with suppress(_OutOfTime):
        # The alarm repeats each second, as Python drops an error that is raised in a finaliser.
        signal.setitimer(signal.ITIMER_PROF, seconds, 1)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
