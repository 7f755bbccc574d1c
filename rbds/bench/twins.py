"""The targets of the race in seconds, written again in JAX for the compiled rivals.

Each is the log-density of one point. They run in float32, which is JAX's default and its faster.
"""

from collections.abc import Callable
from math import e, log, log1p, pi

import jax.numpy as jnp
import numpy as np
from jax import Array, vmap
from jax.nn import log_sigmoid, logsumexp
from jax.scipy.stats import norm
from torch import Tensor

from rbds.bench import courses
from rbds.targets import Target, harder, six

_FLOAT32_ERROR = 0.01  # that rounding may cause in a log-density in the hundreds
_GMM40_MEANS = harder.gmm40_means().numpy()
_UNMIXING = harder.mixing(60).inverse().numpy()
_ROTATION = harder.rotation(32).numpy()


def _rings(x: Array) -> Array:
    radius = jnp.linalg.norm(x)
    bands = norm.logpdf(radius, six.RING_RADII.numpy(), six.RING_WIDTH)
    return logsumexp(bands + six.RING_MASSES.log().numpy()) - jnp.log(2 * pi * radius)


def _gmm40(x: Array) -> Array:
    # With `norm.logpdf`, this would take twice as long, which would be unfair to the rivals.
    variance = log1p(e) ** 2
    squares = ((x - _GMM40_MEANS) ** 2).sum(1)
    return logsumexp(-squares / (2 * variance)) - log(40 * 2 * pi * variance)


def _eight_schools(x: Array) -> Array:
    z = x[:8]
    mu = x[8]
    log_tau = x[9]
    log_prior = norm.logpdf(z).sum() + norm.logpdf(mu, 0, 5)
    log_prior -= jnp.log(pi * jnp.cosh(log_tau - log(5)))  # τ is half-Cauchy
    effects = mu + jnp.exp(log_tau) * z
    fit = norm.logpdf(np.array(harder.SCHOOL_EFFECTS), effects, np.array(harder.SCHOOL_ERRORS))
    return log_prior + fit.sum()


def _funnel(x: Array) -> Array:
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def _skewed(x: Array) -> Array:
    y = x @ _UNMIXING
    return (3 * y - jnp.exp(y)).sum()


def _many_well(x: Array) -> Array:
    a = x[0::2]
    b = x[1::2]
    return (a**2 * (6 - a**2) + a / 2 - b**2 / 2).sum()


_TWINS = {
    "rings": _rings,
    "gmm40": _gmm40,
    "eight_schools": _eight_schools,
    "funnel": _funnel,
    "skewed": _skewed,
    "many_well": _many_well,
    "turned_wells": lambda x: _many_well(x @ _ROTATION),
}


def twin(name: str) -> Callable:
    if name not in courses.REGRESSIONS:
        return _TWINS[name]
    design = courses.signed_design(name).numpy()
    return lambda w: log_sigmoid(design @ w).sum() + norm.logpdf(w).sum()


def check(course: Target, x: Tensor) -> None:
    """Refuse a twin that differs from its target at the points `x`."""
    found = vmap(twin(course.name))(x.numpy())
    np.testing.assert_allclose(found, course.log_prob(x), atol=_FLOAT32_ERROR)
