"""An affine change of units, in which particles have unit covariance and the least cross-talk."""

from typing import NamedTuple

import torch
from torch import Tensor

from rbds.density import Density, Points
from rbds.density.bounds import Bounds

_HESSIANS = 96  # so many particles choose the axes
_NUDGE = 1e-3  # standard deviations: the step of a finite difference, which float32 can show too
_TURNS = 100  # iterations of the joint diagonalisation
_LONGEST_TURN = 0.5  # the angle that one iteration may turn through


class Whitening(NamedTuple):
    """From y to centre + root @ y, and from there into the user's bounds."""

    centre: Tensor
    root: Tensor
    inverse: Tensor
    bounds: Bounds

    @classmethod
    def of(cls, density: Density, points: Points) -> "Whitening":
        """Whiten the points, with axes that stay as near as they can to the density's own."""
        spread = points.x.std(0)
        dim = density.dim
        correlation = ((points.x - points.x.mean(0)) / spread).T.cov().view(dim, dim)
        if not bool(correlation.isfinite().all()):
            raise ValueError("the particles have collapsed onto one value. Is the density proper?")
        values, vectors = torch.linalg.eigh(correlation)
        root = spread[:, None] * (vectors * values.clamp_min(1e-14).sqrt()) @ vectors.T
        return cls(points.x.mean(0), root, root.inverse(), density.bounds)

    def turned(self, density: Density, points: Points) -> "Whitening":
        """Turn the axes until the Hessians at the points are most nearly diagonal.

        A step has one variance for each axis, so what it cannot follow is the rest of the Hessian.
        """
        root = self.root
        dim = density.dim
        some = points.take(slice(None, None, max(len(points.x) // _HESSIANS, 1)))
        nudged = density.evaluate((some.x[:, None] + _NUDGE * root.T).flatten(0, 1)).score
        hessians = (nudged.view(-1, dim, dim) - some.score[:, None]) @ root / _NUDGE
        root = root @ joint_axes(hessians + hessians.mT)
        return self._replace(root=root, inverse=root.inverse())

    def unwhitened(self, y: Tensor) -> Tensor:
        return torch.addmm(self.centre, y.double(), self.root.T)

    def whitened(self, x: Tensor) -> Tensor:
        return (x - self.centre) @ self.inverse.T

    def outward(self, y: Tensor) -> Tensor:
        return self.bounds.constrain(self.unwhitened(y))[0]

    def inward(self, x: Tensor) -> Tensor:
        return self.whitened(self.bounds.unconstrain(x.double()))

    def log_volume(self, y: Tensor) -> Tensor:
        return self.root.slogdet()[1] + self.bounds.constrain(self.unwhitened(y))[1]


def joint_axes(matrices: Tensor) -> Tensor:
    """A rotation Q under which all the symmetric QᵀMQ are nearly diagonal.

    It turns every pair of axes at once, each by its Jacobi angle (Cardoso and Souloumiac, 1996).
    """
    sizes = torch.linalg.matrix_norm(matrices, keepdim=True)
    matrices = matrices / sizes.clamp_min(sizes.median() + 1e-300)  # so that no one of them rules
    axes = torch.ones_like(matrices[0, 0]).diag()
    for _ in range(_TURNS):
        turned = axes.T @ matrices @ axes
        diagonals = turned.diagonal(dim1=1, dim2=2)
        gaps = diagonals[:, None] - diagonals[:, :, None]
        angles = (4 * turned * gaps).sum(0).atan2((gaps**2 - 4 * turned**2).sum(0)).triu(1) / 4
        angles = angles - angles.T
        angles = angles / (torch.linalg.matrix_norm(angles, 2) / _LONGEST_TURN).clamp_min(1)
        axes = axes @ angles.matrix_exp()
    return axes
