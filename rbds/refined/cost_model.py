"""The cost model: what some draws will repay. Costs are counted, so that no clock decides a fit.

A proposal with a KL of m nats needs about exp(2m) draws for each effective one. Work is in the
units of `Function.work`, of which one core does some 3·10⁸ a second.
"""

import math

from rbds.density import Density
from rbds.refined.recipe import Recipe

NEARLY_PERFECT = 0.005  # nats of KL, below which a network has nothing to learn
CLOSE_ENOUGH = 0.02  # nats of KL, below which more components are never worth their cost
SOUND = 0.35  # nats of KL, above which the weights grow too wild, however cheap draws may be
_ROUND = 200_000  # plain draws that cost as much as one more round of fitting and testing
_TRAINING_VALUES = 1e6  # plain draws that cost as much as the gradients that a training takes
_TRAINING_WORK = 2e9  # of a training, apart from the density
_NETWORK_WORK = 1e4  # of the network in one draw


def enough(recipe: Recipe) -> float:
    """The KL at which another round costs more than all the draws that it could save."""
    if recipe.n_eff is None:
        return CLOSE_ENOUGH
    return min(max(math.log1p(_ROUND / recipe.n_eff) / 2, CLOSE_ENOUGH), 0.7 * SOUND)


def training_repays(density: Density, kl: float, recipe: Recipe) -> bool:
    """Whether the values that a network would save outweigh it. With no goal, they do."""
    if recipe.n_eff is None:
        return True
    work = density.function.work
    saved = math.expm1(2 * min(kl, 1.0)) * work - _NETWORK_WORK
    return recipe.n_eff * saved > _TRAINING_WORK + _TRAINING_VALUES * work
