"""What weights say about themselves. Evenly spaced levels stand in for draws, to avoid noise."""

import json
import math
import warnings
from dataclasses import replace

import arviz
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from rbds import Draws, ReliabilityWarning
from rbds.draws.reliability import Check, Evidence, as_json, from_json, highest_k

LEVELS = (np.arange(100_000) + 0.5) / 100_000


def weighted(weights):
    log_weights = torch.tensor(weights, dtype=torch.float64).log()
    return Draws(torch.zeros(len(weights), 1), log_weights, ("a",))


def complaints(weights):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        weighted(weights).check().warn()
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(("alive", "warns"), [(99, True), (101, False)])
def test_the_ess_warning_starts_at_a_tenth(alive, warns):
    assert ("ESS" in complaints(np.arange(1000) < alive)) == warns


@pytest.mark.parametrize(
    ("count", "k", "warns"),
    [(100_000, 0.54, False), (100_000, 0.58, True), (1000, 0.43, False), (1000, 0.51, True)],
)
def test_the_tail_warning_starts_lower_for_fewer_draws(count, k, warns):
    weights = stats.genpareto(k).ppf((np.arange(count) + 0.5) / count)
    assert ("Pareto k" in complaints(weights)) == warns


@pytest.mark.parametrize("count", [100, 1000, 10_000])
def test_two_standard_errors_cover_nine_in_ten_at_the_limit_and_not_at_the_published_one(count):
    exponential = stats.expon.rvs(size=(1500, count), random_state=0)

    def coverage(k):
        weights = np.expm1(k * exponential) / k  # generalised Pareto, with the mean 1 / (1 - k)
        errors = weights.std(1, ddof=1) / weights.mean(1) / math.sqrt(count)
        return (abs(np.log(weights.mean(1) * (1 - k))) < 2 * errors).mean()

    assert coverage(highest_k(count)) > 0.89 > coverage(min(1 - 1 / math.log10(count), 0.7))


@pytest.mark.parametrize(("share", "verdict"), [(0.009, "doubtful"), (0.011, "failed")])
def test_a_tail_counts_once_one_weight_is_a_hundredth_of_the_squares(share, verdict):
    tail = stats.genpareto(0.9).ppf(LEVELS)

    def surplus(scale):
        weights = 1 + scale * tail
        return (weights.max() - weights.mean()) ** 2 / (weights**2).sum() - share

    weights = 1 + optimize.brentq(surplus, 0, 1) * tail
    check = weighted(weights).check()["Pareto k"]
    assert (check.figure, check.verdict) == (pytest.approx(0.9, abs=0.01), verdict)
    assert ("missed mode" in complaints(weights)) == (verdict == "failed")


@given(st.floats(-0.5, 2.5), st.floats(-9, 0), st.integers(50, 5000))
def test_pareto_k_is_arvizs_at_any_scale(k, log_scale, count):
    weights = 1 + 10**log_scale * stats.genpareto(k).rvs(count, random_state=count)
    published = float(arviz.psislw(np.log(weights))[1])
    assert weighted(weights).pareto_k == pytest.approx(published, abs=0.005)


def test_equal_weights_have_no_tail_and_no_warning():
    assert math.isnan(weighted(np.ones(500)).pareto_k) and not complaints(np.ones(500))


def test_mass_at_a_weight_that_no_draw_has_fails_and_brings_the_samplers_advice():
    sound = Evidence(torch.tensor([0.0]), torch.tensor([0.05]), {}, "Try this.")
    draws = weighted(1 + LEVELS)
    good = replace(draws, evidence=sound)
    bad = replace(draws, evidence=sound._replace(log_weights=torch.tensor([9.0])))
    assert {check.verdict for check in good.check().values()} == {"ok"}
    assert [key for key, check in bad.check().items() if check.verdict == "failed"] == [
        "unseen mass"
    ]
    assert bad.check()["unseen mass"].figure == pytest.approx(0.05, rel=0.01)
    with pytest.warns(ReliabilityWarning, match="Try this"):
        bad.check().warn()


@pytest.mark.parametrize(("log_weight", "verdict"), [(2.0, "ok"), (30.0, "failed")])
def test_a_wide_error_bar_excuses_a_thin_place_but_not_a_lost_mode(log_weight, verdict):
    evidence = Evidence(torch.tensor([log_weight]), torch.tensor([0.03]), {}, "")
    draws = replace(weighted(1 + LEVELS[::2000]), evidence=evidence)
    assert 3 * draws.log_z_se > 0.03
    assert draws.check()["unseen mass"].verdict == verdict


@pytest.mark.parametrize(("chased", "verdict"), [(True, "doubtful"), (False, "failed")])
def test_only_chains_that_chased_the_large_weights_excuse_a_tail(chased, verdict):
    evidence = Evidence(torch.tensor([0.0]), torch.tensor([1.0]), {}, "", chased)
    draws = replace(weighted(stats.genpareto(0.6).ppf(LEVELS)), evidence=evidence)
    assert draws.check()["Pareto k"].verdict == verdict


def test_a_fits_own_checks_are_reported_and_stored_and_only_a_failed_one_warns():
    checks = {
        "mild": Check(0.5, "note", "A remark.", "Unprinted."),
        "grave": Check(math.inf, "failed", "A fault.", "A cure."),
    }
    evidence = Evidence(torch.zeros(0), torch.zeros(0), checks, "")
    report = replace(weighted(1 + LEVELS), evidence=evidence).check()
    assert list(report) == ["ESS", "Pareto k", "mild", "grave"]
    assert "A remark." in repr(report) and "Unprinted" not in repr(report)
    assert from_json(json.loads(json.dumps(as_json(checks), allow_nan=False))) == checks
    with pytest.warns(ReliabilityWarning, match=r"off\. A fault\. A cure\."):
        report.warn()


@given(st.lists(st.floats(1e-6, 1e6), min_size=2, max_size=30))
def test_the_error_of_log_z_is_the_relative_error_of_the_mean_weight(weights):
    error = np.std(weights, ddof=1) / math.sqrt(len(weights))
    expected = max(error / np.mean(weights), 1 / len(weights))
    assert weighted(weights).log_z_se == pytest.approx(expected, abs=1e-7)


def test_every_column_of_the_summary_on_a_skewed_law():
    law = stats.gamma(2)
    proposal = stats.expon(scale=3)
    x = proposal.ppf(LEVELS)
    draws = Draws(
        torch.tensor(x)[:, None], torch.tensor(law.logpdf(x) - proposal.logpdf(x)), ("a",)
    )

    def error(influence):
        """The asymptotic error of importance sampling."""
        variance, _ = integrate.quad(
            lambda x: (law.pdf(x) * influence(x)) ** 2 / proposal.pdf(x), 0, 60
        )
        return math.sqrt(variance / len(draws))

    assert draws.summary()["a"] == pytest.approx(
        {
            "mean": law.mean(),
            "sd": law.std(),
            **{f"{level:.0%}": law.ppf(level) for level in (0.05, 0.5, 0.95)},
            "mcse_mean": error(lambda x: x - 2),
            "mcse_sd": error(lambda x: ((x - 2) ** 2 - 2) / (2 * math.sqrt(2))),
        },
        rel=1e-3,
    )
