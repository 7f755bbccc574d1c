# %% [markdown]
r"""
# Two scales: the correlated Gaussian

With correlation 0.95, this Gaussian is a cigar. Its standard deviation is 1.40 along the diagonal
and 0.22 across it. Nothing is hidden: the exact $u$ is a quadratic, and the exact control is
linear. So we can work out just what the grid does, and see what is left for the network.

> **What you need.** [The algorithm](algorithm.ipynb), and [the two readings](choices.ipynb).

## The printed row, and ours
"""

# %% tags=["parameters"]
seeds = [0, 1, 2, 3, 4]  # the figures show the first; use one while you experiment
changes = {}  # for example {"train_steps": 500}

# %%
import numpy as np

from rbds import targets
from rbds.report import tables

target = targets.get("correlated_gaussian")
literal, tuned = tables.both_readings(target.name, seeds, changes)

# %% [markdown]
r"""
Here is this target's row of [Table 2](#paper-table-2), set out [as for the mixture](#reading-a-row).
"""

# %% tags=["hide-input"]
from rbds.bsde.diffusion import Grid
from rbds.report import figures, page, rule

page.setup()
tables.table_2_row(target.name, tuned, literal)

# %% [markdown]
r"""
This row reproduces in full, the loss included, under both readings.

(paper-figure-6)=

## The paper's Figure 6
"""

# %% tags=["hide-input"]
figures.run_figure(target, literal[0])

# %% [markdown] tags=["caption"]
r"""
Draws on the correlated Gaussian, with each coordinate's histogram and the training loss. The fit
looks good, and the loss levels off far above zero.
"""

# %% [markdown]
r"""
## Axis by axis

Along each axis of the cigar the problem is one-dimensional. If the target's variance there is
$\lambda$, the noised variance is $\alpha^2\lambda+\sigma^2$, and the exact score is $-x$ divided by
that. An Euler step then multiplies $x$ by a number and adds noise, so we can follow the variance
step by step.
"""


# %%
from rbds.bsde.diffusion import signal_and_noise
from rbds.paper import Settings


def euler_variance(variance, grid):
    current = 1.0
    for beta, clock in zip(grid.betas[:-1], grid.clock, strict=False):
        alpha, sigma = signal_and_noise(clock)
        factor = 1 + beta**2 * grid.dt * (0.5 - 1 / (alpha**2 * variance + sigma**2))
        current = factor**2 * current + beta**2 * grid.dt
    return current


variances, axes = np.linalg.eigh(target.cov.numpy())
settings = Settings.literal("correlated_gaussian", **changes)
grid = settings.grid()
with_exact_z = np.sqrt([euler_variance(v, grid) for v in variances])

# %% tags=["hide-input"]
assert (
    abs(euler_variance(variances[0], Grid.uniform(2.6, 5000)) / variances[0] - 1) < 0.02
)
learned = {
    reading: np.array([np.std(run["points"] @ axes, 0) for run in runs])
    for reading, runs in (("literal", literal), ("tuned", tuned))
}
rows = [
    (name, *(f"{sd:.3f}" for sd in sds))
    for name, sds in (("truth", variances**0.5), ("exact control", with_exact_z))
]
rows += [
    (f"learned, {reading}", *(page.spread(column, 3) for column in sds.T))
    for reading, sds in learned.items()
]
page.table(("standard deviation", "across", "along"), rows)
for reading, sds in learned.items():
    across, along = np.median(sds, 0)
    page.claim(
        across < 1.05 * with_exact_z[0], "across the cigar, learning adds no width"
    )
    page.claim(
        along > variances[1] ** 0.5 > with_exact_z[1],
        "the excess along the cigar is the network's",
    )
    page.claim(
        rule.within(
            tables.table_2_ratios(
                target.name, literal if reading == "literal" else tuned
            )
        ).all(),
        "the whole row matches",
    )

# %% [markdown]
r"""
Across the cigar, even the exact control is too wide: a step's noise, 0.15, is not small beside
0.22. The learned ones are hardly wider, or are narrower. Along the cigar the exact control is not too
wide, so the excess there comes from the network. $E_{\rm cov}$ sees almost only that axis.

One might have expected the opposite. [The loss's bias](#bias) is a penalty on curvature,
and the curvature is all *across* the cigar. So that bias, in its simple form, does not explain this
target's error. Indeed most of it stays [when we remove the bias](mended.ipynb).

## Why the loss stays high

Is a loss that levels off so high a sign of a poor fit? We can ask what the *exact* solution would
get, on the same broad states, with no clipping and then at the highest level that the paper allows.
"""

# %%
from rbds.bsde import draw_batch
from rbds.bsde.diffusion import bsde_increment, euler_step
from rbds.paper.networks import Model
from rbds.paper.states import BroadAndReplayed
from rbds.targets.exact import Solution
from rbds.tools.checks import seeded

rng, exact = seeded(0), Solution(target, grid)
model = Model(target.log_prob, 2, settings, grid, rng).double()
q_train = BroadAndReplayed(model, model.betas.new_tensor(target.box))


def exact_loss(level):
    squares = []
    for i in range(grid.steps):
        _, x, (dw,) = draw_batch(model, lambda i, g: q_train.broad(len(i), g), rng, 500)
        z = level * (exact.z(i, x) / level).tanh()
        moved = euler_step(x, z, grid.betas[i], grid.dt, dw)
        change = exact.u(i + 1, moved) - exact.u(i, x)
        squares.append((change - bsde_increment(z, grid.dt, dw)).square().mean())
    return np.mean(squares)


unclipped, clipped = exact_loss(1e9), exact_loss(20)
print(f"The exact solution's local loss: {unclipped:.3f}, or {clipped:.1f} if clipped.")

# %% tags=["remove-input"]
page.claim(
    clipped > np.median(page.values(literal, "loss")) > 10 * unclipped,
    "the clip gives the exact solution a higher loss than the network",
)

# %% [markdown]
r"""
Once clipped, the truth has a higher loss than the trained network. In the corners of the box the
exact control reaches 90, and a control cut to 20 cannot be the slope of the true $u$. So the
plateau is no sign of a poor fit, just as [the mixture's](mixture.ipynb) tiny loss was no sign of a
good one.

## Recap

The paper's row reproduces. The grid widens the short axis, and the network the long one.

## Further reading

This is the row "High-covariance" of Table 2 in {cite:t}`batista`. Next we [bend the
cigar](banana.ipynb).
"""
