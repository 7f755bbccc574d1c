# %% [markdown]
r"""
# The algorithm

[The last chapter](scratch.ipynb) wrote the sampler in its simplest form. This one gives the paper's
full Algorithm 1 (its section 4), with the package's code beside each equation. Then we watch it
learn, and find a flaw in its loss. The code on this page is the code that runs: if you edit it in
the package, the sampler changes.

> **What you need.** [The sampler from scratch](scratch.ipynb). The last section uses Taylor's
> formula and the PDE {eq}`eq-pde`.

## Why a neural network?

The classical way to solve an FBSDE is *Picard iteration*: guess $Z$, simulate $X$, solve for $Y$
and $Z$ on those paths, and repeat. It converges when a change of $Z$ has only a mild effect on the
next round. Here it has two strong ones. It steers $X$, so all the paths move. And it enters $dY$
squared, so its effect has no bound. The paper notes that such schemes would need further truncation
or assumptions. The usual trick for a square, passing to $e^{-Y}$, [fails too](fbsde.ipynb). So it
minimises the residual directly.

## The whole algorithm

The paper calls its method the Reverse-BSDE Diffusion Sampler, or **RBDS**. The sections below
explain each line.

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
"""

# %% tags=["hide-input"]
import numpy as np
import torch

import rbds
from rbds.bsde import losses, networks, training
from rbds.bsde.diffusion import bsde_increment, euler_step
from rbds.experiments import catalogue
from rbds.paper import Settings, choice, loss
from rbds.paper.networks import Model
from rbds.paper.states import BroadAndReplayed
from rbds.report import diagrams, figures, moving, page
from rbds.targets.diagnostics import reference, scores
from rbds.targets.exact import Solution
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal, uniform

page.setup()
rng = seeded(0)
blue, orange, green = figures.PAPER, figures.MALA, figures.REFINED
diagrams.flow_chart(
    {
        "replay": (0.13, 0.88, "stored\npaths", orange),
        "pairs": (0.13, 0.52, "draw times\nand states", blue),
        "step": (0.5, 0.52, "Euler steps,\nand residuals", blue),
        "adam": (0.87, 0.52, "AdamW\nupdates $\\theta$", blue),
        "run": (0.87, 0.88, "run the\nsampler", orange),
        "average": (0.87, 0.1, "averaged\nparameters", green),
        "sample": (0.5, 0.1, "$N$ Euler steps\nfrom $N(0, I)$", green),
        "draws": (0.13, 0.1, "draws $X_N$", green),
    },
    [
        ("pairs", "step", ""), ("step", "adam", ""), ("adam", "pairs", "next batch"),
        ("adam", "run", ""), ("run", "replay", "every 50 steps"), ("replay", "pairs", ""),
        ("adam", "average", "at the end"), ("average", "sample", ""), ("sample", "draws", ""),
    ],
    height=3.6,
    curved=[("adam", "pairs")],
)  # fmt: skip

# %% [markdown] tags=["caption"]
r"""
The training loop in blue, its stored paths in orange, and the sampling stage in green. The loss
sees only short pieces of paths. Whole paths are run to renew the store, and to sample.
"""

# %% [markdown]
r"""
## A network for $u$

As before, the end condition is built in:

$$
u_\theta(t,x) = \log\pi(x) + (T-t)\,\mathrm{NN}_\theta(t,x).
$$

The paper's network is larger than ours was, with four hidden layers of 96 units. In the package's
code, `i` is the index of the time $t_i$, and `value_net` is the network. Unless you
[bring your own](build_on.ipynb), `perceptron` builds it.
"""

# %% tags=["remove-input"]
page.source(Model.u, Model.features, networks.time_features, networks.perceptron)

# %% [markdown]
r"""
## Three forms of the control

The *gradient* form is the one that we used, and follows the theory. The *direct* form gives the
control a second network $v_\theta$ of its own, which saves a derivative. The *hybrid* form starts
direct, and hands over to the known value at $T$:

$$
\begin{aligned}
z^{\rm grad} &= \bar\beta\,\nabla u_\theta, \qquad z^{\rm dir} = \bar\beta\,v_\theta, \\
z^{\rm hyb} &= (t/T)^p\,\bar\beta\,\nabla\log\pi \\
&\quad + \bigl(1-(t/T)^p\bigr)\,z^{\rm dir}.
\end{aligned}
$$
"""

# %% tags=["remove-input"]
page.source(Model.forward, Model.u_and_gradient_z, Model.direct_z, Model.hybrid_z)

# %% [markdown]
r"""
Calling the model runs `forward`, which differentiates `u` by autograd. So the gradient form follows
any change that you make to `u`. The power $p>0$ sets how late the handover comes, and `lerp(a, b, w)` is $(1-w)a+wb$. Nothing forces
the direct form to be the slope of $u_\theta$. The paper suggests watching the *discrepancy*
$z^{\rm dir}-\bar\beta\nabla u_\theta$ as a check, and we will below.

Whichever form is used, it is clipped in each coordinate, to $\hat z = \kappa\tanh(z/\kappa)$. The
last chapter fixed the level $\kappa$ at 20. The paper lets it follow the size of the control,
which we measure on the batch of the local loss below. That is why `clipped` keeps a note of what it
is given during training.
"""

# %% tags=["remove-input"]
page.source(Model.clipped, Model.adapt_clip_level)

# %% [markdown]
r"""
## Four losses

Take one Euler step from a state $x$ at time $t$ to a state $x'$. Its residual is

$$
\begin{aligned}
R = {}& u_\theta(t+\Delta t, x') - u_\theta(t,x) \\
&- \tfrac12\|\hat z\|^2\Delta t - \hat z\cdot\Delta W .
\end{aligned}
$$

The **local loss** is the mean of $R^2$ over a batch. The **rollout loss** asks the same of $\ell$
steps in a row: it is the mean of $(R_1+\dots+R_\ell)^2$. Systematic errors add up along the way,
while random ones partly cancel. In that sum all values of $u_\theta$ drop out but the first and the
last, so one function serves both losses. A batch holds the noise for one step, or for $\ell$.
"""

# %% tags=["remove-input"]
page.source(losses.euler_residuals, loss.residual_loss)

# %% [markdown]
r"""
Note that the new state $x'$ depends on $\theta$, through $\hat z$. Backpropagation can pass through
it, or stop there and treat $x'$ as data. The setting `detach_step` chooses.

With the hybrid form, a **consistency loss** ties the control to $u_\theta$. It is the mean of
$\|z^{\rm hyb} - \bar\beta\nabla u_\theta\|^2$. Training descends the weighted sum

$$
\mathcal L_{\rm local} + \lambda_{\rm roll}\mathcal L_{\rm roll} + \lambda_{\rm cons}\mathcal L_{\rm cons}.
$$

In the code, `of_residuals` is the function above. [A later experiment](mended.ipynb) passes another.
"""

# %% tags=["remove-input"]
page.source(loss.consistency_loss, loss.weighted_sum)

# %% [markdown]
r"""
The fourth is the **path loss**, the mean of $(R_1+\dots+R_N)^2$ over whole paths from $N(0,I)$. It
is never trained on. It is a test on fresh paths, since a small training loss proves little. The
paper draws that lesson from work on neural solvers of FBSDEs. A second lesson, to check the laws at
both ends, comes from the *Schrödinger bridge*. That is the most likely way for a diffusion to get
from one given law to another, and its solvers also couple a forward and a backward process. In the
code, `paths` runs the sampler and adds up the steps of $Y$, and `path_loss` compares the ends.
"""

# %% tags=["remove-input"]
page.source(rbds.bsde.Sampler.paths, rbds.bsde.Sampler.path_loss)

# %% [markdown]
r"""
## Where the steps start

The **broad** states come from a wide normal or from the box, with equal chances:

$$
q_{\rm broad} = \tfrac12\,N(0,\,2.2^2 I) + \tfrac12\,\mathrm{Uniform}(D).
$$

States that the current sampler visits by itself are called **on-policy**. A store of 384 such paths
is kept, and drawing from it is **replay**. The law of the training pairs mixes the two, at a
uniformly random time:

$$
q_{\rm train} = 0.8\,q_{\rm broad} + 0.2\,q_{\rm replay}.
$$
"""

# %% tags=["hide-input"]
diagrams.flow_chart(
    {
        "normal": (0.12, 0.88, "$N(0,\\, 2.2^2 I)$", blue),
        "box": (0.12, 0.55, "uniform on\nthe box $D$", blue),
        "broad": (0.52, 0.72, "a broad state,\nat any time $t_i$", blue),
        "paths": (0.12, 0.15, "384 on-policy\npaths", orange),
        "replay": (0.52, 0.15, "a replayed\npair $(t_i, X_i)$", orange),
        "batch": (0.9, 0.45, "a batch of\n$m$ pairs", green),
    },
    [
        ("normal", "broad", "50%"), ("box", "broad", "50%"), ("paths", "replay", ""),
        ("broad", "batch", "80%"), ("replay", "batch", "20%"),
    ],
    height=2.6,
)  # fmt: skip

# %% [markdown] tags=["caption"]
r"""
How a training batch is drawn from three sources. The box has to be supplied by hand, so the method
must be told roughly where the target lies.
"""

# %% tags=["remove-input"]
page.source(BroadAndReplayed.broad, BroadAndReplayed.refresh, BroadAndReplayed.mixed)

# %% [markdown]
r"""
As the paper writes it, `outside_box` is `"keep"`, and `detach_step` above is false. The other
branches serve [a second reading of the paper](choices.ipynb), which we tuned. A batch adds random
times and fresh noise to these states.
"""

# %% tags=["remove-input"]
page.source(losses.draw_batch, loss.batches, loss.total_loss)

# %% [markdown]
r"""
## The loop, and the stated settings

We now have all four parts of a *method*: a model with its network, a rule for the training states,
a loss, and the step by which draws are made. Here that is Euler's, as in the loss. This function puts them together.
"""

# %% tags=["remove-input"]
page.source(choice.assemble)

# %% [markdown]
r"""
The loop knows nothing about the parts but how to call them, so it trains the methods of later
chapters too. Each pass does four things. It lets the rule for the states renew its stored paths. It
computes the loss, after which the model moves its clipping level. It takes one step of AdamW, at a
rate that first warms up and then decays. And it updates a running average of the parameters. That
average is steadier than the latest parameters, so it is what the sampler uses.
"""

# %% tags=["remove-input"]
page.source(training.train)

# %% [markdown]
r"""
Here is every setting that the paper states. First those that differ between the targets, then those
that all share. It [leaves some others open](choices.ipynb), among them the mixture's $\beta$ and
the spaced mixture's $T$, where the table shows its baseline.
"""

# %% tags=["hide-input"]
rows = []
for name in rbds.targets.PAPER_NAMES:
    s, box = Settings.literal(name), rbds.targets.get(name).box
    form = (
        s.parametrisation
        + ", no rollouts" * (not s.rollout_weight)
        + r", $\lVert x\rVert$ as an input" * s.radius_feature
    )
    widths = " by ".join(dict.fromkeys(f"±{high:g}" for _, high in box))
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
## Watch it learn

One call does all this: `rbds.paper.fit(target, settings)`, where `Settings.literal` holds the table
above. We train on the mixture, and stop at half the paper's length to keep this page quick. A
`callback` is called after each training step, and lets us look at the sampler as it goes.
"""

# %% tags=["parameters"]
train_steps = 1000

# %%
mixture = rbds.targets.get("mixture")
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
drift throws the particles outwards. The overall pull is soon learned. The turns between the modes
are not.
"""

# %% [markdown]
r"""
Now the whole field, at an early and a late time, beside the exact one.
"""

# %% tags=["hide-input"]
nodes = torch.cartesian_prod(*[torch.linspace(-5, 5, 11)] * 2)
for row, i in zip(figures.panels(2, 2, height=3.0), (56, 110), strict=True):
    fields = {
        "learned": (sampler.control(i, nodes), figures.PAPER),
        "exact": (exact.z(i, nodes.double()), figures.EXACT),
    }
    for ax, (name, (z, colour)) in zip(row, fields.items(), strict=True):
        ax.plot([-3, 0, 3], [-3, 0, 3], "o", color=figures.MALA, zorder=0)
        ax.quiver(
            *nodes.T,
            *(z / (2 + z.norm(dim=1, keepdim=True))).T,
            color=colour,
            scale=11,
            width=0.007,
            pivot="mid",
        )
        figures.label(ax, "$x_1$", "$x_2$", f"{name}, $t/T = {i / 112:.2f}$", aspect=1)
        ax.label_outer()

# %% [markdown] tags=["caption"]
r"""
The learned control on the mixture beside the exact one, with the modes as dots. Half-way, the two
agree. Near the end the exact arrows point at the nearest mode, and the learned ones mostly just at
the diagonal.
"""

# %% [markdown]
r"""
And here are the paper's two checks, which need no exact answer. We take the slope of $u_\theta$ by
central differences.
"""

# %% tags=["nbval-ignore-output"]
x, t = sampler.paths(500, seed=1).x[100], 100 / 112 * settings.horizon
slope = [sampler.u(t, x + h) - sampler.u(t, x - h) for h in 0.01 * torch.eye(2)]
z = sampler.score(t, x)  # with β = 1, this is the direct Z
size = z.norm(dim=1).median()
discrepancy = (z - torch.stack(slope, 1) / 0.02).norm(dim=1).median()
print(f"Late on, Z has size {size:.2f} and its discrepancy {discrepancy:.2f}.")
print(f"The path loss is {sampler.path_loss(1000, seed=1):.2f}.")

# %% [markdown]
r"""
Both would be near zero at the solution, so both rightly warn us. Does the form of the control
matter? These stored runs, of our tuned reading, train each form on the mixture for the full 2,000
steps, on one seed, and measure its error where the exact process goes.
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
The error of the three learned forms of the control against time. The gradient and hybrid forms know
the answer at the end. The direct form has to learn it, and is worst there.
"""

# %% tags=["hide-input"]
page.table(
    ("form", "total variation", "$W_1$"),
    [(form, r["tv"], r["w1"]) for form, r in forms.items()],
)
page.claim(
    max(forms, key=lambda form: forms[form]["control_error"][-1]) == "direct",
    "the direct form is worst at the end",
)
page.claim(
    [min(forms, key=lambda form, key=key: forms[form][key]) for key in ("tv", "w1")]
    == ["gradient", "direct"],
    "total variation prefers the gradient form, and W1 the direct one",
)

# %% [markdown]
r"""
On this seed the gradient form has the least total variation, while $W_1$ prefers the paper's
choice, the direct form.

## The exact solution is not the minimum

One would hope that the local loss is smallest at the true $u$. It is not, as {cite:t}`park_tu`
showed for losses of this kind. Let us see why. Take the gradient form with no clipping, and drop
the $\theta$ from $u_\theta$. Write $H$ for the matrix of its second derivatives.

**Step 1: expand $u$ over one step.** The step is
$(\frac12\bar\beta^2x+\bar\beta z)\Delta t+\bar\beta\Delta W$. This is Taylor's formula as in the
primer, but now we may *not* replace $\Delta W^2$ by $\Delta t$, as there is no sum:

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
side of the PDE {eq}`eq-pde`. Call that left side $\mathcal P$:

$$
R \approx \mathcal P\,\Delta t + \tfrac12\bar\beta^2\bigl(\Delta W^\top\! H\Delta W - \Delta t\operatorname{tr}H\bigr).
$$

**Step 4: square and average.** The second part has mean zero, so there is no cross term. In one
dimension $H\,\Delta W^2$ has variance $2H^2\Delta t^2$, and in several the squared entries of $H$
add up. So

$$
\mathbb E\,R^2 \approx \Delta t^2\bigl(\mathcal P^2 + \tfrac12\bar\beta^4\|H\|_F^2\bigr).
$$ (eq-flattening)

We wanted to minimise $\mathcal P^2$ alone. The second term is a penalty on curvature, and the
network can lower the loss by trading a little of one for the other. So **the loss prefers a flatter
$u$**, which means a sampler that is too wide. Both terms shrink like $\Delta t^2$, so smaller steps
do not help. We call this the **bias** of the loss.

The simplest case shows it. Take a standard normal target in one dimension, with $\beta=T=1$, and a
"network" with one parameter:

$$
u_\theta = -\tfrac12\bigl(1+\theta(1-t)\bigr)x^2 - \tfrac12(1-t).
$$

The exact solution is $\theta=0$. There $\mathcal P=0$ and $H=-1$, so {eq}`eq-flattening` predicts a
loss of $\Delta t^2/2$.
"""

# %%
t, x, noise = (
    0.9 * uniform(rng, 100_000, 1),
    normal(rng, 100_000, 1),
    normal(rng, 100_000, 1),
)


def scaled_loss(theta, dt, remove_curvature_term=False):
    """The local loss, divided by Δt²."""

    def u(t, x):
        return (-(1 + theta * (1 - t)) * x**2 - (1 - t))[:, 0] / 2

    H, dw = -(1 + theta * (1 - t)), dt**0.5 * noise
    z = H * x
    residual = (
        u(t + dt, euler_step(x, z, 1.0, dt, dw)) - u(t, x) - bsde_increment(z, dt, dw)
    )
    if remove_curvature_term:
        residual -= (H * (dw**2 - dt))[:, 0] / 2
    return float(residual.square().mean()) / dt**2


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
thetas, halvings = np.linspace(-0.6, 0.3, 19), range(0, 9, 2)
curves = {k: [scaled_loss(theta, 0.1 / 2**k) for theta in thetas] for k in halvings}
unbiased = [scaled_loss(theta, 0.0002, remove_curvature_term=True) for theta in thetas]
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
    line, sd = np.linspace(-4, 4, 61), final_sd(theta)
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
It is tempting to blame this for the sampler's errors. [A later chapter](mended.ipynb) removes the
bias and trains again on four targets, and the errors hardly change. As the paper sets the method
up, other faults are larger.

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
grid = np.linspace(-0.4, 0.1, 101)
pde_part = np.array(
    [scaled_loss(theta, 0.0002, remove_curvature_term=True) for theta in grid]
)
penalty = np.array([float((1 + theta * (1 - t)).square().mean()) / 2 for theta in grid])
for length in (1, 4, 16):
    print(
        f"ℓ = {length:2}: the best θ is "
        f"{grid[np.argmin(pde_part + penalty / length)]:.3f}"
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

- The control has a gradient, a direct and a hybrid form, and is clipped.
- The loss is the squared residual over one step and over a few, from broad and replayed states.
- That loss is the PDE's error plus a penalty on curvature. Its minimum is too flat, on any grid.

## Further reading

The paper takes the idea of truncating $Z$ from {cite:t}`chassagneux`; the tanh and the moving level
are its own. AdamW is due to {cite:t}`loshchilov`. {cite:t}`park_tu` remove the bias by replacing
Euler's scheme with Heun's. Next we ask [how much of the error](errors.ipynb) is due to training at
all.
"""
