"""Charts: a Gaussian mixture that cuts the target into pieces, each nearly standard normal.

Chart k has the coordinates y = L_k⁻¹(x - μ_k), and owns the piece π r_k of the target, where r_k
is the mixture's responsibility. The pieces add up to π whatever the mixture is, so a poor one
costs efficiency and never correctness.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from rbds.diffusion import LOG_2PI
from rbds.randomness import uniform

_GUARD_SHARE = 0.005
_BLOCK = 2**18  # numbers in one block of whitened points, which then stays in the cache


@dataclass(frozen=True, eq=False)
class Charts:
    """The masses (K,), means μ (K, dim) and Cholesky factors L (K, dim, dim) of the mixture."""

    masses: Tensor
    means: Tensor
    roots: Tensor

    @classmethod
    def single(cls, mean: Tensor, root: Tensor) -> "Charts":
        """One Gaussian."""
        return cls(mean.new_ones(1), mean[None], root[None])

    def __len__(self) -> int:
        return len(self.masses)

    @cached_property
    def whiteners(self) -> Tensor:
        identity = torch.ones_like(self.means[0]).diag()
        return torch.linalg.solve_triangular(
            self.roots, identity.expand_as(self.roots), upper=False
        )

    @cached_property
    def log_volumes(self) -> Tensor:
        return self.roots.diagonal(dim1=1, dim2=2).log().sum(1)

    def distances(self, x: Tensor) -> Tensor:
        """‖y‖² of each point in each chart, (K, n)."""
        stacked = self.whiteners.flatten(0, 1)
        shifts = -(self.whiteners @ self.means[..., None]).flatten(0, 1)
        blocks = [
            torch.addmm(shifts, stacked, rows.T).square_().view(*self.means.shape, -1).sum(1)
            for rows in x.split(max(_BLOCK // len(stacked), 64))
        ]
        return torch.cat(blocks, 1)

    def log_joint(self, x: Tensor) -> Tensor:
        """log(mass_k N(x; μ_k, L_k L_kᵀ)), (K, n)."""
        heights = self.masses.log() - self.log_volumes - x.shape[1] * LOG_2PI / 2
        return self.distances(x).mul_(-0.5).add_(heights[:, None])

    def log_share(self, x: Tensor, labels: Tensor) -> Tensor:
        """log r_k(x), for each point's own chart k."""
        if len(self) == 1:
            return x.new_zeros(len(x))
        joint = self.log_joint(x)
        return joint.gather(0, labels[None])[0] - normalise(joint)[1]

    def assign(self, x: Tensor, generator: Generator) -> Tensor:
        """A chart for each point, drawn with the probabilities r_k(x)."""
        cumulative = normalise(self.log_joint(x))[0].cumsum_(0)
        return (cumulative[:-1] < uniform(generator, len(x))).sum(0)

    def with_guards(self) -> "Charts":
        """These charts, and a light, wide copy of each, which tames the weights in the tails."""
        widening = 1 + 2 / self.means.shape[1] ** 0.5
        masses = torch.cat([(1 - _GUARD_SHARE) * self.masses, _GUARD_SHARE * self.masses])
        return Charts(
            masses, self.means.repeat(2, 1), torch.cat([self.roots, widening * self.roots])
        )

    def with_scouts(self) -> "Charts":
        """These charts, and light ones that carry on the trend at the mixture's edges.

        Where a funnel narrows or a tail widens, each chart is a scaled and shifted copy of its
        neighbour. Repeating that step reaches mass that local moves take long to find.
        """
        edge = self.masses.argsort()[:6]
        stretches = self.whiteners @ self.roots[edge, None]  # [e, j]: from chart j to edge chart e
        gaps = stretches.diagonal(dim1=2, dim2=3).log().square().sum(2)
        gaps += self.distances(self.means[edge]).T
        # The chart itself has rank 0. Farther neighbours give longer strides.
        ranks = sorted({1, max(len(self) // 5, 1), len(self) // 2})
        inner = gaps.argsort(1)[:, ranks].flatten()
        edge = edge.repeat_interleave(len(ranks))
        means = torch.cat([self.means, 2 * self.means[edge] - self.means[inner]])
        roots = torch.cat([self.roots, self.roots[edge] @ self.whiteners[inner] @ self.roots[edge]])
        masses = torch.cat([0.6 * self.masses, self.masses.new_full((len(edge),), 0.4 / len(edge))])
        return Charts(masses, means, roots)

    def to_local(self, x: Tensor, labels: Tensor) -> Tensor:
        return multiply(self.whiteners, labels, x - self.means[labels])

    def to_global(self, y: Tensor, labels: Tensor) -> Tensor:
        return self.means[labels] + multiply(self.roots, labels, y)

    def local_score(self, x: Tensor, score: Tensor, labels: Tensor) -> Tensor:
        """The gradient in y of log(π r_k), given that of log π in x."""
        if len(self) > 1:
            shares = normalise(self.log_joint(x))[0]
            precisions = self.whiteners.mT @ self.whiteners
            score = score - multiply(precisions, labels, x - self.means[labels])
            for share, mean, precision in zip(shares, self.means, precisions, strict=True):
                score = score.addcmul(share[:, None], (x - mean) @ precision)
        return multiply(self.roots.mT, labels, score)


def normalise(joint: Tensor) -> tuple[Tensor, Tensor]:
    """The responsibilities (K, n) and the log mixture density (n,). Overwrites `joint`."""
    top = joint.amax(0)
    shares = joint.sub_(top).clamp_min_(-60).exp_()  # subnormal numbers would be very slow
    total = shares.sum(0)
    return shares.div_(total), top + total.log()


def multiply(matrices: Tensor, labels: Tensor, vectors: Tensor) -> Tensor:
    """Each row of `vectors`, multiplied by the matrix of its label."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    if vectors.shape[1] <= 4:
        return (matrices[labels] * vectors[:, None]).sum(2)
    order = labels.argsort()
    groups = vectors[order].split(labels.bincount(minlength=len(matrices)).tolist())
    products = [group @ matrix.T for group, matrix in zip(groups, matrices, strict=True)]
    return torch.empty_like(vectors).index_copy_(0, order, torch.cat(products))
