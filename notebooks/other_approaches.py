# %% [markdown]
r"""
# Other approaches

The paper's introduction and section 2.1 mention other ways to find a drift from $\pi$ alone, but it
compares only with MALA. Given the same time, how would they do?

We wrote a compact version of each from the paper's descriptions. They share its network, optimiser,
$T$ and $\beta$, and they are not tuned. So read this chapter as a tour of the ideas, and not as a
ranking of the published methods.
"""

# %% tags=["hide-input"]
from functools import partial

import numpy as np
import torch

from rbds import targets
from rbds.baselines import learned, score_estimates
from rbds.checks import seeded
from rbds.diffusion import Grid
from rbds.exact import Solution
from rbds.experiments import catalogue
from rbds.paper import Settings
from rbds.paper.networks import Model
from rbds.randomness import normal
from rbds.report import figures, page, tables

page.setup()
rng, PAPER = seeded(0), "the paper's sampler"
makers = {PAPER: catalogue.variant} | {
    name: partial(catalogue.other_approach, name) for name in catalogue.APPROACHES
}
runs = {
    (method, name): page.results(make(name, seed) for seed in catalogue.TWO_SEEDS)
    for name in catalogue.CONTESTED
    for method, make in makers.items()
}

# %% tags=["hide-input"]
axes = figures.panels(3, 4, height=2.2)
for ax, ((method, name), records) in zip(axes.flat, runs.items(), strict=True):
    points = (page.result(catalogue.paper(name)) if method == PAPER else records[0]).get("points")
    colour = figures.PAPER if method == PAPER else figures.OTHER
    figures.plane(
        ax,
        targets.get(name),
        points and points[:2000],
        colour,
        method if points else f"{method}: diverged",
    )

# %% [markdown] tags=["caption"]
r"""
Draws of six methods on the spaced mixture, above, and on the banana, below. The two methods that
train on their own paths alone keep a single mode. The two that train nothing find all three.
"""

# %% [markdown]
r"""
## Reverse diffusion Monte Carlo

The score at $x$ is an average over the clean points that could have led to $x$:

$$
\nabla\log p(x) = \frac{\alpha\,\mathbb E_q[y] - x}{\sigma^2}, \qquad q(y)\propto\pi(y)\,N(x;\,\alpha y,\,\sigma^2I).
$$

Reverse diffusion Monte Carlo (RDMC) estimates that mean afresh, for each particle at each step.
Nothing is trained. One way is importance sampling from the Gaussian factor:
"""

# %% tags=["remove-input"]
page.source(score_estimates.importance_control)

# %% [markdown]
r"""
Another is a short Langevin chain on $q$. We start the chains from a small importance sample, and tame
their drift so that steep tails do not throw them out.
"""

# %% tags=["remove-input"]
page.source(score_estimates.langevin_control)

# %%
banana, grid = targets.get("banana"), Grid.uniform(2.6, 112)
exact = Solution(banana, grid)
x = exact.marginal(80, 100, rng)


def error_with(candidates, log_prob=banana.log_prob):
    control = score_estimates.importance_control(log_prob, grid, candidates, rng)
    return float((control(80, x) - exact.z(80, x)).norm(dim=1).median())


few, many = error_with(100), error_with(10_000)
assert many < few / 5 and error_with(10_000, lambda y: 2 * banana.log_prob(y)) > 5 * many
print(f"error of Z: {few:.2f} with 100 candidates, {many:.3f} with 10,000")

# %% [markdown]
r"""
## A physics-informed network

A physics-informed neural network (PINN) attacks the PDE {eq}`eq-pde` directly. It needs second
derivatives, but no paths, and its loss is exactly zero at the solution, as
[we checked](reverse_diffusion.ipynb).
"""

# %% tags=["remove-input"]
page.source(learned.pinn_loss)

# %% [markdown]
r"""
## The terminal-only Deep BSDE loss

The classical Deep BSDE method guesses $Y_0$ and $Z$, runs the FBSDE to the end, and penalises the miss.
Each gradient needs whole paths, so we give it a grid of 28 steps. It sees only the places that its
own paths visit.
"""

# %% tags=["remove-input"]
page.source(learned.terminal_loss, learned.terminal_z)

# %% [markdown]
r"""
## The Föllmer drift

This sampler drops the OU process, and also gets 28 steps. It starts at the origin, and steers a
Brownian motion onto the target at the least cost:

$$
\min_z\ \mathbb E\Bigl[\tfrac12\int_0^T\|z\|^2dt + \log N(X_T;\,0,\,\beta^2T I) - \log\pi(X_T)\Bigr] = -\log c .
$$
"""

# %% tags=["remove-input"]
page.source(learned.follmer_paths)

# %% [markdown]
r"""
For the target $N(m, I)$ with $\beta=T=1$, the best drift is the constant $m$. Any other must cost more.
"""

# %%
m = torch.tensor([1.0, -2.0])
settings = Settings(horizon=1.0, time_steps=4, parametrisation="direct", zero_last_layer=True)
model = Model(lambda x: -(x - m).square().sum(1) / 2, 2, settings, settings.grid(), rng)


@torch.no_grad()
def excess_cost(drift):
    model.direct_net[-1].bias.copy_(drift)
    return float(learned.follmer_paths(model, 20_000, rng)[1].mean()) + np.log(2 * np.pi)


assert abs(excess_cost(m)) < 0.07 and excess_cost(m / 2) > 0.5

# %% [markdown]
r"""
## At equal time

Each method's main effort setting was chosen so that training and 6,000 draws take about as long as
the paper's sampler. The times are measured, on one core, and vary with the load on the machine.
"""

# %% tags=["hide-input"]
rows = []
for name in catalogue.CONTESTED:
    rows.append((f"**{figures.TITLES[name]}**", "", "", "", ""))
    rows += [
        (
            method,
            *tables.score_cells(runs[method, name]),
            float(page.values(runs[method, name], "seconds").mean()),
        )
        for method in makers
    ]
    rows.append(("exact draws", *tables.floor(name), "–"))
    ranking = sorted(
        makers, key=lambda method, name=name: page.values(runs[method, name], "w1").mean()
    )
    trained = [method for method in ranking if "RDMC" not in method]
    page.claim(
        ranking[0] == "RDMC, importance" and trained[0] == PAPER,
        "RDMC leads, and the paper's sampler leads the trained methods",
    )
page.table(("2 seeds", *tables.SCORE_HEADER, "seconds"), rows)

# %% [markdown]
r"""
**Among the trained methods, the paper's is the best on both targets.** Its broad proposal shows it
all three modes, where the Deep BSDE and Föllmer samplers settle on one. The PINN sees them too, but
does poorly, probably because the huge residuals in the box's far corners dominate its loss.

**In the plane, training nothing is better still.** RDMC with importance sampling comes close to the
floor. But it pays hundreds of evaluations at every step of every draw, where a trained sampler pays
once, and the first exercise shows what happens in more dimensions.

## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-rdmc-dimension
RDMC's candidates are spread over a width $\sigma/\alpha$. For a standard normal target at
$\sigma/\alpha=3$, how does the share of useful candidates depend on the dimension?
````

```{solution-start} ex-rdmc-dimension
:class: dropdown
```

It falls exponentially. The plane flatters this method.
"""

# %%
for dim in (2, 5, 10):
    weights = (-(3 * normal(rng, 200_000, dim)).square().sum(1) / 2).softmax(0)
    print(f"dimension {dim:2}: one candidate in {200_000 * weights.square().sum():,.0f} counts")

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-reverse-kl
The Föllmer cost is, up to a constant, a divergence $\operatorname{KL}(\text{sampler}\,\|\,\text{target})$.
What does a sampler pay for covering just one of the spaced mixture's three modes?
````

```{solution-start} ex-reverse-kl
:class: dropdown
```

Only $\log 3$, and no small change of the sampler lowers it. So gradient descent has little reason to
look further.
"""

# %%
spaced = targets.get("spaced_mixture")
one_mode = torch.distributions.Normal(0.0, 0.45**0.5)
x = one_mode.scale * normal(rng, 10_000, 2)
kl = (one_mode.log_prob(x).sum(1) - spaced.log_prob(x)).mean() + spaced.log_z
assert abs(kl - np.log(3)) < 0.01
print(f"KL = {kl:.2f}")

# %% [markdown]
r"""
```{solution-end}
```
"""
