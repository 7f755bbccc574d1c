# %% [markdown]
r"""
# A primer on backward SDEs

An ordinary differential equation can be solved from its end as easily as from its start. Why is a
stochastic one different?

Suppose that we want a process that ends at $Y_1 = W_1^2$, for a Brownian motion $W$. The constant
$Y_t = W_1^2$ does it, but it cheats: at time $t$ it already knows $W_1$. We require $Y$ to be
*adapted*, which means that $Y_t$ depends only on the path up to $t$.
"""

# %% tags=["hide-input"]
import torch

from rbds.checks import seeded
from rbds.randomness import normal
from rbds.report import figures, page

page.setup()

# %%
steps, count = 1000, 4000
dt, t = 1 / steps, torch.linspace(0, 1, steps + 1, dtype=torch.float64)[:, None]
dW = dt**0.5 * normal(seeded(0), steps, count)
W = torch.cat([torch.zeros(1, count), dW.cumsum(0)])
Y = W**2 + 1 - t

# %% tags=["hide-input"]
ax = figures.panels()
ax.plot(t, Y[:, :6], lw=0.8)
ax.plot([1] * 6, W[-1, :6] ** 2, "o", color=figures.EXACT, label="$W_1^2$")
figures.label(ax, "$t$", "$Y_t$")

# %% [markdown] tags=["caption"]
r"""
Six paths of the solution of a backward SDE. They all start at the same value, and each ends at its
own random goal without seeing it in advance.
"""

# %% [markdown]
r"""
## The unknown is a pair

To hit a random goal, $Y$ must react to the noise as it arrives. The strength of that reaction, $Z$,
becomes part of the solution. A backward SDE (BSDE) with goal $\xi$ and *driver* $f$ asks for adapted
$Y$ and $Z$ with

$$
dY_t = -f(t, Y_t, Z_t)\,dt + Z_t\,dW_t, \qquad Y_1 = \xi .
$$

With $f=0$, $Y$ has no drift, so it is the best forecast of the goal: $Y_t = \mathbb E[\xi\mid W_{s\le t}]$.
For $\xi = W_1^2$ that is $W_t^2 + 1 - t$, and Itô's formula gives $Z_t = 2W_t$.
"""


# %%
def miss(start, Z, goal, driver=lambda Z: 0):
    arrival = start + (-driver(Z) * dt + Z * dW).sum(0)
    return float((arrival - goal).square().mean().sqrt())


right, wrong = miss(1, 2 * W[:-1], W[-1] ** 2), miss(1, W[:-1], W[-1] ** 2)
assert right < 0.06 < 0.5 < wrong
print(f"the goal is missed by {right:.2f} with Z = 2W, and by {wrong:.2f} with Z = W")

# %% [markdown]
r"""
Notice the pattern: $Y_t = u(t, W_t)$ for a function $u$ that solves a PDE, and $Z = \partial_x u$.

## Forward and backward together

Often the goal is a function of a second, forward SDE: $\xi = g(X_T)$. The two make a
*forward-backward* SDE. It is *coupled* if $Y$ or $Z$ also steers $X$, and then the forward paths
cannot be simulated first. [The paper's system](fbsde.ipynb) is coupled, and its driver,
$f = -\frac12\|Z\|^2$, is quadratic. The standard theory, which assumes a Lipschitz driver, does not
cover it. For more, the paper points to a textbook and to work on quadratic BSDEs.

## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-quadratic
Solve the BSDE with the paper's driver, $f = -Z^2/2$, and the goal $\xi = W_1^2/2$.
````

```{solution-start} ex-quadratic
:class: dropdown
```

$e^{-Y}$ has no drift, so $Y_t = -\log\mathbb E[e^{-\xi}\mid W_t] = \frac{W_t^2}{2(2-t)} + \frac12\log(2-t)$,
and $Z_t = W_t/(2-t)$.
"""

# %%
start, Z = torch.tensor(2.0).log() / 2, (W / (2 - t))[:-1]
right, wrong = (miss(start, Z, W[-1] ** 2 / 2, lambda Z, s=sign: s * Z**2 / 2) for sign in (-1, 1))
assert right < 0.03 < 0.2 < wrong
print(f"missed by {right:.2f}, or by {wrong:.2f} with the driver's sign reversed")

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-regression
Suppose that you did not know the formula for $Z$. Estimate it at $t=\frac12$ from the paths of $Y$.
````

```{solution-start} ex-regression
:class: dropdown
```

Since $\Delta Y\approx Z\,\Delta W$, regress $\Delta Y$ on $W\Delta W$. Numerical schemes for BSDEs rest on
this idea.
"""

# %%
feature, change = W[500] * dW[500], Y[501] - Y[500]
slope = feature @ change / (feature @ feature)
assert abs(slope - 2) < 0.05
print(f"Z ≈ {slope:.2f} W")

# %% [markdown]
r"""
```{solution-end}
```
"""
