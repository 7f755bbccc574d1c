"""The rounds of a fit: fit the mixture to the pooled draws, draw from it, and pool those too."""

import math
from dataclasses import dataclass, field

from torch import Generator

from rbds.density import Density, faults
from rbds.ladder.checking import Round
from rbds.ladder.gradient_free.amis import Amis
from rbds.ladder.gradient_free.fitting import beyond_the_ends, refit, widened
from rbds.ladder.gradient_free.search import ONE_GAUSSIAN
from rbds.ladder.gradient_free.spreading import check_spreading
from rbds.ladder.mixture.contest import FEWEST_POINTS, Mixture
from rbds.ladder.mixture.defensive import where_thin
from rbds.ladder.proposal import THIN, Proposal
from rbds.ladder.recipe import Recipe
from rbds.ladder.sampler import Keep, draft
from rbds.ladder.subset_simulation import Tail
from rbds.mcmc.components import Components
from rbds.mcmc.sample import Sample

_MOST_TEMPERING = 60  # rounds on the way from the cloud to π
_MOST_IMPROVING = 20  # rounds at π itself
_MOST_LOST = 6  # rounds that find a point above all the rest. Climbing is then the cheaper way.
_MOST_EXTENDING = 6  # rounds beyond the ends of the sample
_END_DRAWS = 80  # for each dimension, in a round beyond the ends
_SLIGHT_MASS = 3e-4  # a tenth of a typical error of log Z
_FEWEST_ROUNDS = 16  # that must fit into max_evaluations. A few large ones would not get to π.
_DRAWS_PER_NEEDED = 2.5  # in a round, for each effective draw that a fit needs
_BRAKE = 1.5  # multiplies the effective draws that tempering keeps, after a round with a poor ESS
_RELEASE = 1.2  # divides the effective draws that tempering keeps, after a sound round
_MOST_CAUTION = 4.0  # the most that tempering keeps, in multiples of what a fit needs
_ROUND_SHARE = 0.08  # of the calls that the goal would now take
_WIDE = 0.2  # the share of the mass in wider copies of the components, while exploring
_SLIM = 0.1  # the share of the mass in wider copies, once they would only waste calls
_POOR = 0.3  # an ESS below which the rounds never rest
_WORTH_SCREENING = 0.5  # an ESS below which a screen is tried
_GOOD = 0.8  # an ESS above which the rounds always rest


@dataclass
class Rounds:
    """What one round hands to the next."""

    density: Density
    recipe: Recipe
    goal: int
    rng: Generator
    keep: Keep
    amis: Amis
    beta: float = 0.0
    mixture: Mixture | None = None
    ess: float = 0.0  # of the last round's own draws
    screen_tried: bool = False
    screens: bool = False  # whether the draws go through a screen
    history: list[Round] = field(default_factory=list)
    proposal: Proposal = field(init=False)

    def sample(self) -> Sample:
        return self.amis.sample(1.0, self.proposal, self.rng)

    def temper(self) -> None:
        """Follow the blend from the cloud to π, as fast as enough draws stay effective."""
        caution = 1.0
        lost = 0
        growth = 0.0
        for _ in range(math.ceil(max(self.recipe.effort, 1) * _MOST_TEMPERING)):
            self.beta = self.amis.coldest(self.beta, caution * self._needed)
            self._draw(self._refitted(), _DRAWS_PER_NEEDED * caution * self._needed)
            growth = check_spreading(self.density, self.amis, growth)
            if self.amis.effective(self.beta) < FEWEST_POINTS:
                lost += 1
            if self.beta == 1 or lost == _MOST_LOST:
                return
            caution *= _BRAKE if self.ess < _POOR else 1 / _RELEASE
            caution = min(max(caution, 1), _MOST_CAUTION)

    def improve(self) -> bool:
        """Go on while a round saves the goal more calls than it costs. Tells if that ended it."""
        self.beta = 1.0
        for _ in range(math.ceil(self.recipe.effort * _MOST_IMPROVING)):
            before = self.ess
            count = self._size
            trial = self._may_try_a_screen and before < _WORTH_SCREENING
            if trial:
                self.screen_tried = True
                self.screens = True
            self._draw(self._refitted(), count)
            if trial and self.ess < before:
                self.screens = False
                continue
            repaid = self.goal * (self.ess - before) > count * before * self.ess
            bearable = _WORTH_SCREENING if self._may_try_a_screen else _POOR
            if self.ess > _GOOD or (not repaid and self.ess > bearable):
                return True
        return False

    def extend(self) -> bool:
        """Draw beyond the ends of the sample, while that finds mass. Tells if it found any."""
        for done in range(_MOST_EXTENDING):
            source = beyond_the_ends(self.sample().points.x)
            count = _END_DRAWS * self.density.dim
            self.amis = self.amis.after(self.density, source, count, self.rng)
            y, log_p, _ = self.amis.points.take(slice(-count, None))
            thin = log_p - self.amis.log_z - self.proposal.log_prob(y) > THIN
            if self.amis.log_weights().softmax(0)[-count:] @ thin.double() < _SLIGHT_MASS:
                return done > 0
        return True

    def take_in(self, peaks: Components) -> None:
        """Enter a round of draws around some peaks, and temper again."""
        source = widened(Mixture(peaks), _WIDE)
        self.amis = self.amis.after(self.density, source, math.ceil(self._size), self.rng)
        self.temper()

    def defend(self, tail: Tail) -> None:
        """Enter a round of draws from the mixture, defended where the tail shows it thin."""
        assert self.mixture is not None
        q = where_thin(self.mixture.proposal, tail.points, tail.masses, self.amis.log_z)
        self._draw(self.mixture._replace(components=q), self._size)

    @property
    def _may_try_a_screen(self) -> bool:
        return self.recipe.correct and not self.screen_tried

    @property
    def _needed(self) -> float:
        """The effective draws on which a few components can be fitted, if the limit allows."""
        dim = self.density.dim
        limit = self.density.meter.limit
        ample = max(self.recipe.effort, 0.25) * (150 + 25 * dim + dim**2)
        afforded = limit / (_FEWEST_ROUNDS * _DRAWS_PER_NEEDED)
        return min(ample, max(afforded, ONE_GAUSSIAN * (dim + 1)))

    @property
    def _size(self) -> float:
        least = _DRAWS_PER_NEEDED * self._needed
        return max(least, _ROUND_SHARE * self.goal / max(self.ess, _POOR))

    def _refitted(self) -> Mixture:
        # Only gradients can show new axes.
        exacting = self.recipe._replace(turn=False, diagonalisation=False, n_eff=None)
        return refit(self.density, self.amis, self.beta, self.mixture, exacting, self.rng)

    def _draw(self, mixture: Mixture, count: float) -> None:
        wide = self.beta < 1 or self.screens  # a screen takes out what the wide copies waste
        self.mixture = mixture
        self.proposal = widened(mixture, _WIDE if wide else _SLIM)
        if self.screens:
            self.proposal = self.amis.screened(self.proposal, self.rng)
        sample = self.sample()
        draft(self.keep, sample, self.proposal)
        self.amis = self.amis.after(self.density, self.proposal, math.ceil(count), self.rng)
        drawn = self.amis.points.take(slice(-math.ceil(count), None))
        if bool(drawn.broken().all()):
            faults.refuse(self.density, drawn.x[0])
        self.ess = self.amis.last_share(self.beta)
        self.history.append(Round(sample.kl, self.amis.log_z, False))
