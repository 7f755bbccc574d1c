# %% [markdown]
r"""
# Three distant modes

Move the outer modes to $\pm(5,5)$, and the density between them falls by a factor of about half a
million. No local sampler will cross such a valley. A diffusion does not have to: it chooses a mode
early, while the noise still joins them. Does the learned one choose fairly? The paper raises
$\beta$ to 2, which gives the noising time to erase the wider target.

> **What you need.** [The algorithm](algorithm.ipynb), and [the two readings](choices.ipynb). The last section uses $\varepsilon_Z$, from [the error
> chapter](errors.ipynb).

## The printed row, and ours
"""

# %% tags=["parameters"]
seeds = [0, 1, 2, 3, 4]  # the figures show the first; use one while you experiment
changes = {}  # for example {"train_steps": 500}

# %%
import numpy as np

from rbds import targets
from rbds.report import tables

target = targets.get("spaced_mixture")
literal, tuned = tables.both_readings(target.name, seeds, changes)

# %% [markdown]
r"""
Here is this target's row of [Table 2](#paper-table-2), set out [as for the mixture](#reading-a-row).
"""

# %% tags=["hide-input"]
from rbds.report import figures, page, rule

page.setup()
tables.table_2_row(target.name, tuned, literal)

# %% [markdown]
r"""
The three diagnostics match the printed ones under both readings. But look at what exact draws
give: the printed values are themselves far from right.

(paper-figure-5)=

## The paper's Figure 5
"""

# %% tags=["hide-input"]
figures.run_figure(target, literal[0])

# %% [markdown] tags=["caption"]
r"""
Draws on the spaced mixture, with each coordinate's histogram and the training loss. The outer modes
are reached, but the middle one takes far more than its third.
"""

# %% [markdown]
r"""
## The masses, seed by seed

We give each draw to its nearest mode, and count.
"""


# %% tags=["hide-input"]
def masses_of(runs):
    along = [np.sum(run["points"], 1) / 2 for run in runs]
    return np.array(
        [np.histogram(a, [-np.inf, -2.5, 2.5, np.inf])[0] / len(a) for a in along]
    )


ax = figures.panels(height=2.8)
series = {
    "literal": (masses_of(literal), figures.PAPER),
    "tuned": (masses_of(tuned), figures.TUNED),
}
figures.grouped_bars(ax, ["lower", "middle", "upper"], series)
ax.axhline(1 / 3, color=figures.EXACT, ls="--", label="truth")
figures.label(ax, "mode", "share of the draws")

# %% [markdown] tags=["caption"]
r"""
The share of the draws in each mode, with a dot for each seed. Under either reading, a typical run
puts about two thirds of them in the middle.
"""

# %% tags=["remove-input"]
middle = masses_of(literal)[:, 1]
from_masses = 50 * np.abs(
    middle - 1 / 3
)  # each entry of the covariance is 25 times the outer mass
page.quote(
    middle=page.spread(middle),
    from_masses=page.spread(from_masses),
)
page.claim(
    all(0.6 < np.median(masses_of(runs)[:, 1]) < 0.75 for runs in (literal, tuned)),
    "in a typical run, the middle mode takes about two thirds",
)
page.claim(
    abs(np.median(from_masses / page.values(literal, "e_cov")) - 1) < 0.3,
    "the masses explain the covariance error",
)
page.claim(
    all(
        rule.within(tables.table_2_ratios(target.name, r)[:3]).all()
        for r in (literal, tuned)
    ),
    "the three diagnostics match",
)

# %% [markdown]
r"""
In the literal runs the middle mode's share is {glue:text}`middle`. The variance along the diagonal
is proportional to the outer modes' mass, so those shares alone would give an $E_{\rm cov}$ of
{glue:text}`from_masses`. That is about what we see.

## Where wrong masses show

Suppose that the network had learned the exact solution for the *wrong* masses, say 1/6, 2/3 and
1/6. Inside a mode the score does not depend on the masses, so the two controls differ only in the
valleys. How large an error of the control is that? We measure it by $\varepsilon_Z$, the root of the
squared error added up over time.
"""

# %%
import torch

from rbds.paper import Settings
from rbds.targets.exact import Solution
from rbds.targets.mixtures import gaussian_mixture
from rbds.tools.checks import seeded

masses = torch.tensor([1.0, 4, 1]).double()
means = torch.tensor([[-5.0, -5], [0, 0], [5, 5]]).double()
lopsided = gaussian_mixture(
    "lopsided", masses, means, 0.45 * torch.eye(2).double().expand(3, 2, 2)
)

grid = Settings.literal("spaced_mixture", **changes).grid()
errors = Solution(target, grid).control_error(
    Solution(lopsided, grid).z, 2000, seeded(0)
)
epsilon = float((grid.dt * errors.sum()).sqrt())
print(f"With the middle mode's mass doubled, ε_Z is {epsilon:.2f}.")

# %% tags=["hide-input"]
assert max(errors[0], errors[-1]) < errors.max() / 10
ax, learned = figures.panels(height=2.8), np.sqrt(literal[0]["control_error"])
horizon = literal[0]["run"]["settings"]["horizon"]
ax.plot(
    np.linspace(0, horizon, len(learned), endpoint=False),
    learned,
    color=figures.PAPER,
    label="learned",
)
ax.plot(
    grid.dt * np.arange(grid.steps),
    errors.sqrt(),
    color=figures.WRONG,
    label="exact, but for the wrong masses",
)
figures.label(ax, "$t$", "error of $Z$", ylim=(0, 3.5))

# %% [markdown] tags=["caption"]
r"""
The error of the control against time, for the learned one and for an exact one with the wrong
masses. Wrong masses show only while the modes separate, and vanish at both ends.
"""

# %% tags=["remove-input"]
trained_error = np.median(page.values(literal, "epsilon_z"))
explained = (epsilon / trained_error) ** 2
page.quote(learned=trained_error, explained=f"{explained:.0%}")
page.claim(0.15 < explained < 0.35, "wrong masses are the lesser part of the error")

# %% [markdown]
r"""
The trained samplers have an $\varepsilon_Z$ of {glue:text}`learned`. So wrong masses would account
for about {glue:text}`explained` of the squared error, and only while the modes separate. The network can
learn the true masses only from $\pi$, at the final time $T$, and that knowledge has to be carried
back to the earlier times one short residual at a time. We suspect that the larger errors
elsewhere take the optimiser's attention.

## Recap

The sampler finds all three distant modes, and gives the middle one twice its mass. The control
shows this only for a short time.

## Further reading

This is the second row of Table 2 in {cite:t}`batista`. [Importance weights](weights.ipynb) repair
such masses after the fact, and [a mended training](mended.ipynb) learns them. Next comes [a target
with steep walls](quartic.ipynb).
"""
