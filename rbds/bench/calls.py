"""The race in calls: how often each sampler calls a likelihood, for 10,000 effective draws."""

from collections.abc import Callable
from importlib.metadata import version
from time import process_time

import numpy as np
from numpy.typing import NDArray

from rbds.bench.black_boxes import BUILDERS, BlackBox
from rbds.bench.courses import GOAL
from rbds.bench.isolation import capped, isolated
from rbds.experiments.run import Record
from rbds.ladder.sample import sample

_OUR_SEEDS = 5
# nautilus takes minutes for a run, so it has one seed on the problems that are not listed here.
_PEER_SEEDS = {"Shells-2": 3, "Rosenbrock-4": 3, "LogGamma-6": 3}


def ours(box: BlackBox, seed: int) -> Record:
    draws = sample(
        box.log_likelihood, n_eff=GOAL, prior=box.prior, numpy=True, seed=seed, progress=False
    )
    return {
        "error": draws.log_z - box.log_z,
        "se": draws.log_z_se,
        "effective": draws.ess * len(draws),
        "failed": [name for name, check in draws.check().items() if check.verdict == "failed"],
    }


def nautilus(box: BlackBox, seed: int) -> Record:
    """With its defaults. They keep the draws made while exploring, which saves calls."""
    import nautilus

    def from_unit_cube(u: NDArray) -> NDArray:
        columns = [law.ppf(u[:, k]) for k, law in enumerate(box.prior)]
        return np.column_stack(columns)

    dim = len(box.prior)
    sampler = nautilus.Sampler(from_unit_cube, box.log_likelihood, dim, vectorized=True, seed=seed)
    sampler.run(n_eff=GOAL)
    return {"error": sampler.log_z - box.log_z, "effective": sampler.n_eff}


def counted_run(sampler: Callable, problem: str, seed: int, cap: float) -> Record:
    """One run, with its calls counted from outside. One that meets the cap has no error."""
    box = BUILDERS[problem]()
    run: Record = {"calls": 0}

    def counted(x: NDArray) -> NDArray:
        run["calls"] += len(x)
        return box.log_likelihood(x)

    start = process_time()
    with capped(cap):
        run |= sampler(box._replace(log_likelihood=counted), seed)
    run["seconds"] = process_time() - start
    return run


def race(results: Record, keep_peers: bool) -> None:
    """Put every run into `results`. With `keep_peers`, those of nautilus stay as they are."""

    def measure(name: str, sampler: Callable, problem: str, seeds: int) -> None:
        for seed in range(seeds):
            run = {"sampler": name, "problem": problem, "seed": seed}
            run |= isolated(counted_run, sampler, problem, seed, results["cap"])
            print(run, flush=True)
            runs.append(run)

    if keep_peers:
        runs = [run for run in results["runs"] if run["sampler"] == "nautilus"]
    else:
        results["nautilus"] = version("nautilus-sampler")
        runs = []
        for problem in BUILDERS:
            measure("nautilus", nautilus, problem, _PEER_SEEDS.get(problem, 1))
    for problem in BUILDERS:
        measure("rbds.sample", ours, problem, _OUR_SEEDS)
    results["runs"] = runs
