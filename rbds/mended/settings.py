"""The settings of the mended sampler, for units in which the box is [-3, 3] in each coordinate."""

import math
from dataclasses import dataclass

from rbds.bsde.diffusion import Beta
from rbds.bsde.settings import BaseSettings, Count, Share, Weight

# The range of noise over signal that the grid spans.
FINEST = 0.06  # 1% of the box's width
COARSEST = 12.0  # twice the box's width


def beta(s: float) -> float:
    """The β under which noise over signal grows geometrically, once it has passed FINEST."""
    rate = math.log1p((COARSEST / FINEST) ** 2)
    growth = FINEST**2 * math.exp(rate * s)
    return math.sqrt(rate * growth / (1 + growth - FINEST**2))


@dataclass(frozen=True)
class Settings(BaseSettings):
    """The paper's N, K, network and optimiser, at three times its learning rate, on our grid."""

    horizon: float = 1.0  #: T
    beta: Beta = beta  #: β, as a constant or a function of the noising time
    time_steps: int = 112  #: N
    train_steps: Count = 2000  #: K
    width: int = 96  #: units in each hidden layer
    depth: int = 4  #: hidden layers
    paths: int = 32  #: paths in each training step
    stride: int = 4  #: steps of the grid that a training path takes at once
    learning_rate: float = 6e-3  #: the peak rate
    final_learning_rate: Weight = 1e-5  #: where the cosine ends
    warmup_steps: Count = 100  #: length of the linear warm-up
    warmup_start: Share = 0.1  #: the first rate, as a share of the peak
    weight_decay: Weight = 1e-6  #: AdamW's decay
    max_gradient_norm: float = 1.0  #: gradient clipping
    ema_decay: Share = 0.995  #: decay of the average of the weights
    ema_start: Count = 100  #: the step after which averaging starts

    def check_sizes(self, dim: int) -> None:
        super().check_sizes(dim)
        states = self.paths * (self.time_steps // self.stride + 1)
        self._check_batch(states, dim, paths=self.paths, time_steps=self.time_steps)
