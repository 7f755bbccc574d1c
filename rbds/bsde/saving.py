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
    """All but the density."""

    settings: BaseSettings
    grid: Grid
    own: list[str]  # the names of the parts that the user passed in
    weights: dict[str, Tensor]
    losses: list[float]
    signature: dict[str, Tensor]  # a few outputs, by which the network is known again


def write(path: archive.FilePath, kind: str, density: Problem, saved: Saved) -> None:
    s, grid, own, weights, losses, signature = saved
    settings = {field.name: np.array(getattr(s, field.name)).item() for field in fields(s)}
    if callable(s.beta):
        settings["beta"] = None  # the grid holds its values
        if s.beta is type(s).beta:
            del settings["beta"]  # the method's own function comes back as the default
    details, sections = density.stored()
    details |= {"settings": settings, "grid": asdict(grid), "own": own}
    training = {"losses": torch.tensor(losses, dtype=torch.float64, device="cpu")}
    archive.write(
        path, kind, details, model=weights, training=training, signature=signature, **sections
    )


def read(stored: archive.Archive, settings: type[Any], device: torch.device) -> Saved:
    details = stored.details
    values = stored.details["settings"]
    times = stored.details["grid"]
    weights = stored.section("model", device)
    signature = stored.section("signature", device)
    grid = Grid(times["horizon"], tuple(times["betas"]), tuple(times["clock"]))
    if values.get("beta", 0) is None:
        knots = np.linspace(0, grid.horizon, grid.steps + 1)
        values = values | {"beta": partial(np.interp, xp=knots, fp=grid.betas[::-1])}
    losses = stored.tensors["training.losses"].tolist()
    return Saved(settings(**values), grid, details["own"], weights, losses, signature)
