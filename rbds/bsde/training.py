"""The one training loop."""

import math
from collections import abc

from torch import Generator

from rbds.bsde.method import Method
from rbds.bsde.settings import BaseSettings


class DivergedError(ArithmeticError, ValueError):
    """Training or sampling turned non-finite at `step`, after the finite `losses`.

    If a `fit` raised it, its `sampler` is the best that the fit had before that step.
    """

    def __init__(self, what: str, step: int, losses: list[float], advice: str = "") -> None:
        super().__init__(what, step, losses, advice)
        self.what = what
        self.step = step
        self.losses = losses
        self.advice = advice

    def __reduce__(self) -> tuple[type, tuple]:
        """Leave out the sampler, which may not pickle, so that the error can leave a worker."""
        return type(self), (self.what, self.step, self.losses, self.advice)

    def __str__(self) -> str:
        cause = f"{self.what} turned non-finite at training step {self.step}"
        return f"the run diverged: {cause}. {self.advice}".rstrip()


def learning_rate(step: int, s: BaseSettings) -> float:
    """A linear warm-up, then a cosine decay. Steps count from 0."""
    if step < s.warmup_steps:
        share = s.warmup_start + (1 - s.warmup_start) * step / s.warmup_steps
        return share * s.learning_rate
    decay_steps = max(s.train_steps - 1 - s.warmup_steps, 1)
    done = (step - s.warmup_steps) / decay_steps
    share = (1 + math.cos(math.pi * done)) / 2
    return s.final_learning_rate + share * (s.learning_rate - s.final_learning_rate)


def train(
    method: Method, s: BaseSettings, generator: Generator, losses: list[float] | None = None
) -> abc.Generator[float, None, None]:
    """Train the method's model, yielding each step's loss and adding it to any earlier `losses`.

    Between two steps, and at the end, the model has the average of its weights.
    """
    model = method.model
    if losses is None:
        losses = []
    optimiser = method.optimiser(model, s.weight_decay, s.max_gradient_norm)
    try:
        for step in range(s.train_steps):
            with optimiser.latest_weights():
                method.states.refresh(step, s.train_steps, generator)
                with model.learning():
                    loss = method.loss(model, method.states, generator)
                finite = optimiser.step(loss, learning_rate(step, s))
                if not finite:
                    raise DivergedError("the loss or its gradient", len(losses) + 1, losses)
                decay = s.ema_decay if step >= s.ema_start else 0.0
                optimiser.update_average(decay)
            losses.append(loss.item())
            yield losses[-1]
    finally:
        optimiser.release()
