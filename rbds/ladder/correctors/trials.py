"""Trying correctors. Each rung offers ever costlier ones, and the best so far is kept."""

import math
from collections.abc import Callable

from torch import Generator

from rbds.density import Density
from rbds.ladder.checking import burden
from rbds.ladder.proposal import Corrector, Proposal, weigh
from rbds.ladder.subset_simulation import Tail
from rbds.mcmc.sample import Sample, round_size

_WORTH_IT = 0.8  # the factor by which a costlier corrector must shrink the KL
_USUAL_DRAWS = 10_000  # for which thin places are priced
_WILD = 1.0  # what thin places may add to the mean squared weight before they count
_DRAWS_PER_CHAIN = 16  # of a full round. The KL of a trial is then known to about a tenth.
_FEWEST_CHAINS = 128


class Trials:
    """The `best` proposal so far, and its `kl`.

    A KL hardly sees rare large weights. So if the reference has a wild `tail`, every proposal is
    also charged for its weights there, at the KL that would cost as much of the ESS.
    """

    def __init__(
        self,
        density: Density,
        reference: Proposal,
        sample: Sample,
        tail: Tail,
        rng: Generator,
        on_gain: Callable[[Proposal], object],
    ) -> None:
        self.density = density
        self.sample = sample
        self.rng = rng
        self.on_gain = on_gain
        count = max(round_size(density.dim) // _DRAWS_PER_CHAIN, _FEWEST_CHAINS)
        self.chains = sample.resample(count, rng)
        self.tail = tail if burden(tail, _USUAL_DRAWS) > _WILD else None
        self.best = reference
        self.kl = sample.kl + self._charge(reference)

    def corrected(self, corrector: Corrector) -> Proposal:
        """The mixture of the best proposal, with this corrector in place of any other."""
        return self.best._replace(corrector=corrector)

    def enter(self, proposal: Proposal) -> float:
        """Measure the proposal's KL, and keep it if it is clearly the best."""
        count = 2 * len(self.chains.x)
        kl = weigh(self.density, proposal, self.chains, self.rng, count).kl
        if kl < _WORTH_IT * self.kl:
            kl += self._charge(proposal)
        if kl < _WORTH_IT * self.kl:
            self.best = proposal
            self.kl = kl
            self.on_gain(proposal)
        return math.inf if math.isnan(kl) else kl

    def _charge(self, proposal: Proposal) -> float:
        if self.tail is None:
            return 0.0
        log_weights = proposal.retrace(self.density, self.tail.points, self.rng)
        excess = log_weights.nan_to_num(math.inf) - self.sample.log_z
        return math.log1p(burden(self.tail._replace(excess=excess), _USUAL_DRAWS)) / 2
