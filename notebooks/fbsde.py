# %% [markdown]
r"""
# The forward-backward SDE

What does the function $u$ look like to a particle that rides the reverse diffusion? The answer, in
section 3 of the paper, is an equation with no second derivative in it. It is the heart of the
method.

> **What you need.** The reverse SDE {eq}`eq-reverse` and the PDE {eq}`eq-pde`, from [the last
> chapter](reverse_diffusion.ipynb). All of [the primer](primer.ipynb).

## Follow $u$ along a path

Let a particle $X$ follow the reverse diffusion, and note two things as it goes: the height of $u$,
and its slope.

$$
Y_t = u(t, X_t), \qquad Z_t = \bar\beta\,\nabla u(t,X_t).
$$

We do this for 500 paths on the mixture, where `Solution.u` gives the exact $u$.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

from rbds import targets
from rbds.bsde.diffusion import Grid, bsde_increment
from rbds.bsde.paths import simulate
from rbds.report import figures, page, theorems
from rbds.targets.exact import Solution
from rbds.tools.calculus import hessian, value_and_gradient
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal

page.setup()
rng = seeded(0)


def rms(values):
    return float(values.square().mean().sqrt())


def in_standard_errors(values):
    return float(values.mean() / values.std() * len(values) ** 0.5)


# %%
def paths(solution, count, control=None):
    """X and Y at the N + 1 times, and Z and dW over the N steps. Time comes first."""
    start = solution.marginal(0, count, rng)
    steps = list(simulate(control or solution.z, solution.grid, start, rng))
    X = torch.stack([start, *(step.x_next for step in steps)])
    Y = torch.stack([solution.u(i, x) for i, x in enumerate(X)])
    return X, Y, torch.stack([s.z for s in steps]), torch.stack([s.dw for s in steps])


target, grid = targets.get("mixture"), Grid.uniform(horizon=3.2, steps=800)
exact, dt = Solution(target, grid), grid.dt
X, Y, Z, dW = paths(exact, 500)

# %% tags=["hide-input"]
times = dt * np.arange(grid.steps + 1)
left, right = figures.panels(2)
left.plot(times, X[:, :5, 0], lw=0.8)
right.plot(times, Y[:, :5], lw=0.8)
right.plot(
    [3.2] * 5,
    target.log_prob(X[-1, :5]),
    "o",
    color=figures.EXACT,
    label=r"$\log\pi(X_T)$",
)
figures.label(left, "$t$", "first coordinate of $X_t$")
figures.label(right, "$t$", "$Y_t = u(t, X_t)$")

# %% [markdown] tags=["caption"]
r"""
Five paths of the reverse diffusion on the mixture, and the height of u along each. The heights
climb on average, and each ends at log π of its own end point.
"""

# %% [markdown]
r"""
This looks like the last picture of the primer: a rough process that lands on a random goal. Let us
find its equation.

## The cancellation, line by line

**Step 1: Itô's formula.** The drift of $X$ is $\frac12\bar\beta^2X+\bar\beta Z$, and its noise is
$\bar\beta\,dW$. So {eq}`eq-ito` gives four terms:

$$
\begin{aligned}
dY = {}& \partial_t u\,dt && \text{time} \\
&+ \nabla u\cdot\bigl(\tfrac12\bar\beta^2 X + \bar\beta Z\bigr)\,dt && \text{drift} \\
&+ \tfrac12\bar\beta^2\,\nabla^2 u\,dt && \text{curvature} \\
&+ \bar\beta\,\nabla u\cdot dW && \text{noise}
\end{aligned}
$$

All four are needed. We add them up along our paths, and compare with the true change of $Y$. Each
error is a root mean square over the paths.
"""


# %% tags=["hide-input"]
def ito_terms(i):
    x = X[i, :100].clone().requires_grad_()
    value, slope = value_and_gradient(lambda x: exact.u(i, x), x)
    beta, z = grid.betas[i], Z[i, :100]
    time = exact.u(i + 1, x) - value
    drift = (slope * (beta**2 * x / 2 + beta * z)).sum(1) * dt
    curvature = beta**2 / 2 * torch.einsum("nii->n", hessian(slope, x)) * dt
    return torch.stack([time, drift, curvature, (z * dW[i, :100]).sum(1)]).detach()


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
**Step 2: write $Z$ for $\bar\beta\nabla u$.** The noise term becomes $Z\cdot dW$. The second part
of the drift term becomes $\|Z\|^2dt$. Gather the other three in one bracket:

$$
\begin{aligned}
dY = {}& \bigl[\partial_t u + \tfrac12\bar\beta^2\bigl(X\cdot\nabla u + \nabla^2u\bigr)\bigr]\,dt \\
&+ \|Z\|^2\,dt + Z\cdot dW .
\end{aligned}
$$

(The paper's display drops this square, a slip that does not reach its result.)

**Step 3: use the PDE.** Compare the bracket with {eq}`eq-pde`. It is the PDE's left side, short of
one term, $\frac12\bar\beta^2\|\nabla u\|^2$. That term is $\frac12\|Z\|^2$, and the whole left side
is zero. So

$$
\bigl[\;\cdots\bigr] = -\tfrac12\|Z\|^2 .
$$

**Step 4: add up.** The $dt$ terms are $-\frac12\|Z\|^2+\|Z\|^2$. The time derivative and the
Laplacian are gone. Together with the equation for $X$, we have the paper's FBSDE:

$$
\begin{aligned}
dX &= \bigl(\tfrac12\bar\beta^2 X + \bar\beta Z\bigr)dt + \bar\beta\,dW, \\
dY &= \tfrac12\|Z\|^2\,dt + Z\cdot dW, \\
X_0 &\sim p(T,\cdot), \qquad Y_T = \log\pi(X_T).
\end{aligned}
$$ (eq-fbsde)

$X$ is given at the start, and $Y$ at the end. Now forget where this came from. Neither $u$ nor the
score appears in it. It asks for a control $Z$ that lands $Y$ on $\log\pi(X_T)$ on every path,
without seeing the future. One step of $Y$ is one line of code:
"""

# %% tags=["remove-input"]
page.source(bsde_increment)

# %% [markdown]
r"""
Let us try it. We run $Y$ from $Y_0$ by its own equation, never looking at $\pi$, and see where it
arrives.
"""

# %%
arrival = Y[0] + bsde_increment(Z, dt, dW).sum(0)
goal = target.log_prob(X[-1])
print(f"Y misses its own path's goal by {rms(arrival - goal):.2f}.")
print(f"It misses another path's goal by {rms(arrival - goal.roll(1)):.2f}.")

# %% tags=["hide-input"]
assert rms(arrival - goal) < 0.25 < 1 < rms(arrival - goal.roll(1))

# %% [markdown]
r"""
## Why it still misses a little

The miss is called the **residual** of the path:

$$
\begin{aligned}
R = {}&\log\pi(X_N) - Y_0 \\
&- \textstyle\sum_i \bigl(\tfrac12\|Z_i\|^2\Delta t + Z_i\cdot\Delta W_i\bigr).
\end{aligned}
$$

It is not zero, even with the exact $Z$, because Itô's formula replaced each $\Delta W^2$ by
$\Delta t$. As in the primer, that makes $N$ independent errors of size $\Delta t$. Their sum has
size $\sqrt N\,\Delta t$, which is proportional to $\sqrt{\Delta t}$.
"""

# %% tags=["hide-input"]
counts, right, wrong = np.array([25, 50, 100, 200, 400]), [], []
for count in counts.tolist():
    solution = Solution(target, Grid.uniform(3.2, count))
    x, y, z, dw = paths(solution, 500)
    change = target.log_prob(x[-1]) - y[0]
    right.append(rms(change - bsde_increment(z, solution.grid.dt, dw).sum(0)))
    wrong.append(rms(change - bsde_increment(z, -solution.grid.dt, dw).sum(0)))

order, wrong_order = (
    np.polyfit(np.log(3.2 / counts), np.log(r), 1)[0] for r in (right, wrong)
)
assert abs(order - 0.5) < 0.1 and abs(wrong_order) < 0.1
ax = figures.panels()
ax.loglog(
    3.2 / counts,
    right,
    "o-",
    color=figures.EXACT,
    label=f"as derived: slope {order:.2f}",
)
ax.loglog(
    3.2 / counts,
    wrong,
    "s-",
    color=figures.WRONG,
    label="wrong sign on the drift of $Y$",
)
ax.minorticks_off()
ax.set_xticks([0.01, 0.03, 0.1], ["0.01", "0.03", "0.1"])
ax.set_yticks([0.2, 0.5, 1, 2, 5], ["0.2", "0.5", "1", "2", "5"])
figures.label(ax, r"$\Delta t$", "root mean square of $R$")

# %% [markdown] tags=["caption"]
r"""
The path residual against the step size, on logarithmic axes. With the exact solution it falls like
the square root of the step. With one wrong sign it does not fall at all.
"""

# %% [markdown]
r"""
## Three consequences

**The roughness of $Y$ reveals $Z$.** In a sum of squared steps of $Y$, only the noise term
survives, and gives $\int\|Z\|^2dt$.
"""

# %%
roughness = Y.diff(dim=0).square().sum(0)
energy = Z.square().sum((0, 2)) * dt
print(
    f"On average the squared steps add up to {roughness.mean():.1f}, "
    f"and ∫‖Z‖² is {energy.mean():.1f}."
)

# %% tags=["hide-input"]
assert rms(roughness / energy - 1) < 0.15 < rms(roughness / (energy / 2) - 1)

# %% [markdown]
r"""
**$Y$ minus its drift is a martingale.** So its change over the second half of the path has mean
zero, whatever we know at half-time. $Y$ itself climbs. With so few paths, the means below are
uncertain by about 0.1 or 0.2.
"""

# %%
change_of_y = Y[-1] - Y[400]
less_drift = change_of_y - Z[400:].square().sum((0, 2)) * dt / 2
far = X[400].norm(dim=1) > 2
print(
    f"Mean change of Y: {change_of_y.mean():.2f}. "
    f"Less its drift: {less_drift.mean():.2f}."
)
print(
    f"The same, for paths that are far out at half-time: {less_drift[far].mean():.2f}."
)

# %% tags=["hide-input"]
assert (
    max(abs(in_standard_errors(less_drift)), abs(in_standard_errors(less_drift[far])))
    < 4
)
assert in_standard_errors(change_of_y) > 4

# %% [markdown]
r"""
**$Z$ ignores the constant, but $Y_0$ knows it.** Multiplying $\pi$ by a number adds its logarithm
to $Y$, and leaves $Z$ alone. That is why we can sample without $c$. Yet we can read $c$ off. Write
$T_\beta=s(T)$ for the clock at the horizon. The definition of $u$, at $t=0$, says that

$$
\log c = Y_0 - \log p(T, X_0) + n\,T_\beta .
$$

For a long horizon, $p(T,\cdot)$ is the standard normal density, which we call $\varphi$; its
logarithm is `log_normal`. And we can get $Y_0$ from the end of a path, by running the equation for
$Y$ back.
"""

# %%
long = Solution(target, Grid.uniform(3.0, 600, beta=2.0))
x, _, z, dw = paths(long, 500)
y_0 = target.log_prob(x[-1]) - bsde_increment(z, long.grid.dt, dw).sum(0)
log_c = y_0 - log_normal(x[0]) + 2 * long.grid.clock[0]
print(f"log c is {log_c.mean():.2f} from the paths, and {target.log_z:.2f} in truth.")

# %% tags=["hide-input"]
assert abs(log_c.mean() - target.log_z) < 0.15

# %% [markdown]
r"""
The small gap comes from the finite steps. [The weights](weights.ipynb) of a later chapter grow from
this identity, and close it.

## Could a wrong control also hit the goal?

We will search for $Z$ by making the residual small. That is safe only if no other control solves
{eq}`eq-fbsde`. The paper proves that none does.

```{prf:theorem} The paper's Theorem 1
:label: thm-unique
:nonumber:

Assume that

1. $p_0^2/(1+\|x\|^2)^\lambda$ is integrable for some $\lambda>0$;
2. the Fokker–Planck equation has one solution, which is positive and smooth;
3. the exact control is *Lipschitz* in $x$: its slope is bounded, by one constant $L$ at all times.

Then $Y=u(t,X)$ and $Z=\bar\beta\nabla u(t,X)$ solve the FBSDE, and $X_T\sim p_0$. Among controls
that are tame enough for the two steps marked below, there is no other solution.
```

Here is the argument. Let $Z$ be any control, and let $X$ and $Y$ follow {eq}`eq-fbsde` with it.
Write $Z^\star=\bar\beta\nabla u(t,X)$ for the exact control at the same place. Repeat Steps 1 to 3
for $u(t,X)$. The one change is that the drift of $X$ holds $Z$, where the slope of $u$ gives
$Z^\star$:

$$
du = \bigl(Z^\star\!\cdot Z - \tfrac12\|Z^\star\|^2\bigr)dt + Z^\star\!\cdot dW .
$$

Subtract the equation for $Y$. The $dt$ terms form a perfect square. With $G=u(t,X)-Y$ for the gap,
and $2\eta=Z^\star-Z$ for the error of the control,

$$
\begin{aligned}
dG &= -\tfrac12\|2\eta\|^2dt + 2\eta\cdot dW \\
&= 2\eta\cdot(dW - \eta\,dt).
\end{aligned}
$$

Now weight the paths by {eq}`eq-girsanov`. Under the new law $\mathbb Q$, the bracket is a Brownian
motion. (This step needs Novikov's condition.) So $G$ is a martingale under $\mathbb Q$, with stake
$2\eta$. (This one needs $\mathbb E_{\mathbb Q}\int\|\eta\|^2dt$ to be finite.) If $Y$ hits the
goal, then $G$ ends at zero on every path. And the primer showed what follows: the stake was zero
all along. So $Z=Z^\star$.

We can watch a wrong control give itself away. This one is off by $0.8\sin x$. Below, `softmax`
exponentiates and divides by the sum. So `q` holds the weights, and `q @ gap` is a mean under
$\mathbb Q$.
"""

# %%
x, y, z, dw = paths(exact, 1000, control=lambda i, x: exact.z(i, x) - 0.8 * x.sin())
eta = 0.4 * x[:-1].sin()
gap = y[-1] - y[0] - bsde_increment(z, dt, dw).sum(0)
q = (eta * dw - eta**2 * dt / 2).sum((0, 2)).softmax(0)

variance, predicted = q @ gap.square(), q @ (2 * eta).square().sum((0, 2)) * dt
error = (q * gap).norm()  # the standard error of the weighted mean
print(f"The final gap has mean {gap.mean():.2f}.")
print(f"Under Q it has mean {q @ gap:.2f}, give or take {2 * error:.2f}.")
print(f"Its variance under Q is {variance:.1f}. The stake predicts {predicted:.1f}.")

# %% tags=["hide-input"]
assert abs(in_standard_errors(q * gap)) < 4 < abs(in_standard_errors(gap))
assert abs(variance / predicted - 1) < 0.3

# %% [markdown]
r"""
The gap is a fair game under $\mathbb Q$, but its variance is not zero, so no choice of $Y_0$ can
close it. [The appendix](../pages/proofs.md) sets out the proof in order.

### Does the theorem cover the experiments?

Five of the targets are bounded and smooth, which gives the first two assumptions. The rings'
density has a pole at the origin, like $1/r$, though a very faint one. The paper cuts it off at
$r=10^{-6}$, which leaves it bounded but not smooth.

At $t=T$, the third assumption asks for a bound on the curvature of $\log\pi$. We measure the
largest curvature on circles around the origin.
"""

# %% tags=["hide-input"]
rows = []
for name in targets.PAPER_NAMES:
    assert theorems.lipschitz(name) == (name not in ("quartic", "banana", "rings"))
    verdict = "holds" if theorems.lipschitz(name) else "**fails**"
    rows.append((figures.TITLES[name], verdict, *theorems.curvatures(name)))
in_the_valley = 18 / (4 * 0.45**2) - 1 / 0.45  # the mixture's, in closed form
assert abs(theorems.curvatures("mixture")[2] / in_the_valley - 1) < 0.01
page.table(("", "third assumption, at $T$", "radius 0.01", "1 to 10", "100"), rows)

# %% [markdown]
r"""
The quartic and the banana grow ever steeper far out, and the rings at their centre. So the theorem,
as stated, covers three of the six experiments. That is a limit of the proof and not evidence
against the method: the exact control produced the rings in the last chapter.

## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-exponential
Show that $e^{-Y}$ has no drift. That would make the problem linear. Why does the paper not use it?
````

```{solution-start} ex-exponential
:class: dropdown
```

By Itô's formula, $de^{-Y}$ is $e^{-Y}(-dY + \frac12\|Z\|^2dt)$, which is $-e^{-Y}Z\cdot dW$. But
the end value is $1/\pi(X_T)$, whose mean is $\int 1/c\,dx = \infty$. The rarest paths dominate any
average.
"""

# %%
inverse = (-target.log_prob(target.sample(100_000, seed=0))).softmax(0)
print(
    "The 10 largest of 100,000 values of 1/π make up "
    f"{inverse.topk(10).values.sum():.0%} of the sum."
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
Let $H$ be the matrix of second derivatives of $u$. Add the term
$\frac12\bar\beta^2(\Delta W^\top H\Delta W - \Delta t\operatorname{tr}H)$ to each step of $Y$. What
happens to the path residual?
````

```{solution-start} ex-milstein
:class: dropdown
```

This is the error of replacing $\Delta W^2$ by $\Delta t$, so most of the residual should go.
"""

# %%
medium = Solution(target, Grid.uniform(3.2, 200))
step, (x, y, z, dw) = medium.grid.dt, paths(medium, 200)
residual = y[-1] - y[0] - bsde_increment(z, step, dw).sum(0)
corrected = residual.clone()
for i in range(200):
    state = x[i].clone().requires_grad_()
    H = hessian(
        value_and_gradient(lambda x, i=i: medium.u(i, x), state)[1], state
    ).detach()
    quadratic = torch.einsum("ni,nij,nj->n", dw[i], H, dw[i])
    corrected -= (quadratic - step * torch.einsum("nii->n", H)) / 2
print(f"The residual is {rms(residual):.2f} before, and {rms(corrected):.2f} after.")

# %% tags=["hide-input"]
assert rms(corrected) < rms(residual) / 2

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
## Recap

- Along a path, the height $Y$ of $u$ obeys $dY=\frac12\|Z\|^2dt+Z\cdot dW$. The PDE cancels every
  other term.
- $Y$ must end at $\log\pi(X_T)$. The miss is the residual.
- Only the exact control makes the residual vanish, as the steps shrink.

## Further reading

The FBSDE and its proof are in section 3 and the last appendix of {cite:t}`batista`.
{cite:t}`berner_dis` reach the same kind of PDE from optimal control. We now have all that we need
to [write the sampler](scratch.ipynb).
"""
