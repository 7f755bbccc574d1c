"""Whether weighted draws can be trusted: each check, its figure, its verdict, and what to try."""

import math
import textwrap
from typing import Literal, NamedTuple

from torch import Tensor

from rbds.draws.weights import effective_share

LOW_ESS = 0.1  # below it, the ESS is itself too noisy to trust
HOPELESS_K = 0.7  # the published limit on Pareto k, beyond which even smoothed weights fail
# The influence of the largest weight is (max w - mean w)² / Σw²: its part in the error bar.
_FELT = 0.01  # an influence below this cannot be felt beside the noise of the other weights
_DOMINANT = 0.1  # an influence above this means that one draw decides much of the error bar
_FEWEST = 25  # with fewer draws, their largest fifth cannot show a tail at all
_UNSEEN_ERRORS = 3.0  # standard errors of unseen mass that count. Sound draws leave about one.
_SLIGHT_MASS = 0.01  # a share of the mass that is too small to warn of
_MUCH_MASS = 0.25  # a share of the mass that is too large for any error bar to excuse
# Modes whose widths are in this ratio are common, so a search must be able to find the narrower.
_ORDINARY_RATIO = 0.6
Verdict = Literal["ok", "doubtful", "failed", "note"]


class Evidence(NamedTuple):
    """What a fit learnt from outside its own draws. It has nothing to do with log Z's other name.

    A fit first climbs to peaks from a wide cloud of starting points, in several waves. A peak's
    basin is the set of starts that lead to it. At the end, Markov chains look for places that the
    sampler draws too rarely.

    Attributes:
        log_weights: What the sampler would give to points in those places.
        masses: The share of π that each of those points stands for.
        drift: How much log Z rose in the last round of fitting.
        rested: Whether the fit ended by itself, and not at its limit on rounds.
        late_modes: The share of the mass in modes that only the last wave of climbs found.
        listed: Whether the sampler was built from the list of peaks, and so reaches no other.
        smallest_basin: The least share of the starting cloud that the search was 95% sure to hit.
        smallest_width: That basin's width along each axis, as a share of the cloud's.
        stopped: Whether the fit was cut short. If so, the other fields say nothing.
        narrowest_mode: The width, as a share of the widest mode's, at which another mode had an
            even chance of being found. Lower is better, and it is 0 if it was not measured.
        widths_differ: Whether the modes that were found differ in width.
    """

    log_weights: Tensor
    masses: Tensor
    drift: float
    rested: bool
    late_modes: float
    listed: bool
    smallest_basin: float
    smallest_width: float
    stopped: bool = False
    narrowest_mode: float = 0.0
    widths_differ: bool = True


class Check(NamedTuple):
    """One check. A "failed" one makes `sample` warn, and a "doubtful" one does not."""

    figure: float
    verdict: Verdict
    finding: str
    advice: str


STOPPED = Check(
    math.nan,
    "failed",
    "The fit stopped at max_evaluations, or was interrupted, before it was finished and checked.",
    "Allow more evaluations, or more time.",
)


class Report(dict[str, Check]):
    """Prints as a list, and reads as `report["Pareto k"].verdict`."""

    def __repr__(self) -> str:
        lines = []
        for name, check in self.items():
            lines.append(f"{name:<16}{check.figure:>9.2g}   {check.verdict}")
            if check.verdict != "ok":
                text = f"{check.finding} {check.advice}"
                lines += textwrap.wrap(text, 76, initial_indent="    ", subsequent_indent="    ")
        return "\n".join(lines)


def highest_k(count: int) -> float:
    """The largest Pareto k at which two standard errors of a plain mean still cover 90%.

    The published threshold, min(1 - 1 / log10(count), 0.7), is for smoothed weights. Ours are
    raw, so we take 0.7 of its first term, which the chapter on trust checks by simulation.
    """
    return HOPELESS_K * (1 - 1 / math.log10(max(count, 10)))


def report(log_weights: Tensor, error: float, k: float, evidence: Evidence | None) -> Report:
    """The checks of some weights, whose log Z has the standard error `error`."""
    outside = {}
    acquitted = False
    if evidence is not None:
        if evidence.stopped:
            outside = {"finished": STOPPED}
        else:
            outside = _from_outside(log_weights, error, evidence)
            acquitted = outside["unseen mass"].verdict == "ok"
    inside = {"ESS": _ess(log_weights), "Pareto k": _tail(log_weights, k, acquitted)}
    return Report(inside | outside)


def _verdict(amiss: bool, serious: bool) -> Verdict:
    if not amiss:
        return "ok"
    return "failed" if serious else "doubtful"


def _ess(log_weights: Tensor) -> Check:
    ess = effective_share(log_weights)
    return Check(
        ess,
        "failed" if ess < LOW_ESS else "ok",
        f"The ESS is {ess:.2%} of the draws. A low one means a poor fit, a missed mode that a "
        "few draws have met, or an improper density.",
        "Fit again with a larger effort=, and declare hard edges as bounds. For a smooth torch "
        "density in up to 100 dimensions, try rbds.bsde.fit, which needs no mixture to fit.",
    )


def _tail(log_weights: Tensor, k: float, acquitted: bool) -> Check:
    """The check of Pareto k, which is only doubtful where a high k does no harm.

    A high k has three excuses. There may be too few draws to tell. The largest weight may have no
    influence: the fit of k ignores scale, so nearly equal weights can show any k. Or the tail may
    be moderate and `acquitted`, as chains looked for the mass that it hints at and found none.
    """
    limit = highest_k(len(log_weights))
    shares = log_weights.softmax(0)
    excess = shares.max() - shares.mean()
    influence = float(excess.square() / shares.square().sum())
    too_few = len(shares) < _FEWEST
    bearable = k <= HOPELESS_K or influence < _DOMINANT
    excused = too_few or influence < _FELT or (acquitted and bearable)
    return Check(
        k,
        _verdict(amiss=too_few or k > limit, serious=not excused),
        f"Pareto k is {k:.2f}, against a limit of {limit:.2f} for this many draws. A high one "
        "means that rare large weights may be missing: from a heavy tail, a funnel or a missed "
        "mode.",
        "Draw more, or fit again with a larger effort= or init_scale=.",
    )


def _from_outside(log_weights: Tensor, error: float, evidence: Evidence) -> dict[str, Check]:
    # Draws cannot give a place more than the largest weight that they have. So the unseen mass
    # is Σ mass · max(0, 1 - largest / w), over the points of the evidence and their weights w.
    log_share_seen = (log_weights.max() - evidence.log_weights).clamp_max(0)
    lacking = -log_share_seen.expm1()
    unseen = float(evidence.masses @ lacking)
    beyond_error = unseen > min(_UNSEEN_ERRORS * error, _MUCH_MASS)
    few_late = evidence.late_modes < _SLIGHT_MASS
    return {
        "unseen mass": Check(
            unseen,
            _verdict(amiss=beyond_error, serious=unseen > _SLIGHT_MASS),
            f"Markov chains found {unseen:.2%} of the mass in places too thinly proposed for "
            "these draws to have met, such as a funnel's neck, a ridge's tip or a missed mode.",
            "Draw more, fit again with a larger effort=, or reparametrise.",
        ),
        "drift of log Z": Check(
            evidence.drift,
            _verdict(amiss=not evidence.rested, serious=evidence.drift > _SLIGHT_MASS),
            f"log Z changed by {evidence.drift:+.2g} in the last round of fitting. If the rounds "
            "ran out while it rose, there is more mass: along a ridge or funnel, or without end "
            "if the density is improper.",
            "Check the priors, fit again with a larger effort=, or reparametrise.",
        ),
        "late modes": Check(
            evidence.late_modes,
            _verdict(amiss=not few_late, serious=evidence.listed),
            f"The last searchers found new modes with {evidence.late_modes:.1%} of the mass. If "
            "they found any, a missed mode is likely.",
            "Fit again with a larger effort=, or rule out symmetric copies with bounds.",
        ),
        "smallest peak": _search(evidence),
    }


def _search(evidence: Evidence) -> Check:
    """How closely the search looked. It fails if the modes found differ in width, and one of an
    ordinary width could still have been missed.

    In many dimensions, no affordable search can tell a lone peak from the widest of several. A
    warning would then be given to every plain posterior, so the note states the limit instead.
    """
    if evidence.widths_differ and evidence.narrowest_mode > _ORDINARY_RATIO:
        return Check(
            evidence.smallest_basin,
            "failed",
            "The modes differ in width, and in so many dimensions the search could not rule out "
            f"more. It would probably miss one that is under {evidence.narrowest_mode:.0%} as "
            "wide as the widest, whatever its mass.",
            "If you know where a mode may lie, enclose it in bounds, and compare log Z.",
        )
    finding = (
        "A peak could have been missed: one far from the starting cloud and from the other "
        "peaks, a low one among many others, or one "
        f"whose basin is under {evidence.smallest_basin:.1g} of the cloud, or "
        f"{evidence.smallest_width:.2g} of its width along each axis."
    )
    if evidence.narrowest_mode:
        finding += f" So could a mode under {evidence.narrowest_mode:.0%} as wide as the widest."
    return Check(
        evidence.smallest_basin,
        "note",
        finding,
        "Tighter bounds or a larger effort= look closer; a larger init_scale= looks farther.",
    )
