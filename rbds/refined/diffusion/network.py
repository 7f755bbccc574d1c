"""The network that corrects a reverse step."""

import math

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import embedding, silu

from rbds.tools.randomness import linear, normal

_LEVEL_FEATURES = 8


class Block(nn.Module):
    """A residual perceptron, steered by the noise level and by an embedding."""

    def __init__(self, inputs: int, width: int, depth: int, generator: Generator) -> None:
        super().__init__()
        self.first = linear(generator, inputs, width)
        self.hidden = nn.ModuleList(linear(generator, width, width) for _ in range(depth - 1))
        self.last = linear(generator, width, 2 * inputs, zero=True)
        self.steer = linear(generator, _LEVEL_FEATURES, 3 * width)

    def forward(self, y: Tensor, level: Tensor, offset: Tensor, gate: Tensor | None) -> Tensor:
        scale, shift, level_gate = self.steer(level).chunk(3, -1)
        h = silu(torch.addcmul(offset + shift, self.first(y), 1 + scale))
        for layer in self.hidden:
            h = h + silu(layer(h))
        return self.last(h * (1 + (level_gate if gate is None else gate + level_gate)))


class Network(nn.Module):
    """From a state, its level and its component to a shift and a stretch for each coordinate.

    One block sees the whole state. A second, small one is shared by the coordinates and sees
    one at a time, which is how many separate wells or skewed margins are learnt cheaply.
    """

    level_features: Tensor

    def __init__(
        self,
        dim: int,
        components: int,
        levels: int,
        width: int,
        coordinate_width: int,
        rng: Generator,
    ) -> None:
        super().__init__()
        frequencies = torch.arange(1, _LEVEL_FEATURES + 1, device=rng.device)
        angles = torch.linspace(0, math.pi, levels, device=rng.device)[:, None] * frequencies
        self.register_buffer("level_features", angles.cos() / frequencies)
        self.joint = Block(dim, width, 3, rng)
        # Saved files know a component as a chart.
        self.chart_codes = nn.Parameter(0.5 * normal(rng, components, 2 * width))
        self.single = Block(1, coordinate_width, 2, rng) if coordinate_width else None
        self.coordinate_codes = nn.Parameter(0.1 * normal(rng, dim, coordinate_width))
        self.chart_offsets = nn.Parameter(0.1 * normal(rng, components, coordinate_width))

    def embed(self, labels: Tensor) -> list[Tensor]:
        """What the blocks need to know of each row's component."""
        offsets = embedding(labels, self.chart_offsets)[:, None] + self.coordinate_codes
        return [*embedding(labels, self.chart_codes).chunk(2, 1), offsets]

    def forward(self, y: Tensor, i: Tensor, embeddings: list[Tensor]) -> tuple[Tensor, Tensor]:
        offset, gate, coordinate_offsets = embeddings
        level = self.level_features[i]
        shift, stretch = self.joint(y, level, offset, gate).chunk(2, 1)
        if self.single is None:
            return shift, stretch
        own = self.single(2 * y[..., None], level[:, None], coordinate_offsets, None)
        return shift + own[..., 0], stretch + own[..., 1]
