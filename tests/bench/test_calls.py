import contextlib

import numpy as np
import pytest
from scipy import stats

from rbds.bench import black_boxes, calls


@pytest.mark.parametrize(
    "box",
    [
        black_boxes.shells(3),
        black_boxes.egg_box(),
        black_boxes.regression(2, rows=5),
        black_boxes.needles(2, [1.0, 0.3]),
        black_boxes.funnel(2),
    ],
)
def test_each_evidence_is_the_mean_likelihood_under_the_prior(box):
    rng = np.random.default_rng(0)
    x = np.stack([law.rvs(500_000, random_state=rng) for law in box.prior], 1)
    ratios = np.exp(box.log_likelihood(x) - box.log_z)
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))
    assert stats.sem(ratios) < 0.2


def twelve_calls(box, seed):
    for size in (5, 7):
        box.log_likelihood(np.zeros((size, 2)))
    return {"error": 0.0}


def never_finishing(box, seed):
    twelve_calls(box, seed)
    while True:
        with contextlib.suppress(Exception):  # as a sampler may do, around a user's function
            sum(range(1000))


def test_calls_are_counted_from_outside():
    run = calls.counted_run(twelve_calls, "Shells-2", 0, cap=600)
    assert (run["calls"], run["error"]) == (12, 0.0)


def test_a_run_that_meets_the_cap_keeps_its_count_and_has_no_error():
    run = calls.counted_run(never_finishing, "Shells-2", 0, cap=0.2)
    assert run["calls"] == 12
    assert "error" not in run
