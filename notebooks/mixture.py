# %% [markdown]
r"""
# Three nearby modes

This is the gentlest test of multimodality: three equal bumps on a diagonal, about six standard
deviations apart. A sampler has two jobs here. It must share its particles equally between the
modes, and then gather them tightly. Does it do both?

The paper uses the direct form of $Z$ and no rollout loss.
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
target = targets.get("mixture")
runs = page.results(catalogue.paper(target.name, seed, **changes) for seed in seeds)

# %% tags=["hide-input"]
tables.settings_table(runs[0])

# %% tags=["hide-input"]
figures.run_figure(target, runs[0])

# %% [markdown] tags=["caption"]
r"""
Samples of the paper's sampler on the mixture's contours, with both marginals and the training loss.
The draws cover all three modes, but are smeared along the diagonal.
"""

# %% tags=["hide-input"]
tables.table_2_row(target.name, runs)

# %% [markdown]
r"""
## Shares and shapes

All the structure lies along the diagonal, so we rotate to coordinates along it and across it, and
give each draw to its nearest mode.
"""

# %%
spacing = 3 * 2**0.5


def diagonal_coordinates(points):
    x = np.asarray(points)
    along, across = (x[:, 0] + x[:, 1]) / 2**0.5, (x[:, 0] - x[:, 1]) / 2**0.5
    return along, across, np.round(along / spacing).clip(-1, 1)


def shares_and_widths(points):
    along, across, mode = diagonal_coordinates(points)
    return [
        *(np.mean(mode == k) for k in (-1, 0, 1)),
        np.std(along - spacing * mode),
        np.std(across),
    ]


ours = np.array([shares_and_widths(run["points"]) for run in runs])
truth = shares_and_widths(target.sample(200_000, seed=0))

# %% tags=["hide-input"]
names = (
    "share of the lower mode",
    "of the middle mode",
    "of the upper mode",
    "width along",
    "width across",
)
page.table(
    ("", "ours", "exact"), zip(names, map(page.spread, ours.T), map(float, truth), strict=True)
)

# %% tags=["hide-input"]
ax, bins = figures.panels(), np.linspace(-8, 8, 81)
figures.histogram(ax, diagonal_coordinates(runs[0]["points"])[0], bins, figures.PAPER, "sampler")
figures.histogram(
    ax,
    diagonal_coordinates(target.sample(200_000, seed=0))[0],
    bins,
    figures.EXACT,
    "truth",
    filled=False,
)
figures.label(ax, "position along the diagonal", "density")

# %% [markdown] tags=["caption"]
r"""
A histogram of the draws along the diagonal, against the truth. The valleys are filled in, and the
middle mode is only a plateau.
"""

# %% tags=["remove-input"]
middle = np.median(ours, 0)
page.quote(
    wider=f"{middle[3] / truth[3] - 1:.0%}",
    across=f"{middle[4] / truth[4] - 1:.0%}",
    tv=np.median(page.values(runs, "tv")),
)
page.claim(
    middle[1] < 1 / 3 and middle[3] > 1.3 * truth[3],
    "the middle mode is light, and the modes are too wide",
)

# %% [markdown]
r"""
The shares are roughly right, with the middle mode a little light. The shapes are not: along the
diagonal each mode is {glue:text}`wider` too wide, against {glue:text}`across` across it.
The outer modes are also heavy and pushed outwards, which is why our $E_{\rm cov}$ exceeds the printed
one. That score is fragile here: after only 500 steps [it is lower](ablations.ipynb).

Across the diagonal the true $Z$ is linear, which a network learns at once. Along it, $Z$ must change
sign sharply at each valley in the last few steps. The direct form has no access to $\nabla\log\pi$,
so it has to learn those turns from the residual alone, and
[it is worst at the end](algorithm.ipynb).

This is also a lesson about scores. The final loss is the smallest of the six targets, and
$W_1$ looks modest. Yet the total variation from the target is {glue:text}`tv`.
"""
