"""The settings that every method has: its time grid, and the course of its training."""

from dataclasses import Field, fields, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Self, get_args

from rbds.bsde.diffusion import Beta, Grid
from rbds.tools.checks import one_of, positive_number, real_number, whole_number

Count = Annotated[int, "may be zero"]
Weight = Annotated[float, "may be zero"]
Share = Annotated[float, "from 0 to 1"]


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

    def grid(self) -> Grid:
        """The time grid that these settings define."""
        return Grid.uniform(self.horizon, self.time_steps, self.beta)
