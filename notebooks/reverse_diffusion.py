# %% [markdown]
r"""
# Reverse diffusion

In [the first chapter](problem.ipynb) we ran the noising backwards, by a recipe that we took on
trust. Here we derive that recipe. Then we find an equation for the one thing in it that we do not
know. This is section 2 of the paper {cite:p}`batista`.

> **What you need.** From [the primer](primer.ipynb): SDEs, the Euler scheme and Itô's formula. From
> [the targets](targets.ipynb): $W_1$ and its floor.

## Forwards: adding noise

We want a process that starts at the target $p_0=\pi/c$ and forgets it. This one shrinks the state
and adds noise, at a speed set by a positive function $\beta$. It is the *Ornstein–Uhlenbeck
process*:

$$
d\mathcal X = -\tfrac12\beta^2\,\mathcal X\,dt + \beta\,dW, \qquad \mathcal X_0 \sim p_0.
$$

The equation is linear, so we can solve it. Define the **clock** $s(t) = \frac12\int_0^t\beta^2$,
which measures how much noising has been done. For $\beta=1$ it is just $t/2$. Multiplying by $e^s$
removes the drift:

$$
d\bigl(e^{s}\mathcal X\bigr) = e^{s}\,\beta\,dW .
$$

The right side adds up to a normal variable, with variance $\int e^{2s}\beta^2dt = e^{2s}-1$. Divide
by $e^s$ again, and write $\varepsilon$ for a standard normal:

$$
\begin{gathered}
\mathcal X_t = \alpha\,\mathcal X_0 + \sigma\,\varepsilon, \\
\alpha = e^{-s(t)}, \qquad \sigma^2 = 1 - \alpha^2 .
\end{gathered}
$$

This is the "shrink and add noise" of the first chapter. Here it is in the package:
"""

# %% tags=["hide-input"]
import math

import numpy as np
import sympy as sp
import torch

from rbds import targets
from rbds.baselines.learned import pde_residual
from rbds.bsde.diffusion import Grid, euler_step, signal_and_noise
from rbds.bsde.paths import simulate
from rbds.report import figures, moving, page
from rbds.report.example import TWO_MODES
from rbds.targets import diagnostics
from rbds.targets.exact import Solution
from rbds.targets.propagation import Mesh
from rbds.tools.calculus import hessian, value_and_gradient
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

page.setup()
rng = seeded(0)
page.source(signal_and_noise)

# %% [markdown]
r"""
To check it, start 20,000 paths at the point 3, with a $\beta$ that changes in time.
(`normal(rng, n)` draws $n$ standard normals.) We will often run a check a second time with a
mistake put in, to see that it can fail. Here the mistake is to forget the ½.
"""


# %%
def beta(t):
    return 1 + t / 2


def noised(pull, steps=400):
    x, dt = torch.full((20_000,), 3.0, dtype=torch.float64), 1 / steps
    for t in (torch.arange(steps) + 0.5) * dt:
        x += -pull * beta(t) ** 2 * x * dt + beta(t) * dt**0.5 * normal(rng, len(x))
    return x


alpha, sigma = signal_and_noise(19 / 24)  # the clock at t = 1, for this β
right, wrong = noised(pull=0.5), noised(pull=1.0)
print(f"Formula:       mean {3 * alpha:.2f}, sd {sigma:.2f}")
print(f"Simulated:     mean {right.mean():.2f}, sd {right.std():.2f}")
print(f"Without the ½: mean {wrong.mean():.2f}, sd {wrong.std():.2f}")

# %% tags=["hide-input"]
error = sigma / 20_000**0.5
assert abs(right.mean() - 3 * alpha) < 4 * error < abs(wrong.mean() - 3 * alpha)
assert abs(right.std() - sigma) < 4 * error
assert math.isclose(Grid.uniform(1.0, 10, beta).clock[0], 19 / 24)

# %% [markdown]
r"""
So the **noised density**, which we call $p(t,x)$, is the target shrunk and blurred:

$$
c\,p(t,x) = \int \pi(y)\, N(x;\, \alpha y,\, \sigma^2 I)\, dy .
$$

Here $N(x;m,V)$ is the normal density with mean $m$ and covariance $V$. For our test targets, and
only because they are simple, the package can evaluate this integral. That gives us an exact answer
to compare with. As a check, we also add it up by brute force over the plane.
"""


# %% tags=["hide-input"]
def gap_to_brute_force(target, clock):
    mesh = Mesh(target, spacing=0.1)
    summed = mesh.noised(0.3).flatten()[::97] / mesh.spacing**2
    log_density = (
        target.log_noised(mesh.points[::97], *signal_and_noise(clock)) - target.log_z
    )
    return (log_density.exp() - summed).abs().max()


for name in targets.PAPER_NAMES:
    target = targets.get(name)
    assert gap_to_brute_force(target, 0.3) < 1e-6 < gap_to_brute_force(target, 0.31)
print(
    "On all six targets the two agree to 0.000001, and a 3% error in the clock shows."
)

# %% [markdown]
r"""
## Backwards: the score steers

Take one small noising step, from $x$ to $y$, with the drift $b=-\frac12\beta^2x$. If we see $y$,
where was $x$? Bayes' rule says that its density is proportional to $p(t,x)$, times the density of a
step from $x$ to $y$. In logarithms, and up to a constant, that is

$$
\log p(t,x) - \frac{\|y - x - b\,\Delta t\|^2}{2\beta^2\Delta t}.
$$

The second term keeps $x$ very close to $y$. So we may evaluate $b$ at $y$, and replace $\log p$ by
its tangent there:

$$
(x-y)\cdot\nabla\log p - \frac{\|x - y + b\,\Delta t\|^2}{2\beta^2\Delta t}.
$$

This is a quadratic in $x$, so $x$ is normal, with variance $\beta^2\Delta t$. Setting the gradient
to zero gives its mean:

$$
y + \bigl(-b + \beta^2\,\nabla\log p\bigr)\Delta t .
$$

So a step backwards is again a drift plus noise. The term $-b$ undoes the shrinking. The other
follows the score of the noised density, because a point more probably came from where there are
more points.

Now fix a **horizon** $T$, at which the noising stops. From here on we let time run the sampler's
way: $t=0$ is noise, and $t=T$ is the target. Write $X_t = \mathcal X_{T-t}$ and
$\bar\beta(t) = \beta(T-t)$. Then

$$
\begin{aligned}
dX &= \bigl(\tfrac12\bar\beta^2 X + \bar\beta\, Z\bigr)dt + \bar\beta\,dW, \\
Z &= \bar\beta\,\nabla \log p(T-t, X).
\end{aligned}
$$ (eq-reverse)

Here $W$ is a new Brownian motion. $X$ starts from $p(T,\cdot)$, which for a long horizon is nearly
$N(0,I)$. We call $Z$ the **control**, as it is the part of the drift that we must choose in order
to steer. The right choice is the noised score, times $\bar\beta$. [An
appendix](../pages/reverse_sde.md) gives the exact conditions for {eq}`eq-reverse`. Its Euler step
is:
"""

# %% tags=["remove-input"]
page.source(euler_step)

# %% [markdown]
r"""
Watch it work on the two-mode example. Drag the slider slowly from 0 to the end, and look for the
moment when the control first points *away* from the middle.
"""

# %% tags=["hide-input"]
grid = Grid.uniform(6.0, 120)
exact, line = (
    Solution(TWO_MODES, grid),
    torch.linspace(-4.5, 4.5, 91, dtype=torch.float64)[:, None],
)
start = exact.marginal(0, 12, rng)
paths = torch.cat(
    [start, *(step.x_next for step in simulate(exact.z, grid, start, rng))], 1
)


def at_time(t):
    i, x = round(t / grid.dt), line[:, 0]
    density = (exact.u(i, line) + grid.clock[i] - TWO_MODES.log_z).exp()
    goal = (TWO_MODES.log_prob(line) - TWO_MODES.log_z).exp()
    times, position = grid.dt * np.arange(grid.steps + 1), ("position x", -4.5, 4.5)
    curves = {
        "paths": [
            moving.Curve("paths", times, paths, (0.7, 0.7, 0.7), "thin"),
            moving.Curve("now", [t] * 12, paths[:, i], figures.PAPER, "dots"),
        ],
        "density": [
            moving.Curve("now", x, density, figures.PAPER, "area"),
            moving.Curve("target", x, goal, figures.EXACT, "dashed"),
        ],
        "control": [
            moving.Curve("now", x, exact.z(i, line)[:, 0], figures.PAPER),
            moving.Curve("no push", [-4.5, 4.5], [0, 0], figures.EXACT, "dashed"),
        ],
        "log": [moving.Curve("now", x, density.log(), figures.PAPER)],
    }
    return [
        moving.Panel("twelve paths", ("time t", 0, 6), position, curves["paths"]),
        moving.Panel("their density", position, ("density", 0, 0.6), curves["density"]),
        moving.Panel("its logarithm", position, ("log density", -12, 0), curves["log"]),
        moving.Panel(
            "the slope of that: the control", position, ("Z", -8, 8), curves["control"]
        ),
    ]


moving.show([moving.Slider("time t", np.linspace(0, 6, 25), 4.5)], at_time)

# %% [markdown] tags=["caption"]
r"""
Paths, density, log-density and control of the reverse diffusion, at a time that you choose. A
positive control pushes to the right. At first it only pulls to the centre; the sharp turn between
the modes comes late.
"""

# %% [markdown]
r"""
In the plane the control is a field of arrows. Here it is for the rings, with the particles that it
moves.
"""

# %% tags=["hide-input"]
rings, grid = targets.get("rings"), Grid.uniform(8.0, 200)
exact = Solution(rings, grid)
steps = list(simulate(exact.z, grid, normal(rng, 800, 2), rng))
nodes = torch.cartesian_prod(*[torch.linspace(-8.6, 8.6, 14, dtype=torch.float64)] * 2)
for ax, i in zip(
    figures.panels(2, 2, height=3.0).flat, (0, 150, 192, 200), strict=True
):
    x, z = steps[i].x if i < 200 else steps[-1].x_next, exact.z(i, nodes)
    ax.scatter(*x.T, s=4, color=figures.TUNED, linewidths=0)
    ax.quiver(
        *nodes.T,
        *(z / (0.5 + z.norm(dim=1, keepdim=True))).T,
        color=figures.EXACT,
        scale=19,
        width=0.005,
        pivot="mid",
    )
    figures.label(
        ax,
        "$x_1$",
        "$x_2$",
        f"$t = {i * grid.dt:g}$",
        xlim=(-9.5, 9.5),
        ylim=(-9.5, 9.5),
        aspect=1,
    )
    ax.label_outer()

# %% [markdown] tags=["caption"]
r"""
Normal noise turning into four rings, under the exact control. Long arrows are shortened. The cloud
first grows to the right size, and the rings separate only at the very end.
"""

# %% [markdown]
r"""
From now on we use three small tools of the package.

- A `Grid` holds the times $t_i=i\,\Delta t$, for $i=0,\dots,N$. Its `betas[i]` is $\bar\beta(t_i)$.
  Its `clock[i]` is $s(T-t_i)$, the noising that is still to be undone.
- A `Solution` knows the truth for a test target. `z(i, x)` is the exact control at time $t_i$, and
  `marginal(i, count, rng)` draws from the noised density then.
- `simulate` takes the Euler steps. For each it yields the state `x`, the control `z`, the noise
  `dw`, and the new state `x_next`.

With the exact control, the draws should be as good as
exact ones.
"""

# %%
mixture = targets.get("mixture")
grid = Grid.uniform(horizon=3.0, steps=400, beta=beta)
exact, truth = Solution(mixture, grid), diagnostics.reference(mixture)


def w1_after_reversal(control):
    start = exact.marginal(0, 2000, rng)  # draws of the noised density
    *_, last = simulate(control, grid, start, rng)
    return diagnostics.scores(last.x_next, truth).w1


floor = np.mean(
    [diagnostics.scores(mixture.sample(2000, seed), truth).w1 for seed in range(10)]
)
right = w1_after_reversal(exact.z)
wrong = w1_after_reversal(lambda i, x: exact.z(i, x) / 2)
print(
    f"W1 is {floor:.2f} at the floor, {right:.2f} with the exact control, "
    f"and {wrong:.2f} with half of it."
)

# %% tags=["hide-input"]
assert right < 3 * floor < wrong

# %% [markdown]
r"""
## An equation for the control

For a real target, the integral for $p$ is as hard as the sampling problem itself. We need another
way to get at $p$, so we ask how it changes in time. For this one step, $t$ is the noising time
again.

Take any smooth function $f$, apply Itô's formula {eq}`eq-ito` to $f(\mathcal X_t)$, and average.
The $dW$ term is a martingale, and drops out:

$$
\int f\,\partial_tp\,dx = \tfrac12\beta^2\!\int\bigl(-x\cdot\nabla f + \nabla^2f\bigr)\,p\,dx .
$$

Integrate by parts, to move the derivatives from $f$ to $p$. Since $f$ was arbitrary, what
multiplies it must agree on the two sides. This is the **Fokker–Planck equation**, in $n$
dimensions:

$$
\partial_t p = \tfrac12\beta^2\,\bigl(x\cdot\nabla p + n\,p + \nabla^2 p\bigr).
$$

It starts from $p(0,x)=\pi(x)/c$, which holds the unknown $c$. But we want only the score, and a
logarithm turns the factor $c$ into a constant that no gradient can see. So put $p=e^{v}$. Then

$$
\begin{gathered}
\partial_tp = p\,\partial_tv, \qquad \nabla p = p\,\nabla v, \\
\nabla^2p = p\,\bigl(\nabla^2v + \|\nabla v\|^2\bigr).
\end{gathered}
$$

Substitute these, and divide by $p$:

$$
\partial_t v = \tfrac12\beta^2\bigl(x\cdot\nabla v + n + \nabla^2v + \|\nabla v\|^2\bigr).
$$

Three last touches tidy this. Subtracting $n\,s(t)$ from $v$ removes the lone $n$. Adding $\log c$
removes the constant from the start. And reversing time flips the sign of the time derivative. The
paper's function is

$$
u(t,x) = \log p(T-t,x) - n\,s(T-t) + \log c ,
$$

and it solves

$$
\begin{gathered}
\partial_t u + \tfrac12\bar\beta^2\bigl(x\cdot\nabla u + \|\nabla u\|^2 + \nabla^2 u\bigr) = 0, \\
u(T,x) = \log\pi(x) .
\end{gathered}
$$ (eq-pde)

Everything in this problem is known, and its solution gives the control, $Z = \bar\beta\,\nabla u$.
Here is what $u$ looks like for the two-mode example.
"""

# %% tags=["hide-input"]
short, fine = (
    Grid.uniform(6.0, 120),
    torch.linspace(-4.5, 4.5, 181, dtype=torch.float64),
)
surface = torch.stack(
    [Solution(TWO_MODES, short).u(i, fine[:, None]) for i in range(121)], 1
)
ax = figures.panels(height=3.0, wide=True)
filled = ax.contourf(
    np.linspace(0, 6, 121),
    fine,
    surface,
    np.arange(-10, 0.1, 1),
    cmap="Blues",
    extend="min",
)
ax.plot(np.linspace(0, 6, 121), paths[:5].T, color=figures.MALA, lw=0.9)
ax.figure.colorbar(filled, label="$u(t, x)$")
figures.label(ax, "time $t$", "$x$")

# %% [markdown] tags=["caption"]
r"""
The function u over time and position, with five paths. It is one broad hill at the start, and
splits into two ridges that end in log π. The control pushes each path uphill.
"""

# %% [markdown]
r"""
That was a lot of algebra, so we check it twice. SymPy repeats the derivation for an arbitrary $p$
and an arbitrary $\beta$.
"""

# %% tags=["hide-input"]
t, x1, x2 = sp.symbols("t x1 x2")
p, clock = (
    sp.Function("p")(t, x1, x2),
    sp.Function("s")(t),
)  # t is the noising time here
half_beta_squared = clock.diff(t)
fokker_planck = half_beta_squared * sum(
    x * p.diff(x) + p + p.diff(x, 2) for x in (x1, x2)
)


def remainder(u):
    space = sum(x * u.diff(x) + u.diff(x) ** 2 + u.diff(x, 2) for x in (x1, x2))
    return sp.simplify(
        (-u.diff(t) + half_beta_squared * space).subs(p.diff(t), fokker_planck)
    )


right, wrong = remainder(sp.log(p) - 2 * clock), remainder(sp.log(p))
assert right == 0 and wrong != 0
print(f"The left side simplifies to {right}. Without the term n s(t), it is {wrong}.")

# %% [markdown]
r"""
And *autograd*, PyTorch's automatic differentiation, evaluates the left side of {eq}`eq-pde` for the
mixture's exact $u$, at twenty random points.
"""


# %% tags=["hide-input"]
def u(t, x, horizon=3.0):
    s = horizon - t
    clock = (s + s**2 / 2 + s**3 / 12) / 2  # ½∫β², for β(t) = 1 + t/2
    rows = [
        mixture.log_noised(row[None], a, (1 - a**2).sqrt())
        for row, a in zip(x, (-clock).exp(), strict=True)
    ]
    return torch.cat(rows) - 2 * clock


times, states = torch.linspace(0, 2.9, 20, dtype=torch.float64), 2 * normal(rng, 20, 2)
right = pde_residual(u, times, states, beta(3.0 - times)).abs().max()
wrong = pde_residual(u, times, states, beta(times)).abs().max()
assert right < 1e-9 and wrong > 1
print(
    f"It is at most {right:.9f} as derived, "
    f"and up to {wrong:.0f} if β is not reversed in time."
)

# %% [markdown]
r"""
## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-stationary
Let $p_0 = N(0, I)$. What are $Z$ and the reverse drift?
````

```{solution-start} ex-stationary
:class: dropdown
```

The noising leaves $N(0,I)$ unchanged, so the score is $-x$ and $Z = -\bar\beta x$. The drift is
$-\frac12\bar\beta^2 x$: the process is its own reversal. Any target is close to this case at $t=0$.
"""

# %%
x = normal(rng, 100, 2)
early, late = ((exact.z(i, x) + grid.betas[i] * x).abs().max() for i in (0, 300))
print(
    f"The mixture's Z is within {early:.3f} of -βx at the start, "
    f"and within {late:.1f} later."
)

# %% tags=["hide-input"]
assert early < 0.01 < late

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-pde-quadrature
Check {eq}`eq-pde` on the quartic, the banana and the rings. Use a central difference in time.
````

```{solution-start} ex-pde-quadrature
:class: dropdown
```

`Solution.u` takes the index of a time, so a fine grid gives the time derivative. Two helpers wrap
autograd, and `einsum("nii->n")` takes the trace of the second derivatives, which is the Laplacian.
"""

# %%
grid, worst = Grid.uniform(1.0, 2000, beta), 0.0
for name in ("quartic", "banana", "rings"):
    solution = Solution(targets.get(name), grid)
    x = solution.marginal(1000, 50, rng).requires_grad_()
    u_t = (solution.u(1001, x) - solution.u(999, x)) / (2 * grid.dt)
    slope = value_and_gradient(lambda x, solution=solution: solution.u(1000, x), x)[1]
    space = ((x + slope) * slope).sum(1) + torch.einsum("nii->n", hessian(slope, x))
    worst = max(worst, (u_t + grid.betas[1000] ** 2 / 2 * space).abs().max().item())
print(f"The left side is at most {worst:.3f}.")

# %% tags=["hide-input"]
assert worst < 1e-3 < u_t.abs().mean()

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-horizon
With $\beta=1$, how long must $T$ be before the mixture's outer modes, at $\pm(3,3)$, are within 0.1
of the origin? How much is left at the paper's $T = 3.2$?
````

```{solution-start} ex-horizon
:class: dropdown
```

The modes sit at distance $3\sqrt2\,e^{-T/2}$. The paper's horizon leaves a visible offset, which
[the error chapter](errors.ipynb) turns into a total variation.
"""

# %%
needed, left = 2 * math.log(3 * 2**0.5 / 0.1), 3 * 2**0.5 * math.exp(-3.2 / 2)
print(f"T = {needed:.1f} is needed. At T = 3.2 the distance is {left:.2f}.")

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
## Recap

- Noising turns a draw $x$ of the target into $\alpha x+\sigma\varepsilon$.
- Its reversal is an SDE too. The only unknown in its drift is the control $Z$, the noised score
  times $\bar\beta$.
- $Z=\bar\beta\nabla u$, where $u$ solves a PDE that needs only $\log\pi$.

## Further reading

The reversal is due to {cite:t}`anderson`, and the paper takes its conditions from
{cite:t}`haussmann`. {cite:t}`song` built generative models on it. A nonlinear PDE in many
dimensions is still hard to solve, so [the next chapter](fbsde.ipynb) trades it for a condition
along the sampler's own paths.
"""
