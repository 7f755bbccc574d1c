"""The other approaches that the paper discusses, on the paper's targets, T and β."""

from functools import partial
from typing import cast

import torch
from torch import Generator, Tensor
from tqdm import tqdm

from rbds.baselines import learned, score_estimates
from rbds.bsde.diffusion import Control, Grid
from rbds.bsde.method import Method
from rbds.bsde.paths import transport
from rbds.bsde.states import States
from rbds.bsde.steps import euler
from rbds.bsde.training import train
from rbds.density.box import Units
from rbds.experiments.paper_runs import DRAWS, FIRST_STEPS, Options, rounded
from rbds.experiments.run import Record
from rbds.paper import DivergedError, Settings
from rbds.paper.networks import Model
from rbds.paper.states import BroadAndReplayed
from rbds.targets import Target
from rbds.targets.base import doubles
from rbds.targets.diagnostics import reference, scores
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal


def _draw(control: Control, grid: Grid, dim: int, generator: Generator) -> Tensor:
    starts = normal(generator, DRAWS, dim, dtype=torch.float32).split(500)
    return torch.cat([transport(control, grid, x, generator)[0] for x in starts])


def _scored(x: Tensor, target: Target, seed: int) -> Record:
    if not bool(x.isfinite().all()):
        return {"diverged_at": 0}
    return scores(x, reference(target))._asdict() | (
        {"points": rounded(x[:2000])} if seed == 0 else {}
    )


def run_rdmc(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """Reverse diffusion Monte Carlo: with Langevin chains if the settings name any."""
    generator = seeded(seed)
    s = settings
    grid = Grid.uniform(s["horizon"], s["time_steps"], s["beta"])
    if "chains" in s:
        inner = s["candidates"], s["chains"], s["moves"], s["step"]
        control = score_estimates.langevin_control(target.log_prob, grid, *inner, generator)
    else:
        control = score_estimates.importance_control(
            target.log_prob, grid, s["candidates"], generator
        )
    return _scored(_draw(control, grid, target.dim, generator), target, seed)


def assemble(
    kind: str, target: Target, options: Options, rng: Generator
) -> tuple[Method, Settings]:
    """The untrained method "pinn", "deep_bsde" or "follmer", and its settings.

    The options are the paper's settings, and two of our own. With `use_box`, Deep BSDE paths start
    from q_train. With `capped`, the PINN is sampled with `learned.capped_z`.
    """
    s = Settings(**{k: v for k, v in options.items() if k not in ("use_box", "capped")})
    if kind == "pinn":  # its loss never sees a clipped Z, so it must not be sampled through one
        s = s.but(clip=False)
    form, loss = {
        "pinn": (Model, learned.pinn_loss),
        "deep_bsde": (learned.WholePaths, learned.terminal_loss),
        "follmer": (learned.WholePaths, learned.follmer_loss),
    }[kind]
    model = form(target.log_prob, target.dim, s, s.grid(), rng)
    box = doubles(target.box)
    q_train = BroadAndReplayed(model, box, partial(learned.capped_z, model))
    starts = learned.Starts(target.dim, q_train if options.get("use_box") else None)
    states: States = q_train if kind == "pinn" else starts
    return Method(model, states, loss, euler, Units.unchanged(box)), s


def run_learned(kind: str, target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """Train one of the learned baselines, and score its draws."""
    generator = seeded(seed)
    method, s = assemble(kind, target, settings, generator)
    try:
        losses = list(tqdm(train(method, s, generator), kind, s.train_steps, disable=not progress))
    except DivergedError as error:
        return {"diverged_at": error.step}
    model = cast(Model, method.model)
    with torch.no_grad():
        if kind == "follmer":
            x = learned.follmer_paths(model, DRAWS, generator)[0]
        elif kind == "deep_bsde":
            x = _draw(partial(learned.terminal_z, model), model.grid, target.dim, generator)
        else:
            z = partial(learned.capped_z, model) if settings.get("capped") else model.control
            x = _draw(z, model.grid, target.dim, generator)
    return _scored(x, target, seed) | {"first_steps": losses[:FIRST_STEPS]}
