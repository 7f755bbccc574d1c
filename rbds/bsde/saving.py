"""What a sampler of this solver keeps in its file.

Before format 6 there is no box, no list of own parts and no signature, and the weights come with
tables that follow from the grid. A mended sampler then has its units, and no settings or grid.
"""

from dataclasses import asdict, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rbds.bsde.diffusion import Grid
from rbds.bsde.settings import BaseSettings
from rbds.density.bounds import Bounds
from rbds.density.box import HALF_WIDTH, Boxed, Units, box_of_witnesses
from rbds.density.function import LogProb
from rbds.density.witness import same_density
from rbds.tools import archive

_OLD_TABLES = ("betas", "clock", "features_of_time", "time_left")


class Saved(NamedTuple):
    """All but the density."""

    settings: BaseSettings
    grid: Grid
    own: list[str]  # the names of the parts that the user passed in
    weights: dict[str, Tensor]
    losses: list[float]
    signature: Tensor | None = None


def write(path: archive.FilePath, kind: str, density: Boxed, saved: Saved) -> None:
    s = saved.settings
    settings = {field.name: np.array(getattr(s, field.name)).item() for field in fields(s)}
    if callable(s.beta) and s.beta is type(s).beta:
        del settings["beta"]
    elif callable(s.beta):
        settings["beta"] = None  # the grid holds its values
    details = {"dim": density.dim, "settings": settings, "grid": asdict(saved.grid)}
    training = {"losses": density.box.new_tensor(saved.losses), "box": density.box}
    witness = density.witness | ({} if saved.signature is None else {"score": saved.signature})
    sections = {"model": saved.weights, "training": training, "witness": witness}
    archive.write(path, kind, details | {"own": saved.own}, **sections)


def read(
    stored: archive.Archive, settings: type[Any], log_prob: LogProb, device: torch.device
) -> tuple[Boxed, Saved]:
    details, values = stored.details, dict(stored.details.get("settings", {}))
    weights, training, witness, units = (
        stored.section(name, device) for name in ("model", "training", "witness", "units")
    )
    density = same_density(log_prob, Bounds(None, details["dim"], device), True, witness)
    times = details.get("grid") or asdict(settings().grid())
    grid = Grid(times["horizon"], tuple(times["betas"]), tuple(times["clock"]))
    if values.get("beta", 0) is None:
        knots = np.linspace(0, grid.horizon, grid.steps + 1)
        values["beta"] = partial(np.interp, xp=knots, fp=grid.betas[::-1])
    if (box := training.get("box")) is None:
        corners = witness["x"].new_tensor([[-HALF_WIDTH], [HALF_WIDTH]])
        box = Units(**units).outward(corners).T if units else box_of_witnesses(witness["x"])
    weights = {name: tensor for name, tensor in weights.items() if name not in _OLD_TABLES}
    saved = Saved(
        settings(**values), grid, details.get("own", []), weights, training["losses"].tolist()
    )
    return Boxed(density.function, box, witness), saved._replace(signature=witness.get("score"))
