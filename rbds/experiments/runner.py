"""Training many runs, here or on a cluster, in a way that survives being killed."""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ProcessPoolExecutor, as_completed
from multiprocessing import get_context, parent_process

from tqdm import tqdm

from rbds.experiments.methods import execute, made_by, staleness
from rbds.experiments.run import Record, Run
from rbds.experiments.store import Store
from rbds.tools.checks import whole_number
from rbds.tools.extras import require

_CONNECT_SECONDS = 5
_RESUME = "The finished runs are stored, and the same command resumes the rest"


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _exit_with_parent() -> None:
    """A killed reproduction must not leave workers behind."""

    def wait() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _locally(runs: list[Run], jobs: int) -> Iterator[tuple[Run, Record]]:
    if jobs == 1 or len(runs) <= 1:
        yield from ((run, execute(run)) for run in runs)
        return
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), _exit_with_parent)
    try:
        futures = {pool.submit(execute, run): run for run in runs}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_cluster(runs: list[Run], address: str) -> Iterator[tuple[Run, Record]]:
    """Records come back over the network. Dask runs again whatever a lost worker held."""
    require("cluster", "distributed")
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"no Dask scheduler answered at {address} ({error}). Start one with `dask scheduler`"
        ) from error
    with client:
        try:
            if not client.nthreads():
                print(f"{address} has no workers yet; waiting for one", file=sys.stderr)
            futures = {client.submit(execute, run, pure=False): run for run in runs}
            for future in distributed.as_completed(futures, loop=client.loop):
                yield futures[future], future.result()
        except Exception as error:  # a worker can raise anything
            closed = CancelledError, distributed.comm.CommClosedError
            if isinstance(error, closed) or client.status != "running":
                raise ConnectionError(f"lost the Dask scheduler at {address}. {_RESUME}") from error
            raise RuntimeError(
                f"the cluster at {address} failed a run: {error!r}. Its scheduler and its workers "
                f"all need this version of rbds. {_RESUME}"
            ) from error


def _foreign(run: Run, record: Record) -> str | None:
    """Why a worker's record is not ours, if it is not. Equal numbers are not enough here."""
    if "revision" not in record:
        return "it names no revision"
    if record["revision"] == made_by(run):
        return None
    return staleness(run, record) or "its revision has our number, but other code"


def _trained(runs: list[Run], jobs: int, scheduler: str | None) -> Iterator[tuple[Run, Record]]:
    """A record for each run, by the code of this process. Any other is trained again here."""
    refused = []
    for run, record in _locally(runs, jobs) if scheduler is None else _on_cluster(runs, scheduler):
        if why := _foreign(run, record):
            text = f"{run.key} came from a worker with other code ({why}); it will be trained here"
            tqdm.write(text, sys.stderr)
            refused.append(run)
        else:
            yield run, record
    if refused:  # new processes would read the files again, which may have been edited
        yield from _trained(refused, 1 if scheduler is None else jobs, None)


def reproduce(
    runs: list[Run],
    store: Store,
    jobs: int | None = None,
    scheduler: str | None = None,
    keep: bool = False,
) -> None:
    """Train the runs afresh, or with `keep`, only those that have no sound record.

    Each finished run leaves a mark until all are done, so a second call after an interruption
    trains only the rest, and any whose code has changed in between.
    """
    jobs = cores() if jobs is None else whole_number("jobs", jobs)
    marks = store.folder / ".progress"
    pending = [
        run for run in runs if store.read(run) is None or not (keep or (marks / run.key).exists())
    ]
    print(f"{len(runs)} runs, of which {len(runs) - len(pending)} are done", file=sys.stderr)
    for run, record in tqdm(
        _trained(pending, jobs, scheduler), "training", len(pending), unit="run"
    ):
        store.write(run, record)
        marks.mkdir(exist_ok=True)
        (marks / run.key).touch()
        if "diverged_at" in record:
            tqdm.write(f"{run.key} diverged at step {record['diverged_at']}", sys.stderr)
    for run in runs:
        (marks / run.key).unlink(missing_ok=True)
