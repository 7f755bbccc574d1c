"""Every run that the book uses, by group."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any

from rbds.checks import one_of
from rbds.experiments import printed
from rbds.experiments.run import Run
from rbds.paper import Settings
from rbds.targets import NAMES, PAPER_NAMES

FIVE_SEEDS, THREE_SEEDS = range(5), range(3)
TUNING_SEEDS = (100, 101)  # the unstated settings were chosen on these, and on no others
TIME_STEPS = (14, 28, 56, 112, 224, 448)

ABLATIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "no replay": {"replay_share": 0.0},
    "no clipping": {"clip": False},
    "no rollout": {"rollout_weight": 0.0},
    "coarse grid": {"time_steps": 56},
    "longer T": {"horizon": 3.2},
}

# Other readings of what the paper leaves unstated, and the targets that each is tried on.
_EACH_FORM = ("spaced_mixture", "banana", "rings")  # a direct, a gradient and a hybrid Z
READINGS: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "gradients stop at the Euler step": ({"detach_step": True}, ("spaced_mixture", "banana")),
    "gradients pass the Euler step": ({"detach_step": False}, ("rings",)),
    "K = 2,000": ({"train_steps": 2000}, ("quartic", "correlated_gaussian")),
    "states outside D are kept": ({"outside_box": "keep"}, ("quartic", "banana")),
    "states outside D are clamped": ({"outside_box": "clamp"}, ("banana",)),
    "rollouts of 2 steps": ({"rollout_length": 2}, _EACH_FORM),
    "rollouts of 8 steps": ({"rollout_length": 8}, ("spaced_mixture", "banana")),
    "rollouts start on-policy": ({"rollout_start": "replay"}, ("spaced_mixture", "banana")),
    "rollouts start from q_train": ({"rollout_start": "train"}, ("quartic",)),
    "m = 512, with 128 rollouts": ({"batch_size": 512, "rollout_batch": 128}, ("spaced_mixture", "banana")),
    "last layer starts at zero": ({"zero_last_layer": True}, ("spaced_mixture", "banana")),
    "p = 2": ({"hybrid_power": 2.0}, ("rings",)),
    "T = 3.2": ({"horizon": 3.2}, ("spaced_mixture",)),
}


def paper(target: str, seed: int = 0, **changes: Any) -> Run:
    """The paper's sampler with Table 2's settings, apart from `changes`."""
    one_of("target", target, PAPER_NAMES)
    settings = Settings.for_target(target, **changes)
    return Run("paper", target, {f.name: getattr(settings, f.name) for f in fields(settings)}, seed)


def variant(target: str, seed: int, **changes: Any) -> Run:
    """The same, recording only the three diagnostics."""
    return paper(target, seed, **changes)._replace(method="paper_scores")


def ablation(target: str, name: str, seed: int) -> Run:
    """One cell of Table 4."""
    one_of("variant", name, ABLATIONS)
    return variant(target, seed, train_steps=500, **ABLATIONS[name])


def mala(target: str, seed: int = 0, start: float | str = 1.0) -> Run:
    """The paper's MALA protocol, from N(0, start² I) or from "box", uniform on D."""
    one_of("target", target, PAPER_NAMES)
    protocol = {"step": printed.MALA_STEP[target], "transitions": 2500, "chains": 6000}
    return Run("mala", target, {**protocol, "start": start}, seed)


def floor(target: str) -> Run:
    """What 6,000 exact draws score."""
    return Run("exact", target, {"repeats": 50}, 0)


def error_terms(target: str, time_steps: int = 112) -> Run:
    """The errors that remain with the exact Z, at Table 2's T and β."""
    s = Settings.for_target(target)
    grid = {"horizon": s.horizon, "beta": s.beta, "time_steps": time_steps}
    return Run("error_terms", target, {**grid, "both": time_steps == s.time_steps}, 0)


def _readings() -> Iterable[Run]:
    tried = {target for _, targets in READINGS.values() for target in targets}
    yield from (variant(t, seed) for t in PAPER_NAMES if t in tried for seed in TUNING_SEEDS)
    for changes, targets in READINGS.values():
        yield from (variant(target, TUNING_SEEDS[0], **changes) for target in targets)


GROUPS: dict[str, Callable[[], Iterable[Run]]] = {
    "table2": lambda: (paper(t, seed) for seed in FIVE_SEEDS for t in PAPER_NAMES),
    "table3": lambda: (mala(t, seed) for seed in FIVE_SEEDS for t in PAPER_NAMES),
    "table4": lambda: (ablation(t, v, s) for s in THREE_SEEDS for t in PAPER_NAMES for v in ABLATIONS),
    "floor": lambda: map(floor, PAPER_NAMES),
    "mala_starts": lambda: (
        *(mala(t, seed, "box") for seed in FIVE_SEEDS for t in PAPER_NAMES),
        *(mala("quartic", seed, 0.5) for seed in FIVE_SEEDS),
    ),
    "error_terms": lambda: (error_terms(t, steps) for t in PAPER_NAMES for steps in TIME_STEPS),
    "readings": _readings,
}


def select(only: Iterable[str] = (), seeds: Iterable[int] = ()) -> list[Run]:
    """The runs of the named groups, on the named targets and seeds. Naming none means all."""
    names, chosen_seeds = list(only), set(seeds)
    for name in names:
        one_of("group or target", name, [*GROUPS, *NAMES])
    groups = [name for name in names if name in GROUPS] or list(GROUPS)
    targets = [name for name in names if name in NAMES] or NAMES
    runs = {run.key: run for group in groups for run in GROUPS[group]() if run.target in targets}
    chosen = [run for run in runs.values() if not chosen_seeds or run.seed in chosen_seeds]
    if not chosen:
        raise ValueError("no run has that combination of group, target and seed")
    return chosen


_QUICK_LIMITS = {"train_steps": 20, "time_steps": 28, "transitions": 50, "repeats": 2}


def quick(run: Run) -> Run:
    """A token version of a run: it exercises the same code, and its results mean nothing."""
    limited = {name: min(run.settings[name], most) for name, most in _QUICK_LIMITS.items() if name in run.settings}
    return run._replace(settings={**run.settings, **limited})
