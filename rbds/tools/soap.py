"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner (Vyas et al., arXiv 2409.11321).

This is a variant. It differs from their Algorithm 3, and from the defaults of their code
(github.com/nikhilvyas/SOAP), in these ways:

- Every new basis is exact. They refine the last one by a step of power iteration, every 10 steps.
- The second moment is carried over to a new basis. They only sort it to match.
- Biases get a basis too. They leave those to AdamW.
- The products take in every other gradient, before its step. Theirs take in each, after its step.
- The second moment and the products decay by 0.99 a step, not 0.95, and Adam's ε is smaller.
"""

import torch
from torch import Tensor, nn

from rbds.tools.optimiser import Optimiser

_MOMENTUM = 0.95  # the decay of Adam's first moment
_MEMORY = 0.99  # the decay of Adam's second moment, and of Shampoo's products of gradients
_NEW_BASIS_EVERY = 40  # steps, so that the eigenvectors cost less than the steps between them
_EARLY_BASES = (2, 5, 10, 20)  # more steps with new bases, while the products still change quickly


class _Matrix:
    """One parameter as a matrix, with Adam's two moments in the bases of its rows and columns."""

    def __init__(self, weights: Tensor) -> None:
        rows, columns = weights.shape
        self.weights = weights
        self.first = torch.zeros_like(weights)
        self.second = torch.zeros_like(weights)
        # Decaying sums of G Gᵀ and Gᵀ G over the gradients G. Their eigenvectors are the bases.
        self.left_product = weights.new_zeros(rows, rows)
        self.right_product = weights.new_zeros(columns, columns)
        self.left = weights.new_ones(rows).diag()
        self.right = weights.new_ones(columns).diag()

    def descend(self, gradient: Tensor, rate: float, step: int) -> None:
        if step % 2 == 1:  # every other gradient is enough for the bases
            self.left_product.addmm_(gradient, gradient.T, beta=_MEMORY**2)
            self.right_product.addmm_(gradient.T, gradient, beta=_MEMORY**2)
        if step % _NEW_BASIS_EVERY == 0 or step in _EARLY_BASES:
            self._change_bases()

        # Adam's step in the bases. Its moments start at zero, and 1 - decay**step corrects that.
        turned = self.left.T @ gradient @ self.right
        self.first.lerp_(turned, 1 - _MOMENTUM)
        self.second.lerp_(turned.square_(), 1 - _MEMORY)
        mean_square = self.second / (1 - _MEMORY**step)
        update = self.first / mean_square.sqrt_().add_(1e-10)
        size = rate / (1 - _MOMENTUM**step)
        self.weights.addmm_(self.left @ update, self.right.T, alpha=-size)

    def _change_bases(self) -> None:
        """Take the present eigenvectors as the bases, and carry both moments over to them."""
        left = _eigenvectors(self.left_product)
        right = _eigenvectors(self.right_product)
        left_turn = left.T @ self.left
        right_turn = self.right.T @ right
        self.first = left_turn @ self.first @ right_turn
        self.second = left_turn.square() @ self.second @ right_turn.square()
        self.left = left
        self.right = right


def _eigenvectors(product: Tensor) -> Tensor:
    # In float32 the solver can fail on the many equal eigenvalues of an early product.
    return torch.linalg.eigh(product.double()).eigenvectors.to(product)


class Soap(Optimiser):
    """An `Optimiser`, with its clipping and its average, that takes SOAP's step for AdamW's."""

    def __init__(self, module: nn.Module, weight_decay: float = 0.0, max_norm: float = 1.0) -> None:
        super().__init__(module, weight_decay, max_norm)
        self.matrices = []
        for parameter in self.parameters:
            rows = len(parameter) if parameter.dim() > 1 else 1  # a vector of biases is one row
            self.matrices.append(_Matrix(parameter.data.view(rows, -1)))
        self.count = 0

    def descend(self, gradient: Tensor, rate: float) -> None:
        self.count += 1
        self.weights.mul_(1 - rate * self.weight_decay)
        parts = gradient.split([matrix.weights.numel() for matrix in self.matrices])
        for matrix, part in zip(self.matrices, parts, strict=True):
            matrix.descend(part.view_as(matrix.weights), rate, self.count)
