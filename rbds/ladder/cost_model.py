"""How good is good enough. Costs are counted, so that no clock decides a fit.

A proposal with a KL of m nats needs about exp(2m) draws for each effective one.
"""

import math

from rbds.ladder.recipe import Recipe

CLOSE_ENOUGH = 0.02  # nats of KL, below which more components are never worth their cost
SOUND = 0.35  # nats of KL, above which the weights grow too wild, however cheap draws may be
ROUGH = 0.85  # nats of KL, above which the ESS may fall to the tenth at which we warn
MARGIN = 0.7  # the share of such a limit that a fit aims at, since its estimates of KL are noisy
_ROUND = 200_000  # plain draws that cost as much as one more round of fitting and testing
_SMOOTH = 0.1  # nats of KL, below which no corrector is worth its gradients


def enough(recipe: Recipe) -> float:
    """The KL at which another round costs more than all the draws that it could save."""
    return min(max(math.log1p(_ROUND / recipe.goal) / 2, CLOSE_ENOUGH), MARGIN * SOUND)


def corrected_enough(recipe: Recipe) -> float:
    """The KL that a corrector aims at. Its draws are dear, so it may stop sooner."""
    return max(enough(recipe), _SMOOTH)


def annealed_enough(recipe: Recipe) -> float:
    """The KL that annealing aims at. A sampler to keep is used for tails too, so it asks more."""
    return SOUND if recipe.n_eff is None else ROUGH
