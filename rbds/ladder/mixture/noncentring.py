"""Learned non-centring (Gorinova and others, 2020), where a few scales govern all the rest.

The weights of a Gaussian process are tied to each other by the data, and all shrink as its
amplitude grows. No coordinate shows that on its own, so a triangular map cannot find it. With h
the few drivers, every other coordinate becomes u = y exp(a·h) - b·(1, h, hhᵀ), and all the a are
chosen together, to make u most like one Gaussian with a full covariance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rbds.density import Points
from rbds.mcmc.climbing import climb

_MOST_DRIVERS = 6
_WORTH_A_DRIVER = 0.05  # nats, beyond the noise, that a covariance which varies with it could gain
_FARTHEST_ORIGIN = 5.0  # standard deviations. A farther zero would only make the fit stiff.
_FARTHEST_DRIVER = 8.0  # standard deviations, beyond which the map stops changing
_STEPS = 60


class NonCentring(NamedTuple):
    """All but `centre` and `scale` refer to (y - centre) / scale. Drivers have zero columns."""

    centre: Tensor
    scale: Tensor
    drivers: Tensor  # (k,)
    origin: Tensor  # (dim,): the point that the map leaves in place
    slopes: Tensor  # (k, dim): a
    shifts: Tensor  # (terms, dim): b

    def straighten(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """u, and log |du/dy|."""
        v = (y - self.centre) / self.scale
        logs, shift = self._at(v)
        return (v - self.origin) * logs.exp() - shift, logs.sum(1) - self.scale.log().sum()

    def restore(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """y, and log |dy/du|. The drivers are the same in u and in v."""
        logs, shift = self._at(u)
        v = self.origin + (u + shift) * (-logs).exp()
        return self.centre + self.scale * v, self.scale.log().sum() - logs.sum(1)

    def _at(self, v: Tensor) -> tuple[Tensor, Tensor]:
        h = v[:, self.drivers].clamp(-_FARTHEST_DRIVER, _FARTHEST_DRIVER)
        return h @ self.slopes, _terms(h) @ self.shifts


def _terms(h: Tensor) -> Tensor:
    """1, each driver, and each product of two."""
    h = torch.nn.functional.pad(h, (1, 0), value=1.0)
    first, second = torch.triu_indices(h.shape[1], h.shape[1], device=h.device)
    return h[:, first] * h[:, second]


def fit_noncentring(y: Tensor, drivers: Tensor | None = None) -> NonCentring | None:
    """The map for equal-weight particles, if `drivers` are given or can be found."""
    centre = y.mean(0)
    scale = y.std(0).clamp_min(1e-200)
    v = (y - centre) / scale
    if drivers is None:
        drivers = _drivers(v)
    if not len(drivers):
        return None
    driven = torch.ones_like(centre).index_fill(0, drivers, 0)
    origin = driven * (-centre / scale).clamp(-_FARTHEST_ORIGIN, _FARTHEST_ORIGIN)
    h = v[:, drivers].clamp(-_FARTHEST_DRIVER, _FARTHEST_DRIVER)
    terms = _terms(h)
    regression = torch.linalg.pinv(terms)

    def likelihood(flat: Tensor) -> Points:
        """Per particle, with the shifts and the covariance at their best for these slopes."""
        logs = h @ (flat.view(len(drivers), -1) * driven)
        stretched = (v - origin) * logs.exp()
        u = stretched - terms @ (regression @ stretched) * driven
        root, failed = torch.linalg.cholesky_ex(u.T @ u / len(u))
        value = logs.sum(1).mean() - root.diag().log().sum()
        slope = (
            h.T @ (1 - stretched * (u @ root.cholesky_inverse())) * driven if not failed else flat
        )
        return Points(
            flat, torch.where(failed > 0, torch.nan, value)[None], slope.view(1, -1) / len(u)
        ).broken_as_zero()

    start = likelihood(y.new_zeros(1, len(drivers) * len(centre)))
    best, _ = climb(likelihood, start, torch.full_like(start.x, 1e-3), _STEPS)
    slopes = best.x.view(len(drivers), -1) * driven
    shifts = regression @ ((v - origin) * (h @ slopes).exp()) * driven
    return NonCentring(centre, scale, drivers, origin, slopes, shifts)


def _covariance_slopes(white: Tensor, causes: Tensor) -> Tensor:
    """For each column of `causes`, how the covariance of the `white` points varies with it."""
    return torch.stack([(white.T * cause) @ white / len(white) for cause in causes.T])


def _drivers(v: Tensor) -> Tensor:
    """The coordinates with which the covariance of all varies most, chosen one by one."""
    dim = v.shape[1]
    cov = v.T.cov()
    root, failed = torch.linalg.cholesky_ex(cov)
    white = torch.linalg.solve_triangular(root, v.T, upper=False).T.clamp(-5, 5)
    # Two halves have independent noise, so the product of their estimates has no bias.
    halves = white.chunk(2)
    causes = v.clamp(-5, 5).chunk(2)
    first = _covariance_slopes(halves[0], causes[0])
    second = _covariance_slopes(halves[1], causes[1])
    chosen: list[int] = []
    while not failed and len(chosen) < min(_MOST_DRIVERS, dim // 2):
        gains = (first * second).sum((1, 2)) / 4 / cov.diag().clamp_min(0.05)
        best = int(gains.argmax())
        if not float(gains[best]) > _WORTH_A_DRIVER:
            break
        chosen.append(best)
        # What this driver explains must not earn another its place, as a cause or as an effect.
        slopes = cov[:, best] / cov[best, best]
        axis = root[best] / root[best].norm()
        others = torch.ones_like(axis).diag() - axis.outer(axis)
        first = others @ (first - slopes[:, None, None] * first[best]) @ others
        second = others @ (second - slopes[:, None, None] * second[best]) @ others
        root = root - slopes.outer(root[best])
        cov = root @ root.T
    return torch.tensor(chosen, dtype=torch.long, device=v.device)
