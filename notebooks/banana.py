# %% [markdown]
r"""
# A curved ridge: the banana

The banana is a Gaussian bent along a parabola. In plain terms, $x_1\sim N(0,4)$, and $x_2$ lies
within about 0.43 of the curve $1.2 + x_1/8 - x_1^2/5$. Its two arms run down and out of the paper's
box. The sampler is trained on the box and on its own paths, so can it follow the arms outside?
"""

# %% tags=["hide-input"]
import numpy as np

from rbds import targets
from rbds.experiments import catalogue
from rbds.report import figures, page, tables

page.setup()

# %% tags=["parameters"]
seeds = [0, 1, 2, 3, 4]  # the figures show the first; use one seed while you experiment
changes = {}  # for example {"train_steps": 500}, which trains a new run

# %%
target = targets.get("banana")
runs = page.results(catalogue.paper(target.name, seed, **changes) for seed in seeds)

# %% tags=["hide-input"]
tables.settings_table(runs[0])

# %% tags=["hide-input"]
figures.run_figure(target, runs[0])

# %% [markdown] tags=["caption"]
r"""
Samples of the paper's sampler on the banana, with both marginals and the training loss. Both marginals
lie close to the truth.
"""

# %% tags=["hide-input"]
tables.table_2_row(target.name, runs)

# %% [markdown]
r"""
## Straightening it out

Subtract the curve from $x_2$. Exact draws then form a level band of constant width, and any flaw
in the sampler shows as a bend or a flare.
"""


# %%
def straightened(points):
    x1, x2 = np.asarray(points).T
    return x1, x2 - (1.2 + x1 / 8 - x1**2 / 5)


x1, offset = straightened(np.concatenate([run["points"] for run in runs]))
true_x1, true_offset = straightened(target.sample(len(x1), seed=0))
assert abs(true_offset.std() - 0.75**0.5 / 2) < 0.02

# %% tags=["hide-input"]
axes = figures.panels(2, sharex=True, sharey=True)
samples = (
    (true_x1, true_offset, figures.EXACT, "exact draws"),
    (x1, offset, figures.PAPER, "sampler, all seeds"),
)
for ax, (along, across, colour, title) in zip(axes, samples, strict=True):
    ax.scatter(along, across, s=2, color=colour, alpha=0.3, linewidths=0)
    ax.vlines([-4.5, 4.5], -4, 4, color=figures.EXACT, ls="--", lw=0.8)
    figures.label(ax, "$x_1$", "$x_2$ minus the curve", title, xlim=(-9, 9), ylim=(-4, 4))

# %% [markdown] tags=["caption"]
r"""
Exact draws and the sampler's draws after straightening the banana. Dashed lines mark the sides of
the box. The sampler's band stays level well beyond them.
"""

# %% tags=["hide-input"]
zones = {"$x_1$ within 2 of zero": (0, 2), "2 to 4.5": (2, 4.5), "beyond 4.5": (4.5, np.inf)}
rows = []
for name, (low, high) in zones.items():
    ours, exact = ((np.abs(x) >= low) & (np.abs(x) < high) for x in (x1, true_x1))
    rows.append(
        (
            name,
            f"{ours.mean():.1%}",
            f"{exact.mean():.1%}",
            float(offset[ours].std()),
            float(true_offset[exact].std()),
        )
    )
page.table(("zone", "our share", "exact share", "our width", "exact width"), rows)
page.claim(0.6 < ours.mean() / exact.mean() < 1.4, "the arms have about the right mass")

# %% [markdown]
r"""
The arms are populated at about the right rate. The gradient form deserves the credit: since
$u_\theta$ contains $\log\pi$, its $Z$ contains the true score everywhere, even where the network has
seen almost nothing. The band is a few per cent too wide, which is about what the noise of the last
Euler step adds.

$E_{\rm cov}$ is noisy on this target. The variance of $x_2$ depends on the fourth moment of $x_1$, and so
on a few dozen draws in the arms. Note how high its floor is.
"""
