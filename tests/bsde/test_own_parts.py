"""A reader's own density, network, loss and states, with either method."""

import math
import pickle
from functools import cache

import pytest
import torch
from torch import nn

import rbds
from rbds.bsde import draw_batch, euler_residuals, subpath_residuals

pytestmark = [
    pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning"),
    pytest.mark.parametrize("method", [rbds.paper, rbds.mended], ids=["paper", "mended"]),
]
BOX = [(-1.0, 3.0), (0.0, 1.5)]
SMALL = {"box": BOX, "train_steps": 4, "time_steps": 10, "width": 16, "depth": 2, "progress": False}


def skewed(x):
    return (2 * x - x**4).sum(1)


def fit(method, log_prob=skewed, **options):
    return method.fit(log_prob, **SMALL | options)


def network(inputs, outputs, activation=nn.Tanh):
    return nn.Sequential(nn.Linear(inputs, 8), nn.LayerNorm(8), activation(), nn.Linear(8, outputs))


def absolute_loss(model, states, generator):
    return euler_residuals(model, draw_batch(model, states, generator, 20, 2)).abs().mean()


def subpath_loss(model, states, generator):
    ends = states(torch.full((8,), model.grid.steps), generator)
    return subpath_residuals(model, ends, generator).square().mean()


def near_one(t, generator):
    return 1 + 0.1 * torch.randn(len(t), 2, generator=generator)


def draws(sampler):
    return sampler.sample(50, seed=1).particles


@cache
def with_no_own_part(method):
    return fit(method)


@pytest.mark.parametrize(
    "part",
    [
        {"network": network},
        {"loss": absolute_loss},
        {"loss": subpath_loss},
        {"states": near_one},
        {"beta": lambda s: 1 + s},
        {"width": 8},
    ],
    ids=lambda part: next(iter(part)),
)
def test_each_part_takes_effect_repeats_and_is_saved(method, part, tmp_path):
    state = torch.get_rng_state()
    sampler = fit(method, **part)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(draws(sampler), draws(with_no_own_part(method)))
    torch.rand(1)
    assert torch.equal(draws(sampler), draws(fit(method, **part)))
    sampler.save(tmp_path / "own")
    code = {name: part[name] for name in part.keys() & {"network", "loss", "states"}}
    loaded = rbds.load(tmp_path / "own", skewed, **code)
    assert torch.equal(draws(sampler), draws(loaded))
    assert loaded.settings.but(beta=1.0) == sampler.settings.but(beta=1.0)


def test_the_default_loss_can_be_passed_as_ones_own(method):
    assert fit(method, loss=method.total_loss).losses == with_no_own_part(method).losses


def test_own_states_are_in_the_users_coordinates_and_times(method):
    times = []
    points = []

    def log_prob(x):
        points.append(x.detach())
        return skewed(x)

    def states(t, generator):
        times.append(t)
        return torch.stack([2 + t, 0 * t], 1)

    def loss(model, states, generator):
        i = torch.tensor([0, 5])
        return model.u(i, states(i, generator)).sum()

    half = fit(method, log_prob, states=states, loss=loss).settings.horizon / 2
    assert times[-1].tolist() == pytest.approx([0, half])
    assert points[-1].flatten().tolist() == pytest.approx([2, 0, 2 + half, 0], abs=1e-6)


def test_a_network_keeps_its_frozen_parameters(method):
    built = []

    def partly_frozen(inputs, outputs):
        built.append(network(inputs, outputs))
        built[-1][0].requires_grad_(False).weight.data.fill_(0.25)
        return built[-1]

    fit(method, network=partly_frozen)
    assert (built[0][0].weight == 0.25).all() and (built[0][1].weight != 1).any()


def test_a_density_with_no_second_derivative_trains(method):
    def log_prob(x):  # torch cannot differentiate cdist twice
        return (-torch.cdist(x, torch.eye(2).to(x), p=3).square()).logsumexp(1)

    options = {"rollout_weight": 0.0} if method is rbds.paper else {}
    assert len(fit(method, log_prob, **options).losses) == 4


@pytest.mark.parametrize(
    ("name", "part", "cause"),
    [
        ("network", nn.Linear(7, 1), "module already"),
        ("network", lambda inputs: nn.Linear(inputs, 1), "positional"),
        ("network", lambda inputs, outputs: nn.Linear(inputs, 3), r"shape \(11, 3\)"),
        ("network", lambda inputs, outputs: nn.Linear(2, outputs), "shapes"),
        ("network", lambda inputs, outputs: torch.sin, "gave a builtin"),
        ("network", lambda *sizes: network(*sizes).requires_grad_(False), "no parameters"),
        ("network", lambda *sizes: network(*sizes, nn.Dropout), "own row"),
        ("network", lambda *sizes: network(*sizes, lambda: nn.BatchNorm1d(8)), "own row"),
        ("loss", "huber", "not callable"),
        ("loss", lambda residuals: residuals.mean(), "positional"),
        ("loss", lambda *parts: absolute_loss(*parts).item(), "float"),
        ("loss", lambda *parts: absolute_loss(*parts).expand(3), r"shape \(3,\)"),
        ("loss", lambda *parts: absolute_loss(*parts).detach(), "does not depend"),
        ("loss", lambda *_: torch.ones((), requires_grad=True), "does not depend"),
        ("states", lambda t: t, "positional"),
        ("states", lambda t, generator: t[:, None], "shape"),
        ("states", lambda t, generator: near_one(t, generator).numpy(), "ndarray"),
        ("states", lambda t, generator: math.nan * near_one(t, generator), "not finite"),
        ("callback", lambda step: None, "too many"),
        ("callback", [], "not a callable"),
        ("beta", lambda s: torch.exp(s), "must be Tensor"),
        ("beta", lambda s: -1.0, "positive"),
        ("box", (0, 1), "pair"),
        ("box", 3, "not iterable"),
        ("box", [], "at least 1"),
        ("box", [(0, None), (0, 1)], "NoneType"),
    ],
)
def test_a_part_of_the_wrong_form_is_named(method, name, part, cause):
    with pytest.raises((TypeError, ValueError), match=f"(?s)^{name}.*{cause}"):
        fit(method, **{name: part})


def test_a_last_layer_of_zeros_does_not_hide_dropout(method):
    def quiet_start(inputs, outputs):
        module = network(inputs, outputs, nn.Dropout)
        nn.init.zeros_(module[-1].weight)
        return module

    with pytest.raises(ValueError, match="no Dropout"):
        fit(method, network=quiet_start)


def test_two_samplers_never_share_a_module(method):
    always_the_same = cache(network)
    fit(method, network=always_the_same)
    with pytest.raises(ValueError, match="given before"):
        fit(method, network=always_the_same)


def test_the_other_methods_settings_are_refused(method):
    with pytest.raises(TypeError, match=method.__name__):
        fit(method, settings=(rbds.mended if method is rbds.paper else rbds.paper).Settings())


def test_a_loss_can_take_second_derivatives(method):
    model = fit(method)._model.double()
    i = torch.tensor([9, 5])
    x = torch.tensor([[0.7, 0.2], [1.0, -1.0]]).double().requires_grad_()
    h = torch.eye(2)[0] / 1024
    expected = (model.u(i, x + h) - 2 * model.u(i, x) + model.u(i, x - h)) * 1024**2
    for slope in (model(i, x)[1], *torch.autograd.grad(model.u(i, x).sum(), x, create_graph=True)):
        curvature = torch.autograd.grad(slope[:, 0].sum(), x)[0][:, 0]
        assert torch.allclose(curvature, expected, atol=1e-3)


def test_wrong_states_are_not_blamed_on_the_loss_that_asks_for_them(method):
    with pytest.raises(TypeError, match=r"^states"):
        fit(method, loss=absolute_loss, states=lambda t, generator: t)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (None, "pass the same network"),
        (nn.Linear, "same layers"),
        (lambda *sizes: network(*sizes, nn.SiLU), "give other values"),
    ],
)
def test_a_file_refuses_another_network(method, other, cause, tmp_path):
    fit(method, network=network).save(tmp_path / "own")
    with pytest.raises(ValueError, match=cause):
        rbds.load(tmp_path / "own", skewed, network=other)


def test_training_never_goes_on_with_another_loss_unasked(method, tmp_path):
    fit(method, loss=absolute_loss).save(tmp_path / "own")
    rbds.load(tmp_path / "own", skewed).save(tmp_path / "again")
    with pytest.raises(ValueError, match="your own loss"):
        rbds.load(tmp_path / "again", skewed).train(1)


def test_a_sampler_can_be_pickled(method):
    sampler = fit(method, network=network, loss=absolute_loss, states=near_one)
    copy = pickle.loads(pickle.dumps(sampler))
    for each in (sampler, copy):
        each.train(2, seed=0, progress=False)
    assert torch.equal(draws(copy), draws(sampler))
