"""A function whose gradient fails, or is not the slope of its values."""

import torch
from torch import Tensor

from rbds.density.density import Density
from rbds.density.function import NOT_TORCH
from rbds.draws.reliability import Check

_POINTS = 16  # at which slopes are compared
_FEWEST_WRONG = 4  # of those points. A kink or a jump spoils hardly any.
_MOST_LINES = 32  # from each point. In more dimensions, coordinates share a line.
# In spreads of the points. The longest rises above rounding, and the shortest passes between jumps.
_STEPS = (1e-2, 1e-3, 1e-4, 1e-6)
_TOLERATED = 0.2  # the relative error of a slope. A solver's gradient is far closer.
_SLIGHT = 0.1  # nats in one spread: an error of a slope that is too small to matter
_ROUNDING = 16 * torch.finfo(torch.float32).eps  # as a function may use float32 within, unseen
_WITHOUT = "rbds.fit and rbds.sample need no gradient in up to 30 dimensions"


class GradientError(TypeError, ValueError):
    """The function's values can be used, but its gradient cannot."""


def check_backward(density: Density, y: Tensor) -> None:
    """Refuse a function whose backward pass raises at the points `y`, where it has values."""
    try:
        density.call(density.off_the_bounds(y), gradient=True)
    except Exception as error:
        raise GradientError(
            f"log_prob has values, but the backward pass for its gradient fails: {error!r:.300}\n"
            f"Write that step with operations that torch can differentiate. {_WITHOUT}"
        ) from error


def check_gradient(density: Density, y: Tensor) -> dict[str, Check]:
    """Refuse a gradient that finite differences contradict, at some of the points `y`.

    For a `lenient` density, one that is right in most coordinates gets a check instead.
    """
    wrong = _contradictions(density, y).sum(0) >= _FEWEST_WRONG
    if not wrong.any():
        return {}
    axis = int(wrong.nonzero()[0]) + 1
    sharing = f" or every {_MOST_LINES}nd after it" if axis + _MOST_LINES <= density.dim else ""
    finding = (
        "Part of log_prob has no gradient, or a wrong one: autograd and finite differences "
        f"disagree in coordinate {axis}{sharing}."
    )
    advice = "Look for torch.no_grad(), .detach(), torch.tensor(x) or a detour through NumPy."
    share = float(wrong.double().mean())
    if density.lenient and share <= 1 / 2:
        return {"gradient": Check(share, "doubtful", finding, advice)}
    raise GradientError(f"{finding} {advice} {NOT_TORCH}. {_WITHOUT}")


def _contradictions(density: Density, y: Tensor) -> Tensor:
    """For a few points and each line: is the function straight there, but with another slope?

    One step at which the slopes agree acquits it, since rounding or jumps may spoil all the rest.
    """
    spread = (y - y.median(0).values).abs().mean(0)
    count = min(density.dim, _MOST_LINES)
    axes = torch.arange(density.dim, device=y.device)
    lines = spread * (axes % count == axes[:count, None])
    # Far towards a bound, x moves in coarse steps.
    y = y[(density.off_the_bounds(2 * y) == 2 * y).all(1)]
    here = density.evaluate(y[:: max(len(y) // _POINTS, 1)][:_POINTS])
    claimed = here.score @ lines.T

    def slopes(step: Tensor) -> Tensor:
        moved = here.x[:, None] + step[..., None] * lines
        log_p = density.log_prob(moved.flatten(0, 1)).view_as(claimed)
        return (log_p - here.log_p[:, None]) / step

    contradicted = torch.zeros_like(claimed, dtype=torch.bool)
    confirmed = torch.zeros_like(contradicted)
    # On a spike or in a funnel's neck, the spread is far too long, and the slope gives the scale.
    own_step = (_SLIGHT / claimed.abs()).clamp_max(1) * _STEPS[0]
    for step in (*y.new_tensor(_STEPS), own_step):
        ahead = slopes(step)
        behind = slopes(-step)
        measured = (ahead + behind) / 2
        error = (measured - claimed).abs()
        straight = (ahead - behind).abs() < _TOLERATED * error.minimum(measured.abs())
        resolved = step * error > _ROUNDING * here.log_p.abs()[:, None]
        contradicted |= straight & resolved
        confirmed |= error < _TOLERATED * claimed.abs() + _SLIGHT
        if confirmed.all():
            break
    return contradicted & ~confirmed
