"""A user's log-density, checked in one place before anything is trained on it."""

from rbds.density.density import Density, Points, parse_names

__all__ = ["Density", "Points", "parse_names"]
