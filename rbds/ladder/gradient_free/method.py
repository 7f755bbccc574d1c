"""The whole gradient-free method on one screen."""

from torch import Generator

from rbds.density import Density, faults
from rbds.ladder import checking
from rbds.ladder.gradient_free import search
from rbds.ladder.gradient_free.amis import Amis
from rbds.ladder.gradient_free.rounds import Rounds
from rbds.ladder.mixture.contest import FEWEST_POINTS
from rbds.ladder.recipe import Recipe
from rbds.ladder.sampler import WITNESSES, Fitted, Keep
from rbds.ladder.subset_simulation import subset_simulation
from rbds.mcmc.cloud import Cloud
from rbds.mcmc.modes import NEW_MASS
from rbds.mcmc.reach import Reach, smallest_basin
from rbds.mcmc.search import Found

MOST_DIM = 30  # the most that has been tried. A Gaussian then takes over 100,000 calls.
_GOAL = 10_000  # effective draws that a fit with no goal is made for
_MOST_WAVES = 4
_MOST_DEFENCES = 3
_BEARABLE = 0.05  # what thin places may add to the mean squared weight. They may hide a mode.
_REPEATS = 8  # points at which the function must give the same value again


def gradient_free_method(
    density: Density, cloud: Cloud, recipe: Recipe, rng: Generator, keep: Keep = None
) -> Fitted:
    """Fit by values alone, and by as few of them as may be."""
    density.meter.announce("searching, with no gradients")
    amis = search.first_scan(density, Amis.empty(cloud), recipe.effort, rng)
    faults.check_repeatable(density, amis.highest(_REPEATS))
    rounds = Rounds(density, recipe, recipe.n_eff or _GOAL, rng, keep, amis)
    rounds.temper()
    found = _multistart(rounds)
    typical = found.sample.resample(WITNESSES, rng)
    faults.audit(density, rounds.amis.points, typical)
    found = found._replace(faults=faults.blind_spot(density, amis.points))
    faults.check_precision(density, typical)
    if density.prior is None:
        faults.check_integrable(density, typical)

    for left in reversed(range(_MOST_DEFENCES)):
        density.meter.announce("fitting")
        rested = rounds.improve()
        if recipe.defensive and rounds.extend():
            rested = rounds.improve()
        density.meter.announce("covering the tails")
        sample = rounds.sample()
        tail = subset_simulation(density, rounds.proposal, sample, rng)
        burden = checking.burden(tail, rounds.goal)
        if burden < _BEARABLE or left == 0 or not recipe.defensive:
            break
        rounds.defend(tail)

    density.meter.announce("checking")
    proposal = rounds.proposal
    drift = checking.drift_check(checking.last_rise(rounds.history), rested)
    evidence = checking.diagnose(density, proposal, sample, found, drift, tail, rng)
    return Fitted(proposal, evidence, sample.resample(WITNESSES, rng))


def _multistart(rounds: Rounds) -> Found:
    """Look for lost peaks by BFGS. If there are any, a larger scan and more runs follow."""
    density = rounds.density
    effort = rounds.recipe.effort
    rng = rounds.rng
    tried = rounds.amis.rounds[0][0]
    first = 0
    peaks = None
    late = 0.0
    for wave in range(_MOST_WAVES if rounds.recipe.peaks else 0):
        if wave:
            first = len(rounds.amis.log_cover)
            count = search.scan_size(density, 2 * effort)
            rounds.amis = rounds.amis.after(density, rounds.amis.cloud, count, rng)
            tried += count
        peaks, late = search.lost_peaks(
            density, rounds.amis, first, rounds.proposal, rounds.sample(), effort
        )
        if peaks is not None:
            rounds.take_in(peaks)
        if late < NEW_MASS:
            break
    if rounds.amis.effective(1.0) < FEWEST_POINTS:
        raise ValueError(
            f"after {density.meter.evaluations:,} calls, one point still outweighs all the rest. "
            "Check the sign of log_prob, and that its integral is finite. If so, its mass is too "
            "narrow or too far away: mend the prior or init_scale, or try a larger effort="
        )
    reach = Reach(late, smallest_basin(tried))
    return Found(rounds.sample(), peaks, direct=None, reach=reach, faults={})
