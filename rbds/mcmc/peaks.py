"""The distinct peaks among the ends of many climbs, and a Gaussian for each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rbds.density import Density, Points
from rbds.mcmc.components import Components
from rbds.mcmc.sample import MOST_DIM_IN_FULL

MOST_PEAKS = 1024
_MATRIX_NUMBERS = 2**22  # in all the peaks' Gaussians: 32 MB
_LEAST_MASS = 1e-6  # of a peak that is kept, beside the heaviest
_RESOLVED = 1e-13  # a width below this share of its place is rounding, not a peak
_LOWER = 30.0  # nats by which a peak may lie below the highest, and still be measured
_WIDER = 5.0  # nats for each axis, which a low peak may make up by being wider
_SLOPE = 2.0  # nats: a rise within one width, which no top has
_NEWTON_SHARES = (0.1, 0.3, 1.0)  # of Newton's step, which can overshoot on a curved slope
_SLANTED = 3.0  # times its width given the earlier ones, which a coordinate of a slanted peak spans
_VALLEY = 0.01  # the least dip that parts two hills


def most_peaks(dim: int) -> int:
    return min(max(_MATRIX_NUMBERS // dim**2, 6), MOST_PEAKS)


class Peaks(NamedTuple):
    """Distinct peaks, and a Cholesky factor for the Gaussian at each."""

    tops: Points
    roots: Tensor

    @classmethod
    def none(cls, like: Points) -> "Peaks":
        dim = like.x.shape[1]
        return cls(like.take(slice(0)), like.x.new_empty(0, dim, dim))

    @property
    def log_masses(self) -> Tensor:
        """By Laplace's approximation, up to a constant."""
        return self.tops.log_p + self.roots.diagonal(dim1=1, dim2=2).log().sum(1)

    @property
    def heavy(self) -> Tensor:
        """Which of them may hold mass."""
        return self.log_masses > self.log_masses.max() + math.log(_LEAST_MASS)

    def take(self, index: Tensor) -> "Peaks":
        return Peaks(self.tops.take(index), self.roots[index])

    def components(self) -> Components:
        """The mixture of the Gaussians that may hold mass."""
        heavy = self.take(self.heavy)
        return Components(heavy.log_masses.softmax(0), heavy.tops.x, heavy.roots)


def typical_variances(starts: Points) -> Tensor:
    """A variance for each coordinate: exact for a Gaussian with independent coordinates."""
    steps = (starts.x - starts.x.roll(1, 0)).abs()
    changes = (starts.score - starts.score.roll(1, 0)).abs()
    variances = steps.median(0).values / changes.median(0).values
    return torch.where(variances.isfinite() & (variances > 0), variances, 1.0).expand_as(starts.x)


def laplace(density: Density, tops: Points, steps: Tensor) -> Peaks:
    """The Gaussian at each top, from a first guess `steps` at its widths.

    A run that merely stalled on a slope shows itself by a rise within a width, or along Newton's
    step, and is left out.
    """
    count, dim = tops.x.shape
    roots, rises = _measured(density, tops, steps.expand(count, dim).clone())
    if not density.gradient_free:  # there, values are dear and slopes are rough
        # A step along a coordinate sees little but the narrowest direction, and so can be far out
        # in the widest. Steps along the first answer's own axes see each direction at its scale.
        slanted = roots.norm(dim=2) / roots.diagonal(dim1=1, dim2=2)
        again = (slanted.amax(1) > _SLANTED) & ~(rises > _SLOPE)
        if bool(again.any()) and dim <= MOST_DIM_IN_FULL:
            ones = torch.ones_like(tops.x[again])
            roots[again], _ = _measured(density, tops.take(again), ones, roots[again])
        newton = (roots @ (roots.mT @ tops.score[..., None]))[..., 0]
        ahead = tops.x + tops.x.new_tensor(_NEWTON_SHARES)[:, None, None] * newton
        highest = density.log_prob(ahead.flatten(0, 1)).view(-1, count).amax(0)
        rises = rises.maximum(highest - tops.log_p)
    return Peaks(tops, roots).take(~(rises > _SLOPE))


def _measured(
    density: Density, tops: Points, steps: Tensor, axes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Roots, from steps along the coordinates or the columns of `axes`, and the largest rises met.

    Curvature is measured over the distance at which the log-density falls by a half, so that
    flat tops, kinks and walls also get a sensible width.
    """
    count, dim = tops.x.shape
    signs = tops.x.new_tensor([1, -1])[:, None, None]
    precision = steps.new_zeros(count, dim, dim)
    open_ = torch.arange(count, device=steps.device)
    tried = steps.clone()
    rises = torch.zeros_like(tops.log_p)
    for attempt in range(20):
        size = steps[open_]
        tried[open_] = size
        moves = size.diag_embed() if axes is None else size[..., None] * axes[open_].mT
        x = tops.x[open_, None, None] + signs * moves[:, None]
        _, log_p, score = density.evaluate(x.reshape(-1, dim))
        ahead, behind = score.view(-1, 2, dim, dim).unbind(1)
        changes = behind - ahead if axes is None else (behind - ahead) @ axes[open_]
        precision[open_] = changes * size[:, None] / 2
        fall = tops.log_p[open_, None, None] - log_p.view(-1, 2, dim)
        rises[open_] = -fall.amin((1, 2))
        cliff = fall.amax(1) > 10 * fall.amin(1).abs()  # then only the other side shows a width
        fall = torch.where(cliff, fall.amin(1), fall.mean(1))
        change = (0.5 / fall.clamp_min(1e-30)) ** (0.5 if attempt < 4 else 0.25)
        steps[open_] = size * change.clamp(0.01, 100)
        measured = ((fall > 0.1) & (fall < 2)).all(1)
        open_ = open_[~measured]
        if not len(open_):
            break
    values, vectors = torch.linalg.eigh((precision + precision.mT).nan_to_num(0, 0, 0) / 2)
    values = torch.where(values > 1e-10, values, 1.0).clamp_max(100)
    roots = tried[..., None] * torch.linalg.cholesky((vectors / values[:, None]) @ vectors.mT)
    return roots if axes is None else axes @ roots, rises


def add_peaks(density: Density, known: Peaks, ends: Points) -> Peaks:
    """The known peaks, and after them the new ones among the `ends` of BFGS, highest first."""
    ends = ends.take(ends.log_p.argsort(descending=True))
    size = 1
    most = most_peaks(density.dim)
    while len(ends.x) and len(known.roots) < most:
        room = most - len(known.roots)
        if len(known.roots):
            ends = ends.take(_on_other_hills(density, known, ends))
        batch = slice(
            min(max(len(known.roots), size), room, max(_MATRIX_NUMBERS // density.dim**2, 1))
        )
        tops = ends.take(batch)
        ends = ends.take(slice(batch.stop, None))
        if not len(tops.x):
            break
        guess = known.roots[0].diag() if len(known.roots) else torch.ones_like(tops.x[0])
        new = laplace(density, tops, guess)
        tops = new.tops
        if not len(new.roots):
            size *= 2
            continue
        resolved = (new.roots.diagonal(dim1=1, dim2=2) > _RESOLVED * tops.x.abs()).all(1)
        distances = Components(tops.log_p, tops.x, new.roots).distances(tops.x)
        new = new.take(resolved & ~((distances < 1) & resolved[:, None]).triu(1).any(0))
        known = Peaks(known.tops.join(new.tops), torch.cat([known.roots, new.roots]))
    return known


def _on_other_hills(density: Density, known: Peaks, ends: Points) -> Tensor:
    """Which ends may hold mass, and have a valley between them and the nearest known peak."""
    gaps, nearest = Components(known.log_masses, known.tops.x, known.roots).distances(ends.x).min(0)
    # A wide peak can be far lower than a sharp one and still hold more mass.
    level = known.tops.log_p.max().minimum(known.log_masses.max())
    apart = (gaps > 1) & (ends.log_p > level - _LOWER - _WIDER * density.dim)
    ends = ends.take(apart)
    peak = known.tops.take(nearest[apart])
    shares = ends.x.new_tensor([0.05, 0.2, 0.5, 0.8, 0.95])[:, None, None]
    on_the_way = density.log_prob(ends.x.lerp(peak.x, shares).flatten(0, 1)).view(len(shares), -1)
    valley = (on_the_way < ends.log_p.minimum(peak.log_p) - _VALLEY).any(0)
    return apart.index_put((apart,), valley | (ends.log_p > peak.log_p + 1))
