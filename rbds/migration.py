"""Saved samplers of the BSDE solver from before format 6, brought up to date in memory.

Those have no box, no list of own parts and no signature, and their weights come with tables that
follow from the grid. A mended one has its units, and neither settings nor a grid.
"""

from dataclasses import asdict

import torch
from torch import Tensor

from rbds import mended
from rbds.density.box import HALF_WIDTH, Units
from rbds.tools.archive import Archive
from rbds.tools.checks import seeded
from rbds.tools.randomness import uniform

_TABLES = [f"model.{name}" for name in ("betas", "clock", "features_of_time", "time_left")]


def upgraded(stored: Archive) -> Archive:
    """The same sampler, as format 6 would hold it."""
    if "own" in stored.details:
        return stored
    details = {"own": [], "settings": {}, "grid": asdict(mended.Settings().grid())} | stored.details
    tensors = {name: tensor for name, tensor in stored.tensors.items() if name not in _TABLES}
    x = tensors["witness.x"]
    if units := stored.section("units", x.device):
        box = Units(**units).outward(x.new_tensor([[-HALF_WIDTH], [HALF_WIDTH]])).T
    else:
        box = _box_around(x)
    return Archive(stored.kind, details, tensors | {"density.box": box})


def _box_around(witnesses: Tensor) -> Tensor:
    """They were drawn uniformly on the box, with the seed 0, so the same draws give it back."""
    shares = uniform(seeded(0), *witnesses.shape)
    width = (witnesses.amax(0) - witnesses.amin(0)) / (shares.amax(0) - shares.amin(0))
    low = witnesses.amin(0) - width * shares.amin(0)
    return torch.stack([low, low + width], 1)
