# %% [markdown]
r"""
# Steep walls: the quartic

The density $e^{-x_1^4-x_2^4}$ looks harmless: one mode, flat on top. The trouble is its score,
$-4x^3$. An Euler step multiplies a state by about $1 - 4x^2\Delta t$, so a particle that strays far
enough is thrown further out on the other side, and the next step is worse. This is the target on
which the paper needs its clipping of $Z$.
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
target = targets.get("quartic")
runs = page.results(catalogue.paper(target.name, seed, **changes) for seed in seeds)

# %% tags=["hide-input"]
tables.settings_table(runs[0])

# %% tags=["hide-input"]
figures.run_figure(target, runs[0])

# %% [markdown] tags=["caption"]
r"""
Samples of the paper's sampler on the quartic, with both marginals and the training loss. The square
shape and the flat top are there, and the draws spill a little over the walls. Rare states on the walls
make the loss spike.
"""

# %% tags=["hide-input"]
tables.table_2_row(target.name, runs)

# %% [markdown]
r"""
## The tails

Marginal plots hide tails, so we count the coordinates beyond each distance, on a logarithmic scale.
"""

# %% tags=["hide-input"]
pooled = np.abs(np.concatenate([run["points"] for run in runs])).ravel()
truth = target.sample(1_000_000, seed=0).abs().flatten().numpy()
distances = np.linspace(0, 2, 41)
ax = figures.panels()
for sample, colour, name in (
    (pooled, figures.PAPER, "sampler, all seeds"),
    (truth, figures.EXACT, "truth"),
):
    ax.semilogy(
        distances, [np.mean(sample > d) or np.nan for d in distances], color=colour, label=name
    )
figures.label(ax, "distance $d$", "share of coordinates with $|x_j| > d$", ylim=(1e-5, 1.5))

# %% [markdown] tags=["caption"]
r"""
The share of coordinates beyond each distance, for the sampler and for the truth. The curves agree
in the bulk, and the sampler's tail is the heavier.
"""

# %% tags=["remove-input"]
variances = [np.var(run["points"]) for run in runs]
page.quote(
    tail=np.mean(pooled > 1.5) / np.mean(truth > 1.5),
    variance=page.spread(variances),
    true_variance=float(target.cov[0, 0]),
    with_exact=page.result(catalogue.error_terms("quartic"))["both"],
    tv=np.median(page.values(runs, "tv")),
)
page.claim(min(variances) > target.cov[0, 0], "every seed is too wide")

# %% [markdown]
r"""
Beyond 1.5 the sampler has {glue:text}`tail` times the true mass. Its variance is
{glue:text}`variance`, against {glue:text}`true_variance`, and every seed errs on the wide side.

Two things push the same way. One is the local loss, which
[penalises curvature](algorithm.ipynb), and at the edge of the box the curvature is $12x^2\approx58$.
The other is the last Euler step, which adds noise of standard deviation $\sqrt{\Delta t}\approx0.15$
that nothing can take back. With the exact $Z$ the total variation is {glue:text}`with_exact`, and
with the learned one it is {glue:text}`tv`.

## Where the Euler step breaks

Near $T$ the control is the score itself. Here is that step, without noise, from three starts.
"""


# %%
def after_ten_steps(x, clip_level=None, dt=2.6 / 112):
    for _ in range(10):
        z = -4 * x**3
        x += (x / 2 + (z if clip_level is None else clip_level * np.tanh(z / clip_level))) * dt
        if abs(x) > 1e6:
            return np.inf
    return x


assert abs(after_ten_steps(4.5)) < 2 and after_ten_steps(4.8) == np.inf
page.table(
    ("start", "unclipped", "clipped at 20"),
    [(x, after_ten_steps(x), after_ten_steps(x, 20)) for x in (2.0, 4.5, 4.8)],
)

# %% [markdown]
r"""
The threshold is $\sqrt{1/(2\Delta t)}\approx4.6$. The broad proposal, $N(0,2.2^2 I)$, passes it with
about one coordinate in thirty. So this target is very sensitive to what is done with broad states
outside the box, [which the paper does not say](choices.ipynb). We draw them again, and that is the
likely reason why our final loss is so far below the printed one.
"""
