"""How closely a search looked for modes, and the two checks that follow from that."""

import math
from typing import NamedTuple

from rbds.draws.reliability import SLIGHT_MASS, Check, verdict

# Modes whose widths are in this ratio are common, so a search must be able to find the narrower.
_ORDINARY_RATIO = 0.6
_RISK = 0.05  # that every starting point misses the smallest basin that is stated


def smallest_basin(tried: int) -> float:
    """The share of the starting cloud that so many of its points are likely to have hit."""
    return min(-math.log(_RISK) / tried, 1.0)


class Reach(NamedTuple):
    """What a search could have missed, and whether there is cause to expect such a mode.

    Attributes:
        late_modes: The share of the mass in modes that only the last part of the search found.
        smallest_basin: A peak's basin is the set of starts that lead to it. This is the smallest
            that was likely to be hit, as a share of the starting cloud.
        narrowest_mode: The width, as a share of the widest mode's, at which another mode had an
            even chance of being met by the probes. It is 0 if there were no probes.
        widths_differ: Whether the modes that were found differ in width.
    """

    late_modes: float
    smallest_basin: float
    narrowest_mode: float = 0.0
    widths_differ: bool = False

    @property
    def falls_short(self) -> bool:
        """Whether there is cause to expect a narrow mode, and an ordinary one could be missed.

        In many dimensions, no affordable search can tell a lone peak from the widest of several.
        Every plain posterior would then fall short, so modes of unequal width must have been seen.
        """
        return self.widths_differ and self.narrowest_mode > _ORDINARY_RATIO

    def checks(self, listed: bool) -> dict[str, Check]:
        """A sampler that is `listed` was built from the list of peaks, and so reaches no other."""
        late = Check(
            self.late_modes,
            verdict(amiss=not self.late_modes < SLIGHT_MASS, serious=listed),
            f"The last part of the search found new modes with {self.late_modes:.1%} of the mass. "
            "If it found any, a missed mode is likely.",
            "Rule out symmetric copies with bounds, or use rbds.fit with a larger effort=.",
        )
        return {"late modes": late, "smallest peak": self._smallest_peak()}

    def _smallest_peak(self) -> Check:
        advice = "If you know where a mode may lie, enclose it in bounds, and compare log Z."
        narrow = f"under {math.ceil(100 * self.narrowest_mode)}% as wide as the widest"
        if self.falls_short:
            finding = (
                "The modes differ in width, and in so many dimensions the search could not rule "
                f"out more. It would probably miss one that is {narrow}, whatever its mass."
            )
            return Check(self.smallest_basin, "failed", finding, advice)
        hidden = f"a mode that attracts under {self.smallest_basin:.1g} of the starting points"
        if self.narrowest_mode:
            hidden += f" and is {narrow}"
        return Check(self.smallest_basin, "note", f"The search could miss {hidden}.", advice)
