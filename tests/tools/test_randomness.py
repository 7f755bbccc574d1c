import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rbds.tools.checks import seeded
from rbds.tools.randomness import pick, systematic


@given(st.lists(st.integers(0, 16), max_size=12))
def test_pick_inverts_the_distribution_function(cuts):
    # Sixteenths are exact, so levels fall right on the steps, those of zero weights included.
    weights = np.diff([0, *sorted(cuts), 16])
    owners = np.repeat(np.arange(len(weights)), weights).tolist()
    picked = pick(torch.tensor(weights).double(), torch.arange(17).double() / 16)
    assert picked.tolist() == [*owners, owners[-1]]


def test_every_place_in_a_resample_is_a_fair_draw():
    weights = torch.tensor([0.05, 0.6, 0.1, 0.25], dtype=torch.float64)
    rng = seeded(0)
    resamples = torch.stack([systematic(rng, weights, 3) for _ in range(2000)])
    for place in resamples.T:
        assert stats.chisquare(place.bincount(minlength=4), 2000 * weights).pvalue > 1e-4
