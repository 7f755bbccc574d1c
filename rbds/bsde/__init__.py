"""One solver for the reverse diffusion's FBSDE.

A method is four parts: a network, a rule for the training states, a loss and a step. One loop
trains any method, and one `Sampler` serves it. `rbds.paper` and `rbds.mended` each choose parts.
"""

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
    "draw_batch",
    "euler_residuals",
    "subpath_residuals",
]
