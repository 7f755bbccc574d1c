"""What a sampler of this solver keeps in its file."""

from dataclasses import asdict, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rbds.bsde.diffusion import Grid
from rbds.bsde.settings import BaseSettings
from rbds.density.problem import Problem
from rbds.tools import archive


class Saved(NamedTuple):
    """Everything that a sampler is made from, apart from its density."""

    settings: BaseSettings
    grid: Grid
    own: list[str]  # the names of the parts that the user passed in
    weights: dict[str, Tensor]
    losses: list[float]
    evaluations: int
    signature: dict[str, Tensor]  # a few outputs, by which the network is known again


def write(path: archive.FilePath, kind: str, density: Problem, saved: Saved) -> None:
    """Write a sampler's file, with what the density needs in order to be known again."""
    details, sections = density.stored()
    details |= {
        "settings": _as_json(saved.settings),
        "grid": asdict(saved.grid),
        "own": saved.own,
        "evaluations": saved.evaluations,
    }
    sections |= {
        "model": saved.weights,
        "training": {"losses": torch.tensor(saved.losses, dtype=torch.float64, device="cpu")},
        "signature": saved.signature,
    }
    archive.write(path, kind, details, **sections)


def _as_json(settings: BaseSettings) -> dict[str, Any]:
    """The settings as plain values. A file holds no code, so it cannot hold a function β."""
    # `item` turns NumPy's numbers, which JSON cannot hold, into Python's.
    values = {f.name: np.array(getattr(settings, f.name)).item() for f in fields(settings)}
    if callable(settings.beta):
        if settings.beta is type(settings).beta:
            del values["beta"]  # the method's own function comes back as the default
        else:
            values["beta"] = None  # any other function comes back from its values on the grid
    return values


def read(stored: archive.Archive, settings: type[Any], device: torch.device) -> Saved:
    """What `write` was given, with the settings as an instance of the class `settings`."""
    times = stored.details["grid"]
    grid = Grid(times["horizon"], tuple(times["betas"]), tuple(times["clock"]))
    values = dict(stored.details["settings"])
    if "beta" in values and values["beta"] is None:
        noising_times = np.linspace(0, grid.horizon, grid.steps + 1)
        values["beta"] = partial(np.interp, xp=noising_times, fp=grid.betas[::-1])
    return Saved(
        settings=settings(**values),
        grid=grid,
        own=stored.details["own"],
        weights=stored.section("model", device),
        losses=stored.tensors["training.losses"].tolist(),
        evaluations=stored.details.get("evaluations", 0),  # files before format 7 have no count
        signature=stored.section("signature", device),
    )
