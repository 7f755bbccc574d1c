# %% [markdown]
r"""
# The algorithm

[The FBSDE](fbsde.ipynb) says what the right control must satisfy. How do we turn that into a loss
that a network can descend?

This chapter builds the paper's Algorithm 1 (its section 4) piece by piece, and trains it once.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

import rbds
from rbds.checks import seeded
from rbds.diagnostics import reference, scores
from rbds.diffusion import bsde_increment, euler_step
from rbds.experiments import catalogue
from rbds.paper import Settings, fused, losses, training
from rbds.paper.networks import Model, time_features
from rbds.paper.proposal import Proposal
from rbds.randomness import normal, uniform
from rbds.report import diagrams, figures, page

page.setup()
rng = seeded(0)

# %% tags=["hide-input"]
blue, orange, green = figures.PAPER, figures.MALA, figures.REFINED
diagrams.flow_chart(
    {
        "pairs": (0.11, 0.85, "draw times\nand states", blue),
        "nets": (0.37, 0.85, "evaluate $u_\\theta$\nand clipped $\\hat z_\\theta$", blue),
        "step": (0.63, 0.85, "take Euler\nsteps", blue),
        "loss": (0.89, 0.85, "square the\nresiduals", blue),
        "adam": (0.89, 0.5, "AdamW\nupdates $\\theta$", orange),
        "replay": (0.11, 0.5, "refill the\nreplay buffer", orange),
        "average": (0.89, 0.13, "averaged\nweights", green),
        "sample": (0.52, 0.13, "$N$ Euler steps\nfrom $N(0, I)$", green),
        "draws": (0.15, 0.13, "draws $X_N$", green),
    },
    [
        ("pairs", "nets", ""), ("nets", "step", ""), ("step", "loss", ""), ("loss", "adam", ""),
        ("adam", "replay", "every 50 steps"), ("replay", "pairs", ""), ("adam", "average", "at the end"),
        ("average", "sample", ""), ("sample", "draws", ""),
    ],
    height=3.4,
)  # fmt: skip

# %% [markdown] tags=["caption"]
r"""
A flow chart of the algorithm, with a training loop above and the sampling stage below. Training
sees only short pieces of paths. Whole paths are run to refill the replay buffer, and to sample.
"""

# %% [markdown]
r"""
## A network for $u$

The terminal condition is built in, so it never has to be learned:

$$
u_\theta(t,x) = \log\pi(x) + (T-t)\,\mathrm{NN}_\theta(t,x).
$$

The network has four hidden layers of 96 SiLU units. In the code, `i` is the index of the time $t_i$.
"""

# %% tags=["remove-input"]
page.source(Model.u, Model.features, time_features)

# %%
target = rbds.targets.get("rings")
settings = Settings.for_target("rings")
model = Model(target.log_prob, 2, settings, settings.grid(), rng).double()

x, end = target.sample(100, seed=0), torch.full((100,), settings.time_steps)
assert torch.equal(model.u(end, x), target.log_prob(x))
assert not torch.allclose(model.u(end - 1, x), target.log_prob(x))

# %% [markdown]
r"""
## Three ways to get $Z$

The *gradient* form follows the theory. The *direct* form gives $Z$ a network of its own, which is
cheaper. The *hybrid* form starts direct and hands over to the known value at $T$:

$$
\begin{aligned}
z^{\rm grad} &= \bar\beta\,\nabla u_\theta, \qquad z^{\rm dir} = \bar\beta\,v_\theta, \\
z^{\rm hyb} &= (t/T)^p\,\bar\beta\,\nabla\log\pi + \bigl(1-(t/T)^p\bigr)\,z^{\rm dir}.
\end{aligned}
$$
"""

# %% tags=["remove-input"]
page.source(Model.gradient_z, Model.direct_z, Model.hybrid_z)

# %% [markdown]
r"""
$Z$ enters the equation for $Y$ squared, so one large value can wreck a batch. The paper clips it
softly, to $\hat z = \kappa\tanh(z/\kappa)$, and lets the level $\kappa$ follow the size of $Z$. (The
paper calls this level $c$.)
"""

# %% tags=["remove-input"]
page.source(Model.clipped, Model.adapt_clip_level)

# %% [markdown]
r"""
## Three losses

Take one Euler step from a state $x$ at time $t$ to a state $x'$. The FBSDE says how much $u$ should
have changed, and the *local loss* is the mean square of the shortfall:

$$
\mathcal R = u_\theta(t+\Delta t, x') - u_\theta(t,x) - \tfrac12\|\hat z\|^2\Delta t - \hat z\cdot\Delta W,
\qquad \mathcal L_{\rm local} = \operatorname{mean}\mathcal R^2 .
$$
"""

# %% tags=["remove-input"]
page.source(losses.local_loss, losses.advance)

# %% [markdown]
r"""
The *rollout loss* asks the same of $\ell$ steps in a row, $\mathcal L_{\rm roll} =
\operatorname{mean}\,(\mathcal R_1+\dots+\mathcal R_\ell)^2$. Systematic errors add up along the way,
while random ones partly cancel.
"""

# %% tags=["remove-input"]
page.source(losses.rollout_loss)

# %% [markdown]
r"""
With the hybrid form, a *consistency loss* ties $Z$ to $u$:
$\mathcal L_{\rm cons} = \operatorname{mean}\|z^{\rm hyb} - \bar\beta\nabla u_\theta\|^2$. The objective is
$\mathcal L_{\rm local} + \lambda_{\rm roll}\mathcal L_{\rm roll} + \lambda_{\rm cons}\mathcal L_{\rm cons}$.
"""

# %% tags=["remove-input"]
page.source(losses.consistency_loss, losses.total_loss)

# %% [markdown]
r"""
The same residual over a whole path, `sampler.path_loss()`, serves only as a diagnostic.

## Where to evaluate them

The residual should vanish everywhere, so any states will do in principle. In practice the paper
mixes broad coverage with the places that the sampler visits.
"""

# %% tags=["hide-input"]
diagrams.flow_chart(
    {
        "normal": (0.11, 0.88, "$N(0,\\, 2.2^2 I)$", blue),
        "box": (0.11, 0.55, "uniform on\nthe box $D$", blue),
        "broad": (0.47, 0.72, "a broad state, at\na uniform time $t_i$", blue),
        "paths": (0.11, 0.15, "384 paths of the\ncurrent model", orange),
        "replay": (0.47, 0.15, "a stored pair\n$(t_i, X_i)$", orange),
        "batch": (0.87, 0.45, "a batch of\n$m$ pairs", green),
    },
    [
        ("normal", "broad", "50%"), ("box", "broad", "50%"), ("paths", "replay", ""),
        ("broad", "batch", "80%"), ("replay", "batch", "20%"),
    ],
    height=2.6,
)  # fmt: skip

# %% [markdown] tags=["caption"]
r"""
A diagram of how a training batch is drawn from three sources. The box has to be supplied by hand,
so the method needs to be told roughly where the target lies.
"""

# %% tags=["remove-input"]
page.source(Proposal.broad, Proposal.draw)

# %% [markdown]
r"""
The branches on `outside_box`, like `detach_step` above, are not in the paper's equations. They are
among [the choices that it leaves open](choices.ipynb).

## Algorithm 1

The loop adds AdamW with a warm-up and a cosine decay, gradient clipping, and a moving average of
the weights.
"""

# %% tags=["remove-input"]
page.source(training.train)

# %% [markdown]
r"""
It calls `fused.total_loss`, a faster twin of the code above. The two must agree in value and in
gradient, and a change of one weight must show.
"""

# %%
proposal = Proposal(model, target.box, rng)
proposal.refresh(model.control)
batches = proposal.batches()


def loss_and_gradient(total_loss):
    loss, _ = total_loss(model, *batches)
    return torch.cat(
        [loss[None], *(g.flatten() for g in torch.autograd.grad(loss, model.parameters()))]
    )


fast = loss_and_gradient(fused.total_loss)
assert torch.allclose(fast, loss_and_gradient(losses.total_loss))
model.settings = settings.but(rollout_weight=0.74)
assert not torch.allclose(fast, loss_and_gradient(losses.total_loss))

# %% [markdown]
r"""
Here is a short run, live. If you rerun it, `sample` will warn that these draws are poor, as they are.
"""

# %% tags=["parameters"]
train_steps = 600

# %%
mixture = rbds.targets.get("mixture")
untrained, trained = (rbds.paper.fit(mixture, train_steps=k, seed=0) for k in (0, train_steps))
before, after = (sampler.sample(3000, seed=1).particles for sampler in (untrained, trained))
w1_before, w1_after = (scores(x, reference(mixture)).w1 for x in (before, after))
page.claim(w1_after < w1_before / 2, "training helps")

# %% tags=["hide-input"]
axes = figures.panels(3, height=2.7)
figures.plane(axes[0], mixture, before, title="before training")
figures.plane(axes[1], mixture, after, title=f"after {train_steps} steps")
axes[2].semilogy(trained.losses, lw=0.6, color=figures.PAPER)
figures.label(axes[2], "training step", "loss")

# %% [markdown] tags=["caption"]
r"""
Draws on the three-mode mixture before and after a short training run, and the loss. Without a
control the reverse drift throws the particles outwards. Training gathers them along the modes.
"""

# %% [markdown]
r"""
## How good is the learned $Z$?

On the same mixture, we train each form for the full 2,000 steps and compare it with the exact $Z$.
"""

# %% tags=["hide-input"]
forms = {
    form: page.result(catalogue.paper("mixture", 0, parametrisation=form))
    for form in ("gradient", "direct", "hybrid")
}
ax = figures.panels()
for (form, record), style in zip(forms.items(), ("-", "--", ":"), strict=True):
    errors = np.sqrt(record["control_error"])
    ax.plot(
        np.linspace(0, 3.2, len(errors), endpoint=False),
        errors,
        style,
        color=figures.PAPER,
        label=form,
    )
figures.label(ax, "$t$", "root mean square error of $Z$", ylim=(0, None))

# %% [markdown] tags=["caption"]
r"""
The error of the three learned forms of Z against time, along the exact process. The gradient and
hybrid forms know the answer at the end. The direct form has to learn it, and is worst there.
"""

# %% tags=["hide-input"]
page.table(
    ("form of $Z$", r"$\varepsilon_Z$", "total variation", "$W_1$"),
    [(form, r["epsilon_z"], r["tv"], r["w1"]) for form, r in forms.items()],
)
page.claim(
    max(forms, key=lambda form: forms[form]["control_error"][-1]) == "direct",
    "the direct form is worst at the end",
)

# %% [markdown]
r"""
$\varepsilon_Z$ is the error of $Z$ integrated over time, which [the next chapter](errors.ipynb)
relates to the total variation. The gradient form is closest on both, although $W_1$, which is swayed by
the masses of the modes, prefers the paper's choice of the direct form.

## The exact solution is not the minimum

One would hope that the local loss is smallest at the true $u$. It is not. Expand the residual, and
write $H=\nabla^2u_\theta$ and $\mathcal P$ for the left side of the PDE {eq}`eq-pde`:

$$
\begin{aligned}
\mathcal R &\approx \mathcal P\,\Delta t + \tfrac12\bar\beta^2\bigl(\Delta W^\top H\Delta W - \Delta t\operatorname{tr}H\bigr), \\
\mathbb E\,\mathcal R^2 &\approx \Delta t^2\bigl(\mathcal P^2 + \tfrac12\bar\beta^4\|H\|_F^2\bigr).
\end{aligned}
$$ (eq-flattening)

Both parts shrink like $\Delta t^2$, so a finer grid does not change their balance. The second is a
penalty on curvature: **the loss prefers a flatter $u$**, and so a sampler that is too wide.

The simplest case shows it. For a standard normal target in one dimension, with $\beta=T=1$, take
$u_\theta = -\frac12\bigl(1+\theta(1-t)\bigr)x^2 - \frac12(1-t)$. The exact solution is $\theta=0$, where
{eq}`eq-flattening` predicts a loss of $\Delta t^2/2$.
"""

# %%
t, x, noise = 0.9 * uniform(rng, 100_000, 1), normal(rng, 100_000, 1), normal(rng, 100_000, 1)


def scaled_loss(theta, dt, remove_curvature_term=False):
    def u(t, x):
        return (-(1 + theta * (1 - t)) * x**2 - (1 - t))[:, 0] / 2

    H, dw = -(1 + theta * (1 - t)), dt**0.5 * noise
    residual = (
        u(t + dt, euler_step(x, H * x, 1.0, dt, dw)) - u(t, x) - bsde_increment(H * x, dt, dw)
    )
    if remove_curvature_term:
        residual -= (H * (dw**2 - dt))[:, 0] / 2
    return float(residual.square().mean()) / dt**2


thetas = np.linspace(-0.6, 0.3, 19)
curves = {dt: [scaled_loss(theta, dt) for theta in thetas] for dt in (0.02, 0.0002)}
mended = [scaled_loss(theta, 0.0002, remove_curvature_term=True) for theta in thetas]
assert abs(scaled_loss(0.0, 0.0002) - 0.5) < 0.03
assert all(thetas[np.argmin(curve)] < -0.1 for curve in curves.values())
assert abs(thetas[np.argmin(mended)]) < 0.01

# %% tags=["hide-input"]
ax = figures.panels()
for (dt, curve), style in zip(curves.items(), ("--", "-"), strict=True):
    ax.plot(thetas, curve, style, color=figures.PAPER, label=rf"local loss, $\Delta t = {dt}$")
ax.plot(thetas, mended, color=figures.EXACT, label="without the curvature term")
ax.axvline(0, color=figures.EXACT, lw=0.5)
figures.label(ax, r"$\theta$ (negative is flatter; 0 is exact)", r"loss / $\Delta t^2$")

# %% [markdown] tags=["caption"]
r"""
The local loss against the curvature parameter, for two step sizes. Its minimum lies to the left of
the exact solution, and stays there on a grid a hundred times finer.
"""

# %% [markdown]
r"""
The chapters on the [quartic](quartic.ipynb) and the
[correlated Gaussian](correlated_gaussian.ipynb) find this widening in the trained samplers.

## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-rollout
Over $\ell$ steps the PDE error adds up like $\ell$, and the curvature noise like $\sqrt\ell$. Where does
the minimum of the toy problem move?
````

```{solution-start} ex-rollout
:class: dropdown
```

The loss becomes proportional to $\mathcal P^2 + H^2/(2\ell)$, so the bias shrinks about like $1/\ell$.
That is what the rollout loss is for.
"""

# %%
grid = np.linspace(-0.4, 0.1, 101)
pde_part = np.array([scaled_loss(theta, 0.0002, remove_curvature_term=True) for theta in grid])
penalty = np.array([float((1 + theta * (1 - t)).square().mean()) / 2 for theta in grid])
for length in (1, 4, 16):
    print(f"ℓ = {length:2}: best θ = {grid[np.argmin(pde_part + penalty / length)]:.3f}")

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-clipping
The clipping level aims at 1.35 times the 98% quantile of $|z|$. If $z$ is normal, by how much does
clipping shrink it?
````

```{solution-start} ex-clipping
:class: dropdown
```

The tanh bends well before its limit, so even ordinary values lose something. Training has to make
up for it.
"""

# %%
z = normal(rng, 100_000)
level = 1.35 * z.abs().quantile(0.98)
print(f"the root mean square falls by {1 - (level * (z / level).tanh()).std() / z.std():.0%}")

# %% [markdown]
r"""
```{solution-end}
```
"""
