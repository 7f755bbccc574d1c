"""Random draws from a generator that is passed in, on its device; and the normal density."""

import math

import torch
from torch import Generator, Tensor, nn

LOG_2PI = math.log(2 * math.pi)


def log_normal(deviation: Tensor, variance: float = 1.0) -> Tensor:
    """The log-density of N(0, variance I) at each row."""
    squares = deviation.square().sum(-1) / variance
    return -0.5 * (squares + deviation.shape[-1] * (LOG_2PI + math.log(variance)))


def normal(generator: Generator, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """Standard normal draws."""
    return torch.randn(shape, generator=generator, dtype=dtype, device=generator.device)


def uniform(generator: Generator, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """Uniform draws on [0, 1)."""
    return torch.rand(shape, generator=generator, dtype=dtype, device=generator.device)


def integers(generator: Generator, high: int, count: int) -> Tensor:
    """Uniform draws from 0, ..., high - 1."""
    return torch.randint(high, (count,), generator=generator, device=generator.device)


def pick(weights: Tensor, levels: Tensor) -> Tensor:
    """The index at which the cumulative share of `weights` first passes each level."""
    cumulative = weights.cumsum(0)
    index = torch.searchsorted(cumulative, levels * cumulative[-1], right=True)
    # A level of 1 is never passed. It gets the last index whose weight is not zero.
    last = torch.searchsorted(cumulative, cumulative[-1])
    return index.clamp_max(last)


def categorical(generator: Generator, weights: Tensor, count: int) -> Tensor:
    """Independent indices, drawn in proportion to `weights`."""
    return pick(weights.double(), uniform(generator, count))


def systematic(generator: Generator, weights: Tensor, count: int) -> Tensor:
    """Indices in proportion to `weights`, with the least resampling noise, in random order."""
    order = torch.randperm(count, generator=generator, device=generator.device)
    levels = (order + uniform(generator, 1)) / count  # evenly spaced, with one random shift
    return pick(weights.double(), levels)


def linear(generator: Generator, inputs: int, outputs: int, zero: bool = False) -> nn.Linear:
    """A float32 layer with torch's usual start, or a zero one, drawn from `generator`."""
    # On the meta device torch's own initialiser draws nothing from the global generator.
    layer = nn.Linear(inputs, outputs, device="meta")
    bound = 0.0 if zero else 1 / math.sqrt(inputs)
    for name, empty in list(layer.named_parameters()):
        shares = uniform(generator, *empty.shape, dtype=torch.float32)
        setattr(layer, name, nn.Parameter(bound * (2 * shares - 1)))
    return layer
