"""The prior of one coordinate, from SciPy or from torch, in one form."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, distributions

from rbds.draws import ReliabilityWarning
from rbds.tools.checks import blaming

_MOST_ROUNDING = 0.01  # of a prior's width: a thirtieth of a normal's standard deviation
_DRAWS = 2**16  # for the quantiles of a torch law, as many of them have no inverse
_FAR = 1e3 * np.geomspace(1, 2, 16)  # in spreads. Several, in case the density is periodic.
Description = dict[str, Any] | None


class Law(NamedTuple):
    """A continuous law on an interval."""

    support: tuple[float, float]
    log_density: Callable[[Tensor], Tensor]
    quantiles: Callable[[np.ndarray], np.ndarray]
    differentiable: bool
    description: Description  # from which `rebuild` makes it again, if it is a standard one


def law_of(given: Any, label: str) -> Law:
    """The law, or an error that names the entry of the prior by its `label`."""
    is_torch = isinstance(given, distributions.Distribution)
    if _is_discrete(given):
        raise ValueError(
            f"{label} is discrete, and every parameter must be continuous. Sum over its values "
            "inside the likelihood, or fit each value apart and compare their log Z"
        )
    if (
        callable(given)
        and hasattr(given, "numargs")
        and getattr(given, "name", None) != "Distribution"
    ):
        raise TypeError(f"{label} must be frozen: give its parameters, as in stats.norm(0, 1)")
    if not is_torch and not (hasattr(given, "logpdf") and not isinstance(given, type)):
        raise TypeError(
            f"{label} must be a frozen SciPy distribution or a torch distribution, as in "
            f"scipy.stats.uniform(0, 1); got {given!r:.100}"
        )
    if hasattr(given, "dataset"):
        raise TypeError(
            f"{label} is a kernel density estimate, which has no quantiles. Use a wide uniform "
            "prior, and add the log of their ratio to the function; or use scipy.stats.rv_histogram"
        )
    if not _is_scalar(given):
        raise ValueError(
            f"{label} covers several numbers. Give one distribution for each parameter, and put "
            "any dependence between them into the function. The book's chapter 'Your own density' "
            "does that for ordered parameters and for a simplex"
        )
    law = _from_torch(given, label) if is_torch else _from_scipy(given)
    low, middle, high = law.quantiles(np.array([0.05, 0.5, 0.95]))
    if not (law.support[0] < law.support[1] and low < high):
        raise ValueError(f"{label} has invalid parameters, or no spread")
    # No proper density that falls with the distance can exceed one over that distance.
    far = torch.as_tensor(middle + (high - low) * np.concatenate([_FAR, -_FAR]))
    far = far[(law.support[0] < far) & (far < law.support[1])]
    if len(far) and bool((law.log_density(far) + (far - middle).abs().log() > 0).any()):
        raise ValueError(
            f"{label} does not integrate to one over its support. For an angle, use a law on one "
            "period, such as scipy.stats.vonmises_line"
        )
    return law


def _is_discrete(given: Any) -> bool:
    if isinstance(given, distributions.Distribution):
        return bool(given.support.is_discrete)  # type: ignore[union-attr]
    kinds = (kind.__name__ for kind in type(getattr(given, "dist", given)).__mro__)
    return not {"rv_discrete", "DiscreteDistribution"}.isdisjoint(kinds)


def _is_scalar(given: Any) -> bool:
    if isinstance(given, distributions.Distribution):
        return (given.batch_shape + given.event_shape).numel() == 1
    return hasattr(given, "support") and np.size(given.support()[0]) == 1


def _from_scipy(given: Any) -> Law:
    def log_density(x: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            return x.new_tensor(given.logpdf(x.detach().cpu().numpy()))

    low, high = (float(np.asarray(edge).item()) for edge in given.support())
    quantiles = given.ppf if hasattr(given, "ppf") else given.icdf
    return Law((low, high), log_density, quantiles, False, _describe_scipy(given))


def _describe_scipy(given: Any) -> Description:
    from scipy import stats

    kind: Any
    if family := getattr(given, "dist", None):
        name = getattr(family, "name", "")
        args = given.args
        kwds = given.kwds
        standard = type(getattr(stats, name, None)) is type(family)
    else:  # the newer interface, as in stats.Normal(mu=0, sigma=2)
        name = type(given).__name__.removeprefix("Standard")
        args = ()
        kwds = getattr(given, "_original_parameters", {})
        standard = _is_new_family(kind := getattr(stats, name, None)) and (
            type(given).__module__ == kind.__module__
        )
    if not standard:
        return None
    # As text, since JSON has no infinity.
    text = [repr(float(np.asarray(value).item())) for value in (*args, *kwds.values())]
    named = dict(zip(kwds, text[len(args) :], strict=True))
    return {"scipy": name, "args": text[: len(args)], "kwds": named}


def _is_new_family(kind: object) -> bool:
    return any(base.__name__ == "ContinuousDistribution" for base in getattr(kind, "__mro__", ()))


def _from_torch(given: distributions.Distribution, label: str) -> Law:
    original = given
    description = _describe_torch(given)
    if description:  # float32 would underflow beside a bound
        with suppress(RuntimeError):  # a law with float32 constants of its own
            (double := rebuild(description | {"double": True})).log_prob(_draws(double, 1))
            given = double
    draws = _draws(given, _DRAWS)

    def log_density(x: Tensor) -> Tensor:
        return given.log_prob(x.to(draws.device).reshape(-1, *draws.shape[1:])).to(x).view_as(x)

    def quantiles(levels: np.ndarray) -> np.ndarray:
        return np.asarray(np.quantile(draws.double().cpu().numpy(), levels))

    low, middle, high = inner = quantiles(np.array([0.05, 0.5, 0.95]))
    with blaming(
        f"{label} must work on its whole range. Give a mixture's parts validate_args=False"
    ):
        if low < high:
            log_density(torch.as_tensor(inner))
    # torch has turned Python's numbers into float32 before we see them.
    rounding = torch.finfo(dtype := _draws(original, 1).dtype).eps * abs(middle) / 2
    if rounding > _MOST_ROUNDING * (high - low) > 0:
        text = (
            f"{label} is in {dtype}, whose rounding may have moved it by {rounding:.2g}. Build it "
            "from float64 tensors, or measure the parameter from a nearer origin."
        )
        warnings.warn(text, ReliabilityWarning, stacklevel=2)
    return Law(_support(given), log_density, quantiles, True, description)


def _draws(given: distributions.Distribution, count: int) -> Tensor:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return given.sample(torch.Size([count]))


def _support(given: Any) -> tuple[float, float]:
    """torch gives a transformed law the whole range of its transform, so follow the edges."""
    if type(given).support is distributions.TransformedDistribution.support:
        edges = torch.tensor(_support(given.base_dist), dtype=torch.float64)
        if all(transform.bijective for transform in given.transforms):
            for transform in given.transforms:
                edges = transform(edges).flatten()
            return float(edges.min()), float(edges.max())
    support = given.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    low = getattr(support, "lower_bound", -math.inf)
    high = getattr(support, "upper_bound", math.inf)
    return float(torch.as_tensor(low, dtype=torch.float64).min()), float(
        torch.as_tensor(high, dtype=torch.float64).max()
    )


def _describe_torch(given: distributions.Distribution) -> Description:
    name = type(given).__name__
    if getattr(distributions, name, None) is not type(given) or not given.arg_constraints:
        return None
    values = {parameter: getattr(given, parameter) for parameter in given.arg_constraints}
    double = any(value.dtype == torch.float64 for value in values.values())
    kwds = {parameter: repr(value.item()) for parameter, value in values.items()}
    description = {"torch": name, "double": double, "kwds": kwds}
    try:
        rebuild(description)
    except (TypeError, ValueError):  # some laws list parameters that they do not take
        return None
    return description


def rebuild(description: dict[str, Any]) -> Any:
    """The distribution that was described. Only a distribution's own name is looked up."""
    kwds = {name: float(value) for name, value in description["kwds"].items()}
    if "torch" in description:
        family = getattr(distributions, description["torch"], None)
        if isinstance(family, type) and issubclass(family, distributions.Distribution):
            dtype = torch.float64 if description["double"] else torch.float32
            tensors = {k: torch.tensor(v, dtype=dtype, device="cpu") for k, v in kwds.items()}
            return family(**tensors)  # type: ignore[arg-type]
    else:
        from scipy import stats

        law: Any = getattr(stats, description["scipy"], None)
        if isinstance(law, stats.rv_continuous) or _is_new_family(law):
            return law(*map(float, description["args"]), **kwds)
    raise ValueError(f"the saved prior has a distribution that is not installed: {description}")
