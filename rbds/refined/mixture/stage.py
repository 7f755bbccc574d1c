"""Choosing the mixture: in which coordinates, and with how many charts."""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points
from rbds.draws.weights import quantiles
from rbds.mcmc.charts import Charts, moments, normalise
from rbds.refined.mixture.clustering import first_guess, improve, regress
from rbds.refined.mixture.coordinates import (
    STRETCHED,
    TURNED,
    Coordinates,
    Turned,
    fit_coordinates,
    fit_turned,
)
from rbds.refined.mixture.warp import Warp
from rbds.refined.proposal import DRAWS, MOST_DIM_IN_FULL, Proposal, Sample
from rbds.refined.recipe import Recipe
from rbds.refined.search.shortcut import MANY_DIM, SLICED_MISFIT
from rbds.refined.search.stage import Found
from rbds.refined.thrift import CLOSE_ENOUGH, enough
from rbds.tools.randomness import log_normal, systematic

NOTHING_TO_LEARN = 0.005  # nats of misfit, below which a network is never worth its cost
THIN = math.log(10)  # the log weight above which the mixture counts as thin
_HOPELESS = 2.0  # nats of misfit, beyond which the network does most of the work
# Beyond this misfit, chains do not mix and many particles are kin. New coordinates then gain a
# small share of it from chance patterns, which the network would have to undo.
_LOST, _CHANCE_GAIN = 10.0, 0.05
_POINTS_PER_PARAMETER = 10
_SLIGHT = 0.06  # nats for each dimension. So thinly spread a misfit is a glide's work.
_UNBENDABLE = 0.01  # the same, for a misfit that no change of coordinates would gather
_BEND_PARTICLES = 4096
_ITERATIONS = 25
_DOUBLINGS_LEFT, _COSTLY_DIM = 3, 5  # in fewer dimensions, trying every kind costs little
_WIDE_RATIO = 4.0  # nats. In heavy tails, a few far points would otherwise decide a variance.


class _Taste(NamedTuple):
    """What a mixture is chosen for."""

    size_penalty: float  # 0.15 means that ten times the parameters must shrink the misfit by 30%
    networked: bool  # whether a network must learn what is left, in every chart
    points_per_parameter: float
    outgrown: int  # times the charts of the best mixture so far, beyond which none is tried
    far_ratio: float  # the limit of `_WIDE_RATIO`, for a mean


_SPEED = _Taste(0.15, True, _POINTS_PER_PARAMETER, 4, 30.0)
_FEW_CALLS = _Taste(0.02, False, 3.3, 16, 8.0)  # time is then cheap, and points are scarce


class Mixture(NamedTuple):
    """Charts, the coordinates that they live in, and whether their covariances are diagonal."""

    charts: Charts
    coordinates: Coordinates = Coordinates()
    diagonal: bool = False
    way: int = 0  # of `fit_coordinates`
    exact: Turned | None = None  # if so, the charts differ only in the scales

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.charts, self.coordinates)


class _Rated(NamedTuple):
    """A mixture, and how it did on held-out points."""

    mixture: Mixture
    log_ratio: float  # the mean of log(π/q), which is log Z + KL(π ‖ q)
    roughness: float  # half its variance within the charts, which is that KL once q is close


def _parameters(count: int, dim: int, diagonal: bool) -> int:
    return count * (1 + dim + (dim if diagonal else dim * (dim + 1) // 2))


def _affordable(count: int, dim: int, points: int, taste: _Taste) -> list[bool]:
    """Whether to try full covariances, diagonal ones, or both."""
    if count == 1:
        return [False, True] if points > 4 * dim else [True]
    kinds = (False, True)
    return [d for d in kinds if taste.points_per_parameter * _parameters(count, dim, d) <= points][
        : 1 + (dim >= MANY_DIM)
    ]


def _rate(mixture: Mixture, points: Points, weights: Tensor, far: float) -> _Rated:
    shares, log_q = normalise(mixture.charts.log_joint(points.x))
    shares, ratio = shares.mul_(weights), (points.log_p - log_q).nan_to_num(torch.inf)
    middle = quantiles(ratio, weights, weights.new_tensor([0.5]))
    mean = weights @ ratio.clamp_max(middle + far)
    ratio = (ratio - middle).clamp(-_WIDE_RATIO, _WIDE_RATIO)
    between = ((shares @ ratio).square() / shares.sum(1)).sum()
    return _Rated(mixture, float(mean), float(weights @ ratio.square() - between) / 2)


def first_mixture(peaks: Charts | None, recipe: Recipe) -> Mixture | None:
    """The charts at the peaks, which are the first incumbent."""
    if peaks is None or (recipe.most_charts == 1 and len(peaks) > 1):
        return None
    return Mixture(peaks)


def slightly_skewed(found: Found, sample: Sample) -> bool:
    """Whether Gaussians at the peaks fit but for a little in each of many dimensions."""
    dim = sample.points.x.shape[1]
    return found.direct is not None and dim >= MANY_DIM and sample.misfit < _SLIGHT * dim


def will_do(mixture: Mixture, found: Found, sample: Sample, recipe: Recipe) -> bool:
    """Whether fitting again would not repay. With no goal it does, wherever it is possible."""
    if mixture.charts.margins is not None:
        return sample.misfit < SLICED_MISFIT
    if recipe.n_eff is None:
        return slightly_skewed(found, sample) and sample.points.x.shape[1] > MOST_DIM_IN_FULL
    return slightly_skewed(found, sample) or sample.misfit < enough(recipe)


def fit_mixture(
    density: Density,
    sample: Sample,
    incumbent: Mixture | None,
    early: bool,
    recipe: Recipe,
    generator: Generator,
) -> Mixture:
    """The mixture with the best balance of misfit and size, judged on held-out points.

    The `incumbent`, against which the sample was weighed, competes as it is, improved, and
    with one more chart for what it left out. Fresh mixtures of 1, 2, 4, ... charts compete too,
    in straightened coordinates and in plain ones. Unless it is `early`, they keep to the
    incumbent's kind of coordinates and near its size.
    """
    if incumbent is not None and incumbent.exact is not None:
        again = fit_turned(density.evaluate, sample.resample(_BEND_PARTICLES, generator), recipe)
        known = again if again and again.exact else incumbent.exact
        return _over_scales(density, sample, known, recipe, generator)
    points, weights, dim = sample.points, sample.weights, sample.points.x.shape[1]
    order = torch.randperm(len(weights), generator=generator, device=generator.device)
    held, used = order[: len(order) // 3], order[len(order) // 3 :]
    test_weights, train_weights = (weights[part] / weights[part].sum() for part in (held, used))
    taste = _FEW_CALLS if density.frugal else _SPEED
    rated: list[_Rated] = []
    as_they_are: list[_Rated] = []  # hundreds of exact peaks would only blur if refitted

    def consider(start: Mixture, inside: Points, iterations: int = _ITERATIONS) -> None:
        charts = improve(start.charts, start.diagonal, inside.x[used], train_weights, iterations)
        rated.append(
            _rate(start._replace(charts=charts), inside.take(held), test_weights, taste.far_ratio)
        )

    def leader() -> _Rated:
        return min(rated, key=lambda r: r.log_ratio)

    def within(misfit: float) -> bool:
        return bool(rated) and leader().roughness < misfit

    if incumbent is not None and incumbent.charts.margins is not None:  # they did not hold
        incumbent = None
    if incumbent is not None:
        inside = incumbent.coordinates.pull(points)
        consider(incumbent, inside, iterations=0)
        as_they_are.append(rated[-1])
        consider(incumbent, inside)
        if not incumbent.diagonal and dim >= MANY_DIM and sample.misfit < _SLIGHT * dim:
            labels = incumbent.charts.assign(inside.x[used], generator)
            charts = regress(incumbent.charts, inside.take(used), train_weights, labels)
            consider(incumbent._replace(charts=charts), inside, iterations=0)
            as_they_are.append(rated[-1])
        ratios = inside.log_p - incumbent.charts.log_prob(inside.x) - sample.log_z
        left_out = train_weights * (ratios[used] > THIN)
        if int(left_out.count_nonzero()) > _POINTS_PER_PARAMETER * dim:
            patch = moments(inside.x[used], left_out[None], incumbent.diagonal)
            patched = incumbent.charts.beside(patch, min(float(left_out.sum()), 0.5))
            consider(incumbent._replace(charts=patched), inside, iterations=0)
            as_they_are.append(rated[-1])
    way, count, most = None, 1, recipe.most_charts
    if incumbent is not None and not early:
        way, count = incumbent.way, 2 ** int(math.log2(len(incumbent.charts)))
        most = min(most, 4 * count)
    systems = [] if way else [(Coordinates(), 0, points)]
    if dim <= MOST_DIM_IN_FULL and not within(max(enough(recipe), _UNBENDABLE * dim * (not way))):
        particles = points.take(used[systematic(generator, train_weights, _BEND_PARTICLES)])
        scaled = way in (None, STRETCHED, TURNED)
        turned = fit_turned(density.evaluate, particles, recipe) if scaled else None
        if turned and turned.exact:
            return _over_scales(density, sample, turned, recipe, generator)
        straight, way = fit_coordinates(particles, turned, recipe, way)
        if not straight.plain:
            systems.append((straight, way, straight.pull(points)))
    tracks = dict.fromkeys(product(range(len(systems)), (False, True)), math.inf)
    while count <= most and not (count > 1 and within(enough(recipe))):
        if rated and count > taste.outgrown * len(leader().mixture.charts):
            break
        gains = {}
        for (system, diagonal), before in tracks.items():
            coordinates, way, inside = systems[system]
            if diagonal in _affordable(count, dim, len(used), taste):
                guess = first_guess(inside.x[used], train_weights, count, diagonal, generator)
                consider(Mixture(guess, coordinates, diagonal, way), inside)
                tracks[system, diagonal] = min(before, rated[-1].log_ratio)
                gains[system, diagonal] = before - tracks[system, diagonal]
        # A kind of mixture drops out once it gains too slowly to catch up with another.
        front = min((tracks[track] for track in gains), default=0.0)
        for track, gain in gains.items():
            if tracks[track] - front > _DOUBLINGS_LEFT * gain + CLOSE_ENOUGH and dim >= _COSTLY_DIM:
                del tracks[track]
        count *= 2

    best = leader()
    misfit = max(best.roughness, best.log_ratio - sample.log_z if incumbent else 0)
    # What no mixture can fit is left to the network, which must then learn it in every chart.
    burden = min(misfit / _HOPELESS, 1.0) if taste.networked else 0.0

    def cost(r: _Rated) -> float:
        count = len(r.mixture.charts)
        size = _parameters(count, dim, r.mixture.diagonal) ** taste.size_penalty * count**burden
        if misfit > _LOST and not r.mixture.coordinates.plain:
            size *= 1 + _CHANCE_GAIN
        return float((r.log_ratio - best.log_ratio + misfit + CLOSE_ENOUGH) * size)

    winner = min(rated, key=cost)
    if any(winner is r for r in as_they_are):
        return winner.mixture
    charts, coordinates, diagonal, *_ = winner.mixture
    x = coordinates.straighten(points.x)[0]
    return winner.mixture._replace(charts=improve(charts, diagonal, x, weights, _ITERATIONS))


def _over_scales(
    density: Density, sample: Sample, turned: Turned, recipe: Recipe, generator: Generator
) -> Mixture:
    """Fit the few scales alone, and leave every other coordinate standard normal."""
    (z, log_p, score), scales = turned.coordinates.pull(sample.points), turned.scales
    margin = Points(z[:, scales], log_p - log_normal(z[:, ~scales]), score[:, scales])
    simple = recipe._replace(bend=False, stretch=False, n_eff=None)
    small = fit_mixture(density, sample._replace(points=margin), None, True, simple, generator)
    count, index = len(small.charts), scales.nonzero()[:, 0]
    means, roots = z.new_zeros(count, len(scales)), torch.ones_like(z[0]).diag().repeat(count, 1, 1)
    means[:, index], roots[:, index[:, None], index] = small.charts.means, small.charts.roots
    warp = small.coordinates.warp and Warp(
        *(
            part.new_full(scales.shape, blank).index_copy(0, index, part)
            for part, blank in zip(small.coordinates.warp, (0, 0, 1), strict=True)
        )
    )
    coordinates = turned.coordinates._replace(warp=warp)
    return Mixture(Charts(small.charts.masses, means, roots), coordinates, way=TURNED, exact=turned)


def polish(proposal: Proposal, mixture: Mixture, sample: Sample) -> Proposal:
    """Refit a nearly perfect, unguarded mixture to the last sample, which is the best there is.

    No network will correct it, and what misfit it has is mostly the noise of its first particles.
    """
    charts, coordinates, diagonal, *_ = mixture
    noise = _parameters(len(charts), charts.means.shape[1], diagonal) / (2 * DRAWS)
    if (
        proposal.charts is not charts
        or charts.margins
        or mixture.exact
        or not noise < sample.misfit < NOTHING_TO_LEARN
    ):
        return proposal
    z = coordinates.straighten(sample.points.x)[0]
    return proposal._replace(charts=improve(charts, diagonal, z, sample.weights, 1))
