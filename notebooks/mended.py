# %% [markdown]
r"""
# Mending the paper's sampler

Weights cannot rescue a sampler that has learned badly. With the exact control, the paper's sampler is good. With the learned one, under our literal reading, it misjudges the masses of modes, and on two targets it fails
outright. **What must change for it to learn an accurate control?**

This chapter is an experiment of ours, and no part of the paper. We keep its idea: a network for $u$, of the same
size, which is trained on residuals of the FBSDE, and is told only $\log\pi$ and the box. We first remove the
obvious suspect, and find that this alone does not help. Then we make five changes, one at a time. Together they
are `rbds.mended.fit`, which is a close relative of a published method, DGFS {cite:p}`zhang_dgfs`.

> **What you need.** [The bias of the loss](#bias), the control's error
> $\varepsilon_Z$ from [the chapter on errors](errors.ipynb), and [path weights](weights.ipynb).

We give the error $W_1$ of 6,000 draws as a multiple of
[the floor](#floor), so 1 means as good as exact. By "as written" we mean [the literal reading](choices.ipynb).
"""

# %%
import torch

import rbds
from rbds import bsde, targets
from rbds.experiments import mending
from rbds.targets.base import doubles
from rbds.targets.exact import Solution
from rbds.targets.mixtures import gaussian_mixture
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal, uniform

# %% tags=["hide-input"]
# isort: split
import numpy as np

from rbds.bsde import steps
from rbds.bsde.diffusion import signal_and_noise
from rbds.density.box import Units
from rbds.experiments import catalogue
from rbds.experiments.mending_runs import with_box
from rbds.mended import loss, networks, settings, states
from rbds.report import figures, page

page.setup()
titles, seeds = figures.TITLES, catalogue.THREE_SEEDS
KEYS, HEADER = ("epsilon_z", "tv", "w1"), (r"$\varepsilon_Z$", "TV", "$W_1$ / floor")


def runs(name, changes=mending.CHANGES, seeds=seeds):
    if not changes:
        return page.results(catalogue.literal(name, seed) for seed in seeds)
    return page.results(catalogue.changed(name, seed, changes) for seed in seeds)


def exact_tv(name):
    """What the exact control leaves: with the paper's grid and steps, and with ours."""
    papers = page.result(catalogue.error_terms(name))["both"]
    return papers, page.result(catalogue.exact_z(name))["tv"]


def measured(name, records, key):
    unit = page.result(catalogue.floor(name))["w1"] if key.endswith("w1") else 1
    return page.values(records, key) / unit


def medians(name, records, keys=KEYS):
    return np.array([np.median(measured(name, records, key)) for key in keys])


def arrows(before, after):
    pairs = zip(before, after, strict=True)
    return [f"{page.number(old)} → {page.number(new)}" for old, new in pairs]


# %% [markdown]
r"""
## The obvious suspect

The local loss [has its minimum in the wrong place](#bias). To learn whether that matters, we remove this bias
and change nothing else. Sort the terms of the one-step residual by their
power of the noise:

$$
R \approx a + b\,\Delta W + \gamma\,(\Delta W^2 - \Delta t).
$$

The mean of $R^2$ is $a^2+b^2\Delta t+2\gamma^2\Delta t^2$. We want its first two terms, and
the third, which comes from the curvature of $u$, is the bias. So we compute $R_+$ with $\Delta W$, $R_-$ with $-\Delta W$, and $R'$ with independent noise, much as {cite:t}`seo` do. Half the
difference of the first two is $b\,\Delta W$. Half their sum has the mean $a$, and so has $R'$. The following loss therefore has just the mean that we want:

$$
\text{loss} = \Bigl(\frac{R_+-R_-}2\Bigr)^2 + \frac{R_++R_-}2\,R' .
$$

We try it with $a=0.5$, $b=0.3$, $\gamma=0.4$ and $\Delta t=1$. The terms that we want add up to 0.34.
"""

# %%
rng = seeded(0)
dw, other = normal(rng, 2, 400_000)
noises = torch.stack([dw, -dw, other], 1).flatten()
R = 0.5 + 0.3 * noises + 0.4 * (noises**2 - 1)
without_bias = mending.square_without_bias(R).mean()
print(f"Mean square: {R.square().mean():.2f}. Without the bias: {without_bias:.2f}.")

# %% [markdown]
r"""
Now we train the paper's sampler as written, with this in place of each square. Each cell of the table gives an error with the paper's
loss, and then without the bias. The last column is what the exact control would give.
"""

# %% tags=["hide-input"]
assert abs(without_bias - 0.34) < 0.01
rows = []
for name in catalogue.BIAS_TARGETS:
    biased = medians(name, runs(name, [], seeds=[0]))
    unbiased = medians(name, runs(name, [mending.NO_BIAS], seeds=[0]))
    rows.append((titles[name], *arrows(biased, unbiased), exact_tv(name)[0]))
    page.claim(
        (unbiased > biased * 2 / 3).all(), "no error falls by as much as a third"
    )
page.table(("bias → none", *HEADER, "TV, exact $Z$"), rows)

# %% [markdown]
r"""
No error falls by as much as a third, though on the quartic and the rings the sampler has failed
either way. **The bias is real, but removing it does not mend the paper as written.** Larger errors
hide it, and we go in search of those.

## Change 1: the grid

The paper takes equal steps, in the target's own units. So its last step on the rings adds noise of
0.18, to rings of width 0.2. We first rescale each coordinate, so that every box is $[-3,3]$.

A noised state is $\alpha$ times a draw of the target, plus noise of size $\sigma$. So the ratio $\sigma/\alpha$
says how much the target has been blurred. We choose $\beta$ so that this ratio shrinks by the same *factor* at
each step, from 12 until it nears 0.06. Each scale of detail then gets the same number of our 112 steps. Such
geometric *noise schedules* are standard in diffusion models {cite:p}`song_ermon`.
"""

# %% tags=["remove-input"]
page.source(settings.beta)

# %% tags=["hide-input"]
grid, rings = rbds.mended.Settings().grid(), targets.get("rings")
ax, scale = figures.panels(height=2.7), float(Units.of(rings.box).scale[0])
for name, clock, unit, colour in (
    (
        "the paper's",
        rbds.paper.Settings.literal("rings").grid().clock,
        1,
        figures.PAPER,
    ),
    ("ours", grid.clock, scale, figures.MENDED),
):
    alpha, sigma = np.array([signal_and_noise(s) for s in clock[:-1]]).T
    ax.semilogy(unit * sigma / alpha, ".", color=colour, markersize=4, label=name)
ax.axhline(0.2, color=figures.EXACT, ls="--", lw=1, label="a ring's width")
ax.yaxis.set_major_formatter("{x:g}")
figures.label(ax, "step $i$", r"blur $\sigma/\alpha$, in units of $x$")

# %% [markdown] tags=["caption"]
r"""
The blur that is still to be undone at each step, on the rings. The paper's grid reaches the
scale of a ring only at its last step. Ours starts from more noise, and ends with finer steps.
"""

# %% [markdown]
r"""
## Change 2: the form of $u$

In [paper (9)](#paper-9), $u_\theta=\log\pi+(T-t)\,\text{NN}_\theta$, where NN is the network. That is exact at $T$, but it is a poor start
at any other time. Noising soon wipes out the steep walls of $\log\pi$, so the network has to learn
to *cancel* them. We make $u_\theta$ from three parts instead.

**A softened target.** Let $f$ be $\log\pi$ less the highest value seen so far, passed through
$6\operatorname{asinh}(\cdot/6)$. This changes little where the mass is, and turns a depth of 1,000
into one of 35.

**A good first guess at both ends.** At $t=0$ the noised law is nearly standard normal. So we
start from its log-density, $-\|x\|^2/2$, and hand over to $f$ only late in the path.

**A network that sees the target.** Besides $x$ and $t$, it gets $f$ as an input. It can then
reshape a sharp ridge without having to find it. It also gets $\|x\|$, which the paper gives only to
the rings. With $T=1$, and up to terms that are the same for all $x$,

$$
\begin{aligned}
u_\theta = {}& -(1-t^6)\,\tfrac12\|x\|^2 + t^6\,f(x) \\
&+ \text{NN}_\theta\bigl(x,\ \|x\|,\ t,\ t^3f(x)\bigr).
\end{aligned}
$$

Unlike the paper's form, this does not tend to $\log\pi$ by itself. We use $\log\pi$ in its place at the last time of the grid, and leave it to the loss to make the earlier times agree. On all targets the control is $\bar\beta\nabla u_\theta$.
"""

# %% tags=["remove-input"]
page.source(networks.Model.u)

# %% [markdown]
r"""
## Change 3: the residual

The paper's residuals compare $u_\theta$ with itself, one step or a few steps later. So what is known about
$\pi$ at the end must be handed back through dozens of such comparisons. But if we integrate the BSDE of
[paper (7)](#paper-7), it ties every time directly to the end:

$$
\begin{aligned}
Y_t = {}& \log\pi(X_T) \\
&- \int_t^T\bigl(\tfrac12\|Z\|^2ds + Z\cdot dW\bigr).
\end{aligned}
$$

We use this form. It needs whole paths, which are costly. So we make each path from 28 long steps,
and replace Euler's scheme by one that stays accurate on them.

(exact-mean)=

**Step 1: a step with the exact mean.** Here $\alpha$ and $\sigma$ belong to one step of noising,
which takes $x'$ to $x\sim N(\alpha x',\sigma^2I)$. Differentiating the noised density under its integral gives $\nabla
u(x)=\mathbb E[\alpha x'-x\mid x]/\sigma^2$. This is known as Tweedie's formula. Solve it for the mean of $x'$, and the sampler's step
becomes

$$
x' = \frac{x+\sigma^2\,\nabla u(x)}{\alpha} + \sigma\,\xi, \quad\xi\sim N(0,I).
$$

For a short step this is nearly Euler's, [paper (12)](#paper-12). But its mean is right for a step of any length, so we can train on
28 steps and sample on 112.

**Step 2: the step of $Y$.** By Bayes' rule, $p(x)\,\text{step}(x'\mid x)$ should equal
$p(x')\,\text{noising}(x\mid x')$. Take logarithms, and recall from [paper (4)](#paper-4) that $u$ is $\log p$
less $n$ times the clock, plus a constant. With $\epsilon$ for the step of the clock, $u$ should change by

$$
\Delta Y = \log\frac{\text{step}(x'\mid x)}{\text{noising}(x\mid x')} + n\,\epsilon .
$$

[The last chapter](weights.ipynb) showed that these add up to $\int\frac12\|Z\|^2ds+Z\cdot dW$ as
the steps shrink. So this is the same BSDE.

**Step 3: a residual for each time,** which is the amount by which the BSDE fails from there on:

$$
R_k = \log\pi(X_N) - u_\theta(t_k,X_k) - \sum_{j\ge k}\Delta Y_j .
$$

Training on residuals over parts of a path is called *sub-trajectory balance* {cite:p}`madan,zhang_dgfs`.

**Step 4: make the path backwards.** Nothing in $R_k$ asks that the sampler made the path. So we
pick its *end point*, and add noise from there. The states then do not depend on $\theta$. No
gradient passes through a step, all steps go through the network at once, and $Z$ needs
no clipping. Each training step has 32 such paths. We also triple the learning rate. In the code,
`kept` lists every fourth time of the grid.
"""

# %% tags=["remove-input"]
page.source(steps.step_mean, steps.exact_mean, bsde.subpath_residuals)

# %% [markdown]
r"""
## Change 4: the penalty

Should we square $R$? The step has the right mean but not the right variance, so even the exact $u$
leaves a residual. To see what we should ask of it, put the formula for $\Delta Y$ into $R_k$. With
$s_k$ for the clock at $t_k$,

$$
e^{-R_k} = \frac{e^{u_\theta(t_k,X_k)+ns_k}\,\prod\text{step}}{\pi(X_N)\,\prod\text{noising}} .
$$

Our paths are made by noising. So a mean over them cancels that product, just as the sampler's steps
cancelled in the mean of a weight. What is left is

$$
\mathbb E\bigl[e^{-R_k}\bigm| X_N=x\bigr] = \frac{q_k(x)}{\pi(x)} .
$$

Here $q_k$ is where the steps carry the density $e^{u_\theta+ns_k}$. If all is well it is $\pi$, constant
included. So a correct sampler has $\mathbb E\,e^{-R}=1$. A square asks for $\mathbb E\,R=0$, which
is another thing. Let us see the difference with the exact solution, on one wide and one narrow mode.
"""


# %%
class ExactSolver(bsde.Model):
    def forward(self, i, x):
        solution, times = Solution(two_modes, self.grid), i.unique().tolist()
        u = [solution.u(k, x[i == k]) for k in times]
        score = [solution.z(k, x[i == k]) / self.grid.betas[k] for k in times]
        return torch.cat(u), torch.cat(score)


grid = rbds.mended.Settings().grid()
variances = doubles([[[0.5**2]], [[0.1**2]]])
two_modes = gaussian_mixture("two", doubles([1, 1]), doubles([[-2], [2]]), variances)
ends = two_modes.sample(10_000, seed=0)
R = bsde.subpath_residuals(ExactSolver(two_modes.log_prob, 1, grid), ends, rng)[0]
in_mode = {"wide": R[ends[:, 0] < 1], "narrow": R[ends[:, 0] > 1]}
for mode, r in in_mode.items():
    print(f"{mode:>6}: mean R {r.mean():.2f}, mean exp(-R) {(-r).exp().mean():.2f}")

# %% tags=["hide-input"]
assert in_mode["narrow"].mean() > in_mode["wide"].mean() + 0.05
assert all(abs((-r).exp().mean() - 1) < 0.04 for r in in_mode.values())

# %% [markdown]
r"""
The mean of $R$ differs between the modes. A square would move mass to even it out, although the
masses are right. So we use the penalty $R+e^{-R}-1$, whose slope $1-e^{-R}$ has mean zero when they
are. It is known as the *Linex* loss {cite:p}`hu_losses`. Where it gets steep we continue it as
a straight line, so that one hopeless path cannot rule a batch. That and the long steps leave some bias.
"""

# %% tags=["remove-input"]
page.source(loss.penalty, loss.fresh_residuals, loss.total_loss)

# %% [markdown]
r"""
## Change 5: the end points

So far the end points are drawn as the paper draws its training states. One in five is *replayed*, which means
that it is the end of one of the sampler's own recent paths. The rest are the broad states of
[paper (15)](#paper-15), and most of those lie where $\pi$ is tiny. The network spends its effort there, although
broad points are needed only to *find* the modes. So our last change is a bundle of three.

1. **A survey of the box.** Before training, we evaluate $\log\pi$ at $2^{18}$ uniform points of the box, and
   rank them. Our broad points come from this survey, and the high ranks are favoured.
2. **Much more replay.** We use broad points for 30% of the paths at first, and for none after half-way. {cite:t}`sendera` also make paths backwards
   from such a store of ends.
3. **Priority for high weights.** We replay an end more often if its weight is high, since that marks a
   place which the sampler visits too rarely.

None of these points need follow $\pi$. They say *where* to learn, and the
residual says how much mass belongs there.
"""

# %% tags=["remove-input"]
page.source(states.ReplayedEnds.ends_and_chances, states.EndPoints)

# %% [markdown]
r"""
The mended sampler is thus another choice of [the four parts of a method](#the-loop), and the paper's own loop trains it.

## What each change bought

We start from the paper as written, and add the changes in the order above. We use one target for each of the paper's three forms of $Z$, and one seed. Even the seeds of the finished sampler differ
in their total variation by up to a factor of {glue:text}`by_seed`, so a smaller change may be luck.
"""

# %% tags=["hide-input"]
ladder = {"as written": (), **mending.RUNGS, "all but the form": mending.PAPERS_U}
names = catalogue.MENDING_TARGETS
rungs = {
    name: {rung: runs(name, changes, seeds=[0]) for rung, changes in ladder.items()}
    for name in names
}
for ax, name in zip(
    figures.panels(1, 3, height=1.9, wide=True, sharex=True), names, strict=True
):
    tv = [page.values(records, "tv") for records in rungs[name].values()]
    figures.dot_rows(ax, list(ladder), {"TV": (tv, figures.MENDED, "o")})
    for least, style in zip(exact_tv(name), ("--", "-"), strict=True):
        ax.axvline(least, color=figures.EXACT, ls=style, lw=1)
    last = len(ladder) - 1
    ax.axhspan(last - 0.5, last + 0.5, color=figures.EXACT, alpha=0.08, lw=0)
    ax.set_title(titles[name], loc="left")
ax.set(xscale="log", xlabel="total variation")
ax.xaxis.set_major_formatter("{x:g}")

# %% [markdown] tags=["caption"]
r"""
The total variation after each change. Further left is better. The lines
show what the exact control gives: dashed with the paper's grid and steps, and solid with ours.
"""

# %% tags=["hide-input"]
got = {
    name: {rung: medians(name, r) for rung, r in rungs[name].items()} for name in names
}
for name in names:
    rows = [(rung, *errors) for rung, errors in got[name].items()]
    page.table((titles[name], *HEADER), rows, folded=f"The numbers: {titles[name]}")


def gain(before, after, column):
    """The factor by which an error fell, on the spaced mixture, the quartic and the rings."""
    return np.array([got[n][before][column] / got[n][after][column] for n in names])


EPSILON, TV, W1 = range(3)
by_form = gain("+ grid", "+ form of u", EPSILON)
page.claim((by_form > [1.8, 4, 4]).all(), "the form of u cuts the control's error most")
for before, after in (
    ("as written", "+ grid"),
    ("+ form of u", "+ residual"),
    ("+ residual", "+ penalty"),
):
    gains = np.array([gain(before, after, column) for column in (EPSILON, TV)])
    page.claim(gains.min() < 1 < gains.max(), "three changes both help and do harm")
by_ends = gain("+ penalty", "+ end points", TV)
page.claim((by_ends > 2).all(), "the end points more than halve the TV")
old_form = [got[name]["all but the form"][W1] for name in names]
page.claim(
    old_form[1] < 2
    and list(gain("all but the form", "as written", W1) > 1) == [True, False, True],
    "the paper's form of u serves the quartic, and elsewhere is worse than no change",
)
finished = [page.values(runs(name), "tv") for name in names]
page.quote(by_seed=max(tv.max() / tv.min() for tv in finished))
page.quote(form=f"{by_form.min():.0f} to {by_form.max():.0f}")

# %% [markdown]
r"""
The two large gains come from **the form of $u$**, which divides $\varepsilon_Z$ by {glue:text}`form`, and from **the end points**, which more than halve the total variation that is left. The other three
changes each help on some targets and do harm on others. Several changes are bundles, which we have not taken apart: the new form also makes $Z$ a gradient, and the new residual brings a new step and a higher learning rate.

Such a sequence can mislead, since a late change gets credit that it shares with the earlier ones. So the shaded row
has the other four changes, with the paper's networks and clipping. That is enough
for the quartic. But on the other two, whose $Z$ has a network of its own that we did not adapt to the new grid,
$W_1$ is even larger than with no change at all.

## The result

Here is the mended sampler on all six targets, with one setting. We chose that setting by trial, on
these targets and three of our own, with seeds that we do not report. Its *raw* draws are those that it makes, before any
weights are applied. From here on, each figure in a table is the median of three seeds.
"""

# %% tags=["hide-input"]
final = {name: runs(name) for name in targets.PAPER_NAMES}
for ax, (name, records) in zip(
    figures.panels(3, 2, height=2.2).flat, final.items(), strict=True
):
    figures.plane(
        ax, targets.get(name), records[0]["points"], figures.MENDED, titles[name]
    )
    ax.set(xlabel="", ylabel="")

# %% [markdown] tags=["caption"]
r"""
Raw draws of the mended sampler, with no weights, on the contours of each target. The axes are the
two coordinates.
"""

# %% tags=["hide-input"]
rows, details, times = [], [], []
for name, records in final.items():
    before = medians(name, runs(name, []))
    after = medians(name, records)
    _, least = exact_tv(name)
    ess, seconds = medians(name, records, ("ess", "fit_seconds"))
    times.append(seconds / medians(name, runs(name, []), ["fit_seconds"])[0])
    rows.append((titles[name], *arrows(before, after), ess))
    spreads = (page.spread(measured(name, records, key)) for key in KEYS[1:])
    details.append((titles[name], *spreads, least, seconds))
    page.claim(after[W1] < 2 and ess > 0.5, "the raw draws are within twice the floor")
    if name != "correlated_gaussian":  # its side of the limit depends on the processor
        page.claim(
            (after[TV] > 3 * least) == (name in ("quartic", "rings")),
            "two targets are over three times the exact control's TV",
        )
page.table(("as written → mended", *HEADER, "ESS"), rows)
page.table(
    ("", *HEADER[1:], "TV, exact $Z$", "seconds"),
    details,
    folded="The range over seeds, the exact control, and the time",
)
page.quote(seconds=np.median([page.values(r, "fit_seconds") for r in final.values()]))
page.quote(slower=f"{min(times):.1f} to {max(times):.1f}")

# %% [markdown]
r"""
Every median $W_1$ is within twice the floor. A fit takes about {glue:text}`seconds` seconds on one
core, which is {glue:text}`slower` times as long as the paper's training.
Total variation is the sterner test. On the quartic and the rings
it is still over three times the exact control's.

## Targets that it had not seen

A setting chosen on six targets may suit only those. So we fixed it, and then ran it once on four
new targets, with three seeds each. GMM-40 has forty modes in the plane. The ridge is a thin curve in four
dimensions. The unequal modes are three Gaussians of very different widths, in five dimensions. Eight schools is
the posterior of a hierarchical model for real data, in ten.

The last three have no box, so **we took their boxes from the truth**: each holds 99.9% of the exact draws in
every coordinate. That is real help, which a user would not have.
"""

# %% tags=["hide-input"]
unseen = {
    name: page.results(catalogue.mended(name, seed) for seed in seeds)
    for name in catalogue.UNSEEN
}
rows, raw, log_c_errors = [], {}, {}
for name, records in unseen.items():
    raw[name], weighted, ess = medians(name, records, ("w1", "weighted_w1", "ess"))
    log_c_errors[name] = page.values(records, "log_z") - targets.get(name).log_z
    rows.append((titles[name], raw[name], weighted, ess, np.median(log_c_errors[name])))
page.table(("", "$W_1$ / floor", "weighted", "ESS", r"error of $\log c$"), rows)
page.claim(raw["eight_schools"] < 1.3, "eight schools is at the floor")
page.claim(
    all(row[1] > 3 and row[3] < 0.35 for row in rows[:2])
    and 1 < rows[0][1] / rows[0][2] < 3 < rows[1][1] / rows[1][2],
    "GMM-40 and the ridge need their weights, which help the ridge more",
)
lost = log_c_errors["unequal_modes"] < -0.08
page.claim(lost.all(), "all three seeds lose the small mode")
warned = [name for name, runs in unseen.items() for run in runs if run["warnings"]]
page.claim(
    [bool(run["warnings"]) for run in unseen["unequal_modes"]] == lost.tolist()
    and set(warned) == {"unequal_modes"},
    "the runs that lose a mode warn, and no others do",
)

# %% tags=["hide-input"]
for ax, (name, records) in zip(
    figures.panels(2, 2, height=2.6).flat, unseen.items(), strict=True
):
    target = with_box(targets.get(name))
    truth = target.sample(3000, seed=0)[:, [0, -1]]
    for points, colour in (
        (truth, "0.7"),
        (records[0]["points"][:3000], figures.MENDED),
    ):
        ax.scatter(*np.asarray(points).T, s=2, color=colour, linewidths=0)
    ax.set(xlim=target.box[0], ylim=target.box[-1], title=titles[name])
    ax.set(xlabel="$x_1$", ylabel=f"$x_{{{target.dim}}}$")

# %% [markdown] tags=["caption"]
r"""
Raw draws on the four new targets, from the first seed, over exact draws in grey. Each panel shows
the first and the last coordinate. On the unequal modes, the smallest is lost, and a false cluster appears.
"""

# %% [markdown]
r"""
## What still fails

Only the eight schools are at the floor, and their box came from the truth. The other three show the limits.

- **Fine detail.** GMM-40 and the ridge have features that are tiny beside their boxes. The raw
  draws are several times the floor, and the ESS is low. The weights repair a part of that.
- **Small, sharp modes.** On all three seeds, the sampler loses the mode that holds a tenth of
  the mass. No weight can repair that, and the ESS does not show it. But the sampler warns each time, because it checks its draws against points of the target that [a separate search](#the-search) has found.

## A rival: the survey alone

Before any training, the mended sampler evaluates $\pi$ at a quarter of a million
points of the box. We can weight each one by $\pi$, and draw from them in
proportion to their weights, which is plain importance sampling. Here it is on the rings.
"""

# %%
rings, generator = targets.get("rings"), seeded(0)
low, high = doubles(rings.box).T
points = low + (high - low) * uniform(generator, 2**18, 2)
weights = rings.log_prob(points).softmax(0)
chosen = torch.multinomial(weights, 6000, replacement=True, generator=generator)
for label, x in (("survey", points[chosen]), ("exact", rings.sample(6000, seed=0))):
    print(f"{label:>6}: W1 = {targets.scores(x, targets.reference(rings)).w1:.2f}")

# %% [markdown]
r"""
So does the training add anything? We score the very survey that each run started from. A whole fit evaluates the density about
nine times as often, so we also try ten surveys pooled together.
"""

# %% tags=["hide-input"]
trained = final | unseen
surveyed = {
    repeats: {
        name: page.results(catalogue.survey(name, repeats, seed) for seed in seeds)
        for name in trained
    }
    for repeats in catalogue.SURVEYS
}
rivals = {
    "mended": (trained, figures.MENDED, "o"),
    "its survey": (surveyed[1], figures.PAPER, "s"),
    "ten surveys": (surveyed[10], figures.EXACT, "^"),
}
dots = {
    label: ([measured(name, r, "w1") for name, r in records.items()], *style)
    for label, (records, *style) in rivals.items()
}
ax = figures.panels(height=5, wide=True)
figures.dot_rows(ax, [titles[name] for name in trained], dots)
ax.axvline(1, color=figures.EXACT, lw=0.8)
ax.axhspan(len(final) - 0.5, len(trained) - 0.5, color=figures.EXACT, alpha=0.08, lw=0)
ax.set(xscale="log", xlabel="$W_1$ / floor")
ax.set_xticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
ax.minorticks_off()

# %% [markdown] tags=["caption"]
r"""
The error of the mended sampler's raw draws, beside that of its survey alone, with a mark for each seed. Further
left is better, and exact draws scatter around the line. The shaded targets are those that it was not tuned on.
"""

# %% tags=["hide-input"]
by_fit, by_one, by_ten = (
    dict(zip(trained, np.median(values, 1), strict=True))
    for values, *_ in dots.values()
)
worth = {
    name: np.median([r["ess"] * r["evaluations"] for r in records])
    for name, records in surveyed[1].items()
}
page.table(
    ("$W_1$ / floor", *rivals, "one survey's worth, in exact draws"),
    [(titles[n], by_fit[n], by_one[n], by_ten[n], worth[n]) for n in trained],
)
planar = [name for name in trained if targets.get(name).dim == 2]
page.claim(
    [name for name in planar if by_one[name] > 1.5] == ["banana"],
    "in the plane the survey is near the floor, but for the banana",
)
page.claim(
    [n for n in trained if by_fit[n] < by_one[n] / 2] == ["banana", "eight_schools"],
    "the mended sampler clearly beats its survey on the banana and the schools alone",
)
page.claim(
    [name for name in trained if by_ten[name] > 2] == ["banana"],
    "ten surveys are within twice the floor, but for the banana",
)
page.claim(
    all((worth[name] > 6000) == (name in planar) for name in trained),
    "the survey is worth more than 6,000 draws only in the plane",
)
in_box = page.values(surveyed[10]["banana"], "log_z") - targets.get("banana").log_z
page.quote(
    outside=f"{1 - np.exp(in_box).mean():.1%}",
    survey_seconds=np.median([page.values(r, "seconds") for r in surveyed[1].values()]),
)

# %% [markdown]
r"""
**In the plane, the survey alone is about as good as exact draws,** and it takes some {glue:text}`survey_seconds`
seconds. The exception is the banana, whose box leaves out {glue:text}`outside` of the mass. In more dimensions few points of the box land near the mass. Even so, ten
surveys come within twice the floor on all four new targets, where the mended sampler does so on one.

The paper's six targets, given their boxes, are thus too easy to prove the worth of any learned sampler.

## Its nearest relative

Others reached much the same place before us. The *diffusion generative flow sampler*, or DGFS, of {cite:t}`zhang_dgfs` learns a function that is our $u$, apart from a term that depends on
time alone. By its published code, it shares the heart of our second and third changes, and differs in these ways.

| | DGFS | The mended sampler |
|---|---|---|
| The control | has a network of its own | is $\bar\beta\nabla u$, as in the paper |
| The blend with $\log\pi$ | is linear in time | comes late, and is softened |
| The residuals | join every two times, and are squared | join each time to the end, under Linex |
| The paths | run forwards from a point, in equal steps | run backwards, on a geometric grid |

We have not run DGFS, so we do not claim that any of these differences is an improvement on it.

## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-no-residual
For which target is the new residual exactly zero at the solution, on every path and every grid?
````

```{solution-start} ex-no-residual
:class: dropdown
```

The standard normal. Its score is $-x$, so the step's mean is $(1-\sigma^2)x/\alpha=\alpha x$. The
step is then the noising itself, which is its own reversal. The paper's residual is not zero even
here.
"""


# %%
class StandardNormal(bsde.Model):
    def forward(self, i, x):
        return self.log_prob(x) - self.dim * doubles(self.grid.clock)[i], -x


solver = StandardNormal(lambda x: -x.square().sum(1) / 2, 2, grid)
largest = bsde.subpath_residuals(solver, 3 * normal(rng, 100, 2), rng).abs().max()
print(f"The largest residual is {largest:.6f}.")

# %% tags=["hide-input"]
assert largest < 1e-8

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
## Recap

- Removing the bias from the paper's loss does not mend the paper as written.
- Five changes together bring the raw draws within twice the floor on the six targets that we tuned them on, and on one of four others. The
  form of $u$ and the end points gained the most.
- Importance sampling from the box does about as well. So we have mended the training, but have not yet shown that it is worth its cost.

## Further reading

[The credits](../pages/credit.md) place each change among its sources. Next we leave the box behind, and build
[a sampler for tens of dimensions](adjoint.ipynb).
"""
