"""Whether weighted draws can be trusted: each check, its figure, its verdict, and what to try."""

import math
import textwrap
import warnings
from typing import Any, Literal, NamedTuple

from torch import Tensor

from rbds.draws.weights import effective_share

LOW_ESS = 0.1  # below it, the ESS is itself too noisy to trust
HOPELESS_K = 0.7  # the published limit on Pareto k, beyond which even smoothed weights fail
# The influence of the largest weight is (max w - mean w)² / Σw²: its part in the error bar.
_FELT = 0.01  # an influence below this cannot be felt beside the noise of the other weights
_DOMINANT = 0.1  # an influence above this means that one draw decides much of the error bar
_FEWEST = 25  # with fewer draws, their largest fifth cannot show a tail at all
_UNSEEN_ERRORS = 3.0  # standard errors of unseen mass that count. Sound draws leave about one.
SLIGHT_MASS = 0.01  # a share of the mass that is too small to warn of
_MUCH_MASS = 0.25  # a share of the mass that is too large for any error bar to excuse
_OUT_OF_REACH = math.log(1000)  # above the draws' largest log weight, which no luck would explain
Verdict = Literal["ok", "doubtful", "failed", "note"]


class ReliabilityWarning(UserWarning):
    """A check of the draws failed, so estimates from them may be wrong."""


class Check(NamedTuple):
    """One check. Only a "failed" one warns. A "note" states a limit, and is no sign of a fault."""

    figure: float
    verdict: Verdict
    finding: str
    advice: str


class Evidence(NamedTuple):
    """What a sampler knows from outside its own draws. It is not log Z, which shares the name.

    Attributes:
        log_weights: What the sampler would give to some points of π that were found without it.
        masses: The share of π that each of those points stands for.
        checks: Those that the search and the fit have settled, whatever the draws may be.
        advice: What to try with this sampler, if its weights fail a check.
        chased: Whether chains led the points on to the places with the largest weights.
    """

    log_weights: Tensor
    masses: Tensor
    checks: dict[str, Check]
    advice: str
    chased: bool = False

    def adding(self, name: str, check: Check) -> "Evidence":
        return self._replace(checks=self.checks | {name: check})


def as_json(checks: dict[str, Check]) -> dict[str, list[str]]:
    """For a saved sampler. The figure is a string, as JSON has no NaN."""
    return {name: [str(figure), *words] for name, (figure, *words) in checks.items()}


def from_json(stored: dict[str, list[Any]]) -> dict[str, Check]:
    return {name: Check(float(figure), *words) for name, (figure, *words) in stored.items()}


class Report(dict[str, Check]):
    """Prints as a list, and reads as `report["Pareto k"].verdict`."""

    def __repr__(self) -> str:
        lines = []
        for name, check in self.items():
            lines.append(f"{name:<16}{check.figure:>9.2g}   {check.verdict}")
            if check.verdict == "ok":
                continue
            text = check.finding if check.verdict == "note" else f"{check.finding} {check.advice}"
            lines += textwrap.wrap(text, 76, initial_indent="    ", subsequent_indent="    ")
        return "\n".join(lines)

    def warn(self, stacklevel: int = 3) -> None:
        """Warn of the checks that failed. Nothing else in rbds warns that draws may be wrong."""
        failed = [check for check in self.values() if check.verdict == "failed"]
        if not failed:
            return
        findings = [check.finding for check in failed]
        advice = dict.fromkeys(check.advice for check in failed)  # each piece once, in order
        sentences = ["Estimates and their errors may be off.", *findings, *advice]
        text = " ".join([*sentences, "See draws.check()."])
        warnings.warn(text, ReliabilityWarning, stacklevel=stacklevel)


def highest_k(count: int) -> float:
    """The largest Pareto k at which two standard errors of a plain mean still cover 90%.

    The published threshold, min(1 - 1 / log10(count), 0.7), is for smoothed weights. Ours are
    raw, so we take 0.7 of its first term, which the chapter on trust checks by simulation.
    """
    return HOPELESS_K * (1 - 1 / math.log10(max(count, 10)))


def report(log_weights: Tensor, error: float, k: float, evidence: Evidence | None) -> Report:
    """The checks of some weights, whose log Z has the standard error `error`."""
    if evidence is None:
        evidence = Evidence(log_weights[:0], log_weights[:0], {}, "Draw more, or fit again.")
    outside = {}
    acquitted = False
    if len(evidence.masses):
        outside["unseen mass"] = _unseen_mass(log_weights, error, evidence)
        acquitted = evidence.chased and outside["unseen mass"].verdict == "ok"
    inside = {
        "ESS": _ess(log_weights, evidence.advice),
        "Pareto k": _tail(log_weights, k, acquitted, evidence.advice),
    }
    return Report(inside | outside | evidence.checks)


def verdict(amiss: bool, serious: bool) -> Verdict:
    if not amiss:
        return "ok"
    return "failed" if serious else "doubtful"


def _ess(log_weights: Tensor, advice: str) -> Check:
    ess = effective_share(log_weights)
    return Check(
        ess,
        "ok" if ess >= LOW_ESS else "failed",
        f"The ESS is {ess:.2%} of the draws. A low one means a poor fit, a missed mode that a "
        "few draws have met, or an improper density.",
        advice,
    )


def _tail(log_weights: Tensor, k: float, acquitted: bool, advice: str) -> Check:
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
        verdict(amiss=too_few or k > limit, serious=not excused),
        f"Pareto k is {k:.2f}, against a limit of {limit:.2f} for this many draws. A high one "
        "means that rare large weights may be missing: from a heavy tail, a funnel or a missed "
        "mode.",
        advice,
    )


def _unseen_mass(log_weights: Tensor, error: float, evidence: Evidence) -> Check:
    # Draws cannot give a place more than the largest weight that they have. So the unseen mass
    # is Σ mass · max(0, 1 - largest / w), over the points of the evidence and their weights w.
    log_share_seen = (log_weights.max() - evidence.log_weights).clamp_max(0)
    lacking = -log_share_seen.expm1()
    unseen = float(evidence.masses @ lacking)
    beyond_error = unseen > min(_UNSEEN_ERRORS * error, _MUCH_MASS)
    out_of_reach = float(evidence.masses[log_share_seen < -_OUT_OF_REACH].sum())
    return Check(
        unseen,
        verdict(amiss=beyond_error or out_of_reach > SLIGHT_MASS, serious=unseen > SLIGHT_MASS),
        f"{unseen:.2%} of the mass was found in places that the sampler reaches too rarely for "
        "these draws to have met, such as a funnel's neck, a ridge's tip or a missed mode.",
        evidence.advice,
    )
