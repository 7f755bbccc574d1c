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

# The tables that old files hold among the weights, and that a model now makes from its grid.
_TABLES = ("model.betas", "model.clock", "model.features_of_time", "model.time_left")


def upgraded(stored: Archive) -> Archive:
    """The same sampler, as format 6 would hold it."""
    if "own" in stored.details:  # only format 6 lists the user's own parts
        return stored
    defaults = {"own": [], "settings": {}, "grid": asdict(mended.Settings().grid())}
    tensors = {name: tensor for name, tensor in stored.tensors.items() if name not in _TABLES}
    tensors["density.box"] = _box(stored)
    return Archive(stored.kind, defaults | stored.details, tensors)


def _box(stored: Archive) -> Tensor:
    """The box (dim, 2), from the units of a mended sampler or the witnesses of the paper's."""
    witnesses = stored.tensors["witness.x"]
    units = stored.section("units", witnesses.device)
    if units:
        corners = witnesses.new_tensor([[-HALF_WIDTH], [HALF_WIDTH]])
        return Units(**units).outward(corners).T

    # The witnesses were drawn uniformly on the box, with the seed 0. The same seed tells at which
    # share of the box's width each of them lies.
    shares = uniform(seeded(0), *witnesses.shape)
    width = (witnesses.amax(0) - witnesses.amin(0)) / (shares.amax(0) - shares.amin(0))
    low = witnesses.amin(0) - width * shares.amin(0)
    return torch.stack([low, low + width], 1)
