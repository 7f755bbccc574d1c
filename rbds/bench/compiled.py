"""The two compiled peers, and the benchmark's targets written again in JAX for them."""

import math
import time
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from numpyro.infer import MCMC, NUTS

from rbds.bench import courses
from rbds.bench.courses import GOAL, Outcome
from rbds.targets import Target, harder, six

jax.devices()  # starting JAX counts as part of its import
Twin = Callable[[Any], Any]
_LOG_2PI = math.log(2 * math.pi)
_WARM_UP = 1000
_DENSE_MASS = ("cancer", "digits", "skewed")  # whose coordinates are correlated
# Moves in a stage, and leapfrog steps in a move. We chose them by judgement, with no search.
_SMC_MOVES = {"rings": (1, 4), "gmm40": (1, 4), "many_well": (4, 4), "turned_wells": (4, 4)}
_USUAL_MOVES = (2, 4)
_STAGE_ESS = 0.7
_ACCEPTED = 0.7


def _normal(x: Any, sd: Any = 1.0) -> Any:
    return (-((x / sd) ** 2) / 2 - jnp.log(sd) - _LOG_2PI / 2).sum()


def _rings(x: Any) -> Any:
    r = jnp.sqrt(x @ x + 1e-12)
    bands = -(((r - six.RING_RADII.numpy()) / six.RING_WIDTH) ** 2) / 2
    heights = np.log(six.RING_MASSES.numpy() / six.RING_WIDTH) - _LOG_2PI / 2
    return jax.nn.logsumexp(heights + bands) - jnp.log(2 * math.pi * r)


def _eight_schools(x: Any) -> Any:
    effects, errors = map(np.array, (harder.SCHOOL_EFFECTS, harder.SCHOOL_ERRORS))
    prior = _normal(x[:8]) + _normal(x[8], 5.0) - jnp.log(math.pi * jnp.cosh(x[9] - math.log(5)))
    return prior + _normal(effects - x[8] - jnp.exp(x[9]) * x[:8], errors)


def _many_well(x: Any) -> Any:
    a = x[0::2]
    return (a**2 * (6 - a**2) + a / 2 - x[1::2] ** 2 / 2).sum()


def twin(name: str) -> Twin:
    """The log-density of one point. It is in float32, which is JAX's default and its faster."""
    if name in courses.REGRESSIONS:
        design = jnp.asarray(courses.signed_design(name).numpy())
        return lambda w: jax.nn.log_sigmoid(design @ w).sum() + _normal(w)
    if name == "gmm40":
        means = jnp.asarray(harder.gmm40_means().numpy())
        sd = math.log1p(math.e)
        constant = math.log(40 * sd**2) + _LOG_2PI
        return lambda x: jax.nn.logsumexp(-((x - means) ** 2).sum(1) / (2 * sd**2)) - constant
    if name == "skewed":
        unmixing = jnp.asarray(harder.mixing(60).inverse().numpy())
        return lambda x: (3 * (y := x @ unmixing) - jnp.exp(y)).sum()
    if name == "turned_wells":
        rotation = jnp.asarray(harder.rotation(32).numpy())
        return lambda x: _many_well(x @ rotation)
    return {
        "rings": _rings,
        "eight_schools": _eight_schools,
        "funnel": lambda x: _normal(x[0], 3.0) + _normal(x[1:], jnp.exp(x[0] / 2)),
        "many_well": _many_well,
    }[name]


def largest_gap(course: Target, x: torch.Tensor) -> float:
    """How far the twin is from the torch function at the points `x`."""
    theirs = np.asarray(jax.vmap(twin(course.name))(x.numpy()))
    return float(np.abs(theirs - course.log_prob(x).numpy()).max())


class _Compiling:
    """The seconds that JAX reports for tracing and compiling. Nested spans count once."""

    def __init__(self) -> None:
        self.spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._note)

    def _note(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        if "/compile/" in event:
            self.spans.append((start_time, end_time))

    @property
    def seconds(self) -> float:
        total = 0.0
        reached = 0.0
        for start, end in sorted(self.spans):
            total = total + max(end - max(start, reached), 0)
            reached = max(reached, end)
        return total


def _start(course: Target) -> tuple[np.ndarray, np.ndarray]:
    """The centre and width of a Gaussian like the prior."""
    low, high = np.array([law.ppf([0.16, 0.84]) for law in courses.prior(course)]).T
    return (low + high) / 2, (high - low) / 2


def nuts(course: Target, seed: int, cap: float) -> Outcome:
    """One chain with no progress bar, which is NumPyro's fastest use of one core."""
    compiling = _Compiling()
    start = time.perf_counter()
    log_prob = twin(course.name)
    kernel = NUTS(potential_fn=lambda x: -log_prob(x), dense_mass=course.name in _DENSE_MASS)
    chain = MCMC(kernel, num_warmup=_WARM_UP, num_samples=GOAL, progress_bar=False)
    first = np.random.default_rng(seed).uniform(-2, 2, course.dim).astype(np.float32)
    chain.run(jax.random.PRNGKey(seed), init_params=first)
    x = torch.tensor(np.asarray(chain.get_samples())).double()
    running = time.perf_counter() - start - compiling.seconds
    setup = compiling.seconds + running * _WARM_UP / (_WARM_UP + len(x))
    return Outcome(x, x.new_zeros(len(x)), None, setup, compiling.seconds)


def smc(course: Target, seed: int, cap: float) -> Outcome:
    """Adaptive tempering with HMC, whose masses and step are tuned from the particles."""
    compiling = _Compiling()
    start = time.perf_counter()
    log_prob = twin(course.name)
    (centre, width) = _start(course)
    moves, leaps = _SMC_MOVES.get(course.name, _USUAL_MOVES)
    hmc = blackjax.hmc.build_kernel()
    dense = course.name in _DENSE_MASS

    def log_prior(x: Any) -> Any:
        return _normal(x - centre, width)

    def moved(key: Any, state: Any, density: Any, step_size: Any, masses: Any) -> Any:
        return hmc(key, state, density, step_size, masses, leaps)

    def tuning(step_size: Any, x: Any) -> dict[str, Any]:
        masses = jnp.cov(x.T) if dense else x.var(0)
        return dict(blackjax.smc.extend_params({"step_size": step_size, "masses": masses}))

    @jax.jit
    def stage(key: Any, state: Any, step_size: Any) -> Any:
        state, info = blackjax.adaptive_tempered_smc(
            log_prior,
            lambda x: log_prob(x) - log_prior(x),
            moved,
            blackjax.hmc.init,
            tuning(step_size, state.particles),
            blackjax.smc.resampling.systematic,
            _STAGE_ESS,
            num_mcmc_steps=moves,
        ).step(key, state)
        surplus = jnp.nan_to_num(info.update_info.acceptance_rate).mean() - _ACCEPTED
        return state, step_size * jnp.exp(1.5 * surplus), info.log_likelihood_increment

    rng = np.random.default_rng(seed)
    x = (centre + width * rng.standard_normal((GOAL, course.dim))).astype(np.float32)
    state = blackjax.smc.tempered.init(x)._replace(tempering_param=np.float32(0))
    step_size = np.float32(0.3)
    log_z = 0.0
    preparing = time.perf_counter() - start - compiling.seconds
    while float(state.tempering_param) < 1:
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        state, step_size, rise = stage(key, state, step_size)
        log_z += float(rise)
    x, weights = (torch.tensor(np.asarray(part)).double() for part in state[:2])
    return Outcome(x, weights.log(), log_z, preparing + compiling.seconds, compiling.seconds)
