"""One solver for the reverse diffusion's FBSDE.

A method is a network, a rule for the training states, a loss and a step. One loop trains any of
them. `rbds.paper` and `rbds.mended` each choose parts, and so does `fit`, which needs no box.
"""

from rbds.bsde.adjoint.choice import fit
from rbds.bsde.adjoint.settings import Settings
from rbds.bsde.losses import Batch, draw_batch, euler_residuals, subpath_residuals
from rbds.bsde.networks import Model
from rbds.bsde.sampler import Paths, Sampler
from rbds.bsde.training import DivergedError

__all__ = [
    "Batch",
    "DivergedError",
    "Model",
    "Paths",
    "Sampler",
    "Settings",
    "draw_batch",
    "euler_residuals",
    "fit",
    "subpath_residuals",
]
