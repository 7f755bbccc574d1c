"""Our repair of the paper's sampler: its FBSDE, with another choice of the solver's parts."""

from rbds.bsde import DivergedError, Sampler
from rbds.mended.choice import fit
from rbds.mended.loss import total_loss
from rbds.mended.settings import Settings

__all__ = ["DivergedError", "Sampler", "Settings", "fit", "total_loss"]
