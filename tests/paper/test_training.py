import math

import pytest
import torch

import rbds
from rbds.bsde import draw_batch
from rbds.bsde.training import learning_rate, train
from rbds.density.box import Boxed
from rbds.paper import DivergedError, Settings
from rbds.paper.choice import assemble
from rbds.targets.base import doubles
from rbds.targets.diagnostics import reference, scores
from rbds.tools.checks import seeded

MIXTURE = rbds.targets.get("mixture")


def new_method(s, box=MIXTURE.box):
    method = assemble(Boxed(MIXTURE.log_prob, doubles(box)), s, s.grid(), seeded(0))
    model = method.model.double()
    return method._replace(states=type(method.states)(model, doubles(box)))


def stock_training(method, s, rng):
    parameters = list(method.model.parameters())
    optimiser = torch.optim.AdamW(parameters, weight_decay=s.weight_decay)
    for step in range(s.train_steps):
        method.states.refresh(step, s.train_steps, rng)
        with method.model.learning():
            loss = method.loss(method.model, method.states, rng)
        optimiser.param_groups[0]["lr"] = learning_rate(step, s)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, s.max_gradient_norm)
        optimiser.step()
        yield loss.item()


def test_training_equals_torchs_stock_optimiser_and_ends_on_the_average():
    s = Settings(
        train_steps=12, time_steps=10, ema_start=4, ema_decay=0.8, replay_every=5, weight_decay=0.1
    )
    ours = new_method(s)
    stock = new_method(s)
    average = 0
    losses = list(train(ours, s, seeded(1)))
    for step, loss in enumerate(stock_training(stock, s, seeded(1))):
        assert loss == pytest.approx(losses[step], rel=1e-6)
        weights = torch.nn.utils.parameters_to_vector(stock.model.parameters())
        average = weights if step < 4 else 0.8 * average + 0.2 * weights
    assert torch.allclose(
        torch.nn.utils.parameters_to_vector(ours.model.parameters()), average, atol=1e-7
    )


def test_proposal_mixes_its_three_sources():
    model, states, *_ = new_method(Settings(outside_box="keep"), [(100, 101)] * 2)
    states.replay = torch.full((112, 384, 2), -100.0).double()
    i, x, dw = draw_batch(model, states, seeded(0), 40_000, 4)
    shares = [float(part.double().mean()) for part in (x[:, 0] < -50, x[:, 0] > 50)]
    assert shares == pytest.approx([0.2, 0.4], abs=0.01)
    assert (x[x.abs() < 50].std(), dw.var()) == pytest.approx((2.2, 2.6 / 112), rel=0.02)
    assert (i.min(), i.max()) == (0, 108)


@pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")
def test_a_short_run_learns_the_mixture():
    quick = {"width": 48, "depth": 2, "learning_rate": 0.01, "ema_decay": 0.95}
    sampler = rbds.paper.fit(MIXTURE, train_steps=300, progress=False, **quick)
    ours = scores(sampler.sample(3000, seed=0).particles, reference(MIXTURE)).w1
    gaussian = scores(torch.randn(3000, 2, generator=seeded(0)), reference(MIXTURE)).w1
    assert ours < gaussian / 2


def test_divergence_names_its_step():
    with pytest.raises(DivergedError, match="step 1") as caught:
        rbds.paper.fit(
            rbds.targets.get("quartic"),
            clip=False,
            outside_box="keep",
            rollout_start="train",
            rollout_length=12,
            progress=False,
        )
    assert caught.value.step == 1


@pytest.mark.parametrize(
    "change",
    [
        {"horizon": 0},
        {"beta": -1.0},
        {"time_steps": 2.5},
        {"replay_share": 1.1},
        {"learning_rate": math.nan},
        {"parametrisation": "grad"},
        {"clip": "no"},
        {"rollout_length": 500},
        {"horizn": 3.0},
    ],
)
def test_bad_settings_are_named(change):
    with pytest.raises((ValueError, TypeError), match=next(iter(change))):
        rbds.paper.fit(rbds.targets.get("banana"), **change)


@pytest.mark.parametrize(
    ("log_prob", "box", "word"),
    [
        (lambda x: x.sum(1), None, "box"),
        (lambda x: x.log().sum(1), [(-1, 1)], "NaN"),
        (lambda x: x.sum(), [(0, 1)], "shape"),
    ],
)
def test_bad_targets_are_named(log_prob, box, word):
    with pytest.raises((ValueError, TypeError), match=word):
        rbds.paper.fit(rbds.targets.Target("mine", 1, log_prob, box), progress=False)


def test_learning_rate_equals_torchs_schedulers_at_every_step():
    s = Settings(train_steps=41, warmup_steps=10)
    schedulers = torch.optim.lr_scheduler
    stock = torch.optim.SGD([torch.zeros(1)], lr=2e-3)
    parts = [schedulers.LinearLR(stock, 0.1, 1, 10), schedulers.CosineAnnealingLR(stock, 30, 1e-5)]
    schedule = schedulers.SequentialLR(stock, parts, [10])
    for step in range(41):
        assert learning_rate(step, s) == pytest.approx(schedule.get_last_lr()[0])
        stock.step()
        schedule.step()
