"""Training many runs, here or on a cluster, in a way that survives being killed."""

import sys
from collections.abc import Iterator
from concurrent.futures import as_completed

from tqdm import tqdm

from rbds.experiments.methods import execute, made_by
from rbds.experiments.pool import process_pool
from rbds.experiments.run import Record, Run
from rbds.experiments.store import Store
from rbds.tools.extras import require

_CONNECT_SECONDS = 5


def _locally(runs: list[Run], jobs: int | None) -> Iterator[tuple[Run, Record]]:
    if jobs == 1 or len(runs) == 1:  # a new process would only add its start to the wait
        for run in runs:
            yield run, execute(run)
        return
    with process_pool(jobs) as pool:
        futures = {pool.submit(execute, run): run for run in runs}
        for future in as_completed(futures):
            yield futures[future], future.result()


def _on_cluster(runs: list[Run], address: str) -> Iterator[tuple[Run, Record]]:
    """Records come back over the network. Dask runs again whatever a lost worker held."""
    require("cluster", "distributed")
    import distributed

    try:
        with distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False) as client:
            print(f"{address} has {len(client.nthreads())} workers", file=sys.stderr)
            futures = {client.submit(execute, run, pure=False): run for run in runs}
            for future in distributed.as_completed(futures, loop=client.loop):
                yield futures[future], future.result()
    except Exception as error:  # a worker can raise anything
        raise RuntimeError(
            f"the Dask cluster at {address} failed: {error!r}. Its scheduler must be running, and "
            "it and its workers all need this version of rbds. The finished runs are stored, and "
            "the same command resumes the rest"
        ) from error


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
    marks = store.folder / ".progress"
    marks.mkdir(parents=True, exist_ok=True)
    pending = []
    for run in runs:
        may_stay = keep or (marks / run.key).exists()
        if store.read(run) is None or not may_stay:
            pending.append(run)
    print(f"{len(runs)} runs, of which {len(runs) - len(pending)} are done", file=sys.stderr)

    trained = _locally(pending, jobs) if scheduler is None else _on_cluster(pending, scheduler)
    for run, record in tqdm(trained, "training", len(pending), unit="run"):
        if record.get("revision") != made_by(run):
            tqdm.write(
                f"{run.key} came from a worker with other code; training it here", sys.stderr
            )
            record = execute(run)
        store.write(run, record)
        (marks / run.key).touch()
        if "diverged_at" in record:
            tqdm.write(f"{run.key} diverged at step {record['diverged_at']}", sys.stderr)
    for run in runs:
        (marks / run.key).unlink(missing_ok=True)
