"""The components of a Gaussian mixture, which cut the target into nearly normal pieces.

Component k has the coordinates y = L_k⁻¹(x - μ_k), and owns the piece π r_k of the target, where
r_k is its responsibility. This is the Warp-U transformation of Wang, Jones and Meng (2022). The
pieces add up to π whatever the mixture is, so a poor one costs efficiency and never correctness.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from rbds.density import Points
from rbds.mcmc.margins import Margins
from rbds.tools.randomness import LOG_2PI, log_normal, normal, uniform

_BLOCK = 2**18  # numbers in one block of whitened points, which then stays in the cache
_FEW_DIM = 32  # below which a matrix for each point fits in memory
_BAND = 256


@dataclass(frozen=True, eq=False)
class Components:
    """The masses (K,), means μ (K, dim) and Cholesky factors L (K, dim, dim) of the mixture."""

    masses: Tensor
    means: Tensor
    roots: Tensor
    margins: Margins | None = None  # of the first components, if they are not Gaussian

    @classmethod
    def single(cls, mean: Tensor, root: Tensor) -> "Components":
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
    def precisions(self) -> Tensor:
        return self.whiteners.mT @ self.whiteners

    @cached_property
    def log_volumes(self) -> Tensor:
        return self.roots.diagonal(dim1=1, dim2=2).log().sum(1)

    def distances(self, x: Tensor) -> Tensor:
        """‖y‖² of each point in each component, (K, n)."""
        stacked = self.whiteners.flatten(0, 1)
        shifts = -(self.whiteners @ self.means[..., None]).flatten(0, 1)
        # Results that were kept in a list would pin the freed blocks in memory.
        found = x.new_empty(len(self), len(x))
        start = 0
        for rows in self._blocks(x):
            squares = torch.addmm(shifts, stacked, rows.T).square_().view(*self.means.shape, -1)
            end = start + len(rows)
            found[:, start:end] = squares.sum(1)
            start = end
        return found

    def log_joint(self, x: Tensor) -> Tensor:
        """log(mass_k N(x; μ_k, L_k L_kᵀ)), or the same with a component's margins, (K, n)."""
        joint = self.distances(x).mul_(-0.5).sub_(x.shape[1] * LOG_2PI / 2)
        if self.margins is not None:
            first = slice(len(self.margins.heights))
            whiteners = self.whiteners[first]
            means = self.means[first, :, None]
            blocks = [
                self.margins.log_prob(whiteners @ (rows.T - means)) for rows in self._blocks(x)
            ]
            joint[first] = torch.cat(blocks, 1)
        return joint.add_((self.masses.log() - self.log_volumes)[:, None])

    def log_prob(self, x: Tensor) -> Tensor:
        """The log-density of the mixture."""
        return torch.cat([normalise(self.log_joint(rows))[1] for rows in self._blocks(x)])

    def _blocks(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split(max(_BLOCK // self.means.numel(), 64))

    def log_share(self, x: Tensor, labels: Tensor) -> Tensor:
        """log r_k(x), for each point's own component k."""
        if len(self) == 1:
            return x.new_zeros(len(x))
        joint = self.log_joint(x)
        return joint.gather(0, labels[None])[0] - normalise(joint)[1]

    def log_piece(self, x: Tensor, labels: Tensor) -> Tensor:
        """The log of the factor r_k(x) det L_k, which turns π into its piece as a density of y."""
        return self.log_volumes[labels] + self.log_share(x, labels)

    def draw(self, labels: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """A point from each component of `labels`, and the log of (weight / π) for it.

        The mean weight in component k is the mass of its piece.
        """
        y = self.means.new_empty(len(labels), self.means.shape[1])
        log_q = y.new_empty(len(y))
        plain = torch.ones_like(labels, dtype=torch.bool)
        if self.margins is not None:
            for k in range(len(self.margins.heights)):
                rows = (labels == k).nonzero()[:, 0]
                y[rows], log_q[rows] = self.margins.draw(k, len(rows), generator)
                plain[rows] = False
        standard = normal(generator, int(plain.sum()), y.shape[1])
        y[plain] = standard
        log_q[plain] = log_normal(standard)
        x = self.to_global(y, labels)
        return x, self.log_piece(x, labels) - log_q

    def assign(self, x: Tensor, generator: Generator) -> Tensor:
        """A component for each point, drawn with the probabilities r_k(x)."""
        if len(self) == 1:
            return x.new_zeros(len(x), dtype=torch.long)
        cumulative = normalise(self.log_joint(x))[0].T.contiguous().cumsum_(1)
        labels = torch.searchsorted(cumulative, uniform(generator, len(x), 1))
        return labels[:, 0].clamp_max(len(self) - 1)

    def beside(self, other: "Components", share: float) -> "Components":
        """These components, followed by the `other` ones, which get `share` of the mass."""
        masses = torch.cat([(1 - share) * self.masses, share * other.masses])
        means = torch.cat([self.means, other.means])
        roots = torch.cat([self.roots, other.roots])
        return Components(masses, means, roots, self.margins)

    def to_local(self, x: Tensor, labels: Tensor) -> Tensor:
        return multiply(self.whiteners, labels, x - self.means[labels])

    def to_global(self, y: Tensor, labels: Tensor) -> Tensor:
        if len(self) > 1:
            return self.means[labels] + multiply(self.roots, labels, y)
        root = self.roots[0]
        bands = [y[:, : b.stop] @ root[b, : b.stop].T for b in _bands(len(root))]
        return torch.cat(bands, 1).add_(self.means[0])

    def evaluate(self, x: Tensor) -> Points:
        """The log-density of a mixture of Gaussians, and its gradient."""
        assert self.margins is None
        precisions = self.precisions
        centred = x - self.means[0]  # a far origin would cost digits below
        pulls = (precisions @ (self.means - self.means[0])[..., None])[..., 0]
        shares, log_q = normalise(self.log_joint(x))
        score = shares.T @ pulls
        if x.shape[1] < min(len(self), _FEW_DIM):
            blended = (shares.T @ precisions.flatten(1)).view(len(x), -1, x.shape[1])
            return Points(x, log_q, score - (blended * centred[:, None]).sum(2))
        for share, precision in zip(shares, precisions, strict=True):
            score -= share[:, None] * (centred @ precision)
        return Points(x, log_q, score)

    def departure(self, x: Tensor, score: Tensor, y: Tensor, labels: Tensor) -> Tensor:
        """The gradient in y of log(π r_k) - log N(y), given that of log π in the same point x."""
        if len(self) == 1:
            root = self.roots[0]
            bands = [score[:, b.start :] @ root[b.start :, b] for b in _bands(len(root))]
            return torch.cat(bands, 1).add_(y)
        return multiply(self.roots.mT, labels, score - self.evaluate(x).score)


def moments(x: Tensor, shares: Tensor, diagonal: bool) -> Components:
    """The Gaussians that match the points under the weights `shares` (K, n)."""
    dim = x.shape[1]
    masses = shares.sum(1)
    if len(masses) > 1:  # a component that rests on a few points would collapse onto them
        support = masses.square() / shares.square().sum(1)
        kept = (support >= (6 if diagonal else 3 * dim + 3)) & (masses > 1e-7 * masses.sum())
        shares = shares[kept] if bool(kept.any()) else shares.sum(0, keepdim=True)
        masses = shares.sum(1)
    means = shares @ x / masses[:, None]
    centre = masses @ means / masses.sum()
    x = x - centre
    offsets = means - centre
    if diagonal:
        covs = (shares @ x.square() / masses[:, None] - offsets.square()).diag_embed()
    else:
        if dim < min(len(masses), 32):  # a matrix for each point then fits in memory
            sums = (shares @ (x[:, :, None] * x[:, None]).flatten(1)).view(-1, dim, dim)
        else:
            sums = torch.stack([(x.T * share) @ x for share in shares])
        covs = sums / masses[:, None, None] - offsets[:, :, None] * offsets[:, None]
    # The floor covers the rounding of the subtraction above.
    floor = 1e-13 * (covs.diagonal(dim1=1, dim2=2).abs() + offsets.square()) + 1e-200
    roots, failed = torch.linalg.cholesky_ex(covs + floor.diag_embed())
    spreads = (covs.diagonal(dim1=1, dim2=2).abs() + floor).sqrt().diag_embed()
    return Components(
        masses / masses.sum(), means, torch.where(failed[:, None, None] > 0, spreads, roots)
    )


def _bands(dim: int) -> list[slice]:
    """Ranges of a triangular matrix, in which a product can skip most of its zeros."""
    return [slice(start, start + _BAND) for start in range(0, dim, _BAND)]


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
