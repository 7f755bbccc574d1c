"""The race in calls: how often each sampler calls a likelihood, for 10,000 effective draws.

Calls are counted, so only the timing of a pool, at the end, needs an idle machine.
"""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import stats

from rbds.bench.black_boxes import BUILDERS, BlackBox
from rbds.bench.courses import GOAL
from rbds.bench.suite import ONE_THREAD, isolated, kept_results, measured_code, write_results
from rbds.experiments.run import Record
from rbds.refined.one_call import sample
from rbds.tools.checks import positive_number

FORMAT = 1
CAP = 600  # seconds of processor time for one run
_START = 60  # seconds in which a new process has surely done its imports
_SLOW_CALL = 0.01
OURS = "rbds.sample"
PEER = "nautilus"
_REPEATED = ("Shells-2", "Rosenbrock-4", "LogGamma-6")  # the peer takes minutes, so only these are


class _OutOfTime(BaseException):
    """It passes through a sampler's own handling of errors."""


def ours(box: BlackBox, seed: int) -> Record:
    draws = sample(
        box.log_likelihood, n_eff=GOAL, prior=box.prior, numpy=True, seed=seed, progress=False
    )
    failed = [name for name, check in draws.check().items() if check.verdict == "failed"]
    effective = draws.ess * len(draws)
    return {"log_z": draws.log_z, "se": draws.log_z_se, "effective": effective, "failed": failed}


def nautilus(box: BlackBox, seed: int) -> Record:
    """Its defaults, networks included. They keep the exploration's draws, which saves calls."""
    from nautilus import Sampler

    def from_unit_cube(u: np.ndarray) -> np.ndarray:
        return np.stack([law.ppf(column) for law, column in zip(box.prior, u.T, strict=True)], 1)

    dim = len(box.prior)
    sampler = Sampler(from_unit_cube, box.log_likelihood, dim, vectorized=True, seed=seed)
    sampler.run(n_eff=GOAL)
    return {"log_z": sampler.log_z, "effective": sampler.n_eff}


def counted(
    contender: Callable[[BlackBox, int], Record], name: str, seed: int, cap: float
) -> Iterator[Record]:
    """One run, with its calls counted from outside. One that meets the cap has no error."""
    box = BUILDERS[name]()
    calls = 0
    start = time.process_time()

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        nonlocal calls
        if time.process_time() - start > cap:
            raise _OutOfTime
        calls += len(x)
        return box.log_likelihood(x)

    try:
        run = contender(box._replace(log_likelihood=log_likelihood), seed)
        run["error"] = run.pop("log_z") - box.log_z
    except _OutOfTime:
        run = {}
    yield run | {"calls": calls, "seconds": time.process_time() - start}


def _slow(x: np.ndarray) -> float:
    """A skewed likelihood, which keeps a core busy for `_SLOW_CALL` seconds."""
    end = time.process_time() + _SLOW_CALL
    while time.process_time() < end:
        pass
    return float(np.sum(4 * np.log(x) - 3 * x))


def pool_times(n_eff: int = 2000) -> Record:
    """The seconds that one run takes alone, and with two workers. Starting those is included."""
    prior = [stats.uniform(0, 5)] * 2
    seconds = []
    with ProcessPoolExecutor(2, get_context("spawn")) as workers:
        for pool in (None, workers):
            start = time.perf_counter()
            draws = sample(
                _slow,
                n_eff=n_eff,
                prior=prior,
                numpy=True,
                vectorized=False,
                pool=pool,
                progress=False,
            )
            seconds.append(time.perf_counter() - start)
    return {"call": _SLOW_CALL, "calls": draws.evaluations, "alone": seconds[0], "two": seconds[1]}


def entries() -> list[tuple[str, str, int]]:
    """The sampler, problem and seed of each run."""
    peers = [(PEER, name, s) for name in BUILDERS for s in range(3 if name in _REPEATED else 1)]
    return peers + [(OURS, name, seed) for name in BUILDERS for seed in range(5)]


def run_race(path: Path, cap: float = CAP, keep_peers: bool = False) -> None:
    """Make every run, and write the results to `path`.

    With `keep_peers`, the peer's results and the cap stay as that file has them.
    """
    earlier = kept_results(path, FORMAT) if keep_peers else {}
    cap = positive_number("cap", earlier.get("cap", cap))
    os.environ.update(ONE_THREAD)
    runs = [run for run in earlier.get("runs", ()) if run["sampler"] == PEER]
    for sampler, name, seed in entries():
        if sampler == OURS or not keep_peers:
            contender = ours if sampler == OURS else nautilus
            run = isolated(counted, contender, name, seed, cap, patience=3 * cap + _START)
            runs.append({"sampler": sampler, "problem": name, "seed": seed} | run)
            print(runs[-1], flush=True)
    results = {
        "format": FORMAT,
        "cap": cap,
        PEER: earlier[PEER] if keep_peers else version("nautilus-sampler"),
        **measured_code(),
        "runs": runs,
        "pool": pool_times(),
    }
    write_results(path, results)
