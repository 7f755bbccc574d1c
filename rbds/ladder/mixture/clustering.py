"""Fitting so many components to weighted points, by their places or by their gradients."""

import math

import torch
from torch import Generator, Tensor

from rbds.density import Points
from rbds.mcmc.components import Components, moments, normalise
from rbds.tools.randomness import LOG_2PI, categorical

_STALLED = 3e-4  # nats that one iteration must gain
_FEW_DIM = 4  # up to which full matrices cost no more than their diagonals
_MOST_CHANGE = 4.0  # of a variance in one regression
_LEAST_SUPPORT = 8  # effective points, below which a regression leaves a component as it is


def _diagonal_joint(q: Components, x: Tensor) -> Tensor:
    """`Components.log_joint` for diagonal ones: faster, with rounding that only a fit can bear."""
    centre = q.masses @ q.means
    precisions = q.roots.diagonal(dim1=1, dim2=2) ** -2
    x = (x - centre).T
    means = q.means - centre
    squares = precisions @ x.square() - 2 * (precisions * means) @ x
    squares = squares.add_((precisions * means.square()).sum(1, keepdim=True)).clamp_min_(0)
    heights = q.masses.log() - q.log_volumes - len(x) * LOG_2PI / 2
    return squares.mul_(-0.5).add_(heights[:, None])


def improve(
    q: Components, diagonal: bool, x: Tensor, weights: Tensor, iterations: int
) -> Components:
    """Expectation-maximisation, until the likelihood stalls."""
    previous = -math.inf
    quick = False
    for _ in range(iterations):
        shares, log_q = normalise(_diagonal_joint(q, x) if quick else q.log_joint(x))
        q = moments(x, shares.mul_(weights), diagonal)
        quick = diagonal and x.shape[1] > _FEW_DIM
        likelihood = float(weights @ log_q / weights.sum())
        if len(q) == 1 or abs(likelihood - previous) < _STALLED:
            break
        previous = likelihood
    return q


def regress(
    q: Components, points: Points, weights: Tensor, labels: Tensor, share: float = 1.0
) -> Components:
    """The Gaussians whose gradients are the best linear fit to those of the components' pieces.

    By Stein's identity, points of π then give its moments. Only the departure from a Gaussian
    adds noise, so far fewer points will do than a covariance needs. With too few even for that,
    only the mean moves. With a `share`, the Gaussians go only that part of the way.
    """
    y = q.to_local(points.x, labels)
    departures = q.departure(points.x, points.score, y, labels)
    means = q.means.clone()
    roots = q.roots.clone()
    dim = y.shape[1]
    for k in range(len(q)):
        own = (labels == k) & (weights > 0)
        scaled = weights[own] / weights[own].sum()
        if not len(scaled):
            continue
        support = 1 / float(scaled.square().sum())
        if support < _LEAST_SUPPORT:
            continue
        centre = scaled @ y[own]
        push = scaled @ departures[own]
        shape = torch.ones_like(centre).diag()
        if support > 4 * dim:
            weighted = (y[own] - centre).T * scaled
            slopes = torch.linalg.solve_ex(weighted @ y[own], weighted @ departures[own])[0]
            values, vectors = torch.linalg.eigh(
                shape - share * (slopes + slopes.T).nan_to_num(0, 0, 0) / 2
            )
            shape = (vectors / values.clamp(1 / _MOST_CHANGE, _MOST_CHANGE)) @ vectors.T
            roots[k] = q.roots[k] @ torch.linalg.cholesky(shape)
        means[k] += q.roots[k] @ (centre + shape @ (push - centre)) * share
    return Components(q.masses, means, roots)


def _by_place(x: Tensor, weights: Tensor, count: int, rng: Generator) -> Tensor:
    """Labels from centres that are spread out, by the greedy form of k-means++."""
    x = x - x.mean(0)
    x = x / x.square().mean(0).sqrt().clamp_min(1e-150)
    norms = x.square().sum(1)
    nearest = torch.full_like(norms, 1e6)
    labels = torch.zeros_like(norms, dtype=torch.long)
    for k in range(count):
        tries = categorical(rng, weights * nearest + 1e-300, 4)
        gaps = torch.addmm(norms + norms[tries, None], x[tries], x.T, alpha=-2).clamp_min_(0)
        best = gaps[(gaps.minimum(nearest) @ weights).argmin()]
        labels[best < nearest] = k
        nearest = nearest.minimum(best)
    return labels


def first_guess(
    x: Tensor, weights: Tensor, count: int, diagonal: bool, rng: Generator
) -> Components:
    """Components for groups of nearby points."""
    members = _by_place(x, weights, count, rng) == torch.arange(count, device=x.device)[:, None]
    return moments(x, members * weights, diagonal)
