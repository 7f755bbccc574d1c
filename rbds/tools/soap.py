"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas et al., arXiv 2409.11321)."""

import torch
from torch import Tensor, nn

from rbds.tools.optimiser import Optimiser

_MOMENTUM, _MEMORY = 0.95, 0.99  # decays of the first moment, and of all second moments
_NEW_BASIS_EVERY = 40  # steps, so that the eigenvectors cost less than the steps between them
_EARLY_BASES = (2, 5, 10, 20)  # steps, while the statistics still change quickly


class _Matrix:
    """One parameter as a matrix, with Adam's two moments in the bases of its rows and columns."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self.first = torch.zeros_like(weights)
        self.second = torch.zeros_like(weights)
        self.left, self.right = (weights.new_ones(size).diag() for size in weights.shape)
        self.products = [0 * self.left, 0 * self.right]

    def descend(self, gradient: Tensor, rate: float, step: int) -> None:
        if step % 2:  # every other gradient is enough for the bases
            for product, factor in zip(self.products, (gradient, gradient.T), strict=True):
                product.addmm_(factor, factor.T, beta=_MEMORY**2)
        if step % _NEW_BASIS_EVERY == 0 or step in _EARLY_BASES:
            self._change_bases()
        turned = self.left.T @ gradient @ self.right
        self.first.lerp_(turned, 1 - _MOMENTUM)
        self.second.lerp_(turned.square_(), 1 - _MEMORY)
        update = self.first / (self.second / (1 - _MEMORY**step)).sqrt_().add_(1e-10)
        self.weights.addmm_(self.left @ update, self.right.T, alpha=-rate / (1 - _MOMENTUM**step))

    def _change_bases(self) -> None:
        # In float32 the solver can fail on the many equal eigenvalues of an early product.
        left, right = (torch.linalg.eigh(p.double())[1].to(p) for p in self.products)
        rows = left.T @ self.left
        columns = self.right.T @ right
        self.first = rows @ self.first @ columns
        self.second = rows.square() @ self.second @ columns.square()
        self.left = left
        self.right = right


class Soap(Optimiser):
    """The same clipping and average, with SOAP's step. A vector of biases is one row."""

    def __init__(self, module: nn.Module, weight_decay: float = 0.0, max_norm: float = 1.0) -> None:
        super().__init__(module, weight_decay, max_norm)
        views = (p.data.view(len(p) if p.dim() > 1 else 1, -1) for p in self.parameters)
        self.matrices = [_Matrix(view) for view in views]
        self.count = 0

    def descend(self, gradient: Tensor, rate: float) -> None:
        self.count += 1
        self.weights.mul_(1 - rate * self.weight_decay)
        parts = gradient.split([matrix.weights.numel() for matrix in self.matrices])
        for matrix, part in zip(self.matrices, parts, strict=True):
            matrix.descend(part.view_as(matrix.weights), rate, self.count)
