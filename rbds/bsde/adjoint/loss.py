"""The regression that solves P's BSDE. It is target score matching (De Bortoli et al., 2024)."""

import torch
from torch import Generator, Tensor

from rbds.bsde.adjoint.networks import Model
from rbds.bsde.states import States
from rbds.tools.randomness import integers, normal

_LEAST_STRETCH = 0.3  # so that a step whose variance is learned too small cannot rule a batch


def total_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """The regression on fresh end points, each noised to a random time."""
    count = model.settings.batch_size
    steps = model.grid.steps
    ends = states(torch.full((count,), steps, device=generator.device), generator)
    noise = normal(generator, *ends.shape, dtype=ends.dtype)
    return regression(model, integers(generator, steps, count), ends, noise)


def regression(model: Model, i: Tensor, ends: Tensor, noise: Tensor) -> Tensor:
    """About the KL divergence from the true steps to ours, plus the variance of the blend."""
    alpha, sigma, step = model.noise_levels(i)
    score, log_stretch, blend = model.heads(i, alpha * ends + sigma * noise)

    end_value = model.target_score(ends).to(ends) / alpha
    denoising = -noise / sigma
    error = torch.lerp(end_value, denoising, blend) - score
    slope = (error * (denoising - score) - blend / sigma**2).detach()
    stretch = log_stretch.exp()
    of_mean = step * error**2 / stretch.detach().clamp_min(_LEAST_STRETCH)
    of_variance = log_stretch + (1 + step * slope) / stretch - 1
    return model.grid.steps * (of_mean + of_variance).sum(1).mean() / 2
