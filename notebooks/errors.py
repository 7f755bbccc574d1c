# %% [markdown]
r"""
# Where the error comes from

The sampler departs from the theory in three ways. It starts from $N(0,I)$ and not from
$p(T,\cdot)$, it takes finite steps, and its $Z$ is learned. Which of the three matters?

The paper bounds their sum (its section 4.3), and notes that its experiments do not measure them
apart. With the exact $Z$ at hand, we can.
"""

# %% tags=["hide-input"]
import math

import numpy as np
import torch

from rbds import targets
from rbds.checks import seeded
from rbds.diffusion import Grid, euler_step
from rbds.exact import Solution
from rbds.experiments import catalogue
from rbds.propagation import Mesh
from rbds.report import figures, page, verdicts

page.setup()
names = targets.PAPER_NAMES
titles = [figures.TITLES[name] for name in names]

# %% tags=["hide-input"]
exact = [page.result(catalogue.error_terms(name)) for name in names]
trained = [verdicts.table_2_runs(name) for name in names]
total = np.array([page.values(runs, "tv") for runs in trained]).T
ax = figures.panels(height=3.2, wide=True)
series = {
    "only the Gaussian start": (page.values(exact, "initialisation"), figures.OTHER),
    "only the time steps": (page.values(exact, "discretisation"), figures.SMC),
    "both, and the learned $Z$": (total, figures.PAPER),
}
figures.grouped_bars(ax, titles, series)
figures.label(ax, "", "total variation from the target", yscale="log", ylim=(1e-3, 4))
_ = ax.legend(ncols=3, loc="upper center")

# %% [markdown] tags=["caption"]
r"""
Bars of the total variation error on each of the six targets, by source, with the paper's settings.
Dots are seeds, and a missing bar is below 0.001. The start matters little, and the time steps matter for thin shapes. On the
multimodal targets, the learned Z makes most of the error.
"""

# %% [markdown]
r"""
## The bound

The total variation (TV) between two laws is the largest difference in the probability that they
give to any event. Recall that $T_\beta = \frac12\int_0^T\beta^2$.

```{prf:theorem} The paper's Theorem 2
:label: thm-error
:nonumber:

Take the assumptions of Theorem 1. Suppose too that $p_0$ has a finite second moment and a finite
KL divergence from $N(0,I)$, and that the grid is fine compared with the score's Lipschitz constant.
Then, up to constant factors,

$$
\operatorname{TV}\bigl(\text{law of }\widehat X_N,\; p_0\bigr) \lesssim
e^{-T_\beta}\sqrt{\operatorname{KL}(p_0\,\|\,N(0,I))} + \varepsilon_{\rm disc} + \varepsilon_Z .
$$

Here $\varepsilon_{\rm disc}$ is the TV error of the Euler scheme with the exact $Z^\star$, and
$\varepsilon_Z^2 = \int_0^T \mathbb E\|\hat z(t,X^\star_t) - Z^\star_t\|^2dt$ along the exact process.
```

The theorem does not say that training makes $\varepsilon_Z$ small. [The appendix](../pages/proofs.md)
gives the argument.

## Measuring TV without sampling

A histogram of 6,000 draws has a TV error of its own that would hide everything below about 0.1.
So we move the whole density instead. Each step sends the mass of each cell along the drift, then
blurs it by the step's noise.
"""

# %% tags=["remove-input"]
page.source(Mesh.euler)

# %% [markdown]
r"""
A Gaussian target checks the mesh, since every Euler step then has a closed form.
"""

# %%
gaussian, grid = targets.get("correlated_gaussian"), Grid.uniform(2.6, 56)
mesh, solution, identity = Mesh(gaussian, 0.1), Solution(gaussian, grid), torch.eye(2).double()

cov = identity
for i in range(grid.steps):
    step = euler_step(identity, solution.z(i, identity), 1.0, grid.dt, 0 * identity)  # a matrix
    cov = step.T @ cov @ step + grid.dt * identity
closed_form = (
    torch.distributions.MultivariateNormal(0 * identity[0], cov).log_prob(mesh.points).exp()
)

law = mesh.euler(mesh.gaussian, mesh.exact_control(grid), grid)
gap = (law.flatten() - closed_form * mesh.spacing**2).abs().sum() / 2
assert gap < 0.002 and mesh.distance(law) > 10 * gap
print(f"TV from the closed form {gap:.4f}; TV from the target {mesh.distance(law):.4f}")

# %% [markdown]
r"""
## The start: error against $T$

With the exact $Z$ and no time steps, the only error is the Gaussian start. Bayes' rule gives the
resulting law directly.
"""

# %%
clocks, start_errors = np.linspace(0.5, 3.5, 7), {}
for name, record in zip(names, exact, strict=True):
    mesh = Mesh(targets.get(name), 0.12)
    errors = np.array([mesh.distance(mesh.reverse_exactly(mesh.gaussian, s)) for s in clocks])
    assert (errors < np.exp(-clocks) * math.sqrt(record["kl"] / 2)).all()
    start_errors[name] = errors
rates = {name: np.log(errors[-2] / errors[-1]) / 0.5 for name, errors in start_errors.items()}
assert min(rates.values()) > 1.8 and rates["banana"] < 2.5  # a rate of 3 would be false
print("decay rates in T_β:", ", ".join(f"{rate:.1f}" for rate in rates.values()))

# %% [markdown]
r"""
## The steps: error against $N$

Now start from the true $p(T,\cdot)$, and keep the exact $Z$. The only error is the Euler scheme's.
"""

# %% tags=["hide-input"]
left, right = figures.panels(2, height=3.4)
orders = []
for name, marker in zip(names, "osD^vx", strict=True):
    runs = page.results(catalogue.error_terms(name, steps) for steps in catalogue.TIME_STEPS)
    errors = page.values(runs, "discretisation")
    orders.append(-np.polyfit(np.log(catalogue.TIME_STEPS[2:]), np.log(errors[2:]), 1)[0])
    left.semilogy(clocks, start_errors[name], marker=marker, label=figures.TITLES[name])
    right.loglog(catalogue.TIME_STEPS, errors, marker=marker)
left.semilogy(clocks, np.exp(-clocks), "k:", label=r"$e^{-T_\beta}$")
right.loglog([14, 448], [1 / 14, 1 / 448], "k:", label="$1/N$")
figures.label(left, r"$T_\beta$, which is $T/2$ if $\beta = 1$", "TV from the Gaussian start")
right.minorticks_off()
right.set_xticks(catalogue.TIME_STEPS, map(str, catalogue.TIME_STEPS))
figures.label(right, "$N$", "TV from the time steps")

# %% [markdown] tags=["caption"]
r"""
Two plots of total variation with the exact Z, against the horizon and against the number of steps.
The first error falls exponentially, and the second about like one over N.
"""

# %% tags=["remove-input"]
page.quote(low_order=min(orders), high_order=max(orders))
page.claim(min(orders) > 0.7, "the Euler error falls faster than the bound's square root")

# %% [markdown]
r"""
Both fall faster than the theorem promises. The theorem counts the error of the start, but the
reverse diffusion also forgets its start, at the same rate. That gives $e^{-2T_\beta}$, which the
banana shows. The other five have mean zero, so only their variance is wrong at the start, and the
rate doubles again.

For the steps the paper's estimate is of order $N^{-1/2}$, as it compares whole
paths. The end point alone has fitted orders from {glue:text}`low_order` to {glue:text}`high_order`.

## The learned $Z$, and the bound beside the truth

$\varepsilon_Z$ is an average over the exact process, which we can draw directly at each time.
"""

# %% tags=["remove-input"]
page.source(Solution.control_error)

# %% tags=["hide-input"]
rows, shares = [], []
for title, record, runs in zip(titles, exact, trained, strict=True):
    s = record["run"]["settings"]
    start = math.exp(-(s["beta"] ** 2) * s["horizon"] / 2) * math.sqrt(record["kl"])
    epsilon, tv = page.values(runs, "epsilon_z"), page.values(runs, "tv")
    bound = start + record["discretisation"] + float(np.median(epsilon))
    page.claim(
        tv.max() < bound and np.median(tv) > record["both"],
        "the error lies between the exact Z's and the bound",
    )
    rows.append(
        (
            title,
            start,
            record["discretisation"],
            page.spread(epsilon),
            bound,
            page.spread(tv),
            record["both"],
        )
    )
page.table(
    (
        "",
        "start term",
        r"$\varepsilon_{\rm disc}$",
        r"$\varepsilon_Z$",
        "their sum",
        "true TV",
        "TV with the exact $Z$",
    ),
    rows,
)

# %% [markdown]
r"""
The sum takes the hidden constants as one. Entries with brackets are the median and range of five
seeds. The bound holds on every target, but loosely: a TV is at most 1, so a sum above 1 says nothing.

The last two columns give the practical lesson. A longer horizon or a finer grid could remove only
the last column. The rest is the learned $Z$.

## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-pinsker
Girsanov's theorem and Pinsker's inequality give the constant for the last term: a wrong $Z$ alone
costs at most $\varepsilon_Z/2$. Test this by adding 0.2 to the exact $Z$.
````

```{solution-start} ex-pinsker
:class: dropdown
```

A constant error is easy to integrate. Much of it is forgotten before $T$, so the bound has slack.
"""

# %%
mesh, grid = Mesh(targets.get("mixture"), 0.15), Grid.uniform(3.2, 112)
control, start = mesh.exact_control(grid), mesh.noised(grid.clock[0])
laws = [mesh.euler(start, lambda i, x, b=bias: control(i, x) + b, grid) for bias in (0.0, 0.2)]
moved = (laws[0] - laws[1]).abs().sum() / 2
errors = Solution(targets.get("mixture"), grid).control_error(
    lambda i, x: control(i, x) + 0.2, 200, seeded(0)
)
epsilon = (grid.dt * errors.sum()).sqrt()
assert 0.05 < moved < epsilon / 2
print(f"the law moves by {moved:.2f}; the bound is {epsilon / 2:.2f}")

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-best-horizon
Keep $N=112$ and the exact $Z$. Is a longer horizon always better for the mixture?
````

```{solution-start} ex-best-horizon
:class: dropdown
```

No: it also lengthens the steps. The two errors balance at a moderate $T$.
"""

# %%
for horizon in (3.2, 6.4, 25.6):
    grid = Grid.uniform(horizon, 112)
    print(
        f"T = {horizon:4}: TV {mesh.distance(mesh.euler(mesh.gaussian, mesh.exact_control(grid), grid)):.3f}"
    )

# %% [markdown]
r"""
```{solution-end}
```
"""
