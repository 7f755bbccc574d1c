import pytest
import torch

from rbds import targets
from rbds.refined.diffusion.kernel import Kernel, Shape
from rbds.targets.base import doubles
from rbds.targets.mixtures import gaussian_mixture
from rbds.tools.calculus import value_and_gradient
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal


def test_retraced_paths_have_the_reciprocal_weight():
    # If w = dP/dQ, then E_Q[w f(w)] = E_P[f(w)]. With f = 1 / (c + w), both sides are bounded.
    target, rng, count = targets.get("quartic"), seeded(0), 20_000
    kernel = Kernel(Shape(4, 16, 0, True), torch.full((1, 2), 3.0), 0.3, rng)
    for parameter in kernel.parameters():
        parameter.data += 0.05 * normal(rng, *parameter.shape).float()
    kernel.network.joint.last.bias.data += torch.tensor(
        [0.3, -0.2, -0.9, -0.5]
    )  # shifts, stretches
    labels, exact = torch.zeros(count, dtype=torch.long), target.exact(count, rng)
    drawn, noised = (
        (target.log_prob(y) - target.log_z + log_ratio).exp()
        for y, log_ratio in (
            kernel.generate(labels, rng),
            (exact, kernel.noised(exact, labels, rng)),
        )
    )
    for c in (0.3, 1.0, 3.0):
        gaps = drawn / (c + drawn) - 1 / (c + noised)
        assert gaps.mean().abs() < 4.5 * gaps.std() / count**0.5 < 0.04


@pytest.mark.parametrize("with_scores", [False, True])
def test_the_loss_is_least_at_the_true_reverse_step(with_scores, monkeypatch):
    masses, means, variances = doubles([0.3, 0.7]), doubles([-1.2, 0.5]), doubles([0.1, 0.4])
    target = gaussian_mixture("lopsided", masses, means[:, None], variances[:, None, None])
    rng, count, seen = seeded(0), 100_000, []
    kernel = Kernel(Shape(4, 8, 0, True), torch.full((1, 1), 3.0), 0.3, rng).double()

    def true_step(y, level, component):
        """Within each component the two levels are jointly normal, which gives the moments."""
        alpha, sigma = kernel.alpha[level.i, None], kernel.sigma[level.i, None]
        a, v = level.a, level.root_v**2
        centres, below = alpha * means, alpha**2 * variances + sigma**2
        above, gaps = a**2 * below + v, y - a * centres
        shares = (masses.log() - (above.log() + gaps**2 / above) / 2).softmax(1)
        centres = centres + a * below / above * gaps
        mean = (shares * centres).sum(1, keepdim=True)
        variance = (shares * (below * v / above + (centres - mean) ** 2)).sum(1, keepdim=True)
        shift, stretch = (mean - a * y) / v.sqrt(), (variance / v).log() / 2
        seen.extend([level.i, y, shift.requires_grad_(), stretch.requires_grad_()])
        return shift, stretch

    monkeypatch.setattr(kernel, "reverse_step", true_step)
    clean = target.exact(count, rng)
    score = value_and_gradient(target.log_prob, clean)[1].detach() if with_scores else None
    loss = kernel.loss(clean, score, torch.zeros(count, dtype=torch.long), rng)
    i, y, *step = seen
    slopes = torch.cat(torch.autograd.grad(loss, step), 1)
    for level in range(4):
        for side in (y[:, 0] < 0, y[:, 0] >= 0):
            part = slopes[(i == level) & side]
            assert (part.mean(0).abs() < 4.5 * part.std(0) / len(part) ** 0.5).all()
