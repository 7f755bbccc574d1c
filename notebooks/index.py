# %% [markdown]
r"""
# A Reverse-BSDE Diffusion Sampler, reproduced

You can evaluate a density $\pi$, up to a constant, and you want to draw from it. {cite:t}`batista`
start from pure noise and steer it onto the target. They find the steering by solving a
forward-backward stochastic differential equation with a neural network.

This book teaches that method, for a reader who knows probability and Python. After its first part
you will have written the sampler yourself, in about sixty lines. The second part runs the paper's
experiments again. The third mends the method, and then builds a sampler for your own model.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

from rbds import targets
from rbds.bsde.diffusion import Grid, signal_and_noise
from rbds.bsde.paths import simulate
from rbds.experiments import catalogue, printed
from rbds.report import figures, page, rule, tables, verdicts
from rbds.targets.base import doubles
from rbds.targets.exact import Solution
from rbds.targets.mixtures import gaussian_mixture
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

page.setup()
target = gaussian_mixture(
    "line",
    doubles([0.3, 0.2, 0.5]),
    doubles([[-4], [0], [3.5]]),
    doubles([[[0.2]]] * 3),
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
    (right, density[:, -1], "target"),
):
    ax.fill_betweenx(x, values, color=figures.PAPER, alpha=0.6)
    figures.label(ax, "density", "$x$" if ax is left else "", title, xticks=[])

# %% [markdown] tags=["caption"]
r"""
Random paths start in a normal distribution on the left and end in a three-peaked target on the
right. The shading is their density. The method has to learn the steering that does this, from the
target's formula alone.
"""

# %% [markdown]
r"""
## What we found

**Read literally, the paper's method comes within a factor of two of its printed $W_1$ on three of
the five targets that we can compare; with settings that we tuned towards the printed values, on all
five.** The second is no test of the paper, since we searched until it held. [The
report](report.ipynb) gives every verdict.

The tables on this page show [summed $W_1$](targets.ipynb), a distance between 6,000 draws and the
truth. Lower is better, and even exact draws do not reach zero.
"""

# %% tags=["hide-input"]
names, seeds = targets.PAPER_NAMES, catalogue.THREE_SEEDS


def summed_w1(runs):
    return 2 * float(np.median(page.values(runs, "w1")))


fits = {
    make: [page.results(make(name, seed) for seed in seeds) for name in names]
    for make in (catalogue.mixture_alone, catalogue.refined)
}
alone, refined = ([summed_w1(runs) for runs in fitted] for fitted in fits.values())
floors, rows, matched = (
    [tables.floor(name)[2] for name in names],
    [],
    {"literal": 0, "tuned": 0},
)
for name in names:
    cells = []
    for reading in matched:
        ratio = verdicts.table_2_ratios(name, reading)[2]
        mark = rule.arrow(ratio) if name in verdicts.COMPARABLE else "?\u00a0"
        matched[reading] += not mark
        cells.append(
            mark + page.number(summed_w1(verdicts.table_2_runs(name, reading)))
        )
    rows.append(
        (
            f"[{figures.TITLES[name]}]({name}.ipynb)",
            f"{printed.TABLE_2[name].w1_sum:g}",
            *cells,
            tables.floor(name)[2],
        )
    )
page.table(("the paper's method", "printed", "literal", "tuned", "exact draws"), rows)
page.claim(
    matched == {"literal": 3, "tuned": 5},
    "three targets match as written, and five when tuned",
)
page.claim(
    all(
        verdicts.table_2_ratios("banana", reading, cut=True)[2] > 2
        for reading in matched
    ),
    "against the cut law, both readings miss on the banana",
)

# %% [markdown]
r"""
Ours are medians over five seeds, and ▲ marks a miss. The banana (?) cannot be compared. We measure
against its whole law, but the paper seems to have cut that off, and then both readings miss. And
$W_1$ is just one column. Only the correlated Gaussian matches in all four of the paper's.

The paper's derivations hold, apart from [one small gap](errors.ipynb). On targets with several
modes its error lies mostly in the learned steering, which misjudges the modes' masses or shapes,
and on the rings, as written, hardly reaches them.

**The method can be mended.** With [five changes of ours](mended.ipynb) and one setting, its median
$W_1$ is less than twice that of exact draws on the six targets that we tuned it on. Of four others,
only one does as well.

Our own sampler, [`rbds.fit`](refined.ipynb), is a different method, made of [known
parts](../pages/credit.md). It fits a Gaussian mixture, corrects it with a small diffusion, and
weights the draws. On these six targets it is about as good as exact draws, even before weighting.
**Most of that is the mixture's work:** alone, it comes within about twice the error of exact draws.
"""

# %% tags=["hide-input"]
page.table(
    ("our sampler", "mixture alone", "`rbds.fit`", "exact draws"),
    zip(map(figures.TITLES.get, names), alone, refined, floors, strict=True),
)
page.claim(
    (np.array([alone, refined]) / floors < [[2.5], [1.5]]).all(),
    "both are near the floor",
)
for make, tried, near in (
    (catalogue.changed, names, 6),
    (catalogue.mended, catalogue.UNSEEN, 1),
):
    ratios = [
        summed_w1(page.results(make(name, seed) for seed in seeds))
        / tables.floor(name)[2]
        for name in tried
    ]
    page.claim(
        np.less(ratios, 2).sum() == near, "so many mended runs are near the floor"
    )
ess = [
    np.median(
        page.values(page.results(make("skewed_30", seed) for seed in seeds), "ess")
    )
    for make in fits
]
page.quote(alone=f"{ess[0]:.0%}", refined=f"{ess[1]:.0%}")
page.claim(ess[1] > 5 * ess[0], "the diffusion matters in 30 dimensions")

# %% [markdown]
r"""
The diffusion matters [in more dimensions](harder_targets.ipynb). On a skewed target in thirty, it
raises the worth of a draw from {glue:text}`alone` of an exact one to {glue:text}`refined`. But
training it takes seconds. For ten thousand draws, `rbds.sample` [gets there sooner without
it](shortcuts.ipynb). A likelihood in NumPy, with no gradient, gets [a fit of its own](frugal.ipynb).

## Where to start

| If you want to | Read |
|---|---|
| understand the method, and write it | [The problem](problem.ipynb), and onwards |
| know whether the paper reproduces | [The reproduction report](report.ipynb) |
| change the method, and test your idea | [Build on the paper](build_on.ipynb) |
| see the paper's equation work in tens of dimensions | [Tens of dimensions](adjoint.ipynb) |
| know which change to the method mattered | [Why the paper's method stops](dimensions.ipynb) |
| sample from your own model | [Your own density](own_density.ipynb) |

Code that teaches is on the page. Code that only draws or checks is folded under "Show the code".

## Running it

In a clone of the repository, with Python 3.11 or newer:

```bash
make book   # runs every notebook, and builds _build/html
make lab    # opens the notebooks
```

The long training runs are stored, so the book builds in minutes. If you change a setting, the
notebook trains a real new run. [Installing and running](../pages/running.md) has the rest.
"""
