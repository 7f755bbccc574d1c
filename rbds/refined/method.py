"""The whole method on one screen."""

import math
from functools import partial

from torch import Generator

from rbds.density import Density
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.search import search
from rbds.refined.checking import (
    Round,
    at_rest,
    burden,
    defend,
    diagnose,
    drift_check,
    last_rise,
    reweigh,
)
from rbds.refined.correctors.choice import WILD, add_corrector
from rbds.refined.cost_model import SOUND
from rbds.refined.diffusion.training import train
from rbds.refined.mixture.defensive import at_lost_peaks
from rbds.refined.mixture.shortcut import from_peaks
from rbds.refined.mixture.stage import (
    first_mixture,
    fit_mixture,
    last_refit,
    slightly_skewed,
    will_do,
)
from rbds.refined.recipe import Recipe
from rbds.refined.sampler import WITNESSES, Fitted, Keep, draft

# Every kind of mixture is tried in the open rounds, and in rounds 2, 4, 8, ... of a rough fit.
_OPEN_ROUNDS = 2
_MORE_ROUNDS = 20
_DEFENSIBLE = 2.0  # nats of KL. A poorer mixture is thin everywhere, and cannot guide the chains.


def method(
    density: Density, cloud: Cloud, recipe: Recipe, rng: Generator, keep: Keep = None
) -> Fitted:
    """The whole method. Each stage takes plain values and returns new ones.

    `keep` is handed each draft, in case the evaluations run out.
    """
    found = search(density, cloud, recipe.plan, rng, partial(from_peaks, recipe))

    density.meter.announce("fitting")
    sample = found.sample
    history = list[Round]()
    if found.direct is None:
        mixture = first_mixture(found.peaks, recipe)
    else:
        mixture = first_mixture(found.direct, recipe)
        # A sample straight from the peaks was weighed against them, and so counts as a round.
        history.append(Round(sample.kl, sample.log_z, False))
    for done in range(_OPEN_ROUNDS + math.ceil(recipe.effort * _MORE_ROUNDS)):
        if mixture is None or not will_do(mixture, found, sample, recipe):
            early = done < _OPEN_ROUNDS or (sample.kl > SOUND and done.bit_count() == 1)
            mixture = fit_mixture(density, sample, mixture, early, recipe, rng)
        if found.peaks is not None:
            components = at_lost_peaks(density, mixture.proposal, found.peaks, sample)
            mixture = mixture._replace(components=components)
        draft(keep, mixture.proposal, sample)
        easy = slightly_skewed(found, sample)
        sample = reweigh(density, mixture.proposal, sample, recipe, rng, easy)
        history.append(Round(sample.kl, sample.log_z, will_do(mixture, found, sample, recipe)))
        if at_rest(history):
            break

    assert mixture is not None
    density.meter.announce("covering the tails")
    proposal, sample, tail = defend(density, mixture.proposal, sample, recipe, rng, easy)
    if recipe.last_refit and not recipe.n_eff and proposal.components is mixture.components:
        proposal = last_refit(mixture, sample)
    density.meter.announce("refining")
    rough = sample.kl
    body = len(mixture.components)
    proposal, sample, steps = train(density, proposal, body, sample, recipe, rng)
    if steps and not easy and SOUND < rough < _DEFENSIBLE:  # only now do the tails matter most
        proposal, sample, _ = defend(density, proposal, sample, recipe, rng)
    wild = tail is not None and burden(tail, recipe) > WILD
    proposal = add_corrector(density, proposal, sample, recipe, rng, wild)
    draft(keep, proposal, sample)

    density.meter.announce("checking")
    drift = drift_check(last_rise(history), at_rest(history))
    evidence = diagnose(density, proposal, sample, found, drift, tail, rng)
    return Fitted(proposal, evidence, sample.resample(WITNESSES, rng), steps)
