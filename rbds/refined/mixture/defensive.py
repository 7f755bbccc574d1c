"""Defensive components (Hesterberg, 1995): light Gaussians, added where the mixture is thin."""

import torch
from torch import Tensor

from rbds.density import Points
from rbds.mcmc.components import Components
from rbds.mcmc.moves import local_shape
from rbds.refined.proposal import THIN, Proposal

_MOST_ADDED = 24  # at a time
_LEAST_MASS = 0.004  # which gets a component a few draws in a small round
_MOST_SHARE = 0.5  # of the mass, for all of them together
_HARMLESS = 0.05  # of the least mass. A lighter group of points gets no component.
_REACH = 3.0  # times a typical squared distance from a centre, within which points form a group


def with_defensive(
    q: Components,
    z: Tensor,
    masses: Tensor,
    least: float = _LEAST_MASS,
    most: float = _MOST_SHARE,
    score: Tensor | None = None,
) -> Components:
    """`q`, and a component for each group of the points `z`. Each gets the mass `least` or more.

    A light mode or a ridge's tip may have a handful of points, which is too few to give a shape.
    So a group adds its own scatter to a borrowed one: that of the nearest component, resized by
    what the `score` shows.
    """
    left = masses * z.isfinite().all(1)
    found = list[tuple[Tensor, Tensor, Tensor]]()
    for _ in range(2 * _MOST_ADDED):
        if not bool(left.any()) or len(found) == _MOST_ADDED:
            break
        first = left.argmax()
        root = q.roots[q.distances(z[first, None]).argmin()]
        near = Components.single(z[first], root).distances(z)[0] < _REACH * z.shape[1]
        group = near & (left > 0)
        mass = left[group].sum()
        if mass > _HARMLESS * least:
            centre = left[group] @ z[group] / mass
            shares = left[group, None] / mass
            root = root if score is None else local_shape(root, score[group])
            root = _root(torch.cat([(z[group] - centre) * shares.sqrt(), root.T]))
            found.append((mass.clamp_min(least), centre, root))
        left = left.masked_fill(near, 0).index_fill(0, first, 0)
    if not found:
        return q
    masses, means, roots = map(torch.stack, zip(*found, strict=True))
    return q.beside(Components(masses / masses.sum(), means, roots), min(float(masses.sum()), most))


def where_thin(q: Proposal, points: Points, weights: Tensor, log_z: float) -> Components:
    """The components of `q`, defended wherever weighted points of π find it thin."""
    thin = points.log_p - log_z - q.log_prob(points.x) > THIN
    z = q.coordinates.straighten(points.x[thin])[0]
    return with_defensive(q.components, z, weights[thin])


def _root(rows: Tensor) -> Tensor:
    """The Cholesky factor of rowsᵀ rows, without the loss of digits that squaring brings."""
    upper = torch.linalg.qr(rows, mode="r").R
    return upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
