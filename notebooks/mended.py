# %% [markdown]
r"""
# Mending the paper's sampler

With the exact control, the paper's sampler is good. With the learned one it misjudges the masses of
modes, and on two targets it fails outright. So the fault is in the learning. **How little must
change to make the method accurate?**

This chapter is an experiment of ours, and no part of the paper. We keep its idea: a network for
$u$, of the same size, trained on residuals of the FBSDE, and told only $\log\pi$ and the box. We
first remove the obvious suspect, and find that this alone does not help. Then we make five changes, one at a time.
Together they are `rbds.mended.fit`, whose raw draws have less than twice the $W_1$ of exact ones on
the six targets that we tuned it on, in the median of three seeds.

> **What you need.** [The algorithm](algorithm.ipynb) and the bias of its loss. The control's error
> $\varepsilon_Z$, from [the chapter on errors](errors.ipynb). [Path weights](weights.ipynb).

Each row of a table is the median of three seeds. We give $W_1$ as a multiple of
[the floor](targets.ipynb), so 1 means as good as exact draws.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

import rbds
from rbds import bsde, targets
from rbds.bsde import steps
from rbds.bsde.diffusion import signal_and_noise
from rbds.density.box import Units
from rbds.experiments import catalogue, mending
from rbds.experiments.mending_runs import with_box
from rbds.mended import choice, loss, networks, settings, states
from rbds.report import figures, page
from rbds.targets.base import doubles
from rbds.targets.exact import Solution
from rbds.targets.mixtures import gaussian_mixture
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

page.setup()
rng, titles, seeds = seeded(0), figures.TITLES, catalogue.THREE_SEEDS
KEYS, HEADER = ("epsilon_z", "tv", "w1"), (r"$\varepsilon_Z$", "TV", "$W_1$ / floor")


def runs(name, changes=mending.CHANGES):
    if not changes:
        return page.results(catalogue.literal(name, seed) for seed in seeds)
    return page.results(catalogue.changed(name, seed, changes) for seed in seeds)


def exact(name, mended):
    return [page.result(catalogue.exact_z(name, mended))]


def measured(name, records, key):
    unit = page.result(catalogue.floor(name))["w1"] if key.endswith("w1") else 1
    return page.values(records, key) / unit


def medians(name, records, keys=KEYS):
    return np.array([np.median(measured(name, records, key)) for key in keys])


# %% [markdown]
r"""
## The obvious suspect

We showed that the paper's loss [has its minimum in the wrong place](algorithm.ipynb). To learn
whether that matters, we remove this bias and change nothing else. Sort the terms of the one-step
residual by their power of the noise:

$$
R \approx a + b\,\Delta W + \gamma\,(\Delta W^2 - \Delta t).
$$

Here $a$ is the error in the PDE, $b$ is the gap between $z$ and $\bar\beta\nabla u$, and $\gamma$ is the
curvature. The mean of $R^2$ is $a^2+b^2\Delta t+2\gamma^2\Delta t^2$. We want its first two terms, and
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
dw, other = normal(rng, 2, 400_000)
noises = torch.stack([dw, -dw, other], 1).flatten()
R = 0.5 + 0.3 * noises + 0.4 * (noises**2 - 1)
without_bias = mending.square_without_bias(R).mean()
print(f"Mean square: {R.square().mean():.2f}. Without the bias: {without_bias:.2f}.")

# %% [markdown]
r"""
Now we train the paper's sampler as written, with this in place of each square. It sees as many
states as before, and three residuals at each. In the table, each cell has the paper's loss first.
"""

# %% tags=["hide-input"]
assert abs(without_bias - 0.34) < 0.01
rows = []
for name in catalogue.BIAS_TARGETS:
    biased, unbiased = (medians(name, runs(name, c)) for c in ([], [mending.NO_BIAS]))
    best = medians(name, exact(name, mended=False))
    pairs = zip(map(page.number, biased), map(page.number, unbiased), strict=True)
    rows.append((titles[name], *(" → ".join(pair) for pair in pairs), best[1]))
    page.claim((unbiased > 0.8 * biased).all(), "no error falls by as much as a fifth")
page.table(("bias → none", *HEADER, "TV, exact $Z$"), rows)

# %% [markdown]
r"""
No error falls by as much as a fifth, though on the quartic and the rings the sampler has failed
either way. **The bias is real, but removing it does not mend the paper as written.** Larger errors
hide it, and we go in search of those. (We did not try this on the tuned reading.)

## Change 1: the grid

The paper takes equal steps, in the target's own units. So its last step on the rings adds noise of
0.18, to rings of width 0.2. We first rescale each coordinate, so that every box is $[-3,3]$. Then
we choose $\beta$ so that the ratio of noise to signal, $\sigma/\alpha$, shrinks by the same
*factor* at each step, from 12 until it nears 0.06. Each scale of detail then gets the same number of
steps. Such ladders of noise are standard in diffusion models {cite:p}`song_ermon`. We keep $N=112$.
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

The paper writes $u_\theta=\log\pi+(T-t)\,\text{NN}$. That is exact at $T$, but it is a poor start
at any other time. Noising soon wipes out the steep walls of $\log\pi$, so the network has to learn
to *cancel* them. Between two rings that means a cliff of 12, and at a corner of the quartic's box
one of 47. We make $u_\theta$ from three parts instead.

**A softened target.** Let $f$ be $\log\pi$ less the highest value seen so far, passed through
$6\operatorname{asinh}(\cdot/6)$. This changes little where the mass is, and turns a depth of 1,000
into one of 35.

**A good first guess at both ends.** At $t=0$ the noised law is nearly standard normal. So we
blend $-\|x\|^2/2$ into $f$, and do it late. Blending log-densities like this, with a learned
correction, follows {cite:t}`mate`.

**A network that sees the target.** Besides $x$ and $t$, it gets $f$ as an input. It can then
reshape a sharp ridge without having to find it. It also gets $\|x\|$, which the paper gives only to
the rings. With $T=1$, and up to terms that are the same for all $x$,

$$
\begin{aligned}
u_\theta = {}& -(1-t^6)\,\tfrac12\|x\|^2 + t^6\,f(x) \\
&+ \text{NN}_\theta\bigl(x,\ \|x\|,\ t,\ t^3f(x)\bigr).
\end{aligned}
$$

This is not $\log\pi$ at $T$, and need not be: there we always use $\log\pi$ itself. The network's
last layer starts at zero. The control is the gradient of $u_\theta$ on all targets, and autograd
works it out. In the code, `peak` is that highest value, which rises only during training, and time
enters through the paper's five features, taken of $1-t$.
"""

# %% tags=["remove-input"]
page.source(networks.Model.u)

# %% [markdown]
r"""
## Change 3: the residual

The paper compares $u_\theta$ with itself, one or four steps later. News of $\pi$ must be handed
back through dozens of such comparisons. But the BSDE ties every time directly to the end:

$$
Y_t = \log\pi(X_T) - \int_t^T\bigl(\tfrac12\|Z\|^2ds + Z\cdot dW\bigr).
$$

We use this form. It needs whole paths, which are costly. So we make each path from 28 long steps,
and replace Euler's scheme by one that stays accurate on them.

**Step 1: a step with the exact mean.** Here $\alpha$ and $\sigma$ belong to one step of noising,
which takes $x'$ to $x\sim N(\alpha x',\sigma^2I)$. Differentiating the noised density under its integral gives $\nabla
u(x)=\mathbb E[\alpha x'-x\mid x]/\sigma^2$. Solve that for the mean of $x'$, and the sampler's step
becomes

$$
x' = \frac{x+\sigma^2\,\nabla u(x)}{\alpha} + \sigma\,\xi, \qquad \xi\sim N(0,I).
$$

For a short step this is Euler's. But its mean is right for a step of any length, so we can train on
28 steps and sample on 112. {cite:t}`berner_discrete` also train on a coarser grid than they sample.

**Step 2: the step of $Y$.** By Bayes' rule, $p(x)\,\text{step}(x'\mid x)$ should equal
$p(x')\,\text{noising}(x\mid x')$. Take logarithms, and recall that $u$ is $\log p$ less $n$ times
the clock. With $\epsilon$ for the step of the clock, $u$ should change by

$$
\Delta Y = \log\frac{\text{step}(x'\mid x)}{\text{noising}(x\mid x')} + n\,\epsilon .
$$

[The last chapter](weights.ipynb) showed that these add up to $\int\frac12\|Z\|^2ds+Z\cdot dW$ as
the steps shrink. So this is the same BSDE.

**Step 3: a residual for each time,** which is the amount by which the BSDE fails from there on:

$$
R_k = \log\pi(X_N) - u_\theta(t_k,X_k) - \sum_{j\ge k}\Delta Y_j .
$$

{cite:t}`madan` train samplers of discrete objects, called GFlowNets, on residuals of this kind.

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
are. It belongs to the family that {cite:t}`hu_losses` study. Where it gets steep we continue it as
a straight line, so that one hopeless path cannot rule a batch.

This removes the main pull on the masses. It does not make the exact $u$ the exact minimum: with long
steps and a capped slope, some bias remains.
"""

# %% tags=["remove-input"]
page.source(loss.penalty, loss.fresh_residuals, loss.total_loss)

# %% [markdown]
r"""
## Change 5: the end points

So far the end points come from the paper's $q_{\rm train}$: four in five are broad, and most of those lie
where $\pi$ is tiny. The network spends its effort there. But broad points are needed only to *find*
the modes.

So we rank $2^{18}$ uniform points of the box by $\log\pi$, and favour the high ranks. We use them
for 30% of the paths at first, and for none after half-way. All other paths end where the sampler's
own recent paths ended. {cite:t}`sendera` also train from such a replay buffer. We replay an end
more often if its weight is high, since that marks a place which the sampler visits too rarely.

No point is ever moved, and none need follow $\pi$. The end points say *where* to learn, and the
residual says how much mass belongs there. As the residual cannot be made zero, they also decide
where the remaining error goes.
"""

# %% tags=["remove-input"]
page.source(states.ReplayedEnds.ends_and_chances, states.EndPoints)

# %% [markdown]
r"""
So the mended sampler is another choice of the same four parts. [The loop](algorithm.ipynb) that
trains it is the one that trains the paper's, with its optimiser and its average of the parameters.
(`starts_first` sets only the order in which random numbers are drawn.)
"""

# %% tags=["remove-input"]
page.source(choice.assemble)

# %% [markdown]
r"""
## What each change bought

We start from the literal reading, and add the changes in the order above. To keep the runs few, we
use one target for each of the paper's three forms of $Z$. The last two rows of each panel are
counter-checks, which we discuss below.
"""

# %% tags=["hide-input"]
ladder = {"as written": (), **catalogue.RUNGS}
ladder |= {
    "all but the form": catalogue.PAPERS_U,
    "the paper's loss": catalogue.PAPERS_LOSS,
}
names = catalogue.MENDING_TARGETS
rungs = {
    name: {rung: runs(name, changes) for rung, changes in ladder.items()}
    for name in names
}
for ax, name in zip(
    figures.panels(1, 3, height=2.1, wide=True, sharex=True), names, strict=True
):
    tv = [page.values(records, "tv") for records in rungs[name].values()]
    figures.dot_rows(ax, list(ladder), {"TV": (tv, figures.MENDED, "o")})
    for ours, style in ((False, "--"), (True, "-")):
        ax.axvline(exact(name, ours)[0]["tv"], color=figures.EXACT, ls=style, lw=1)
    ax.axhspan(5.5, 7.5, color=figures.EXACT, alpha=0.08, lw=0)
    ax.set_title(titles[name], loc="left")
ax.set(xscale="log", xlabel="total variation")
ax.xaxis.set_major_formatter("{x:g}")

# %% [markdown] tags=["caption"]
r"""
The total variation after each change, with a dot for each seed. Further left is better. The lines
show what the exact control gives: dashed with the paper's grid and steps, and solid with ours.
"""

# %% tags=["hide-input"]
got = {
    name: {rung: medians(name, r) for rung, r in rungs[name].items()} for name in names
}
for name in names:
    rows = [(rung, *errors) for rung, errors in got[name].items()]
    rows += [
        (f"exact $Z$, {whose} grid", *medians(name, exact(name, ours)))
        for whose, ours in (("the paper's", False), ("our", True))
    ]
    page.table((titles[name], *HEADER), rows, folded=f"The numbers: {titles[name]}")


def gain(before, after, column):
    """The factor by which an error fell, on the spaced mixture, the quartic and the rings."""
    return np.array([got[n][before][column] / got[n][after][column] for n in names])


EPSILON, TV, W1 = range(3)
by_grid = gain("as written", "+ grid", TV)
page.claim(
    by_grid[0] < 1 and (by_grid[1:] > 1.7).all() and (by_grid < 2.5).all(),
    "the grid halves the TV on two targets, and raises it on the third",
)
by_form = gain("+ grid", "+ form of u", EPSILON)
page.claim((by_form > [1.8, 4, 4]).all(), "the form of u cuts the control's error most")
by_residual = gain("+ form of u", "+ residual", TV)
page.claim(
    (by_residual[:2] > 1.4).all()
    and gain("+ form of u", "+ residual", EPSILON)[2] < 0.8,
    "the residual helps on two targets and hurts on the rings",
)
by_penalty = gain("+ residual", "+ penalty", EPSILON)
page.claim(
    by_penalty[2] > 1.5 > by_penalty[:2].max(), "the penalty matters only on the rings"
)
by_ends = gain("+ penalty", "+ end points", TV)
page.claim((by_ends > 2).all(), "the end points more than halve the TV")
page.claim(
    list(gain("all but the form", "+ end points", W1) > 50) == [True, False, True],
    "the paper's form of u serves the quartic alone",
)
by_loss = gain("the paper's loss", "+ end points", TV)
page.claim((by_loss > 2).all(), "the paper's loss is far worse, even with more replay")
page.claim(
    list(gain("+ form of u", "the paper's loss", TV) > 1) == [True, False, True],
    "more replay hurts the paper's loss on the quartic alone",
)
page.quote(old_loss=f"{by_loss.min():.1f} to {by_loss.max():.0f}")
page.quote(form=f"{by_form.min():.0f} to {by_form.max():.0f}")

# %% [markdown]
r"""
- **The grid** about halves the total variation on the quartic and the rings, and raises it on the
  spaced mixture. The new units also rescale the broad normal, which pulls the quartic's far states
  in. That may be the whole of its gain.
- **The form of $u$** divides $\varepsilon_Z$ by {glue:text}`form`, still with the paper's residuals.
  On the spaced mixture and the rings, this is also where $Z$ becomes a gradient, and the rings lose
  their consistency loss.
- **The residual** helps on the spaced mixture and the quartic. On the rings it raises
  $\varepsilon_Z$. This change is a bundle, with a new step, a higher learning rate and more states in
  a batch. We have not taken it apart.
- **The penalty** undoes that harm. On the other two its effect is small.
- **The end points** more than halve what is left, on all three.

A ladder can mislead, since a late change gets credit that it shares with the earlier ones. So the
two counter-checks each take something away again.

*All but the form* has the other four changes, and the paper's networks and clipping. That is enough
for the quartic. But on the other two, whose $Z$ has a network of its own, it fails altogether. We
did not adapt those networks to the new grid, and the hybrid has no consistency loss here.

*The paper's loss* has our grid and our form of $u$, and replays as large a share of its states as
we do. That helps on the spaced mixture and the rings, and hurts on the quartic. Its total variation
is {glue:text}`old_loss` times the mended sampler's. So more replay does not rescue the paper's loss.
The bias may be the reason, now that the larger errors are gone. But this check also keeps the
paper's steps, clipping and learning rate, and favours no states. We have not told those apart.

Where in time was the error? The exact solution can tell us.
"""

# %% tags=["hide-input"]
shown = {
    "as written": figures.PAPER,
    "+ form of u": figures.OTHER,
    "+ end points": figures.MENDED,
}
for ax, name in zip(figures.panels(3, height=2.7, sharey=True), names, strict=True):
    for rung, colour in shown.items():
        records = rungs[name][rung]
        errors = np.median([r["control_error"] for r in records], 0)
        dt = records[0]["run"]["settings"].get("horizon", 1) / len(errors)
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
is made. As written, the quartic's comes early, while the law is still nearly normal. On the other two
it comes late, as the modes separate and sharpen.
"""

# %% [markdown]
r"""
## The result

Here is the mended sampler on all six targets, with one setting. We chose that setting by trial, on
these targets and three of our own, with seeds that we do not report. To run it, call
`rbds.mended.fit(target)`, and then `sample` as usual.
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
    before, after, best = (
        medians(name, r) for r in (runs(name, []), records, exact(name, True))
    )
    ess, seconds = medians(name, records, ("ess", "fit_seconds"))
    times.append(seconds / medians(name, runs(name, []), ["fit_seconds"])[0])
    pairs = zip(map(page.number, before), map(page.number, after), strict=True)
    rows.append((titles[name], *(" → ".join(pair) for pair in pairs), ess))
    spreads = (page.spread(measured(name, records, key)) for key in KEYS[1:])
    details.append((titles[name], *spreads, *best[1:], seconds))
    page.claim(after[W1] < 2 and ess > 0.5, "the raw draws are within twice the floor")
    page.claim(
        (after[TV] > 3 * best[TV])
        == (name in ("quartic", "correlated_gaussian", "rings")),
        "three targets are over three times the exact control's TV",
    )
page.table(("as written → mended", *HEADER, "ESS"), rows)
page.table(
    ("", *HEADER[1:], "TV, exact $Z$", "$W_1$, exact $Z$", "seconds"),
    details,
    folded="The range over seeds, the exact control, and the time",
)
page.quote(seconds=np.median([page.values(r, "fit_seconds") for r in final.values()]))
page.claim(max(times) < 2, "training takes less than twice the paper's time")

# %% [markdown]
r"""
Every median $W_1$ is within twice the floor. A fit takes about {glue:text}`seconds` seconds on one
core. That is of the same order as the paper's training, and within twice its time on every target.
Total variation is the sterner test. On the quartic, the correlated Gaussian and the rings
it is still over three times the exact control's.

## Targets that it had not seen

A setting chosen on six targets may suit only those. So we fixed it, and then ran it once on four
of [the harder targets](harder_targets.ipynb), with three seeds each. GMM-40 has forty modes in the
plane. The ridge is a thin curve in four dimensions. The unequal modes are three, in five
dimensions. Eight schools is a real posterior, in ten. The last three have no box, so we gave each
the one that holds 99.9% of every coordinate. A user would have to guess that.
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
    for points, colour in ((truth, "0.7"), (records[0]["points"], figures.MENDED)):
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

Given such a box, the posterior in ten dimensions is at the floor. The other three show the limits.

- **Fine detail.** GMM-40 and the ridge have features that are tiny beside their boxes. The raw
  draws are several times the floor, and the ESS is low. The weights repair much of that on the
  ridge, and less on GMM-40.
- **Small, sharp modes.** On all three seeds, the sampler loses the mode that holds a tenth of
  the mass. No weight can repair that, and the ESS does not show it. After seeing this, we added a
  check, which the paper's sampler shares. It makes paths backwards from the points of the box that
  hold its mass, and warns if some have a huge weight, as the sampler then hardly ever goes there.
  It warns on each of those seeds, but it can miss a mode that no point of the box has hit.
- **Hard edges.** Like the paper's method, it needs $\log\pi$ to be finite everywhere, and raises
  `DivergedError` if it meets a point where it is not.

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

- On four targets, as written, removing the bias from the paper's loss cuts no error by a fifth.
- Five changes together bring the raw draws near the floor on all six targets. The form of $u$ and the
  end points gained the most.
- We have not shown that no smaller set of changes would do. For the quartic, four are enough.
- On new targets it can lose a small mode, or blur fine detail.

## Further reading

[Where the ideas come from](../pages/credit.md) places each change among its sources. {cite:t}`park_tu`
remove the bias with Heun's scheme, which we did not try. Next it is your turn to
[build on the paper](build_on.ipynb).
"""
