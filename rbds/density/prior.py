"""A prior of independent coordinates. It sets the bounds, and is a term of the log-density."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbds.density.bounds import BoundPairs, Bounds
from rbds.density.descriptions import rebuild
from rbds.density.laws import Law, check_rounding, law_of

Distributions = Sequence[Any] | Mapping[str, Any]
# The logits of the levels at which quantiles are kept: from about 0.1% to 99.9%.
LOGITS = np.linspace(-7, 7, 29)
_STEP = 1e-5  # the step of a finite difference, in spreads of the prior
_COARSE = 20.0  # within this distance of the last y that floats resolve, _STEP is rounded away


class Prior:
    """One law for each coordinate, from a list or a dict of distributions.

    Attributes:
        keys: The names of the coordinates, or None if the prior was a list.
        bounds: The supports of the laws.
        quantiles: Those of each law at the `LOGITS`, (len(LOGITS), dim), in the coordinates y.
    """

    def __init__(self, given: Distributions, device: torch.device) -> None:
        if not isinstance(given, list | tuple | Mapping) or not given:
            raise TypeError(
                "prior must be a list or a dict with one distribution for each parameter, as in "
                f"[scipy.stats.norm(0, 1)] * 2; got {given!r:.100}"
            )
        self.keys = tuple(given) if isinstance(given, Mapping) else None
        if self.keys and not all(isinstance(key, str) and key for key in self.keys):
            raise TypeError(f"the keys of prior must be non-empty strings, got {self.keys!r}")
        entries = given.items() if isinstance(given, Mapping) else enumerate(given)
        self._laws = []
        # Coordinates that share one distribution form a group, which is evaluated in one call.
        groups: dict[int, tuple[Law, list[int]]] = {}
        for j, (key, entry) in enumerate(entries):
            if id(entry) not in groups:
                groups[id(entry)] = (law_of(entry, f"prior[{key!r}]"), [])
            law, columns = groups[id(entry)]
            columns.append(j)
            self._laws.append(law)
        self._groups = list(groups.values())
        self.bounds = Bounds([law.support for law in self._laws], len(given), device)
        self.quantiles = self._quantiles()

    def check_rounding(self) -> None:
        """Refuse a law that float32 may have moved. A saved sampler is spared this."""
        for law, (j, *_) in self._groups:
            check_rounding(law, f"prior[{self.keys[j] if self.keys else j!r}]")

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
        """The log prior at the points x that y maps to, with a gradient if y asks for one."""
        terms = self._terms(x)
        if y.requires_grad and not all(law.differentiable for law in self._laws):
            here = y.detach()
            # This adds zero to the value, and hands autograd the slopes that SciPy cannot.
            terms = terms + (y - here) * self._scipy_slopes(here)
        return terms.sum(1)

    def _terms(self, x: Tensor, scipy_only: bool = False) -> Tensor:
        """The log prior of each coordinate, (n, dim)."""
        terms = torch.zeros_like(x)
        for law, columns in self._groups:
            if scipy_only and law.differentiable:
                continue
            terms[:, columns] = law.log_density(x[:, columns])
        return terms

    def _scipy_slopes(self, y: Tensor) -> Tensor:
        """Central differences of SciPy's terms. They are independent, so all step at once."""
        middle = len(LOGITS) // 2
        spread = self.quantiles[middle + 1] - self.quantiles[middle - 1]
        least, most = self.bounds.resolved(torch.float64)
        beside_bound = (y < least + _COARSE) | (y > most - _COARSE)
        # Beside a bound the density is a power law, which is straight in y. So a long step is
        # exact, and one of log 2 lands on floats.
        steps = torch.where(beside_bound, math.log(2), _STEP * spread)
        ahead = self._terms(self.bounds.constrain(y + steps)[0], scipy_only=True)
        behind = self._terms(self.bounds.constrain(y - steps)[0], scipy_only=True)
        slopes = (ahead - behind) / (2 * steps)
        return slopes.nan_to_num(0, 0, 0)

    def _quantiles(self) -> Tensor:
        bounds = self.bounds
        levels = 1 / (1 + np.exp(-LOGITS))
        x = np.empty((len(LOGITS), bounds.dim))
        for law, columns in self._groups:
            x[:, columns] = law.quantiles(levels)[:, None]
        y = bounds.unconstrain(bounds.low.new_tensor(x))
        # Under an upper bound alone, y falls as x rises.
        falling = bounds.one_sided & bounds.high.isfinite()
        y = torch.where(falling, y.flip(0), y)
        rising = [_rising(column) for column in y.T.cpu().numpy()]
        return y.new_tensor(np.stack(rising, 1))

    def describe(self) -> dict[str, Any]:
        """What `described` needs, as JSON. The laws are None if one is not a standard one."""
        laws = [law.description for law in self._laws]
        return {"keys": self.keys, "laws": laws if all(laws) else None}


def _rising(y: np.ndarray) -> np.ndarray:
    """The quantiles, with a straight line in place of those that floats could not tell apart."""
    finite = np.isfinite(y)
    _, first_of_each = np.unique(y[finite], return_index=True)
    y = y[finite][first_of_each]
    logits = LOGITS[finite][first_of_each]
    if len(y) < 2:
        raise ValueError("a prior has nearly all its mass nearer to a bound than floats resolve")
    slope = (y[-1] - y[0]) / (logits[-1] - logits[0])
    beyond = LOGITS - LOGITS.clip(logits[0], logits[-1])
    return np.interp(LOGITS, logits, y) + slope * beyond


def described(description: dict[str, Any]) -> Distributions:
    """The distributions of a saved prior."""
    laws = description["laws"]
    keys = description["keys"]
    if laws is None:
        raise ValueError("this sampler's prior is of a kind that is not stored: pass prior= again")
    # Equal laws become one object, so that `Prior` evaluates them in one call.
    unique = {repr(law): law for law in laws}
    made = {text: rebuild(law) for text, law in unique.items()}
    distributions = [made[repr(law)] for law in laws]
    if keys:
        return dict(zip(keys, distributions, strict=True))
    return distributions
