# %% [markdown]
r"""
# Tens of dimensions, with no box

The paper's method and the mended one both look for the mass in a box. In the plane that is easy. In
thirty dimensions, almost no point of a box lies near the target. This chapter goes back to the
paper's equation, differentiates it once, and finds a way to solve it that needs no box. The result is
`rbds.bsde.fit`. It is our work, and no part of the paper.

> **What you need.** The PDE {eq}`eq-pde` and [the FBSDE](fbsde.ipynb). [Path weights](weights.ipynb).
> The ELBO and the gap, from [the last chapter](build_on.ipynb).

## The score has a BSDE of its own

The sampler never uses $u$. It uses only its gradient, the score, which we now call $P=\nabla u$. So
let us ask which equation $P$ obeys. We write $H$ for its slope, the matrix of second derivatives of $u$.

**Step 1: differentiate the PDE.** The gradient of $x\cdot\nabla u$ is $P+Hx$, and that of
$\|\nabla u\|^2$ is $2HP$. So

$$
\partial_tP + \tfrac12\bar\beta^2\bigl(P + Hx + 2HP + \nabla^2P\bigr) = 0 .
$$

**Step 2: follow $P$ along a path.** The reverse diffusion has the drift $\frac12\bar\beta^2(x+2P)$.
By Itô's formula, the drift of $P(t,X_t)$ is

$$
\partial_tP + \tfrac12\bar\beta^2\bigl(Hx + 2HP + \nabla^2P\bigr).
$$

**Step 3: compare the two.** All the terms of Step 2 stand in Step 1, and only one is left over:

$$
\begin{gathered}
dP = -\tfrac12\bar\beta^2P\,dt + \bar\beta H\,dW, \\
P_T = \nabla\log\pi(X_T).
\end{gathered}
$$ (eq-adjoint)

This is a BSDE again. In control theory it is called the *adjoint* equation. But the square of the
control, which made the paper's equation hard, has gone: this one is **linear**. The term in $dW$ has
mean zero, so the mean of $P$ simply decays, by the same factor $\alpha$ as the signal does under
noising. Read from the end, that says

$$
P(t,x) = \mathbb E\bigl[\nabla\log\pi(X_T)/\alpha \bigm| X_t=x\bigr].
$$

A conditional mean can be learned by least squares. We need only pairs $(X_t,X_T)$, and those need no
simulation: take a point $X_T$ of the target, and noise it to $X_t=\alpha X_T+\sigma\xi$.

## Two targets for one regression

[We met](mended.ipynb) another formula for the score, $P=\mathbb E[-\xi/\sigma\mid X_t=x]$. So there
are two quantities whose mean is $P$, the *end value* and the *denoising score*. Any blend of them has
that mean too:

$$
S = (1-b)\,\frac{\nabla\log\pi(X_T)}\alpha + b\,\frac{-\xi}\sigma .
$$

This needs end points that follow $\pi$, and a $\pi$ with no jumps. If yours has a hard edge, declare it
with `bounds=`, and the sampler works in coordinates that have none.

Let us check this on one wide and one narrow mode, where we know the score. We keep the pairs whose
$X_t$ lies near 0.5, and average.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

import rbds
from rbds.bsde.adjoint import loss, networks
from rbds.experiments import catalogue, printed
from rbds.report import figures, moving, page

page.setup()
rng = torch.Generator().manual_seed(0)

# %%
MEANS, SDS = torch.tensor([[-1.0, 1.0], [0.5, 0.15]], dtype=torch.float64)


def randn(count):
    return torch.randn(count, generator=rng, dtype=torch.float64)


def log_density(x, alpha=1.0):
    """Of the two modes, after noising to the signal α."""
    sds = (alpha**2 * SDS**2 + 1 - alpha**2).sqrt()
    modes = torch.distributions.Normal(alpha * MEANS, sds)
    return (modes.log_prob(x[:, None]) - np.log(2)).logsumexp(1)


def score_and_slope(x, alpha=1.0):
    x = x.clone().requires_grad_()
    (score,) = torch.autograd.grad(log_density(x, alpha).sum(), x, create_graph=True)
    return score.detach(), torch.autograd.grad(score.sum(), x)[0]


ends = MEANS.repeat(500_000) + SDS.repeat(500_000) * randn(1_000_000)
xi, alpha, sigma = randn(len(ends)), 0.8, 0.6
near = (alpha * ends + sigma * xi - 0.5).abs() < 0.02
end_value, denoising = score_and_slope(ends[near])[0] / alpha, -xi[near] / sigma
P, H = (float(v) for v in score_and_slope(torch.tensor([0.5]).double(), alpha))
print(f"The score is {P:.2f}.")
for b in (0.0, 0.9, 1.0):
    S = (1 - b) * end_value + b * denoising
    print(f"b = {b}: the mean is {S.mean():.2f}, with a spread of {S.std():.1f}")

# %% tags=["hide-input"]
for values in (end_value, denoising):
    assert abs(values.mean() - P) < 4 * values.std() / len(values) ** 0.5 < abs(P)


def with_noise(level, b):
    sigma, clean, line = (
        0.9 * 0.5 ** (5 - level),
        ends[:500],
        torch.linspace(-2.5, 2.5, 201),
    )
    alpha = (1 - sigma**2) ** 0.5
    blend = (1 - b) * score_and_slope(clean)[0] / alpha - b * xi[:500] / sigma
    curves = [
        moving.Curve(
            "S", alpha * clean + sigma * xi[:500], blend, figures.PAPER, "cloud"
        ),
        moving.Curve(
            "the score", line, score_and_slope(line.double(), alpha)[0], figures.EXACT
        ),
    ]
    return [
        moving.Panel(
            f"σ = {sigma:.2f}", ("noised x", -2.5, 2.5), ("score", -25, 25), curves
        )
    ]


sliders = [
    moving.Slider("noise level", range(6), 4),
    moving.Slider("b", np.linspace(0, 1, 5), 0),
]
moving.show(sliders, with_noise)

# %% [markdown] tags=["caption"]
r"""
The target of the regression for 500 noised points, around the true score. At low noise the end value
($b=0$) lies almost on the curve, and the denoising score ($b=1$) is scattered widely. At high noise
it is the other way round.
"""

# %% [markdown]
r"""
The best blend depends on the noise, and also on the place: a narrow mode wants more denoising than a
wide one. But the mean is right for *any* $b$ that depends on $t$ and $X_t$ alone. So we let the network
choose $b$ as well, for each coordinate. Least squares then drives it to the blend with the least
variance.

## The right variance for a step

The mended sampler's step has the right mean, but takes its variance from the noising. That is a small
error in each coordinate and each step, and in tens of dimensions such errors add up. Let $a$ and $s$ be
the signal and the noise of one step, so that the next state has the mean $(x+s^2P)/a$.

One fact does the work here, twice. When $x$ moves, the law of the cleaner state behind it tilts in
proportion to the denoising score. So **the slope of a conditional mean is a covariance with that
score.** Over one step, the denoising score is $a/s^2$ times the next state, plus a constant. So that
state's covariance is $s^2/a$ times the slope of its mean, which makes

$$
\frac{s^2}{a^2}\bigl(I + s^2H\bigr).
$$

We therefore need $H$, which is the coefficient of $dW$ in {eq}`eq-adjoint`, just as $Z$ is in the paper's
equation. It is the slope of the conditional mean of $S$, so the same fact gives it. But $S$ itself also
depends on $x$, through the denoising score, whose slope is $-1/\sigma^2$. In each coordinate $j$,

$$
H_{jj} = \operatorname{Cov}\bigl(S_j,\ {-\xi_j/\sigma} \bigm| x\bigr) - \frac{b_j}{\sigma^2}.
$$
"""

# %%
S = 0.1 * end_value + 0.9 * denoising
slopes = (S - P) * (denoising - P) - 0.9 / sigma**2
print(f"The slope is {H:.2f}, and the formula gives {slopes.mean():.2f}.")

# %% tags=["hide-input"]
assert abs(slopes.mean() - H) < 4 * slopes.std() / len(slopes) ** 0.5 < abs(H) / 4

# %% [markdown]
r"""
The network learns the diagonal of $H$, so each coordinate of each state gets its own variance. Here is
the whole loss. It has two terms, for the mean and the variance of a step. Each is weighted by what an
error in it would add to the KL divergence between the true step and ours. In the code, `heads` runs the
network, `step` is $s^2$, and `stretch` is $1+s^2H_{jj}$.
"""

# %% tags=["remove-input"]
page.source(loss.total_loss, loss.regression, networks.Model.transition)

# %% [markdown]
r"""
## Where the end points come from

The regression needs points of the target, which is what we set out to make. The way out of this circle
is that rough ones will do at first, and the sampler can improve them.

- **Tempering** {cite:p}`delmoral_smc` carries 4,096 particles from a wide normal to $\pi$, through ever
  sharper blends of the two. On the way they are moved by Hamiltonian Monte Carlo, a relative of
  [MALA](mala.ipynb) that takes several steps with momentum. We then double them, and they keep moving
  while the network trains.
- **Climbing.** Tempering can lose a mode that is narrow, or that it meets too late. So we also climb
  uphill from many random starts, and weigh the mass around each peak by importance sampling. A peak that
  has far fewer particles than its mass deserves is given more.
- **Renewal.** Markov chains hardly move between modes, or into a narrow place. So every 400 steps we
  run the sampler, resample its draws by their weights, and let those replace some particles. Wherever
  the sampler reaches, the weights correct what the particles had wrong.
- **Units.** We shift, scale and turn the axes, so that the particles have unit covariance. That leaves
  a rotation free. As a step has one variance for each axis, we choose the rotation under which the
  Hessians of $\log\pi$ at the particles are most nearly diagonal.
- **The grid.** As in the mended sampler, $\beta$ makes the noise shrink by about the same factor at each
  step. The size of $\nabla\log\pi$ at the particles says how fine the last steps must be.
- **Rounds.** Better particles give better units. So training runs in up to three rounds, each longer
  than the last and each with a new network. It stops when a round gains nothing, or when its own
  estimate of the gap is below 0.025. That estimate is optimistic, as it cannot see missing mass.

The network is a perceptron with three hidden layers of 128 units. Besides $x$ and $t$ it sees
$\nabla\log\pi$ at $x$, and it can pass that on through a gate. Its optimiser is SOAP {cite:p}`vyas_soap`,
a relative of Adam. Markov chains serve only the training. A draw is one path of one diffusion from
$N(0,I)$, in 128 steps.

**What is left of the paper's algorithm?** Its kind of diffusion, its function $u$ and the PDE for it are all
here, and so is the idea of learning the control from a BSDE. Its network for $u$, its residual, its
box, its constant $\beta$, its clipping and Euler's steps are all gone.

## How well it does

The call is `rbds.bsde.fit(log_prob, dim)`, and it returns the same kind of sampler as the paper's
method. Each row below is one such call, on one core and one seed, followed by 18,000 draws. GMM-40
also gets `init_scale=30`, as its modes lie far apart.

We give the gap, $\log c$ less the ELBO. It is the KL divergence from the sampler's law of paths to the
true one. The same mean over paths that are made *backwards*, from points of the target, is an upper
bound on $\log c$, called the EUBO {cite:p}`blessing_elbos`. The sampler estimates it from its
particles, as `draws.eubo`. We give it as its excess over $\log c$.
"""

# %% tags=["hide-input"]
tuned, unseen = catalogue.BSDE_TUNED, catalogue.BSDE_UNSEEN
runs = {
    name: page.result(catalogue.bsde(name))
    for name in (*tuned, *unseen, *rbds.targets.PAPER_NAMES)
}


def against_log_c(name, key):
    return page.values([runs[name]], key)[0] - rbds.targets.get(name).log_z


def show(names):
    rows = [
        (
            figures.TITLES[name] + " (warns)" * bool(runs[name]["warnings"]),
            str(rbds.targets.get(name).dim),
            *(
                f"{value:.2f}".replace("-0.00", "0.00").replace("-", "−")
                for value in (
                    -against_log_c(name, "elbo"),
                    against_log_c(name, "eubo"),
                    against_log_c(name, "log_z"),
                    runs[name]["ess"],
                )
            ),
            f"{runs[name]['fit_seconds']:.0f}",
        )
        for name in names
    ]
    page.table(
        ("", "$n$", "gap", r"EUBO − $\log c$", r"error of $\log c$", "ESS", "seconds"),
        rows,
    )


show(tuned)

# %% [markdown]
r"""
The first four are [standard benchmarks](harder_targets.ipynb) of diffusion samplers. GMM-40 has forty modes
in the plane. The funnel narrows to a thin neck. Many-Well has 65,536 modes, and the turned wells are the
same after a rotation. On each, the gap is about a tenth of a nat or less, and $\log c$ is right to 0.02. The
rotation costs nothing, which is what the rule for the axes is meant to achieve. The other two each have a
mode that tempering alone loses: a narrow one in five dimensions, and one side of a string in a hundred.

We built the method while looking at these six targets and at three posteriors. Here are five others, on
which no setting was chosen.
"""

# %% tags=["hide-input"]
show(unseen)
page.claim(
    all(
        -against_log_c(name, "elbo") < 0.105
        and abs(against_log_c(name, "log_z")) < 0.02
        for name in (*tuned, *unseen)
    ),
    "the gap is a tenth or less, and log c is right to 0.02",
)
page.claim(not any(run["warnings"] for run in runs.values()), "no run warns")

# %% [markdown]
r"""
They are as good, and none of these runs warns. But take care with tails as heavy as Student's. Normal
steps do not reach as far out as that target does, so another run may well warn of heavy-tailed weights. No check can see a mode that both tempering and
climbing have missed, and [a later chapter](bound.ipynb) shows such a case.

## Beside the published samplers

The gap is the usual measure in papers on diffusion samplers, so we can set ours beside theirs. The table
has the best ELBO that we found for each target, in the sources that we could open. For GMM-40 and Many-Well
that is the best of fourteen samplers in Table 6 of {cite:t}`kim_sgds`. For the funnel it is CMCD
{cite:p}`vargas_cmcd`, from the results that come with its code. With 128 steps, its gap is 0.34.
"""

# %% tags=["hide-input"]
rows, ratios = [], []
for name, theirs in printed.PUBLISHED.items():
    ours = -against_log_c(name, "elbo")
    gap = rbds.targets.get(name).log_z - theirs.elbo
    cost = f"{theirs.evaluations / 1e6:.0f}" if theirs.evaluations else "–"
    title = f"**{figures.TITLES[name]}**: {theirs.method}"
    rows.append((title, f"{gap:.2f}", theirs.time_steps, cost))
    rows.append(("ours", f"{ours:.2f}", 128, f"{runs[name]['evaluations'] / 1e6:.0f}"))
    ratios.append(gap / ours)
page.table(("", "gap", "time steps", "millions of evaluations"), rows)
page.claim(min(ratios) > 2, "our gap is less than half of theirs on all three")

# %% [markdown]
r"""
Our gap is less than half of theirs on all three, after a few minutes on one core. But this is a comparison
of printed numbers, and the conditions differ. We did not run their code, we made no complete survey, and
their figures are means over several runs where ours is one. We tuned on these targets. We change the units
before we start, and our network needs $\nabla\log\pi$ at each step of each draw, which their best sampler
for Many-Well does not. Nor are we the most sparing: the method of {cite:t}`kim_sgds` itself reaches a gap of
0.40 on GMM-40 with 6 million evaluations, and 2.1 on Many-Well with 20 million.
[The next chapter](dimensions.ipynb) makes a fairer test, by running their losses in our own solver.

## The paper's targets, and the price

Here are the paper's six targets, with the error of the raw draws as a multiple of that of exact ones.
"""

# %% tags=["hide-input"]
names = rbds.targets.PAPER_NAMES
floors = page.values(page.results(map(catalogue.floor, names)), "w1")
ratios = page.values([runs[name] for name in names], "w1") / floors
page.table(
    ("", "$W_1$ / floor", "ESS", "seconds"),
    [
        (
            figures.TITLES[n],
            f"{r:.1f}",
            f"{runs[n]['ess']:.2f}",
            f"{runs[n]['fit_seconds']:.0f}",
        )
        for n, r in zip(names, ratios, strict=True)
    ],
)

# %% [markdown]
r"""
Four are within twice the floor, with no box, and the two mixtures are just beyond that. But is it worth its minutes? Here it stands beside
[`rbds.fit`](refined.ipynb), our sampler that starts from a Gaussian mixture, on one seed each.
"""

# %% tags=["hide-input"]
page.claim(
    [n for n, r in zip(names, ratios, strict=True) if r > 2]
    == ["mixture", "spaced_mixture"]
    and ratios.max() < 2.3,
    "four are within twice the floor, and the two mixtures are just beyond",
)
rivals = {
    name: page.result(
        catalogue.refined(name)
        if name in catalogue.FITTED
        else catalogue.mixture_rival(name)
    )
    for name in (*tuned, *unseen)
    if name in (*catalogue.FITTED, "turned_wells")
}
page.table(
    ("", "ESS", "seconds", "ESS of `rbds.fit`", "its seconds"),
    [
        (
            figures.TITLES[name],
            *(
                text
                for r in (runs[name], rival)
                for text in (f"{r['ess']:.2f}", f"{r['fit_seconds']:.0f}")
            ),
        )
        for name, rival in rivals.items()
    ],
)
page.claim(
    all(r["fit_seconds"] < runs[n]["fit_seconds"] for n, r in rivals.items())
    and [n for n, r in rivals.items() if r["ess"] < runs[n]["ess"] - 0.05]
    == ["turned_wells", "skewed_60"]
    and rivals["turned_wells"]["ess"] < 0.05,
    "rbds.fit is quicker everywhere, and is worse only on the turned wells and Skewed-60",
)

# %% [markdown]
r"""
`rbds.fit` is quicker on all of these, so try it first. The diffusion has the higher ESS on the skewed
target in sixty dimensions, and on the turned wells, where no mixture fits. When it
warns of a low ESS, its advice points here.

## Recap

- The score solves a linear BSDE, so it is a conditional mean, and regression can learn it.
- The same pairs give the slope of the score, and so the right variance for each step.
- Tempering supplies the first end points, and the sampler's own weighted draws improve them.
- On three standard benchmarks, the gap is less than half of the best that we found in print.
- A mode that both tempering and climbing miss is lost without a warning.

## Further reading

Regression on the end value is the *target score matching* of {cite:t}`debortoli`, and {cite:t}`kahouli`
study its best blend with denoising. [Where the ideas come from](../pages/credit.md) has the other
sources. Next we ask [which of all these changes mattered](dimensions.ipynb).
"""
