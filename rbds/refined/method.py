"""The whole method on one screen."""

import math

from torch import Generator

from rbds.density import Density
from rbds.mcmc.cloud import Cloud
from rbds.refined import validate
from rbds.refined.diffusion.training import train
from rbds.refined.mixture.recall import recall
from rbds.refined.mixture.stage import first_mixture, fit_mixture, polish, slightly_skewed, will_do
from rbds.refined.recipe import Recipe
from rbds.refined.rescue import WILD, rescue
from rbds.refined.sampler import WITNESSES, Fitted, Keep, draft
from rbds.refined.search.stage import search
from rbds.refined.thrift import SOUND

# Every kind of mixture is tried in the open rounds, and in rounds 2, 4, 8, ... of a rough fit.
_OPEN_ROUNDS, _MORE_ROUNDS = 2, 20
_GUARDABLE = 2.0  # nats of misfit. A poorer mixture is thin everywhere, and cannot guide hunters.


def method(
    density: Density, cloud: Cloud, recipe: Recipe, rng: Generator, keep: Keep = None
) -> Fitted:
    """The whole method. Each stage takes plain values and returns new ones.

    `keep` is handed each draft, in case the evaluations run out.
    """
    density.meter.announce("searching")
    found = search(density, cloud, recipe, rng)

    density.meter.announce("fitting")
    sample, mixture = found.sample, first_mixture(found.direct or found.peaks, recipe)
    # A sample straight from the peaks was weighed against them, and so counts as a round.
    history = [validate.Round(sample.misfit, sample.log_z, False)] if found.direct else []
    for done in range(_OPEN_ROUNDS + math.ceil(recipe.effort * _MORE_ROUNDS)):
        if mixture is None or not will_do(mixture, found, sample, recipe):
            early = done < _OPEN_ROUNDS or (sample.misfit > SOUND and done.bit_count() == 1)
            mixture = fit_mixture(density, sample, mixture, early, recipe, rng)
        mixture = recall(density, mixture, found.peaks, sample, rng)
        draft(keep, mixture.proposal, sample)
        easy = slightly_skewed(found, sample)
        sample = validate.cross_examine(density, mixture.proposal, sample, recipe, rng, easy)
        settled = will_do(mixture, found, sample, recipe)
        history.append(validate.Round(sample.misfit, sample.log_z, settled))
        if validate.at_rest(history):
            break

    assert mixture is not None
    density.meter.announce("guarding")
    proposal, sample, hunters = validate.guard(density, mixture.proposal, sample, recipe, rng, easy)
    proposal = polish(proposal, mixture, sample)
    density.meter.announce("refining")
    rough = sample.misfit
    proposal, sample, steps = train(density, proposal, len(mixture.charts), sample, recipe, rng)
    if steps and not easy and SOUND < rough < _GUARDABLE:  # only now do the tails matter most
        proposal, sample, _ = validate.guard(density, proposal, sample, recipe, rng)
    wild = hunters is not None and validate.burden(hunters, recipe) > WILD
    proposal = rescue(density, proposal, sample, recipe, rng, wild)
    draft(keep, proposal, sample)

    density.meter.announce("checking")
    evidence = validate.testify(density, proposal, sample, found, history, hunters, rng)
    return Fitted(proposal, evidence, sample.resample(WITNESSES, rng), steps)
