"""Paying in gradients, draw by draw, for what the mixture and the kernel have not learnt."""

from torch import Generator

from rbds.density import Density, Points
from rbds.mcmc.moves import find_stride
from rbds.mcmc.sample import MOST_DIM_IN_FULL, Sample, round_size
from rbds.refined.correctors.annealing import Annealing
from rbds.refined.correctors.hamiltonian import Hamiltonian
from rbds.refined.cost_model import SOUND
from rbds.refined.proposal import Proposal, weigh
from rbds.refined.recipe import Recipe

WILD = 2.0  # what thin places may add to the mean squared weight before a corrector repays
_ROUGH = 0.7  # nats of KL, which leave an ESS near the tenth at which we warn
_SMOOTH = 0.25  # the KL at which a walk is long enough
_WORTH_IT = 0.8  # the factor by which a longer walk must shrink the KL
_KICKS = (3, 6, 9, 14, 20, 30)
_ANGLE = 0.6  # of the turn between two kicks: a tenth of a circle
_FINER = 0.7  # the factor on an angle that proves too coarse
_MOST_FAILURES = 2  # longer paths that may gain nothing before the trials end
_FEWEST_STAGES = 8
_MOST_STAGES = 128
_LEAPS = 8  # long moves, since it is the slow directions that the mixture gets wrong
_CAUTION = 0.8  # a rejected move wastes a stage, so the step is shorter than a chain's would be


def add_corrector(
    density: Density,
    proposal: Proposal,
    sample: Sample,
    recipe: Recipe,
    rng: Generator,
    wild: bool = False,
) -> Proposal:
    """Give a rough proposal, or one with `wild` tails, a corrector with nothing to learn.

    Hamiltonian importance sampling takes some ten gradients a draw, and suits many slight skews.
    Annealing takes hundreds, and suits any model. Each is kept only if it helps.
    """
    kl = max(sample.kl, SOUND) if wild else sample.kl
    bearable = SOUND if proposal.corrector is None else _ROUGH
    if not recipe.train or proposal.components.margins is not None or kl < bearable:
        return proposal
    chains = sample.resample(max(round_size(density.dim) // 16, 128), rng)
    if recipe.hamiltonian:
        proposal, kl = _hamiltonian(density, proposal, kl, chains, rng)
    if recipe.anneal and kl > _ROUGH and density.dim <= MOST_DIM_IN_FULL:
        density.meter.announce("annealing, which is slow: see rbds.bsde.fit")
        proposal = _annealed(density, proposal, kl, chains, recipe.effort, rng)
    return proposal


def _tried(density: Density, proposal: Proposal, chains: Points, rng: Generator) -> float:
    return weigh(density, proposal, chains, rng, count=2 * len(chains.x)).kl


def _hamiltonian(
    density: Density, best: Proposal, kl: float, chains: Points, rng: Generator
) -> tuple[Proposal, float]:
    """Lengthen the path while it is rough. A long one is costly, and may stay rougher."""
    angle = _ANGLE
    failures = 0
    for kicks in _KICKS:
        tried: list[tuple[float, float, Proposal]] = []
        for turn in (angle, _FINER * angle):
            if not tried or not tried[0][0] < _WORTH_IT * kl:
                longer = Proposal(best.components, best.coordinates, Hamiltonian(kicks, turn))
                tried.append((_tried(density, longer, chains, rng), turn, longer))
        found, angle, longer = min(tried, key=lambda trial: trial[0])
        if found < _WORTH_IT * kl:
            best = longer
            kl = found
        else:
            failures += 1
        if failures > _MOST_FAILURES:
            break
        if kl < (_SMOOTH if kicks < _KICKS[2] else 2 * _SMOOTH):
            break
    return best, kl


def _annealed(
    density: Density, best: Proposal, kl: float, chains: Points, effort: float, rng: Generator
) -> Proposal:
    plain = Proposal(best.components, best.coordinates)
    starts = plain.coordinates.pull(chains)
    stride = find_stride(plain.target(density), starts, plain.components, _LEAPS, rng)
    stride = stride._replace(step=_CAUTION * stride.step)
    stages = _FEWEST_STAGES
    while stages <= effort * _MOST_STAGES and kl > _SMOOTH:
        annealed = plain._replace(corrector=Annealing(stages, stride))
        found = _tried(density, annealed, chains, rng)
        if found < _WORTH_IT * kl:
            best = annealed
            kl = found
        stages *= 2
    return best
