"""How hard a fit works, and a switch for each of its devices."""

from typing import NamedTuple


class Recipe(NamedTuple):
    """The defaults are those of `rbds.fit`."""

    effort: float = 1.0
    n_eff: int | None = None  # the effective draws that are wanted, if that is known
    # search
    lattice: bool = True
    peaks: bool = True
    variational: bool = True
    product: bool = True
    temper: bool = True
    # mixture
    most_components: int = 128  # that are grown from particles; a list of peaks may be longer
    triangular: bool = True
    diagonalisation: bool = True
    noncentring: bool = True
    arcsinh: bool = True
    # checking
    chains: bool = True
    defensive: bool = True
    # correctors
    train: bool = True  # False leaves the mixture alone, with no corrector of any kind
    target_scores: bool = True
    learn_variance: bool = True
    coordinate_network: bool = True
    hamiltonian: bool = True
    anneal: bool = True
    # later ones, which come last so that the order of the rest stays
    deflate: bool = True  # of the search
    network: bool = True  # False leaves the other correctors
    control_variate: bool = True  # of a fit without gradients
    lost_peaks: bool = True  # of the mixture
    last_refit: bool = True  # of the mixture
