# %% [markdown]
r"""
# Where the error comes from

The sampler departs from the theory in three ways. It starts from $N(0,I)$, and not from the noised
density $p(T,\cdot)$. It takes finite steps. And its control is learned. Which of the three matters?

The paper bounds their sum (its section 4.3), and notes that its experiments do not measure them
apart. With the exact control at hand, we can.

> **What you need.** [The algorithm](algorithm.ipynb), and total variation (TV) from [the
> targets](targets.ipynb).

## Two errors that training cannot remove

Start with the two-mode example and its *exact* control, so that only the start and the steps can do
harm. A histogram of draws has noise of its own, which would hide small errors. So we move the whole
density instead. Cut the line into cells. One Euler step sends each cell's mass to a normal bump,
and that is a product with a matrix. (`softmax` exponentiates and divides by the sum, so it turns
log-densities into masses.)
"""

# %% tags=["hide-input"]
import math

import numpy as np
import torch

from rbds import targets
from rbds.bsde.diffusion import Grid, euler_step
from rbds.experiments import catalogue
from rbds.report import figures, moving, page, theorems, verdicts
from rbds.report.example import TWO_MODES
from rbds.targets.exact import Solution
from rbds.targets.propagation import Mesh
from rbds.tools.checks import seeded

page.setup()
names = targets.PAPER_NAMES
titles = [figures.TITLES[name] for name in names]

# %%
cells = torch.linspace(-6, 6, 161, dtype=torch.float64)[:, None]
goal = TWO_MODES.log_prob(cells).softmax(0)


def final_law(T, N, error=0.0):
    """The mass in each cell after N steps, with `error` added to the exact control."""
    grid = Grid.uniform(T, N)
    exact, law = Solution(TWO_MODES, grid), (-(cells[:, 0] ** 2) / 2).softmax(0)
    for i in range(N):
        centres = euler_step(cells, exact.z(i, cells) + error, 1.0, grid.dt, 0 * cells)
        law = (-((cells - centres.T) ** 2) / (2 * grid.dt)).softmax(0) @ law
    return law


def tv(law):
    return float((law - goal).abs().sum() / 2)


print(
    "With T = 4 and N = 40, as in our own sampler, "
    f"the TV is {tv(final_law(4, 40)):.3f}."
)

# %% [markdown]
r"""
Try to make the error small. What goes wrong with a short horizon? And with a long one, when there
are few steps?
"""

# %% tags=["hide-input"]
horizons, counts = range(1, 13), range(10, 91, 20)
laws = {(T, N): final_law(T, N) for T in horizons for N in counts}
best = {N: min(horizons, key=lambda T, N=N: tv(laws[T, N])) for N in counts}
assert 1 < best[10] < best[90] < 12


def with_grid(T, N):
    x, width = cells[20:141:2, 0], float(cells[1] - cells[0])
    densities = [
        moving.Curve("sampler", x, laws[T, N][20:141:2] / width, figures.PAPER, "area"),
        moving.Curve("target", x, goal[20:141:2] / width, figures.EXACT, "dashed"),
    ]
    errors = [
        moving.Curve(
            "at this N", horizons, [tv(laws[h, N]) for h in horizons], figures.PAPER
        ),
        moving.Curve("your T", [T], [tv(laws[T, N])], figures.MALA, "dots"),
    ]
    share = f"{laws[T, N][81:].sum():.0%} on the right (truth 70%)"
    return [
        moving.Panel(share, ("x", -4.5, 4.5), ("density", 0, 0.6), densities),
        moving.Panel(
            f"TV = {tv(laws[T, N]):.3f}",
            ("horizon T", 0, 12),
            ("total variation", 0, 0.5),
            errors,
        ),
    ]


moving.show(
    [
        moving.Slider("horizon T", horizons, 2),
        moving.Slider("time steps N", counts, 30),
    ],
    with_grid,
)

# %% [markdown] tags=["caption"]
r"""
The sampler's final density with the exact control, and its error, for the horizon and number of
steps that you choose. A short horizon gets the masses wrong. Long steps blur the modes. The best
horizon lies between.
"""

# %% [markdown]
r"""
## The start, line by line

Why does a short horizon spoil the masses and not the shapes? With the exact control and no time
steps, we can write the final law down.

**Step 1.** The reverse diffusion is the noising, read backwards. So the chance that it goes from
$x$ to $y$ is the chance that the noising began at $y$, given that it ended at $x$. By Bayes' rule,
with $\alpha$ and $\sigma$ at time $T$,

$$
k(y\mid x) = \frac{p_0(y)\,N(x;\,\alpha y,\,\sigma^2I)}{p(T,x)} .
$$

**Step 2.** This is a property of the SDE, and holds wherever we start it. So if $x$ is drawn from
the standard normal $\varphi$, the end point has the density $\int k(y\mid x)\,\varphi(x)\,dx$.

**Step 3.** Put in $k$, and take $p_0(y)$ out of the integral:

$$
p_0(y)\int N(x;\,\alpha y,\,\sigma^2I)\,\frac{\varphi(x)}{p(T,x)}\,dx .
$$

So we get the target times a factor. The factor is the error of the start, $\varphi/p(T,\cdot)$,
averaged over a wide normal. If the start is right, it is 1. If not, it is a *slowly varying*
function of $y$. It hardly changes within a mode, but it can differ from one mode to the next.
"""

# %% tags=["hide-input"]
alpha = math.exp(-1.0)  # T = 2
noising = (-((cells - alpha * cells.T) ** 2) / (2 * (1 - alpha**2))).softmax(0)
start = (-(cells[:, 0] ** 2) / 2).softmax(0)
formula, stepped = goal * (noising.T @ (start / (noising @ goal))), final_law(2, 300)
assert (formula - stepped).abs().sum() / 2 < 0.005 < tv(formula) / 10
print(
    f"At T = 2 the right mode gets {formula[81:].sum():.1%} by this formula, "
    f"and {stepped[81:].sum():.1%} by 300 steps."
)

# %% [markdown]
r"""
## The same, on the paper's targets

The package's `Mesh` does in the plane what `final_law` did on the line. A Gaussian target checks
it, since every Euler step then has a closed form.
"""

# %% tags=["hide-input"]
gaussian, grid = targets.get("correlated_gaussian"), Grid.uniform(2.6, 56)
mesh, solution, identity = (
    Mesh(gaussian, 0.1),
    Solution(gaussian, grid),
    torch.eye(2).double(),
)
cov = identity
for i in range(grid.steps):
    step = euler_step(
        identity, solution.z(i, identity), 1.0, grid.dt, 0 * identity
    )  # a matrix
    cov = step.T @ cov @ step + grid.dt * identity
closed_form = (
    torch.distributions.MultivariateNormal(0 * identity[0], cov)
    .log_prob(mesh.points)
    .exp()
)
law = mesh.euler(mesh.gaussian, mesh.exact_control(grid), grid)
gap = (law.flatten() - closed_form * mesh.spacing**2).abs().sum() / 2
assert gap < 0.002 and mesh.distance(law) > 10 * gap
print(
    f"The mesh is within {gap:.4f} of the closed form, "
    f"while measuring a TV of {mesh.distance(law):.4f}."
)

# %% [markdown]
r"""
Now we measure each error alone. For the start we use the formula above. For the steps we start from
the true noised density. Recall that $T_\beta=\frac12\int_0^T\beta^2$ is the clock at the horizon.
"""

# %% tags=["hide-input"]
exact = [page.result(catalogue.error_terms(name)) for name in names]
clocks, rates, orders = np.linspace(0.5, 3.5, 7), {}, []
left, right = figures.panels(2, height=3.9)
for name, record, marker in zip(names, exact, "osD^vx", strict=True):
    mesh = Mesh(targets.get(name), 0.12)
    errors = np.array(
        [mesh.distance(mesh.reverse_exactly(mesh.gaussian, s)) for s in clocks]
    )
    assert (errors < np.exp(-clocks) * math.sqrt(record["kl"] / 2)).all()
    rates[name] = np.log(errors[-2] / errors[-1]) / 0.5
    left.semilogy(clocks, errors, marker=marker, label=figures.TITLES[name])
    runs = page.results(
        catalogue.error_terms(name, steps) for steps in catalogue.TIME_STEPS
    )
    errors = page.values(runs, "discretisation")
    orders.append(
        -np.polyfit(np.log(catalogue.TIME_STEPS[2:]), np.log(errors[2:]), 1)[0]
    )
    right.loglog(catalogue.TIME_STEPS, errors, marker=marker)
left.set(xlabel=r"$T_\beta$", ylabel="TV from the start")
right.minorticks_off()
right.set_xticks(catalogue.TIME_STEPS, map(str, catalogue.TIME_STEPS))
right.set(xlabel="$N$", ylabel="TV from the steps")
_ = left.figure.legend(loc="outside upper center", ncols=3)

# %% [markdown] tags=["caption"]
r"""
Total variation with the exact control, against the horizon and against the number of steps. The
first error falls exponentially, and the second about like one over N.
"""

# %% tags=["remove-input"]
others = [rate for name, rate in rates.items() if name != "banana"]
page.quote(
    low_order=min(orders),
    high_order=max(orders),
    banana=rates["banana"],
    low_rate=min(others),
    high_rate=max(others),
)
page.claim(
    min(orders) > 0.7, "the Euler error falls faster than the bound's square root"
)
page.claim(
    1.8 < rates["banana"] < 2.5 and min(others) > 3,
    "the start's error falls twice or four times as fast as the bound",
)

# %% [markdown]
r"""
The start's error falls like a power of $\alpha=e^{-T_\beta}$. On the banana that power is
{glue:text}`banana`. Its noised mean is off by a multiple of $\alpha$, and the factor above sees $y$
only through $\alpha y$, which brings a second $\alpha$. The other five have mean zero, so only
their variance is off, by a multiple of $\alpha^2$, which the factor sees through $(\alpha y)^2$. So
we expect 4, and find {glue:text}`low_rate` to {glue:text}`high_rate`. The steps' error falls like a
power of $1/N$, from {glue:text}`low_order` to {glue:text}`high_order`.

## The learned control

Now add the third error. We use the trained samplers of the paper's Table 2, under both of
[our readings of the paper](choices.ipynb): *literal*, as it is written, and *tuned*, by us.
"""

# %% tags=["hide-input"]
trained = {
    reading: [page.values(verdicts.table_2_runs(name, reading), "tv") for name in names]
    for reading in ("literal", "tuned")
}
both = page.values(exact, "both")
ax = figures.panels(height=3.4, wide=True)
figures.dot_rows(
    ax,
    titles,
    {
        "exact control": (both, figures.EXACT, "D"),
        "learned, literal": (trained["literal"], figures.PAPER, "o"),
        "learned, tuned": (trained["tuned"], figures.TUNED, "s"),
    },
)
_ = ax.set(xlabel="total variation from the target", xlim=(0, 1))

# %% [markdown] tags=["caption"]
r"""
Total variation on the six targets with the exact control and with learned ones, on the paper's
grid. Each dot is a seed. The distance from the diamond to the dots is what learning costs.
"""

# %% tags=["hide-input"]
medians = {reading: np.median(values, 1) for reading, values in trained.items()}
page.table(
    ("TV", "start alone", "steps alone", "both", "literal", "tuned"),
    zip(
        titles,
        page.values(exact, "initialisation"),
        page.values(exact, "discretisation"),
        both,
        *medians.values(),
        strict=True,
    ),
    folded="The numbers",
)
multimodal = [names.index(name) for name in ("mixture", "spaced_mixture", "rings")]
page.claim(
    all(
        (values[multimodal] > 3 * both[multimodal]).all() for values in medians.values()
    ),
    "on the multimodal targets the learned control makes most of the error",
)

# %% [markdown]
r"""
On the three targets with several modes, the learned control makes most of the error, under either
reading. A longer horizon or a finer grid could remove only the part up to the diamond.

## The paper's bound

To state it we need one more measure. The *Kullback–Leibler divergence*
$\operatorname{KL}(p\,\|\,q)$ is the mean of $\log(p/q)$ under $p$. It is zero only if the two are
equal.

```{prf:theorem} The paper's Theorem 2
:label: thm-error
:nonumber:

Take the three assumptions of Theorem 1, with the Lipschitz constant $L$. Suppose too that

4. $p_0$ has a finite variance;
5. $\operatorname{KL}(p_0\,\|\,\varphi)$ is finite;
6. the largest step $h$ of the clock is at most about $1/(L+1)$;
7. $\varepsilon_Z$, below, is finite.

Then, up to a constant factor, the sampler's TV from the target is at most

$$
e^{-T_\beta}\sqrt{\operatorname{KL}(p_0\,\|\,\varphi)} + \varepsilon_{\rm disc} + \varepsilon_Z .
$$

Here $\varepsilon_{\rm disc}$ is the TV from the steps alone. And $\varepsilon_Z$ is the error of
the control, along the exact process:

$$
\varepsilon_Z^2 = \int_0^T \mathbb E\,\|\hat z(t,X_t) - Z^\star_t\|^2\,dt .
$$
```

The three terms are our three errors. The theorem does not say that training makes $\varepsilon_Z$
small. [The appendix](../pages/proofs.md) gives the argument.

**A gap in the statement.** $\varepsilon_Z$ is an integral over all times, but Euler's scheme reads
the control only at the $N$ times of the grid. Take a control that is wrong by 1 at just those
instants. Its integral is zero. With a long horizon and a fine grid, the whole bound is then tiny.
The error is not:
"""

# %%
right, spoiled = tv(final_law(10, 400)), tv(final_law(10, 400, error=1.0))
print(
    f"The TV is {right:.2f} with the exact control, "
    f"and {spoiled:.2f} with the spoiled one."
)

# %% tags=["hide-input"]
assert spoiled > 20 * right

# %% [markdown]
r"""
The cure is easy: define $\varepsilon_Z^2$ as a sum over the grid's times. That is what we measure.
"""

# %% tags=["remove-input"]
page.source(Solution.control_error)

# %% [markdown]
r"""
**Do the experiments bear on the theorem?** Mostly not. One does only if the assumptions
hold and the bound is below 1, since every TV is. We take the hidden constants as one, and use the
literal runs.
"""

# %% tags=["hide-input"]
bounds = {name: theorems.theorem_2(name, "literal") for name in names}
page.table(
    ("", "applies?", "TV", "bound", "$h(L+1)$"),
    [
        (
            figures.TITLES[name],
            f"no: {bound.obstacle}" if bound.obstacle else "**yes**",
            bound.tv,
            bound.total,
            theorems.coarseness(name) if theorems.lipschitz(name) else "∞",
        )
        for name, bound in bounds.items()
    ],
)
page.table(
    ("", "start term", r"$\varepsilon_{\rm disc}$", r"$\varepsilon_Z$"),
    [(figures.TITLES[name], *bound[:3]) for name, bound in bounds.items()],
    folded="The bound's three terms",
)
page.quote(tests=sum(not bound.obstacle for bound in bounds.values()))
page.claim(
    all(bound.tv < bound.total for bound in bounds.values()), "no TV exceeds its bound"
)

# %% [markdown]
r"""
No TV exceeds its bound, but that means something on only {glue:text}`tests` of the six targets. And
since the theorem leaves its constant open, no experiment could refute it. We count it as not
tested.

## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-pinsker
The constant of the last term can be found: a wrong control alone costs at most $\varepsilon_Z/2$.
Test this on the two-mode example, by adding 0.2 to the exact control.
````

```{solution-start} ex-pinsker
:class: dropdown
```

A constant error is easy to integrate: $\varepsilon_Z=0.2\sqrt T$. Much of it is forgotten before
$T$, so the bound has slack.
"""

# %%
moved = (final_law(5, 80, error=0.2) - final_law(5, 80)).abs().sum() / 2
print(f"The law moves by {moved:.2f}. The bound is {0.2 * 5**0.5 / 2:.2f}.")

# %% tags=["hide-input"]
measured = Solution(TWO_MODES, grid := Grid.uniform(5, 80))
squares = measured.control_error(lambda i, x: measured.z(i, x) + 0.2, 10, seeded(0))
assert (
    math.isclose(grid.dt * squares.sum(), 0.2**2 * 5)
    and 0.05 < moved < 0.2 * 5**0.5 / 2
)

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-best-horizon
Keep $N=112$ and the exact control. Is a longer horizon always better for the paper's mixture?
````

```{solution-start} ex-best-horizon
:class: dropdown
```

No: it also lengthens the steps. The two errors balance at a moderate $T$.
"""

# %%
mesh = Mesh(targets.get("mixture"), spacing=0.15)
for horizon in (3.2, 6.4, 25.6):
    grid = Grid.uniform(horizon, 112)
    law = mesh.euler(mesh.gaussian, mesh.exact_control(grid), grid)
    print(f"T = {horizon:4}: TV {mesh.distance(law):.3f}")

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
## Recap

- A short horizon tilts the masses of the modes. Long steps blur their shapes.
- With the paper's settings, both are small beside the error of the learned control on the
  multimodal targets.
- Theorem 2 adds the three up. Few of the experiments meet its assumptions.

## Further reading

The paper derives its bound from {cite:t}`chen_sampling`. That completes the method. The next part
runs the paper's experiments, and begins with [how we read its settings](choices.ipynb).
"""
