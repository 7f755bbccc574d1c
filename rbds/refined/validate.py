"""Evidence from outside the proposal: Markov chains that go where its draws do not.

The ESS and Pareto k see only where the proposal goes. Chains on π know nothing of that. Where
they find a large weight π/q, the proposal is thin, and its draws would rarely have told us.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points
from rbds.draws.reliability import Evidence
from rbds.draws.weights import quantiles
from rbds.mcmc.charts import Charts
from rbds.mcmc.moves import local_shape, move
from rbds.mcmc.peaks import most_peaks
from rbds.refined.mixture.clustering import first_guess, improve
from rbds.refined.mixture.stage import THIN
from rbds.refined.proposal import Proposal, Sample, round_size, weigh
from rbds.refined.recipe import Recipe
from rbds.refined.search.shortcut import MANY_DIM
from rbds.refined.search.stage import Found
from rbds.refined.thrift import CLOSE_ENOUGH, SOUND
from rbds.tools.randomness import systematic

_MOVES, _MORE_MOVES = 2, 5  # of a chain, in one round
_GOOD, _POOR = 0.1, 1.0  # nats of misfit
_PROGRESS = 0.85  # the factor by which a round must shrink the misfit
_NOISE = 0.01  # of log Z and of the misfit between two rounds, for a good fit
_DRAWS_PER_HUNTER, _FRUGAL_HUNTERS = 8, 160
_HUNT_STAGES, _LURE = 5, 10.0  # which reach a mass of about 10⁻⁴
_TIES = 1e-6  # so that copies of the hunter at a rung count as above it
_HARMLESS = 1e-4  # mass under such weights: a tenth of a typical error of log Z
_MOST_GUARD_ROUNDS = 6
_MOST_GUARDS = 12  # charts added in one round
_GUARD_SHARES = (0.002, 0.03)  # the least and most mass that they get
_MANY_DRAWS = 10**6  # for which a fit with no goal is guarded
_BEARABLE = 0.5  # what thin places may add to the mean squared weight before guards repay


class Outside(NamedTuple):
    """Points of π, each with the share of the mass that it stands for."""

    points: Points
    masses: Tensor
    excess: Tensor  # the log of the mixture's weight there, over a typical one
    level: float  # the log of that typical weight

    @property
    def thin(self) -> Tensor:
        return self.excess > THIN


def cross_examine(
    density: Density,
    proposal: Proposal,
    sample: Sample,
    recipe: Recipe,
    generator: Generator,
    easy: bool = False,
) -> Sample:
    """Run chains on from the sample, and weigh their ends together with new draws.

    While the proposal is good, four draws go with each chain and outvote its errors. While it is
    poor, the chains must do the work, so there are more of them and they run for longer. That is
    not needed if the density is `easy`: a Gaussian but for slight skews.
    """
    count = round_size(density.dim) // (4 if sample.misfit < _POOR or easy else 1)
    moves = _MOVES if sample.misfit < _GOOD or easy else _MORE_MOVES
    chains = sample.resample(count, generator)
    if recipe.chains:
        chains = proposal.renew(density, chains, moves, generator)
    return weigh(density, proposal, chains, generator)


class Round(NamedTuple):
    """How a round of fitting ended."""

    misfit: float
    log_z: float
    will_do: bool  # whether a better fit would not repay


def at_rest(history: list[Round]) -> bool:
    """Whether the last rounds neither fitted better nor, by a rise of log Z, found more mass."""
    misfits, log_zs, _ = zip(*history, strict=True)
    if misfits[-1] < CLOSE_ENOUGH:
        return True
    patience = 1 if misfits[-1] < _GOOD or history[-1].will_do else 2
    if len(history) <= patience:
        return False
    noise = _NOISE * (1 + 3 * math.sqrt(misfits[-1]))
    better = min(misfits[-patience:]) < _PROGRESS * min(misfits[:-patience]) - _NOISE / 2
    return not (
        (better and not history[-1].will_do) or log_zs[-1] > max(log_zs[:-patience]) + noise
    )


def hunt(density: Density, proposal: Proposal, sample: Sample, generator: Generator) -> Outside:
    """Points of π where the mixture is thin, however little mass lies there.

    One chain in ten thousand would stray into such a place. So each stage makes the tenth of
    the hunters with the largest weights ten times as likely, and lets all move on under that
    lure. Their masses take the lure out again.
    """
    charts, coordinates = proposal.charts, proposal.coordinates
    # Light charts lie at the edges, so half of the first draws go to all charts alike.
    even = replace(charts, masses=(charts.masses + 1 / len(charts)) / 2)
    count = _FRUGAL_HUNTERS if density.frugal else round_size(density.dim) // _DRAWS_PER_HUNTER
    if len(charts) > 1 and not density.frugal:  # a frugal fit's halo has done that
        chains = sample.resample(2 * count, generator)
        sample = weigh(density, Proposal(even, coordinates), chains, generator)
    points, log_masses = coordinates.pull(sample.points), sample.weights.log()
    log_ratio = points.log_p - proposal.log_q(points.x)
    # In many dimensions every fit is rough, and only the worst twentieth counts as thin.
    worst = float(quantiles(log_ratio, sample.weights, log_ratio.new_tensor([0.95])))
    level, target = max(sample.log_z, worst - THIN / 2), proposal.target(density)
    rungs = log_ratio[:0]

    def excess(p: Points) -> Tensor:
        return p.log_p - proposal.log_q(p.x) - level

    def lure(rungs: Tensor, excesses: Tensor) -> Tensor:
        return math.log(_LURE) * (excesses[:, None] > rungs).sum(1).double()

    def bait(p: Points) -> Tensor:
        return lure(rungs, excess(p))

    excesses = log_ratio - level
    for _ in range(_HUNT_STAGES):
        crowd = (log_masses + lure(rungs, excesses)).softmax(0)
        rung = quantiles(excesses, crowd, rungs.new_tensor([1 - 1 / _LURE]))
        rungs = torch.cat([rungs, rung - _TIES])
        log_lured = log_masses + lure(rungs, excesses)
        points = points.take(chosen := systematic(generator, log_lured.softmax(0), count))
        # Where the charts are thin, their shapes are wrong too, so hunters bring their own.
        own = _charts_over(points.take(excesses[chosen] > THIN), charts, generator)
        shapes = charts if own is None else charts.beside(own, _GUARD_SHARES[1])
        points = move(target, points, shapes, _MOVES, generator, bait, density.frugal)
        excesses = excess(points)
        log_masses = log_lured.logsumexp(0) - math.log(count) - lure(rungs, excesses)
    return Outside(coordinates.push(points), log_masses.exp(), excesses, level)


def _charts_over(points: Points, charts: Charts, generator: Generator) -> Charts | None:
    """A few charts that cover the points generously, if there are enough of them.

    The points are often copies of a few, on which a Gaussian would collapse. So each chart is
    widened by the shape that the gradients show, and by that of the nearest old chart at most.
    """
    dim, even = points.x.shape[1], torch.ones_like(points.log_p)
    if len(even) < 4 * dim + 4:
        return None
    count = min(max(len(even) // (10 * dim), 1), _MOST_GUARDS)
    tight = improve(first_guess(points.x, even, count, False, generator), False, points.x, even, 5)
    labels, roots = tight.log_joint(points.x).argmax(0), []
    for k, nearest in enumerate(charts.log_joint(tight.means).argmax(0)):
        scores = points.score[labels == k] if bool((labels == k).any()) else points.score
        both = torch.cat([tight.roots[k], local_shape(charts.roots[nearest], scores, 1.0)], 1)
        upper = torch.linalg.qr(both.T).R
        roots.append(upper.T * upper.diag().sign())
    return Charts(tight.masses, tight.means, torch.stack(roots))


def guard(
    density: Density,
    proposal: Proposal,
    sample: Sample,
    recipe: Recipe,
    generator: Generator,
    easy: bool = False,
) -> tuple[Proposal, Sample, Outside | None]:
    """Add light charts wherever hunters find the proposal thin, until they find no such place.

    With a goal, thin places may stay if its draws can bear them, or if the density is `easy` and
    a glide will reach them. The hunters are then returned, as they need not be sent again. Above
    a sound misfit, tails are not the trouble.
    """
    for _ in range(_MOST_GUARD_ROUNDS if recipe.guards and sample.misfit < SOUND else 0):
        hunters = hunt(density, proposal, sample, generator)
        if recipe.n_eff and (easy or burden(hunters, recipe) < _BEARABLE):
            return proposal, sample, hunters
        points = proposal.coordinates.pull(hunters.points.take(hunters.thin))
        missed = float(hunters.masses[hunters.thin].sum())
        minor = density.dim >= MANY_DIM and burden(hunters, recipe) < sample.misfit / 2
        if (
            missed < _HARMLESS
            or minor
            or not (guards := _charts_over(points, proposal.charts, generator))
        ):
            break
        share = min(max(2 * missed, _GUARD_SHARES[0]), _GUARD_SHARES[1])
        proposal = proposal._replace(charts=proposal.charts.beside(guards, share))
        sample = cross_examine(density, proposal, sample, recipe, generator)
    return proposal, sample, None


def burden(hunters: Outside, recipe: Recipe) -> float:
    """What the thin places add to the mean squared weight of a goal's draws.

    The cap makes places that no draw will meet bearable up to a tenth of 1/√n_eff of the mass.
    """
    weights = hunters.excess.exp().clamp_max(
        10 * _BEARABLE * math.sqrt(recipe.n_eff or _MANY_DRAWS)
    )
    return float(hunters.masses @ (weights * hunters.thin))


def testify(
    density: Density,
    proposal: Proposal,
    sample: Sample,
    found: Found,
    history: list[Round],
    hunters: Outside | None,
    generator: Generator,
) -> Evidence:
    """Test the finished proposal on points that it has not learnt from, for `Draws.check`."""
    hunters = hunters or hunt(density, proposal, sample, generator)
    count = len(hunters.masses)
    chains = proposal.renew(density, sample.resample(count, generator), _MOVES, generator)
    # Hunters speak for where the mixture is thin. Elsewhere, chains see if the kernel is worse.
    plain = Proposal(proposal.charts, proposal.coordinates, screen=proposal.screen)
    ratios = plain.retrace(density, chains, generator)
    masses = torch.cat(
        [(ratios - hunters.level <= THIN).double() / count, hunters.masses * hunters.thin]
    )
    log_weights = proposal.retrace(density, chains.join(hunters.points), generator)
    # With far fewer charts than peaks, or a full list, the proposal does not rest on the list.
    most = min(2 * len(proposal.charts), most_peaks(density.dim) // 2)
    listed = found.direct is not None or 0 < len(found.peaks or ()) <= most
    basin = min(-math.log(0.05) / found.tried, 1.0)
    return Evidence(
        log_weights=log_weights.nan_to_num(math.inf, math.inf),
        masses=masses,
        drift=history[-1].log_z - history[-2:][0].log_z,
        rested=at_rest(history),
        late_modes=found.late_modes,
        listed=listed,
        smallest_basin=basin,
        smallest_width=basin ** (1 / density.dim),
        narrowest_mode=found.narrowest,
    )
