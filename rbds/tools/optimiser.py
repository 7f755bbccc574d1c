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
        # Make each parameter a view of the vector, so that a change to the vector reaches it.
        nn.utils.vector_to_parameters(self.weights, self.parameters)
        self.average = self.weights.clone()
        self.latest = self.weights.clone()
        self.first_moment = torch.zeros_like(self.weights)
        self.second_moment = torch.zeros_like(self.weights)
        self.steps = self.weights.new_zeros((), dtype=torch.float32)

    def step(self, loss: Tensor, rate: float) -> bool:
        """Descend `loss`. If it or its gradient is not finite, do nothing and return False."""
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        gradient = torch.cat([part.flatten() for part in parts])
        norm = float(gradient.norm())
        if not math.isfinite(norm + loss.item()):
            return False
        gradient *= min(1.0, self.max_norm / (norm + 1e-6))  # as torch's clip_grad_norm_ does
        self.descend(gradient, rate)
        return True

    def descend(self, gradient: Tensor, rate: float) -> None:
        """One step of AdamW, with torch's default constants."""
        adamw(
            params=[self.weights],
            grads=[gradient],
            exp_avgs=[self.first_moment],
            exp_avg_sqs=[self.second_moment],
            max_exp_avg_sqs=[],
            state_steps=[self.steps],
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
