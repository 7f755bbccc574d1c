# %% [markdown]
r"""
# Mending the paper's sampler

Weights correct a sampler's draws, but they cannot rescue one that has learned badly. And the learning is where
the fault lies. With the exact control, the paper's sampler is good. With the learned one, under our choice of
the settings that the paper leaves unstated, it misjudges the masses of modes, and on two targets it fails
outright. **What must change for it to learn an accurate control?**

This chapter is an experiment of ours, and no part of the paper. We keep its idea: a network for $u$, of the same
size, which is trained on residuals of the FBSDE, and is told only $\log\pi$ and the box. We first remove the
obvious suspect, and find that this alone does not help. Then we make five changes, one at a time. Together they
are `rbds.mended.fit`, which is a close relative of a published method, DGFS {cite:p}`zhang_dgfs`.

On the six targets that we tuned it on, its draws have less than twice the error of exact ones. That shows that the
paper's equation can be learned well. It does not show that this is a good way to sample them, and we shall see
that plain importance sampling from the box does about as well on five of the six, with no training at all.

> **What you need.** [The algorithm](algorithm.ipynb) and the bias of its loss. The control's error
> $\varepsilon_Z$ and the total variation (TV), from [the chapter on errors](errors.ipynb).
> [Path weights](weights.ipynb) and the ESS.

The finished sampler runs on three seeds, and each experiment on the way to it runs on one. We give the error $W_1$ of 6,000 draws as a multiple of
[the floor](targets.ipynb), which is the error of as many exact draws. So 1 means as good as exact. By "as written"
we mean [the paper's stated settings, with our plain choice of the rest](choices.ipynb).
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
from rbds.mended import choice, loss, networks, settings, states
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

We showed that the local loss, [paper (14)](#paper-14),
[has its minimum in the wrong place](algorithm.ipynb). To learn whether that matters, we remove this bias
and change nothing else. Take the one-step residual, [paper (13)](#paper-13), and sort its terms by their
power of the noise:

$$
R \approx a + b\,\Delta W + \gamma\,(\Delta W^2 - \Delta t).
$$

Here $a$ is the error in the PDE, $b$ is the difference between $z$ and $\bar\beta\nabla u$, and $\gamma$ comes from the
curvature of $u$. The mean of $R^2$ is $a^2+b^2\Delta t+2\gamma^2\Delta t^2$. We want its first two terms, and
the third is the bias.

**Step 1: flip the noise.** Compute $R_+$ with $\Delta W$, and $R_-$ with $-\Delta W$. Half their
difference is $b\,\Delta W$, and its square gives the second term.

**Step 2: draw again.** Half their sum is $a$, plus the curvature's noise. Squaring it would bring
the bias back. So we multiply it by a third residual $R'$, with independent noise. Each factor has
mean $a$, so the product has mean $a^2$. {cite:t}`seo` remove the bias with such a product.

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
Now we train the paper's sampler as written, with this in place of each square. It sees as many
states as before, and three residuals at each. Each cell of the table gives an error with the paper's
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
hide it, and we go in search of those. (We did not try this with the tuned settings.)

## Change 1: the grid

The paper takes equal steps, in the target's own units. So its last step on the rings adds noise of
0.18, to rings of width 0.2. We first rescale each coordinate, so that every box is $[-3,3]$.

A noised state is $\alpha$ times a draw of the target, plus noise of size $\sigma$. So the ratio $\sigma/\alpha$
says how much the target has been blurred. We choose $\beta$ so that this ratio shrinks by the same *factor* at
each step, from 12 until it nears 0.06. Each scale of detail then gets the same number of steps. Such
geometric *noise schedules* are standard in diffusion models {cite:p}`song_ermon`. We keep the paper's $N=112$
steps.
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
to *cancel* them. It must fill in a valley of depth 12 between two rings, and one of depth 47 at a corner of the
quartic's box. We make $u_\theta$ from three parts instead.

**A softened target.** Let $f$ be $\log\pi$ less the highest value seen so far, passed through
$6\operatorname{asinh}(\cdot/6)$. This changes little where the mass is, and turns a depth of 1,000
into one of 35.

**A good first guess at both ends.** At $t=0$ the noised law is nearly standard normal. So we
start from its log-density, $-\|x\|^2/2$, and hand over to $f$ only late in the path. {cite:t}`mate` and
{cite:t}`zhang_dgfs` also blend two log-densities like this, and add a learned correction.

**A network that sees the target.** Besides $x$ and $t$, it gets $f$ as an input. It can then
reshape a sharp ridge without having to find it. It also gets $\|x\|$, which the paper gives only to
the rings. With $T=1$, and up to terms that are the same for all $x$,

$$
\begin{aligned}
u_\theta = {}& -(1-t^6)\,\tfrac12\|x\|^2 + t^6\,f(x) \\
&+ \text{NN}_\theta\bigl(x,\ \|x\|,\ t,\ t^3f(x)\bigr).
\end{aligned}
$$

We give something up here. The paper's form tends to $\log\pi$ as $t$ nears $T$, whatever the network does,
and ours does not. We simply use $\log\pi$ in its place at the last time of the grid. So it is the loss, and not
the form, that has to make the earlier times agree with the end.

The network's last layer starts at zero. On all targets the control is $\bar\beta\nabla u_\theta$, as in
[paper (10)](#paper-10), and autograd works it out. In the code, `peak` is the highest value of $\log\pi$ seen in
training, and time enters through the paper's five features, taken of $1-t$.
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

**Step 1: a step with the exact mean.** Here $\alpha$ and $\sigma$ belong to one step of noising,
which takes $x'$ to $x\sim N(\alpha x',\sigma^2I)$. Differentiating the noised density under its integral gives $\nabla
u(x)=\mathbb E[\alpha x'-x\mid x]/\sigma^2$. This is known as Tweedie's formula. Solve it for the mean of $x'$, and the sampler's step
becomes

$$
x' = \frac{x+\sigma^2\,\nabla u(x)}{\alpha} + \sigma\,\xi, \qquad \xi\sim N(0,I).
$$

For a short step this is nearly Euler's, [paper (12)](#paper-12). But its mean is right for a step of any length, so we can train on
28 steps and sample on 112. {cite:t}`berner_discrete` also train on a coarser grid than they sample.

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

Training on residuals over parts of a path is called *sub-trajectory balance*. {cite:t}`madan` introduced it
for GFlowNets, which are samplers of discrete objects, and {cite:t}`zhang_dgfs` carried it over to diffusions.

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
are. It is known as the linear-exponential, or *Linex*, loss, and {cite:t}`hu_losses` propose it for GFlowNets. Where it gets steep we continue it as
a straight line, so that one hopeless path cannot rule a batch.

This removes the main pull on the masses. It does not make the exact $u$ the exact minimum: with long
steps and a capped slope, some bias remains.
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
2. **Much more replay.** We use broad points for 30% of the paths at first, and for none after half-way. So
   over the whole training, more than nine ends in ten are replayed. {cite:t}`sendera` also make paths backwards
   from such a store of ends, which is called a *replay buffer*.
3. **Priority for high weights.** We replay an end more often if its weight is high, since that marks a
   place which the sampler visits too rarely.

No point is ever moved, and none need follow $\pi$. The end points say *where* to learn, and the
residual says how much mass belongs there. As the residual cannot be made zero, they also decide
where the remaining error goes.
"""

# %% tags=["remove-input"]
page.source(states.ReplayedEnds.ends_and_chances, states.EndPoints)

# %% [markdown]
r"""
So the mended sampler is another choice of the four parts of a method: a network, a rule for the training
states, a loss and a step. The loop of [Algorithm 1](#paper-algorithm-1) that trains it is the one that trains the paper's, with its optimiser and its average of the parameters.
(`starts_first` sets only the order in which random numbers are drawn.)
"""

# %% tags=["remove-input"]
page.source(choice.assemble)

# %% [markdown]
r"""
## What each change bought

We start from the paper as written, and add the changes in the order above, like the rungs of a ladder. To keep
the runs few, we use one target for each of the paper's three forms of $Z$: the spaced mixture for the direct
form, [paper (19)](#paper-19), the quartic for the gradient, [paper (18)](#paper-18), and the rings for the
hybrid, [paper (21)](#paper-21). Each rung has one seed. On these targets, even the seeds of the finished sampler differ
in their total variation by up to a factor of {glue:text}`by_seed`, so a change of about that size, or less, may be luck. The
shaded row of each panel takes something away again, and we discuss it below.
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
by_grid = gain("as written", "+ grid", TV)
page.claim(
    by_grid[0] < 1 and (by_grid[1:] > 1).all(),
    "the grid lowers the TV on two targets, and raises it on the third",
)
by_form = gain("+ grid", "+ form of u", EPSILON)
page.claim((by_form > [1.8, 4, 4]).all(), "the form of u cuts the control's error most")
by_residual = gain("+ form of u", "+ residual", TV)
page.claim(
    (by_residual[:2] > 1.4).all()
    and gain("+ form of u", "+ residual", EPSILON)[2] < 0.8,
    "the residual helps on two targets and hurts on the rings",
)
page.claim(
    gain("+ residual", "+ penalty", EPSILON)[2] > 1.5
    and gain("+ residual", "+ penalty", TV)[:2].max() < 1,
    "the penalty helps only on the rings",
)
by_ends = gain("+ penalty", "+ end points", TV)
page.claim((by_ends > 2).all(), "the end points more than halve the TV")
old_form = [got[name]["all but the form"][W1] for name in names]
page.claim(
    old_form[1] < 2
    and list(gain("all but the form", "as written", W1) > 1) == [True, False, True],
    "the paper's form of u serves the quartic, and elsewhere is worse than no change",
)
page.quote(old_form_mixture=old_form[0], old_form_rings=old_form[2])
finished = [page.values(runs(name), "tv") for name in names]
page.quote(by_seed=max(tv.max() / tv.min() for tv in finished))
page.quote(form=f"{by_form.min():.0f} to {by_form.max():.0f}")

# %% [markdown]
r"""
- **The grid** lowers the total variation on the quartic and the rings, and raises it on the
  spaced mixture. The new units also rescale the broad normal, which pulls the quartic's far states
  in. That may be the whole of its gain.
- **The form of $u$** divides $\varepsilon_Z$ by {glue:text}`form`, still with the paper's residuals.
  On the spaced mixture and the rings, this is also where $Z$ becomes a gradient, and the rings lose
  their consistency loss, [paper (22)](#paper-22).
- **The residual** helps on the spaced mixture and the quartic. On the rings it raises
  $\varepsilon_Z$. This change is a bundle, with a new step, a higher learning rate and more states in
  a batch. We have not taken it apart.
- **The penalty** undoes that harm. On the other two it changes $\varepsilon_Z$ little. Their total variation is
  higher after it, though on one seed that may be luck.
- **The end points** more than halve what is left, on all three. But they too are a bundle, of the survey, the
  larger share of replay and the priority for high weights, and these runs do not tell its parts apart.

A ladder can mislead, since a late change gets credit that it shares with the earlier ones. So the shaded row
takes an early change away from the finished sampler.

*All but the form* has the other four changes, and the paper's networks and clipping. That is enough
for the quartic, where $W_1$ is within twice the floor. But on the other two, whose $Z$ has a network of its own,
$W_1$ is even larger than with no change at all. It is {glue:text}`old_form_mixture` times the floor on the spaced
mixture, and {glue:text}`old_form_rings` times on the rings. We did not adapt those networks to the new grid,
and the hybrid has no consistency loss here.

At which times is the control wrong? We can find out by comparing it with the exact solution, step by step.
"""

# %% tags=["hide-input"]
shown = {
    "as written": figures.PAPER,
    "+ form of u": figures.OTHER,
    "+ end points": figures.MENDED,
}
for ax, name in zip(figures.panels(3, height=2.7, sharey=True), names, strict=True):
    for rung, colour in shown.items():
        (record,) = rungs[name][rung]
        errors = np.array(record["control_error"])
        dt = record["run"]["settings"].get("horizon", 1) / len(errors)
        ax.semilogy(
            np.sqrt(dt * errors.cumsum()),
            color=colour,
            label="mended" if rung == "+ end points" else rung,
        )
    ax.set(xlabel="step $i$", ylabel=r"$\varepsilon_Z$ so far", title=titles[name])
    ax.yaxis.set_major_formatter("{x:g}")
    ax.label_outer()
_ = ax.figure.legend(
    *ax.get_legend_handles_labels(), loc="outside upper right", ncols=3
)

# %% [markdown] tags=["caption"]
r"""
The control's error, added up from the first step to each later one. A curve rises where the error
is made. As written, the quartic's builds up from the first steps, while the law is still nearly normal. On the
other two it comes late, as the modes separate and sharpen.
"""

# %% [markdown]
r"""
## The result

Here is the mended sampler on all six targets, with one setting. We chose that setting by trial, on
these targets and three of our own, with seeds that we do not report. To run it, call
`rbds.mended.fit(target)`, and then `sample` as usual. Its *raw* draws are those that it makes, before any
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
    page.claim(
        (after[TV] > 3 * least)
        == (name in ("quartic", "correlated_gaussian", "rings")),
        "three targets are over three times the exact control's TV",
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
core, which is {glue:text}`slower` times as long as the paper's training, depending on the target. (Stored runs
may come from different processors, so that ratio is good only to a factor of two or three.)
Total variation is the sterner test. On the quartic, the correlated Gaussian and the rings
it is still over three times the exact control's.

## Targets that it had not seen

A setting chosen on six targets may suit only those. So we fixed it, and then ran it once on four
new targets, with three seeds each. GMM-40 has forty modes in the plane. The ridge is a thin curve in four
dimensions. The unequal modes are three Gaussians of very different widths, in five dimensions. Eight schools is
the posterior of a hierarchical model for real data, in ten.

The last three have no box, so **we took their boxes from the truth**: each holds 99.9% of the exact draws in
every coordinate. That is real help, which a user would not have. The box also sets the sampler's units, so it
gives away the place and the scale of every coordinate.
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
  draws are several times the floor, and the ESS is low. The weights repair much of that on the
  ridge, and less on GMM-40.
- **Small, sharp modes.** On all three seeds, the sampler loses the mode that holds a tenth of
  the mass. No weight can repair that, and the ESS does not show it. So the sampler checks its draws, as
  the paper's does too, against points of the target that [a separate search](refined.ipynb) has found, within the box and
  beyond it. It makes paths backwards from those points, and warns if some have a huge weight, as it then
  hardly ever goes there. It warns on each of those seeds.
- **Hard edges.** Like the paper's method, it needs $\log\pi$ to be finite everywhere, and raises
  `DivergedError` at a point where it is not, or where the function raises.

## The control: the survey alone

A sceptic will have noticed that, before any training, the mended sampler evaluates $\pi$ at a quarter of a million
points of the box. Those points are a sampler in themselves. We can weight each one by $\pi$, and draw from them in
proportion to their weights, which is plain importance sampling. Here it is on the rings, the hardest of the paper's
targets.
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
So does the training add anything? For each target and seed, we take the very survey that the mended sampler
started from, resample it to 6,000 draws, and score those in the same way. A whole fit evaluates the density about
nine times as often as its survey does, if we leave out the search that only checks its draws. So we also try ten surveys pooled together.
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
seconds. The last column of the table, which is its effective sample size, says why: it is worth more than the 6,000
draws that we ask of it. The exception is the banana, whose box leaves out {glue:text}`outside` of the mass, in the
tails. The survey can never go there, whereas a diffusion can.

In more dimensions few points of the box land near the mass, and one survey is worth only some hundreds of draws.
Even so, the mended sampler clearly beats it only on the eight schools. And for about the evaluations of one training, ten
surveys come within twice the floor on all four new targets, where the mended sampler does so on one.

So these experiments give no reason to prefer the mended sampler to importance sampling, except where mass lies
outside the box, and perhaps in ten dimensions. What they show is which changes let a network learn the paper's
equation. They also show that the paper's six targets, given their boxes, are too easy to prove the worth of any
learned sampler. That has to be sought in more dimensions, where a survey finds nothing.

## Its nearest relative

We came to these changes from the paper's FBSDE, but others reached much the same place before us, from
GFlowNets. The *diffusion generative flow sampler*, or DGFS, of {cite:t}`zhang_dgfs` learns a *flow*, which is an
unnormalised density for the states at each time. Its logarithm is our $u$, apart from a term that depends on
time alone. By its published code, DGFS shares the heart of our second and third changes.

- The log flow is a network, plus a blend that passes from a normal log-density to $\log\pi$. At the last time
  it is replaced by $\log\pi$.
- The residuals are taken over parts of a path, and are made of the same log ratios of a step to its noising.
- No gradient passes through the states of a path.

So the mended sampler is as much a variant of DGFS as of the paper's method. It differs in these ways.

| | DGFS, in its code | The mended sampler |
|---|---|---|
| The control | has a network of its own, plus a learned multiple of $\nabla\log\pi$ | is $\bar\beta\nabla u$, as in the paper |
| The blend | is linear in time | comes late, and $\log\pi$ is softened and is also an input |
| The residuals | join every two times | join each time to the end |
| The penalty | is a square | is Linex |
| The paths | run forwards, from the present sampler | run backwards, from replayed or surveyed ends |
| The diffusion | starts from a point, with equal steps | is the paper's, with a geometric schedule |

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

- On four targets, removing the bias from the paper's loss does not mend the paper as written.
- Five changes together bring the raw draws within twice the floor on the six targets that we tuned them on. The
  form of $u$ and the end points gained the most, and the result is a close relative of DGFS.
- We have not shown that no smaller set of changes would do. For the quartic, four are enough.
- Of four new targets it does as well on one, whose box came from the truth. On the others it loses a small mode,
  or blurs fine detail.
- With about as many evaluations of the density, importance sampling from the box is within twice the floor on nine
  of these ten targets. So we have mended the training, but have not yet shown that the training is worth its cost.

## Further reading

[Where the ideas come from](../pages/credit.md) places each change among its sources. {cite:t}`park_tu`
remove the bias with Heun's scheme, which we did not try. Next we leave the box behind, and build
[a sampler for tens of dimensions](adjoint.ipynb).
"""
