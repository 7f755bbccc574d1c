"""Paying in gradients, draw by draw, for what the mixture and the kernel have not learnt."""

from torch import Generator

from rbds.density import Density, Points
from rbds.mcmc.moves import find_stride
from rbds.refined.annealing import Annealing
from rbds.refined.glide import Glide
from rbds.refined.proposal import MOST_DIM_IN_FULL, Proposal, Sample, round_size, weigh
from rbds.refined.recipe import Recipe
from rbds.refined.thrift import SOUND

WILD = 2.0  # what thin places may add to the mean squared weight before a glide repays
_ROUGH = 0.7  # nats of misfit, which leave an ESS near the tenth at which we warn
_SMOOTH = 0.25  # the misfit at which a walk is long enough
_WORTH_IT = 0.8  # the factor by which a longer walk must shrink the misfit
_KICKS = (3, 6, 9, 14, 20, 30)
_ANGLE, _FINER = 0.6, 0.7  # a tenth of a circle, and its factor where that proves too coarse
_FEWEST_STAGES, _MOST_STAGES = 8, 128
_LEAPS = 8  # long moves, since it is the slow directions that the mixture gets wrong
_CAUTION = 0.8  # a rejected move wastes a stage, so the step is shorter than a chain's would be


def rescue(
    density: Density,
    proposal: Proposal,
    sample: Sample,
    recipe: Recipe,
    generator: Generator,
    wild: bool = False,
) -> Proposal:
    """Give a rough proposal, or one with `wild` tails, a glide or else annealing, if they help.

    Neither has anything to learn. A glide takes some ten gradients a draw, and suits many slight
    skews. Annealing takes hundreds, and suits any model.
    """
    misfit = max(sample.misfit, SOUND) if wild else sample.misfit
    if (
        not recipe.train
        or proposal.charts.margins
        or misfit < (_ROUGH if proposal.kernel else SOUND)
    ):
        return proposal
    chains = sample.resample(max(round_size(density.dim) // 16, 128), generator)
    if recipe.glide:
        proposal, misfit = _glided(density, proposal, misfit, chains, generator)
    if recipe.anneal and misfit > _ROUGH and density.dim <= MOST_DIM_IN_FULL:
        density.meter.announce("annealing, which is slow: see rbds.bsde.fit")
        proposal = _annealed(density, proposal, misfit, chains, recipe.effort, generator)
    return proposal


def _tried(density: Density, proposal: Proposal, chains: Points, generator: Generator) -> float:
    return weigh(density, proposal, chains, generator, count=2 * len(chains.x)).misfit


def _glided(
    density: Density, best: Proposal, misfit: float, chains: Points, generator: Generator
) -> tuple[Proposal, float]:
    """Lengthen the glide while it is rough. A long one is costly, and may stay rougher."""
    angle, failures = _ANGLE, 0
    for kicks in _KICKS:
        tried: list[tuple[float, float, Proposal]] = []
        for turn in (angle, _FINER * angle):
            if not tried or not tried[0][0] < _WORTH_IT * misfit:
                glided = Proposal(best.charts, best.coordinates, glide=Glide(kicks, turn))
                tried.append((_tried(density, glided, chains, generator), turn, glided))
        found, angle, glided = min(tried, key=lambda trial: trial[0])
        if found < _WORTH_IT * misfit:
            best, misfit = glided, found
        elif (failures := failures + 1) > 2:
            break
        if misfit < (_SMOOTH if kicks < _KICKS[2] else 2 * _SMOOTH):
            break
    return best, misfit


def _annealed(
    density: Density,
    best: Proposal,
    misfit: float,
    chains: Points,
    effort: float,
    generator: Generator,
) -> Proposal:
    plain = Proposal(best.charts, best.coordinates)
    starts = plain.coordinates.pull(chains)
    stride = find_stride(plain.target(density), starts, plain.charts, _LEAPS, generator)
    stride, stages = stride._replace(step=_CAUTION * stride.step), _FEWEST_STAGES
    while stages <= effort * _MOST_STAGES and misfit > _SMOOTH:
        annealed = plain._replace(annealing=Annealing(stages, stride))
        if (found := _tried(density, annealed, chains, generator)) < _WORTH_IT * misfit:
            best, misfit = annealed, found
        stages *= 2
    return best
