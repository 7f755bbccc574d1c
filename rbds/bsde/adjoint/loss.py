"""The regression that solves P's BSDE. It is target score matching (De Bortoli et al., 2024)."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.bsde.adjoint.networks import Model
from rbds.bsde.diffusion import NoiseLevels
from rbds.bsde.states import States
from rbds.tools.randomness import integers, normal

# The error of a step's mean is divided by its stretch, but by no less than this. Otherwise a step
# whose variance is learned too small could rule a batch.
_LEAST_STRETCH = 0.3


class Noised(NamedTuple):
    """States `x` (n, dim) at some `levels` of noise, with two guesses at the score of each.

    Given x, both guesses have the true score as their mean, and so has any blend of them.
    """

    levels: NoiseLevels  #: the noising at each state's time
    x: Tensor  #: the noised states
    end_value: Tensor  #: ∇log π at the end point, over α
    denoising: Tensor  #: minus the noise, over σ


def draw_noised(model: Model, states: States, generator: Generator) -> Noised:
    """A batch of fresh end points, each noised to a random time."""
    count = model.settings.batch_size
    ends, scores = states.scored_ends(model, count, generator)
    noise = normal(generator, *ends.shape, dtype=ends.dtype)
    levels = model.noise_levels(integers(generator, model.grid.steps, count))
    x = levels.alpha * ends + levels.sigma * noise
    return Noised(levels, x, end_value=scores / levels.alpha, denoising=noise / -levels.sigma)


def total_loss(model: Model, states: States, generator: Generator) -> Tensor:
    """About the KL divergence from the true steps to ours, plus the variance of the blend."""
    levels, x, end_value, denoising = draw_noised(model, states, generator)
    _, sigma, step, _ = levels
    score, stretch, blend = model.heads(levels, x)

    if not model.smooth:  # the end value knows nothing of a wall
        blend = torch.ones_like(blend)
    error = torch.lerp(end_value, denoising, blend) - score

    if stretch.dim() == 3:
        return _with_matrices(levels, error, denoising - score, stretch, blend) * model.grid.steps

    with torch.no_grad():
        # Given x, this has the slope of the score as its mean.
        slope = error * (denoising - score) - blend / sigma.square()
        wanted = 1 + step * slope
        weight = step / stretch.clamp_min(_LEAST_STRETCH)

    of_mean = weight * error.square()
    of_variance = stretch.log() + wanted / stretch - 1
    return (of_mean + of_variance).sum() * (model.grid.steps / len(x) / 2)


def _with_matrices(
    levels: NoiseLevels, error: Tensor, denoising_error: Tensor, stretch: Tensor, blend: Tensor
) -> Tensor:
    """The same for one step, where the stretch is a whole matrix."""
    with torch.no_grad():
        identity = torch.ones_like(error[0]).diag()
        slope = error[:, :, None] * denoising_error[:, None]
        slope -= (blend / levels.sigma.square())[..., None] * identity
        wanted = identity + levels.step[..., None] * slope

    of_mean = levels.step * error.square()
    ratios = torch.linalg.solve_ex(stretch, wanted).result.diagonal(dim1=1, dim2=2)
    of_variance = stretch.slogdet().logabsdet + (ratios - 1).sum(1)
    return (of_mean.sum() + of_variance.sum()) / len(error) / 2
