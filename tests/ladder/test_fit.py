import math

import pytest
import torch

import rbds
from rbds.targets.diagnostics import reference, scores


@pytest.mark.parametrize(
    "name",
    [*rbds.targets.PAPER_NAMES, "unequal_modes", "student", "ridge", "eight_schools", "funnel"],
)
def test_defaults_reach_the_truth(name):
    target = rbds.targets.get(name)
    draws = rbds.fit(target.log_prob, target.dim, progress=False).sample(24_000, seed=1)
    assert draws.ess > 0.8
    assert abs(draws.log_z - target.log_z) < 4.5 * draws.log_z_se + 1e-9  # some fits are exact
    if name in rbds.targets.PAPER_NAMES:
        exact, ours = (
            sum(scores(part, reference(target)).w1 for part in x.split(2000))
            for x in (target.sample(24_000, seed=0), draws.particles)
        )
        assert ours < 2 * exact


def test_products_of_cauchy_tails_are_tamed_and_saved(tmp_path):
    def log_prob(x):
        return -x.square().log1p().sum(1)

    sampler = rbds.fit(log_prob, 3, progress=False)
    sampler.save(tmp_path / "cauchy.rbds")
    draws = rbds.load(tmp_path / "cauchy.rbds", log_prob).sample(20_000, seed=0)
    assert torch.equal(draws.particles, sampler.sample(20_000, seed=0).particles)
    assert draws.ess > 0.7 and abs(draws.log_z - 3 * math.log(math.pi)) < 4.5 * draws.log_z_se
    assert draws.summary()["x2"]["95%"] == pytest.approx(math.tan(0.45 * math.pi), rel=0.15)


def test_a_near_gaussian_posterior_is_spared_tempering_and_called_in_chunks(monkeypatch):
    monkeypatch.delattr("rbds.mcmc.search.tempered_sample")
    rng, sizes = torch.Generator().manual_seed(0), []
    predictor = 50 + 10 * torch.randn(1000, generator=rng).double()
    outcome = 3 + 0.5 * predictor + 2 * torch.randn(1000, generator=rng)

    def log_prob(x):
        sizes.append(len(x))
        return (
            torch.distributions.Normal(x[:, :1] + x[:, 1:2] * predictor, x[:, 2:])
            .log_prob(outcome)
            .sum(1)
        )

    sampler = rbds.fit(log_prob, 3, bounds=[None, None, (0, None)], progress=False)
    assert 0 <= sum(sizes) - sampler.evaluations < 200
    slope = sampler.sample(20_000, seed=0).summary()["x2"]
    least_squares = torch.stack([predictor, outcome]).cov()[0, 1] / predictor.var()
    assert abs(slope["mean"] - least_squares) < 4 * slope["mcse_mean"] and max(sizes) <= 512
