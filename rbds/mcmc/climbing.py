"""Multistart BFGS (see Nocedal and Wright, 2006): maximising from many starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rbds.density import Points

_CROWD_STEPS = 80  # that every run may take
_LEADERS = 8  # the highest runs, which alone climb on after the crowd has stopped
_CALM_RISE = 1e-4  # nats. A step that promises less is calm.
_CALM_STEPS = 3  # calm steps in a row, after which a run has arrived
_DENSE_NUMBERS = 2**18  # in all the runs' matrices, which then stay in the cache
_MEMORY = 6  # steps that stand in for a matrix where that would be too large
_TOO_CAUTIOUS = 4.0  # the growth of a guess after a step that showed no curvature
_SIGN_STEPS = 400  # of Rprop. They bring a log-density of -1e270 within the reach of BFGS.
_LONGER = 1.5  # Rprop's factor on a step whose slope has kept its sign
_SHORTER = 0.5  # Rprop's factor on a step that has overshot
INFINITE = 1e30  # a distance that only a function with no top leads to


class _Dense(NamedTuple):
    """BFGS: an inverse Hessian for each run."""

    inverse: Tensor

    def times(self, score: Tensor) -> Tensor:
        return (self.inverse @ score[..., None])[..., 0]

    def after(self, step: Tensor, change: Tensor, moved: Tensor) -> "_Dense":
        """The matrices that agree with the last step, where that step showed curvature."""
        pushed = self.times(change)
        curvature = (step * change).sum(1)
        expected = (pushed * change).sum(1)
        growth = (curvature / expected).clamp(1, 100)  # BFGS is slow to undo too small a guess
        pushed = growth[:, None] * pushed
        expected = growth * expected
        arm = ((1 + expected / curvature)[:, None] * step / 2 - pushed) / curvature[:, None]
        arms = torch.stack([arm, step], 2)
        steps = torch.stack([step, arm], 1)
        updated = torch.baddbmm(growth[:, None, None] * self.inverse, arms, steps)
        usable = moved & (curvature > 0) & (expected > 0) & updated.sum((1, 2)).isfinite()
        otherwise = torch.where(moved, _TOO_CAUTIOUS, 1.0)[:, None, None] * self.inverse
        return _Dense(torch.where(usable[:, None, None], updated, otherwise))


class _Limited(NamedTuple):
    """L-BFGS: a diagonal, and the last few steps and changes of gradient. Their products are 1."""

    diagonal: Tensor
    steps: Tensor  # (runs, memory, dim), the newest first
    changes: Tensor

    def times(self, score: Tensor) -> Tensor:
        pairs = list(zip(self.steps.unbind(1), self.changes.unbind(1), strict=True))
        shares = []
        for step, change in pairs:
            shares.append(torch.linalg.vecdot(step, score)[:, None])
            score = score.addcmul(shares[-1], change, value=-1)
        score = self.diagonal * score
        for (step, change), share in zip(reversed(pairs), reversed(shares), strict=True):
            score.addcmul_(share - torch.linalg.vecdot(change, score)[:, None], step)
        return score

    def after(self, step: Tensor, change: Tensor, moved: Tensor) -> "_Limited":
        curvature = (step * change).sum(1, keepdim=True)
        scale = curvature / (self.diagonal * change.square()).sum(1, keepdim=True)
        usable = moved[:, None] & (scale > 0) & scale.isfinite()
        scale = torch.where(usable, scale, torch.where(moved[:, None], _TOO_CAUTIOUS, 1.0))
        unit = torch.where(usable, curvature.rsqrt(), 0)
        steps = _remembered(unit * step, self.steps)
        changes = _remembered(unit * change, self.changes)
        return _Limited(scale * self.diagonal, steps, changes)


def _remembered(new: Tensor, memory: Tensor) -> Tensor:
    """The memory with a new vector at its front. A full one forgets its oldest."""
    return torch.cat([new.nan_to_num(0, 0, 0)[:, None], memory[:, : _MEMORY - 1]], 1)


def _first_guess(variances: Tensor) -> _Dense | _Limited:
    count, dim = variances.shape
    if count * dim**2 <= _DENSE_NUMBERS or dim <= 2 * _MEMORY:
        return _Dense(variances.diag_embed())
    return _Limited(variances, *variances.new_empty(2, count, 0, dim))


def climb(
    evaluate: Callable[[Tensor], Points], starts: Points, variances: Tensor, steps: int = 300
) -> tuple[Points, Tensor]:
    """Run BFGS uphill from every start at once. Returns the ends, and which have arrived."""
    ends = Points(*(part.clone() for part in starts))
    count = len(starts.x)
    here = starts
    guess = _first_guess(variances)
    active = torch.arange(count, device=ends.x.device)
    length = ends.x.new_ones(count)
    calm = ends.x.new_zeros(count)
    arrived = torch.zeros_like(calm, dtype=torch.bool)
    for done in range(steps):
        direction = guess.times(here.score)
        direction *= (direction * here.score).sum(1, keepdim=True).sign()
        # No step goes beyond ten times the distance from the origin.
        length = length.minimum(10 * (1 + here.x.norm(dim=1)) / direction.norm(dim=1))
        step = length[:, None] * direction
        there = evaluate(here.x + step)
        promised = (step * here.score).sum(1)
        better = there.log_p >= here.log_p + 1e-4 * promised
        guess = guess.after(step, here.score - there.score, better)
        here = here.replace(better, there)
        length = torch.where(better, 1.0, length / 5)
        calm = torch.where(promised > _CALM_RISE, 0, calm + 1)
        for part, new in zip((*ends, arrived), (*here, calm >= _CALM_STEPS), strict=True):
            part[active] = new
        going = (calm < _CALM_STEPS) & (here.x.abs().amax(1) < INFINITE)
        if done >= _CROWD_STEPS:
            going &= here.log_p >= ends.log_p.topk(min(_LEADERS, count)).values[-1]
        if not bool(going.any()):
            break
        if not bool(going.all()):
            here = here.take(going)
            guess = type(guess)(*(part[going] for part in guess))
            active = active[going]
            length = length[going]
            calm = calm[going]
        if done == _CROWD_STEPS and isinstance(guess, _Limited):  # so few may afford matrices
            guess = _first_guess(guess.diagonal)
    return ends, arrived


def tops_in_units(
    evaluate: Callable[[Tensor], Points], centre: Tensor, root: Tensor, y: Tensor, variances: Tensor
) -> Points:
    """Climb from the points y, which stand for centre + root @ y. Returns the tops, as usual."""

    def inside(y: Tensor) -> Points:
        _, log_p, score = evaluate(torch.addmm(centre, y, root.T))
        return Points(y, log_p, score @ root)

    ends, arrived = climb(inside, inside(y), variances)
    return evaluate(torch.addmm(centre, ends.x[arrived], root.T))


def approach(evaluate: Callable[[Tensor], Points], starts: Points) -> Points:
    """Come near a top from anywhere, by Rprop (Riedmiller and Braun, 1993).

    Each coordinate has a step of its own, which grows until its slope changes sign. Only signs
    count, so neither odd units nor a wall of exp(x) can slow it, as both slow BFGS.
    """
    here = starts
    best = starts
    steps = starts.x.abs() / 10
    for _ in range(_SIGN_STEPS):
        there = evaluate(here.x + steps * here.score.sign())
        sound = there.log_p.isfinite()
        agreed = sound[:, None] & (there.score.sign() == here.score.sign())
        steps = steps * torch.where(agreed, _LONGER, _SHORTER)
        here = here.replace(sound, there)
        best = best.replace(here.log_p > best.log_p, here)
    return best
