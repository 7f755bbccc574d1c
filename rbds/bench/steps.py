"""The time of one training step of the paper's method."""

from functools import partial
from statistics import median
from time import thread_time
from timeit import repeat

from rbds import paper, targets
from rbds.bench.isolation import isolated
from rbds.experiments.run import Record

_STEPS = 100  # in a timed fit: enough to hold the usual share of refreshes of the replay


def step_times() -> Record:
    """The milliseconds of a step on each of the paper's targets."""
    return {name: isolated(_step_time, name) for name in targets.PAPER_NAMES}


def _step_time(name: str) -> Record:
    fit = partial(paper.fit, targets.get(name), train_steps=_STEPS, progress=False)
    seconds = median(repeat(fit, timer=thread_time, repeat=5, number=1))
    return {"plain": 1000 * seconds / _STEPS}
