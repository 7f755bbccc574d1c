"""The settings of the paper's sampler (its section 5.2 and Table 2)."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

from rbds.checks import one_of, positive_number, real_number, whole_number
from rbds.diffusion import Beta, Grid

Parametrisation = Literal["gradient", "direct", "hybrid"]
RolloutStart = Literal["train", "replay"]
Outside = Literal["keep", "clamp", "redraw"]


@dataclass(frozen=True)
class Settings:
    """Everything that defines a run. The defaults are the paper's, where it states them."""

    horizon: float = 2.6  #: T
    beta: Beta = 1.0  #: β, as a constant or a function of the noising time
    time_steps: int = 112  #: N
    train_steps: int = 2000  #: K
    parametrisation: Parametrisation = "gradient"  #: how Z is computed
    width: int = 96  #: units in each hidden layer
    depth: int = 4  #: hidden layers
    radius_feature: bool = False  #: whether ‖x‖ is an input
    rollout_weight: float = 0.75  #: λ_roll
    consistency_weight: float = 0.25  #: λ_cons, which only the hybrid Z uses
    gaussian_share: float = 0.5  #: ρ, the Gaussian part of the broad proposal
    broad_sd: float = 2.2  #: σ_broad
    replay_share: float = 0.2  #: η
    replay_paths: int = 384  #: paths in the replay buffer
    replay_every: int = 50  #: steps between two refreshes of the buffer
    clip: bool = True  #: whether Z is clipped
    clip_start: float = 4.0  #: the first clipping level κ
    clip_quantile: float = 0.98  #: the quantile of the size of Z that κ follows
    clip_margin: float = 1.35  #: κ aims at this multiple of the quantile
    clip_min: float = 1.5  #: the lowest κ
    clip_max: float = 20.0  #: the highest κ
    clip_smoothing: float = 0.97  #: the share of the old κ kept at each step
    learning_rate: float = 2e-3  #: the peak rate
    final_learning_rate: float = 1e-5  #: where the cosine ends
    warmup_steps: int = 100  #: length of the linear warm-up
    warmup_start: float = 0.1  #: the first rate, as a share of the peak
    weight_decay: float = 1e-6  #: AdamW's decay
    max_gradient_norm: float = 1.0  #: gradient clipping
    ema_decay: float = 0.995  #: decay of the average of the weights
    ema_start: int = 100  #: the step after which averaging starts

    # The paper leaves these unstated. The chapter on unstated choices measures each.
    batch_size: int = 256  #: m (our choice)
    rollout_length: int = 4  #: ℓ (our choice)
    rollout_batch: int = 64  #: rollouts in each step (our choice)
    rollout_start: RolloutStart = "train"  #: rollouts start from q_train or replay (our choice)
    hybrid_power: float = 4.0  #: p (our choice)
    detach_step: bool = False  #: whether gradients stop at the Euler step (our choice)
    outside_box: Outside = "redraw"  #: the fate of a broad state outside D (our choice)
    zero_last_layer: bool = False  #: whether the output layers start at zero (our choice)

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if field.type is bool:
                one_of(name, value, (True, False))
            elif field.type is int:
                whole_number(name, value, minimum=0 if name in _MAY_BE_ZERO else 1)
            elif name in _SHARES:
                real_number(name, value, high=1)
            elif name in _MAY_BE_ZERO:
                real_number(name, value)
            elif field.type is float or (name == "beta" and not callable(value)):
                positive_number(name, value)
            elif name != "beta":
                one_of(name, value, get_args(field.type))
        if self.rollout_weight and self.rollout_length > self.time_steps:
            raise ValueError(f"rollout_length must be at most time_steps = {self.time_steps}")
        if self.clip_min > self.clip_max:
            raise ValueError(f"clip_min must be at most clip_max = {self.clip_max}")

    @classmethod
    def for_target(cls, name: str, **changes: Any) -> "Settings":
        """Table 2's settings for one of the six targets, the defaults for any other."""
        return cls(**TABLE_2.get(name, {})).but(**changes)

    def but(self, **changes: Any) -> "Settings":
        """A copy with some settings changed."""
        for name in changes:
            one_of("setting", name, (field.name for field in fields(self)))
        return replace(self, **changes)

    def grid(self) -> Grid:
        """The time grid that these settings define."""
        return Grid.uniform(self.horizon, self.time_steps, self.beta)


_SHARES = {
    "gaussian_share",
    "replay_share",
    "clip_quantile",
    "clip_smoothing",
    "warmup_start",
    "ema_decay",
}
_MAY_BE_ZERO = {
    "train_steps",
    "rollout_weight",
    "consistency_weight",
    "final_learning_rate",
    "warmup_steps",
    "weight_decay",
    "ema_start",
}

# What each target changes. Where the paper is silent, the entry is marked as ours.
TABLE_2: dict[str, dict[str, Any]] = {
    "mixture": {"horizon": 3.2, "parametrisation": "direct", "rollout_weight": 0.0},
    "spaced_mixture": {"beta": 2.0, "parametrisation": "direct"},
    "quartic": {"train_steps": 5000, "rollout_start": "replay"},  # ours
    "correlated_gaussian": {"train_steps": 3000, "rollout_start": "replay"},  # ours
    "rings": {
        "horizon": 3.0,
        "beta": 1.1,
        "parametrisation": "hybrid",
        "radius_feature": True,
        "detach_step": True,  # ours
    },
}
