"""AdamW with gradient clipping and a moving average of the weights."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw


class Optimiser:
    """Trains a module whose parameters it gathers into one vector.

    With networks this small, a loop over parameters costs more than their arithmetic. Torch's
    functional AdamW also spares the seconds that its `Optimizer` class takes to import.
    """

    def __init__(self, module: nn.Module, weight_decay: float = 0.0, max_norm: float = 1.0) -> None:
        self.parameters = [part for part in module.parameters() if part.requires_grad]
        self.weight_decay = weight_decay
        self.max_norm = max_norm
        self.weights = nn.utils.parameters_to_vector(self.parameters).detach()
        nn.utils.vector_to_parameters(self.weights, self.parameters)  # now views of the vector
        self.average, self.latest = self.weights.clone(), self.weights.clone()
        self.moments = torch.zeros_like(self.weights), torch.zeros_like(self.weights)
        self.steps = self.weights.new_zeros((), dtype=torch.float32)

    def step(self, loss: Tensor, rate: float) -> bool:
        """Descend `loss`. If it or its gradient is not finite, do nothing and return False."""
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        gradient = torch.cat([part.flatten() for part in parts])
        norm = float(gradient.norm())
        if not math.isfinite(norm + loss.item()):
            return False
        gradient *= min(1.0, self.max_norm / (norm + 1e-6))
        self.descend(gradient, rate)
        return True

    def descend(self, gradient: Tensor, rate: float) -> None:
        first, second = self.moments
        adamw(
            [self.weights],
            [gradient],
            [first],
            [second],
            [],
            [self.steps],
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=rate,
            weight_decay=self.weight_decay,
            eps=1e-8,
            maximize=False,
        )

    def update_average(self, decay: float) -> None:
        """average ← decay · average + (1 - decay) · weights."""
        self.average.lerp_(self.weights, 1 - decay)

    @contextmanager
    def latest_weights(self) -> Iterator[None]:
        """Within the block the module has the latest weights, and after it their average."""
        self.weights.copy_(self.latest)
        try:
            yield
        finally:
            self.latest.copy_(self.weights)
            self.weights.copy_(self.average)

    def release(self) -> None:
        """Give each parameter its own memory, so that it rounds as a loaded copy would."""
        for parameter in self.parameters:
            parameter.data = parameter.data.clone()
