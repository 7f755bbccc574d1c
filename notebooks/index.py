# %% [markdown]
r"""
# A Reverse-BSDE Diffusion Sampler, reproduced

This book teaches and reproduces a paper by {cite:t}`batista`, and then takes its idea further. It is
written for a reader who knows some probability and some Python.

The paper asks how to draw random points from a density $\pi$ that we can evaluate only up to a constant.
Its idea takes three sentences. Adding noise turns any density into a normal one, and that process can be
run backwards if we know which way to steer. The right steering is the only one that satisfies a certain
equation along every random path, a *backward stochastic differential equation*, or BSDE, which needs
nothing but $\log\pi$. So we train a neural network to satisfy that equation, and let it steer noise onto
the target.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

from rbds import targets
from rbds.bsde.diffusion import Grid, signal_and_noise
from rbds.bsde.paths import simulate
from rbds.experiments import catalogue, printed
from rbds.report import figures, page, rule, verdicts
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
## Run the paper's method

You give it $\log\pi$, written in PyTorch, and a box that says roughly where the mass lies. These lines
train it on a density with two modes, in under a minute. They then measure the spread of its second coordinate, which is standard normal.
"""

# %% tags=["nbval-ignore-output"]
import rbds


def log_pi(x):  # from n points, of shape (n, 2), to n values
    return (2 * x[:, 0]).cosh().log() - (x**2).sum(1) / 2


sampler = rbds.paper.fit(log_pi, box=[(-5, 5), (-3, 3)], train_steps=1000)
draws = sampler.sample(5000, seed=0)
raw = draws["x2"].std()
weighted = draws.summary()["x2"]["sd"]
print(f"The sd of x2 is {raw:.2f} raw and {weighted:.2f} weighted. The truth is 1.")

# %% tags=["remove-cell"]
page.claim(raw > 1.1 and abs(weighted - 1) < 0.1, "the weights correct the spread")

# %% [markdown]
r"""
The paper's method ends with the raw draws, which are too wide here. We add [a weight](weights.ipynb) to each, which corrects what the network has got wrong.

To run the whole book, you need a clone of the repository, Python 3.11 or newer, and two commands.

```bash
make book   # runs every notebook
make lab    # opens them for you to edit
```

The long training runs are stored, so the book builds in minutes. If you change a setting, the notebook
trains a real new run. [Installing and running](../pages/running.md) has the rest.

## What we found

**The paper's equation is right.** We derive it line by line, and check each step by a computation. Its
Theorem 2, which bounds the sampler's error, is false as it is printed, but [a small repair](#true-bound)
makes it true, and its experiments are unharmed.

**Its experiments reproduce in part.** The paper leaves several settings unstated, so we
[read it in two ways](choices.ipynb). The *literal* reading keeps all that it states, with one plain choice of
the rest. That comes within a factor of two of the printed error on three of the six targets, or [on five](#by-the-formula) if we take its formula for that error at its word. The *tuned*
reading does so on five, and lies at that limit on the sixth, the banana. But it is no test of the paper, since we
tuned it towards the printed values.
"""

# %% tags=["hide-input"]
names, readings = targets.PAPER_NAMES, ("literal", "tuned")


def error(name, reading):
    ours = verdicts.median_triple(verdicts.table_2_runs(name, reading), cut=True)
    if (name, reading) == ("banana", "tuned"):
        return f"{page.number(ours[2])}, borderline"
    return rule.arrow(verdicts.table_2_ratios(name, reading)[2]) + page.number(ours[2])


page.table(
    ("error of the draws", "printed", *readings),
    [
        (
            f"[{figures.TITLES[name]}]({name}.ipynb)",
            f"{printed.TABLE_2[name].w1_sum:g}",
            *(error(name, reading) for reading in readings),
        )
        for name in names
    ],
)
page.claim(
    len(verdicts.w1_matches("literal")) == 3
    and set(names) - {"banana"} <= set(verdicts.w1_matches("tuned")),
    "W1 matches on three targets under the literal reading, and on five besides the banana when tuned",
)
page.claim(
    [n for n in names if rule.within(verdicts.table_2_ratios(n, "literal")).all()]
    == ["correlated_gaussian"],
    "only the correlated Gaussian matches in all four columns",
)
page.claim(
    all(verdicts.favoured(n, "box", "literal", cut=False) == "MALA" for n in names),
    "given the box, MALA beats the literal sampler on all six targets",
)

for make, tried, near in (
    (catalogue.changed, names, 6),
    (catalogue.mended, catalogue.UNSEEN, 1),
):
    ratios = [
        np.median([page.result(make(name, s))["w1"] for s in catalogue.THREE_SEEDS])
        / page.result(catalogue.floor(name))["w1"]
        for name in tried
    ]
    page.claim(np.less(ratios, 2).sum() == near, "so many mended runs are nearly exact")


def fails_at(sampler):
    """The first dimension in which the gap nears 1, as in the chapter on dimensions."""
    for name in catalogue.FAMILY:
        runs = (catalogue.compared(name, sampler, s) for s in catalogue.TWO_SEEDS)
        elbo = np.median(page.values(page.results(runs), "elbo"))
        if abs(targets.get(name).log_z - elbo) > 0.8:
            return targets.get(name).dim
    return None


page.claim(
    (fails_at("paper"), fails_at("bsde")) == (5, None),
    "the paper's method fails by five dimensions, and ours not by fifty",
)

# %% [markdown]
r"""
The error is [the Wasserstein distance](#boxed-diagnostics) between 6,000 draws and the truth, measured as the
paper seems to have measured it. Ours are medians over five seeds, and ▲ marks a miss. This is one of the four
columns of [the paper's Table 2](#paper-table-2), and only the correlated Gaussian matches in all four.
[The report](report.ipynb) gives every verdict.

**Its lead over the usual tool rests on the box.** The paper compares its sampler with MALA, a Markov chain that
is not told where the mass lies. [Given the same box](#mala-with-the-box), MALA beats the literal reading on all six
targets.

**Its training can be mended.** With [five changes](mended.ipynb), the draws have less than twice the error of exact
ones on the six targets that we tuned them on, and on one of four others. But in the plane, simply weighting random
points of the box does about as well.

**Its idea reaches tens of dimensions.** The gradient of the paper's equation can be
[learned by regression](adjoint.ipynb), from rough draws that tempering supplies. On a family of targets where the paper's method
[fails by five dimensions](dimensions.ipynb), that sampler has not failed by fifty.

## Where to start

| If you want to | Read |
|---|---|
| understand the method, and write it yourself | [The problem](problem.ipynb), and onwards |
| find an equation or a table of the paper | [The paper, line by line](../pages/paper_map.md) |
| know whether the paper reproduces | [The reproduction report](report.ipynb) |
| change the method, and test your idea | [Build on the paper](build_on.ipynb) |
| see how far its idea can go | [From residual to weight](weights.ipynb), and onwards |
| get draws from a model of your own | [The manual of `rbds.sample`](own_density.ipynb) |

You can paste the visible code into a notebook of your own. Code that only draws or checks is folded.
"""
