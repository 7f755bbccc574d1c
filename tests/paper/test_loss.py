import math

import pytest
import torch

import rbds
from rbds.bsde import Batch
from rbds.paper import Settings
from rbds.paper.loss import consistency_loss, residual_loss, weighted_sum
from rbds.paper.networks import Model
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal


def by_hand(**changes):
    """log π = -x²/2, NN ≡ 3, v ≡ 1, β = 2, T = 1 and Δt = ½. So u = -x²/2 + 3(1 - t)."""
    s = Settings(
        horizon=1.0, time_steps=2, beta=2.0, rollout_length=2, zero_last_layer=True, clip=False
    )
    s = s.but(**changes)
    model = Model(lambda x: -(x[:, 0] ** 2) / 2, 1, s, s.grid(), seeded(0)).double()
    model.value_net[-1].bias.data += 3
    if s.parametrisation != "gradient":
        model.direct_net[-1].bias.data += 1
    return model


def batch(i, *increments):
    return Batch(
        torch.tensor([i]),
        torch.ones(1, 1).double(),
        torch.tensor(increments).double()[:, None, None],
    )


def test_local_loss():
    # z = -2, x' = 1 + (2 - 4)/2 + 2·¼ = ½. Δu = 1.375 - 2.5, and ΔY = 1 - ½.
    model = by_hand()
    pairs = batch(0, 0.25)
    assert residual_loss(model, pairs).item() == pytest.approx(1.625**2)


def test_local_loss_clips_z():
    model = by_hand(clip=True)
    pairs = batch(0, 0.0)
    z = 4 * math.tanh(-0.5)
    residual = (-((2 + z) ** 2) / 2 + 1.5) - 2.5 - z**2 / 4
    assert residual_loss(model, pairs).item() == pytest.approx(residual**2)


def test_rollout_loss():
    # After the step above, z = -1, x'' = ½ + (1 - 2)/2 - 1 = -1, and ΔY = ¼ + ½. Δu = -½ - 2.5.
    assert residual_loss(by_hand(), batch(0, 0.25, -0.5)).item() == pytest.approx(4.25**2)


def test_consistency_and_total_loss():
    # At t = ½ with p = 2: z = ¼(-2) + ¾(2) = 1, against β∇u = -2. Then x' = 3, Δu = -4.5 - 1.
    model = by_hand(parametrisation="hybrid", hybrid_power=2.0)
    pairs = batch(1, 0.0)
    assert consistency_loss(model, pairs).item() == pytest.approx(9)
    assert weighted_sum(model, pairs, None).item() == pytest.approx(5.75**2 + 0.25 * 9)
    total = weighted_sum(by_hand(), batch(0, 0.25), batch(0, 0.25, -0.5))
    assert total.item() == pytest.approx(1.625**2 + 0.75 * 4.25**2)


def test_path_loss():
    rng = seeded(5)
    x, first, second = (float(normal(rng, 1, 1, dtype=torch.float32)) for _ in range(3))
    first = first / 2**0.5
    second = second / 2**0.5
    # In each step the drift cancels the state exactly.
    middle = 2 * first
    end = 2 * second
    y = -(x**2) / 2 + 3 + (x**2 - 2 * x * first) + (middle**2 - 2 * middle * second)
    settings = by_hand().settings.but(train_steps=0)
    sampler = rbds.paper.fit(by_hand().log_prob, settings, box=[(-1, 1)], progress=False)
    sampler._model.value_net[-1].bias.data += 3
    assert sampler.path_loss(1, seed=5) == pytest.approx((-(end**2) / 2 - y) ** 2, rel=1e-5)


@pytest.mark.parametrize(("size", "aim"), [(0.1, 1.5), (10.0, 13.5), (100.0, 20.0)])
def test_clip_level_follows_the_quantile_within_its_limits(size, aim):
    model = by_hand()
    model.adapt_clip_level(torch.full((50, 1), -size).double())
    assert model.clip_level.item() == pytest.approx(0.97 * 4 + 0.03 * aim)


@pytest.mark.parametrize("form", ["gradient", "direct", "hybrid"])
@pytest.mark.parametrize("detach_step", [False, True])
def test_gradients_pass_through_the_steps_unless_they_are_stopped(form, detach_step):
    model = by_hand(parametrisation=form, detach_step=detach_step, zero_last_layer=False, clip=True)
    batches = (batch(0, 0.25), batch(0, 0.25, -0.5))
    weights = list(model.parameters())
    slopes = torch.autograd.grad(weighted_sum(model, *batches), weights, materialize_grads=True)
    direction = [normal(seeded(1), *w.shape) for w in weights]
    losses = []
    for shift in (1e-6, -2e-6):
        for weight, along in zip(weights, direction, strict=True):
            weight.data += shift * along
        losses.append(weighted_sum(model, *batches).item())
    slope = sum((g * along).sum().item() for g, along in zip(slopes, direction, strict=True))
    assert (slope == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-5)) != detach_step


def test_the_clip_level_follows_the_local_batch_and_only_in_training():
    model = by_hand(clip=True, clip_smoothing=0.0)
    far = batch(0, 0.0, 0.0)
    batches = batch(0, 0.25), far._replace(x=5 * far.x)
    outside = weighted_sum(model, *batches)
    assert model.clip_level == 4
    with model.learning():
        assert weighted_sum(model, *batches) == outside
    assert model.clip_level.item() == pytest.approx(1.35 * 2)


def test_clip_level_settles_on_the_quantile_of_a_known_law():
    model = by_hand(clip_smoothing=0.5)
    levels = (torch.arange(4000).double() + 0.5) / 4000
    for _ in range(20):  # Z is minus an exponential, so its size has the 98% point log 50
        model.adapt_clip_level(levels.log().view(-1, 2))
    assert model.clip_level.item() == pytest.approx(1.35 * math.log(50), rel=0.005)
