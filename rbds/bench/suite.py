"""One run of the whole benchmark, and the file that it leaves."""

import json
import math
import os
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
import torch

from rbds.bench import contenders, courses, measures, steps
from rbds.bench.courses import GOAL, Truth
from rbds.experiments import revisions
from rbds.experiments.methods import METHODS
from rbds.experiments.run import Record, machine, plain
from rbds.tools.checks import positive_number
from rbds.tools.files import write_atomically

FORMAT = 2
SEEDS = range(3)
DIMENSIONS = (20, 200, 2000)
PACKAGES = ("jax", "numpyro", "blackjax", "nautilus-sampler", "pocomc")
_FOR_BLACK_BOXES = ("rings", "eight_schools")  # those peers are slow on cheap functions
ONE_THREAD = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
    "JAX_PLATFORMS": "cpu",
}
_GRACE = 10  # seconds in which a sampler that stops itself at the cap can report
_PATIENCE = 1200


def _report(pipe: Connection, measure: Callable[..., Iterator[Record]], arguments: Any) -> None:
    if hasattr(os, "sched_setaffinity"):  # JAX compiles on every core that it is allowed
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for result in measure(*arguments):
        pipe.send(plain(result))


def isolated(
    measure: Callable[..., Iterator[Record]],
    *arguments: Any,
    cap: float = _PATIENCE,
    patience: float = _PATIENCE,
) -> Record:
    """The last result that `measure` yields in a new process.

    It has `patience` seconds for its first result, and then `cap` seconds for the rest.
    """
    context = get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_report, args=(theirs, measure, arguments))
    process.start()
    theirs.close()
    result = Record()
    deadline = None
    try:
        while ours.poll(patience if deadline is None else max(deadline - monotonic(), 0)):
            result = ours.recv()
            deadline = deadline or monotonic() + cap
    except EOFError:
        process.join()
        if process.exitcode:
            result["failed"] = True
    finally:
        process.kill()
        process.join()
    return result


def judged(runs: list[Record], truth: Truth) -> Record:
    """One sampler's runs on one target, and what their real errors make them worth.

    n exact draws have a mean squared error of 1/n, in the units of `Truth.errors`. The time to the
    goal keeps each run's setup, and scales the rest by what the draws were worth.
    """
    if not all("errors" in run for run in runs):
        return {"failed": any(run.get("failed") for run in runs)}
    squares = np.square([run["errors"] for run in runs]).mean(0)
    effective = 1 / max(squares.mean() - 1 / truth.effective, 1 / truth.effective)
    times = [run["setup"] + (run["seconds"] - run["setup"]) * GOAL / effective for run in runs]
    return {
        "effective": effective,
        "worst": math.sqrt(GOAL * squares.max()),
        "to_goal": times,
        "runs": [{name: run[name] for name in run if name != "errors"} for run in runs],
    }


def _logged(label: str, result: Record) -> Record:
    shown = {name: value for name, value in result.items() if name not in ("errors", "runs")}
    print(f"{label}: {shown or 'unfinished'}", flush=True)
    return result


def _race(contender: str, name: str, truth: Truth, cap: float) -> Record:
    runs: list[Record] = []
    for seed in SEEDS:
        runs.append(isolated(measures.race, contender, name, truth, seed, cap, cap=cap + _GRACE))
        if "errors" not in runs[-1]:
            break
    return _logged(f"{contender} on {name}", plain(judged(runs, truth)))


def kept_results(path: Path, today: int) -> Record:
    """What an earlier run wrote to `path`, in `today`'s format."""
    earlier: Record = json.loads(path.read_bytes()) if path.is_file() else {}
    if earlier.get("format") != today:
        raise FileNotFoundError(f"there are no results of today's peers to keep at {path}")
    return earlier


def measured_code() -> Record:
    """The revision of our sampler, with its method's name, as two methods can share a number."""
    return {"method": "sample", "revision": revisions.revision("sample", METHODS["sample"])}


def run_benchmark(path: Path, cap: float, keep_peers: bool = False) -> None:
    """Measure everything, one process at a time, and write the results to `path`.

    With `keep_peers`, the peers' results and the cap stay as that file has them.
    """
    earlier = kept_results(path, FORMAT) if keep_peers else {}
    cap = positive_number("cap", earlier.get("cap", cap))
    path.parent.mkdir(parents=True, exist_ok=True)
    os.environ.update(ONE_THREAD)

    races: dict[str, Record] = {}
    for name in courses.NAMES:
        truth = courses.truth(courses.target(name))
        races[name] = {
            contender: earlier["races"][name][contender]
            if keep_peers and contender not in contenders.OURS
            else _race(contender, name, truth, cap)
            for contender in contenders.NAMES
            if contender not in contenders.WITHOUT_GRADIENTS or name in _FOR_BLACK_BOXES
        }
    peers = {name: earlier["machine"][name] if keep_peers else version(name) for name in PACKAGES}
    results = {
        "format": FORMAT,
        "cap": cap,
        "machine": machine() | peers,
        "peers_processor": earlier.get("peers_processor", machine()["processor"]),
        "peers_kept": keep_peers,
        **measured_code(),
        "races": races,
        "imports": earlier.get("imports")
        or {name: measures.import_seconds(line) for name, line in contenders.IMPORTS.items()},
        "growth": {
            dim: _logged(f"{dim} dimensions", isolated(measures.growth, dim, 0))
            for dim in DIMENSIONS
        },
        "drawing": _logged(
            "drawing", isolated(measures.throughput, "rings", (10**5, 10**6, 10**7))
        ),
        "steps": _logged("training steps", steps.step_times(path.parent)),
    }
    write_results(path, results)


def measure_steps(path: Path) -> None:
    """Time the paper's training steps again, and leave the rest of the file at `path` as it is."""
    results = kept_results(path, FORMAT)
    os.environ.update(ONE_THREAD)
    write_results(
        path, results | {"steps": _logged("training steps", steps.step_times(path.parent))}
    )


def write_results(path: Path, results: Record) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, f"{json.dumps(results, indent=1)}\n".encode())
