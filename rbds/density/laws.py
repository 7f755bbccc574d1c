"""The prior of one coordinate, from SciPy or from torch, in one form."""

import copyreg
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution

from rbds.density.descriptions import (
    Description,
    ancestors,
    as_float,
    describe_scipy,
    describe_torch,
    rebuild,
)
from rbds.tools.checks import blaming

_BULK = np.array([0.05, 0.5, 0.95])  # the levels whose quantiles give a law's middle and its width
_MOST_ROUNDING = 0.01  # of a prior's width: a thirtieth of a normal's standard deviation
_DRAWS = 2**16  # from which a torch law's quantiles are taken, as many have no inverse CDF
_FAR = 1e3 * np.geomspace(1, 2, 16)  # widths from the middle. Several, in case a law is periodic.


class Law(NamedTuple):
    """A continuous law on an interval."""

    support: tuple[float, float]
    log_density: Callable[[Tensor], Tensor]
    quantiles: Callable[[np.ndarray], np.ndarray]
    differentiable: bool
    description: Description | None  # None unless the law is a standard one, which can be saved
    rounding: float = 0.0  # how far torch may have moved it, by storing its numbers as float32


def law_of(given: Any, label: str) -> Law:
    """The law, or an error that names the entry of the prior by its `label`."""
    if isinstance(given, Distribution):
        law = _from_torch(given, label)
    else:
        law = _from_scipy(given, label)
    least, most = law.support
    low, middle, high = law.quantiles(_BULK)
    if not (least < most and low < high):
        raise ValueError(f"{label} has invalid parameters, or no spread")
    # No proper density that falls with the distance can exceed one over that distance.
    far = torch.as_tensor(middle + (high - low) * np.concatenate([_FAR, -_FAR]))
    far = far[(least < far) & (far < most)]
    log_distances = (far - middle).abs().log()
    if len(far) and (law.log_density(far) + log_distances > 0).any():
        raise ValueError(
            f"{label} does not integrate to one over its support. For an angle, use a law on one "
            "period, such as scipy.stats.vonmises_line"
        )
    return law


def _discrete(label: str) -> ValueError:
    return ValueError(
        f"{label} is discrete, and every parameter must be continuous. Sum over its values "
        "inside the likelihood, or fit each value apart and compare their log Z"
    )


def _not_scalar(label: str) -> ValueError:
    return ValueError(
        f"{label} covers several numbers. Give one distribution for each parameter, and put "
        "any dependence between them into the function. The book's chapter 'Your own density' "
        "does that for ordered parameters and for a simplex"
    )


def _from_scipy(given: Any, label: str) -> Law:
    family = getattr(given, "dist", given)
    if ancestors(type(family)) & {"rv_discrete", "DiscreteDistribution"}:
        raise _discrete(label)
    is_family = callable(given) and hasattr(given, "numargs")
    # An rv_histogram, or a user's own subclass, has the default name, and works unfrozen.
    if is_family and getattr(given, "name", None) != "Distribution":
        raise TypeError(f"{label} must be frozen: give its parameters, as in stats.norm(0, 1)")
    if isinstance(given, type) or not hasattr(given, "logpdf"):
        raise TypeError(
            f"{label} must be a frozen SciPy distribution or a torch distribution, as in "
            f"scipy.stats.uniform(0, 1); got {given!r:.100}"
        )
    if hasattr(given, "dataset"):
        raise TypeError(
            f"{label} is a kernel density estimate, which has no quantiles. Use a wide uniform "
            "prior, and add the log of their ratio to the function; or use scipy.stats.rv_histogram"
        )
    if not hasattr(given, "support") or np.size(given.support()[0]) != 1:
        raise _not_scalar(label)
    if not hasattr(given, "ppf"):  # the newer interface
        from scipy.stats import Normal

        copyreg.pickle(Normal, _with_its_parameters)
    least, most = given.support()
    return Law(
        support=(as_float(least), as_float(most)),
        log_density=partial(_scipy_log_density, given),
        quantiles=given.ppf if hasattr(given, "ppf") else given.icdf,
        differentiable=False,
        description=describe_scipy(given),
    )


def _with_its_parameters(law: Any) -> tuple[Any, ...]:
    """How to pickle SciPy's `Normal`, which would otherwise come back as a standard normal."""
    return object.__new__, (type(law),), vars(law)


def _scipy_log_density(law: Any, x: Tensor) -> Tensor:
    with np.errstate(all="ignore"):
        return x.new_tensor(law.logpdf(x.detach().cpu().numpy()))


def _from_torch(given: Distribution, label: str) -> Law:
    if given.support.is_discrete:  # type: ignore[union-attr]
        raise _discrete(label)
    if (given.batch_shape + given.event_shape).numel() != 1:
        raise _not_scalar(label)
    description = describe_torch(given)
    precise = _in_float64(given, description)
    draws = _draws(precise, _DRAWS)
    log_density = partial(_torch_log_density, precise, draws[0].clone())
    quantiles = partial(np.quantile, draws.double().cpu().numpy())
    bulk = quantiles(_BULK)
    low, middle, high = bulk
    if low < high:  # otherwise `law_of` refuses the law
        rule = f"{label} must work on its whole range. Give a mixture's parts validate_args=False"
        with blaming(rule):
            log_density(torch.as_tensor(bulk))
    rounding = torch.finfo(_draws(given, 1).dtype).eps * abs(middle) / 2
    return Law(_support(precise), log_density, quantiles, True, description, rounding)


def _torch_log_density(law: Distribution, draw: Tensor, x: Tensor) -> Tensor:
    shaped_as_draws = x.to(draw.device).reshape(-1, *draw.shape)
    return law.log_prob(shaped_as_draws).to(x).view_as(x)


def _in_float64(given: Distribution, description: Description | None) -> Distribution:
    """The same law in float64 if it can be made so, since float32 underflows beside a bound."""
    if description is None:
        return given
    try:
        double = rebuild(description | {"double": True})
        double.log_prob(_draws(double, 1))
    except RuntimeError:  # a law with float32 constants of its own
        return given
    return double


def check_rounding(law: Law, label: str) -> None:
    """Refuse a law that rounding may have moved. The numbers that were meant are lost by now."""
    low, _, high = law.quantiles(_BULK)
    if law.rounding > _MOST_ROUNDING * (high - low):
        raise ValueError(
            f"{label} is so narrow for its place that rounding may have moved it by "
            f"{law.rounding:.2g}. torch stores plain numbers as float32: build it from float64 "
            "tensors, use SciPy's law, or measure the parameter from a nearer origin"
        )


def _draws(given: Distribution, count: int) -> Tensor:
    """Always the same draws. torch's laws use its global generator, which is put back after."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return given.sample((count,))


def _support(given: Any) -> tuple[float, float]:
    """The least and the most value of a torch law."""
    # torch gives a transformed law the whole range of its transform, so follow the edges instead.
    transformed = type(given).support is TransformedDistribution.support
    if transformed and all(transform.bijective for transform in given.transforms):
        edges = torch.tensor(_support(given.base_dist), dtype=torch.float64)
        for transform in given.transforms:
            edges = transform(edges).flatten()
        return float(edges.min()), float(edges.max())
    support = given.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    # A mixture has an edge for each of its parts.
    lows = torch.as_tensor(getattr(support, "lower_bound", -math.inf), dtype=torch.float64)
    highs = torch.as_tensor(getattr(support, "upper_bound", math.inf), dtype=torch.float64)
    return float(lows.min()), float(highs.max())
