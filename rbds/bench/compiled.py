"""The two compiled rivals: NumPyro's NUTS, and BlackJAX's tempered SMC."""

from functools import partial
from time import perf_counter
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import torch
from blackjax.smc import extend_params, resampling, tempered
from jax import Array
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS

from rbds.bench.contenders import Outcome
from rbds.bench.courses import GOAL, prior
from rbds.bench.twins import twin
from rbds.targets import Target

jax.devices()  # starting JAX counts as part of its import, which is not timed

_CORRELATED = ("cancer", "digits", "skewed")  # both rivals get a dense mass matrix on these
_WARM_UP = 1000  # steps of NUTS

# We chose the settings of SMC by judgement, with no search.
_MOVES = {"rings": 1, "gmm40": 1, "many_well": 4, "turned_wells": 4}  # in a stage
_USUAL_MOVES = 2
_LEAPFROG_STEPS = 4  # in a move
_STAGE_ESS = 0.7  # the share of the particles that a rise of the temperature leaves effective
_FIRST_STEP_SIZE = 0.3
_ACCEPTANCE = 0.7  # the rate towards which the step size is steered
_GAIN = 1.5  # the change in the log step size, for each unit by which that rate is exceeded


class _Compiling:
    """The seconds that JAX spends on tracing and compiling, from now on."""

    def __init__(self) -> None:
        self.spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._note)

    def _note(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        if "/compile/" in event:
            # A span is reported after any that lie inside it, and those must not count twice.
            self.spans = [span for span in self.spans if span[0] < start_time]
            self.spans.append((start_time, end_time))

    @property
    def seconds(self) -> float:
        return sum(end - start for start, end in self.spans)


def nuts(course: Target, seed: int) -> Outcome:
    """One chain with no progress bar, which is NumPyro's fastest use of one core."""
    compiling = _Compiling()
    start = perf_counter()
    log_prob = twin(course.name)
    kernel = NUTS(potential_fn=lambda x: -log_prob(x), dense_mass=course.name in _CORRELATED)
    chain = MCMC(kernel, num_warmup=_WARM_UP, num_samples=GOAL, progress_bar=False)
    first = np.random.default_rng(seed).uniform(-2, 2, course.dim)
    chain.run(jax.random.PRNGKey(seed), init_params=first.astype("float32"))
    x = torch.from_dlpack(chain.get_samples()).double()
    running = perf_counter() - start - compiling.seconds
    warming_up = running * _WARM_UP / (_WARM_UP + GOAL)
    return Outcome(x, x.new_zeros(GOAL), compiling.seconds + warming_up, compiling.seconds)


def smc(course: Target, seed: int) -> Outcome:
    """Adaptive tempering with Hamiltonian moves, whose masses and step follow the particles."""
    compiling = _Compiling()
    start = perf_counter()
    log_prob = twin(course.name)

    # The particles start from the normal that has the prior's central 68%.
    low, high = np.transpose([law.interval(0.68) for law in prior(course)])
    centre = (low + high) / 2
    width = (high - low) / 2

    def log_start(x: Array) -> Array:
        return norm.logpdf(x, centre, width).sum()

    @jax.jit
    def stage(key: Array, state: Any, step_size: Array) -> tuple:
        x = state.particles
        spread = jnp.cov(x.T) if course.name in _CORRELATED else x.var(0)
        tempering = blackjax.adaptive_tempered_smc(
            log_start,
            lambda x: log_prob(x) - log_start(x),
            partial(blackjax.hmc.build_kernel(), num_integration_steps=_LEAPFROG_STEPS),
            blackjax.hmc.init,
            extend_params({"step_size": step_size, "inverse_mass_matrix": spread}),
            resampling.systematic,
            _STAGE_ESS,
            num_mcmc_steps=_MOVES.get(course.name, _USUAL_MOVES),
        )
        state, info = tempering.step(key, state)
        accepted = jnp.nan_to_num(info.update_info.acceptance_rate).mean()
        step_size *= jnp.exp(_GAIN * (accepted - _ACCEPTANCE))
        return state, step_size

    rng = np.random.default_rng(seed)
    particles = rng.normal(centre, width, (GOAL, course.dim)).astype("float32")
    # Plain Python floats here would make JAX compile `stage` a second time.
    state = tempered.init(particles)._replace(tempering_param=np.float32(0))
    step_size = np.float32(_FIRST_STEP_SIZE)
    preparing = perf_counter() - start - compiling.seconds
    while float(state.tempering_param) < 1:
        key = rng.integers(2**32, size=2, dtype="uint32")
        state, step_size = stage(key, state, step_size)
    x = torch.from_dlpack(state.particles).double()
    weights = torch.from_dlpack(state.weights).double()
    return Outcome(x, weights.log(), preparing + compiling.seconds, compiling.seconds)
