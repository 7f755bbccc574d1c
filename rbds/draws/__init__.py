"""Weighted draws, which every sampler returns: their checks, their summary and their plot."""

from rbds.draws.draws import Draws, ReliabilityWarning

__all__ = ["Draws", "ReliabilityWarning"]
