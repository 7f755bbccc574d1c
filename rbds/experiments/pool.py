"""The worker processes that train the runs and execute the notebooks."""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context, parent_process


def _exit_with_parent() -> None:
    """A command that is killed must not leave its workers behind."""

    def wait() -> None:
        parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def process_pool(jobs: int | None) -> Iterator[Executor]:
    """So many processes, or one for each core that we may use. An error drops the waiting work."""
    if jobs is None and sys.platform == "linux":
        jobs = len(os.sched_getaffinity(0))
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), _exit_with_parent)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
