"""Weighted draws, which every sampler returns: their checks, their summary and their plot."""

from rbds.draws.draws import Draws
from rbds.draws.reliability import ReliabilityWarning

__all__ = ["Draws", "ReliabilityWarning"]
