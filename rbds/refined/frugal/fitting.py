"""Fitting the mixture to the ledger, without losing any place that the ledger knows."""

import math

import torch
from torch import Generator, Tensor

from rbds.density import Density
from rbds.mcmc.charts import Charts, normalise
from rbds.refined.frugal.ledger import Ledger
from rbds.refined.mixture.stage import THIN, Mixture, fit_mixture
from rbds.refined.proposal import Proposal
from rbds.refined.recipe import Recipe

_SLIGHT = 1e-3  # of an effective draw's weight, below which a point cannot move a chart
FEWEST_POINTS = 3  # of which one can be held out. Fewer have outweighed the rest, and get a patch.
_ITERATIONS, _DAMPING = 10, 0.7
_LEAST_KEPT, _VARIANCE_CHANGE = 0.5, (0.7, 2.0)  # factors in one iteration. Narrowing is riskier.
_MOST_PATCHES, _MOST_PATCHED = 24, 0.5  # charts, and their share of the mass
_HARMLESS = 2e-4  # mass: a twentieth of a typical error of log Z
_LEAST_PATCH = 0.004  # mass, which gets a patch a few draws in the next round
_REACH = 3.0  # times a typical squared distance from a chart's centre, within which points are kin
_RIM = 4  # points for each dimension, which give a rim its shape
_BLUR = 1e-4  # of each variance, added so that points on a line still give a Gaussian
_OUTREACH = 1.2  # a rim's chart is this much wider than its points. Much more would miss a ridge.
_HALO = 2.0  # over √(dim + 2), it widens a chart so that the two still overlap


def refit(
    density: Density,
    ledger: Ledger,
    beta: float,
    incumbent: Mixture | None,
    recipe: Recipe,
    generator: Generator,
) -> Mixture:
    """The best mixture for the blend at `beta`. It costs no evaluation."""
    sample = ledger.sample(beta, incumbent and incumbent.proposal, generator)
    mixture = incumbent
    if mixture is None or len(sample.weights) >= FEWEST_POINTS:
        mixture = fit_mixture(density, sample, incumbent, True, recipe, generator)
        mixture = sharpen(mixture, ledger, beta)
    return patch(mixture, sample.points.x, sample.points.log_p - sample.log_z, sample.weights)


def sharpen(mixture: Mixture, ledger: Ledger, beta: float) -> Mixture:
    """Expectation-maximisation with most of its noise taken out.

    Weighted towards the mixture itself, the ledger should give back the mixture's own moments.
    By how much it fails to is noise, and nearly the same noise as under the blend's weights. So
    each chart moves by the difference of the two: a control variate.
    """
    z, log_slopes = mixture.coordinates.straighten(ledger.points.x)
    log_cover, charts = ledger.log_cover - log_slopes, mixture.charts
    weights = ledger.log_weights(beta).softmax(0)
    own = (charts.log_prob(z) - log_cover).nan_to_num(-math.inf, -math.inf).softmax(0)
    kept = weights + own > _SLIGHT / ledger.effective(beta)
    z, log_cover, weights = z[kept], log_cover[kept], weights[kept]
    best, highest = charts, -math.inf
    for _ in range(_ITERATIONS):
        shares, log_q = normalise(charts.log_joint(z))
        likelihood = float(weights @ log_q - (log_q - log_cover).logsumexp(0))
        if not likelihood > highest:
            break
        best, highest = charts, likelihood
        surplus = _DAMPING * shares * (weights - (log_q - log_cover).softmax(0))
        charts = _with_surplus(charts, z, surplus / charts.masses[:, None], mixture.diagonal)
    return mixture._replace(charts=best)


def _with_surplus(charts: Charts, z: Tensor, surplus: Tensor, diagonal: bool) -> Charts:
    """The moments of each chart, once the points are added to it with signed weights (K, n)."""
    y, identity = (z - charts.means[:, None]) @ charts.whiteners.mT, torch.ones_like(z[0]).diag()
    gain = surplus.sum(1)[:, None, None]
    growth = (1 + gain).clamp_min(_LEAST_KEPT)
    shift = surplus[:, None] @ y / growth
    change = ((y.mT * surplus[:, None]) @ y - gain * identity) / growth - shift.mT @ shift
    values, vectors = torch.linalg.eigh(change * identity if diagonal else change)
    shape = (vectors * (1 + values).clamp(*_VARIANCE_CHANGE)[:, None]) @ vectors.mT
    masses = charts.masses * growth.flatten()
    means = charts.means + (shift @ charts.roots.mT)[:, 0]
    return Charts(masses / masses.sum(), means, charts.roots @ torch.linalg.cholesky(shape))


def patch(mixture: Mixture, y: Tensor, log_p: Tensor, masses: Tensor) -> Mixture:
    """Add a chart for each group of points where the mixture is thin. `log_p` is normalised.

    A light mode or a ridge's tip may have a handful of points, which is too few to give a shape.
    So the patch borrows that of the nearest chart, until its own draws give it a better one.
    """
    charts, (z, log_slopes) = mixture.charts, mixture.coordinates.straighten(y)
    thin = (log_p - log_slopes - charts.log_prob(z) > THIN) & z.isfinite().all(1)
    z, masses, found = z[thin], masses[thin], list[tuple[Tensor, Tensor, Tensor]]()
    for _ in range(2 * _MOST_PATCHES):
        if not len(z) or len(found) == _MOST_PATCHES:
            break
        heaviest = z[masses.argmax()]
        root = charts.roots[charts.distances(heaviest[None]).argmin()]
        kin = Charts.single(heaviest, root).distances(z)[0] < _REACH * z.shape[1]
        if (mass := masses[kin].sum()) > _HARMLESS:
            found.append((mass.clamp_min(_LEAST_PATCH), masses[kin] @ z[kin] / mass, root))
        z, masses = z[~kin], masses[~kin]
    if not found:
        return mixture
    masses, means, roots = map(torch.stack, zip(*found, strict=True))
    patches, share = Charts(masses / masses.sum(), means, roots), float(masses.sum())
    return mixture._replace(charts=charts.beside(patches, min(share, _MOST_PATCHED)))


def beyond_the_rims(y: Tensor) -> Proposal:
    """A chart at each end of the points along each axis, shaped like the outermost few.

    A ridge may curve away where the draws end. The mixture's coordinates are only guessed there,
    so these charts use none.
    """
    count = min(_RIM * (y.shape[1] + 1), len(y))
    rims = y[torch.cat([y, -y], 1).topk(count, 0).indices.T]
    offsets = rims - rims.mean(1, keepdim=True)
    shapes = offsets.mT @ offsets / count
    shapes += (_BLUR * shapes.diagonal(dim1=1, dim2=2) + 1e-300).diag_embed()
    masses = y.new_full((len(rims),), 1 / len(rims))
    return Proposal(Charts(masses, rims[:, 0], _OUTREACH * torch.linalg.cholesky(shapes)))


def generous(mixture: Mixture, share: float) -> Proposal:
    """The mixture, with a `share` of the mass in wider copies of its charts, light ones most."""
    charts, masses = mixture.charts, mixture.charts.masses.sqrt()
    wider = 1 + _HALO / math.sqrt(charts.means.shape[1] + 2)
    halo = Charts(masses / masses.sum(), charts.means, wider * charts.roots)
    return Proposal(charts.beside(halo, share), mixture.coordinates)
