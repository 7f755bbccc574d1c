"""What the runs of `rbds.bsde.fit` measure, alone and beside the paper's and the mended sampler."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Generator, Tensor
from tqdm import tqdm

from rbds import bsde, mended, paper
from rbds.bsde.own_parts import StatesFunction
from rbds.bsde.settings import BaseSettings
from rbds.bsde.states import noised
from rbds.bsde.training import train
from rbds.density import parse_names
from rbds.density.bounds import Bounds
from rbds.density.box import Units
from rbds.draws import Draws
from rbds.experiments.ingredients import variant
from rbds.experiments.mending_runs import with_box
from rbds.experiments.paper_runs import DRAWS, Options, rounded, trace, weight_scores
from rbds.experiments.run import Record
from rbds.mcmc.particles import Particles
from rbds.targets import PAPER_NAMES, Target, reference, scores
from rbds.targets.propagation import total_variation
from rbds.tools.checks import one_of, seeded

_LOOKS, _PATHS_IN_A_LOOK = 6, 1024  # at the ELBO during training, with half the steps at each


def _drawn(target: Target, sampler: bsde.Sampler, count: int, seed: int) -> tuple[Draws, Record]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        draws = sampler.sample(count, seed=seed)
    record = {"warnings": [str(warning.message) for warning in caught], **trace(sampler.losses)}
    record |= {"elbo": draws.elbo, "eubo": draws.eubo, "ess": draws.ess, "log_z": draws.log_z}
    if target.exact is not None:
        blocks = draws.particles.split(DRAWS)
        record["w1"] = sum(scores(x, reference(target)).w1 for x in blocks) / len(blocks)
        record |= weight_scores(target, draws)
    return draws, record


def run_bsde(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """The fit as a user would call it, with the warnings that they would see."""
    start = time.thread_time()
    options = {k: v for k, v in settings.items() if k != "draws"}
    sampler = bsde.fit(target.log_prob, target.dim, seed=seed, progress=progress, **options)
    record: Record = {"fit_seconds": time.thread_time() - start, "train_steps": len(sampler.losses)}
    record["evaluations"] = sampler._density.density.meter.evaluations  # type: ignore[attr-defined]
    draws, said = _drawn(target, sampler, settings["draws"], seed)
    return record | said | {"points": rounded(draws.particles[:2000, :2])}


def _exact_states(target: Target, units: Units, s: BaseSettings) -> StatesFunction:
    """Draws of the noised target, in place of those that a method has to find for itself."""
    clock = torch.tensor(s.grid().clock, dtype=torch.float64)

    def states(t: Tensor, rng: Generator) -> Tensor:
        assert target.exact is not None
        i = (t / s.horizon * s.time_steps).round().long()
        return units.outward(noised(units.inward(target.exact(len(t), rng)), clock[i], rng))

    return states


def _boxed_fit(target: Target, name: str, exact_states: bool) -> Callable[..., bsde.Sampler]:
    """The mended `fit`, or the paper's: as written for its own targets, or with a direct Z."""
    boxed = with_box(target)
    s = paper.Settings(parametrisation="direct")
    box = torch.tensor(boxed.box, dtype=torch.float64)
    if name == "mended":
        states = _exact_states(target, Units.of(box), mended.Settings())
        return partial(mended.fit, boxed, states=states if exact_states else None)
    s = paper.Settings.literal(target.name) if target.name in PAPER_NAMES else s
    states = _exact_states(target, Units.unchanged(box), s)
    return partial(paper.fit, boxed, s, states=states if exact_states else None)


def run_compared(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """One of the three samplers, for a fixed number of steps. In the plane, with its true error."""
    one_of("sampler", name := settings["sampler"], ("paper", "mended", "bsde"))
    fit: Callable[..., bsde.Sampler] = partial(bsde.fit, target.log_prob, target.dim)
    if name != "bsde":
        fit = _boxed_fit(target, name, settings["exact_states"])
    try:
        start = time.thread_time()
        sampler = fit(train_steps=settings["train_steps"], seed=seed, progress=progress)
        record: Record = {"fit_seconds": time.thread_time() - start}
        draws, said = _drawn(target, sampler, settings["draws"], seed)
    except bsde.DivergedError as error:
        return {"diverged_at": error.step, **trace(error.losses)}
    if target.dim == 2 and target.log_z is not None:
        shortfall = -(draws.log_weights - target.log_z).clamp_max(0).expm1()
        record |= {
            "tv": total_variation(sampler._method, target.log_z),
            "path_tv": shortfall.mean(),
        }
    return record | said | {"log_weight_sd": draws.log_weights.std()}


@cache
def _tempered(target: Target, scale: float, effort: float, seed: int) -> tuple[Particles, float]:
    """The particles that all variants of one seed start from, and the seconds that they took."""
    start = time.thread_time()
    bounds = Bounds(None, target.dim, torch.device("cpu"))
    names = parse_names(None, target.dim)
    particles = Particles.of(target.log_prob, bounds, names, True, scale, effort, seeded(seed))
    return particles, time.thread_time() - start


def run_variant(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """One round of `rbds.bsde.fit` with something changed, and its ELBO as the time goes by."""
    changes = dict(settings)
    rng = seeded(seed + 2**32)
    losses = list[float]()
    scale, effort, count = (changes.pop(key) for key in ("init_scale", "effort", "draws"))
    particles, seconds = _tempered(target, scale, effort, seed)
    method, s = variant(replace(particles), rng, **changes)
    looks = set(np.geomspace(s.train_steps / 2**_LOOKS, s.train_steps / 2, _LOOKS).round())
    record: Record = {"tempering_seconds": seconds, "fit_seconds": 0.0, "progress": []}
    start = time.thread_time()
    try:
        for _ in tqdm(train(method, s, rng, losses), total=s.train_steps, disable=not progress):
            record["fit_seconds"] += time.thread_time() - start
            if "loss" in changes and len(losses) in looks:
                elbo = method.draw(_PATHS_IN_A_LOOK, seeded(seed))[1].mean()
                record["progress"].append((record["fit_seconds"], elbo))
            start = time.thread_time()
    except bsde.DivergedError as error:
        return record | {"diverged_at": error.step, **trace(losses)}
    x, log_weights = method.draw(count, seeded(seed))
    if not bool(x.isfinite().all() & (log_weights < torch.inf).all()):
        return record | {"diverged_at": s.train_steps, **trace(losses)}
    draws = Draws(x, log_weights, particles.names)
    record |= {"elbo": draws.elbo, **trace(losses)}
    return record | (weight_scores(target, draws) if target.exact else {})
