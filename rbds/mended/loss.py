"""The mended loss: a penalty on the residual from each time to the end."""

import math

import torch
from torch import Generator, Tensor

from rbds import bsde
from rbds.bsde.losses import subpath_residuals
from rbds.bsde.states import States
from rbds.mended.networks import Model
from rbds.mended.settings import Settings

STEEPEST = 3.0  # the penalty's slope is capped, so that no one path rules a batch


def penalty(residual: Tensor) -> Tensor:
    """R + exp(-R) - 1, continued along its tangent once that is as steep as STEEPEST."""
    # Down to the point where the slope is -STEEPEST, `held` is the residual itself.
    held = residual.clamp_min(-math.log1p(STEEPEST))
    exponential = torch.exp(-held) * (1 + held - residual)
    return residual + exponential - 1


def fresh_residuals(model: bsde.Model, states: States, generator: Generator, s: Settings) -> Tensor:
    """The residuals of new paths, which end where `states` says."""
    at_the_end = torch.full((s.paths,), model.grid.steps, device=generator.device)
    ends = states(at_the_end, generator)
    return subpath_residuals(model, ends, generator, s.stride)


def total_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """The mended training objective, on fresh paths. It needs the mended model."""
    residuals = fresh_residuals(model, states, generator, model.settings)
    return penalty(residuals).mean()
