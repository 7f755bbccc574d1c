"""A density whose integral diverges."""

import torch
from torch import Tensor

from rbds.density.density import Density
from rbds.density.points import Points

_NEAR = 1e4  # widths of the mass, from which on a tail's power is measured
_FAR = 1e6  # widths of the mass, up to which a tail's power is measured
_MARGIN = 0.01  # a tail must beat the borderline power by this much, as that one diverges too
_REAL_TAIL = 20.0  # a flat tail counts unless it lies this far below the typical log-density
_LAST_STRETCH = 0.8  # the share of the range of y that floats resolve, at which its end begins
_PHASES = 128  # points along a rippling ray, so that some meet the top of a sharp ripple
_PILED = 30  # so many points at the end of the floats are no accident
IMPROPER = (
    "the density looks improper: it does not fall off {where}, so its integral diverges. "
    "Give every parameter a proper prior or bounds, and check the sign of log_prob"
)


def check_integrable(density: Density, typical: Points) -> None:
    """Follow rays out of the mass, and refuse the density if it does not fall fast enough.

    Along a line it must fall faster than 1/r, and in a typical direction faster than 1/r^dim.
    """
    _check_not_cut_off(density, typical.x)
    offsets = typical.x - typical.x.median(0).values
    scale = offsets.abs().median(0).values
    # The median is zero if most of the points are copies of one.
    scale = scale.where(scale > 0, offsets.abs().mean(0))
    lines = _telling_lines(typical.score, scale)
    rays = torch.cat([lines, -lines, offsets[:64]])
    # A typical direction spans fewer than dim coordinates if its point equals the median in some.
    spanned = (rays != 0).sum(1)
    powers = spanned.double()
    powers[: 2 * len(lines)] = 1

    def log_p_at(reach: Tensor, chosen: Tensor) -> Tensor:
        return density.log_prob(typical.x[0] + reach[:, None] * chosen)

    # Points in a funnel's neck can show far too small a width, so rays go far in plain units too.
    lengths = rays.abs().amax(1).clamp_min(1e-200)
    nearby = torch.full_like(lengths, _NEAR)
    far_off = (_NEAR / lengths).clamp_min(_FAR)
    near = log_p_at(nearby, rays)
    far = log_p_at(far_off, rays)
    # A tail that rises may be periodic, and then it is the tops of its ripples that count.
    # These reaches are uneven, so as to follow no period.
    phases = 1 + torch.arange(_PHASES, device=lengths.device).double().sqrt()
    for k in ((far > near) & near.isfinite()).nonzero()[:2, 0]:
        near[k] = log_p_at(nearby[k] * phases, rays[k]).max()
        far[k] = log_p_at(far_off[k] * phases, rays[k]).max()

    # These are the logs of π(r) r^power. In a tail that falls too slowly, that does not fall.
    near += (powers + _MARGIN) * nearby.log()
    far += (powers + _MARGIN) * far_off.log()
    flat = (spanned > 0) & (far > near) & (near > typical.log_p.median() - _REAL_TAIL)
    if flat.any():
        direction = (rays[flat][0] / scale).nan_to_num(0)
        axis = int(direction.abs().argmax()) + 1
        raise ValueError(IMPROPER.format(where=f"along a line, mostly in coordinate {axis}"))


def _telling_lines(scores: Tensor, scale: Tensor) -> Tensor:
    """The axes, and the three directions in which the gradient is least, each one width long."""
    scores = (scores * scale).nan_to_num(0, 0, 0)
    tamed = scores / (1 + scores.norm(dim=1, keepdim=True))  # so that no steep point dominates
    steepest_first = torch.linalg.svd(tamed, full_matrices=False).Vh
    return torch.cat([scale.diag(), steepest_first[-3:] * scale])


def _check_not_cut_off(density: Density, y: Tensor) -> None:
    """Refuse mass that reaches the largest floats and stops there, where a real tail would go on.

    No ray can show this, since with one bound y is a logarithm, and floats soon give out.
    """

    def count_past(share: float) -> Tensor:
        """In each coordinate, the points that are well past this share of the largest y."""
        past = y > density.off_the_bounds(y / share) * share + 1
        return (past & density.bounds.one_sided).sum(0)

    near_the_end = count_past(_LAST_STRETCH)
    past_the_end = count_past(1.0)
    cut_off = (near_the_end > _PILED) & (past_the_end < near_the_end / 10)
    if cut_off.any():
        axis = int(cut_off.nonzero()[0]) + 1
        raise ValueError(IMPROPER.format(where=f"as coordinate {axis} grows"))
