"""The regression that solves P's BSDE. It is target score matching (De Bortoli et al., 2024)."""

import torch
from torch import Generator, Tensor

from rbds.bsde.adjoint.networks import Model
from rbds.bsde.states import States
from rbds.tools.randomness import integers, normal

# The error of a step's mean is divided by its stretch, but by no less than this. Otherwise a step
# whose variance is learned too small could rule a batch.
_LEAST_STRETCH = 0.3


def total_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """The regression on fresh end points, each noised to a random time."""
    count = model.settings.batch_size
    steps = model.grid.steps
    at_the_end = torch.full((count,), steps, device=generator.device)
    ends = states(at_the_end, generator)
    noise = normal(generator, *ends.shape, dtype=ends.dtype)
    i = integers(generator, steps, count)
    return regression(model, i, ends, noise)


def regression(model: Model, i: Tensor, ends: Tensor, noise: Tensor) -> Tensor:
    """About the KL divergence from the true steps to ours, plus the variance of the blend."""
    alpha, sigma, step = model.noise_levels(i)
    x = alpha * ends + sigma * noise
    score, log_stretch, blend = model.heads(i, x)

    # Given x, both of these have the true score as their mean, and so has any blend.
    end_value = model.target_score(ends).to(ends) / alpha
    denoising = -noise / sigma
    error = torch.lerp(end_value, denoising, blend) - score

    # Given x, this has the slope of the score as its mean. It is data, so it has no gradient.
    slope = (error * (denoising - score) - blend / sigma**2).detach()

    stretch = log_stretch.exp()
    of_mean = step * error**2 / stretch.detach().clamp_min(_LEAST_STRETCH)
    of_variance = log_stretch + (1 + step * slope) / stretch - 1
    per_step = (of_mean + of_variance).sum(1).mean() / 2
    return model.grid.steps * per_step
