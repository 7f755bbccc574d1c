# %% [markdown]
r"""
# A Reverse-BSDE Diffusion Sampler, reproduced

You can evaluate a density $\pi$, up to a constant, and you want to draw from it.
{cite:t}`batista` start from pure noise and steer it onto the target. They find the steering by
solving a forward-backward stochastic differential equation with a neural network.

This book rebuilds that paper. Each equation stands beside its code and is checked by a computation,
and each table is run again. Then it goes further, to a sampler that you can use on your own model.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

from rbds import targets
from rbds.checks import seeded
from rbds.diffusion import Grid, signal_and_noise, simulate
from rbds.exact import Solution
from rbds.experiments import catalogue, printed
from rbds.randomness import normal
from rbds.report import figures, page, tables, verdicts
from rbds.targets.base import doubles
from rbds.targets.mixtures import gaussian_mixture

page.setup()
target = gaussian_mixture(
    "line", doubles([0.3, 0.2, 0.5]), doubles([[-4], [0], [3.5]]), doubles([[[0.2]]] * 3)
)
grid, rng, x = Grid.uniform(5.0, 400), seeded(0), torch.linspace(-6, 6, 300).double()
paths = torch.stack(
    [
        step.x_next[:, 0]
        for step in simulate(Solution(target, grid).z, grid, normal(rng, 24, 1), rng)
    ]
)
density = torch.stack(
    [target.log_noised(x[:, None], *signal_and_noise(s)).exp() for s in grid.clock], 1
)

left, middle, right = figures.panels(3, sharey=True, width_ratios=[1, 7, 1])
middle.imshow(
    density / density.amax(0),
    extent=(0, 5, -6, 6),
    origin="lower",
    aspect="auto",
    cmap="Blues",
    vmax=1.6,
)
middle.plot(np.linspace(0, 5, 400), paths, color=figures.EXACT, lw=0.5)
figures.label(middle, "time $t$", "", "the reverse diffusion")
for ax, values, title in (
    (left, (-(x**2) / 2).exp(), "noise"),
    (right, density[:, -1], r"target $\pi$"),
):
    ax.fill_betweenx(x, values, color=figures.PAPER, alpha=0.6)
    figures.label(ax, "density", "$x$" if ax is left else "", title, xticks=[])

# %% [markdown] tags=["caption"]
r"""
Random paths start in a normal distribution on the left and end in a three-peaked target on the
right. The shading is their density. The method has to learn the drift that does this, from the
target's formula alone.
"""

# %% [markdown]
r"""
## The results at a glance

The table shows the distance $W_1$ from the truth, summed over the two coordinates, for 6,000 draws.
Lower is better, and exact draws set the floor. Ours are medians over seeds.
"""

# %% tags=["hide-input"]
rows = []
for name in targets.PAPER_NAMES:
    refined = page.results(catalogue.refined(name, seed) for seed in catalogue.THREE_SEEDS)
    ours = [
        2 * float(np.median(page.values(runs, "w1")))
        for runs in (verdicts.table_2_runs(name), refined)
    ]
    page.claim(ours[0] < 2 * printed.TABLE_2[name].w1_sum, "the paper's accuracy reproduces")
    rows.append(
        (
            f"[{figures.TITLES[name]}]({name}.ipynb)",
            f"{printed.TABLE_2[name].w1_sum:g}",
            *ours,
            tables.floor(name)[2],
        )
    )
page.table(
    (
        "",
        "printed in the paper",
        "the paper's method, our run",
        "our refined sampler",
        "exact draws",
    ),
    rows,
)

# %% [markdown]
r"""
- **The theory holds, and the accuracy reproduces** to within a factor of two. Some of the comparisons
  and ablations do not. [The report](report.ipynb) gives each verdict.
- **The method's error is mostly in the learned drift.** It finds the modes but misjudges their masses,
  and [its loss is biased](algorithm.ipynb) towards too wide a fit.
- **The same equation yields exact importance weights.** [Our refined sampler](weights.ipynb) uses them to
  reach the floor in seconds, to estimate the normalising constant, and to report its own error.

## Where to start

| If you want to | Read |
|---|---|
| understand the method, knowing probability and Python | [Reverse diffusion](reverse_diffusion.ipynb), and onwards |
| know whether the paper reproduces | [The reproduction report](report.ipynb) |
| sample from your own model | [Your own density](own_density.ipynb) |

## Running it

In a clone of the repository, with Python 3.11 or newer:

```bash
make book   # sets up .venv, runs every notebook, and builds _build/html
make lab    # opens the notebooks
```

The long training runs are stored, so the book builds in minutes. If you change a setting, the
notebook trains a real new run. [Installing and running](../pages/running.md) has the rest.
"""
