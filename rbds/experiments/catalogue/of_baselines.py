"""The other approaches that the paper mentions, each with about the time that its sampler takes."""

from rbds.experiments.catalogue.common import TWO_SEEDS, every
from rbds.experiments.catalogue.of_paper import literal
from rbds.experiments.measures import Options
from rbds.experiments.run import Run

CONTESTED = "spaced_mixture"
_GRID = {"horizon": 2.6, "beta": 2.0, "time_steps": 112}  # that of the paper's sampler there

# The method and the settings of each. The last setting is the one that equalises the time. The
# PINN keeps its states in the box, since far ones swamp its loss.
_PINN = {"parametrisation": "gradient", "outside_box": "redraw", "capped": True}
_WHOLE_PATHS = {
    "parametrisation": "direct",
    "outside_box": "keep",
    "time_steps": 28,
    "batch_size": 128,
    "zero_last_layer": True,
}
APPROACHES: dict[str, tuple[str, Options]] = {
    "RDMC": ("rdmc", {"candidates": 480}),
    "PINN": ("pinn", {**_PINN, "train_steps": 1100}),
    "Deep BSDE": ("deep_bsde", {**_WHOLE_PATHS, "use_box": True, "train_steps": 700}),
    "Föllmer": ("follmer", {**_WHOLE_PATHS, "train_steps": 760}),
}


def contender(seed: int) -> Run:
    """The paper as written, timed as the other approaches are."""
    return literal(CONTESTED, seed)._replace(method="paper_scores")


def other_approach(name: str, seed: int) -> Run:
    """One of `APPROACHES`."""
    method, settings = APPROACHES[name]
    return Run(method, CONTESTED, _GRID | settings, seed)


GROUPS = {
    "approaches": lambda: [
        *every(contender, TWO_SEEDS),
        *every(other_approach, APPROACHES, TWO_SEEDS),
    ],
}
