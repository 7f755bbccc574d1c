# %% [markdown]
r"""
# Why the paper's method stops

The paper names higher dimensions as an open problem, and we now have three samplers with which to study it.
They solve the same equation: the paper's, the mended one, and the one with no box. The last differs from the
first in almost every part, so its success does not yet tell us which change mattered.

In this chapter we raise the dimension until two of them fail, and then examine three possible causes in turn:
the steps, the training states and the loss. After that we treat our own sampler in the same way. We take out seven of its
ingredients, one by one, and set it beside two rivals.

> **What you need.** [The mended sampler](mended.ipynb), and [the one with no box](adjoint.ipynb). The gap,
> which is $\log c$ less the mean log weight, from [the chapter on weights](weights.ipynb).

## From 2 dimensions to 50

We need a family of targets in which only the dimension $n$ changes. In ours, the coordinates are
independent, and each has a wide mode with 70% of the mass and a narrow one with 30%. So there are $2^n$
modes, but the valleys between them are shallow. The family suits the paper's settings, since each
coordinate has about unit variance, and the box $[-3,3]^n$ fits it well.

Each sampler gets the paper's 2,000 training steps, which typically take {glue:text}`step_seconds` seconds on one core.
The paper's sampler has its baseline settings, and the direct $Z$ of [paper (19)](#paper-19), as it has for its own
mixtures. Our measure is the gap. Since the coordinates are independent, a sampler that did equally well on each would have a gap in
proportion to $n$.
"""

# %%
from functools import partial

import torch

import rbds
from rbds.bsde.adjoint.settings import ladder
from rbds.bsde.diffusion import Grid, signal_and_noise
from rbds.bsde.paths import transport
from rbds.bsde.steps import euler, exact_mean
from rbds.targets.exact import Solution
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

# %% tags=["hide-input"]
# isort: split
import numpy as np

from rbds.baselines import path_losses
from rbds.experiments import catalogue
from rbds.experiments.ingredients import INGREDIENTS
from rbds.report import figures, page

page.setup()
two = catalogue.TWO_SEEDS
labels = {"paper": "the paper's", "mended": "mended", "bsde": "no box"}
colours = {"paper": figures.PAPER, "mended": figures.MENDED, "bsde": figures.REFINED}


def gaps(runs):
    """One for each run. That of a diverged run is infinite."""
    records = page.results(runs)
    log_c = rbds.targets.get(records[0]["run"]["target"]).log_z
    return np.nan_to_num(abs(log_c - page.values(records, "elbo")), posinf=np.inf)


def gap(run):
    return float(gaps([run])[0])


def compared(target, kind):
    return gaps(catalogue.compared(target, kind, seed) for seed in two)


dims = np.array([rbds.targets.get(name).dim for name in catalogue.FAMILY])
by_dimension = {
    kind: np.array([compared(name, kind) for name in catalogue.FAMILY])
    for kind in labels
}
ax = figures.panels(height=3.4)
for kind, values in by_dimension.items():
    ax.loglog(dims, values, "o", color=colours[kind], markersize=4)
    ax.plot(
        dims, np.exp(np.log(values).mean(1)), color=colours[kind], label=labels[kind]
    )
ax.axhline(1, color=figures.EXACT, lw=0.6, linestyle=":")
ax.set_xticks(dims, dims)
ax.yaxis.set_major_formatter("{x:g}")
ax.minorticks_off()
figures.label(ax, "dimension", "gap")

# %% [markdown] tags=["caption"]
r"""
The gap of the three samplers against the dimension, with a dot for each of two seeds. Both axes are
logarithmic. The dotted line marks a gap of 1, and far above it the weights are of no use.
"""

# %% [markdown]
r"""
The paper's sampler is already of little use in five dimensions. The mended one lasts until about twenty,
and the one with no box is still useful in fifty. All three gaps grow faster than $n$, so each coordinate is served
worse as there are more of them. None of the networks knows that the coordinates are alike, and each must
learn them one by one. Note that this is a fixed, short budget. Left to itself, `rbds.bsde.fit` decides
how long to train.
"""

# %% tags=["remove-cell"]
middle = {kind: np.median(values, 1) for kind, values in by_dimension.items()}
page.claim(
    [dims[middle[kind] > 0.8][0] for kind in ("paper", "mended")] == [5, 20]
    and middle["bsde"].max() < 0.4,
    "two gaps first near 1 in 5 and 20 dimensions, and the third never does",
)
page.claim(
    all(values[-1] / values[0] > 25 for values in middle.values()),
    "the gaps grow faster than the dimension",
)
trained = page.results(
    catalogue.compared(name, kind, seed)
    for name in catalogue.FAMILY
    for kind in labels
    for seed in two
)
page.quote(step_seconds=np.median(page.values(trained, "fit_seconds")))

# %% [markdown]
r"""
## The first suspect: the steps

Even a perfect network would leave a gap, because a finite number of normal steps is not the true
diffusion. We can measure that part alone, since this family has an exact score. We run each sampler's
grid and step with the exact control. The paper's step is Euler's, [paper (12)](#paper-12), and the mended one
has the exact mean. The third has the right variance too. For that it needs the slope of the score, which we take
from a finite difference, and its $\beta$ is the function `ladder`. As the coordinates are independent, we can work
in the plane, find the gap of one coordinate, and multiply it by twenty.
"""

# %%
plane = rbds.targets.get("bimodal_2")


def right_variance(control, grid, i, x):
    law = exact_mean(control, grid, i, x)
    a, s = signal_and_noise(grid.clock[i] - grid.clock[i + 1])
    slope = (control(i, x + 1e-5) - law.z) / 1e-5 / grid.betas[i]
    return law._replace(sd=s / a * (1 + s**2 * slope).sqrt())


def gap_of_one_coordinate(grid, step):
    start, control = normal(seeded(0), 2000, 2), Solution(plane, grid).z
    x, log_ratio = transport(control, grid, start, seeded(1), step)
    log_w = plane.log_prob(x) + log_ratio  # here c = 1, so the mean of w - 1 is zero
    return float((log_w.expm1() - log_w).mean()) / 2  # and adding it only removes noise


floors = {
    "paper": gap_of_one_coordinate(rbds.paper.Settings().grid(), euler),
    "mended": gap_of_one_coordinate(rbds.mended.Settings().grid(), exact_mean),
    "bsde": gap_of_one_coordinate(
        Grid.uniform(1.0, 128, partial(ladder, 60.0)), right_variance
    ),
}

# %% tags=["hide-input"]
controlled, at_20 = catalogue.CONTROLLED, catalogue.FAMILY.index(catalogue.CONTROLLED)
page.table(
    ("gap in 20 dimensions", *labels.values()),
    [
        ("with the exact control", *(20 * floor for floor in floors.values())),
        ("trained", *(page.spread(v[at_20]) for v in by_dimension.values())),
    ],
)
page.claim(
    floors["paper"] > floors["mended"] > 30 * floors["bsde"]
    and all(by_dimension[k][at_20].min() > 3 * 20 * floors[k] for k in floors),
    "the steps explain only a small part of each gap",
)

# %% [markdown]
r"""
The steps do cost something, and that cost grows in proportion to $n$. Euler's steps are the dearest, and
a step with the right variance costs almost nothing. But for each sampler the trained gap is several times
larger still. So the steps set a limit that better training would run into, and they are not what stops the
paper's method here.

## The second suspect: the training states

The paper draws most of its training states from the box or from a wide normal. These are the *broad* states
of [paper (15)](#paper-15). In the plane, that
covers the target. But the share of the box in which the target lives shrinks by about the same factor
with each further coordinate. Let us count how many uniform points of the box are in the region that holds
95% of the target's mass.
"""

# %% tags=["nbval-ignore-output"]
for dim in (2, 5, 10, 20):
    family = rbds.targets.get(f"bimodal_{dim}")
    in_box = 6 * torch.rand(100_000, dim, generator=seeded(0)) - 3
    level = family.log_prob(family.sample(10_000, seed=0)).quantile(0.05)
    print(f"n = {dim:2}: {(family.log_prob(in_box) > level).sum():6,} of 100,000")

# %% [markdown]
r"""
So in twenty dimensions, the broad states teach the network about places where the target never is. That
looks like the whole explanation, and we can test it. We give the paper's sampler a gift that no user has: exact
draws of the noised target, as its only training states. We also try simply training it for
three times as long. From here on, each of our samplers runs on one seed, so only a large difference counts.
"""

# %% tags=["hide-input"]
usual = gap(catalogue.compared(controlled, "paper"))
gifted = gap(catalogue.compared(controlled, "paper", exact_states=True))
longer = gap(catalogue.compared(controlled, "paper", train_steps=6000))
page.table(
    ("the paper's sampler", "gap in 20 dimensions"),
    [("as it is", usual), ("on exact states", gifted), ("three times as long", longer)],
)
page.claim(gifted > 3 * usual, "exact states make the paper's sampler far worse")
page.claim(longer > 0.8 * usual, "longer training does not help the paper's sampler")

# %% [markdown]
r"""
**The gift makes the sampler far worse.** So the box is not the whole explanation. A likely reason is that
a loss on residuals says nothing about places where it has no states. An imperfect sampler strays a little
from the exact states, meets a control that was never trained, and strays further. The method needs to see
its own mistakes, which is what its replayed states are for. It does not gain from longer
training either. Good states alone will not save it, so let us look at what it does with them.

## The third suspect: the loss

Now we hold everything else fixed. Every run below has the network, the units, the step, the particles and
the optimiser of `rbds.bsde.fit`, and about {glue:text}`loss_seconds` seconds of training. Only the loss changes.
All but the last are made of residuals of the BSDE, over different stretches of a path. The four in the middle are the usual
losses of diffusion samplers, and we give them the names that they have in that literature.

| Loss | What it makes small |
|---|---|
| The paper's | The squared residual over one Euler step, [paper (14)](#paper-14), and over four. |
| The paper's, on our steps | The same, with the change of $Y$ taken from the step's weight. |
| Sub-trajectory balance {cite:p}`madan,zhang_dgfs` | The squared residual between any two times of a path. |
| Trajectory balance {cite:p}`malkin_tb` | The squared residual of the whole path, with a learned $\log c$. |
| Log-variance {cite:p}`nusken,richter` | The variance of that residual, which needs no $\log c$. |
| Reverse KL {cite:p}`zhang_pis,vargas_dds` | Minus its mean, which is the gap, differentiated through the path. |
| Regression | [The loss of the last chapter](adjoint.ipynb). |

The first three need values of $u$, so they get a second network for it. Here are three of the rivals.
"""

# %% tags=["remove-input"]
page.source(
    path_losses.subtrajectory_balance, path_losses.log_variance, path_losses.reverse_kl
)

# %% [markdown]
r"""
We tried to make the rivals strong. A loss on whole paths pays for every time step, so all runs use only
32 of them. Half of the paths in a batch are made backwards from the particles, so that it cannot lose a mode; only the
reverse KL must use the sampler's own. And each rival has the best of three learning rates, which we tried on
Many-Well with another seed.
"""

# %% tags=["hide-input"]
loss_names = {loss: loss or "regression" for loss in catalogue.LOSSES}
by_loss = {
    name: {loss: gap(catalogue.with_loss(name, loss)) for loss in loss_names}
    for name in catalogue.LOSS_TARGETS
}
axes = figures.panels(2, height=2.8, sharey=True)
for ax, (name, found) in zip(axes, by_loss.items(), strict=True):
    dots = {"gap": (list(found.values()), figures.REFINED, "o")}
    figures.dot_rows(ax, list(loss_names.values()), dots)
    ax.set(xlabel="gap", title=figures.TITLES[name])
    ax.set_xlim(0, 1.1 * max(found.values()))
spent = page.results(
    catalogue.with_loss(name, loss) for name in by_loss for loss in loss_names
)
page.quote(loss_seconds=np.median(page.values(spent, "fit_seconds")))

# %% [markdown] tags=["caption"]
r"""
The gap after about the same time of training, under seven losses. Further left is better. All start from the same
untrained sampler.
"""

# %% tags=["hide-input"]
page.table(
    ("gap", *(figures.TITLES[name] for name in by_loss)),
    [
        (label, *(found[loss] for found in by_loss.values()))
        for loss, label in loss_names.items()
    ],
    folded="The numbers",
)
for found in by_loss.values():
    ranked = sorted(found, key=found.get)
    page.claim(
        set(ranked[1:3]) == {"trajectory balance", "log-variance"},
        "two losses on whole paths are the strongest rivals",
    )
    page.claim(
        ranked[-1] == "the paper's" and "the paper's, on our steps" in ranked[-3:],
        "the paper's loss is the worst, and our steps do not save it",
    )
    page.claim(
        found["sub-trajectory balance"] < found["the paper's, on our steps"] / 2,
        "longer residuals help",
    )
    page.claim(found[ranked[1]] > 3 * found[""], "the regression is clearly the best")

# %% [markdown]
r"""
**The paper's loss is the worst on both targets, even with our network and our states.** Taking the change of $Y$
from the step's weight helps, but it is not nearly enough, so Euler's residual is only a part of the
trouble. Sub-trajectory balance, which differs by its longer residuals, does far better. Our reading is that a short residual tells the control only to
agree with $u$ a few steps later, so the truth must travel back from $T$ through a second network that is
itself still wrong. We tried one form of that network, and another might do better.

Trajectory balance and the log-variance need no $u$ at all, and they are the strongest
rivals. **The regression is better still, with under a third of their gap.**
A likely reason is that it gets a whole vector of information from each state, where a path's residual is one number for all
its states. But these are budgets of seconds. They show which loss gets there
first on a laptop, and not which would win after hours on a GPU.

## What the ingredients buy

Our sampler deserves the same suspicion. So we run one short round of it, with 64 time steps, and take out
one of [its ingredients](adjoint.ipynb) at a time. We show the four that the last chapter derived, the two
changes of coordinates, and the scouts. All runs on a target start from the same particles.

The first row of the table gives the gap of the whole method. Each other cell gives a gap as a multiple of that, so a
ratio above 1 means that the ingredient helps. A ratio near 1 may be luck.
"""

# %% tags=["hide-input"]
INSTEAD = {
    "denoising score": "the denoising score",
    "end value": "the end value",
    "learned blend": "learning the blend",
    "learned variance": "learning the variance",
    "turned axes": "turning the axes",
    "staggered units": "staggering the units",
    "scouts": "the scouts",
}
whole = {name: gap(catalogue.lacking(name, "")) for name in catalogue.ABLATED}
ratios = {
    name: {
        part: gap(catalogue.lacking(name, part)) / whole[name] for part in INGREDIENTS
    }
    for name in whole
}


def shown(ratio):
    return "over 1,000" if ratio > 1000 else f"{ratio:.1f}"


page.table(
    ("without", *(figures.TITLES[name] for name in whole)),
    [
        ("nothing: the gap itself", *whole.values()),
        *(
            (INSTEAD[part], *(shown(r[part]) for r in ratios.values()))
            for part in INGREDIENTS
        ),
    ],
)
wells, funnel = ratios.values()
least = {part: min(wells[part], funnel[part]) for part in INGREDIENTS}
page.claim(least["denoising score"] > 1000, "the end value alone fails")
page.claim(
    min(least["learned blend"], least["learned variance"]) > 4
    and 1.3 < least["end value"] < 2,
    "the learned blend and variance matter on both, and the end value helps",
)
page.claim(
    wells["turned axes"] > 10
    and wells["staggered units"] < 1.2 < funnel["staggered units"],
    "the wells need turned axes, and only the funnel gains by staggered units",
)
page.claim(max(wells["scouts"], funnel["scouts"]) < 1.2, "scouts do not lower the gap")

# %% [markdown]
r"""
Without the denoising score, the end value alone is so noisy that training fails. The denoising score alone works, but less
well than the blend, provided that the blend is learned: the one that would be best for a normal law is far worse. The learned
variance matters on both targets, and the turned axes matter most on the wells. Staggering does nothing for the wells, whose
coordinates are independent once they are turned. On the funnel, remember that a few paths can rule the gap, so a ratio there is
only a rough guide.

The scouts do not lower the gap at all. They are meant for the tails, which the gap hardly sees. The table does not say what the other
parts buy, such as the mixture in the network's output, the renewal of the particles and the optimiser.

## Two rivals

The particles that we train on come from tempering, so a sceptic will ask why we do not simply use those.
We give tempering alone several times as long as a short run from above, and spend that on more particles and
moves. Its estimates scatter, so it gets two seeds. We also run [`rbds.fit`](refined.ipynb), our sampler that starts from a mixture of Gaussians, which decides
for itself when to stop. Tempering has no gap, so
we compare the error of $\log c$. Stored runs may come from different processors, so the seconds are good only to a
factor of two or three.
"""

# %% tags=["hide-input"]


def contenders(name):
    short = catalogue.with_loss if name in catalogue.LOSS_TARGETS else catalogue.lacking
    return {
        "no box, short": page.results([short(name, "")]),
        "tempering": page.results(catalogue.smc_rival(name, seed) for seed in two),
        "`rbds.fit`": page.results([catalogue.refined(name)]),
    }


def seconds_of(record):
    fitting = record.get("fit_seconds", record["seconds"])
    return fitting + record.get("tempering_seconds", 0)


rows = []
for name in (*catalogue.LOSS_TARGETS, *catalogue.ABLATED):
    rows.append((f"**{figures.TITLES[name]}**", "", ""))
    rivals = contenders(name)
    typical = []
    for label, records in rivals.items():
        misses = abs(page.values(records, "log_z") - rbds.targets.get(name).log_z)
        seconds = np.mean([seconds_of(record) for record in records])
        errors = ", ".join(f"{miss:.2f}" for miss in misses)
        rows.append((label, errors, f"{seconds:.0f}"))
        typical.append(misses.mean())
    ours, smc, mixture = typical
    page.claim(mixture < 0.01, "rbds.fit is right where it knows the structure")
    page.claim(ours < 0.05, "the short diffusion has log c to 0.05")
    page.claim(
        smc > 0.5 if name == "funnel" else smc < 0.1,
        "tempering has log c to about a tenth, but for the funnel",
    )
page.table(("", r"error of $\log c$", "seconds"), rows)

# %% [markdown]
r"""
**Where the target has a structure that it knows, `rbds.fit` wins outright.** It recognises that Bimodal-20 and the wells, turned or not, are
products of independent parts, and it finds coordinates in which the funnel is normal. So none of these four needs a diffusion.
**Tempering alone gets $\log c$ to about a tenth or better** on all but the funnel, where it
misses the neck. The short diffusion gets it to 0.05 on all four.

So if a rough value of $\log c$ will do, the tempering that the diffusion starts with is often
enough. What the training buys above all is a *sampler*. Its draws are independent, each has a weight, and so
every estimate has an error bar and a check. The particles of tempering are related to each other, and one run
of it does not show its own error.

## Recap

- On a simple family of targets, the paper's method fails by five dimensions. The steps explain little of
  that, and exact training states do not cure it.
- With everything else held fixed, the paper's loss is the worst of seven, and the regression the best.
- Of the seven ingredients that we took out, the denoising score matters most. The turned axes, the learned blend and
  the learned variance come next.
- Plain tempering gives a rougher $\log c$, and `rbds.fit` is far better where its mixture fits.

## Further reading

{cite:t}`sendera` compare several of these losses with long training on a GPU, and
{cite:t}`berner_discrete` explain why training with few time steps can work. We have judged every sampler
here by its gap. Next we ask what the gap says about the draws themselves, and use it to
[bound their error](bound.ipynb).
"""
