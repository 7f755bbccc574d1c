# %% [markdown]
r"""
# The algorithm

[The last chapter](scratch.ipynb) wrote the sampler in its simplest form. This one gives the paper's
full Algorithm 1 (its section 4), with the package's code beside each equation. Then we watch it
learn, and find a flaw in its loss.

> **What you need.** [The sampler from scratch](scratch.ipynb). The last section uses Taylor's
> formula and the PDE for $u$, which is [paper (5)](#paper-5).

## Why a neural network?

The classical way to solve an FBSDE is *Picard iteration*: guess $Z$, simulate $X$, solve for $Y$
and $Z$ on those paths, and repeat. It converges when a change of $Z$ has only a mild effect on the
next round. Here a change of $Z$ has two strong effects. It steers $X$, so all the paths move. And
it enters $dY$ squared, so its effect has no bound. The paper notes that such schemes would need
further truncation or assumptions. So the paper lets a network stand for $u$, and minimises the residual
directly.

## The whole algorithm

The paper calls its method the Reverse-BSDE Diffusion Sampler, or **RBDS**. Here it is in outline, and the sections below explain each line.

(paper-algorithm-1)=

```{prf:algorithm} The paper's Algorithm 1
:label: alg-rbds
:nonumber:

**Given** $\log\pi$, a box $D$, a horizon $T$, a speed $\beta$, and $N$ time steps.

**Train.** Start with random parameters $\theta$, and repeat $K$ times:

1. Every 50th time, run the current sampler and store its paths.
2. Draw $m$ pairs of a time and a state from $q_{\rm train}$.
3. Evaluate $u_\theta$ and the clipped control $\hat z$ there, and take Euler steps.
4. Compute the loss from the residuals.
5. Update $\theta$ with AdamW. Update the clipping level, and the running average of $\theta$.

**Sample**, with the averaged parameters:

1. Draw $X_0$ from $N(0,I)$.
2. For $i=0,\dots,N-1$, take an Euler step with $\hat z(t_i,X_i)$.
3. Return $X_N$.
```

(paper-figure-2)=

The paper's Figure 2 shows the same algorithm as a diagram.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds.bsde import losses, networks, training
from rbds.paper import choice, loss
from rbds.paper.states import BroadAndReplayed
from rbds.report import figures, moving, page
from rbds.targets.diagnostics import reference, scores
from rbds.targets.exact import Solution

page.setup()
BLUE = figures.PAPER
ORANGE = figures.MALA
GREEN = figures.REFINED


def canvas(height):
    """The unit square, with no axes."""
    ax = figures.panels(height=height, wide=True)
    ax.axis("off")
    return ax


def box(x, y, text, colour):
    frame = {"boxstyle": "round,pad=0.5", "fc": (*colour, 0.15), "ec": colour}
    return ax.text(x, y, text, ha="center", va="center", bbox=frame)


def arrow(start, end, arch=0.0):
    """From the edge of one box to the edge of another."""
    style = {
        "arrowstyle": "-|>",
        "connectionstyle": f"arc3,rad={arch}",
        "color": figures.EXACT,
        "patchA": start.get_bbox_patch(),
        "patchB": end.get_bbox_patch(),
    }
    ax.annotate("", end.get_position(), start.get_position(), arrowprops=style)


def note(x, y, text):
    ax.text(x, y, text, ha="center", va="center")


ax = canvas(height=3.6)
pairs = box(0.13, 0.52, "draw times\nand states", BLUE)
steps = box(0.5, 0.52, "Euler steps,\nand residuals", BLUE)
update = box(0.87, 0.52, "AdamW\nupdates $\\theta$", BLUE)
arrow(pairs, steps)
arrow(steps, update)
arrow(update, pairs, arch=0.27)
note(0.5, 0.74, "next batch")

run = box(0.87, 0.88, "run the\nsampler", ORANGE)
store = box(0.13, 0.88, "stored\npaths", ORANGE)
arrow(update, run)
arrow(run, store)
arrow(store, pairs)
note(0.5, 0.92, "every 50 steps")

average = box(0.87, 0.1, "averaged\nparameters", GREEN)
sampling = box(0.5, 0.1, "$N$ Euler steps\nfrom $N(0, I)$", GREEN)
result = box(0.13, 0.1, "draws $X_N$", GREEN)
arrow(update, average)
arrow(average, sampling)
arrow(sampling, result)
note(0.76, 0.31, "at the end")

# %% [markdown] tags=["caption"]
r"""
The paper's Figure 2, redrawn: the training loop in blue, its stored paths in orange, and the
sampling stage in green. The loss sees only short pieces of paths. Whole paths are run to renew the
store, and to sample.
"""

# %% [markdown]
r"""
To try each equation as we meet it, we need a model. This one is for the paper's mixture. It is
untrained, so its parameters are random. We give it the hybrid form of the control, which uses every
equation below, and $\bar\beta=1.5$, so that a forgotten factor would show. The code names a time
$t_i$ by its index `i`.
"""

# %%
import torch

import rbds
from rbds.bsde import Batch
from rbds.bsde.diffusion import bsde_increment, euler_step
from rbds.paper import Settings
from rbds.paper.loss import residual_loss
from rbds.paper.networks import Model
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal, uniform

mixture = rbds.targets.get("mixture")
rng = seeded(0)
beta = 1.5
trial = Settings.literal("mixture", parametrisation="hybrid", beta=beta)
model = Model(mixture.log_prob, 2, trial, trial.grid(), rng).double()

x = normal(rng, 256, 2)  # some states, and the same time for each
half_way = torch.full((256,), 56)
end = torch.full((256,), 112)

# %% [markdown]
r"""
## A network for $u$

We know that $u(T,x)=\log\pi(x)$, so the paper builds that in, and lets a network supply the rest:

(paper-9)=

$$
\begin{aligned}
u_\theta(t,x) = {}& \log\pi(x) \\
&+ (T-t)\,\mathrm{NN}_\theta(t,x).
\end{aligned}
\tag*{paper (9)}
$$

The network has four hidden layers of 96 units. In the code it is `value_net`, and `perceptron`
builds it, unless you [bring your own](build_on.ipynb). Its inputs are the state, the time, and four
waves of the time.
"""

# %% tags=["remove-input"]
page.source(Model.u, Model.features, networks.time_features, networks.perceptron)

# %% [markdown]
r"""
Even with random parameters, the model should be exactly right at the end.
"""

# %%
for name, i in (("half-way", half_way), ("at the end", end)):
    distance = (model.u(i, x) - mixture.log_prob(x)).abs().max()
    print(f"The largest distance of u from log π {name} is {distance:.3f}.")

# %% tags=["hide-input"]
assert distance == 0
added = (model.u(half_way, x) - mixture.log_prob(x)) / (trial.horizon / 2)
assert added.allclose(model.value_net(model.features(half_way, x))[:, 0])

# %% [markdown]
r"""
## Three forms of the control

(paper-18)=

(paper-10)=

The theory says that the control is $\bar\beta$ times the slope of $u$. That gives the **gradient
form**, which we used in the last chapter. The paper states it twice:

$$
z^{\rm grad}_\theta(t,x) = \bar\beta(t)\,\nabla u_\theta(t,x).
\tag*{paper (10), (18)}
$$

The **direct form** gives the control a second network $v_\theta$ of its own, which saves taking a
derivative:

(paper-19)=

$$
z^{\rm dir}_\theta(t,x) = \bar\beta(t)\,v_\theta(t,x).
\tag*{paper (19)}
$$

That network knows nothing of the target until it is trained. Yet we do know the exact control at
the very end, since $u$ is then $\log\pi$:

(paper-20)=

$$
Z^\star_T = \bar\beta(T)\,\nabla\log\pi(X_T).
\tag*{paper (20)}
$$

So the **hybrid form** starts as the direct one, and hands over to this known value as $t$ nears
$T$. The larger the power $p>0$, the later the handover comes.

(paper-21)=

$$
\begin{aligned}
z^{\rm hyb}_\theta = {}& (t/T)^p\,\bar\beta\,\nabla\log\pi \\
&+ \bigl(1-(t/T)^p\bigr)\,z^{\rm dir}_\theta.
\end{aligned}
\tag*{paper (21)}
$$

In the code, calling the model runs `forward`, which differentiates `u` by autograd. So the gradient
form follows any change that you make to `u`. The function `lerp(a, b, w)` is $(1-w)a+wb$.
"""

# %% tags=["remove-input"]
page.source(Model.forward, Model.u_and_gradient_z, Model.direct_z, Model.hybrid_z)

# %% [markdown]
r"""
Which of the three forms obey paper (20) before any training? We take the slope of $\log\pi$ by
central differences, so that the check does not rest on autograd too.
"""


# %%
def slope(function, x, h=1e-3):
    changes = [function(x + step) - function(x - step) for step in h * torch.eye(2)]
    return torch.stack(changes, 1) / (2 * h)


known = beta * slope(mixture.log_prob, x)
for form in (model.gradient_z, model.direct_z, model.hybrid_z):
    miss = (form(end, x) - known).norm(dim=1).mean()
    print(f"At the end, {form.__name__} misses the exact control by {miss:.2f}.")

# %% tags=["hide-input"]
direct = beta * model.direct_net(model.features(half_way, x))
gradient = beta * slope(lambda x: model.u(half_way, x), x)
for ours, by_hand in (
    (model.gradient_z(end, x), known),
    (model.hybrid_z(end, x), known),
    (model.gradient_z(half_way, x), gradient),
    (model.direct_z(half_way, x), direct),
    (model.hybrid_z(half_way, x), known / 4 + 3 / 4 * direct),  # p = 2
):
    assert (ours - by_hand).abs().max() < 1e-3

# %% [markdown]
r"""
Nothing forces the direct form to be the slope of $u_\theta$ at any time. The paper suggests
watching their difference $z^{\rm dir}-\bar\beta\nabla u_\theta$, which it calls the *discrepancy*.
We shall do so below.

## Clipping

The control enters the equation for $Y$ squared, so one huge value could wreck a batch. Whichever
form is used, each of its coordinates is therefore **clipped** to a level $\kappa$, which the paper
calls $c$:

(paper-11)=

$$
\hat z = \kappa\,\tanh(z_\theta/\kappa).
\tag*{paper (11)}
$$

The paper lets the level follow the size of the control. After each training step, $\kappa$ moves a
little towards 1.35 times the 98% quantile of $|z_\theta|$ in the batch. That is why `clipped` keeps
a note of what it is given during training.
"""

# %% tags=["remove-input"]
page.source(Model.clipped, Model.adapt_clip_level)

# %% [markdown]
r"""
The level starts at 4. Small values pass almost unchanged, and large ones stop at the level.
"""

# %%
for z in torch.tensor([0.5, 4.0, 100.0]):
    print(f"{z:5.1f} is clipped to {model.clipped(z):.2f}.")

# %% [markdown]
r"""
## Four losses

### The local loss

From a state $x$ at the time $t$, take one Euler step, with the noise
$\Delta W\sim N(0,\Delta t\,I)$:

(paper-12)=

$$
\begin{aligned}
x' = x &+ \bigl(\tfrac12\bar\beta^2x + \bar\beta\,\hat z\bigr)\Delta t \\
&+ \bar\beta\,\Delta W .
\end{aligned}
\tag*{paper (12)}
$$

The step's **residual** is the change of $u_\theta$, less the change that the equation for $Y$ asks
for:

(paper-13)=

$$
\begin{aligned}
R = {}& u_\theta(t+\Delta t, x') - u_\theta(t,x) \\
&- \tfrac12\|\hat z\|^2\Delta t - \hat z\cdot\Delta W .
\end{aligned}
\tag*{paper (13)}
$$

The **local loss** is its mean square over a batch of $m$ steps, each with its own time, state and
noise:

(paper-14)=

$$
\mathcal L_{\rm local} = \frac1m\sum_{j=1}^m R_j^2 .
\tag*{paper (14)}
$$

(rollout)=

### The rollout loss

A *rollout* is $\ell$ steps in a row, and the **rollout loss** is the mean square of the sum of
their residuals. Systematic errors add up along the way, while random ones partly cancel, so this
loss sees a small systematic error more clearly. In the sum, all values of $u_\theta$ drop out but
the first and the last. So one function serves both losses, and the batch tells it how many steps to
take, by holding the noise for one step or for $\ell$.
"""

# %% tags=["remove-input"]
page.source(euler_step, bsde_increment, losses.euler_residuals, loss.residual_loss)

# %% [markdown]
r"""
Let us type in paper (11) to (14) just as they stand, and compare the result with the package's.
"""

# %%
dt = trial.horizon / trial.time_steps
dw = dt**0.5 * normal(rng, 256, 2)

z = 4 * torch.tanh(model.hybrid_z(half_way, x) / 4)
x_next = x + (beta**2 * x / 2 + beta * z) * dt + beta * dw
change = model.u(half_way + 1, x_next) - model.u(half_way, x)
R = change - z.square().sum(1) * dt / 2 - (z * dw).sum(1)

batch = Batch(half_way, x, dw[None])
print(f"By hand, the local loss is {R.square().mean():.4f}.")
print(f"The package gives {residual_loss(model, batch):.4f}.")

# %% [markdown]
r"""
### The consistency loss

With the hybrid form, a **consistency loss** ties the control to the slope of $u_\theta$, at the
times and states of the same batch:

(paper-22)=

$$
\mathcal L_{\rm cons} = \frac1m\sum_{j=1}^m \bigl\|z^{\rm hyb}_\theta - \bar\beta\nabla u_\theta\bigr\|_j^2 .
\tag*{paper (22)}
$$

Training descends a weighted sum of the three losses. The last is left out for the other two forms.

(paper-23)=

$$
\begin{aligned}
\mathcal L = \mathcal L_{\rm local} &+ \lambda_{\rm roll}\,\mathcal L_{\rm roll} \\
&+ \lambda_{\rm cons}\,\mathcal L_{\rm cons}.
\end{aligned}
\tag*{paper (23)}
$$

In the code, `of_residuals` is the function `residual_loss` from above.
"""

# %% tags=["remove-input"]
page.source(loss.consistency_loss, loss.weighted_sum)

# %% tags=["hide-input"]
assert R.square().mean().allclose(residual_loss(model, batch))
consistency = (model.hybrid_z(half_way, x) - gradient).square().sum(1).mean()
by_hand = R.square().mean() + 0.25 * consistency
total = loss.weighted_sum(model, batch, None)
assert total.allclose(by_hand, rtol=1e-4)
print(
    f"With no rollouts, the sum is {by_hand:.2f} by hand, and {total:.2f} by the code."
)

# %% [markdown]
r"""
### The path loss

The fourth loss is the **path loss**, the mean square of the sum of all $N$ residuals along a whole
path from $N(0,I)$. It is never trained on. It serves as a test on fresh paths, since a small
training loss proves little. In the code, `paths` runs the sampler and adds up the steps of $Y$, and
`path_loss` compares the end of $Y$ with $\log\pi$.
"""

# %% tags=["remove-input"]
page.source(rbds.bsde.Sampler.paths, rbds.bsde.Sampler.path_loss)

# %% [markdown]
r"""
(through-the-step)=

## Should gradients pass through the Euler step?

The control enters the residual in two ways. It sets the change of $Y$, and it moves the state to
$x'$, where $u_\theta$ is then evaluated. When we differentiate the loss, we can follow both routes,
or we can *stop the gradient* at $x'$ and follow only the first. The value of the loss is the same
either way, but the optimiser does different things.

- **If gradients pass,** the optimiser descends the loss just as it is written. It can then shrink a residual
  in two ways. It can correct $u_\theta$ and $\hat z$, which is what we want. Or it can *steer* the step
  towards a place where $u_\theta$ happens to agree with $Y$. While $u_\theta$ is still wrong, that bends the
  control to suit its errors. In a rollout, an early control can steer all the later states.
- **If gradients stop,** the optimiser treats the new states as data, as in a regression, and cannot steer.
  But the next batch's states will move with the control all the same, and the update has not allowed for that.
  So the update is not the gradient of the loss. It need not lower the loss, and it can come to rest at a
  different place.

The paper does not say which it does. No equation of its own stops a gradient, so we let them pass,
and the setting `detach_step` stops them. The choice is far from harmless. [A later chapter](#stopping-gradients) finds that stopping them helps on one of the paper's targets and does harm
on another.

## Where the steps start

The residual should vanish everywhere, so we may start the steps wherever we like. The paper uses
two sources. The **broad** states come from a wide normal law, or uniformly from a box $D$ that
covers the target:

(paper-15)=

$$
\begin{aligned}
q_{\rm broad} = {}& \rho\,N(0,\,\sigma_{\rm broad}^2 I) \\
&+ (1-\rho)\,\mathrm{Uniform}(D).
\end{aligned}
\tag*{paper (15)}
$$

The paper takes $\rho=\frac12$ and $\sigma_{\rm broad}=2.2$. Its other source is the states that the
current sampler visits by itself, which are called **on-policy**. To find them, it starts 384 paths
from

(paper-16)=

$$
\tilde X_0 \sim N(0,I),
\tag*{paper (16)}
$$

and moves them by Euler's steps, under the control as it stands:

(paper-17)=

$$
\begin{aligned}
\tilde X_{i+1} = {}& \tilde X_i + \tfrac12\bar\beta^2\tilde X_i\,\Delta t \\
&+ \bar\beta\,\hat z(t_i,\tilde X_i)\,\Delta t + \bar\beta\,\Delta W_i .
\end{aligned}
\tag*{paper (17)}
$$

Every state on these paths is stored, and drawing from the store is called **replay**. A training
pair has a uniformly random time of the grid, and a state that is broad four times in five:

$$
q_{\rm train} = 0.8\,q_{\rm broad} + 0.2\,q_{\rm replay}.
$$

(paper-figure-1)=

The paper's Figure 1 shows how a batch is put together.
"""

# %% tags=["hide-input"]
ax = canvas(height=2.6)
wide = box(0.12, 0.88, "$N(0,\\, 2.2^2 I)$", BLUE)
flat = box(0.12, 0.55, "uniform on\nthe box $D$", BLUE)
broad = box(0.52, 0.72, "a broad state,\nat any time $t_i$", BLUE)
arrow(wide, broad)
arrow(flat, broad)
note(0.32, 0.86, "50%")
note(0.32, 0.57, "50%")

on_policy = box(0.12, 0.15, "384 on-policy\npaths", ORANGE)
replayed = box(0.52, 0.15, "a replayed\npair $(t_i, X_i)$", ORANGE)
arrow(on_policy, replayed)

both = box(0.9, 0.45, "a batch of\n$m$ pairs", GREEN)
arrow(broad, both)
arrow(replayed, both)
note(0.73, 0.65, "80%")
note(0.73, 0.24, "20%")

# %% [markdown] tags=["caption"]
r"""
The paper's Figure 1, redrawn: how a training batch is drawn from three sources. The box has to be
supplied by hand, so the method must be told roughly where the target lies.
"""

# %% [markdown]
r"""
In the code, `broad` is paper (15), `refresh` is paper (16) and (17), and `mixed` is
$q_{\rm train}$. Paper (15) keeps a normal draw that falls outside the box, and so `outside_box` is
`"keep"`. Its other two values are there for experiments.
"""

# %% tags=["remove-input"]
page.source(BroadAndReplayed.broad, BroadAndReplayed.refresh, BroadAndReplayed.mixed)

# %% [markdown]
r"""
We check both sources. By paper (15), a coordinate of a broad state has the variance
$\frac12\,2.2^2+\frac12\,6.5^2/3$, since the mixture's box reaches to $\pm6.5$. And if we take the
drift of paper (17) out of the stored steps, what is left should be the noise, with the variance
$\bar\beta^2\Delta t$.
"""

# %% tags=["hide-input"]
states = BroadAndReplayed(model, torch.tensor(mixture.box))
states.refresh(0, 1, rng)
stored = states.replay
noise = [
    stored[i + 1] - state - (beta**2 * state / 2 + beta * model.control(i, state)) * dt
    for i, state in enumerate(stored[:-1])
]
rows = [
    ("a broad state", states.broad(40_000, rng), 2.2**2 / 2 + 6.5**2 / 6),
    ("the start of a stored path", stored[0], 1.0),
    ("the noise of a stored step", torch.cat(noise), beta**2 * dt),
]
for _, values, variance in rows:
    assert abs(values.var() / variance - 1) < 4 * (2 / values.numel()) ** 0.5
page.table(
    ("the variance of", "measured", "expected"),
    [(name, float(values.var()), variance) for name, values, variance in rows],
)

# %% [markdown]
r"""
A batch adds random times and fresh noise to these states, and `total_loss` draws the batches for
one training step and returns paper (23).
"""

# %% tags=["remove-input"]
page.source(losses.draw_batch, loss.batches, loss.total_loss)

# %% [markdown]
r"""
(the-loop)=

## The loop

We now have all the pieces of Algorithm 1. The package gathers them into one object, which it calls
a *method*. A method has four parts:

| Part | What it does | In the paper |
|---|---|---|
| `model` | computes $u_\theta$ and $\hat z$ | (9) to (11) |
| `states` | draws the training states | (15) to (17) |
| `loss` | gives the number to descend | (23) |
| `step` | moves a state when we sample | (12) |

The function `assemble` builds the paper's four. (Its last item, `Units`, lets a method rescale the
target. The paper's method does not.)
"""

# %% tags=["remove-input"]
page.source(choice.assemble)

# %% [markdown]
r"""
One thing remains to be explained before we read the loop. Each batch is random, so the parameters
jitter from one training step to the next. The paper therefore keeps a second copy $\bar\theta$ of
them, which is a running average:

$$
\bar\theta \leftarrow 0.995\,\bar\theta + 0.005\,\theta .
$$

Training always works on the latest parameters $\theta$. Sampling uses the average $\bar\theta$,
which is steadier. Here is the loop, in which `s` holds the settings. The code calls the parameters
*weights*, as is usual for networks.
"""

# %% tags=["remove-input"]
page.source(training.train)

# %% [markdown]
r"""
`latest_weights` puts $\theta$ into the model, and puts $\bar\theta$ back when its block ends. `learning` lets the model take note of its controls, and afterwards moves the clipping level. The optimiser is AdamW, a form of gradient descent
which scales each parameter's step by the recent size of its gradient. Its *learning rate* rises over the first 100 steps, and then falls along a cosine. Lastly, `yield` hands the loss to the caller, which can show progress before the next pass.

Nothing in this loop is special to the paper's four parts, so it also trains the methods of later
chapters.

(stated-settings)=

## The stated settings

The table has every setting that the paper states. First come those that differ between the targets,
and then those that all share. The paper does not give the mixture's $\beta$ or the spaced mixture's
$T$, so there the table shows the values that it uses for most other targets.
"""

# %% tags=["hide-input"]
rows = []
for name in rbds.targets.PAPER_NAMES:
    s = Settings.literal(name)
    form = s.parametrisation
    if s.rollout_weight == 0:
        form += ", no rollouts"
    if s.radius_feature:
        form += r", $\lVert x\rVert$ as an input"
    edges = [f"±{high:g}" for _, high in rbds.targets.get(name).box]
    widths = " by ".join(dict.fromkeys(edges))  # a square needs one number only
    rows.append(
        (
            figures.TITLES[name],
            f"$T$ = {s.horizon:g}; $\\beta$ = {s.beta:g}; box {widths}; {form}",
        )
    )
s = Settings.literal("banana")
rows += [
    ("**All targets**", ""),
    ("Time steps", f"$N$ = {s.time_steps}"),
    ("Training steps", f"$K$ = {s.train_steps:,}, stated for the mixtures and the banana"),
    ("Network", f"{s.depth} hidden layers of {s.width} SiLU units"),
    ("Losses", rf"$\lambda_{{\rm roll}}$ = {s.rollout_weight}; $\lambda_{{\rm cons}}$ = {s.consistency_weight}"),
    ("Replay", f"{s.replay_share:.0%} of a batch; {s.replay_paths} paths, renewed every {s.replay_every} steps"),
    ("Clipping level", f"starts at {s.clip_start:g}; aims at {s.clip_margin} times the {s.clip_quantile:.0%} quantile, within {s.clip_min} to {s.clip_max:g}; smoothing {s.clip_smoothing}"),
    ("Learning rate", f"{s.learning_rate}, after {s.warmup_steps} steps of warm-up from {s.warmup_start:.0%}; cosine decay to {s.final_learning_rate:.5f}"),
    ("AdamW", f"weight decay {s.weight_decay:.6f}; gradient norm at most {s.max_gradient_norm:g}"),
    ("Average of the parameters", f"decay {s.ema_decay}, after step {s.ema_start}"),
]  # fmt: skip
page.table(("", "stated in the paper"), rows)

# %% [markdown]
r"""
(two-readings)=

Other settings are left unstated, such as the batch size $m$, the rollout's length $\ell$, the power
$p$, and whether gradients pass through the Euler step. We call a way to fill them in a *reading* of
the paper, and this book has two.

- The **literal** reading, `Settings.literal`, keeps everything that the paper states. It makes one plain choice
  of the rest, which is the same for all targets.
- The **tuned** reading, `Settings.for_target`, has settings that we searched for, target by target, to come near
  the paper's printed results.

[A later chapter](choices.ipynb) sets both out in full.

## Watch it learn

One call runs the whole training: `rbds.paper.fit(target, settings)`. We train on the mixture under
the literal reading, and stop at half the paper's length to keep this page quick. A `callback` is
called after each training step. Ours records some draws, and the control along the diagonal on
which the three modes lie.
"""

# %% tags=["parameters"]
train_steps = 1000

# %%
settings = Settings.literal("mixture", train_steps=train_steps)
along = torch.linspace(-7, 7, 71)
diagonal = along[:, None] * torch.ones(2) / 2**0.5
snapshots = {}


def snapshot(step, loss, sampler):
    if step % max(train_steps // 10, 1) == 0:
        draws = sampler.paths(500, seed=1).x[-1]
        snapshots[step] = draws, sampler.control(100, diagonal).sum(1) / 2**0.5


snapshot(0, None, rbds.paper.fit(mixture, settings, train_steps=0, progress=False))
sampler = rbds.paper.fit(mixture, settings, callback=snapshot, progress=False)

# %% tags=["hide-input"]
if train_steps != 1000:
    page.vary()
exact = Solution(mixture, settings.grid())
errors = {
    step: scores(draws, reference(mixture)).w1 for step, (draws, _) in snapshots.items()
}
page.claim(errors[max(errors)] < errors[0] / 2, "training helps")


def at_step(step):
    draws, z = snapshots[step]
    points = [
        moving.Curve("draws", draws[:, 0], draws[:, 1], figures.PAPER, "cloud"),
        moving.Curve("the modes", [-3, 0, 3], [-3, 0, 3], figures.MALA, "dots"),
    ]
    controls = [
        moving.Curve("learned", along, z, figures.PAPER),
        moving.Curve(
            "exact",
            along,
            exact.z(100, diagonal.double()).sum(1) / 2**0.5,
            figures.EXACT,
            "dashed",
        ),
    ]
    return [
        moving.Panel(f"W1 = {errors[step]:.2f}", ("x1", -9, 9), ("x2", -9, 9), points),
        moving.Panel(
            "the control, at t = 0.9 T",
            ("along the diagonal", -7, 7),
            ("Z", -5, 5),
            controls,
        ),
    ]


moving.show([moving.Slider("training step", list(snapshots), max(snapshots))], at_step)

# %% [markdown] tags=["caption"]
r"""
The sampler's draws and its control, after as many training steps as you choose. With no control the
drift throws the particles outwards. The pull towards the middle is soon learned, but the turns
between the modes are not.
"""

# %% [markdown]
r"""
In a real problem we would have no exact control to compare with. The paper offers two checks that
do without it, the discrepancy and the path loss. Here they are for our sampler.
"""

# %% tags=["nbval-ignore-output"]
x = sampler.paths(500, seed=1).x[100]
t = 100 / 112 * settings.horizon
z = sampler.score(t, x)  # with β = 1, this is the direct Z
size = z.norm(dim=1).median()
discrepancy = (z - slope(lambda x: sampler.u(t, x), x, h=0.01)).norm(dim=1).median()
print(f"Late on, Z has size {size:.2f} and its discrepancy {discrepancy:.2f}.")
print(f"The path loss is {sampler.path_loss(1000, seed=1):.2f}.")

# %% [markdown]
r"""
Both would be near zero at the solution, so both rightly warn us.

(bias)=

## The exact solution is not the minimum

One would hope that the local loss is smallest at the true $u$. It is not, as {cite:t}`park_tu`
showed for losses of this kind. Let us see why. Take the gradient form with no clipping, and drop
the $\theta$ from $u_\theta$. Write $H$ for the matrix of its second derivatives.

**Step 1: expand $u$ over one step.** The step is
$(\frac12\bar\beta^2x+\bar\beta z)\Delta t+\bar\beta\Delta W$. This is Taylor's formula as in the
primer, but here we may *not* replace $\Delta W^2$ by $\Delta t$, as there is no sum:

$$
\begin{aligned}
\Delta u \approx {}& \bigl(\partial_tu + \tfrac12\bar\beta^2x\cdot\nabla u + \|z\|^2\bigr)\Delta t \\
&+ z\cdot\Delta W + \tfrac12\bar\beta^2\,\Delta W^\top\! H\Delta W .
\end{aligned}
$$

**Step 2: subtract the step of $Y$,** which is $\frac12\|z\|^2\Delta t+z\cdot\Delta W$:

$$
\begin{aligned}
R \approx {}& \bigl(\partial_tu + \tfrac12\bar\beta^2x\cdot\nabla u + \tfrac12\|z\|^2\bigr)\Delta t \\
&+ \tfrac12\bar\beta^2\,\Delta W^\top\! H\Delta W .
\end{aligned}
$$

**Step 3: split the last term into its mean and the rest.** Its mean is $\frac12\bar\beta^2\Delta t$
times the trace of $H$, which is the Laplacian. That is just what the bracket lacks to be the left
side of the PDE for $u$, [paper (5)](#paper-5). Call that left side $\mathcal P$:

$$
R \approx \mathcal P\,\Delta t + \tfrac12\bar\beta^2\bigl(\Delta W^\top\! H\Delta W - \Delta t\operatorname{tr}H\bigr).
$$

**Step 4: square and average.** The second part has mean zero, so there is no cross term. In one
dimension $H\,\Delta W^2$ has variance $2H^2\Delta t^2$, and in several the squared entries of $H$
add up, to a sum that is written $\|H\|_F^2$. So

$$
\mathbb E\,R^2 \approx \Delta t^2\bigl(\mathcal P^2 + \tfrac12\bar\beta^4\|H\|_F^2\bigr).
$$

We wanted to minimise $\mathcal P^2$ alone. The second term is a penalty on curvature, and the
network can lower the loss by trading a little of one for the other. So **the loss prefers a flatter
$u$**, which means a sampler that is too wide. Both terms shrink like $\Delta t^2$, so smaller steps
do not help. We call this the **bias** of the loss.

The simplest case shows it. Take a standard normal target in one dimension, with $\beta=T=1$, and a
"network" with one parameter:

$$
u_\theta = -\tfrac12\bigl(1+\theta(1-t)\bigr)x^2 - \tfrac12(1-t).
$$

The exact solution is $\theta=0$. There $\mathcal P=0$ and $H=-1$, so Step 4 predicts a
loss of $\Delta t^2/2$.
"""

# %%
rng = seeded(0)
t = 0.9 * uniform(rng, 100_000, 1)
x = normal(rng, 100_000, 1)
noise = normal(rng, 100_000, 1)


def scaled_loss(theta, dt, remove_curvature_term=False):
    """The local loss, divided by Δt²."""

    def u(t, x):
        return (-(1 + theta * (1 - t)) * x**2 - (1 - t))[:, 0] / 2

    H = -(1 + theta * (1 - t))
    dw = dt**0.5 * noise
    z = H * x
    x_next = euler_step(x, z, 1.0, dt, dw)
    residual = u(t + dt, x_next) - u(t, x) - bsde_increment(z, dt, dw)
    if remove_curvature_term:
        residual -= (H * (dw**2 - dt))[:, 0] / 2
    return residual.square().mean() / dt**2


print(
    f"Loss at the exact solution: {scaled_loss(0.0, 0.001):.2f}. "
    f"At θ = -0.2: {scaled_loss(-0.2, 0.001):.2f}."
)

# %% [markdown]
r"""
The wrong answer has the lower loss. In the figure, move $\theta$ to the bottom of the blue curve,
and see what sampler you get. Then shrink the step, and see whether the bottom moves to zero.
"""

# %% tags=["hide-input"]
thetas = np.linspace(-0.6, 0.3, 19)
halvings = range(0, 9, 2)
curves = {
    k: [float(scaled_loss(theta, 0.1 / 2**k)) for theta in thetas] for k in halvings
}
unbiased = [
    float(scaled_loss(theta, 0.0002, remove_curvature_term=True)) for theta in thetas
]
assert (
    abs(scaled_loss(0.0, 0.0002) - 0.5) < 0.03
    and abs(thetas[np.argmin(unbiased)]) < 0.01
)
assert all(thetas[np.argmin(curve)] < -0.1 for curve in curves.values())


def final_sd(theta, steps=200):
    variance = 1.0
    for time in (np.arange(steps) + 0.5) / steps:
        variance += (1 - (1 + 2 * theta * (1 - time)) * variance) / steps
    return variance**0.5


def with_parameter(theta, k):
    line = np.linspace(-4, 4, 61)
    sd = final_sd(theta)
    losses = [
        moving.Curve("local loss", thetas, curves[k], figures.PAPER),
        moving.Curve("without the penalty", thetas, unbiased, figures.EXACT, "dashed"),
        moving.Curve(
            "your θ",
            [theta],
            [np.interp(theta, thetas, curves[k])],
            figures.MALA,
            "dots",
        ),
    ]
    draws, goal = (
        np.exp(-((line / s) ** 2) / 2) / (s * (2 * np.pi) ** 0.5) for s in (sd, 1)
    )
    densities = [
        moving.Curve("sampler", line, draws, figures.PAPER, "area"),
        moving.Curve("target", line, goal, figures.EXACT, "dashed"),
    ]
    return [
        moving.Panel(
            f"Δt = {0.1 / 2**k:.2g}",
            ("θ (0 is exact)", -0.6, 0.3),
            ("loss / Δt²", 0, 1),
            losses,
        ),
        moving.Panel(
            f"standard deviation {sd:.2f}",
            ("x", -4, 4),
            ("density", 0, 0.45),
            densities,
        ),
    ]


moving.show(
    [
        moving.Slider("parameter θ", thetas, -0.2),
        moving.Slider("halvings of Δt", halvings, 2),
    ],
    with_parameter,
)

# %% [markdown] tags=["caption"]
r"""
The local loss against the one parameter, and the sampler that it gives. The minimum lies to
the left of the exact solution, where the sampler is too wide, and it stays there however small the
step.
"""

# %% [markdown]
r"""
It is tempting to blame the bias for the sampler's errors. But [a later chapter](mended.ipynb)
removes it and trains again on four targets, and no error falls by as much as a third. As the paper sets
the method up, other faults are larger.

## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-rollout
Over $\ell$ steps the PDE's error adds up like $\ell$, and the curvature's noise like $\sqrt\ell$.
Where does the minimum of the one-parameter problem move?
````

```{solution-start} ex-rollout
:class: dropdown
```

While $\ell\,\Delta t$ is small, the loss is proportional to $\mathcal P^2 + H^2/(2\ell)$. So the
bias shrinks, but it does not vanish.
"""

# %%
grid = torch.linspace(-0.3, 0.05, 71)
pde_part = torch.stack(
    [scaled_loss(theta, 0.0002, remove_curvature_term=True) for theta in grid]
)
penalty = torch.stack([(1 + theta * (1 - t)).square().mean() / 2 for theta in grid])
for length in (1, 4, 16):
    print(
        f"ℓ = {length:2}: the best θ is "
        f"{grid[(pde_part + penalty / length).argmin()]:.3f}"
    )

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
print(
    "The root mean square falls by "
    f"{1 - (level * (z / level).tanh()).std() / z.std():.0%}."
)

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
## Recap

- The control has a gradient, a direct and a hybrid form, and it is clipped.
- The loss is the squared residual over one step and over a few, from broad and replayed states.
- That loss is the PDE's error plus a penalty on curvature. So its minimum is too flat, on any grid.
- The paper does not say whether gradients pass through the Euler step, and the answer changes what is learned.

## Further reading

{cite:t}`park_tu` remove the bias by replacing
Euler's scheme with Heun's. Next we ask [how much of the error](errors.ipynb) is due to training at
all.
"""
