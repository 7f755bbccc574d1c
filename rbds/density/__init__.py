"""A user's log-density as one immutable object, and the errors for one that is not sound.

Throughout this folder, x is a point in the user's space, and y is the unconstrained point that
`Bounds` maps to it. Start with `density.py`, which puts the other files together.
"""

from rbds.density.density import Density
from rbds.density.names import parse_names
from rbds.density.points import Points

__all__ = ["Density", "Points", "parse_names"]
