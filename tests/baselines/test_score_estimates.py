import numpy as np
import torch
from scipy import stats

from rbds.baselines.score_estimates import importance_control
from rbds.bsde.diffusion import Grid
from rbds.tools.checks import seeded


def gumbel(x):
    return (x - x.exp()).sum(1)


def test_estimates_match_quadrature_on_a_skewed_law():
    # Skew parts the mean of the clean point from its mode, so a wrong temperature shows.
    grid = Grid.uniform(1.0, 4, lambda t: 1 + t)
    repeats = 100
    beta, alpha = 1.5, np.exp(-(1.5**3 - 1) / 6)  # at half-time
    sigma, x = np.sqrt(1 - alpha**2), torch.tensor([-1.0, 0.3, 1.5], dtype=torch.float64)
    y = np.linspace(-15, 5, 4001)

    def log_noised(x):
        return np.log(stats.norm.pdf(x[:, None], alpha * y, sigma) @ stats.gumbel_l.pdf(y))

    truth = beta * (log_noised(x + 1e-5) - log_noised(x - 1e-5)) / 2e-5
    control = importance_control(gumbel, grid, 4000, seeded(0))
    z = control(2, x.repeat(repeats)[:, None]).view(repeats, 3).numpy()
    assert (abs(z.mean(0) - truth) < 4.5 * stats.sem(z)).all()
