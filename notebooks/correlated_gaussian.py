# %% [markdown]
r"""
# Two scales: the correlated Gaussian

With correlation 0.95, this Gaussian is a cigar. Its standard deviation is 1.40 along the diagonal
and 0.22 across it. Nothing is hidden: the exact $u$ is a quadratic and the exact $Z$ is linear. So
this target shows the method's bias in its purest form.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds import targets
from rbds.diffusion import Grid, signal_and_noise
from rbds.experiments import catalogue
from rbds.report import figures, page, tables

page.setup()

# %% tags=["parameters"]
seeds = [0, 1, 2, 3, 4]  # the figures show the first; use one seed while you experiment
changes = {}  # for example {"train_steps": 500}, which trains a new run

# %%
target = targets.get("correlated_gaussian")
runs = page.results(catalogue.paper(target.name, seed, **changes) for seed in seeds)

# %% tags=["hide-input"]
tables.settings_table(runs[0])

# %% tags=["hide-input"]
figures.run_figure(target, runs[0])

# %% [markdown] tags=["caption"]
r"""
Samples of the paper's sampler on the correlated Gaussian, with both marginals and the training loss.
The fit looks good, and the loss levels off far above zero.
"""

# %% tags=["hide-input"]
tables.table_2_row(target.name, runs)

# %% [markdown]
r"""
## Axis by axis

Along each principal axis the problem is one-dimensional. If the target's variance there is
$\lambda$, the noised variance is $\alpha^2\lambda+\sigma^2$, and the Euler scheme with the exact $Z$
has a variance that follows a simple recursion. That separates the grid's error from the network's.
"""


# %%
def euler_variance(variance, grid):
    current = 1.0
    for beta, clock in zip(grid.betas[:-1], grid.clock, strict=False):
        alpha, sigma = signal_and_noise(clock)
        factor = 1 + beta**2 * grid.dt * (0.5 - 1 / (alpha**2 * variance + sigma**2))
        current = factor**2 * current + beta**2 * grid.dt
    return current


variances, axes = np.linalg.eigh(target.cov.numpy())
with_exact_z = np.sqrt([euler_variance(v, Grid.uniform(2.6, 112)) for v in variances])
learned = np.array([np.std(run["points"] @ axes, 0) for run in runs])
assert abs(euler_variance(variances[0], Grid.uniform(2.6, 5000)) / variances[0] - 1) < 0.02

# %% tags=["hide-input"]
page.table(
    ("standard deviation", "truth", "Euler, exact $Z$", "Euler, learned $Z$"),
    [
        (
            name,
            f"{variances[j] ** 0.5:.3f}",
            f"{with_exact_z[j]:.3f}",
            page.spread(learned[:, j], 3),
        )
        for j, name in enumerate(("across", "along"))
    ],
)
page.claim(
    abs(np.median(learned[:, 0]) / with_exact_z[0] - 1) < 0.05,
    "the excess across the cigar is the grid's",
)
page.claim(
    np.median(learned[:, 1]) > variances[1] ** 0.5 > with_exact_z[1],
    "the excess along it is the network's",
)

# %% [markdown]
r"""
The two axes are too wide for different reasons. Across the cigar, the exact $Z$ does no better than
the learned one: a step's noise, 0.15, is not small beside 0.22. Along it, the grid is innocent and
the excess is the network's. $E_{\rm cov}$ sees almost only the long axis.

## Why the loss stays high

By {eq}`eq-flattening`, the local loss of the *exact* solution is about
$\frac12\Delta t^2\|H\|_F^2$, and near $T$ the Hessian has an eigenvalue of $-20$. Broad states add
more. A corner of the box is 28 standard deviations from the ridge, where the score is far beyond any
clipping level.
"""

# %%
corner = target.cov.new_tensor([4.5, -4.5])
score = float(np.abs(np.linalg.solve(target.cov, corner)).max())
assert score > 4 * 20
print(f"the score at a corner of D is {score:.0f} a coordinate; Z is clipped at 20 or less")

# %% [markdown]
r"""
No network can cancel the residual there. The plateau of the loss is therefore no sign of a poor
fit, just as [the mixture's](mixture.ipynb) tiny loss was no sign of a good one.
"""
