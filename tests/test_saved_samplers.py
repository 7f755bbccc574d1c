"""The files that users have saved must open, and draw as well as they did.

`fixtures/README.md` says how each was made. These tests use only public calls and densities of
their own, and pin no random stream. So they hold however the samplers are rebuilt.
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pytest
import safetensors
import torch
from scipy import special, stats
from torch import distributions, nn

import rbds

pytestmark = pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = json.loads((FIXTURES / "released-samplers.json").read_bytes())
BATCHES = 10
BATCH = 1000  # draws
ERRORS = 4.5  # standard errors, which chance exceeds in one of 150,000 comparisons
LOG_2PI = math.log(2 * math.pi)


# The truth, by quadrature or by algebra


class Truth(NamedTuple):
    log_z: float
    means: list[float]
    variances: list[float]


def midpoints(low, high, count=4000):
    spacing = (high - low) / count
    return low + spacing * (torch.arange(count, dtype=torch.float64) + 0.5), spacing


def on_a_line(log_density, low, high):
    x, spacing = midpoints(low, high)
    log_p = torch.as_tensor(log_density(x))
    weights = log_p.softmax(0)
    mean = float(weights @ x)
    variance = float(weights @ (x - mean) ** 2)
    return Truth(float(log_p.logsumexp(0)) + math.log(spacing), [mean], [variance])


def independent(*truths):
    log_z = sum(truth.log_z for truth in truths)
    means = [mean for truth in truths for mean in truth.means]
    variances = [variance for truth in truths for variance in truth.variances]
    return Truth(log_z, means, variances)


# The densities


def well(x):
    return x / 2 - (x**2 - 2) ** 2


def hump(x):
    return 2 * x - x**4


def log_gamma(x, shape):
    """The logarithm of a Gamma variable."""
    return shape * x - x.exp() - math.lgamma(shape)


WELL = on_a_line(well, -4, 4)
HUMP = on_a_line(hump, -4, 4)


def wells(x):
    return well(x).sum(1)


def humps(x):
    return hump(x).sum(1)


def well_and_tail(x):
    return well(x[:, 0]) + log_gamma(x[:, 1], 2)


WELL_AND_TAIL = independent(WELL, on_a_line(lambda x: log_gamma(x, 2), -20, 5))


def twins(x):
    """A product, and far from it its mirror image, which has a quarter of the mass."""
    return torch.logaddexp(wells(x) + math.log(0.75), wells(9 - x) + math.log(0.25))


TWIN = on_a_line(lambda x: twins(x[:, None]), -4, 13)
TWINS = Truth(2 * WELL.log_z, 2 * TWIN.means, 2 * TWIN.variances)


def above(x):
    return 2 * (x - 1).log() - x


def below(x):
    return (2 - x).log() + 2 * x


def between(x):
    return 2 * (x + 1).log() + 4 * (3 - x).log()


def bounded(point):
    """It takes one point at a time."""
    free, rate, debt, part = point
    return well(free) + above(rate) + below(debt) + between(part)


BOUNDED = independent(
    WELL, on_a_line(above, 1, 40), on_a_line(below, -20, 2), on_a_line(between, -1, 3)
)


def one_well(point):
    """It takes one point at a time."""
    (only,) = point
    return well(only)


def curved(x):
    """The first coordinate is N(1, 1), and sets the centre and the spread of a skewed second."""
    first, second = x.T
    noise = (second - first**2 / 2) * (-first / 4).exp()
    return -((first - 1) ** 2 + LOG_2PI) / 2 + log_gamma(noise, 2) - first / 4


def curved_truth():
    first, _ = midpoints(-9, 11)
    weights = (-((first - 1) ** 2) / 2).softmax(0)
    centres = first**2 / 2 + (first / 4).exp() * special.digamma(2)
    mean = weights @ centres
    variance = weights @ (
        (centres - mean) ** 2 + (first / 2).exp() * special.polygamma(1, 2).item()
    )
    return Truth(0.0, [1.0, float(mean)], [1.0, float(variance)])


TIES = 0.8 ** (torch.arange(5) - torch.arange(5)[:, None]).abs().double()  # correlations
TIED = distributions.MultivariateNormal(torch.zeros(5).double(), TIES, validate_args=False)
SEEN = torch.tensor([1.5, -0.5, 2.0, 0.3, -1.0], dtype=torch.float64)


def tied(path, log_variance):
    """A correlated path, with this log variance (n,) at each step."""
    return TIED.log_prob(path * (-log_variance[:, None] / 2).exp()) - 5 * log_variance / 2


def shared_scale(x):
    """A skewed first coordinate is the mean and the log variance of a path."""
    return log_gamma(x[:, 0], 2) + tied(x[:, 1:] - x[:, :1], x[:, 0])


def shared_scale_truth():
    mean = special.digamma(2)
    variance = special.polygamma(1, 2).item()
    return Truth(0.0, [mean] * 6, [variance] + [variance + 2] * 5)


def hidden_path(x):
    """A standard normal is the log variance of a path, which was seen with unit noise."""
    misses = x[:, 1:] - SEEN
    return -(x[:, 0] ** 2 + misses.square().sum(1) + 6 * LOG_2PI) / 2 + tied(x[:, 1:], x[:, 0])


def hidden_path_truth():
    """Given the log variance, the model is Gaussian."""
    v, spacing = midpoints(-8, 8, 400)
    prior = v.exp()[:, None, None] * TIES
    total = prior + torch.eye(5)
    log_p = distributions.MultivariateNormal(0 * SEEN, total).log_prob(SEEN) - (v**2 + LOG_2PI) / 2
    gain = prior @ total.inverse()  # and the covariance, as the noise has unit variance
    centres = torch.cat([v[:, None], gain @ SEEN], 1)
    spreads = torch.cat([0 * v[:, None], gain.diagonal(dim1=1, dim2=2)], 1)
    means = log_p.softmax(0) @ centres
    variances = log_p.softmax(0) @ ((centres - means) ** 2 + spreads)
    return Truth(float(log_p.logsumexp(0)) + math.log(spacing), means.tolist(), variances.tolist())


def pair(x):
    """Two overlapping modes, smooth enough for Euler's steps."""
    return torch.logaddexp(-((x + 0.5) ** 2) / 0.8, -((x - 1.5) ** 2) / 0.6 + 0.5)


def pairs(x):
    return pair(x[:, 0]) + pair(x[:, 1] + 1)


PAIRS = independent(on_a_line(pair, -8, 8), on_a_line(lambda x: pair(x + 1), -8, 8))


def lean(x):
    """One mode, as the paper's gradient form of Z is slow to learn more."""
    return x.sin() - (x - 0.5) ** 2 / 1.5


def leaning(x):
    return lean(x).sum(1)


LEAN = on_a_line(lean, -8, 8)


def cauchy(x):
    return -(1 + x * x).log().sum(1)


def egg_box(x):
    """Hundreds of modes, more than a hasty search can list."""
    centres = 6 * (x / 6).round()
    return -(2 * (x - centres) ** 2 + centres**2 / 200).sum(1)


def spiked(x):
    """A fifth of the mass lies in a spike, which the draws of one Gaussian hardly ever meet."""
    spike = math.log(0.25e5) - 1e5 * (x - 1).square().sum(1) / 2
    return torch.logaddexp(-x.square().sum(1) / 2, spike)


def gamma(x):
    return (2 * x.log() - x).sum(1)


GAMMA = Truth(math.log(2), [3.0], [3.0])


def banana(x):
    first = x[:, 0] / 2
    second = 2 * x[:, 1] + 0.4 * (x[:, 0] ** 2 + 4) - 4
    return -(first**2 - first * second + second**2) / 1.5


BANANA = Truth(LOG_2PI + math.log(0.75) / 2, [0.0, 0.4], [4.0, 1.53])


# The likelihoods, and their priors


def numpy_wells(x):
    assert isinstance(x, np.ndarray)
    return well(x).sum(1)


def numpy_hump(named):
    return hump(float(named["angle"]))


def torch_humps(named):
    return hump(named["shift"]) + hump(named["rate"] - 1)


def posterior(log_likelihood, prior, low, high):
    return on_a_line(lambda x: log_likelihood(x) + torch.as_tensor(prior.logpdf(x)), low, high)


SCIPY_POSTERIOR = independent(
    posterior(well, stats.uniform(-2.5, 5.5), -2.5, 3),
    posterior(well, stats.norm(-0.5, 2), -4, 4),
    posterior(well, stats.norm(0.25, 1.5), -4, 4),
)
TORCH_POSTERIOR = independent(
    posterior(hump, stats.norm(-0.5, 0.75), -4, 4),
    posterior(lambda x: hump(x - 1), stats.gamma(3, scale=1 / 2), 0, 5),
)
OWN_PRIOR = {"angle": stats.rv_histogram(([1, 2, 1], [-2, 0, 1, 2]), density=True).freeze()}


# The parts that a user may hand to the solver


def own_network(inputs, outputs, activation=nn.Tanh):
    return nn.Sequential(nn.Linear(inputs, 24), activation(), nn.Linear(24, outputs))


def own_beta(s):
    return 1 + s


def paper_loss(model, states, generator):
    return 2 * rbds.paper.total_loss(model, states, generator)


def mended_loss(model, states, generator):
    return 2 * rbds.mended.total_loss(model, states, generator)


def plane_states(t, generator):
    return 1.5 * torch.randn(len(t), 2, generator=generator)


def well_states(t, generator):
    x, _ = midpoints(-3, 4)
    return x[well(x).exp().multinomial(len(t), replacement=True, generator=generator), None]


# The files


NOTHING = MappingProxyType({})


class Saved(NamedTuple):
    log_prob: object
    truth: Truth | None  # None if the fit is known to be wrong, and must say so
    needs: Mapping = NOTHING  # the arguments without which `rbds.load` refuses it
    trained_with: Mapping = NOTHING  # the arguments without which it cannot go on training


OWN_NETWORK = {"network": own_network}
SAVED = {
    "bounds-v6": Saved(bounded, BOUNDED),
    "margins-v6": Saved(twins, TWINS),
    "chances-v6": Saved(twins, TWIN),
    "turn-v6": Saved(hidden_path, hidden_path_truth()),
    "bend-v6": Saved(curved, curved_truth()),
    "stretch-v6": Saved(shared_scale, shared_scale_truth()),
    "glide-v6": Saved(humps, independent(*[HUMP] * 12)),
    "stride-v6": Saved(wells, independent(*[WELL] * 3)),
    "kernel-v6": Saved(well_and_tail, WELL_AND_TAIL),
    "coordinate-kernel-v6": Saved(humps, independent(*[HUMP] * 6)),
    "screen-v6": Saved(numpy_wells, SCIPY_POSTERIOR),
    "stopped-v6": Saved(torch_humps, TORCH_POSTERIOR),
    "own-prior-v6": Saved(
        numpy_hump, posterior(hump, OWN_PRIOR["angle"], -2, 2), {"prior": OWN_PRIOR}
    ),
    "thin-v6": Saved(spiked, None),
    "late-v6": Saved(egg_box, None),
    "paper-gradient-v6": Saved(leaning, independent(LEAN, LEAN)),
    "paper-direct-v6": Saved(pairs, PAIRS, OWN_NETWORK),
    "paper-hybrid-v6": Saved(pairs, PAIRS, {}, {"loss": paper_loss, "states": plane_states}),
    "mended-v6": Saved(pairs, PAIRS),
    "mended-own-v6": Saved(pairs, PAIRS, OWN_NETWORK, {"loss": mended_loss}),
    "bsde-curved-v6": Saved(curved, curved_truth()),
    "bsde-own-v6": Saved(one_well, WELL, OWN_NETWORK, {"states": well_states}),
    "bsde-v6": Saved(gamma, GAMMA),
    "gamma-v1": Saved(gamma, GAMMA),
    "gamma-v2": Saved(gamma, GAMMA),
    "cauchy-v1": Saved(cauchy, Truth(4 * math.log(math.pi), [], [])),  # it has no moments
    "banana-v3": Saved(banana, BANANA),
    "wells-v4": Saved(wells, independent(*[WELL] * 8)),
    "prior-v5": Saved(
        lambda named: -((named["rate"] - 2) ** 2),
        posterior(lambda x: -((x - 2) ** 2), stats.gamma(3), 0, 12),
    ),
}
OF_THE_SOLVER = [name for name in SAVED if name.startswith(("paper", "mended", "bsde"))]
OF_FIT = [name for name in SAVED if name not in OF_THE_SOLVER]


def load(name, **more):
    saved = SAVED[name]
    return rbds.load(FIXTURES / f"{name}.rbds", saved.log_prob, **saved.needs | more)


def shares_effective(draws):
    """The ESS of each batch. Their median is steady, even where a rare weight is large."""
    weights = draws.log_weights.view(-1, BATCH).softmax(1)
    return 1 / weights.square().sum(1) / BATCH


def assert_follows(draws, truth):
    assert abs(draws.log_z - truth.log_z) < ERRORS * draws.log_z_se
    rows = draws.summary().values()
    for row, mean, variance in zip(rows, truth.means, truth.variances, strict=False):
        assert abs(row["mean"] - mean) < ERRORS * row["mcse_mean"]
        assert abs(row["sd"] - math.sqrt(variance)) < ERRORS * row["mcse_sd"]


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_sampler_draws_as_well_as_it_did(name):
    released = RELEASED[name]
    draws = load(name).sample(BATCHES * BATCH, seed=0)
    assert list(draws.names) == released["names"]
    ess, error = released["ess"]
    assert shares_effective(draws).quantile(0.5) > ess - ERRORS * error
    if SAVED[name].truth is not None:
        assert_follows(draws, SAVED[name].truth)
        unseen = draws.check().get("unseen mass")
        assert unseen is None or unseen.verdict != "failed"
    if name in OF_THE_SOLVER:  # the paths back from its particles, or from its box
        eubo, error = released["eubo"]
        assert abs(draws.eubo - eubo) < ERRORS * error


@pytest.mark.parametrize("name", SAVED)
def test_it_can_be_saved_again(name, tmp_path):
    sampler = load(name)
    sampler.save(tmp_path / "again.rbds")
    again = rbds.load(tmp_path / "again.rbds", SAVED[name].log_prob, **SAVED[name].needs)
    before = sampler.sample(100, seed=1)
    after = again.sample(100, seed=1)
    assert torch.equal(before.particles, after.particles)
    assert torch.equal(before.log_weights, after.log_weights)
    assert repr(before.check()) == repr(after.check())


@pytest.mark.parametrize("name", OF_FIT)
def test_it_knows_what_its_fit_took_and_found(name):
    sampler = load(name)
    for attribute, value in RELEASED[name]["attributes"].items():
        assert getattr(sampler, attribute) == value
    checks = sampler.sample(100, seed=0).check()
    for check, (figure, verdict) in RELEASED[name]["checks"].items():
        assert checks[check].figure == pytest.approx(figure)
        assert checks[check].verdict == verdict


@pytest.mark.parametrize(
    ("name", "check"),
    [("thin-v6", "unseen mass"), ("late-v6", "late modes"), ("stopped-v6", "finished")],
)
def test_a_fit_that_was_found_wanting_still_warns(name, check):
    with pytest.warns(rbds.ReliabilityWarning):
        draws = load(name).sample(200, seed=0)
    assert draws.check()[check].verdict == "failed"


@pytest.mark.parametrize("name", OF_THE_SOLVER)
def test_a_solver_keeps_its_settings_and_goes_on_training(name):
    released = RELEASED[name]
    sampler = load(name, **SAVED[name].trained_with)
    settings = sampler.settings
    for setting, value in released["settings"].items():
        assert getattr(settings, setting) == value
    beta = settings.beta(settings.horizon / 2) if callable(settings.beta) else settings.beta
    assert beta == pytest.approx(released["beta half way"])
    losses = list(sampler.losses)
    assert sum(losses) == pytest.approx(released["sum of losses"])
    sampler.train(3, seed=0, progress=False)
    assert sampler.losses[:-3] == losses
    assert_follows(sampler.sample(2 * BATCH, seed=1), SAVED[name].truth)


@pytest.mark.parametrize("name", OF_THE_SOLVER)
def test_a_solver_asks_for_the_parts_that_were_the_users_own(name):
    saved = SAVED[name]
    if saved.needs:
        with pytest.raises(ValueError, match="network"):
            load(name, network=None)
        with pytest.raises(ValueError, match="network"):
            load(name, network=lambda inputs, outputs: own_network(inputs, outputs, nn.SiLU))
    if saved.trained_with:
        with pytest.raises(ValueError, match=" and ".join(saved.trained_with)):
            load(name).train(1, progress=False)


@pytest.mark.parametrize("name", ["bend-v6", "screen-v6", "mended-v6", "bsde-curved-v6"])
def test_another_density_is_refused(name):
    with pytest.raises(ValueError, match="differs"):
        rbds.load(FIXTURES / f"{name}.rbds", lambda x: SAVED[name].log_prob(x) + 0.01)


def test_a_prior_that_the_file_could_not_hold_is_asked_for():
    with pytest.raises(ValueError, match="prior"):
        load("own-prior-v6", prior=None)


def sheared_wells(x):
    """The shear keeps volume, and so log Z."""
    return wells(x + x.roll(-1, 1) * x.new_tensor([0.5, -0.7, 0]))


@pytest.mark.parametrize(
    ("name", "log_prob", "part", "ess"),
    [
        ("turns-v7", sheared_wells, "no corrector", 0.95),
        ("walk-v7", wells, "annealing", 0.2),
        ("solver-v7", wells, "diffusion", 0.4),
    ],
)
def test_the_rungs_of_format_7_draw_as_well_as_they_did(name, log_prob, part, ess):
    sampler = rbds.load(FIXTURES / f"{name}.rbds", log_prob)
    draws = sampler.sample(3 * BATCH, seed=0)
    assert part in repr(sampler) and draws.ess > ess
    assert_follows(draws, Truth(3 * WELL.log_z, [], []))


def walled(x):
    """A standard normal, and the foot of a second mode that lies where the function is NaN."""
    both = torch.logaddexp(-(x[:, 0] ** 2) / 2, -((x[:, 0] + 12) ** 2) / 2)
    return both.where(x[:, 0] > -8, torch.nan)


@pytest.mark.parametrize("name", ["walled-v7", "bsde-walled-v7", "bsde-mixture-v7"])
def test_format_7_keeps_the_checks_of_the_search_and_values_far_from_the_mass(name):
    path = FIXTURES / f"{name}.rbds"
    sampler = rbds.load(path, walled)
    draws = sampler.sample(4000, seed=0)
    assert abs(draws.log_z - LOG_2PI / 2) < ERRORS * draws.log_z_se
    assert draws.check()["blind spot"].verdict == "failed"
    assert sampler.evaluations > 100_000
    with pytest.raises(ValueError, match="far from the mass"):
        rbds.load(path, lambda x: walled(x).logaddexp(-((x[:, 0] - 20) ** 2) / 2))


SHAPED_PRIOR = {
    "shares": distributions.Dirichlet(torch.ones(3)),
    "factor": distributions.LKJCholesky(2, 1.0),
    "rates": stats.gamma([2.0, 3.0]),
}


def tilted(p):
    """Under the prior, the exponentials of these terms have the means 1/3, 2/3 and 2⁻⁵."""
    return p["shares"][:, 2].log() + 2 * p["factor"][:, 1, 1].log() - p["rates"].sum(1)


def test_format_7_keeps_a_prior_with_shapes():
    draws = rbds.load(FIXTURES / "shapes-v7.rbds", tilted).sample(4000, seed=0)
    assert abs(draws.log_z - math.log(2 / 9 / 2**5)) < ERRORS * draws.log_z_se
    assert draws.shapes == {"shares": (3,), "factor": (2, 2), "rates": (2,)}


# What the files hold between them


def parts_of_a_fit(details, tensors):
    if details["evidence"].get("stopped"):
        yield "a stopped fit"
    if not details["evidence"]:
        yield "no evidence"
    if not torch.equal(tensors["pieces.masses"], tensors["charts.masses"]):
        yield "chances"
    if details.get("glide"):
        yield "glide"
    if "kernel.fisher" in tensors:
        yield "coordinate network" if details["shape"]["coordinate_width"] else "joint network only"
        if 1 < len(tensors["kernel.fisher"]) < len(tensors["charts.masses"]):
            yield "a kernel for some components"
    if len(tensors.get("margins.heights", ())) > 1:
        yield "margins of several components"
    for low, high in details["bounds"]:
        yield f"bounds {'(' if low is None else '['}{')' if high is None else ']'}"
    language = "numpy" if details["numpy"] else "torch"
    yield language if details["vectorized"] else f"{language}, one point at a time"
    if details["prior"]:
        yield from parts_of_a_prior(details["prior"])


def parts_of_a_prior(prior):
    yield "prior in a dict" if prior["keys"] else "prior in a list"
    if prior["laws"] is None:
        yield "prior of one's own"
        return
    for law in prior["laws"]:
        if "torch" in law:
            yield "torch law in float64" if law["double"] else "torch law in float32"
        elif law["scipy"][0].isupper():
            yield "SciPy law of the newer interface"
        else:
            yield "SciPy law by position" if law["args"] else "SciPy law by name"


def parts_of_a_solver(details):
    settings = details["settings"]
    yield from (f"own {part}" for part in details["own"])
    if "beta" not in settings:
        yield "its usual β"
    else:
        yield "a β that varies" if settings["beta"] is None else "a constant β"
    if "parametrisation" in settings:
        yield f"{settings['parametrisation']} Z"
        yield "clipped" if settings["clip"] else "not clipped"
    if settings.get("radius_feature"):
        yield "radius"
    if details.get("vectorized") is False:
        yield "one point at a time"
    if any(pair != [None, None] for pair in details.get("bounds", ())):
        yield "bounds"


SOLVER_PARTS = {"model", "signature", "training", "witness", "own network", "a β that varies"}
EVERY_PART = {
    "refined": {
        *("charts", "pieces", "chances", "margins", "margins of several components", "witness"),
        *("turn", "bend", "stretch", "warp", "glide", "stride", "screen"),
        *("kernel", "joint network only", "coordinate network", "a kernel for some components"),
        *("evidence", "no evidence", "a stopped fit"),
        *("bounds ()", "bounds [)", "bounds (]", "bounds []"),
        *("torch", "torch, one point at a time", "numpy", "numpy, one point at a time"),
        *("prior in a list", "prior in a dict", "prior of one's own"),
        *("torch law in float32", "torch law in float64"),
        *("SciPy law by position", "SciPy law by name", "SciPy law of the newer interface"),
    },
    "paper": SOLVER_PARTS
    | {"density", "gradient Z", "direct Z", "hybrid Z", "clipped", "not clipped", "radius"}
    | {"a constant β", "own loss", "own states"},
    "mended": SOLVER_PARTS | {"density", "its usual β", "own loss"},
    "bsde": SOLVER_PARTS
    | {"particles", "units", "bounds", "one point at a time", "a constant β", "own states"},
}


def test_the_files_of_format_6_hold_every_kind_of_part():
    held = {kind: set() for kind in EVERY_PART}
    for path in FIXTURES.glob("*-v6.rbds"):
        assert path.stem in SAVED
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["rbds"])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        assert header["format"] == 6
        parts = held[header["kind"]]
        parts.update(name.split(".")[0] for name in tensors)
        if header["kind"] == "refined":
            parts.update(parts_of_a_fit(header["details"], tensors))
        else:
            parts.update(parts_of_a_solver(header["details"]))
    assert held == EVERY_PART
