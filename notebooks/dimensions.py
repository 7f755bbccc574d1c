# %% [markdown]
r"""
# Why the paper's method stops

The paper names higher dimensions as an open problem, and we now have three samplers with which to study it.
They solve the same equation: the paper's, the mended one, and the one with no box. The last differs from the
first in almost every part, so its success does not yet tell us which change mattered.

In this chapter we raise the dimension until each sampler fails, and then examine three possible causes in turn:
the steps, the training states and the loss. After that we treat our own sampler in the same way. We take out its
ingredients one by one, and give its time to two rivals.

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
two, three = catalogue.TWO_SEEDS, catalogue.THREE_SEEDS
labels = {"paper": "the paper's", "mended": "mended", "bsde": "no box"}
colours = {"paper": figures.PAPER, "mended": figures.MENDED, "bsde": figures.REFINED}


def gaps(runs):
    """One for each run. That of a diverged run is infinite."""
    records = page.results(runs)
    log_c = rbds.targets.get(records[0]["run"]["target"]).log_z
    return np.nan_to_num(abs(log_c - page.values(records, "elbo")), posinf=np.inf)


def compared(target, kind, **changes):
    return gaps(catalogue.compared(target, kind, seed, **changes) for seed in two)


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
and the one with no box until about fifty. All three gaps grow faster than $n$, so each coordinate is served
worse as there are more of them. None of the networks knows that the coordinates are alike, and each must
learn them one by one. Note that this is a fixed, short budget. Left to itself, `rbds.bsde.fit` would train
for up to nine times as many steps.
"""

# %% tags=["remove-cell"]
middle = {kind: np.median(values, 1) for kind, values in by_dimension.items()}
page.claim(
    [dims[values > 0.8][0] for values in middle.values()] == [5, 20, 50],
    "the gaps first near 1 in 5, 20 and 50 dimensions",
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
A real posterior puts the three in the same order. Here are the eight schools again, a hierarchical
model with ten parameters. The two samplers that need a box get one that holds 99.9% of each marginal law,
which a user would not know.
"""

# %% tags=["hide-input"]
schools = {kind: compared("eight_schools", kind) for kind in labels}
page.table(
    ("Eight schools", *labels.values()),
    [("gap", *map(page.spread, schools.values()))],
)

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
page.claim(
    np.median(schools["paper"]) > schools["mended"].max() > schools["bsde"].max(),
    "the eight schools put the three in the same order",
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
looks like the whole explanation, and we can test it. We give both samplers a gift that no user has: exact
draws of the noised target, as their only training states. We also try simply training the paper's for
three times as long.
"""

# %% tags=["hide-input"]
gifted = {
    kind: compared(controlled, kind, exact_states=True) for kind in ("paper", "mended")
}
longer = compared(controlled, "paper", train_steps=6000)
page.table(
    ("gap in 20 dimensions", "the paper's", "mended"),
    [
        ("as it is", *(page.spread(by_dimension[kind][at_20]) for kind in gifted)),
        ("on exact states", *map(page.spread, gifted.values())),
        ("three times as long", page.spread(longer), "–"),
    ],
)
page.claim(
    all(gifted[k].min() > 3 * by_dimension[k][at_20].max() for k in gifted),
    "exact states make both samplers far worse",
)
page.claim(
    longer.min() > 0.8 * by_dimension["paper"][at_20].min(),
    "longer training does not help the paper's sampler",
)

# %% [markdown]
r"""
**The gift makes both samplers far worse.** So the box is not the whole explanation. A likely reason is that
a loss on residuals says nothing about places where it has no states. An imperfect sampler strays a little
from the exact states, meets a control that was never trained, and strays further. Both methods need to see
their own mistakes, which is what their replayed states are for. The paper's does not gain from longer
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
loss_names = {name: name or "regression" for name in catalogue.LOSSES}
palette = [figures.PAPER, figures.TUNED, figures.MENDED, figures.MALA]
palette += [figures.OTHER, figures.SMC, figures.REFINED]
by_loss, spent = {}, []
axes = figures.panels(2, height=4.1)
for ax, name in zip(axes, catalogue.LOSS_TARGETS, strict=True):
    log_c = rbds.targets.get(name).log_z
    for (loss, label), colour in zip(loss_names.items(), palette, strict=True):
        runs = [catalogue.with_loss(name, loss, seed) for seed in three]
        by_loss[name, loss] = gaps(runs)
        looks = [
            [*run["progress"], (run["fit_seconds"], run.get("elbo"))]
            for run in page.results(runs)
        ]
        seconds, elbo = np.median(np.array(looks, dtype=float), 0).T
        spent.append(seconds[-1])
        shown, style = label if ax is axes[0] else None, "-"
        if loss == "log-variance":  # it lies on top of trajectory balance
            style = "--"
        ax.loglog(seconds, log_c - elbo, style, color=colour, lw=1.6, label=shown)
    ax.set(xlabel="seconds of training", ylabel="gap", title=figures.TITLES[name])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
    ax.set_xticks([1, 3, 10, 30])
axes[0].set_yticks([0.4, 0.6, 0.8, 1])
axes[1].set_yticks([2, 5, 10, 20])
ax.figure.legend(loc="outside lower center", ncols=3, fontsize="small")
page.quote(loss_seconds=np.median(spent))

# %% [markdown] tags=["caption"]
r"""
The gap against processor time under seven losses, as the median of three seeds. Lower is better. All start from the same
untrained sampler. The learning rate decays over each run, so a shorter run would end somewhat below its
line.
"""

# %% tags=["hide-input"]
page.table(
    ("final gap", *(figures.TITLES[name] for name in catalogue.LOSS_TARGETS)),
    [
        (label, *(page.spread(by_loss[name, loss]) for name in catalogue.LOSS_TARGETS))
        for loss, label in loss_names.items()
    ],
)
for name in catalogue.LOSS_TARGETS:
    ranked = sorted(loss_names, key=lambda loss: np.median(by_loss[name, loss]))
    best, second = (np.median(by_loss[name, loss]) for loss in ranked[:2])
    untrained = page.result(catalogue.with_loss(name, "the paper's", 0))["progress"][0]
    start = rbds.targets.get(name).log_z - untrained[1]
    page.claim(
        by_loss[name, "the paper's"].min() > 0.9 * start,
        "the paper's loss removes less than a tenth of the gap",
    )
    page.claim(
        by_loss[name, "the paper's, on our steps"].max()
        < by_loss[name, "the paper's"].min(),
        "our steps help the paper's loss",
    )
    page.claim(
        set(ranked[1:4]) == {"trajectory balance", "log-variance", "reverse KL"},
        "the losses on whole paths beat those that need u",
    )
    page.claim(
        name != "many_well" or ranked[1] == "reverse KL",
        "the reverse KL is the strongest rival on Many-Well",
    )
    page.claim(ranked[-1] == "the paper's", "the paper's loss is the worst")
    page.claim(ranked[0] == "" and second > 2 * best, "the regression is twice as good")

# %% [markdown]
r"""
**The paper's loss is the worst on both targets, even with our network and our states.** Our units and
our gate give the untrained sampler a head start, and that loss removes less than a tenth of the gap that
is left. Taking the change of $Y$ from the step's weight helps on both targets, so Euler's residual is a part of the
trouble. But all three losses that need $u$ learn slowly. Our reading is that a short residual tells the control only to
agree with $u$ a few steps later, so the truth must travel back from $T$ through a second network that is
itself still wrong. We tried one form of that network, and another might do better.

The three losses on whole paths need no $u$, and they get further. On Many-Well the reverse KL is the strongest
of them. **The regression is better still, with about half the gap of its best rival.**
A likely reason is that it gets a whole vector of information from each state, where a path's residual is one number for all
its states. These are budgets of seconds, and the lines are still falling. They show which loss gets there
first on a laptop, and not which would win after hours on a GPU.

## What each ingredient buys

Our sampler deserves the same suspicion. So we run one short round of it, with 64 time steps, and take out
one of [its ingredients](adjoint.ipynb) at a time. The runs of one seed start from the same particles, so we divide
each gap by that of the whole method on the same seed. A ratio above 1 then means that the ingredient helps.

The first row of the table gives the gap of the whole method, and each other cell gives the median of three such
ratios. A cell is bold if all three exceed 1, which for an ingredient that did nothing would happen once in eight
cells. A dash marks a case that we did not run.
"""

# %% tags=["hide-input"]
INSTEAD = {
    "denoising score": "the denoising score",
    "end value": "the end value",
    "learned blend": "learning the blend",
    "learned variance": "learning the variance",
    "gate": r"the gate on $\nabla\log\pi$",
    "pull": "the output that multiplies $x$",
    "gradient as input": r"$\nabla\log\pi$ as an input",
    "moves": "moving the particles",
    "renewal": "renewing the particles",
    "turned axes": "turning the axes",
    "fitted grid": "fitting the grid to the target",
    "SOAP": "SOAP (Adam, with 25% more steps)",
}
ablated = {
    (name, part): gaps(catalogue.lacking(name, part, seed) for seed in three)
    for name in catalogue.ABLATED
    for part in (catalogue.ON_GMM40 if name == "gmm40" else ("", *INGREDIENTS))
}


def matters(name, part):
    return (name, part) in ablated and all(ablated[name, part] > ablated[name, ""])


def cell(name, part):
    if (name, part) not in ablated:
        return "–"
    text = page.number(np.median(ablated[name, part] / ablated[name, ""]))
    return f"**{text}**" if matters(name, part) else text


page.table(
    ("without", *(figures.TITLES[name] for name in catalogue.ABLATED)),
    [
        (
            "nothing: the gap itself",
            *(page.spread(ablated[n, ""]) for n in catalogue.ABLATED),
        ),
        *((INSTEAD[p], *(cell(n, p) for n in catalogue.ABLATED)) for p in INGREDIENTS),
    ],
)

# %% [markdown]
r"""
Three ingredients carry the method. Without the denoising score, the end value alone is far too noisy.
Without the learned variance or the turned axes, the gap on the wells is about twice as large. The others
buy less, and not on every target. Learning the blend helps on the funnel and costs a little on the wells,
while SOAP does the opposite. And $\nabla\log\pi$ as an input matters most where the modes are small
and many. Each row has at least one bold cell, which is why each ingredient is there.

A short round cannot show what pays only later, or only on another kind of target. So here are the wells
again with twice the steps (on one seed), the learned blend on the posterior of a random walk that is observed
with noise, and the rounds themselves on the funnel.
"""

# %% tags=["hide-input"]
twice = {
    part: gaps([catalogue.lacking("turned_wells", part, 0, length=2)])
    for part in catalogue.TWICE_AS_LONG
}
walk = [
    gaps(catalogue.lacking("random_walk", part, seed) for seed in three)
    for part in ("", "learned blend")
]
in_rounds = [gaps(catalogue.in_rounds(s, on) for s in three) for on in (True, False)]
page.table(
    ("without", "gap"),
    [
        ("**Turned wells**: nothing", page.spread(twice[""])),
        *((INSTEAD[part], page.spread(twice[part])) for part in list(twice)[1:]),
        ("**Random walk**: nothing", page.spread(walk[0])),
        (INSTEAD["learned blend"], page.spread(walk[1])),
        ("**Funnel-10**: nothing", page.spread(in_rounds[0])),
        ("rounds (one, with all the steps)", page.spread(in_rounds[1])),
    ],
)
on_wells = {
    part: np.median(ablated["turned_wells", part] / ablated["turned_wells", ""])
    for part in INGREDIENTS
}
page.claim(
    {part for part, ratio in on_wells.items() if ratio > 1.6}
    == {"denoising score", "learned variance", "turned axes"},
    "three ingredients carry the method",
)
page.claim(
    all(any(matters(n, part) for n in catalogue.ABLATED) for part in INGREDIENTS),
    "each ingredient gains on some target",
)
page.claim(
    [
        matters(n, p)
        for p in ("learned blend", "SOAP")
        for n in ("funnel", "turned_wells")
    ]
    == [True, False, False, True],
    "the blend helps on the funnel, and SOAP on the wells",
)
page.claim(
    twice["SOAP"] > twice[""] and all(walk[1] > walk[0]) and all(np.less(*in_rounds)),
    "SOAP, the learned blend and the rounds gain",
)

# %% [markdown]
r"""
SOAP keeps its lead in the longer round, and the learned blend gains a little on the random walk. On the
funnel, three rounds end with a smaller gap than one long round, on every seed. Rounds also let an easy
target stop after the first.

## Two rivals with the same time

The particles that we train on come from tempering, so a sceptic will ask why we do not simply use those.
We give tempering alone about the time of a short run from above (more on the funnel), and spend it on more particles and
moves. We also run [`rbds.fit`](refined.ipynb), our sampler that starts from a mixture of Gaussians, which decides
for itself when to stop. Tempering has no gap, so
we compare the error of $\log c$. Stored runs may come from different processors, so the seconds are good only to a
factor of two or three.
"""

# %% tags=["hide-input"]


def contenders(name):
    short = (
        partial(catalogue.with_loss, name, "")
        if name in catalogue.LOSS_TARGETS
        else partial(catalogue.lacking, name, "")
    )
    mixture = catalogue.refined if name in catalogue.FITTED else catalogue.mixture_rival
    return {
        "no box, short": [short(seed) for seed in three],
        "tempering": [catalogue.smc_rival(name, seed) for seed in three],
        "`rbds.fit`": [
            mixture(name, s) for s in three[: 1 if name == "turned_wells" else 3]
        ],
    }


misses, seconds, rows = {}, {}, []
for name in catalogue.SMC_BUDGETS:
    for k, (label, runs) in enumerate(contenders(name).items()):
        records = page.results(runs)
        misses[name, k] = abs(
            page.values(records, "log_z") - rbds.targets.get(name).log_z
        )
        seconds[name, k] = np.median(
            [
                r.get("fit_seconds", r["seconds"]) + r.get("tempering_seconds", 0)
                for r in records
            ]
        )
        title = f"**{figures.TITLES[name]}**: " * (k == 0)
        errors = ", ".join(f"{miss:.2f}" for miss in np.sort(misses[name, k]))
        rows.append((title + label, errors, f"{seconds[name, k]:.0f}"))
page.table(("", r"error of $\log c$, by seed", "seconds"), rows)
typical = {key: np.median(values) for key, values in misses.items()}
for name in catalogue.SMC_BUDGETS:
    ours, smc, mixture = (typical[name, k] for k in range(3))
    page.claim(
        (mixture < min(ours, smc)) == (name != "turned_wells"),
        "rbds.fit wins on all but the turned wells",
    )
    page.claim(
        smc > 2 * ours > 0.1 if name == "funnel" else max(ours, smc) < 0.1,
        "tempering is as good, but for the funnel",
    )

# %% [markdown]
r"""
**Where the target has a structure that it knows, `rbds.fit` wins outright.** It recognises that Bimodal-20 and Many-Well are
products of independent parts, and it finds coordinates in which the funnel is normal. Turn the wells, and its ESS falls to a few percent, though
its one estimate of $\log c$ happens to be close. **Tempering alone is as good as the short diffusion for $\log c$** on all but the funnel, where it
misses the neck and the diffusion gets part of the way in.

So if you want one quick value of $\log c$, the diffusion has little to offer over the tempering
that it starts with. What the training buys is a *sampler*. Its draws are independent, each has a weight, and so
every estimate has an error bar and a check. The particles of tempering are related to each other, and one run
of it does not show its own error. And with a few minutes, the diffusion
[gets $\log c$ to 0.02](adjoint.ipynb) on the funnel too.

## Recap

- On a simple family of targets, the paper's method fails by five dimensions. The steps explain little of
  that, and exact training states do not cure it.
- With everything else held fixed, the paper's loss is the worst of seven, and the regression the best.
- The denoising score, the learned variance and the turned axes are the ingredients that matter most.
- Plain tempering estimates $\log c$ about as well, and `rbds.fit` is far better where its mixture fits.

## Further reading

{cite:t}`sendera` compare several of these losses with long training on a GPU, and
{cite:t}`berner_discrete` explain why training with few time steps can work. We have judged every sampler
here by its gap. Next we ask what the gap says about the draws themselves, and use it to
[bound their error](bound.ipynb).
"""
