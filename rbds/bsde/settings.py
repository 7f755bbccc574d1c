"""The settings that every method has: its time grid, and the course of its training."""

from dataclasses import Field, fields, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Self, get_args

from rbds.bsde.diffusion import Beta, Grid
from rbds.tools.checks import check_memory, one_of, positive_number, real_number, whole_number

Count = Annotated[int, "may be zero"]
Weight = Annotated[float, "may be zero"]
Share = Annotated[float, "from 0 to 1"]

# The memory that training takes, in float64 numbers.
_PER_WEIGHT = 6  # with its gradient, its average and the optimiser's moments
_PER_UNIT = 8  # for each state in a batch, since a loss differentiates the network twice
_PER_COORDINATE = 32  # of each state in a batch
_PER_TIME_STEP = 1000  # one for each of the paths that `path_loss` keeps by default
PER_LOSS = 4  # as a Python float in a list


def _check_beta(name: str, value: object) -> None:
    if not callable(value):  # the values of a function are checked when the grid is made
        positive_number(name, value)


# The check for each type of field. Any other field is a Literal, which lists its own choices.
_CHECKS: dict[Any, Any] = {
    bool: partial(one_of, choices=(True, False)),
    int: whole_number,
    float: positive_number,
    Count: partial(whole_number, minimum=0),
    Weight: real_number,
    Share: partial(real_number, high=1),
    Beta: _check_beta,
}


class BaseSettings:
    """The base of a frozen dataclass with at least these fields. Their types say what is valid."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]
    horizon: float
    beta: Beta
    time_steps: int
    train_steps: int
    width: int
    depth: int
    learning_rate: float
    final_learning_rate: float
    warmup_steps: int
    warmup_start: float
    weight_decay: float
    max_gradient_norm: float
    ema_decay: float
    ema_start: int

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type in _CHECKS:
                _CHECKS[field.type](field.name, value)
            else:
                one_of(field.name, value, choices=get_args(field.type))

    def but(self, **changes: Any) -> Self:
        """A copy with some settings changed."""
        known = [field.name for field in fields(self)]
        for name in changes:
            one_of("setting", name, known)
        return replace(self, **changes)

    def check_sizes(self, dim: int) -> None:
        """Refuse sizes at which a training in `dim` dimensions would pass the limit on memory."""
        weights = (self.width * self.depth + dim) * self.width
        check_memory(_PER_WEIGHT * weights, width=self.width, depth=self.depth)
        check_memory(_PER_TIME_STEP * self.time_steps, time_steps=self.time_steps)
        check_memory(PER_LOSS * self.train_steps, train_steps=self.train_steps)

    def _check_batch(self, states: int, dim: int, **sizes: int) -> None:
        """The same for a batch of so many `states`, which the settings `sizes` call for."""
        per_state = _PER_UNIT * self.width * self.depth + _PER_COORDINATE * dim
        check_memory(states * per_state, **sizes, width=self.width, depth=self.depth)

    def grid(self) -> Grid:
        """The time grid that these settings define."""
        return Grid.uniform(self.horizon, self.time_steps, self.beta)
