"""A small diffusion within each component. None is trained now, but saved samplers hold one.

At level i the state is α_i y + σ_i ε, where y is a draw of the component's piece. Level 0 is the
piece itself, and the last level is close to N(0, I).
"""

from typing import Any, NamedTuple

from torch import Generator, Tensor
from torch.nn.functional import linear, silu

from rbds.density.problem import Stored
from rbds.mcmc.components import Components
from rbds.mcmc.moves import Target
from rbds.tools.randomness import log_normal, normal


class Kernel(NamedTuple):
    """Its sizes and its tensors, as a file of format 1 to 6 holds them."""

    shape: dict[str, Any]
    state: dict[str, Tensor]

    @property
    def cost(self) -> int:
        return 0

    def draw(
        self, target: Target, q: Components, labels: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        """A component that it has not learnt keeps its normal law."""
        components, dim = self.state["fisher"].shape
        y = q.means.new_empty(len(labels), dim)
        log_ratio = y.new_empty(len(y))
        plain = labels >= components
        block = max(256, min(2048, 8192 // dim))  # whose activations stay in the cache
        for rows in (~plain).nonzero()[:, 0].split(block):
            y[rows], log_ratio[rows] = self._descend(labels[rows], rng)
        y[plain] = normal(rng, int(plain.sum()), dim)
        log_ratio[plain] = -log_normal(y[plain])
        x = q.to_global(y, labels)
        return x, log_ratio + q.log_piece(x, labels)

    def _descend(self, labels: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
        """y at level 0, and the path's log(noising law / sampling law)."""
        alphas = self.state["alpha"]
        sigmas = self.state["sigma"]
        fisher = self.state["fisher"][labels]  # the mean squared score
        y = normal(rng, *fisher.shape, dtype=alphas.dtype)
        log_ratio = -log_normal(y.double())
        for level in reversed(range(self.shape["levels"])):
            # Going up from this level, a step is exactly N(a y, v).
            alpha = alphas[level + 1]
            sigma = sigmas[level + 1]
            a = alpha / alphas[level]
            root_v = (sigma**2 - (a * sigmas[level]) ** 2).sqrt()

            gain = alpha * root_v * (alpha**2 / fisher + sigma**2).rsqrt()
            shift, stretch = self._network(y, level, labels)
            shift = 8 * (gain / 8 * shift).tanh()
            stretch = 2 * (gain / 4 * stretch).tanh() * self.shape["learn_variance"]

            noise = normal(rng, *y.shape, dtype=y.dtype)
            step = shift + stretch.exp() * noise
            back = root_v * y - a * step  # the noise that would lead back to y
            log_ratio += (stretch + (noise.square() - back.square()) / 2).sum(1)
            y = a * y + root_v * step
        return y.double(), log_ratio

    def _network(self, y: Tensor, level: int, labels: Tensor) -> tuple[Tensor, Tensor]:
        """One block sees the whole state. A second one may see each coordinate alone."""
        time = self.state["network.level_features"][level]
        offset, gate = self.state["network.chart_codes"][labels].chunk(2, 1)
        shift, stretch = self._block("joint", 2, y, time, offset, gate).chunk(2, 1)
        if not self.shape["coordinate_width"]:
            return shift, stretch
        offset = self.state["network.chart_offsets"][labels, None]
        offset = offset + self.state["network.coordinate_codes"]
        own = self._block("single", 1, 2 * y[..., None], time, offset, 0)
        return shift + own[..., 0], stretch + own[..., 1]

    def _block(
        self, name: str, depth: int, y: Tensor, time: Tensor, offset: Tensor, gate: Tensor | int
    ) -> Tensor:
        """A residual perceptron, steered by the level and by the component."""

        def layer(part: str, inputs: Tensor) -> Tensor:
            key = f"network.{name}.{part}"
            return linear(inputs, self.state[f"{key}.weight"], self.state[f"{key}.bias"])

        scale, shift, level_gate = layer("steer", time).chunk(3)
        hidden = silu(offset + shift + layer("first", y) * (1 + scale))
        for index in range(depth):
            hidden = hidden + silu(layer(f"hidden.{index}", hidden))
        return layer("last", hidden * (1 + gate + level_gate))

    def stored(self) -> Stored:
        return {"shape": self.shape}, {"kernel": self.state}

    def __str__(self) -> str:
        return f"noise levels: {self.shape['levels']}"
