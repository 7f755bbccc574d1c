"""The whole method on one screen."""

from functools import partial

from torch import Generator

from rbds.bsde.adjoint.choice import MAX_DIM as MOST_SOLVER_DIM
from rbds.density import Density
from rbds.ladder.checking import ADVICE, defend, diagnose
from rbds.ladder.correctors.annealing import try_annealing
from rbds.ladder.correctors.hamiltonian import try_hamiltonian
from rbds.ladder.correctors.solver import Solver, try_solver
from rbds.ladder.correctors.trials import Trials
from rbds.ladder.cost_model import MARGIN, ROUGH, annealed_enough, corrected_enough
from rbds.ladder.mixture.shortcut import from_peaks
from rbds.ladder.recipe import Recipe
from rbds.ladder.reference import fit_reference
from rbds.ladder.sampler import WITNESSES, Fitted, Keep, draft
from rbds.ladder.subset_simulation import subset_simulation
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.search import search


def climb(
    density: Density, cloud: Cloud, recipe: Recipe, rng: Generator, keep: Keep = None
) -> Fitted:
    """Climb the ladder, as far as the first rung whose KL is small enough.

    `keep` is handed each draft, in case the fit is stopped.
    """
    # The search, and then units and a reference in them: tables, or a mixture of Gaussians.
    found = search(density, cloud, recipe.plan, rng, partial(from_peaks, recipe))
    reference, sample, drift, easy = fit_reference(density, found, recipe, rng, keep)
    reference, sample, tail = defend(density, reference, sample, recipe, rng, easy)

    # The correctors, from the cheapest to the dearest.
    trials = Trials(density, reference, sample, tail, rng, partial(draft, keep, sample))
    aim = corrected_enough(recipe)
    if recipe.correct and reference.components.margins is None:  # tables are kept only if good
        if recipe.hamiltonian and trials.kl > aim / MARGIN:
            try_hamiltonian(trials, aim)
        if recipe.anneal and trials.kl > ROUGH and density.dim <= MOST_SOLVER_DIM:
            try_annealing(trials, annealed_enough(recipe))
        if trials.kl > ROUGH and density.dim <= MOST_SOLVER_DIM:
            try_solver(trials, MARGIN * ROUGH, recipe.effort)

    # The checks, by chains that go where the draws may not.
    density.meter.announce("checking")
    best = trials.best
    if isinstance(best.corrector, Solver):
        checks = {"drift of log Z": drift} | found.checks(listed=False)
        evidence = best.corrector.evidence(ADVICE, rng)._replace(checks=checks)
    else:
        if best.components is not reference.components:  # annealing has started from a Gaussian
            tail = subset_simulation(density, best._replace(corrector=None), sample, rng)
        evidence = diagnose(density, best, sample, found, drift, tail, rng)
    return Fitted(best, evidence, sample.resample(WITNESSES, rng))
