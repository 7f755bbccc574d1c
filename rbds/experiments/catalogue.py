"""Every run that the book uses, by group."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from itertools import product, starmap
from typing import Any

from rbds.experiments import printed
from rbds.experiments.ingredients import INGREDIENTS
from rbds.experiments.mending import CHANGES, MORE_REPLAY, NO_BIAS
from rbds.experiments.run import Run
from rbds.paper import Settings
from rbds.targets import NAMES, PAPER_NAMES
from rbds.tools.checks import one_of

FIVE_SEEDS = range(5)
THREE_SEEDS = range(3)
TWO_SEEDS = range(2)
TUNING_SEED = 100  # for comparing readings; no table is judged on it
TIME_STEPS = (14, 28, 56, 112, 224, 448)

ABLATIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "no replay": {"replay_share": 0.0},
    "no clipping": {"clip": False},
    "no rollout": {"rollout_weight": 0.0},
    "coarse grid": {"time_steps": 56},
    "longer T": {"horizon": 3.2},
}

# Single changes to the tuned settings, and the targets that each is tried on.
_EACH_FORM = ("spaced_mixture", "banana", "rings")  # a direct, a gradient and a hybrid Z
_LONGER = ("quartic", "correlated_gaussian")
READINGS: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "gradients stop at the Euler step": ({"detach_step": True}, ("spaced_mixture", "banana")),
    "gradients pass the Euler step": ({"detach_step": False}, ("rings",)),
    "K = 2,000": ({"train_steps": 2000}, _LONGER),
    "states outside D are kept": ({"outside_box": "keep"}, _LONGER),
    "states outside D are clamped": ({"outside_box": "clamp"}, ("banana",)),
    "rollouts of 2 steps": ({"rollout_length": 2}, _EACH_FORM),
    "rollouts of 8 steps": ({"rollout_length": 8}, ("spaced_mixture",)),
    "rollouts start on-policy": ({"rollout_start": "replay"}, ("spaced_mixture", "banana")),
    "rollouts start from q_train": ({"rollout_start": "train"}, _LONGER),
    "m = 512, with 128 rollouts": ({"batch_size": 512, "rollout_batch": 128}, ("spaced_mixture",)),
    "last layer starts at zero": ({"zero_last_layer": True}, ("spaced_mixture",)),
    "p = 2": ({"hybrid_power": 2.0}, ("rings",)),
    "T = 3.2": ({"horizon": 3.2}, ("spaced_mixture",)),
}

# For each baseline: its method, its settings, and the setting that equalises time on each target.
CONTESTED = ("spaced_mixture", "banana")
_WHOLE_PATHS = {"time_steps": 28, "batch_size": 128, "zero_last_layer": True}
_UNAIDED = {"ema_decay": 0.0, "clip": False, "replay_share": 0.0, "outside_box": "redraw"}
_PINN = {"parametrisation": "gradient", "outside_box": "redraw"}  # far states swamp its loss
_PLAIN_PATHS = {**_WHOLE_PATHS, **_UNAIDED, "parametrisation": "direct"}
Approach = tuple[str, dict[str, Any], str, tuple[int, int]]
APPROACHES: dict[str, Approach] = {
    "RDMC, importance": ("rdmc", {}, "candidates", (480, 2200)),
    "RDMC, Langevin": ("rdmc", {"candidates": 64, "chains": 4, "step": 0.05}, "moves", (20, 45)),
    "PINN": ("pinn", {**_PINN, **_UNAIDED}, "train_steps", (1400, 2000)),
    "Deep BSDE": ("deep_bsde", _PLAIN_PATHS, "train_steps", (820, 1150)),
    "Föllmer": ("follmer", _PLAIN_PATHS, "train_steps", (850, 1350)),
}
AIDED: dict[str, Approach] = {
    "PINN, aided": ("pinn", {**_PINN, "capped": True}, "train_steps", (1100, 2000)),
    "Deep BSDE, aided": ("deep_bsde", {**_WHOLE_PATHS, "use_box": True}, "train_steps", (700, 530)),
    "Föllmer, aided": ("follmer", _WHOLE_PATHS, "train_steps", (760, 550)),
}

# From the paper as written to the mended sampler, on one target for each form of Z.
MENDING_TARGETS = ("spaced_mixture", "quartic", "rings")
RUNGS = {f"+ {change}": CHANGES[: k + 1] for k, change in enumerate(CHANGES)}
PAPERS_U = tuple(change for change in CHANGES if change != "form of u")
PAPERS_LOSS = ("grid", "form of u", MORE_REPLAY)
NO_SURVEY = (*CHANGES[:-1], MORE_REPLAY)  # of the last change, only its share of replayed ends
SURVEYS = (1, 10)  # the one that a mended fit starts from, and enough to cost more than the fit
BIAS_TARGETS = ("spaced_mixture", "quartic", "correlated_gaussian", "rings")
UNSEEN = ("gmm40", "ridge", "unequal_modes", "eight_schools")  # first run once it was fixed

# `rbds.bsde.fit`: benchmarks that it was tuned on, and targets first run once it was fixed.
BSDE_TUNED = ("gmm40", "funnel", "many_well", "turned_wells", "unequal_modes", "phi_four")
BSDE_UNSEEN = ("ridge", "student", "eight_schools", "plates", "skewed_60")

# The three samplers side by side, and the target on which their controls run.
SAMPLERS = ("paper", "mended", "bsde")
FAMILY = tuple(f"bimodal_{dim}" for dim in (2, 5, 10, 20, 50))
CONTROLLED = "bimodal_20"
# For each loss: steps that take about the same time, its batch, and its rate. A rival's rate is the
# best of three on Many-Well, with seed 3. The reverse KL did no better at a fourth, 3e-2.
LOSSES: dict[str, tuple[int, int, float]] = {
    "the paper's": (750, 256, 3e-4),
    "the paper's, on our steps": (550, 256, 1e-3),
    "sub-trajectory balance": (900, 16, 3e-3),
    "trajectory balance": (1040, 16, 3e-3),
    "log-variance": (1040, 16, 3e-3),
    "reverse KL": (190, 64, 1e-2),
    "": (1800, 512, 3e-3),  # the regression
}
LOSS_TARGETS = (CONTROLLED, "many_well")
ABLATED = {"turned_wells": 2400, "funnel": 1200, "gmm40": 1200}  # with their training steps
ON_GMM40 = ("", "gradient as input", "fitted grid")  # the rest run on the other two targets
TWICE_AS_LONG = ("", "SOAP")  # on the wells, as a short run shows little
_ADAMS_STEPS = 1.25  # it is cheaper than SOAP, and gets so many more steps in the same time
# Particles and moves with which tempering alone takes about as long as one of those runs.
SMC_BUDGETS = {CONTROLLED: (8192, 10), "many_well": (8192, 10), "funnel": (8192, 200)}
SMC_BUDGETS |= {"turned_wells": (8192, 12)}

# The refined sampler, one part at a time.
LADDER_TARGETS = ("spaced_mixture", "banana", "rings", "funnel")
_WHITENED = {"most_components": 1} | dict.fromkeys(
    ("triangular", "noncentring", "arcsinh", "defensive", "hamiltonian", "anneal"), False
)
LADDER: dict[str, dict[str, Any]] = {
    "explore and whiten": {**_WHITENED, "train": False},
    "+ denoising regression": {**_WHITENED, "target_scores": False, "learn_variance": False},
    "+ target scores": {**_WHITENED, "learn_variance": False},
    "+ learned variance": _WHITENED,
    "+ the mixture: the full method": {},
    "the mixture, with no training": {"train": False},
}
# SMC's particles and moves, then MALA's step, start and transitions.
EQUAL_TIME = {
    "gmm40": (8192, 5, 1.5, 30.0, 1000),
    "funnel": (4096, 100, 0.3, 1.0, 8000),
    "many_well": (4096, 4, 0.15, 1.0, 35_000),
}
OUR_TARGETS = ("unequal_modes", "student", "ridge", "eight_schools")
DIMENSIONS = (1, 4, 15, 30, 60)
FITTED = (*PAPER_NAMES, *EQUAL_TIME, *OUR_TARGETS, *(f"skewed_{dim}" for dim in DIMENSIONS))
FIELD = (
    *("gmm40_50d", "students_50d", "phi_four", "rosenbrock", "log_gamma", "tied_funnel"),
    *("plates", "random_walk", "wells_200", "counts_1600", "funnel", "many_well"),
)
# Those of them that are Gaussians or products around each mode, and the same laws rotated.
TURNED = {
    name: f"turned_{name}" for name in ("gmm40_50d", "students_50d", "log_gamma", "wells_200")
}
TURNED["many_well"] = "turned_wells"
THRIFTY = ("rings", "eight_schools", "skewed_60")  # `rbds.sample` beside `rbds.fit`
COVERAGE_TARGETS = ("tilted_banana", "ridge", "centred_schools", "student", "cauchy")
COVERAGE_SEEDS = range(20)

# Targets whose box is their support, and those whose modes need a wider start.
BOUNDED = ("needle", "aliases", "egg_box", "terraces", "rosenbrock", "log_gamma")
INIT_SCALES = {"gmm40": 30.0, "gmm40_50d": 40.0, "turned_gmm40_50d": 40.0}
DEVICES: dict[str, dict[str, Any]] = {
    "lattice scan": {"lattice": False},
    "deflation": {"deflate": False},
    "peaks": {"peaks": False},
    "tempering": {"temper": False},
    "mixture": {"most_components": 1},
    "triangular map": {"triangular": False},
    "non-centring": {"noncentring": False},
    "arcsinh map": {"arcsinh": False},
    "chains": {"chains": False},
    "defensive components": {"defensive": False},
    "corrector": {"train": False},
    "diffusion": {"network": False},
    "target scores": {"target_scores": False},
    "learned variance": {"learn_variance": False},
    "coordinate network": {"coordinate_network": False},
    "annealing": {"anneal": False},
}
_ORDINARY = (*BOUNDED[:4], "tilted_banana", "ridge", "cauchy", "horseshoe", "centred_schools")
# The two slow targets get only the devices that are there for such targets.
SLOW: dict[str, tuple[str, ...]] = {
    "latent_curve": ("non-centring", "corrector", "diffusion", "annealing"),
    "many_well": ("tempering", "corrector", "diffusion", "target scores", "coordinate network"),
}
# The devices that only a goal or many dimensions call for, each with a target that does.
SHORTCUTS = {
    "variational": "skewed_60",
    "hamiltonian": "skewed_60",
    "product": "many_well",
    "diagonalisation": "random_walk",
}
# The devices that the traps do not call for, each with a target and settings that do.
FINISHING: dict[str, tuple[str, dict[str, Any]]] = {
    "lost_peaks": ("rosenbrock", {"brief": True, "n_eff": 10_000, "anneal": False}),
    "last_refit": ("banana", {}),
    "control_variate": ("skewed_4", {"brief": True, "n_eff": 10_000, "max_evaluations": 500_000}),
}
_RARELY_USED = ("diffusion", "target scores", "learned variance", "coordinate network", "annealing")
_USUAL = tuple(device for device in DEVICES if device not in _RARELY_USED)
SWITCHED_OFF = {**dict.fromkeys(_ORDINARY, _USUAL), "ridge": tuple(DEVICES), **SLOW}
SWITCHED_OFF["five_modes_20"] = ("deflation", "tempering")

# Mixtures whose modes differ in width: their dimensions, and the narrowest over the widest.
MISSED_DIMENSIONS = (5, 10, 20, 50, 100)
WIDTH_RATIOS = (1.0, 0.8, 0.6, 0.4)


def _trained(method: str, target: str, settings: Settings, seed: int) -> Run:
    one_of("target", target, NAMES)
    return Run(method, target, {f.name: getattr(settings, f.name) for f in fields(settings)}, seed)


def literal(target: str, seed: int = 0, **changes: Any) -> Run:
    """The paper's sampler as written, apart from `changes`."""
    return _trained("paper", target, Settings.literal(target, **changes), seed)


def ablation(target: str, name: str, seed: int) -> Run:
    """One cell of Table 4: the paper as written for 500 steps, with one setting changed.

    A target that is not the paper's needs a box, and gets the settings of its banana: the baseline.
    """
    one_of("variant", name, ABLATIONS)
    settings = Settings.literal(target if target in PAPER_NAMES else "banana", train_steps=500)
    settings = settings.but(**ABLATIONS[name])
    return _trained("ablation", target, settings, seed)


def paper(target: str, seed: int = 0, **changes: Any) -> Run:
    """The paper's sampler with the settings that we tuned, apart from `changes`."""
    return _trained("paper", target, Settings.for_target(target, **changes), seed)


BY_READING = {"literal": literal, "tuned": paper}


def variant(target: str, seed: int, **changes: Any) -> Run:
    """A tuned run that records only the three diagnostics."""
    return paper(target, seed, **changes)._replace(method="paper_scores")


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


def contender(target: str, seed: int) -> Run:
    """The paper as written, timed as the other approaches are."""
    return literal(target, seed)._replace(method="paper_scores")


def other_approach(name: str, target: str, seed: int) -> Run:
    """A baseline at Table 2's T and β, given about the time that the paper's sampler takes.

    A trained one has the literal reading's form of Z, states, clipping and weight average, unless
    its own settings switch them off.
    """
    one_of("approach", name, APPROACHES | AIDED)
    method, settings, knob, amounts = (APPROACHES | AIDED)[name]
    s = Settings.literal(target)
    shared: dict[str, Any] = {"horizon": s.horizon, "beta": s.beta, "time_steps": s.time_steps}
    if knob == "train_steps":
        shared |= {"parametrisation": s.parametrisation, "outside_box": s.outside_box}
    return Run(method, target, {**shared, **settings, knob: amounts[CONTESTED.index(target)]}, seed)


def changed(target: str, seed: int = 0, changes: Iterable[str] = CHANGES) -> Run:
    """The paper as written, with some changes. With all of `CHANGES` it is `rbds.mended.fit`."""
    one_of("target", target, PAPER_NAMES)
    return Run("changed", target, {"changes": list(changes), "train_steps": 2000}, seed)


def mended(target: str, seed: int = 0) -> Run:
    """`rbds.mended.fit` on any target, with no comparison to the exact Z."""
    return Run("mended", target, {"train_steps": 2000}, seed)


def survey(target: str, repeats: int = 1, seed: int = 0) -> Run:
    """The control of the mended sampler: so many of its surveys of the box, and no training."""
    return Run("survey", target, {"repeats": repeats}, seed)


def exact_z(target: str, mended: bool) -> Run:
    """The exact Z, with the paper's grid and steps or with the mended ones."""
    return Run("exact_z", target, {"mended": mended, "time_steps": 112, "repeats": 20}, 0)


def bsde(target: str, seed: int = 0, **changes: Any) -> Run:
    """`rbds.bsde.fit` with its defaults, and a wider start where the target needs one."""
    settings = {"init_scale": INIT_SCALES.get(target, 10.0), "effort": 1.0, "time_steps": 128}
    return Run("bsde", target, settings | {"draws": 18_000} | changes, seed)


def in_rounds(seed: int, rounds: bool) -> Run:
    """A short fit to the funnel: in three rounds, or with the same steps in one."""
    changes = {} if rounds else {"train_steps": 4400}
    return bsde("funnel", seed, effort=0.25, time_steps=64, draws=4000, **changes)


def compared(target: str, sampler: str, seed: int = 0, **changes: Any) -> Run:
    """One of `SAMPLERS`, for the paper's 2,000 training steps."""
    settings = {"sampler": sampler, "train_steps": 2000, "exact_states": False, "draws": 4000}
    return Run("compared", target, settings | changes, seed)


def _one_round(target: str, seed: int, **settings: Any) -> Run:
    start = {"init_scale": INIT_SCALES.get(target, 10.0), "effort": 1.0, "draws": 4000}
    return Run("variant", target, start | settings, seed)


def with_loss(target: str, loss: str, seed: int) -> Run:
    """The network of `rbds.bsde.fit`, under one of `LOSSES`. Few time steps favour the rivals."""
    steps, batch, rate = LOSSES[loss]
    sizes = {"train_steps": steps, "batch_size": batch, "learning_rate": rate, "time_steps": 32}
    return _one_round(target, seed, loss=loss, warmup_steps=min(50, steps // 10), **sizes)


def lacking(target: str, ingredient: str, seed: int, length: int = 1) -> Run:
    """One short round of `rbds.bsde.fit`, without an ingredient. With "", it has them all."""
    steps = round(
        length * ABLATED.get(target, 1200) * (_ADAMS_STEPS if ingredient == "SOAP" else 1)
    )
    return _one_round(target, seed, without=ingredient, train_steps=steps, time_steps=64)


def mixture_rival(target: str, seed: int = 0) -> Run:
    """`rbds.fit`, with few draws, as it may fall back on annealing."""
    return refined(target, seed, brief=True, draws=4000)


def smc_rival(target: str, seed: int) -> Run:
    """Tempering alone, with about the time of `with_loss` or `lacking`."""
    particles, moves = SMC_BUDGETS[target]
    return Run("smc", target, {"init_scale": 10.0, "particles": particles, "moves": moves}, seed)


def refined(target: str, seed: int = 0, **changes: Any) -> Run:
    """`rbds.fit` with its defaults, and a wider start where the target needs one."""
    settings = {"init_scale": INIT_SCALES.get(target, 10.0), "effort": 1.0, "draws": 24_000}
    if target in BOUNDED:
        settings["bounded"] = True
    return Run("refined", target, {**settings, **changes}, seed)


def without(target: str, device: str | None, seed: int = 0) -> Run:
    """`rbds.fit` with one of `DEVICES` switched off, or none. Its record holds no draws."""
    if device is not None:
        one_of("device", device, DEVICES)
    changes = {} if device is None else DEVICES[device]
    if target == "many_well":  # a product would leave nothing to do. It may anneal, which is slow.
        changes = {**changes, "product": False, "draws": 6000}
    return refined(target, seed, brief=True, **changes)


def sampled(target: str, seed: int = 0) -> Run:
    """`rbds.sample` with its defaults, and a wider start where the target needs one."""
    settings = {"init_scale": INIT_SCALES.get(target, 10.0), "effort": 1.0, "n_eff": 10_000}
    return Run("sample", target, settings | {"bounded": target in BOUNDED}, seed)


def missed(dim: int, ratio: float, other_units: bool, seed: int) -> Run:
    """`rbds.sample` on a random mixture, as it comes or with its axes shifted and rescaled."""
    settings = {"ratio": ratio, "other_units": other_units, "n_eff": 2000}
    return Run("missed", f"five_modes_{dim}", settings, seed)


def shortcut(device: str, on: bool) -> Run:
    """A quick fit with one of `SHORTCUTS` on or off, and no annealing to make up for it."""
    changes = {} if on else {device: False}
    return refined(SHORTCUTS[device], brief=True, n_eff=10_000, anneal=False, **changes)


def finishing(device: str, on: bool, seed: int) -> Run:
    """A fit with one of `FINISHING` on or off."""
    target, settings = FINISHING[device]
    return refined(target, seed, **settings, **({} if on else {device: False}))


def turned(target: str) -> Run:
    """A quick fit to a rotated benchmark. It may not anneal, which would take many minutes."""
    return refined(TURNED[target], brief=True, n_eff=10_000, anneal=False, draws=10_000)


def unrescued() -> Run:
    """The control of annealing: the egg box with one component, which anneals, and then may not."""
    return refined("egg_box", brief=True, most_components=1, hamiltonian=False, anneal=False)


def mixture_alone(target: str, seed: int = 0) -> Run:
    """The control of `refined`: the same search and the same mixture, and no training."""
    return refined(target, seed, train=False)


def coverage(target: str, seed: int) -> Run:
    """A fresh fit, for checking the standard error of log Z."""
    return refined(target, 1000 + seed, brief=True)


def smc_alone(target: str, seed: int) -> Run:
    """The tempering stage, given at least the time of a whole fit."""
    particles, moves = EQUAL_TIME[target][:2]
    scale = refined(target).settings["init_scale"]
    return Run("smc", target, {"init_scale": scale, "particles": particles, "moves": moves}, seed)


def mala_at_equal_time(target: str, seed: int) -> Run:
    """A thousand chains, given at least the time of a whole fit."""
    step, start, transitions = EQUAL_TIME[target][2:]
    settings = {"step": step, "transitions": transitions, "chains": 1000, "start": start}
    return Run("mala", target, settings, seed)


def _approaches() -> Iterable[Run]:
    for seed, target in product(TWO_SEEDS, CONTESTED):
        yield contender(target, seed)
        yield from (other_approach(name, target, seed) for name in APPROACHES | AIDED)


def _mending() -> Iterable[Run]:
    for seed in THREE_SEEDS:
        yield from (changed(target, seed, [NO_BIAS]) for target in BIAS_TARGETS)
        for changes in (*RUNGS.values(), PAPERS_U, PAPERS_LOSS, NO_SURVEY):
            yield from (changed(target, seed, changes) for target in MENDING_TARGETS)
    yield from (exact_z(target, mended=False) for target in BIAS_TARGETS)


def _dimensions() -> Iterable[Run]:
    for seed in TWO_SEEDS:
        yield from (compared(t, s, seed) for t in (*FAMILY, "eight_schools") for s in SAMPLERS)
        yield from (compared(CONTROLLED, s, seed, exact_states=True) for s in SAMPLERS[:2])
        yield compared(CONTROLLED, "paper", seed, train_steps=6000)
    yield from (compared(target, sampler) for target in MENDING_TARGETS for sampler in SAMPLERS)


def _ingredients() -> Iterable[Run]:
    for seed in THREE_SEEDS:
        for target in ABLATED:
            tried = ON_GMM40 if target == "gmm40" else ("", *INGREDIENTS)
            yield from (lacking(target, ingredient, seed) for ingredient in tried)
        yield from (in_rounds(seed, rounds) for rounds in (True, False))
        yield from (lacking("random_walk", name, seed) for name in ("", "learned blend"))
    yield from (lacking("turned_wells", name, 0, length=2) for name in TWICE_AS_LONG)


def _losses() -> Iterable[Run]:
    yield mixture_rival("turned_wells")
    for seed in THREE_SEEDS:
        yield from (with_loss(target, loss, seed) for target in LOSS_TARGETS for loss in LOSSES)
        yield from (smc_rival(target, seed) for target in SMC_BUDGETS)
        yield mixture_rival(CONTROLLED, seed)


def _harder() -> Iterable[Run]:
    for seed in THREE_SEEDS:
        yield from (refined(target, seed) for target in (*EQUAL_TIME, *OUR_TARGETS))
        yield from (refined(f"skewed_{dim}", seed) for dim in DIMENSIONS)
        yield from (refined("far_mode", seed, init_scale=scale) for scale in (10.0, 100.0))
        yield from (rival(t, seed) for t in EQUAL_TIME for rival in (smc_alone, mala_at_equal_time))


def _controls() -> Iterable[Run]:
    for seed in THREE_SEEDS:
        yield from (mixture_alone(target, seed) for target in FITTED)


def _readings() -> Iterable[Run]:
    tried = {target for _, targets in READINGS.values() for target in targets}
    yield from (variant(t, TUNING_SEED) for t in PAPER_NAMES if t in tried)
    for changes, targets in READINGS.values():
        yield from (variant(target, TUNING_SEED, **changes) for target in targets)


GROUPS: dict[str, Callable[[], Iterable[Run]]] = {
    "table2": lambda: (
        run(t, seed) for run in BY_READING.values() for seed in FIVE_SEEDS for t in PAPER_NAMES
    ),
    "table3": lambda: (mala(t, seed) for seed in FIVE_SEEDS for t in PAPER_NAMES),
    "table4": lambda: (
        ablation(t, v, s) for s in THREE_SEEDS for t in PAPER_NAMES for v in ABLATIONS
    ),
    "unclipped": lambda: (ablation("quartic", "no clipping", seed) for seed in THREE_SEEDS),
    "floor": lambda: map(floor, PAPER_NAMES),
    "mala_starts": lambda: (
        *(mala(t, seed, "box") for seed in FIVE_SEEDS for t in PAPER_NAMES),
        *(mala("quartic", seed, 0.5) for seed in FIVE_SEEDS),
    ),
    "error_terms": lambda: (error_terms(t, steps) for t in PAPER_NAMES for steps in TIME_STEPS),
    "forms": lambda: (
        *(paper("mixture", 0, parametrisation=form) for form in ("gradient", "hybrid")),
        *(literal("banana", seed, parametrisation="direct") for seed in TWO_SEEDS),
    ),
    "readings": _readings,
    "approaches": _approaches,
    "mended": lambda: (
        *(changed(t, seed) for seed in THREE_SEEDS for t in PAPER_NAMES),
        *(exact_z(t, mended=True) for t in PAPER_NAMES),
    ),
    "mending": _mending,
    "unseen": lambda: (
        *(mended(t, seed) for seed in THREE_SEEDS for t in UNSEEN),
        *map(floor, UNSEEN),
    ),
    "survey": lambda: starmap(survey, product((*PAPER_NAMES, *UNSEEN), SURVEYS, THREE_SEEDS)),
    "bsde": lambda: map(bsde, (*BSDE_TUNED, *BSDE_UNSEEN, *PAPER_NAMES)),
    "dimensions": _dimensions,
    "losses": _losses,
    "ingredients": _ingredients,
    "refined": lambda: (refined(t, seed) for seed in THREE_SEEDS for t in PAPER_NAMES),
    "ladder": lambda: (refined(t, 0, **rung) for t in LADDER_TARGETS for rung in LADDER.values()),
    "harder": _harder,
    "devices": lambda: (
        *(without(t, d) for t, devices in SWITCHED_OFF.items() for d in (None, *devices)),
        unrescued(),
        *(shortcut(device, on) for device in SHORTCUTS for on in (True, False)),
    ),
    "finishing": lambda: starmap(finishing, product(FINISHING, (True, False), THREE_SEEDS)),
    "controls": _controls,
    "coverage": lambda: (
        run
        for target, seed in product(COVERAGE_TARGETS, COVERAGE_SEEDS)
        for run in (coverage(target, seed), sampled(target, 1000 + seed))
    ),
    "missed": lambda: (
        missed(*case)
        for case in product(MISSED_DIMENSIONS, WIDTH_RATIOS, (False, True), FIVE_SEEDS)
    ),
    "turned": lambda: map(turned, TURNED),
    "field": lambda: (sampled(t, seed) for seed in THREE_SEEDS for t in (*FIELD, *THRIFTY)),
}


def select(only: Iterable[str] = (), seeds: Iterable[int] = ()) -> list[Run]:
    """The runs of the named groups, on the named targets and seeds. Naming none means all."""
    names = list(only)
    chosen_seeds = set(seeds)
    for name in names:
        one_of("group or target", name, [*GROUPS, *NAMES])
    groups = [name for name in names if name in GROUPS] or list(GROUPS)
    targets = [name for name in names if name in NAMES] or NAMES
    runs = {run.key: run for group in groups for run in GROUPS[group]() if run.target in targets}
    chosen = [run for run in runs.values() if not chosen_seeds or run.seed in chosen_seeds]
    if not chosen:
        raise ValueError("no run has that combination of group, target and seed")
    return chosen


_QUICK_LIMITS = {
    "train_steps": 10,
    "time_steps": 28,
    "transitions": 20,
    "repeats": 2,
    "candidates": 4,
    "moves": 2,
    "particles": 256,
    "effort": 0.05,
    "draws": 1000,
    "n_eff": 100,
}


def quick(run: Run) -> Run:
    """A token version of a run: it exercises the same code, and its results mean nothing."""
    limited = {
        name: min(run.settings[name], most)
        for name, most in _QUICK_LIMITS.items()
        if name in run.settings
    }
    return run._replace(settings={**run.settings, **limited}, seed=0)
