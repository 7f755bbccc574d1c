"""What a target is: a log-density, and whatever is known about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Generator, Tensor

from rbds.tools.checks import blaming, real_number, seeded, whole_number

LogProb = Callable[[Tensor], Tensor]
Box = Sequence[tuple[float, float]]
_BOX_RULE = "box must be a list with one pair of numbers (low, high) for each coordinate"


@dataclass(frozen=True, eq=False)
class Target:
    """A density π known up to a constant. Only the first three fields are required.

    Args:
        name: A label. It also selects Table 2's settings for the paper's six targets.
        dim: The number of coordinates.
        log_prob: log π, from a tensor (n, dim) to a tensor (n,), in torch operations.
        box: The paper's domain D, one (low, high) a coordinate. `rbds.paper.fit` and
            `rbds.mended.fit` need it.
        log_z: The log of ∫π.
        mean: The mean of the whole law.
        cov: Its covariance.
        exact: An exact sampler, `(count, generator) -> (count, dim)`.
        extent: For quadrature in the plane, a box that holds all but 1e-8 of the mass.
        log_noised: `(x, α, σ) -> log ∫ π(y) N(x; αy, σ²I) dy`, which gives the exact u and Z.
    """

    name: str
    dim: int
    log_prob: LogProb = field(repr=False)
    box: Box | None = None
    log_z: float | None = None
    mean: Tensor | None = field(default=None, repr=False)
    cov: Tensor | None = field(default=None, repr=False)
    exact: Callable[[int, Generator], Tensor] | None = field(default=None, repr=False)
    extent: Box | None = field(default=None, repr=False)
    log_noised: Callable[[Tensor, float, float], Tensor] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        whole_number("dim", self.dim)
        if not callable(self.log_prob):
            raise TypeError(f"log_prob must be a function, got {self.log_prob!r}")
        if self.box is None:
            return
        with blaming(_BOX_RULE):
            shape = torch.as_tensor(self.box).shape
        if shape != (self.dim, 2):
            raise ValueError(f"box needs {self.dim} pairs (low, high), got {self.box!r}")
        for low, high in self.box:
            if real_number("the width of the box", float(high - low)) == 0:
                raise ValueError(f"box needs low < high, got {(low, high)}")

    def sample(self, count: int, seed: int | None = None) -> Tensor:
        """Exact draws, in float64."""
        if self.exact is None:
            raise ValueError(f"the target {self.name!r} has no exact sampler")
        return self.exact(whole_number("count", count), seeded(seed))


def in_box(target: Target | LogProb, box: Box | None) -> Target:
    """A target with a box, from a `Target` or from a plain log-density."""
    if isinstance(target, Target):
        if box is None and target.box is None:
            raise ValueError(f"the target {target.name!r} needs a box, the paper's D: pass box=")
        return target if box is None else replace(target, box=box)
    if box is None:
        raise TypeError(
            "target must be a Target, as from rbds.targets.get, or a function that comes with a "
            f"box, as in box=[(-3, 3), (0, 10)]; got {target!r} and no box"
        )
    with blaming(_BOX_RULE):
        dim = whole_number("its length", len([(low, high) for low, high in box]))
    return Target("your density", dim, target, box)


def square(half_width: float) -> Box:
    """The box [-half_width, half_width]²."""
    return ((-half_width, half_width),) * 2


def doubles(values: object) -> Tensor:
    """A float64 tensor of constants."""
    return torch.as_tensor(values, dtype=torch.float64)
