"""The density in the sampler's own coordinates, through bounds and the warp."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from torch import distributions
from torch.nn.functional import logsigmoid

from rbds.ladder.mixture.arcsinh import ArcsinhMap
from rbds.ladder.mixture.coordinates import Coordinates
from rbds.targets.base import doubles
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

warps = st.lists(
    st.tuples(st.booleans(), st.floats(-1, 1), st.floats(0.1, 1.5)), min_size=4, max_size=4
).map(lambda rows: ArcsinhMap(doubles(rows)[:, 0].bool(), *doubles(rows).T[1:]))


@settings(max_examples=25)
@given(st.none() | warps)
def test_the_score_is_the_slope_of_the_log_density(density_of, arcsinh):
    bounds = [None, (1, None), (None, 2), (-1, 3)]
    density = density_of(lambda x: -(x + x.roll(1, 1)).square().log1p().sum(1), 4, bounds)
    evaluate = partial(Coordinates(arcsinh=arcsinh).evaluate, density.evaluate)
    z = normal(seeded(0), 20, 4).clamp(-1.5, 1.5)
    z[0] = 0  # where a logit changes sides
    slopes = [
        (evaluate(z + step).log_p - evaluate(z - step).log_p) / 2e-6
        for step in 1e-6 * torch.eye(4, dtype=torch.float64)
    ]
    torch.testing.assert_close(evaluate(z).score, torch.stack(slopes, 1), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("warped", [False, True])
@pytest.mark.parametrize(
    ("log_prob", "bounds", "cdf"),
    [
        (distributions.StudentT(5.0, 1.0, 0.5).log_prob, None, stats.t(5, 1, 0.5).cdf),
        (distributions.Gamma(2.0, 4.0).log_prob, (0, None), stats.gamma(2, scale=0.25).cdf),
        (lambda x: x - 3, (None, 3), stats.weibull_max(1, 3).cdf),
        (lambda x: ((x + 1) / 8).log(), (-1, 3), stats.beta(2, 1, -1, 4).cdf),
    ],
    ids=["free", "above", "below", "between"],
)
def test_a_change_of_coordinates_keeps_the_law(density_of, log_prob, bounds, cdf, warped):
    density = density_of(log_prob, 1, [bounds])
    arcsinh = ArcsinhMap(torch.tensor([True]), *doubles([[0.4], [0.3]]))
    coordinates = Coordinates(arcsinh=arcsinh if warped else None)
    z = torch.linspace(-1, 1, 4001, dtype=torch.float64)[:, None] * (5 if warped else 20)
    heights = coordinates.evaluate(density.evaluate, z).log_p.exp()
    mass = integrate.cumulative_trapezoid(heights, z[:, 0], initial=0)
    levels = cdf(density.to_user(coordinates.restore(z)[0])[:, 0].numpy())
    assert np.allclose(mass, abs(levels - levels[0]), atol=1e-4) and mass[-1] > 0.999


@pytest.mark.parametrize("gradient", [False, True])
def test_a_power_law_goes_on_closer_to_a_bound_than_floats(density_of, gradient):
    density = density_of(lambda x: -0.9 * x.log() - 0.8 * (1 - x).log(), 1, [(0, 1)])
    y = doubles([-2000, -300, -5, 5, 50, 2000])
    truth = 0.1 * logsigmoid(y) + 0.2 * logsigmoid(-y)  # Beta(0.1, 0.2), in logits
    torch.testing.assert_close(density.evaluate(y[:, None], gradient).log_p, truth)


def test_beyond_what_floats_resolve_the_density_never_rises(density_of):
    density = density_of(lambda x: -3 * x.log(), 1, [(0, 1)])
    _, log_p, score = density.evaluate(doubles([[-1e3], [-1e6]]))
    assert log_p[0] == log_p[1] and not score.any()


@given(st.integers(0, 99), st.integers(2, 60))
def test_raw_values_lose_no_sound_row_of_a_call_that_raises(density_of, seed, count):
    def log_prob(x):
        if (x[:, 0] > 0.8).any():
            raise ValueError("outside the table")
        return -x.square().sum(1)

    y = normal(seeded(seed), count, 2)
    truth = torch.where(y[:, 0] > 0.8, torch.nan, -y.square().sum(1))
    torch.testing.assert_close(density_of(log_prob, 2).raw(y).log_p, truth, equal_nan=True)
