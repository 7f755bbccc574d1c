"""How closely a search looks, and a switch for each of its parts."""

from typing import NamedTuple


class Plan(NamedTuple):
    """The switches serve the book's ablations."""

    effort: float = 1.0
    thorough: bool = False  # whether to temper with more particles and moves, whatever the density
    lattice: bool = True
    deflate: bool = True
    peaks: bool = True  # False leaves the sample to tempering alone
    temper: bool = True
