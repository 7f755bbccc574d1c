# %% [markdown]
r"""
# From residual to weight

```{note}
This part of the book goes beyond the paper. The weights and the refined sampler are ours.
```

The paper's sampler gets mode masses wrong, and cannot tell that it has. Yet the residual that it is
trained on holds everything needed to measure the error, and to remove it. How?
"""

# %% tags=["hide-input"]
import numpy as np
import torch

from rbds import targets
from rbds.checks import seeded
from rbds.diffusion import Grid, bsde_increment, log_normal, simulate, transport
from rbds.exact import Solution
from rbds.experiments import catalogue
from rbds.randomness import normal
from rbds.refined.charts import Charts
from rbds.refined.kernel import Kernel, Shape
from rbds.refined.replay import propose
from rbds.report import figures, page, tables, verdicts
from rbds.weights import effective_share, log_mean

page.setup()
rng, names, titles = seeded(0), targets.PAPER_NAMES, figures.TITLES
paper = {name: verdicts.table_2_runs(name) for name in names}
refined = {
    name: page.results(catalogue.refined(name, seed) for seed in catalogue.THREE_SEEDS)
    for name in names
}

# %% tags=["hide-input"]
for row, name in zip(figures.panels(3, 6, height=2.1), names, strict=True):
    target = targets.get(name)
    samples = paper[name][0]["points"], refined[name][0]["points"], target.sample(3000, seed=0)
    styles = (
        (figures.PAPER, "the paper's sampler"),
        (figures.REFINED, "refined"),
        (figures.EXACT, "exact"),
    )
    for ax, points, (colour, title) in zip(row, samples, styles, strict=True):
        figures.plane(ax, target, points, colour, title if name == names[0] else "")

# %% [markdown] tags=["caption"]
r"""
Raw draws on the six targets from the paper's sampler, the refined sampler and an exact sampler. No
weights are used here. The middle column is hard to tell from the right one.
"""

# %% [markdown]
r"""
## The residual is a log weight

There are two ways to make a path $X_0,\dots,X_N$. The sampler draws $X_0$ from the standard normal
$\varphi$ and takes Euler steps. Or we could draw $X_N$ from the target and add noise, step by step,
back to $X_0$. Both laws have densities that we can evaluate, up to the constant $c$. Their ratio is

$$
w = \frac{\pi(X_N)\,\prod_i \text{noising}(X_i\mid X_{i+1})}{\varphi(X_0)\,\prod_i \text{Euler}(X_{i+1}\mid X_i)} .
$$

Take the mean of $w\,f(X_N)$ over the sampler's paths. The denominator cancels, the noising kernels
integrate to one, and $\int f\pi$ is left. So **the mean weight is $c$, and weighted draws follow the
target**, for any control, any grid and any horizon. All three terms of Theorem 2 turn from bias into
variance.
"""

# %% tags=["remove-input"]
page.source(transport)

# %% [markdown]
r"""
Now expand one step's log ratio for a small $\Delta t$. The squares of $\Delta W$ cancel, and what is
left of it is $-\frac12\|Z\|^2\Delta t - Z\cdot\Delta W + \frac n2\bar\beta^2\Delta t$. Summing,

$$
\log w \approx \underbrace{\log\pi(X_T) - \int\bigl(\tfrac12\|Z\|^2dt + Z\cdot dW\bigr)}_{\text{the path residual, plus } Y_0}
+ n\,T_\beta - \log\varphi(X_0).
$$

The weight is the paper's path residual, with a known function in place of the learned $Y_0$. We check
both statements with a control that is plainly wrong for the quartic.
"""

# %%
quartic = targets.get("quartic")


def wrong_control(i, x):
    return 0.2 - 1.5 * x


start = normal(rng, 50_000, 2)
x, log_ratio = transport(wrong_control, Grid.uniform(1.0, 8), start, rng)
log_w = quartic.log_prob(x) + log_ratio
error = ((1 / effective_share(log_w) - 1) / len(x)) ** 0.5
assert abs(log_mean(log_w) - quartic.log_z) < 4 * error
assert abs(log_mean(log_w + log_normal(start)) - quartic.log_z) > 1  # φ(X₀) cannot be dropped
print(f"log c from 8 steps: {log_mean(log_w):.3f} ± {error:.3f}; the truth is {quartic.log_z:.3f}")


def gap_to_residual(steps):
    grid = Grid.uniform(1.0, steps)
    path = simulate(wrong_control, grid, start[:500], seeded(1))
    integral = sum(bsde_increment(step.z, grid.dt, step.dw) for step in path)
    _, log_ratio = transport(wrong_control, grid, start[:500], seeded(1))
    return (log_ratio - (2 * grid.clock[0] - integral - log_normal(start[:500]))).std()


gaps = [gap_to_residual(steps) for steps in (10, 100, 1000)]
assert gaps[2] < gaps[1] / 2 < gaps[0] / 4
print("gap to the residual at N = 10, 100, 1000:", ", ".join(f"{gap:.2f}" for gap in gaps))

# %% [markdown]
r"""
## Weighting the paper's own sampler

The *effective sample size* (ESS) is $(\sum w)^2/\sum w^2$. We give it as a share of the draws, so 1
means a perfect sampler. It needs no ground truth.
"""

# %% tags=["hide-input"]
rows = []
for name, runs in paper.items():
    raw, weighted, ess = (page.values(runs, key) for key in ("w1", "weighted_w1", "ess"))
    errors = np.abs(page.values(runs, "log_z") - targets.get(name).log_z)
    rows.append(
        (
            titles[name],
            *(float(np.median(v)) for v in (ess, errors, raw, weighted)),
            tables.floor(name)[2] / 2,
        )
    )
    page.claim(
        (np.median(weighted) < np.median(raw)) == (name != "rings"),
        "weights help on all but the rings",
    )
page.table(
    ("medians of 5 seeds", "ESS", r"error of $\log Z$", "$W_1$, raw", "$W_1$, weighted", "floor"),
    rows,
)

# %% [markdown]
r"""
From here on, $W_1$ is the mean over coordinates. Weights bring five targets near the floor with no
further training. On the rings a handful of draws carry all the weight, and the estimates get worse.
But now we know: the ESS says so, and `sample` warns.

## One change at a time

`rbds.fit` solves the same FBSDE by another route, and aims at a high ESS. It sees only $\log\pi$ and
its gradient.

**Explore, then whiten.** In place of the box $D$, it finds the mass itself. It climbs to peaks from
many starts, and runs tempered sequential Monte Carlo (SMC), a standard method that moves particles
through ever sharper powers of $\pi$. It then changes coordinates so that the particles have mean zero
and unit covariance. Its steps are exact for a standard normal, so a Gaussian needs no training.

**Regress the score.** With particles $y_0$ at hand, $Z$ is a conditional mean. If
$y = \alpha y_0 + \sigma\varepsilon$, then

$$
\nabla\log p(y) = \mathbb E\bigl[-\varepsilon/\sigma \mid y\bigr] = \mathbb E\bigl[\nabla\log\pi(y_0)/\alpha \mid y\bigr].
$$

Least squares on the first form is denoising score matching. Its minimum is the true score, with no
[pull towards flatness](algorithm.ipynb).

**Use the target's score.** The second form is target score matching {cite:p}`debortoli`. It is precise
at low noise, just where the first is not. We blend them, giving the first the share
$\sigma^2/(\alpha^2/F+\sigma^2)$, where $F$ is the mean squared score. At a hard edge the second form
is false, so the sampler tests for one and then drops it.

**Learn the variance.** A true reverse step is narrower than Euler's where $u$ is concave. The
covariance of the two estimates above gives that curvature, with no second derivative.

The steps run down a ladder of noise levels, evenly spaced in $\log(\sigma/\alpha)$. One rung up is exactly
$N(ay, v)$. One rung down is normal too, with mean $ay + \sqrt v\,\texttt{shift}$ and standard deviation
$\sqrt v\,\exp(\texttt{stretch})$. The network gives those two, and both start at zero.
"""

# %% tags=["remove-input"]
page.source(Kernel.loss)

# %% [markdown]
r"""
**Cut the target into charts.** One whitening cannot suit several modes, or both ends of a funnel. So
we fit a Gaussian mixture to the particles. Its responsibilities $r_k(x)$ sum to one, and cut $\pi$ into
pieces $\pi r_k$. Each piece is nearly standard normal in the coordinates of its own component, its
*chart*. A draw picks a chart and runs the diffusion there, with one network shared by all. Mixture
references for diffusion samplers are also the idea of {cite:t}`noble`.
"""

# %% tags=["remove-input"]
page.source(propose)

# %% [markdown]
r"""
The weights stay exact with any charts and any network. Here are two careless charts and no training.
"""

# %%
charts = Charts(
    torch.tensor([0.5, 0.5]).double(),
    torch.tensor([[-0.5, 0], [0.7, 0.2]]).double(),
    torch.eye(2).double().repeat(2, 1, 1),
)
untrained = Kernel(
    Shape(levels=8, width=16, coordinate_width=0, learn_variance=True), torch.ones(2, 2), 0.3, rng
)
labels = torch.arange(50_000) % 2
x, log_ratio = propose(charts, untrained, labels, rng)
log_w = quartic.log_prob(x) + log_ratio + np.log(2)
assert abs(log_mean(log_w) - quartic.log_z) < 0.03
assert abs(log_mean(log_w - charts.log_share(x, labels)) - quartic.log_z) > 0.5  # r_k is needed

# %% [markdown]
r"""
Between rounds of training, the sampler's own weighted draws refresh the particles. This is the paper's
replay, and it corrects the masses. Training stops when the weights stop improving. The spread of
$\log w$ also ranks the candidate mixtures. That is the log-variance loss of {cite:t}`richter`, which we
use as a yardstick and do not descend.

The table adds these parts in turn. Each cell is the ESS on one seed.
"""

# %% tags=["hide-input"]
ladder = {
    rung: page.results(catalogue.refined(name, 0, **changes) for name in catalogue.LADDER_TARGETS)
    for rung, changes in catalogue.LADDER.items()
}
first = [
    "the paper's sampler",
    *(paper[name][0]["ess"] if name in paper else "–" for name in catalogue.LADDER_TARGETS),
]
page.table(
    ("ESS", *(titles[name] for name in catalogue.LADDER_TARGETS)),
    [first, *([rung, *page.values(runs, "ess")] for rung, runs in ladder.items())],
)

# %% [markdown]
r"""
Read the table downwards. Regression alone already rivals or beats the paper's sampler. The target's
score adds little in so few dimensions, and the learned variance helps where there are separate modes.
It does not help on the banana or the funnel, where a single chart leaves the tails short and a few
huge weights decide the ESS.

The charts buy the most, and the last row shows how much: in few dimensions the mixture does most of the
work, and the network adds the last few per cent. For a Gaussian mixture it has nothing to add, and
is not trained. The balance reverses [in many dimensions](harder_targets.ipynb), where no mixture fits.

## The result
"""

# %% tags=["hide-input"]
rows = []
for name, runs in refined.items():
    errors = np.abs(page.values(runs, "log_z") - targets.get(name).log_z)
    over_floor = page.values(runs, "w1") / (tables.floor(name)[2] / 2)
    page.claim(over_floor.max() < 2 and errors.max() < 0.01, "raw draws are within twice the floor")
    rows.append(
        (
            titles[name],
            page.spread(page.values(runs, "ess"), 3),
            float(errors.max()),
            page.spread(over_floor),
            *(
                f"{np.median(page.values(runs, key)):,.{digits}f}"
                for key, digits in (("fit_seconds", 1), ("train_steps", 0), ("evaluations", 0))
            ),
        )
    )
page.table(
    (
        "3 seeds",
        "ESS",
        r"worst error of $\log Z$",
        "raw $W_1$ / floor",
        "fit, s",
        "training steps",
        "evaluations",
    ),
    rows,
)

# %% [markdown]
r"""
Each run makes 24,000 draws, and $W_1$ is averaged over blocks of 6,000. Times are on one core of
[the benchmark's processor](benchmark.ipynb).

## Can the error bar be trusted?

The standard error of $\log Z$ is $\sqrt{(1/\mathrm{ESS}-1)/\text{draws}}$. If it is honest, two of them
either way should cover the truth 95% of the time. We fit afresh on many seeds, with 4,000 draws each.
"""

# %% tags=["hide-input"]
ax, scores = figures.panels(height=2.8, wide=True), []
for k, name in enumerate(catalogue.COVERAGE_TARGETS):
    runs = page.results(catalogue.coverage(name, seed) for seed in catalogue.COVERAGE_SEEDS)
    scores.append(
        (page.values(runs, "log_z") - targets.get(name).log_z) / page.values(runs, "log_z_se")
    )
    ax.plot(
        k + np.linspace(-0.35, 0.35, len(runs)),
        scores[-1],
        "o",
        color=figures.REFINED,
        markersize=4,
    )
ax.axhspan(-2, 2, color=figures.EXACT, alpha=0.12, lw=0)
ax.set_xticks(range(len(scores)), [titles[name] for name in catalogue.COVERAGE_TARGETS])
figures.label(ax, "", r"error of $\log Z$, in standard errors")

# %% [markdown] tags=["caption"]
r"""
The error of log Z in units of its own standard error, with a dot for each fit on four targets. The
band marks two standard errors.
"""

# %% tags=["remove-input"]
covered = np.abs(scores) < 2
page.claim((scores[2] < -2).sum() > (~covered).sum() / 2, "most misses are low, on the banana")
page.quote(covered=int(covered.sum()), fits=covered.size, share=f"{covered.mean():.0%}")
page.claim(
    abs(covered.mean() - 0.954) < 2.5 * (0.954 * 0.046 / covered.size) ** 0.5,
    "the coverage is as it should be",
)

# %% [markdown]
r"""
The band holds {glue:text}`covered` of {glue:text}`fits` fits, or {glue:text}`share`. Most misses are on
the banana, and on the low side. The far tips of a curved ridge are drawn too rarely, so a small sample
often lacks their large weights.

An error bar can still be blind to rare, huge weights that have not turned up yet. `draws.pareto_k`
looks for their shadow, by fitting a Pareto tail to the largest weights {cite:p}`posterior`. Above
0.7, `sample` warns. A faint tail among nearly equal weights is not counted.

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
````{exercise}
:label: ex-blend
For a target $N(0, 1/F)$, show that the blend of the two score estimates has no noise at all.
````

```{solution-start} ex-blend
:class: dropdown
```

The blend is $-(\sigma\varepsilon + \alpha y_0)/(\alpha^2/F + \sigma^2)$. That depends on $y$ alone, and is
the exact score.
"""

# %%
F, alpha, sigma = 9.0, 0.8, 0.6
clean, noise = normal(rng, 2, 1000) * torch.tensor([[F**-0.5], [1.0]], dtype=torch.float64)
variance = alpha**2 / F + sigma**2
blend = torch.lerp(-F * clean / alpha, -noise / sigma, sigma**2 / variance)
assert torch.allclose(blend, -(alpha * clean + sigma * noise) / variance)

# %% [markdown]
r"""
```{solution-end}
```
"""
