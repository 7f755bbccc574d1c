"""From the paper as written to the mended sampler, and that sampler beside a survey of its box."""

from collections.abc import Iterable

from rbds.experiments.catalogue.common import THREE_SEEDS, every
from rbds.experiments.catalogue.of_paper import floor
from rbds.experiments.mending import CHANGES, NO_BIAS, PAPERS_U, RUNGS
from rbds.experiments.run import Run
from rbds.targets import PAPER_NAMES

MENDING_TARGETS = ("spaced_mixture", "quartic", "rings")  # one for each form of Z
BIAS_TARGETS = ("spaced_mixture", "quartic", "correlated_gaussian", "rings")
UNSEEN = ("gmm40", "ridge", "unequal_modes", "eight_schools")  # no setting was chosen on these
SURVEYS = (1, 10)  # the one that a mended fit starts from, and enough to cost more than the fit


def changed(target: str, seed: int = 0, changes: Iterable = CHANGES) -> Run:
    """The paper as written, with some changes. With all of `CHANGES` it is `rbds.mended.fit`."""
    return Run("changed", target, {"changes": list(changes), "train_steps": 2000}, seed)


def mended(target: str, seed: int = 0) -> Run:
    """`rbds.mended.fit` on any target, with no comparison to the exact Z."""
    return Run("mended", target, {"train_steps": 2000}, seed)


def survey(target: str, repeats: int = 1, seed: int = 0) -> Run:
    """The control of the mended sampler: so many of its surveys of the box, and no training."""
    return Run("survey", target, {"repeats": repeats}, seed)


def exact_z(target: str) -> Run:
    """The exact Z with the mended grid and steps. Only `time_steps` affects the result."""
    return Run("exact_z", target, {"mended": True, "time_steps": 112, "repeats": 20}, 0)


GROUPS = {
    "mended": lambda: [
        *every(changed, PAPER_NAMES, THREE_SEEDS),
        *every(exact_z, PAPER_NAMES),
    ],
    "mending": lambda: [
        *every(changed, MENDING_TARGETS, [0], [*RUNGS.values(), PAPERS_U]),
        *every(changed, BIAS_TARGETS, changes=[NO_BIAS]),
    ],
    "unseen": lambda: [*every(mended, UNSEEN, THREE_SEEDS), *every(floor, UNSEEN)],
    "survey": lambda: every(survey, PAPER_NAMES + UNSEEN, SURVEYS, THREE_SEEDS),
}
