"""The settings of the paper's sampler (its section 5.2 and Table 2)."""

from dataclasses import dataclass
from typing import Any, Literal

from rbds.bsde.diffusion import Beta
from rbds.bsde.settings import BaseSettings, Count, Share, Weight
from rbds.tools.checks import check_memory, one_of

Parametrisation = Literal["gradient", "direct", "hybrid"]
RolloutStart = Literal["train", "replay"]
Outside = Literal["keep", "clamp", "redraw"]


@dataclass(frozen=True)
class Settings(BaseSettings):
    """Everything that defines a run.

    `Settings.literal` is the paper as written. `Settings.for_target` is a reading that we tuned
    towards its printed results, and the defaults below belong to that reading.
    """

    horizon: float = 2.6  #: T
    beta: Beta = 1.0  #: β, as a constant or a function of the noising time
    time_steps: int = 112  #: N
    train_steps: Count = 2000  #: K
    parametrisation: Parametrisation = "gradient"  #: how Z is computed
    width: int = 96  #: units in each hidden layer
    depth: int = 4  #: hidden layers
    radius_feature: bool = False  #: whether ‖x‖ is an input
    rollout_weight: Weight = 0.75  #: λ_roll
    consistency_weight: Weight = 0.25  #: λ_cons, which only the hybrid Z uses
    gaussian_share: Share = 0.5  #: ρ, the Gaussian part of the broad proposal
    broad_sd: float = 2.2  #: σ_broad
    replay_share: Share = 0.2  #: η
    replay_paths: int = 384  #: paths in the replay buffer
    replay_every: int = 50  #: steps between two refreshes of the buffer
    clip: bool = True  #: whether Z is clipped
    clip_start: float = 4.0  #: the first clipping level κ
    clip_quantile: Share = 0.98  #: the quantile of the size of Z that κ follows
    clip_margin: float = 1.35  #: κ aims at this multiple of the quantile
    clip_min: float = 1.5  #: the lowest κ
    clip_max: float = 20.0  #: the highest κ
    clip_smoothing: Share = 0.97  #: the share of the old κ kept at each step
    learning_rate: float = 2e-3  #: the peak rate
    final_learning_rate: Weight = 1e-5  #: where the cosine ends
    warmup_steps: Count = 100  #: length of the linear warm-up
    warmup_start: Share = 0.1  #: the first rate, as a share of the peak
    weight_decay: Weight = 1e-6  #: AdamW's decay
    max_gradient_norm: float = 1.0  #: gradient clipping
    ema_decay: Share = 0.995  #: decay of the average of the weights
    ema_start: Count = 100  #: the step after which averaging starts

    # The paper leaves these unstated, except that its equation for q_broad means "keep".
    batch_size: int = 256  #: m (our choice)
    rollout_length: int = 4  #: ℓ (our choice)
    rollout_batch: int = 64  #: rollouts in each step (our choice)
    rollout_start: RolloutStart = "train"  #: rollouts start from q_train or replay (our choice)
    hybrid_power: float = 4.0  #: p (our choice)
    detach_step: bool = False  #: whether gradients stop at the Euler step (our choice)
    outside_box: Outside = "redraw"  #: the fate of a broad state outside D (the paper keeps it)
    zero_last_layer: bool = False  #: whether the output layers start at zero (our choice)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rollout_weight and self.rollout_length > self.time_steps:
            raise ValueError(f"rollout_length must be at most time_steps = {self.time_steps}")
        if self.clip_min > self.clip_max:
            raise ValueError(f"clip_min must be at most clip_max = {self.clip_max}")

    def check_sizes(self, dim: int) -> None:
        super().check_sizes(dim)
        self._check_batch(self.batch_size, dim, batch_size=self.batch_size)
        if self.rollout_weight:
            rollouts = {"rollout_batch": self.rollout_batch, "rollout_length": self.rollout_length}
            self._check_batch(self.rollout_batch * self.rollout_length, dim, **rollouts)
        if self.replay_share:
            self._check_batch(self.replay_paths, dim, replay_paths=self.replay_paths)
            # The buffer is float32, but two more are held while it is refreshed.
            replayed = 2 * self.replay_paths * self.time_steps * dim
            check_memory(replayed, replay_paths=self.replay_paths, time_steps=self.time_steps)

    @classmethod
    def literal(cls, name: str, **changes: Any) -> "Settings":
        """The paper as written, for one of its six targets. All six share the unstated settings."""
        one_of("target of the paper", name, _STATED)
        return cls(**_STATED[name], **_PLAIN_READING).but(**changes)

    @classmethod
    def for_target(cls, name: str, **changes: Any) -> "Settings":
        """Settings that we tuned, target by target, towards the values printed in Table 2.

        They depart from the paper: broad states stay inside D, and on two targets rollouts start
        on-policy. A name that is not one of the six gets the defaults.
        """
        return cls(**_STATED.get(name, {}), **_TUNED.get(name, {})).but(**changes)


# What the paper's section 5.2 and Table 2 state for each target.
_STATED: dict[str, dict[str, Any]] = {
    "mixture": {"horizon": 3.2, "parametrisation": "direct", "rollout_weight": 0.0},
    "spaced_mixture": {"beta": 2.0, "parametrisation": "direct"},
    "quartic": {},
    "correlated_gaussian": {},
    "banana": {},
    "rings": {"horizon": 3.0, "beta": 1.1, "parametrisation": "hybrid", "radius_feature": True},
}

# What the literal reading takes where the paper is silent, each with its reason. These were fixed
# before any run, and must never be changed to improve a result.
_PLAIN_READING: dict[str, Any] = {
    "outside_box": "keep",  # the equation for q_broad has a whole Gaussian
    "train_steps": 2000,  # the only K that Table 2 gives
    "rollout_start": "train",  # Figure 1 feeds both residuals from q_train
    "detach_step": False,  # the loss is minimised as written, and no equation stops a gradient
    "zero_last_layer": False,  # no special start is mentioned
    "batch_size": 256,  # a common size
    "rollout_length": 4,  # "short", beside 112 steps
    "rollout_batch": 64,  # so that both losses see the same number of Euler steps
    "hybrid_power": 2.0,  # the least whole power that needs an exponent
}

# What the tuned reading changes. We searched until each W1 came within twice the printed value.
_TUNED: dict[str, dict[str, Any]] = {
    "quartic": {"train_steps": 5000, "rollout_start": "replay"},
    "correlated_gaussian": {"train_steps": 3000, "rollout_start": "replay"},
    "rings": {"detach_step": True},
}
