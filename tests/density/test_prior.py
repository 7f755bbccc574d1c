import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import distributions

import rbds
from rbds.density.prior import Prior, described
from rbds.ladder.problem import pose
from rbds.mcmc.cloud import Cloud
from rbds.tools.checks import seeded


class Shifted(distributions.TransformedDistribution):
    def __init__(self, shift):
        super().__init__(distributions.Exponential(1.0), [distributions.AffineTransform(shift, 1)])


def two_blocks(**options):
    parts = distributions.Uniform(torch.tensor([0.0, 2.0]), torch.tensor([1.0, 3.0]), **options)
    return distributions.MixtureSameFamily(
        distributions.Categorical(torch.tensor([0.3, 0.7])), parts, **options
    )


LAWS = [
    Shifted(2.0),
    distributions.GeneralizedPareto(0.0, 1.0, 0.2),
    stats.norm(1e4, 1e-2),
    stats.uniform(-3, 1e-6),
    stats.loguniform(1e-3, 1e3),
    stats.beta(0.5, 3),
    stats.cauchy(),
    stats.truncnorm(-1, math.inf, 5, 2),
    stats.truncnorm(-math.inf, 1),
    distributions.Gamma(0.1, 0.1),
    distributions.HalfCauchy(2.0),
    distributions.Pareto(2.0, 3.0),
    distributions.TransformedDistribution(
        distributions.Uniform(0, 3), distributions.ExpTransform()
    ),
]


def flat(x):
    return 0 * x.sum(1)


@pytest.mark.parametrize("law", LAWS)
def test_a_prior_integrates_to_one_under_its_own_cloud(law):
    density, _, cloud, rng = pose(flat, prior=[law], numpy=True)
    y = cloud.draw(20_000, rng)
    weights = (density.log_prob(y) - cloud.log_prob(y)).exp().numpy()
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / math.sqrt(len(y)) + 1e-6)
    assert weights.std() < 0.5


def test_the_cloud_has_the_priors_quantiles():
    law = stats.gamma(3, scale=50)
    prior = Prior([law], torch.device("cpu"))
    x = prior.bounds.constrain(Cloud.of(prior).draw(20_000, seeded(0)))[0]
    assert stats.kstest(x[:, 0], law.cdf).statistic < 0.02


def test_a_scipy_prior_has_the_score_of_its_torch_twin():
    y = torch.linspace(-4, 3, 16).double().view(8, 2)
    twins = (
        [stats.gamma(3, scale=0.5), stats.t(4)],
        [distributions.Gamma(3.0, 2.0), distributions.StudentT(4.0)],
    )
    first, second = (pose(flat, prior=prior).density.evaluate(y) for prior in twins)
    assert torch.allclose(first.log_p, second.log_p, atol=1e-5)
    assert torch.allclose(first.score, second.score, atol=1e-5)


@pytest.mark.parametrize(
    "law", [stats.lognorm(1, scale=1e5), distributions.LogNormal(math.log(1e5), 1)]
)
def test_a_torch_likelihood_far_from_the_origin_gets_its_evidence_by_name(law):
    def log_likelihood(p):
        return 5 * (p["rate"] / 1e5).log() - 2 * p["rate"] / 1e5

    draws = rbds.sample(log_likelihood, prior={"rate": law}, n_eff=4000, progress=False)
    truth = integrate.quad(lambda r: r**5 * math.exp(-2 * r) * stats.lognorm.pdf(r, 1), 0, 50)[0]
    assert draws.names == ("rate",)
    assert draws.log_z == pytest.approx(math.log(truth), abs=4 * draws.log_z_se + 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": [stats.poisson(3)]}, r"prior\[0\] is discrete"),
        ({"prior": {"k": distributions.Bernoulli(0.5)}}, r"prior\['k'\] is discrete"),
        ({"prior": [stats.norm]}, "must be frozen"),
        ({"prior": [(0, 1)]}, "must be a frozen SciPy distribution"),
        ({"prior": stats.norm()}, "must be a list or a dict"),
        ({"prior": []}, "must be a list or a dict"),
        ({"prior": [stats.multivariate_normal(np.zeros(2))]}, "Use torch's"),
        ({"prior": [distributions.Normal(torch.zeros(2), 1)]}, "covers several numbers"),
        ({"prior": [stats.norm(0, -1)]}, "invalid parameters"),
        ({"prior": [stats.vonmises(1)]}, "does not integrate to one"),
        ({"prior": [stats.norm()], "dim": 2}, "leave dim out"),
        ({"prior": [stats.norm()], "bounds": [(0, None)]}, "prior's support there"),
        ({"prior": {"a": stats.norm()}, "names": ["b"]}, "leave names out"),
        ({"prior": [stats.norm()], "names": ["a", "b"]}, "names must hold 1"),
        ({"prior": [stats.norm()], "init_scale": 3}, "leave init_scale out"),
        ({}, "give dim"),
    ],
)
def test_a_bad_prior_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rbds.sample(flat, progress=False, **options)


def test_arguments_that_agree_with_the_prior_are_welcome():
    problem = pose(lambda p: -p["a"], 1, [(0, None)], ["a"], prior={"a": stats.expon()})
    assert problem.names == ("a",)


def test_a_mixture_of_uniforms_works_or_says_how_it_will():
    with pytest.raises(TypeError, match="validate_args=False"):
        pose(flat, prior=[two_blocks()])
    prior = [two_blocks(validate_args=False)]
    draws = rbds.sample(lambda x: x[:, 0].log(), prior=prior, n_eff=1000, progress=False)
    assert draws.log_z == pytest.approx(math.log(0.3 * 0.5 + 0.7 * 2.5), abs=4 * draws.log_z_se)


def test_a_prior_that_float32_has_moved_is_named():
    with pytest.raises(ValueError, match=r"prior\[0\] is so narrow.*float32"):
        pose(flat, prior=[distributions.Normal(2_459_000.6, 0.02)])
    with warnings.catch_warnings(action="error"):
        pose(flat, prior=[distributions.Normal(torch.tensor(2_459_000.6, dtype=float), 0.02)])


@pytest.mark.parametrize(
    "law", [*LAWS, stats.Normal(mu=1, sigma=2), 3 * stats.Normal(mu=1, sigma=2)]
)
def test_a_density_pickles_with_any_prior(law):
    density, _, cloud, rng = pose(flat, prior=[law])
    y = cloud.draw(8, rng)
    again = pickle.loads(pickle.dumps(density))
    torch.testing.assert_close(again.evaluate(y), density.evaluate(y), rtol=0, atol=0)


def test_a_kernel_density_estimate_is_told_what_to_do():
    with pytest.raises(TypeError, match="rv_histogram"):
        pose(flat, prior=[stats.gaussian_kde([0.0, 1.0, 3.0])])


def test_a_prior_in_scipys_newer_interface_is_stored():
    laws = [stats.Normal(mu=1.0, sigma=2.0), stats.Normal(), stats.Uniform(a=0.0, b=3.0)]
    again = described(Prior(laws, torch.device("cpu")).describe())
    assert [law.logpdf(0.4) for law in again] == [law.logpdf(0.4) for law in laws]
    assert Prior([2 * stats.Normal()], torch.device("cpu")).describe()["laws"] is None
