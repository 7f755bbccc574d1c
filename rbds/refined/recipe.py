"""How hard a fit works, and the devices that the book switches off to show what each one buys."""

from typing import NamedTuple


class Recipe(NamedTuple):
    """The defaults are those of `rbds.fit`."""

    effort: float = 1.0
    n_eff: int | None = None  # the effective draws that are wanted, if that is known
    # search
    sweep: bool = True
    peaks: bool = True
    settle: bool = True
    slices: bool = True
    temper: bool = True
    # mixture
    most_charts: int = 128  # that are grown from particles; a list of peaks may be longer
    bend: bool = True
    turn: bool = True
    stretch: bool = True
    warp: bool = True
    # validate
    chains: bool = True
    guards: bool = True
    # diffusion
    train: bool = True  # False leaves the mixture alone, with no glide or annealing either
    target_scores: bool = True
    learn_variance: bool = True
    coordinate_network: bool = True
    glide: bool = True
    anneal: bool = True
    # later ones, which come last so that the order of the rest stays
    deflate: bool = True  # of the search
    network: bool = True  # False leaves the glide and the annealing
