"""The paper's choice of the solver's parts, under a literal and a tuned reading of its settings."""

from rbds.bsde import DivergedError, Sampler
from rbds.paper.choice import fit
from rbds.paper.loss import total_loss
from rbds.paper.settings import Settings

__all__ = ["DivergedError", "Sampler", "Settings", "fit", "total_loss"]
