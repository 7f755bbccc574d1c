# %% [markdown]
r"""
# From residual to weight

The paper's sampler gets the masses of modes wrong, and cannot tell that it has. Yet the residual
that it is trained on holds everything needed to measure the error, and to remove it. This chapter
shows how. The two samplers of our own, in the chapters that follow, are both built on that idea.

This part of the book goes beyond the paper, but its ideas are not new. Weights on paths go back to
annealed importance sampling {cite:p}`neal_ais`, and {cite:t}`zhang_pis` use them for a learned
diffusion. [A page of credits](../pages/credit.md) has the rest.

> **What you need.** Importance sampling, from [the primer](primer.ipynb). The path residual, from
> [the FBSDE](fbsde.ipynb).

## A weight for each path

There are two ways to make a path $X_0,\dots,X_N$. The sampler draws $X_0$ from the standard normal
$\varphi$ and takes Euler steps. Or we could draw $X_N$ from the target and add noise, step by step,
back to $X_0$. Both laws have densities that we can evaluate, up to the constant $c$. Their ratio is

$$
w = \frac{\pi(X_N)\,\prod_i \text{noising}(X_i\mid X_{i+1})}{\varphi(X_0)\,\prod_i \text{Euler}(X_{i+1}\mid X_i)} .
$$

Take the mean of $w\,f(X_N)$ over the sampler's paths, for any function $f$. That mean is an
integral against the denominator, so the denominator cancels. Now integrate over $X_0$, then $X_1$,
and so on. Each noising density integrates to one, and $\int f\pi$ is left. So **the mean weight is
$c$, and weighted draws follow the target**, for any control, any grid and any horizon. The
second function below runs the sampler, and adds up the logarithm of that ratio. In it, `move.law` is the normal
law from which the Euler step drew the new state.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds import targets
from rbds.bsde.diffusion import Grid, bsde_increment
from rbds.bsde.paths import log_noising, simulate, transport
from rbds.draws.weights import effective_share, log_mean
from rbds.report import figures, page, tables, verdicts
from rbds.targets.exact import Solution
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal

page.setup()
rng, names, titles = seeded(0), targets.PAPER_NAMES, figures.TITLES
paper = {name: verdicts.table_2_runs(name, "tuned") for name in names}
page.source(log_noising, transport)

# %% [markdown]
r"""
Let us try it with a control that is plainly wrong for the quartic, and only eight steps.
`log_mean(log_w)` is the logarithm of the mean of $w$.
"""

# %%
quartic = targets.get("quartic")


def wrong_control(i, x):
    return 0.2 - 1.5 * x


start = normal(rng, 50_000, 2)
x, log_ratio = transport(wrong_control, Grid.uniform(1.0, 8), start, rng)
log_w = quartic.log_prob(x) + log_ratio
print(
    f"The log of the mean weight is {log_mean(log_w):.2f}, "
    f"and log c is {quartic.log_z:.2f}."
)

# %% tags=["hide-input"]
error = ((1 / effective_share(log_w) - 1) / len(x)) ** 0.5
assert abs(log_mean(log_w) - quartic.log_z) < 4 * error
assert (
    abs(log_mean(log_w + log_normal(start)) - quartic.log_z) > 1
)  # φ(X₀) cannot be dropped
line, bins = np.linspace(-2.5, 2.5, 200), np.linspace(-2.5, 2.5, 41)
for ax, weights, title in zip(
    figures.panels(2, height=2.5, sharey=True),
    (None, log_w.exp()),
    ("raw draws", "weighted"),
    strict=True,
):
    ax.hist(
        x[:, 0],
        bins,
        density=True,
        weights=weights,
        color=figures.PAPER,
        alpha=0.6,
        lw=0,
    )
    ax.plot(line, np.exp(-(line**4) - quartic.log_z / 2), color=figures.EXACT)
    figures.label(ax, "$x_1$", "density", title)
    ax.label_outer()

# %% [markdown] tags=["caption"]
r"""
The same draws from a wrong control, without and with their weights. The line is the target. The
weights undo the errors of the control, the start and the steps all at once.
"""

# %% [markdown]
r"""
## The weight is the residual

We now expand the log of one step's ratio, for a small $\Delta t$. The step goes from $x$ to $x'$,
and we write $\epsilon=\frac12\bar\beta^2\Delta t$ for the step of the clock.

**Step 1: the Euler step.** Its noise is $\bar\beta\,\Delta W$, with variance $\bar\beta^2\Delta t$.
Leaving out a constant that the noising shares, its log-density is

$$
-\frac{\|\Delta W\|^2}{2\Delta t}.
$$

**Step 2: the noise that would lead back.** Noising takes $x'$ to $\alpha x'$ plus noise, where
$\alpha\approx1-\epsilon$ and $\sigma^2\approx\bar\beta^2\Delta t\,(1-\epsilon)$. Put in
$x'=(1+\epsilon)x+\bar\beta Z\Delta t+\bar\beta\Delta W$. The factors on $x$ cancel, so that noise
must be

$$
x-\alpha x' \approx -\bar\beta\,\bigl((1-\epsilon)\,\Delta W + Z\,\Delta t\bigr).
$$

**Step 3: its log-density.** Square this, and divide by $-2\sigma^2$. The slightly smaller variance
also makes the density taller, by $\frac n2\epsilon$ in the logarithm:

$$
\begin{aligned}
&-(1-\epsilon)\frac{\|\Delta W\|^2}{2\Delta t} + \frac n2\,\epsilon \\
&- Z\cdot\Delta W - \tfrac12\|Z\|^2\Delta t .
\end{aligned}
$$

**Step 4: subtract Step 1.** The two large terms cancel but for
$\epsilon\,\|\Delta W\|^2/(2\Delta t)$. We are about to sum over the steps, so we may replace
$\|\Delta W\|^2$ by $n\,\Delta t$. That gives a second $\frac n2\epsilon$, and leaves

$$
n\,\epsilon - \bigl(\tfrac12\|Z\|^2\Delta t + Z\cdot\Delta W\bigr).
$$

**Step 5: sum.** The steps of the clock add up to $T_\beta$. With the two densities at the ends,

$$
\begin{aligned}
\log w \approx {}& \log\pi(X_T) - \textstyle\int\bigl(\tfrac12\|Z\|^2dt + Z\cdot dW\bigr) \\
&- \bigl(\log\varphi(X_0) - n\,T_\beta\bigr).
\end{aligned}
$$

The last bracket is a guess for $Y_0-\log c$, and for a long horizon it is right. So
$\log w\approx\log c+R$, where $R$ is the path residual. (The link is known: see {cite:t}`nusken`.)
The gap between the two sides should close as the steps shrink.
"""


# %%
def gap_to_residual(steps):
    grid, x = Grid.uniform(1.0, steps), start[:500]
    path = simulate(wrong_control, grid, x, seeded(1))
    integral = sum(bsde_increment(step.z, grid.dt, step.dw) for step in path)
    _, log_ratio = transport(wrong_control, grid, x, seeded(1))
    gap = log_ratio + integral + log_normal(x) - 2 * grid.clock[0]
    return gap.square().mean().sqrt()


gaps = [gap_to_residual(steps) for steps in (10, 100, 1000)]
print("The gap with 10, 100 and 1,000 steps:", ", ".join(f"{gap:.2f}" for gap in gaps))

# %% tags=["hide-input"]
assert gaps[2] < gaps[1] / 2 < gaps[0] / 4

# %% [markdown]
r"""
## Weighting the paper's own sampler

Weights are not free. If they are very unequal, a few draws do all the work. The *effective sample
size* (ESS) is $(\sum w)^2/\sum w^2$, roughly the number of exact draws that the sample is worth. We
give it as a share of the draws, so 1 means a perfect sampler. It needs no ground truth. Here are
the tuned runs of Table 2.
"""

# %% tags=["hide-input"]
rows = []
for name, runs in paper.items():
    ess, raw, weighted = (
        float(np.median(page.values(runs, key))) for key in ("ess", "w1", "weighted_w1")
    )
    floor = tables.floor(name)[2] / 2
    rows.append((titles[name], ess, raw, weighted, floor))
    page.claim(
        (weighted < min(raw, 2.5 * floor)) == (name != "rings"),
        "weights bring all but the rings near the floor",
    )
page.table(("medians of 5 seeds", "ESS", "$W_1$, raw", "weighted", "floor"), rows)
page.claim(
    rows[-1][1] < 0.01 and rows[-1][3] > rows[-1][2],
    "on the rings, weights make things worse",
)

# %% [markdown]
r"""
Weights bring five targets near the floor with no further training. On the rings a handful of draws
carry all the weight, and the estimates get worse. But now we know: the ESS says so, and `sample`
warns.

## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-exact-weights
Is the ESS equal to 1 with the exact $Z$?
````

```{solution-start} ex-exact-weights
:class: dropdown
```

Only in the limit. Euler's step has the right mean but not the right variance, which is why learning
the variance helps.
"""

# %%
gaussian = targets.get("correlated_gaussian")
for steps in (10, 40, 160):
    grid = Grid.uniform(4.0, steps)
    x, log_ratio = transport(Solution(gaussian, grid).z, grid, start[:4000], rng)
    print(f"N = {steps:3}: ESS {effective_share(gaussian.log_prob(x) + log_ratio):.2f}")

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
## Recap

- A path's weight is a ratio of two laws: noising a draw of the target, and sampling.
- Its logarithm is the path residual, plus $\log c$.
- Weights remove the error of any control, and the ESS measures what that costs.

## Further reading

[Where the ideas come from](../pages/credit.md) has the sources. Next we use the same ratio to [mend
the paper's loss](mended.ipynb).
"""
