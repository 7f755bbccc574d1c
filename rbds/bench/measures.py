"""The measurements. Each runs in a process of its own and yields what it has so far."""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from time import perf_counter

from torch import Tensor

import rbds
from rbds.bench import contenders, courses
from rbds.bench.courses import Truth
from rbds.experiments.run import Record
from rbds.targets.field import counts

_FLOAT32_ERROR = 0.01  # of a log-density in the hundreds


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    if sys.platform == "win32":  # which has no `resource`
        return float(import_module("psutil").Process().memory_info().peak_wset) / 1e6
    if sys.platform == "linux":  # where `resource` would count the parent's peak too
        return int(Path("/proc/self/status").read_bytes().split(b"VmHWM:")[1].split()[0]) / 1e3
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def race(contender: str, name: str, truth: Truth, seed: int, cap: float) -> Iterator[Record]:
    """Time a sampler, and measure its errors against the truth."""
    run = contenders.load(contender)
    course = courses.target(name)
    evaluations = 0

    def counted(x: Tensor) -> Tensor:
        nonlocal evaluations
        evaluations += len(x)
        return course.log_prob(x)

    yield {}  # the clock starts
    start = perf_counter()
    outcome = run(replace(course, log_prob=counted), seed, cap)
    seconds = perf_counter() - start
    if outcome is None:
        return
    weights = outcome.log_weights.softmax(0)
    if contender in contenders.COMPILED:
        typical = outcome.x[weights.topk(100).indices]
        if import_module("rbds.bench.compiled").largest_gap(course, typical) > _FLOAT32_ERROR:
            raise RuntimeError(f"the JAX version of {name} is another density")
    yield {
        "seconds": seconds,
        "setup": outcome.setup,
        "compiling": outcome.compiling,
        "evaluations": evaluations or None,
        "log_z_error": None if outcome.log_z is None else outcome.log_z - truth.log_z,
        "errors": truth.errors(outcome.x, weights).tolist(),
    }


def import_seconds(statement: str) -> float:
    """The median time of a new Python that runs only the `statement`."""
    seconds = []
    for _ in range(3):
        start = perf_counter()
        subprocess.run([sys.executable, "-c", statement], check=True)
        seconds.append(perf_counter() - start)
    return sorted(seconds)[1]


def growth(dim: int, seed: int) -> Iterator[Record]:
    """Time and memory of `rbds.sample` on a chain of counts."""
    target = counts(dim)
    before = peak_megabytes()
    start = perf_counter()
    draws = rbds.sample(target.log_prob, dim, seed=seed, progress=False)
    yield {
        "seconds": perf_counter() - start,
        "megabytes": peak_megabytes(),
        "megabytes_before": before,
        "ess": draws.ess,
        "log_z_error": draws.log_z - (target.log_z or 0),
        "log_z_se": draws.log_z_se,
        "warned": any(check.verdict == "failed" for check in draws.check().values()),
    }


def throughput(name: str, sizes: tuple[int, ...]) -> Iterator[Record]:
    """Time and memory of drawing from a fitted sampler."""
    target = rbds.targets.get(name)
    sampler = rbds.fit(target.log_prob, target.dim, progress=False)
    rows = []
    for count in sizes:
        start = perf_counter()
        ess = sampler.sample(count, seed=0).ess
        seconds = perf_counter() - start
        rows.append({"draws": count, "seconds": seconds, "ess": ess, "megabytes": peak_megabytes()})
        yield {"rows": rows}
