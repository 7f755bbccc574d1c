"""The list of peaks as a search adds to it, and what it says of the modes that may be left."""

from typing import NamedTuple

import torch
from torch import Tensor

from rbds.density import Density, Points
from rbds.mcmc.peaks import Peaks, add_peaks, most_peaks
from rbds.mcmc.reach import Reach, smallest_basin

NEW_MASS = 0.003  # the least share of the peaks' mass that makes a mode worth looking for
CLIMBS_PER_MODE = 50  # a basin a tenth of the average is then hit 99 times in 100
_UNEQUAL = 0.95  # a ratio of two modes' widths, beyond what a slight skew would give
_LEVEL = 0.2  # nats in one width. A steeper top is a climb that stalled in a funnel, and no mode.


class Modes(NamedTuple):
    """The peaks so far, in the order in which they were found."""

    peaks: Peaks
    known: int  # how many of them were known before the last part of the search
    tried: int  # points of the starting cloud
    narrowest: float = 0.0  # as in `Reach`

    def after(self, density: Density, tops: Points) -> "Modes":
        """These modes, and any new ones among the `tops` that the next part of the search found."""
        known = max(len(self.peaks.roots), 1)  # the first peak is no sign that there are more
        return self._replace(peaks=add_peaks(density, self.peaks, tops), known=known)

    @property
    def shares(self) -> Tensor:
        """Of the mass, by Laplace's approximation."""
        return self.peaks.log_masses.softmax(0)

    @property
    def weighty(self) -> int:
        """How many of the peaks hold real mass."""
        return int((self.shares > NEW_MASS).sum())

    @property
    def full(self) -> bool:
        """Whether the list has no room for another peak."""
        count, dim = self.peaks.tops.x.shape
        return count == most_peaks(dim)

    @property
    def late(self) -> Tensor:
        """Which peaks only the last part of the search found. In a full list, the second half."""
        order = torch.arange(len(self.peaks.roots), device=self.peaks.roots.device)
        return order >= (len(order) // 2 if self.full else self.known)

    @property
    def late_mass(self) -> float:
        return float(self.shares[self.late].sum())

    @property
    def settled(self) -> bool:
        """Whether the last part of the search found nothing of weight."""
        return self.late_mass < NEW_MASS

    def reach(self) -> Reach:
        tops, roots = self.peaks
        dim = tops.x.shape[1]
        slopes = (tops.score[:, None] @ roots).norm(dim=(1, 2))
        real = (slopes < _LEVEL) & (self.shares > NEW_MASS)
        log_volumes = self.peaks.log_masses - tops.log_p
        widths = (log_volumes[real] / dim).exp()
        widths_differ = len(widths) > 1 and bool(widths.min() < _UNEQUAL * widths.max())
        return Reach(self.late_mass, smallest_basin(self.tried), self.narrowest, widths_differ)
