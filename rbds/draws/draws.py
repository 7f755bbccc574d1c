"""Weighted draws: what every sampler returns."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from rbds.draws import reliability, weights
from rbds.draws.summary import Summary
from rbds.tools.checks import (
    blaming,
    check_memory,
    real_number,
    seeded,
    tensor_of_shape,
    whole_number,
)
from rbds.tools.extras import require
from rbds.tools.randomness import systematic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _without_slashes(variables: dict[str, Any]) -> dict[str, Any]:
    """ArviZ 1 keeps variables in a tree, whose paths are split at "/"."""
    renamed: dict[str, Any] = {}
    for name, values in variables.items():
        allowed = name.replace("/", "_")
        if allowed != name:
            while allowed in variables or allowed in renamed:
                allowed += "_"
            warnings.warn(f'ArviZ allows no "/", so {name!r} is {allowed!r} there', stacklevel=3)
        renamed[allowed] = values
    return renamed


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Independent draws of a sampler, with the weights that make them exact.

    Args:
        particles: The raw draws, (n, dim), in the user's space.
        log_weights: Their log weights, (n,). The mean weight is an unbiased estimate of ∫π.
        names: One name for each coordinate.
        evidence: What the sampler knows from outside its own draws. `check` reports it.
        evaluations: At how many points the density was evaluated, for the fit and for these draws.
        eubo: The mean log weight of paths that were made backwards, from points that stand for π.
            It estimates an upper bound on log ∫π, as far as those points do stand for it.
    """

    particles: Tensor
    log_weights: Tensor
    names: tuple[str, ...]
    evidence: reliability.Evidence | None = None
    evaluations: int | None = None
    eubo: float | None = None

    def __len__(self) -> int:
        return len(self.log_weights)

    def __getitem__(self, name: str) -> Tensor:
        """The raw draws of one coordinate, (n,). They follow the target only with `weights`."""
        if name not in self.names:
            raise KeyError(f"no coordinate is called {name!r}; the names are {self.names}")
        return self.particles[:, self.names.index(name)]

    __iter__ = None  # otherwise Python would iterate by calling __getitem__ with 0, 1, 2, ...

    def assign(self, /, **quantities: Any) -> "Draws":
        """The same draws and weights, with derived quantities as further coordinates.

        Each is one number for each draw, as in `draws.assign(ratio=draws["a"] / draws["b"])`. A
        name that is already there is replaced.
        """
        columns = {name: self[name] for name in self.names}
        for name, values in quantities.items():
            with blaming(f"{name} must hold one number for each of the {len(self):,} draws"):
                if not isinstance(values, Tensor):
                    values = torch.as_tensor(np.array(values, dtype=float))
                values = values.detach().to(self.particles.device, torch.float64)
                columns[name] = tensor_of_shape(values, len(self))
            has_weight = self.log_weights > -math.inf
            if not values[has_weight].isfinite().all():
                raise ValueError(f"{name} is NaN or infinite at a draw that has weight")
        particles = torch.stack([column.double() for column in columns.values()], 1)
        return replace(self, particles=particles, names=tuple(columns))

    @property
    def weights(self) -> Tensor:
        """The weights, scaled to sum to one."""
        if self.ess == 0:
            raise ValueError("every draw has zero weight; draw more, or fit again")
        return self.log_weights.softmax(0)

    @cached_property
    def ess(self) -> float:
        """The effective sample size as a share, from 0 to 1. Multiply by `len` for a count."""
        return weights.effective_share(self.log_weights)

    @cached_property
    def log_z(self) -> float:
        """The estimate of log ∫π."""
        return weights.log_mean(self.log_weights)

    @property
    def elbo(self) -> float:
        """The mean log weight. It estimates a lower bound on log ∫π, which exact paths attain."""
        return float(self.log_weights.mean())

    @property
    def log_z_se(self) -> float:
        """The standard error of `log_z`, by the delta method; at least 1/n, the rarest draw."""
        if len(self) < 2 or self.ess == 0:
            return math.inf
        relative_variance = max(1 / self.ess - 1, 0)
        error = math.sqrt(relative_variance / (len(self) - 1))
        return max(error, 1 / len(self))

    @cached_property
    def pareto_k(self) -> float:
        """The tail index of the weights, as Pareto smoothed importance sampling estimates it."""
        return weights.pareto_k(self.log_weights)

    def resample(self, count: int, seed: int | None = None) -> Tensor:
        """`count` equal-weight draws, (count, dim). Some repeat; their order is random."""
        count = whole_number("count", count)
        check_memory(count * (self.particles.shape[1] + 1), count=count)
        chosen = systematic(seeded(seed, self.particles.device), self.weights, count)
        return self.particles[chosen]

    def summary(self, interval: float = 0.9) -> Summary:
        """Weighted means, standard deviations and quantiles by name, with Monte Carlo errors.

        The outer two quantiles enclose the share `interval`. The result is a dict of dicts, so
        `pandas.DataFrame(draws.summary()).T` has the rows and columns that are printed.
        """
        if not 0 < real_number("interval", interval) < 1:
            raise ValueError(f"interval must lie between 0 and 1, as 0.95 does; got {interval}")
        return Summary(self.particles, self.weights, self.names, float(interval))

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """A corner plot of the named coordinates: by default, the first ten."""
        require("plot", "matplotlib")
        from rbds.draws.corner import corner

        return corner(self.particles, self.weights, self.names, names)

    def to_arviz(self, count: int | None = None, seed: int | None = 0) -> Any:
        """One chain of resampled draws for ArviZ: by default, as many as are effective.

        ArviZ 1 allows no "/" in a name. There it becomes "_", with a warning.
        """
        require("arviz", "arviz")
        import arviz

        reserved = {"chain", "draw"}.intersection(self.names)
        if reserved:
            raise ValueError(f"ArviZ reserves the names {sorted(reserved)}; choose others")
        if count is None:
            count = max(round(self.ess * len(self)), 1)
        columns = self.resample(count, seed).T.cpu().numpy()
        posterior = {name: column[None] for name, column in zip(self.names, columns, strict=True)}
        from_dict: Callable[..., Any] = arviz.from_dict  # its signature changed in version 1
        if arviz.__version__.startswith("0."):
            return from_dict(posterior=posterior)
        return from_dict({"posterior": _without_slashes(posterior)})

    def check(self) -> reliability.Report:
        """Each check of these draws, with its figure, its verdict, and what to try."""
        return reliability.report(self.log_weights, self.log_z_se, self.pareto_k, self.evidence)

    def __repr__(self) -> str:
        return (
            f"Draws({len(self):,} in {len(self.names)} dimensions, ESS {self.ess:.2f}, "
            f"log Z {self.log_z:.3f} ± {self.log_z_se:.2g}, Pareto k {self.pareto_k:.2f})"
        )
