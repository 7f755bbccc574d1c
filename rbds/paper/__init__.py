"""The paper's algorithm, with the paper's settings."""

from rbds.paper.sampler import Sampler, fit
from rbds.paper.settings import Settings
from rbds.paper.training import DivergedError

__all__ = ["DivergedError", "Sampler", "Settings", "fit"]
