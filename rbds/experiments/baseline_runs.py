"""The other approaches that the paper discusses, on the paper's targets, T and β."""

from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor
from tqdm import tqdm

from rbds.baselines import learned
from rbds.baselines.score_estimates import importance_control
from rbds.bsde.diffusion import Control, Grid
from rbds.bsde.method import Method
from rbds.bsde.paths import transport
from rbds.bsde.states import States
from rbds.bsde.steps import euler
from rbds.bsde.training import train
from rbds.density.box import Units
from rbds.experiments.measures import DRAWS, Options, diagnostics, rounded, runner, trace
from rbds.experiments.run import Record
from rbds.paper import Settings
from rbds.paper.networks import Model
from rbds.paper.states import BroadAndReplayed
from rbds.targets import Target
from rbds.targets.base import doubles
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

_AT_ONCE = 500  # draws, each of which may weigh thousands of candidates
_PARTS = {  # the model and the loss of each learned approach
    "pinn": (Model, learned.pinn_loss),
    "deep_bsde": (learned.WholePaths, learned.terminal_loss),
    "follmer": (learned.WholePaths, learned.follmer_loss),
}


def _draw(control: Control, grid: Grid, dim: int, rng: Generator) -> Tensor:
    starts = normal(rng, DRAWS, dim, dtype=torch.float32).split(_AT_ONCE)
    return torch.cat([transport(control, grid, x, rng)[0] for x in starts])


def _scored(target: Target, x: Tensor) -> Record:
    if not x.isfinite().all():
        return {"diverged_at": 0}
    return {"points": rounded(x), **diagnostics(target, x)}


@runner
def run_rdmc(
    target: Target,
    seed: int,
    progress: bool,
    horizon: float,
    time_steps: int,
    beta: float,
    candidates: int,
) -> Record:
    """Reverse diffusion Monte Carlo, with importance sampling."""
    rng = seeded(seed)
    grid = Grid.uniform(horizon, time_steps, beta)
    control = importance_control(target.log_prob, grid, candidates, rng)
    return _scored(target, _draw(control, grid, target.dim, rng))


def assemble(
    kind: str, target: Target, options: Options, rng: Generator
) -> tuple[Method, Settings]:
    """The untrained method "pinn", "deep_bsde" or "follmer", and its settings.

    The options are the paper's settings, and `use_box`, with which Deep BSDE paths start from
    q_train.
    """
    options = dict(options)
    use_box = options.pop("use_box", False)
    if kind == "pinn":  # its loss never sees a clipped Z, so it must not be sampled through one
        options["clip"] = False
    s = Settings(**options)
    form, loss = _PARTS[kind]
    model = form(target.log_prob, target.dim, s, s.grid(), rng)
    box = doubles(target.box)
    q_train = BroadAndReplayed(model, box, partial(learned.capped_z, model))
    starts = learned.Starts(target.dim, q_train if use_box else None)
    states: States = q_train if kind == "pinn" else starts
    return Method(model, states, loss, euler, Units.unchanged(box)), s


@runner
def run_learned(
    target: Target, seed: int, progress: bool, kind: str, capped: bool = False, **options: Any
) -> Record:
    """Train one of the learned baselines, and score its draws, for which Z may be `capped`."""
    rng = seeded(seed)
    method, s = assemble(kind, target, options, rng)
    losses = list(tqdm(train(method, s, rng), total=s.train_steps, disable=not progress))
    model: Any = method.model
    control = model.control
    if kind == "deep_bsde":
        control = partial(learned.terminal_z, model)
    if capped:
        control = partial(learned.capped_z, model)
    with torch.no_grad():
        if kind == "follmer":
            x, _ = learned.follmer_paths(model, DRAWS, rng)
        else:
            x = _draw(control, model.grid, target.dim, rng)
    return _scored(target, x) | trace(losses)
