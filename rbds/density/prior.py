"""A prior of independent coordinates. It sets the bounds, and is a term of the log-density."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbds.density.bounds import BoundPairs, Bounds
from rbds.density.laws import Law, law_of, rebuild

Distributions = Sequence[Any] | Mapping[str, Any]
# The logits of the levels at which quantiles are kept: from about 0.1% to 99.9%.
LOGITS = np.linspace(-7, 7, 29)
_STEP = 1e-5  # of a finite difference, in spreads of the prior
_COARSE = 20.0  # nats from the last y that floats resolve, within which so short a step is lost


class Prior:
    """`keys` are those of a dict. `quantiles` (len(LOGITS), dim) are in the coordinates y."""

    def __init__(self, given: Distributions, device: torch.device) -> None:
        if not isinstance(given, list | tuple | Mapping) or not given:
            raise TypeError(
                "prior must be a list or a dict with one distribution for each parameter, as in "
                f"[scipy.stats.norm(0, 1)] * 2; got {given!r:.100}"
            )
        self.keys = tuple(given) if isinstance(given, Mapping) else None
        if not all(isinstance(key, str) and key for key in self.keys or ()):
            raise TypeError(f"the keys of prior must be non-empty strings, got {self.keys!r}")
        entries = list(given.items() if isinstance(given, Mapping) else enumerate(given))
        # Coordinates that share one object are evaluated in one call.
        groups: dict[int, tuple[Law, list[int]]] = {}
        for j, (key, entry) in enumerate(entries):
            if id(entry) not in groups:
                groups[id(entry)] = law_of(entry, f"prior[{key!r}]"), []
            groups[id(entry)][1].append(j)
        self._groups = list(groups.values())
        self._laws = [groups[id(e)][0] for _, e in entries]
        self.bounds = Bounds([law.support for law in self._laws], len(entries), device)
        self.quantiles = self._quantiles()

    def check_against(
        self, dim: int | None, bounds: BoundPairs | None, names: Sequence[str] | None
    ) -> None:
        """Refuse arguments that say otherwise than the prior does."""
        if dim is not None and dim != self.bounds.dim:
            raise ValueError(f"dim is {dim}, but the prior has {self.bounds.dim}: leave dim out")
        if names is not None and self.keys is not None and tuple(names) != self.keys:
            raise ValueError(f"names {names!r} differ from the prior's keys: leave names out")
        if bounds is None:
            return
        pairs = Bounds(bounds, self.bounds.dim, self.quantiles.device).pairs
        for j, (pair, support) in enumerate(zip(pairs, self.bounds.pairs, strict=True)):
            if not np.allclose(pair, support, rtol=1e-6, atol=0):
                raise ValueError(
                    f"bounds[{j}] is {pair}, but the prior's support there is {support}. Leave "
                    "bounds out, and narrow the prior itself if you need to"
                )

    def log_density(self, y: Tensor, x: Tensor) -> Tensor:
        """At the points x that y maps to. SciPy has no gradients, so those are differences."""
        terms = self._terms(x)
        if y.requires_grad and not all(law.differentiable for law in self._laws):
            here = y.detach()
            steps = self._steps(y.detach())
            ahead, behind = (
                self._terms(self.bounds.constrain(here + sign * steps)[0], scipy_only=True)
                for sign in (1, -1)
            )
            terms = terms + (y - here) * ((ahead - behind) / (2 * steps)).nan_to_num(0, 0, 0)
        return terms.sum(1)

    def _terms(self, x: Tensor, scipy_only: bool = False) -> Tensor:
        terms = torch.zeros_like(x)
        for law, columns in self._groups:
            if not (scipy_only and law.differentiable):
                terms[:, columns] = law.log_density(x[:, columns])
        return terms

    def _steps(self, y: Tensor) -> Tensor:
        """Beside a bound, a step of log 2 lands on floats, and the density is a power law."""
        least, most = self.bounds.resolved(torch.float64)
        coarse = (y < least + _COARSE) | (y > most - _COARSE)
        middle = len(LOGITS) // 2
        spread = self.quantiles[middle + 1] - self.quantiles[middle - 1]
        return torch.where(coarse, math.log(2), _STEP * spread)

    def _quantiles(self) -> Tensor:
        x = np.empty((len(LOGITS), self.bounds.dim))
        for law, columns in self._groups:
            x[:, columns] = law.quantiles(1 / (1 + np.exp(-LOGITS)))[:, None]
        y = self.bounds.unconstrain(self.bounds.low.new_tensor(x))
        # Under an upper bound alone, y falls as x rises.
        y = torch.where(self.bounds.low.isinf() & self.bounds.high.isfinite(), y.flip(0), y)
        return y.new_tensor(np.stack([_rising(column) for column in y.T.cpu().numpy()], 1))

    def describe(self) -> dict[str, Any]:
        """What `described` needs, as JSON. The laws are None if one is not a standard one."""
        laws = [law.description for law in self._laws]
        return {"keys": self.keys, "laws": laws if all(laws) else None}


def _rising(y: np.ndarray) -> np.ndarray:
    """The quantiles, with a straight line in place of those that floats could not tell apart."""
    kept = np.flatnonzero(np.isfinite(y))
    kept = kept[np.unique(y[kept], return_index=True)[1]]
    if len(kept) < 2:
        raise ValueError("a prior has nearly all its mass nearer to a bound than floats resolve")
    slope = (y[kept[-1]] - y[kept[0]]) / (LOGITS[kept[-1]] - LOGITS[kept[0]])
    beyond = LOGITS - LOGITS.clip(LOGITS[kept[0]], LOGITS[kept[-1]])
    return np.asarray(np.interp(LOGITS, LOGITS[kept], y[kept]) + slope * beyond)


def described(description: dict[str, Any]) -> Distributions:
    """The distributions of a saved prior."""
    if description["laws"] is None:
        raise ValueError("this sampler's prior is of a kind that is not stored: pass prior= again")
    unique = {repr(law): law for law in description["laws"]}
    made = {text: rebuild(law) for text, law in unique.items()}
    laws = [made[repr(law)] for law in description["laws"]]
    return dict(zip(description["keys"], laws, strict=True)) if description["keys"] else laws
