# %% [markdown]
r"""
# The forward-backward SDE

What does the function $u$ of [the last chapter](reverse_diffusion.ipynb) look like to a particle
that rides the reverse diffusion?

The answer, in section 3 of the paper, is an equation with no second derivative in it. No knowledge
of backward SDEs is assumed; [the primer](primer.ipynb) has a small example.
"""

# %% tags=["hide-input"]
from dataclasses import replace

import numpy as np
import torch

from rbds import targets
from rbds.calculus import hessian, value_and_gradient
from rbds.checks import seeded
from rbds.diffusion import Grid, bsde_increment, log_normal, simulate
from rbds.exact import Solution
from rbds.report import figures, page

page.setup()
rng = seeded(0)

# %%
target = targets.get("mixture")


def paths(solution, count, control=None):
    """X and Y = u(t, X) at the N + 1 times, and Z and dW over the N steps."""
    start = solution.marginal(0, count, rng)
    steps = list(simulate(control or solution.z, solution.grid, start, rng))
    X = torch.stack([start, *(step.x_next for step in steps)])
    Y = torch.stack([solution.u(i, x) for i, x in enumerate(X)])
    return X, Y, torch.stack([s.z for s in steps]), torch.stack([s.dw for s in steps])


grid = Grid.uniform(horizon=3.2, steps=800)
exact, dt = Solution(target, grid), grid.dt
X, Y, Z, dW = paths(exact, 500)

# %% tags=["hide-input"]
times = dt * np.arange(grid.steps + 1)
left, right = figures.panels(2)
left.plot(times, X[:, :5, 0], lw=0.8)
right.plot(times, Y[:, :5], lw=0.8)
right.plot([3.2] * 5, target.log_prob(X[-1, :5]), "o", color=figures.EXACT, label=r"$\log\pi(X_T)$")
figures.label(left, "$t$", "first coordinate of $X_t$")
figures.label(right, "$t$", "$Y_t = u(t, X_t)$")

# %% [markdown] tags=["caption"]
r"""
Five paths of the reverse diffusion on the three-mode mixture, and the value of u along each. The
values climb on average, and each ends exactly at the log-density of its own end point.
"""

# %% [markdown]
r"""
## Itô's formula, term by term

Let $Y_t = u(t, X_t)$ and $Z_t = \bar\beta\,\nabla u(t,X_t)$. Over a short step, $X$ moves by about
$\sqrt{dt}$, so a Taylor expansion of $u$ must keep its second-order term. That is Itô's formula:

$$
dY = \underbrace{\partial_t u\,dt}_{\text{time}}
+ \underbrace{\nabla u\cdot\bigl(\tfrac12\bar\beta^2 X + \bar\beta Z\bigr)dt}_{\text{drift}}
+ \underbrace{\tfrac12\bar\beta^2\Delta u\,dt}_{\text{curvature}}
+ \underbrace{Z\cdot dW}_{\text{noise}} .
$$
"""


# %%
def ito_terms(i):
    x = X[i, :100].clone().requires_grad_()
    value, slope = value_and_gradient(lambda x: exact.u(i, x), x)
    beta, z = grid.betas[i], Z[i, :100]
    time = exact.u(i + 1, x) - value
    drift = (slope * (beta**2 * x / 2 + beta * z)).sum(1) * dt
    curvature = beta**2 / 2 * torch.einsum("nii->n", hessian(slope, x)) * dt
    return torch.stack([time, drift, curvature, (z * dW[i, :100]).sum(1)]).detach()


def rms(values):
    return float(values.square().mean().sqrt())


terms = sum(ito_terms(i) for i in range(grid.steps))
miss = Y[-1, :100] - Y[0, :100] - terms.sum(0)
without = {
    name: rms(miss + term)
    for name, term in zip(("time", "drift", "curvature", "noise"), terms, strict=True)
}
assert all(error > 3 * rms(miss) for error in without.values())
page.table(
    ("terms used", "error in $Y_T - Y_0$"),
    [("all four", rms(miss)), *((f"without {k}", v) for k, v in without.items())],
)

# %% [markdown]
r"""
Now use the PDE {eq}`eq-pde`. It says that the time and curvature terms, with the first part of the
drift, add up to $-\frac12\|Z\|^2 dt$. The rest of the drift is $\|Z\|^2 dt$. (The paper's display
drops the square from this term, a slip that does not reach its result.) What remains is the
paper's forward-backward SDE (FBSDE):

$$
\begin{aligned}
dX_t &= \bigl(\tfrac12\bar\beta^2 X_t + \bar\beta Z_t\bigr)dt + \bar\beta\,dW_t, & X_0 &\sim p(T,\cdot),\\
dY_t &= \tfrac12\|Z_t\|^2\,dt + Z_t\cdot dW_t, & Y_T &= \log\pi(X_T).
\end{aligned}
$$ (eq-fbsde)
"""

# %% tags=["remove-input"]
page.source(bsde_increment)

# %% [markdown]
r"""
$X$ is given at the start and $Y$ at the end, hence the name. The score has gone from the
statement. $Z$ is now simply the control that lands $Y$ on $\log\pi(X_T)$ on every path, without
seeing the future.

## The path residual

On a grid, even the exact $Z$ misses by a little:

$$
R = \log\pi(X_N) - Y_0 - \sum_i \bigl(\tfrac12\|Z_i\|^2\Delta t + Z_i\cdot\Delta W_i\bigr).
$$

Each step replaces $\Delta W^2$ by its mean $\Delta t$. That makes $N$ independent errors of size
$\Delta t$, so $R$ should be of order $\sqrt{\Delta t}$.
"""

# %%
counts, right, wrong = np.array([25, 50, 100, 200, 400]), [], []
for count in counts.tolist():
    solution = Solution(target, Grid.uniform(3.2, count))
    x, y, z, dw = paths(solution, 500)
    change = target.log_prob(x[-1]) - y[0]
    right.append(rms(change - bsde_increment(z, solution.grid.dt, dw).sum(0)))
    wrong.append(rms(change - bsde_increment(z, -solution.grid.dt, dw).sum(0)))

order, wrong_order = (np.polyfit(np.log(3.2 / counts), np.log(r), 1)[0] for r in (right, wrong))
assert abs(order - 0.5) < 0.1 and abs(wrong_order) < 0.1

# %% tags=["hide-input"]
ax = figures.panels()
ax.loglog(3.2 / counts, right, "o-", color=figures.EXACT, label=f"as derived: order {order:.2f}")
ax.loglog(3.2 / counts, wrong, "s-", color=figures.WRONG, label="wrong sign on the drift of $Y$")
figures.label(ax, r"$\Delta t$", "root mean square of $R$")

# %% [markdown] tags=["caption"]
r"""
The path residual against the step size, on logarithmic axes. With the exact solution it falls like
the square root of the step. With one wrong sign it does not fall at all.
"""

# %% [markdown]
r"""
## Five consequences

**The roughness of $Y$ reveals $Z$.** Only the noise term survives in a sum of squared increments,
so the quadratic variation of $Y$ is $\int\|Z\|^2dt$.
"""

# %%
variation, energy = Y.diff(dim=0).square().sum(0), Z.square().sum((0, 2)) * dt
assert rms(variation / energy - 1) < 0.15 < rms(variation / (energy / 2) - 1)
print(f"mean quadratic variation {variation.mean():.1f}, mean of ∫‖Z‖² {energy.mean():.1f}")

# %% [markdown]
r"""
**$Y$ minus its drift is a martingale.** The future change of
$M_t = Y_t - \frac12\int_0^t\|Z\|^2$ has mean zero, whatever we know so far. We test it on all paths,
and on those that are far from the origin at half-time.
"""


# %%
def z_score(values):
    return float(values.mean() / values.std() * len(values) ** 0.5)


change_of_y = Y[-1] - Y[400]
change_of_m = change_of_y - Z[400:].square().sum((0, 2)) * dt / 2
far = X[400].norm(dim=1) > 2
assert abs(z_score(change_of_m)) < 4 and abs(z_score(change_of_m[far])) < 4 < z_score(change_of_y)
print(
    f"z-scores: M {z_score(change_of_m):.1f}, M if far {z_score(change_of_m[far]):.1f}, Y {z_score(change_of_y):.0f}"
)

# %% [markdown]
r"""
**The terminal condition holds.** Run $Y$ forward from $Y_0$ by its own equation, never looking at
$\pi$, and it arrives at $\log\pi(X_T)$. Paired with another path's end, it does not.
"""

# %%
arrival, goal = Y[0] + bsde_increment(Z, dt, dW).sum(0), target.log_prob(X[-1])
assert rms(arrival - goal) < 0.25 < 1 < rms(arrival - goal.roll(1))
print(
    f"misses its own end by {rms(arrival - goal):.2f}, another's by {rms(arrival - goal.roll(1)):.2f}"
)

# %% [markdown]
r"""
**The constant does not matter to the sampler.** Multiplying $\pi$ by $e^7$ adds 7 to $Y$ and leaves
$Z$ alone, so the same $Z$ still meets the terminal condition. Raising $\pi$ to a power is a real
change, which no shift of $Y_0$ can absorb.
"""

# %%
larger = replace(target, log_noised=lambda *arguments: target.log_noised(*arguments) + 7)
assert torch.allclose(Solution(larger, grid).z(400, X[400]), Z[400])
assert torch.allclose(Solution(larger, grid).u(0, X[0]), Y[0] + 7)
assert (goal + 7 - arrival).std() < 0.25 < 0.8 < (2 * goal - arrival).std()

# %% [markdown]
r"""
**Yet $Y_0$ knows the constant.** By the definition of $u$, with $T_\beta = s(T)$,

$$
\log c = Y_0 - \log p(T, X_0) + n\,T_\beta .
$$

For a long horizon $p(T,\cdot)$ is the standard normal $\varphi$. We recover $Y_0$ from the end of
each path, using only $\pi$ and $Z$. [The refined sampler](weights.ipynb) grows from this identity.
"""

# %%
long = Solution(target, Grid.uniform(3.0, 600, beta=2.0))
x, _, z, dw = paths(long, 500)
y_0 = target.log_prob(x[-1]) - bsde_increment(z, long.grid.dt, dw).sum(0)
log_c = y_0 - log_normal(x[0]) + 2 * long.grid.clock[0]
assert abs(log_c.mean() - target.log_z) < 0.15 and abs(y_0.mean() - target.log_z) > 10
print(f"log c: {log_c.mean():.2f} from the paths, {target.log_z:.2f} in truth")

# %% [markdown]
r"""
## Is the solution unique?

The score solves {eq}`eq-fbsde`. For training to make sense, nothing else may.

```{prf:theorem} The paper's Theorem 1
:label: thm-unique
:nonumber:

Assume that

1. $p_0^2/(1+\|x\|^2)^\lambda$ is integrable for some $\lambda>0$;
2. the Fokker–Planck equation has one solution, positive and $C^{1,2}$ on $[0,T]\times\mathbb R^n$;
3. the score is Lipschitz in $x$, with one constant for all $t$.

Then $(X, u(t,X), \bar\beta\nabla u(t,X))$ solves the FBSDE, and $X_T\sim p_0$. It is the only solution
for which $\eta = \frac12(\bar\beta\nabla u(t,X) - Z)$ meets Novikov's condition and has
$\int\|\eta\|^2dt$ integrable under the measure $\mathbb Q$ below.
```

All six targets are bounded, which gives the first assumption. All but the rings, which have a
kink at the origin, are smooth enough for the second. The third needs a bounded Hessian of $\log\pi$.
"""


# %% tags=["hide-input"]
def largest_curvature(target, radius):
    angles = torch.linspace(0, 2 * np.pi, 721, dtype=torch.float64)
    x = (radius * torch.stack([angles.cos(), angles.sin()], 1)).requires_grad_()
    curvature = hessian(value_and_gradient(target.log_prob, x)[1], x).detach()
    return float(torch.linalg.eigvalsh(curvature).abs().max())


rows = []
for name in targets.PAPER_NAMES:
    inner, middle, outer = (
        max(largest_curvature(targets.get(name), r) for r in radii)
        for radii in ([0.01], np.linspace(1, 10, 19), [100, 300])
    )
    bounded = max(inner, outer) < 3 * middle
    assert bounded == (name not in ("quartic", "banana", "rings"))
    rows.append((figures.TITLES[name], inner, middle, outer, "holds" if bounded else "fails"))
page.table(("largest curvature at radius", "0.01", "1 to 10", "100 and 300", "assumption 3"), rows)

# %% [markdown]
r"""
So the theorem, as stated, covers three of the six experiments. That is a limit of the proof and not
evidence against the method: the exact $Z$ produced the rings in the last chapter.

### The idea of the proof

Take any other control $Z$, and let $\widehat Z = \bar\beta\nabla u - Z = 2\eta$ be its error. Along
the paths that it produces, the gap $\widehat Y = u(t,X) - Y$ obeys

$$
d\widehat Y = \widehat Z\cdot(dW - \eta\,dt).
$$

Reweight the paths by $d\mathbb Q/d\mathbb P = \exp(\int\eta\cdot dW - \frac12\int\|\eta\|^2dt)$. By
Girsanov's theorem the bracket becomes a Brownian motion. Under $\mathbb Q$, then, the change of
$\widehat Y$ has mean zero and variance $\mathbb E_{\mathbb Q}\int\|\widehat Z\|^2dt$. A solution needs
$\widehat Y_T=0$, so that variance must vanish, and $\widehat Z$ with it. We watch this happen for a
control that is wrong by $0.8\sin x$.
"""

# %%
medium = Solution(target, Grid.uniform(3.2, 200))
x, y, z, dw = paths(medium, 2000, control=lambda i, x: medium.z(i, x) - 0.8 * x.sin())
step, eta = medium.grid.dt, 0.4 * x[:-1].sin()
gap = y[-1] - y[0] - bsde_increment(z, step, dw).sum(0)
q = ((eta * dw).sum((0, 2)) - eta.square().sum((0, 2)) * step / 2).softmax(0)

variance, predicted = q @ gap.square(), q @ (2 * eta).square().sum((0, 2)) * step
assert abs(z_score(q * gap)) < 4 < abs(z_score(gap)) and abs(variance / predicted - 1) < 0.3
print(f"mean gap: {gap.mean():.2f} under P, {q @ gap:.2f} under Q")
print(f"its variance under Q: {variance:.1f}, predicted {predicted:.1f}")

# %% [markdown]
r"""
A wrong control cannot hide: it leaves a random gap at $T$. [The appendix](../pages/proofs.md) has
the full proof.

## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-exponential
Show that $e^{-Y}$ has no drift. Why does the paper not use this to make the problem linear?
````

```{solution-start} ex-exponential
:class: dropdown
```

Itô's formula gives $d e^{-Y} = e^{-Y}(-dY + \frac12\|Z\|^2dt) = -e^{-Y}Z\cdot dW$. But the end value
is $1/\pi(X_T)$, whose mean is $\int 1/c\,dx = \infty$. The rarest paths dominate any average.
"""

# %%
inverse = (-target.log_prob(target.sample(100_000, seed=0))).softmax(0)
print(
    f"the 10 largest of 100,000 values of 1/π make up {inverse.topk(10).values.sum():.0%} of the sum"
)

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-milstein
Add the term $\frac12\bar\beta^2(\Delta W^\top H\Delta W - \Delta t\operatorname{tr}H)$, with
$H=\nabla^2u$, to each step of $Y$. What happens to the path residual?
````

```{solution-start} ex-milstein
:class: dropdown
```

This is the error that we blamed for the order ½, so most of the residual should go.
"""

# %%
x, y, z, dw = paths(medium, 200)
residual = y[-1] - y[0] - bsde_increment(z, step, dw).sum(0)
corrected = residual.clone()
for i in range(200):
    state = x[i].clone().requires_grad_()
    H = hessian(value_and_gradient(lambda x, i=i: medium.u(i, x), state)[1], state).detach()
    corrected -= (
        torch.einsum("ni,nij,nj->n", dw[i], H, dw[i]) - step * torch.einsum("nii->n", H)
    ) / 2
assert rms(corrected) < rms(residual) / 2
print(f"{rms(residual):.2f} before, {rms(corrected):.2f} after")

# %% [markdown]
r"""
```{solution-end}
```
"""
