# %% [markdown]
r"""
# Nested modes: the rings

Four thin circles, of radii 2, 4, 6 and 8, carry masses 0.1, 0.4, 0.1 and 0.4. A particle starts near
the origin, so to reach the outer ring it must pass three others. And it must do so before they form,
for once they have, the score holds it in the nearest.

This is the only target for which the paper uses the hybrid $Z$, the consistency loss, and the
radius as an input.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

from rbds import targets
from rbds.calculus import value_and_gradient
from rbds.diffusion import Grid
from rbds.exact import Solution
from rbds.experiments import catalogue
from rbds.report import figures, page, tables

page.setup()

# %% tags=["parameters"]
seeds = [0, 1, 2, 3, 4]  # the figures show the first; use one seed while you experiment
changes = {}  # for example {"train_steps": 500}, which trains a new run

# %%
target = targets.get("rings")
runs = page.results(catalogue.paper(target.name, seed, **changes) for seed in seeds)

# %% tags=["hide-input"]
tables.settings_table(runs[0])

# %% tags=["hide-input"]
figures.run_figure(target, runs[0])

# %% [markdown] tags=["caption"]
r"""
Samples of the paper's sampler on the rings, with both marginals and the training loss. The rings
are sharp and round, but their masses are off.
"""

# %% tags=["hide-input"]
tables.table_2_row(target.name, runs)

# %% [markdown]
r"""
Our errors are smaller than the printed ones. They rest on one of [our choices](choices.ipynb):
on this target alone, gradients stop at the Euler step.

## Ring by ring
"""

# %% tags=["hide-input"]
radii = [np.linalg.norm(run["points"], axis=1) for run in runs]
masses = np.array([np.histogram(r, [0, 3, 5, 7, np.inf])[0] / len(r) for r in radii])
left, right = figures.panels(2)
bins = np.linspace(0, 10, 121)
figures.histogram(left, radii[0], bins, figures.PAPER, "sampler")
figures.histogram(
    left, target.sample(200_000, seed=0).norm(dim=1), bins, figures.EXACT, "truth", filled=False
)
figures.label(left, "radius", "density")
figures.grouped_bars(
    right,
    list("2468"),
    {"sampler": (masses, figures.PAPER), "truth": ([0.1, 0.4, 0.1, 0.4], figures.EXACT)},
)
figures.label(right, "ring", "share of the draws")

# %% [markdown] tags=["caption"]
r"""
A histogram of the radius, and bars of the mass of each ring with a dot for each seed. The innermost
ring gets about twice its share, and the two middle rings get too little.
"""

# %% tags=["remove-input"]
page.quote(
    inner=page.spread(masses[:, 0]),
    third=page.spread(masses[:, 2]),
    epsilon=np.median(page.values(runs, "epsilon_z")),
    tv=np.median(page.values(runs, "tv")),
    with_exact=page.result(catalogue.error_terms("rings"))["both"],
)
page.claim(
    np.median(masses[:, 0]) > 0.17 and np.median(masses[:, 2]) < 0.07,
    "the inner ring is heavy and the third light",
)

# %% [markdown]
r"""
The inner ring holds {glue:text}`inner` of the draws and the third {glue:text}`third`, where both
should hold 0.1. These errors partly cancel in the mean radius and in the covariance, which is why the
scores look better than the sample is.

## The hybrid's price

The hybrid form mixes in the *final* score with weight $(t/T)^p$. But the true score stays smooth
until very late. Noise of standard deviation 1 is enough to merge rings that are 2 apart.
"""

# %%
grid, i = Grid.uniform(3.0, 112, beta=1.1), 90
line = torch.stack([torch.linspace(0.3, 9, 400), torch.zeros(400)], 1).double()
exact_z = Solution(target, grid).z(i, line)[:, 0]
imposed = (i / 112) ** 4 * 1.1 * value_and_gradient(target.log_prob, line)[1][:, 0].detach()
assert imposed[:200].abs().max() > 3 * exact_z[:200].abs().max()

# %% tags=["hide-input"]
ax = figures.panels(height=2.8)
ax.plot(line[:, 0], exact_z, color=figures.EXACT, label="the exact $Z$")
ax.plot(line[:, 0], imposed, color=figures.PAPER, label="the part that the hybrid imposes")
figures.label(ax, "radius", "radial component", f"$t/T = {i / 112:.1f}$")

# %% [markdown] tags=["caption"]
r"""
The exact radial control four fifths of the way through, and the term that the hybrid form adds to
its network at that time. The exact control is smooth, while the added term already has four traps.
"""

# %% [markdown]
r"""
The network would have to cancel that saw-tooth to recover the exact $Z$, and it does not:
$\varepsilon_Z$ is {glue:text}`epsilon`. The hybrid buys sharp rings, and pays with their masses. The total
variation is {glue:text}`tv`, against {glue:text}`with_exact` with the exact $Z$.
"""
