# %% [markdown]
r"""
# Reverse diffusion

Adding noise to a distribution is easy, and ends in a standard normal. Can we run that film
backwards, and turn normal draws into draws of a target?

This chapter is for a reader who knows probability and has seen a stochastic differential equation
(SDE). It covers section 2 of the paper {cite:p}`batista`. Throughout, $\pi$ is a function on
$\mathbb R^n$ that we can evaluate, and we want draws of $p_0 = \pi/c$ without knowing $c$.
"""

# %% tags=["hide-input"]
import math

import sympy as sp
import torch

from rbds import targets
from rbds.baselines.learned import pde_residual
from rbds.calculus import hessian, value_and_gradient
from rbds.checks import seeded
from rbds.diagnostics import reference, scores
from rbds.diffusion import Grid, euler_step, signal_and_noise, simulate
from rbds.exact import Solution
from rbds.propagation import Mesh
from rbds.randomness import normal
from rbds.report import figures, page

page.setup()
rng = seeded(0)

# %% tags=["hide-input"]
rings, grid = targets.get("rings"), Grid.uniform(8.0, 200)
steps = list(simulate(Solution(rings, grid).z, grid, normal(rng, 1200, 2), rng))
for ax, i in zip(figures.panels(5, height=2.0, sharey=True), (0, 150, 185, 196, 200), strict=True):
    ax.scatter(
        *(steps[i].x if i < 200 else steps[-1].x_next).T, s=1.5, color=figures.EXACT, linewidths=0
    )
    figures.label(
        ax, "$x_1$", "$x_2$", f"$t = {i * grid.dt:g}$", xlim=(-9.5, 9.5), ylim=(-9.5, 9.5), aspect=1
    )
    ax.label_outer()

# %% [markdown] tags=["caption"]
r"""
Five snapshots of normal noise turning into four concentric rings. The cloud first grows to the
right size, and the rings separate only at the very end. Nothing is learned here: the drift is exact.
"""

# %% [markdown]
r"""
## Forwards: adding noise

The noising process is an Ornstein–Uhlenbeck (OU) process. It shrinks the state and adds noise, at a
speed set by a positive function $\beta$:

$$
d\mathcal X_t = -\tfrac12\beta^2(t)\,\mathcal X_t\,dt + \beta(t)\,dW_t, \qquad \mathcal X_0 \sim p_0.
$$

The equation is linear, so an integrating factor solves it. With the *clock*
$s(t) = \frac12\int_0^t\beta^2$ and a standard normal $\varepsilon$,

$$
\mathcal X_t \overset{d}{=} \alpha\,\mathcal X_0 + \sigma\,\varepsilon, \qquad
\alpha = e^{-s(t)}, \quad \sigma^2 = 1 - \alpha^2 .
$$
"""

# %% tags=["remove-input"]
page.source(signal_and_noise)

# %% [markdown]
r"""
To check this, start 20,000 paths at the point 3 and simulate with a $\beta$ that changes in time.
Like every check in this book, it is run twice: as derived, and with a mistake that it must catch.
"""


# %%
def beta(t):
    return 1 + t / 2


def errors_after_noising(pull, steps=400, count=20_000):
    x, dt = torch.full((count,), 3.0, dtype=torch.float64), 1 / steps
    for t in (torch.arange(steps) + 0.5) * dt:
        x += -pull * beta(t) ** 2 * x * dt + beta(t) * dt**0.5 * normal(rng, count)
    alpha, sigma = signal_and_noise(Grid.uniform(1.0, steps, beta).clock[0])
    return max(abs(x.mean() - 3 * alpha), abs(x.std() - sigma)) / (sigma / count**0.5)


right, wrong = errors_after_noising(pull=0.5), errors_after_noising(pull=1.0)
assert right < 4 < wrong
print(f"error in standard errors: {right:.1f} as derived, {wrong:.0f} without the ½")

# %% [markdown]
r"""
So the density of $\mathcal X_t$, which we call $p(t,\cdot)$, is the target shrunk and blurred:

$$
c\,p(t,x) = \int \pi(y)\, N(x;\, \alpha y,\, \sigma^2 I)\, dy .
$$

For the paper's six targets the package evaluates this integral as `target.log_noised`. Gaussians
stay Gaussian, so the mixtures and the correlated Gaussian have a closed form. For the quartic, the
banana and the rings, it reduces to quadrature in one variable. Here all six meet a brute-force
sum over the plane.
"""


# %%
def gap_to_brute_force(target, clock):
    mesh = Mesh(target, spacing=0.1)
    summed = mesh.noised(0.3).flatten()[::97] / mesh.spacing**2
    log_density = target.log_noised(mesh.points[::97], *signal_and_noise(clock)) - target.log_z
    return (log_density.exp() - summed).abs().max()


for name in targets.PAPER_NAMES:
    target = targets.get(name)
    assert gap_to_brute_force(target, 0.3) < 1e-6 < gap_to_brute_force(target, 0.31)
print("all six agree to 1e-6, and a 3% error in the clock shows")

# %% [markdown]
r"""
## Backwards: the score steers

Fix a horizon $T$, and write $X_t = \mathcal X_{T-t}$ and $\bar\beta(t) = \beta(T-t)$. From here on,
$t=0$ is noise and $t=T$ is the target. The reversed process is again a diffusion
([under mild conditions](../pages/reverse_sde.md)):

$$
dX_t = \Bigl(\tfrac12\bar\beta^2 X_t + \bar\beta\, Z_t\Bigr)dt + \bar\beta\,dW_t,
\qquad Z_t = \bar\beta\,\nabla \log p(T-t, X_t).
$$ (eq-reverse)

The first term undoes the shrinking. The second follows the *score*, $\nabla\log p$, towards
regions of high density. Half of that pull cancels the new noise, and the other half undoes the
old. On a grid with step $\Delta t$, the equation becomes:
"""

# %% tags=["remove-input"]
page.source(euler_step)

# %% [markdown]
r"""
With the exact score, the draws should be as good as exact ones. We measure that by the distance
$W_1$ between marginals, which [a later chapter](targets.ipynb) defines.
"""

# %%
mixture, grid = targets.get("mixture"), Grid.uniform(3.0, 400, beta)
exact = Solution(mixture, grid)


def w1_after_reversal(control, start):
    *_, last = simulate(control, grid, start, rng)
    return scores(last.x_next, reference(mixture)).w1


start = exact.marginal(0, 2000, rng)
floor = sum(scores(mixture.sample(2000, seed), reference(mixture)).w1 for seed in range(10)) / 10
right = w1_after_reversal(exact.z, start)
wrong = w1_after_reversal(lambda i, x: exact.z(i, x) / 2, start)
assert right < 3 * floor < wrong
print(f"W1: {floor:.2f} for exact draws, {right:.2f} reversed, {wrong:.2f} with half the score")

# %% [markdown]
r"""
## An equation for the score

For a real target, the integral for $p$ is as hard as the sampling problem itself. But $p$ also
solves the Fokker–Planck equation of the noising process,

$$
\partial_t p = \tfrac12\beta^2\,\bigl(x\cdot\nabla p + n\,p + \Delta p\bigr), \qquad p(0,\cdot) = \pi/c .
$$

Its initial condition holds the unknown $c$. A logarithm turns that factor into an additive
constant, which no gradient can see. So the paper defines

$$
u(t,x) = \log p(T-t,x) - n\,s(T-t) + \log c .
$$

The middle term absorbs the $n\,p$ above. Divide the Fokker–Planck equation by $p$, use
$\Delta p/p = \Delta\log p + \|\nabla \log p\|^2$, and reverse time:

$$
\partial_t u + \tfrac12\bar\beta^2\,\bigl(x\cdot\nabla u + \|\nabla u\|^2 + \Delta u\bigr) = 0,
\qquad u(T,\cdot) = \log\pi .
$$ (eq-pde)

Everything in this problem is known, and its solution gives $Z = \bar\beta\,\nabla u$. SymPy can
repeat the derivation for an arbitrary $p$ and an arbitrary $\beta$.
"""

# %%
t, x1, x2 = sp.symbols("t x1 x2")
p, clock = sp.Function("p")(t, x1, x2), sp.Function("s")(t)  # t is the noising time here
half_beta_squared = clock.diff(t)
fokker_planck = half_beta_squared * sum(x * p.diff(x) + p + p.diff(x, 2) for x in (x1, x2))


def remainder(u, quadratic=1):
    space = sum(x * u.diff(x) + quadratic * u.diff(x) ** 2 + u.diff(x, 2) for x in (x1, x2))
    return sp.simplify((-u.diff(t) + half_beta_squared * space).subs(p.diff(t), fokker_planck))


assert remainder(sp.log(p) - 2 * clock) == 0
assert remainder(sp.log(p) - 2 * clock, quadratic=0) != 0
print("without the clock term, this is left:", remainder(sp.log(p)))

# %% [markdown]
r"""
Autograd gives a second opinion, on the mixture. This is the left side of {eq}`eq-pde` in code:
"""

# %% tags=["remove-input"]
page.source(pde_residual)


# %%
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
print(f"largest residual: below 1e-9 as derived, {wrong:.0f} if β is not reversed in time")

# %% [markdown]
r"""
Solving a nonlinear PDE on all of $\mathbb R^n$ is still hard. [The next chapter](fbsde.ipynb)
trades it for a condition along the sampler's own paths.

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
gap = (exact.z(0, x) + grid.betas[0] * x).abs().max()
assert gap < 0.01 < (exact.z(300, x) + grid.betas[300] * x).abs().max()
print(f"at t = 0 the mixture's Z is within {gap:.3f} of -βx")

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-pde-quadrature
Check {eq}`eq-pde` on the three targets that need quadrature. Use a central difference in time.
````

```{solution-start} ex-pde-quadrature
:class: dropdown
```

`Solution.u` takes a grid index, so a fine grid gives the time derivative.
"""

# %%
fine = Grid.uniform(1.0, 2000, beta)
for name in ("quartic", "banana", "rings"):
    solution = Solution(targets.get(name), fine)
    x = solution.marginal(1000, 50, rng).requires_grad_()
    u_t = (solution.u(1001, x) - solution.u(999, x)) / (2 * fine.dt)
    slope = value_and_gradient(lambda x, solution=solution: solution.u(1000, x), x)[1]
    space = ((x + slope) * slope).sum(1) + torch.einsum("nii->n", hessian(slope, x))
    assert (u_t + fine.betas[1000] ** 2 / 2 * space).abs().max() < 1e-3 < u_t.abs().mean()
print("the equation holds on all three")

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
needed, left = 2 * math.log(3 * 2**0.5 / 0.1), 3 * 2**0.5 * signal_and_noise(3.2 / 2)[0]
print(f"T = {needed:.1f} is needed; at T = 3.2 the distance is {left:.2f}")

# %% [markdown]
r"""
```{solution-end}
```
"""
