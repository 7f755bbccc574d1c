"""A triangular map (see Parno and others, 2022), which straightens funnels and curved ridges.

Each coordinate is measured from a centre m, in units of a spread s, and both depend on a few
earlier coordinates, its parents: u = (y - m) / s. They come from a product of two Gaussians,

    1/s² = 1/s₁² + 1/s₂²,    m = s² (m₁/s₁² + m₂/s₂²),

with each m_e quadratic and each log s_e linear in the parents. That is the exact form of a
normal prior times a normal likelihood, so it holds far down a neck that no particle has reached.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rbds.density import Points

_MEAN_PARENTS = 4
_SPREAD_PARENTS = 3
_WORTH_A_PARENT = 0.02  # a squared correlation, well above the noise of a thousand particles
_FREEDOM = 30.0  # the fit takes u for a Student t, so that a few far particles cannot decide it
# At first the second Gaussian is constant, and no parent sets both a centre and a spread. A
# richer start often ends in a fit that is as good in the bulk, and wrong in the neck.
_SIMPLE_ROUNDS = 2
_STEPS_PER_PARENT = 4
_LAST_STEPS = 10
_PENALTY = 4.0  # drops coefficients within 2√4 standard errors of zero, which would extrapolate ill
_FARTHEST_PARENT = 1e3  # in its own spreads. Squares of squares would overflow without a limit.
_MOST_LOG_PRECISION = 100.0
_RESOLUTION = 1e-9  # of y. In a finer neck, y would round to m and get a weight that is false.
_CHILDLESS = 0.3  # the share of its gradient's variance that such a coordinate leaves unexplained


class TriangularMap(NamedTuple):
    """All but `centre` and `scale` refer to (y - centre) / scale. Parent `dim` means none."""

    centre: Tensor
    scale: Tensor
    mean_parents: Tensor  # (dim, 4)
    spread_parents: Tensor  # (dim, 3)
    means: Tensor  # (dim, 2, 9): each Gaussian's constant, then slopes, then curvatures
    log_precisions: Tensor  # (dim, 2, 4): each Gaussian's constant, then slopes
    finest: Tensor  # (dim,): the log precision that m itself has, which s never passes
    generations: Tensor  # (dim,): 0 with no parents, and otherwise one more than any parent's

    def straighten(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """u, and log |du/dy|."""
        v = ((y - self.centre) / self.scale).T
        law = _law(self, pad(v, (0, 0, 0, 1)), slice(None))
        u = (v - law.mean) * (law.log_precision / 2).exp()
        return u.T, law.log_precision.sum(0) / 2 - self.scale.log().sum()

    def restore(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """y, and log |dy/du|. Parents come before their children."""
        v = u.new_zeros(u.shape[1] + 1, len(u))
        log_slope = self.scale.log().sum()
        for generation in range(int(self.generations.max()) + 1):
            rows = (self.generations == generation).nonzero()[:, 0]
            law = _law(self, v, rows)
            v = v.index_copy(0, rows, law.mean + u.T[rows] * (-law.log_precision / 2).exp())
            log_slope = log_slope - law.log_precision.sum(0) / 2
        return self.centre + self.scale * v[:-1].T, log_slope


class _Law(NamedTuple):
    """Some coordinates' laws given their parents, for n points, and the parts that made them."""

    mean: Tensor  # (rows, n)
    log_precision: Tensor
    shares: Tensor  # (rows, 2, n): of the precision
    means: Tensor
    mean_terms: Tensor  # (rows, 9, n)
    spread_terms: Tensor  # (rows, 4, n)


def _law(mapping: TriangularMap, v: Tensor, rows: Tensor | slice) -> _Law:
    v = v.clamp(-_FARTHEST_PARENT, _FARTHEST_PARENT)
    parents = v[mapping.mean_parents[rows]]
    one = v.new_ones(len(parents), 1, v.shape[1])
    mean_terms = torch.cat([one, parents, parents.square()], 1)
    spread_terms = torch.cat([one, v[mapping.spread_parents[rows]]], 1)
    means = mapping.means[rows] @ mean_terms
    logs = mapping.log_precisions[rows] @ spread_terms
    logs = logs.clamp(-_MOST_LOG_PRECISION, _MOST_LOG_PRECISION)
    total = torch.logaddexp(logs[:, 0], logs[:, 1])
    shares = (logs - total[:, None]).exp()
    total = -torch.logaddexp(-total, -mapping.finest[rows, None])
    return _Law((shares * means).sum(1), total, shares, means, mean_terms, spread_terms)


def blank(y: Tensor, mean_parents: int, spread_parents: int) -> tuple[TriangularMap, Tensor]:
    """A map with room for so many parents, and the points (dim + 1, n) as it sees them."""
    dim = y.shape[1]
    centre = y.median(0).values
    scale = (y - centre).abs().mean(0).clamp_min(1e-200)
    log_precisions = y.new_zeros(dim, 2, 1 + spread_parents)
    log_precisions[:, :, 0] = y.new_tensor([0.5, 0.1]).log()  # unequal, or they would stay equal
    mapping = TriangularMap(
        centre,
        scale,
        y.new_full((dim, mean_parents), dim, dtype=torch.long),
        y.new_full((dim, spread_parents), dim, dtype=torch.long),
        y.new_zeros(dim, 2, 1 + 2 * mean_parents),
        log_precisions,
        torch.full_like(centre, _MOST_LOG_PRECISION),
        y.new_zeros(dim, dtype=torch.long),
    )
    return mapping, pad(((y - centre) / scale).T, (0, 0, 0, 1))


def fit_triangular(particles: Points, ranks: Tensor) -> TriangularMap:
    """The map for equal-weight particles. A parent has a lower rank than its children."""
    mapping, v = blank(particles.x, _MEAN_PARENTS, _SPREAD_PARENTS)
    for done in range(_SIMPLE_ROUNDS + _MEAN_PARENTS):
        simple = done < _SIMPLE_ROUNDS
        grown = _adopt_parents(mapping, v, ranks, simple)
        rows = _children(mapping) if simple else grown
        _improve(mapping, v, rows, _STEPS_PER_PARENT, simple=simple)
    parents = torch.cat([mapping.mean_parents, mapping.spread_parents], 1)
    children = _children(mapping)
    for penalty in (0.0, _PENALTY):
        _improve(mapping, v, children, _LAST_STEPS, penalty)
    follow_gradients(mapping, v, particles.score, children, _PENALTY)
    for j in ranks.argsort():
        mapping.generations[j] = pad(mapping.generations, (0, 1), value=-1)[parents[j]].max() + 1
    return mapping


def follow_gradients(
    mapping: TriangularMap, v: Tensor, score: Tensor, rows: Tensor, penalty: float
) -> Tensor:
    """Refit the childless coordinates to their gradients. Returns the shares left unexplained.

    An error in m closes a neck where s falls below it. If a coordinate has no children, its
    gradient is -(y - m) / s² with no noise at all, and shows m far better than its values do.
    """
    score = (score * mapping.scale).T
    noise = torch.ones_like(mapping.centre)
    leaves = rows[_improve(mapping, v, rows, 0, score=score[rows]) < _CHILDLESS]
    noise[leaves] = _improve(mapping, v, leaves, _LAST_STEPS, penalty, score[leaves])
    known = _law(mapping, v, slice(None)).log_precision.logsumexp(1) - noise.log()
    resolved = -2 * (_RESOLUTION * (1 + mapping.centre.abs() / mapping.scale)).log()
    mapping.finest[rows] = known.fmin(resolved)[rows]
    return noise


def _children(mapping: TriangularMap) -> Tensor:
    first = mapping.mean_parents[:, 0].minimum(mapping.spread_parents[:, 0])
    return (first < len(first)).nonzero()[:, 0]


def _adopt_parents(mapping: TriangularMap, v: Tensor, ranks: Tensor, simple: bool) -> Tensor:
    """Give each coordinate the parents that best explain its residual. Returns those that grew."""
    law = _law(mapping, v, slice(None))
    dim = len(ranks)
    precision = law.log_precision.exp()
    others = v[:-1].clamp(-_FARTHEST_PARENT, _FARTHEST_PARENT)
    residual = v[:-1] - law.mean
    squares = residual.square() * precision
    weights = precision / (_FREEDOM + squares)
    by_mean = _explained(residual, others, weights).maximum(
        _explained(residual, others.square(), weights)
    )
    by_spread = _explained((squares + 0.1).log(), others, torch.ones_like(weights))
    grown = torch.zeros_like(ranks, dtype=torch.bool)
    for parents, explained in (
        (mapping.spread_parents, by_spread),
        (mapping.mean_parents, by_mean),
    ):
        explained = pad(explained * (ranks < ranks[:, None]), (0, 1)).scatter_(1, parents, 0)
        if simple:
            explained.scatter_(1, mapping.spread_parents, 0)
        best = explained.max(1)
        slot = (parents < dim).sum(1)
        grows = (best.values > _WORTH_A_PARENT) & (slot < parents.shape[1])
        parents[grows, slot[grows]] = best.indices[grows]
        grown |= grows
    return grown.nonzero()[:, 0]


def _explained(values: Tensor, causes: Tensor, weights: Tensor) -> Tensor:
    """[j, i]: the squared correlation of values j and cause i, under weights j."""
    weights = weights / weights.sum(1, keepdim=True)
    values = values - (weights * values).sum(1, keepdim=True)
    variances = weights @ causes.square().T - (weights @ causes.T).square()
    spreads = variances * (weights * values.square()).sum(1, keepdim=True)
    return (((weights * values) @ causes.T).square() / spreads).nan_to_num(0, 0, 0)


def _improve(
    mapping: TriangularMap,
    v: Tensor,
    rows: Tensor,
    steps: int,
    penalty: float = 0.0,
    score: Tensor | None = None,
    simple: bool = False,
) -> Tensor:
    """Fit the coordinates `rows`, each on its own, by damped Gauss-Newton steps, in place.

    The aim is their likelihood or, given their `score`, to match that. With a `penalty`, each slope
    is charged for its square over its last square. That drives those that the data do not need
    to exactly zero, and leaves the others alone. Returns the mean squared residuals.
    """
    count = v.shape[1]
    shapes = (mapping.means[rows].shape, mapping.log_precisions[rows].shape)

    def flat(means: Tensor, log_precisions: Tensor) -> Tensor:
        return torch.cat([means.flatten(1), log_precisions.flatten(1)], 1)

    def loss(law: _Law, unit: Tensor) -> Tensor:
        gap = v[rows] - law.mean
        precision = law.log_precision.exp()
        if score is not None:
            return ((score + gap * precision) * unit).square().mean(1)
        robust = (_FREEDOM + 1) * (gap.square() * precision / _FREEDOM).log1p()
        return (robust - law.log_precision).mean(1)

    charged = flat(*(pad(v.new_ones(*shape[:2], shape[2] - 1), (1, 0)) for shape in shapes))
    second = flat(*(v.new_tensor([[0], [1]]).expand(shape) for shape in shapes))
    frozen = 1e30 * charged * second if simple else torch.zeros_like(charged)
    damping = v.new_full((len(rows), 1), 1e-2)
    law = _law(mapping, v, rows)
    for _ in range(steps if len(rows) else 0):
        old = flat(mapping.means[rows], mapping.log_precisions[rows])
        spread = (-law.log_precision / 2).exp()
        before = loss(law, spread)
        noise = 1.0 if score is None else before[:, None]
        charges = penalty * noise / count * charged / (old.square() + 1e-30)
        information, slope = _normal_equations(law, v[rows], score)
        ridge = (
            frozen + charges + noise * damping * (information.diagonal(dim1=1, dim2=2) * 1e-3 + 1)
        )
        new = (
            old + torch.linalg.solve_ex(information + ridge.diag_embed(), slope - charges * old)[0]
        )
        means, logs = new.tensor_split([2 * shapes[0][2]], 1)
        tried = mapping._replace(
            means=mapping.means.index_copy(0, rows, means.reshape(shapes[0])),
            log_precisions=mapping.log_precisions.index_copy(0, rows, logs.reshape(shapes[1])),
        )
        surcharge = (charges * (new.square() - old.square())).sum(1)
        better = loss(_law(tried, v, rows), spread) + surcharge < before
        mapping.means[rows[better]] = tried.means[rows[better]]
        mapping.log_precisions[rows[better]] = tried.log_precisions[rows[better]]
        damping = torch.where(better[:, None], damping / 3, 10 * damping).clamp_min(1 / count)
        law = _law(mapping, v, rows)
    return loss(law, (-law.log_precision / 2).exp())


def _normal_equations(law: _Law, v: Tensor, score: Tensor | None) -> tuple[Tensor, Tensor]:
    """The information in each coordinate's coefficients, and the direction that improves them."""

    def outer(by_gaussian: Tensor, terms: Tensor) -> Tensor:
        return (by_gaussian[:, :, None] * terms[:, None]).flatten(1, 2)

    root = (law.log_precision / 2).exp()
    u = (v - law.mean) * root
    pull = law.shares * root[:, None]
    # How each coefficient moves the centre, in spreads, and how it moves the log precision.
    apart = pull * (law.means - law.mean[:, None])
    shifts = torch.cat([outer(pull, law.mean_terms), outer(apart, law.spread_terms)], 1)
    squeezes = outer(law.shares, law.spread_terms)
    last = slice(-squeezes.shape[1], None)
    if score is not None:
        shifts[:, last] -= u[:, None] * squeezes
        information = shifts @ shifts.mT
        slope = shifts @ (u + score / root)[..., None]
    else:
        robust = (_FREEDOM + 1) / (_FREEDOM + u.square())
        weighted = shifts * robust[:, None]
        information = weighted @ shifts.mT
        slope = weighted @ u[..., None]
        information[:, last, last] += squeezes @ squeezes.mT / 2
        slope[:, last] += squeezes @ (1 - robust * u.square())[..., None] / 2
    return information / v.shape[1], slope[..., 0] / v.shape[1]
