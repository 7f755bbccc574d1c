# %% [markdown]
r"""
# Three distant modes

Move the outer modes to $\pm(5,5)$, and the density between them falls by a factor of about half a
million. No local sampler will cross such a valley. A diffusion does not have to: it chooses a mode
early, while the noise still joins them. Does the learned one choose fairly?

The paper raises $\beta$ to 2, so that the noising has time to erase the wider target.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

from rbds import targets
from rbds.diffusion import Grid
from rbds.exact import Solution
from rbds.experiments import catalogue
from rbds.report import figures, page, tables
from rbds.targets.mixtures import gaussian_mixture

page.setup()

# %% tags=["parameters"]
seeds = [0, 1, 2, 3, 4]  # the figures show the first; use one seed while you experiment
changes = {}  # for example {"train_steps": 500}, which trains a new run

# %%
target = targets.get("spaced_mixture")
runs = page.results(catalogue.paper(target.name, seed, **changes) for seed in seeds)

# %% tags=["hide-input"]
tables.settings_table(runs[0])

# %% tags=["hide-input"]
figures.run_figure(target, runs[0])

# %% [markdown] tags=["caption"]
r"""
Samples of the paper's sampler on the spaced mixture, with both marginals and the training loss.
The outer modes are reached, but the middle one takes far more than its third.
"""

# %% tags=["hide-input"]
tables.table_2_row(target.name, runs)

# %% [markdown]
r"""
## The masses, seed by seed
"""

# %% tags=["hide-input"]
along = [np.sum(run["points"], 1) / 2 for run in runs]
masses = np.array([np.histogram(a, [-np.inf, -2.5, 2.5, np.inf])[0] / len(a) for a in along])
ax = figures.panels(height=2.8)
figures.grouped_bars(ax, ["lower", "middle", "upper"], {"sampler": (masses, figures.PAPER)})
ax.axhline(1 / 3, color=figures.EXACT, ls="--", label="truth")
figures.label(ax, "mode", "share of the draws")

# %% [markdown] tags=["caption"]
r"""
Bars of the share of draws in each mode, with a dot for each seed. Most seeds put about two thirds
of the draws in the middle.
"""

# %% tags=["remove-input"]
page.quote(middle=page.spread(masses[:, 1]))
page.claim(np.median(masses[:, 1]) > 0.55, "the middle mode takes about two thirds")

# %% [markdown]
r"""
The middle mode's share is {glue:text}`middle`. That alone explains the large $E_{\rm cov}$, ours and
presumably the paper's: the variance along the diagonal is proportional to the outer modes' mass.

## Why wrong masses are hard to notice

Suppose that the network had learned the exact solution for the *wrong* masses, say 1/6, 2/3, 1/6.
Inside each mode the score does not depend on the masses. The two controls differ only in the
valleys, so we ask how much of the time a path spends where they disagree.
"""

# %%
means = torch.tensor([[-5.0, -5], [0, 0], [5, 5]]).double()
lopsided = gaussian_mixture(
    "lopsided",
    torch.tensor([1.0, 4, 1]).double(),
    means,
    0.45 * torch.eye(2).double().expand(3, 2, 2),
)
grid = Grid.uniform(2.6, 112, beta=2.0)
errors = Solution(target, grid).control_error(
    Solution(lopsided, grid).z, 2000, torch.Generator().manual_seed(0)
)
epsilon = float((grid.dt * errors.sum()).sqrt())
assert max(errors[0], errors[-1]) < errors.max() / 10

# %% tags=["hide-input"]
ax, times = figures.panels(height=2.8), grid.dt * np.arange(grid.steps)
ax.plot(times, errors.sqrt(), color=figures.WRONG, label="exact, but for the wrong masses")
learned = np.sqrt(runs[0]["control_error"])
ax.plot(
    np.linspace(0, runs[0]["run"]["settings"]["horizon"], len(learned), endpoint=False),
    learned,
    color=figures.PAPER,
    label="learned",
)
figures.label(ax, "$t$", "root mean square error of $Z$")

# %% [markdown] tags=["caption"]
r"""
The error of Z against time, for the learned control and for an exact control with the wrong masses.
Wrong masses show mostly while the modes separate, and vanish at both ends.
"""

# %% tags=["remove-input"]
page.quote(epsilon=epsilon, learned=np.median(page.values(runs, "epsilon_z")))

# %% [markdown]
r"""
Doubling the middle mode's mass costs an $\varepsilon_Z$ of only {glue:text}`epsilon`, where the trained
models have {glue:text}`learned`. The masses are decided by a small signal, in the middle of the
path, that has to be carried back from $T$ one short residual at a time. Larger errors elsewhere
probably take the optimiser's attention. [Importance weights](weights.ipynb) repair exactly this.
"""
