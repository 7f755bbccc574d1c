"""The settings of `rbds.bsde.fit`, and its β."""

import math
from dataclasses import dataclass

from rbds.bsde.diffusion import Beta
from rbds.bsde.settings import BaseSettings, Count, Share, Weight

# Once the square of noise over signal has passed this, a law of unit variance is nearly normal.
_COARSEST = 2.0

# The top of the ladder is infinite noise, so the grid climbs only this share of it.
_SHORT_OF_PURE_NOISE = 0.996


def ladder(information: float, s: float) -> float:
    """The β under which (1 + information r) / (1 + r/2) grows geometrically in s, from 0 to 1.

    r is noise over signal, squared. So the steps go to the scales between the target's finest
    detail and its whole width, and each halving of the noise there gets as many.
    """
    rate = _SHORT_OF_PURE_NOISE * math.log(information * _COARSEST)
    growth = math.exp(rate * s)

    # Solving for r gives 1 + r = (information - 1 + above) / (information - below). Its logarithm
    # has the slope β², and both `above` and `below` grow at the `rate`.
    below = growth / _COARSEST
    above = growth - below
    return math.sqrt(rate * (above / (information - 1 + above) + below / (information - below)))


@dataclass(frozen=True)
class Settings(BaseSettings):
    """The settings of one training. `fit` chooses `beta` and `train_steps`, unless it gets them."""

    horizon: float = 1.0  #: T
    beta: Beta = 1.0  #: β, as a constant or a function of the noising time
    time_steps: int = 128  #: N
    train_steps: Count = 0  #: K
    width: int = 128  #: units in each hidden layer
    depth: int = 3  #: hidden layers
    batch_size: int = 512  #: end points in each training step
    learning_rate: float = 3e-3  #: the peak rate
    final_learning_rate: Weight = 3e-5  #: where the cosine ends
    warmup_steps: Count = 50  #: length of the linear warm-up
    warmup_start: Share = 0.02  #: the first rate, as a share of the peak
    weight_decay: Weight = 0.0  #: the optimiser's decay
    max_gradient_norm: float = 1.0  #: gradient clipping
    ema_decay: Share = 0.0  #: decay of an average of the weights, which gains nothing here
    ema_start: Count = 0  #: the step after which averaging starts

    def check_sizes(self, dim: int) -> None:
        super().check_sizes(dim)
        self._check_batch(self.batch_size, dim, batch_size=self.batch_size)
