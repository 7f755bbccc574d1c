"""Choosing the charts: expectation-maximisation, and how many components are worth having."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Points
from rbds.randomness import categorical
from rbds.refined.charts import Charts, normalise
from rbds.weights import quantiles

CLOSE_ENOUGH = 0.02  # nats of misfit, below which more charts are not worth their cost
MOST_SHELLS = 16
_HOPELESS = 2.0  # nats of misfit, beyond which the network does most of the work
_SIZE_PENALTY = 0.15  # ten times the parameters must shrink the misfit by 30%


class Candidate(NamedTuple):
    """A mixture, and whether its covariances are kept diagonal."""

    charts: Charts
    diagonal: bool
    misfit: float = 0.0  # KL(π ‖ mixture), once it has been measured against draws


def _parameters(count: int, dim: int, diagonal: bool) -> int:
    return count * (1 + dim + (dim if diagonal else dim * (dim + 1) // 2))


def moments(x: Tensor, shares: Tensor, diagonal: bool) -> Charts:
    """The Gaussians that match the points under the weights `shares` (K, n)."""
    dim, masses = x.shape[1], shares.sum(1)
    if len(masses) > 1:  # a chart that rests on a few points would collapse onto them
        support = masses.square() / shares.square().sum(1)
        kept = (support >= (6 if diagonal else 3 * dim + 3)) & (masses > 1e-7 * masses.sum())
        shares = shares[kept] if bool(kept.any()) else shares.sum(0, keepdim=True)
        masses = shares.sum(1)
    means = shares @ x / masses[:, None]
    centre = masses @ means / masses.sum()
    x, offsets = x - centre, means - centre
    if diagonal:
        covs = (shares @ x.square() / masses[:, None] - offsets.square()).diag_embed()
    else:
        if len(masses) > dim:
            sums = (shares @ (x[:, :, None] * x[:, None]).flatten(1)).view(-1, dim, dim)
        else:
            sums = torch.stack([(x.T * share) @ x for share in shares])
        covs = sums / masses[:, None, None] - offsets[:, :, None] * offsets[:, None]
    # The floor covers the rounding of the subtraction above.
    floor = 1e-13 * (covs.diagonal(dim1=1, dim2=2).abs() + offsets.square()) + 1e-200
    roots, failed = torch.linalg.cholesky_ex(covs + floor.diag_embed())
    spreads = (covs.diagonal(dim1=1, dim2=2).abs() + floor).sqrt().diag_embed()
    return Charts(
        masses / masses.sum(), means, torch.where(failed[:, None, None] > 0, spreads, roots)
    )


def improve(start: Candidate, x: Tensor, weights: Tensor, iterations: int) -> Candidate:
    """Expectation-maximisation on weighted points, until the likelihood stalls."""
    charts, previous = start.charts, -math.inf
    for _ in range(iterations):
        shares, log_q = normalise(charts.log_joint(x))
        charts = moments(x, shares.mul_(weights), start.diagonal)
        likelihood = float(weights @ log_q / weights.sum())
        if len(charts) == 1 or abs(likelihood - previous) < 3e-4:
            break
        previous = likelihood
    return Candidate(charts, start.diagonal)


def _by_place(x: Tensor, weights: Tensor, count: int, generator: Generator) -> Tensor:
    """Labels from centres that are spread out, by the greedy form of k-means++."""
    x = x - x.mean(0)
    x = x / x.std(0).clamp_min(1e-200)
    norms = x.square().sum(1)
    nearest, labels = torch.full_like(norms, 1e6), torch.zeros_like(norms, dtype=torch.long)
    for k in range(count):
        tries = categorical(generator, weights * nearest + 1e-300, 4)
        gaps = torch.addmm(norms + norms[tries, None], x[tries], x.T, alpha=-2).clamp_min_(0)
        best = gaps[(gaps.minimum(nearest) @ weights).argmin()]
        labels[best < nearest] = k
        nearest = nearest.minimum(best)
    return labels


def _by_height(log_p: Tensor, weights: Tensor, count: int) -> Tensor:
    """Labels for shells of similar density, which suit funnels and heavy tails."""
    order = log_p.argsort()
    level = (weights[order].cumsum(0) / weights.sum()).clamp(0, 1)
    level = (1 - 2 * level).acos() / math.pi  # thinner shells at both ends
    return torch.empty_like(order).scatter_(0, order, (count * level).long().clamp_max(count - 1))


def first_guess(
    points: Points, weights: Tensor, count: int, shells: bool, rng: Generator
) -> Candidate:
    """Charts for groups of nearby points or, with `shells`, of points of similar density."""
    diagonal = shells and points.x.shape[1] > 2
    if shells:
        labels = _by_height(points.log_p, weights, count)
    else:
        labels = _by_place(points.x, weights, count, rng)
    members = labels == torch.arange(count, device=labels.device)[:, None]
    return Candidate(moments(points.x, members * weights, diagonal), diagonal)


def _score(charts: Charts, points: Points, weights: Tensor) -> tuple[float, float]:
    """The mean log-likelihood, and half the variance of log(π/q) within the charts.

    The second estimates KL(π ‖ q) once q is close, whatever the constant of π.
    """
    shares, log_q = normalise(charts.log_joint(points.x))
    shares, ratio = shares.mul_(weights), points.log_p - log_q
    # In heavy tails, a few far points would otherwise decide both numbers.
    middle = quantiles(ratio, weights, weights.new_tensor([0.5]))
    likelihood = weights @ (points.log_p - ratio.clamp_max(middle + 30))
    ratio = (ratio - middle).clamp(-4, 4)
    between = ((shares @ ratio).square() / shares.sum(1)).sum()
    return float(likelihood), float(weights @ ratio.square() - between) / 2


def choose(
    points: Points, weights: Tensor, incumbent: Candidate | None, most: int, generator: Generator
) -> Candidate:
    """The mixture with the best balance of misfit and size, judged on held-out points."""
    dim = points.x.shape[1]
    order = torch.randperm(len(weights), generator=generator, device=generator.device)
    held, used = order[: len(order) // 3][:4096], order[len(order) // 3 :][:8192]
    test, test_weights = points.take(held), weights[held] / weights[held].sum()
    train, train_weights = points.take(used), weights[used] / weights[used].sum()
    candidates: list[Candidate] = []
    scores: list[tuple[float, float]] = []

    def consider(candidate: Candidate, iterations: int = 25) -> None:
        candidates.append(improve(candidate, train.x, train_weights, iterations))
        scores.append(_score(candidates[-1].charts, test, test_weights))

    count = 1
    if incumbent is not None:
        consider(incumbent, iterations=0)
        consider(incumbent)
        if incumbent.misfit < _HOPELESS:
            count = 2 ** round(math.log2(len(incumbent.charts)))
    largest = min(most, 4 * count if incumbent is not None and count > 1 else most)
    while count <= largest and not (scores and max(scores)[1] < CLOSE_ENOUGH):
        for shells in (False, True):
            affordable = 10 * _parameters(count, dim, shells) <= len(used)
            if count == 1 or (affordable and count <= (MOST_SHELLS if shells else most)):
                consider(first_guess(train, train_weights, count, shells, generator))
        count *= 2

    best_likelihood, best_misfit = max(scores)
    if incumbent is not None:
        best_misfit = max(best_misfit, incumbent.misfit - (best_likelihood - scores[0][0]))
    # What no mixture can fit is left to the network, which must then learn it in every chart.
    burden = min(best_misfit / _HOPELESS, 1.0)
    costs = [
        (best_likelihood - likelihood + best_misfit + CLOSE_ENOUGH)
        * _parameters(len(charts), dim, diagonal) ** _SIZE_PENALTY
        * len(charts) ** burden
        for (charts, diagonal, _), (likelihood, _) in zip(candidates, scores, strict=True)
    ]
    winner = costs.index(min(costs))
    if incumbent is not None and winner == 0:
        return incumbent
    return improve(candidates[winner], points.x, weights, 20)
