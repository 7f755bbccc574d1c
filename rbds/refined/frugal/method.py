"""The whole frugal method on one screen. Its stages are those of `refined.method`."""

from torch import Generator

from rbds.density import Density, faults
from rbds.mcmc.cloud import Cloud
from rbds.refined import validate
from rbds.refined.frugal import scouting
from rbds.refined.frugal.fitting import FEWEST_POINTS
from rbds.refined.frugal.ledger import Ledger
from rbds.refined.frugal.rounds import Rounds
from rbds.refined.recipe import Recipe
from rbds.refined.sampler import WITNESSES, Fitted, Keep
from rbds.refined.search.stage import NEW_MASS, Found

MOST_DIM = 30  # the most that has been tried. A Gaussian then takes over 100,000 calls.
_GOAL = 10_000  # effective draws that a fit with no goal is made for
_MOST_WAVES, _MOST_HUNTS = 4, 3
_BEARABLE = 0.05  # what thin places may add to the mean squared weight. They may hide a mode.
_REPEATS = 8  # points at which the function must give the same value again


def frugal_method(
    density: Density, cloud: Cloud, recipe: Recipe, rng: Generator, keep: Keep = None
) -> Fitted:
    """Fit by values alone, and by as few of them as may be."""
    density.meter.announce("searching, with no gradients")
    ledger = scouting.first_sweep(density, Ledger.empty(cloud), recipe.effort, rng)
    faults.check_repeatable(density, ledger.highest(_REPEATS))
    rounds = Rounds(density, recipe, recipe.n_eff or _GOAL, rng, keep, ledger)
    rounds.cool()
    found = _scout(rounds)
    typical = found.sample.resample(WITNESSES, rng)
    faults.audit(density, rounds.ledger.points, typical)
    faults.warn_of_blind_spot(density, ledger.points)
    faults.check_precision(density, typical)
    if density.prior is None:
        faults.check_integrable(density, typical)

    for hunts_left in reversed(range(_MOST_HUNTS)):
        density.meter.announce("fitting")
        rested = rounds.improve()
        if recipe.guards and rounds.extend():
            rested = rounds.improve()
        density.meter.announce("guarding")
        hunters = validate.hunt(density, rounds.proposal, sample := rounds.sample(), rng)
        burden = validate.burden(hunters, recipe._replace(n_eff=rounds.goal))
        if burden < _BEARABLE or not (hunts_left and recipe.guards):
            break
        rounds.guard(hunters)

    density.meter.announce("checking")
    proposal, history = rounds.proposal, rounds.history
    evidence = validate.testify(density, proposal, sample, found, history, hunters, rng)
    return Fitted(proposal, evidence._replace(rested=rested), sample.resample(WITNESSES, rng), 0)


def _scout(rounds: Rounds) -> Found:
    """Send climbers after lost peaks. If they find any, a larger sweep and more of them follow."""
    density, effort, rng = rounds.density, rounds.recipe.effort, rounds.rng
    tried, first, peaks, late = rounds.ledger.rounds[0][0], 0, None, 0.0
    for wave in range(_MOST_WAVES if rounds.recipe.peaks else 0):
        if wave:
            first = len(rounds.ledger.log_cover)
            count = scouting.sweep_size(density, 2 * effort)
            rounds.ledger = rounds.ledger.after(density, rounds.ledger.cloud, count, rng)
            tried += count
        peaks, late = scouting.lost_peaks(
            density, rounds.ledger, first, rounds.proposal, rounds.sample(), effort
        )
        if peaks is not None:
            rounds.take_in(peaks)
        if late < NEW_MASS:
            break
    if rounds.ledger.effective(1.0) < FEWEST_POINTS:
        raise ValueError(
            f"after {density.meter.evaluations:,} calls, one point still outweighs all the rest. "
            "Check the sign of log_prob, and that its integral is finite. If so, its mass is too "
            "narrow or too far away: mend the prior or init_scale, or try a larger effort="
        )
    return Found(rounds.sample(), peaks, late, tried)
