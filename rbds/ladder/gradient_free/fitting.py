"""Fitting the mixture to the pooled draws, without losing any place that they know."""

import math

import torch
from torch import Generator, Tensor

from rbds.density import Density
from rbds.ladder.gradient_free.amis import Amis
from rbds.ladder.mixture.contest import FEWEST_POINTS, Mixture
from rbds.ladder.mixture.defensive import where_thin
from rbds.ladder.mixture.stage import fit_mixture
from rbds.ladder.proposal import Proposal
from rbds.ladder.recipe import Recipe
from rbds.mcmc.components import Components, normalise

_SLIGHT = 1e-3  # of an effective draw's weight, below which a point cannot move a component
_ITERATIONS = 10
_DAMPING = 0.7
_LEAST_KEPT = 0.5  # of a component's mass, in one iteration
_VARIANCE_CHANGE = (0.7, 2.0)  # the range of its factor in one iteration. Narrowing is riskier.
_OUTERMOST = 4  # points for each dimension, which give an end of the sample its shape
_BLUR = 1e-4  # of each variance, added so that points on a line still give a Gaussian
_OUTREACH = 1.2  # a component at an end is so much wider than its points. More would miss a ridge.
_WIDENING = 2.0  # over √(dim + 2), it widens a component so that the two still overlap


def refit(
    density: Density,
    amis: Amis,
    beta: float,
    mixture: Mixture | None,
    recipe: Recipe,
    rng: Generator,
) -> Mixture:
    """The best mixture for the blend at `beta`, given the last. It costs no evaluation."""
    proposal = None if mixture is None else mixture.proposal
    sample = amis.sample(beta, proposal, rng)
    if mixture is None or len(sample.weights) >= FEWEST_POINTS:
        mixture = fit_mixture(density, sample, mixture, True, recipe, rng)
        mixture = with_control_variate(mixture, amis, beta)
    defended = where_thin(mixture.proposal, sample.points, sample.weights, sample.log_z)
    return mixture._replace(components=defended)


def with_control_variate(mixture: Mixture, amis: Amis, beta: float) -> Mixture:
    """Expectation-maximisation with most of its noise taken out.

    Weighted towards the mixture itself, the pooled draws should give back its own moments.
    By how much they fail is noise, and nearly the same noise as under the blend's weights. So
    each component moves by the difference of the two: a control variate.
    """
    z, log_slopes = mixture.coordinates.straighten(amis.points.x)
    log_cover = amis.log_cover - log_slopes
    q = mixture.components
    weights = amis.log_weights(beta).softmax(0)
    own = (q.log_prob(z) - log_cover).nan_to_num(-math.inf, -math.inf).softmax(0)
    kept = weights + own > _SLIGHT / amis.effective(beta)
    z = z[kept]
    log_cover = log_cover[kept]
    weights = weights[kept]
    best = q
    highest = -math.inf
    for _ in range(_ITERATIONS):
        shares, log_q = normalise(q.log_joint(z))
        likelihood = float(weights @ log_q - (log_q - log_cover).logsumexp(0))
        if not likelihood > highest:
            break
        best = q
        highest = likelihood
        surplus = _DAMPING * shares * (weights - (log_q - log_cover).softmax(0))
        q = _with_surplus(q, z, surplus / q.masses[:, None], mixture.diagonal)
    return mixture._replace(components=best)


def _with_surplus(q: Components, z: Tensor, surplus: Tensor, diagonal: bool) -> Components:
    """The moments of each component, once the points are added to it with signed weights (K, n)."""
    y = (z - q.means[:, None]) @ q.whiteners.mT
    identity = torch.ones_like(z[0]).diag()
    gain = surplus.sum(1)[:, None, None]
    growth = (1 + gain).clamp_min(_LEAST_KEPT)
    shift = surplus[:, None] @ y / growth
    change = ((y.mT * surplus[:, None]) @ y - gain * identity) / growth - shift.mT @ shift
    values, vectors = torch.linalg.eigh(change * identity if diagonal else change)
    shape = (vectors * (1 + values).clamp(*_VARIANCE_CHANGE)[:, None]) @ vectors.mT
    masses = q.masses * growth.flatten()
    means = q.means + (shift @ q.roots.mT)[:, 0]
    return Components(masses / masses.sum(), means, q.roots @ torch.linalg.cholesky(shape))


def beyond_the_ends(y: Tensor) -> Proposal:
    """A component at each end of the points along each axis, shaped like the outermost few.

    A ridge may curve away where the draws end. The mixture's coordinates are only guessed there,
    so these components use none.
    """
    count = min(_OUTERMOST * (y.shape[1] + 1), len(y))
    ends = y[torch.cat([y, -y], 1).topk(count, 0).indices.T]
    offsets = ends - ends.mean(1, keepdim=True)
    shapes = offsets.mT @ offsets / count
    shapes += (_BLUR * shapes.diagonal(dim1=1, dim2=2) + 1e-300).diag_embed()
    masses = y.new_full((len(ends),), 1 / len(ends))
    return Proposal(Components(masses, ends[:, 0], _OUTREACH * torch.linalg.cholesky(shapes)))


def widened(mixture: Mixture, share: float) -> Proposal:
    """The mixture, with a `share` of the mass in wider copies, of its light components most."""
    q = mixture.components
    masses = mixture.components.masses.sqrt()
    wider = 1 + _WIDENING / math.sqrt(q.means.shape[1] + 2)
    copies = Components(masses / masses.sum(), q.means, wider * q.roots)
    return Proposal(q.beside(copies, share), mixture.coordinates)
