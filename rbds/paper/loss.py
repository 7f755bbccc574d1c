"""The paper's losses (its section 4)."""

from collections.abc import Callable

from torch import Generator, Tensor

from rbds.bsde.losses import Batch, draw_batch, euler_residuals
from rbds.bsde.states import States
from rbds.paper.networks import Model


def residual_loss(model: Model, batch: Batch) -> Tensor:
    """The mean square residual: the local loss over one step, and the rollout loss over more."""
    residuals = euler_residuals(model, batch, model.settings.detach_step)
    return residuals.square().mean()


def consistency_loss(model: Model, batch: Batch) -> Tensor:
    """The mean square distance between the hybrid Z and β ∇u_θ."""
    gap = model.hybrid_z(batch.i, batch.x) - model.gradient_z(batch.i, batch.x)
    return gap.square().sum(1).mean()


def weighted_sum(
    model: Model,
    local: Batch,
    rollouts: Batch | None,
    of_residuals: Callable[[Model, Batch], Tensor] = residual_loss,
) -> Tensor:
    """The local loss, plus the rollout and consistency losses where they are in use."""
    s = model.settings
    loss = of_residuals(model, local)
    if rollouts is not None:
        loss = loss + s.rollout_weight * of_residuals(model, rollouts)
    if s.parametrisation == "hybrid":
        loss = loss + s.consistency_weight * consistency_loss(model, local)
    return loss


def batches(model: Model, states: States, generator: Generator) -> tuple[Batch, Batch | None]:
    """The batch of the local loss, and that of the rollout loss if it is in use."""
    s = model.settings
    local = draw_batch(model, states, generator, s.batch_size, length=1)
    if s.rollout_weight == 0:
        return local, None
    starts = states.on_policy if s.rollout_start == "replay" else states
    rollouts = draw_batch(model, starts, generator, s.rollout_batch, s.rollout_length)
    return local, rollouts


def total_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """The paper's training objective, on fresh batches. It needs the paper's own model."""
    local, rollouts = batches(model, states, generator)
    return weighted_sum(model, local, rollouts)
