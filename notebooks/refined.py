# %% [markdown]
r"""
# The refined sampler

[The mended sampler](mended.ipynb) needs a box and some twenty seconds, and
[the one with no box](adjoint.ipynb) can take minutes. If we want only good draws, and soon, we can give up the BSDE. This chapter builds
`rbds.fit`, the sampler that we recommend for your own models. We take one small target through its
stages, and draw a picture after each.

> **What you need.** [Path weights](weights.ipynb) and the ESS.
"""

# %% tags=["hide-input"]
import numpy as np
import torch
from matplotlib.patches import Ellipse

import rbds
from rbds import targets
from rbds.density.bounds import Bounds
from rbds.draws.weights import effective_share, log_mean
from rbds.experiments import catalogue
from rbds.mcmc.components import Components
from rbds.mcmc.lattice import scan
from rbds.mcmc.starts import examine, starting_cloud
from rbds.refined.checking import reweigh
from rbds.refined.diffusion.kernel import Kernel, Shape
from rbds.refined.diffusion.training import train
from rbds.refined.fit import method
from rbds.refined.mixture.stage import fit_mixture
from rbds.refined.mixture.triangular import fit_triangular
from rbds.refined.proposal import Proposal, propose
from rbds.refined.recipe import Recipe
from rbds.refined.search.stage import search
from rbds.report import figures, page, tables, verdicts
from rbds.tools.checks import seeded
from rbds.tools.randomness import categorical, log_normal, normal

page.setup()
rng, names, titles = seeded(0), targets.PAPER_NAMES, figures.TITLES
quartic = targets.get("quartic")
paper = {name: verdicts.table_2_runs(name, "tuned") for name in names}
refined, alone = (
    {
        name: page.results(make(name, seed) for seed in catalogue.THREE_SEEDS)
        for name in names
    }
    for make in (catalogue.refined, catalogue.mixture_alone)
)

# %% [markdown]
r"""
## The plan

Draw from any density $q$ that we can evaluate, and give each draw the weight $w=\pi/q$. The mean
weight is then $c=\int\pi$, and weighted averages are averages under $\pi$. That is true of every
$q$ that covers $\pi$, but it is useful only if the weights are nearly equal. So the whole task is to
build a good *proposal* $q$. We measure one by its **forward KL
divergence**, or KL for short:

$$
\mathrm{KL}(\pi\,\|\,q) = \mathbb E_\pi[\log w] - \log c .
$$

If $\log w$ is roughly normal, the ESS is about $e^{-2\,\mathrm{KL}}$. A KL of 0.05 is good,
and one of 1 is barely usable.

Here is the puzzle for this chapter. It has a thin curved ridge, and a spot that holds a fifth of
the mass. The sampler will see only this function and its gradient.
"""

# %%
ridge, spot = targets.get("tilted_banana"), torch.tensor([2.0, 5.0]).double()


def log_prob(x):
    return torch.logaddexp(
        ridge.log_prob(x) + np.log(0.8), log_normal(x - spot, 0.15**2) + np.log(0.2)
    )


bounds = Bounds(None, 2, torch.device("cpu"))
cloud = starting_cloud(bounds, init_scale=10.0)
density = examine(log_prob, bounds, True, cloud, rng)

# %% [markdown]
r"""
## 1. Search: from nothing to particles

To fit $q$ we need a rough sample of $\pi$, whose points we call *particles*. The search starts from
a wide *cloud*, which stands in for the paper's box, and uses four tools.

**Multistart BFGS** {cite:p}`nocedal` climbs uphill from many random points of the cloud. At each distinct peak $\mu$ we measure the
curvature $H=-\nabla^2\log\pi$, and put down Laplace's Gaussian $N(\mu, H^{-1})$. Its mass is
$\pi(\mu)/\sqrt{\det H}$, times a constant that all peaks share.

**A lattice scan** looks for the peaks that those climbs miss. A narrow peak has a small *basin*, the region
from which a climb leads to it. But a value costs about a hundredth of a climb. So in up to ten
dimensions we evaluate $\pi$ on a fine lattice, and climb from the points that stand above all their
neighbours. A cheap function gets millions of points, and a costly one thousands.

**Deflation** looks again in the target's own units, which need not be yours. We measure distances in
widths of the widest peak, from the middle of those that are known, and evaluate $\pi$ at thousands
of points, from one width away to a thousand. Where $\pi$ is far above the sum of the peaks' Gaussians,
something unknown may lie near, and BFGS starts there. This is repeated until it finds no more mass.
It is what finds [a narrow mode beside a wide one](#missed-mass) in more dimensions.

**Tempering** {cite:p}`delmoral_smc` finds mass that lies at no peak. It carries particles from a
wide Gaussian $g$ to $\pi$ through the blends $g^{1-\beta}\pi^\beta$. At each rise of $\beta$ it
reweights them, resamples them, and moves them by Hamiltonian Monte Carlo. It is skipped if draws
around the peaks already show that there is nothing else to find.
"""

# %%
tops = scan(density, cloud, 2**14, rng)  # a small one, for the picture
found = search(density, cloud, Recipe(), rng)
particles = found.sample.resample(1500, rng).x

# %% tags=["hide-input"]
toy = targets.Target("toy", 2, log_prob, box=((-8, 4), (-2, 9)))


def ellipses(ax, components, colour):
    """Two standard deviations of each component."""
    for mean, root in zip(components.means, components.roots, strict=True):
        axes, widths, _ = np.linalg.svd(root.numpy())
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        ax.add_patch(
            Ellipse(
                mean.tolist(),
                *4 * widths,
                angle=angle,
                fill=False,
                color=colour,
                lw=1.1,
            )
        )


first, second, third = figures.panels(3, height=2.5, sharey=True)
figures.plane(first, toy, title="tops of a scan")
first.plot(*tops.T, "x", color=figures.REFINED, markersize=4)
figures.plane(second, toy, title="peaks")
ellipses(second, found.peaks, figures.REFINED)
figures.plane(third, toy, particles, figures.REFINED, "particles")
for ax in (second, third):
    ax.set_ylabel("")
page.claim(len(found.peaks) == 2, "the search finds two peaks")
page.claim(
    abs(((particles - spot).norm(dim=1) < 1).double().mean() - 0.2) < 0.06,
    "the spot has about its share of the particles",
)

# %% [markdown] tags=["caption"]
r"""
The search in three pictures, over the target's contours. The scan's tops lie in the spot and along
the ridge. Their climbs end at two peaks, each shown with its Gaussian. The particles follow the
ridge far beyond that Gaussian.
"""

# %% [markdown]
r"""
## 2. Mixture: from particles to components

Next we fit a Gaussian mixture to the particles, by expectation–maximisation:

$$
q(x) = \sum_k m_k\,N(x;\mu_k, L_kL_k^\top).
$$

We try 1, 2, 4, … components, and judge each mixture on particles that it has not seen, with a
charge for its size. Then we take a better sample, by weighting the mixture's own draws together
with Markov chains, and fit again. To keep the pictures plain we allow only eight components here,
and no change of coordinates.
"""

# %%
recipe = Recipe(most_components=8, triangular=False, arcsinh=False)
sample, mixture = found.sample, None
for _ in range(3):
    mixture = fit_mixture(density, sample, mixture, True, recipe, rng)
    sample = reweigh(density, mixture.proposal, sample, recipe, rng)
components = mixture.components

# %% [markdown]
r"""
The mixture does a second job. Its *responsibilities*

$$
r_k(x) = m_k\,N(x;\mu_k, L_kL_k^\top)\,/\,q(x)
$$

sum to one at every $x$. So they cut the target into *pieces* $\pi r_k$ that add up to $\pi$ exactly,
however poor the mixture is. We look at piece $k$ in the coordinates $y=L_k^{-1}(x-\mu_k)$, which we
call its **local coordinates**. If $q$ were perfect, every piece would be standard normal in them. This map
is the Warp-U transformation of {cite:t}`wang_warp`.
"""

# %%
x = mixture.proposal.renew(density, sample.resample(30_000, rng), 4, rng).x
labels = components.assign(x, rng)  # component k, with probability r_k(x)
y = components.to_local(x, labels)

# %% tags=["hide-input"]
kurtosis = torch.stack(
    [y[labels == k].pow(4).sum(1).mean() for k in range(len(components))]
)
worst = int((kurtosis * (components.masses > 0.02)).argmax())
first, second = figures.panels(2, height=3.1)
figures.plane(first, toy, x[labels == worst][:600], figures.REFINED, "the components")
ellipses(first, components, figures.OTHER)
second.scatter(*y[labels == worst][:1500].T, s=3, color=figures.REFINED, linewidths=0)
second.add_patch(Ellipse((0, 0), 4, 4, fill=False, color=figures.OTHER))
figures.label(
    second,
    "$y_1$",
    "$y_2$",
    "one piece, in local coordinates",
    xlim=(-4, 4),
    ylim=(-4, 4),
    aspect="equal",
)

# %% [markdown] tags=["caption"]
r"""
The components as ellipses, and the particles of one piece. In its local coordinates the ellipse becomes a
circle. The piece has the right centre and spread there, but it is not quite normal.
"""

# %% [markdown]
r"""
## 3. Diffusion: from a normal to a piece

What is left of each piece is a job for the paper's idea: noise the piece until it is standard
normal, and learn to run that backwards. One small network serves all the components, as their label is
among its inputs. {cite:t}`tran` also learn a diffusion for each mode, and then reweight.

**The score is a conditional mean.** With particles $y_0$ at hand, we need no BSDE. Let
$y = \alpha y_0 + \sigma\varepsilon$ have the density $p$, and write $\pi_k$ for the piece. Then

$$
\begin{aligned}
\nabla\log p(y) &= \mathbb E\bigl[-\varepsilon/\sigma \mid y\bigr] \\
&= \mathbb E\bigl[\nabla\log\pi_k(y_0)/\alpha \mid y\bigr].
\end{aligned}
$$

Least squares on the first form is denoising score matching {cite:p}`vincent`. Its minimum is the
true score, with no [pull towards flatness](algorithm.ipynb).

**Use the target's score.** The second form is target score matching {cite:p}`debortoli`. It is
precise at low noise, just where the first is not, so the two can be blended {cite:p}`kahouli`. We
give the first the share $\sigma^2/(\alpha^2/F+\sigma^2)$, where $F$ is the mean squared score. At a
hard edge the second form is false, so the sampler tests for one and then drops it.

**Learn the variance** {cite:p}`gritsaev`. The steps run down a ladder of noise levels. One rung up
is exactly $N(ay, v)$. One rung down, given $y$, has

$$
\begin{aligned}
\text{mean} &= \bigl(y + v\,\nabla\log p(y)\bigr)/a, \\
\text{variance} &= v\,\bigl(1 + v\,\partial^2\log p(y)\bigr)/a^2
\end{aligned}
$$

in each coordinate. So a true reverse step is narrower than Euler's where $\log p$ is concave. The
covariance of the two estimates above gives that curvature, with no second derivative. The network
gives a `shift` of the mean and a `stretch` of the log standard deviation, and both start at zero.
"""

# %% tags=["remove-input"]
page.source(Kernel.loss)

# %% [markdown]
r"""
## 4. Weights: what makes it exact

A draw picks component $k$ with probability $m_k$. It starts from a normal $y_n$ at the top of the
ladder, takes the learned steps $b$ down to $y_0$, and leaves the local coordinates: $x=\mu_k+L_ky_0$. As in
[Path weights](weights.ipynb), we compare that path with the one that noising would have made, whose
steps $f$ we know exactly:

$$
w = \frac{\pi(x)\,r_k(x)\det L_k}{m_k}\;
\frac{\prod_i f(y_{i+1}\mid y_i)}{N(y_n)\prod_i b(y_i\mid y_{i+1})}.
$$

The first factor holds the piece, as a density of $y_0$. Averaging the second over paths leaves
the mass of that piece, and averaging over $k$ adds the pieces up to $c$. The kernel's `draw` returns all of
$\log w$ but $\log\pi$ and $\log m_k$.
"""

# %% tags=["remove-input"]
page.source(Kernel.draw)

# %% [markdown]
r"""
The weights stay exact with any components and any network. Here are two careless components and no
training.
"""

# %%
careless = Components(
    torch.tensor([0.5, 0.5]).double(),
    torch.tensor([[-0.5, 0], [0.7, 0.2]]).double(),
    torch.eye(2).double().repeat(2, 1, 1),
)
untrained = Kernel(
    Shape(levels=8, width=16, coordinate_width=0, learn_variance=True),
    torch.ones(2, 2),
    0.3,
    rng,
)
labels = torch.arange(50_000) % 2
x, log_ratio = propose(careless, untrained, labels, rng)
log_w = quartic.log_prob(x) + log_ratio + np.log(2)
print(
    f"The log of the mean weight is {log_mean(log_w):.2f}, "
    f"and log c is {quartic.log_z:.2f}."
)

# %% tags=["hide-input"]
assert abs(log_mean(log_w) - quartic.log_z) < 0.03
assert (
    abs(log_mean(log_w - careless.log_share(x, labels)) - quartic.log_z) > 0.5
)  # r_k is needed

# %% [markdown]
r"""
Training only makes the weights more even. Back on the puzzle, we train the network for our eight
components, and look at the weights after each stage.
"""

# %%
trained, _, steps = train(
    density, mixture.proposal, len(components), sample, recipe, rng
)
stages = {
    "peaks": Proposal(found.peaks),
    "mixture": mixture.proposal,
    "mixture and diffusion": trained,
}
log_weights = {
    name: q.draw(density, categorical(rng, q.masses, 20_000), density.evaluate, rng)[1]
    for name, q in stages.items()
}

# %% tags=["hide-input"]
for ax, (name, values) in zip(
    figures.panels(3, height=2.3, sharey=True), log_weights.items(), strict=True
):
    figures.histogram(ax, values, np.linspace(-3, 3, 91), figures.REFINED, "")
    figures.label(ax, r"$\log w$", "density", name, yscale="log", ylim=(5e-4, 20))
    ax.label_outer()
spreads = [float(v.quantile(0.95) - v.quantile(0.05)) for v in log_weights.values()]
page.claim(spreads[0] > spreads[1] > spreads[2], "each stage narrows the weights")
page.claim(effective_share(log_weights["mixture"]) > 0.3, "the mixture is usable")

# %% [markdown] tags=["caption"]
r"""
Histograms of the log weights after the search, the mixture and the diffusion, on a logarithmic
scale. Here c is 1, so a perfect proposal would put them all at zero. Each stage narrows them.
"""

# %% [markdown]
r"""
## When no mixture will do: better coordinates

A hierarchical model has a *funnel*. Say that eight effects $\theta_j$ scatter by $\tau$ around a
mean $\mu$. As $\tau\to0$ they crowd together without limit, so a mixture would need a component for
every scale. Users are told to rewrite such a model in terms of $(\theta_j-\mu)/\tau$
{cite:p}`gorinova`. The fit finds a change of that kind by itself. It measures each coordinate
from a centre, in units of a spread, and both depend on a few *parent* coordinates:

$$
u_j = (x_j - m_j)\,/\,s_j .
$$

Parents come before their children, so this is a **triangular map** {cite:p}`parno_mpart`. It is easy to
invert, and its Jacobian is $\prod_j 1/s_j$. For $m$ and $s$ we borrow the form that a normal prior
and a normal likelihood give:

$$
\frac1{s^2} = \frac1{s_1^2}+\frac1{s_2^2}, \qquad
m = s^2\Bigl(\frac{m_1}{s_1^2}+\frac{m_2}{s_2^2}\Bigr),
$$

with $m_1$ and $m_2$ quadratic in the parents, and $\log s_1$ and $\log s_2$ linear. For the eight
schools that is exact, with $m_1=\mu$ and $s_1=\tau$. An exact form holds where no particle has been.
To test that, we hide the funnel's neck from the fit.
"""

# %%
schools = targets.get("centred_schools")  # eight effects, then μ, then log τ
x = schools.sample(30_000, seed=0)
shallow = x[x[:, 9] > -1][:3000]
seen = examine(
    schools.log_prob,
    ten := Bounds(None, 10, x.device),
    True,
    starting_cloud(ten, 10.0),
    rng,
).evaluate(shallow)
triangular = fit_triangular(seen, ranks=torch.arange(10).flip(0))
u, _ = triangular.straighten(x)

# %% tags=["hide-input"]
hidden = x[:, 9] <= -1
views = {r"$\theta_1-\mu$": x[:, 0] - x[:, 8], "$u_1$": u[:, 0]}
for ax, (name, values), title in zip(
    figures.panels(2, height=2.8, sharey=True),
    views.items(),
    ("before", "after"),
    strict=True,
):
    for rows, colour, text in (
        (~hidden, figures.OTHER, "seen"),
        (hidden, figures.REFINED, "hidden"),
    ):
        ax.scatter(
            values[rows][:2000],
            x[rows, 9][:2000],
            s=3,
            color=colour,
            linewidths=0,
            label=text,
        )
    figures.label(ax, name, r"$\log\tau$", f"{title} the map", ylim=(-8, 4))
    ax.label_outer()
ax.get_legend().remove()
assert (u[x[:, 9] < -4, :8].std() - 1).abs() < 0.08

# %% [markdown] tags=["caption"]
r"""
Exact draws of the centred eight schools, before and after the triangular map. It was fitted only to the upper
points. It straightens the hidden neck below them too.
"""

# %% [markdown]
r"""
Three more changes of coordinates compete in the same way.

- Learned **non-centring**, $u_j = x_j\,e^{a_j\cdot h} - b_j(h)$, is for models in which a few scales $h$
  govern many tightly correlated coordinates, as in a Gaussian process.
- The **arcsinh map**, $z_j=\operatorname{asinh}((u_j-c_j)/d_j)$, draws in a heavy or skewed margin.
- [**Simultaneous diagonalisation**](shortcuts.ipynb) gives the triangular map new axes, for a hidden
  path or a set of random effects.

The components then live in the new coordinates, and the Jacobian joins the weight.

## The whole method

Here is the package's own code. We have met `search`, `fit_mixture` and `train`. `reweigh`, `defend` and `diagnose` look for mass that the
proposal misses, and are the subject of [the next chapter](trust.ipynb). `at_lost_peaks` gives a component
back to a peak that the particles have lost, and `last_refit` takes the noise out of a nearly perfect mixture.
`will_do` and `easy` spare work that would not
repay, as [a later chapter](shortcuts.ipynb) explains.

The diffusion is one kind of **corrector**: something that moves the mixture's draws nearer to $\pi$, and
keeps their weights exact. If the proposal is still rough, `add_corrector` tries two others. Its last resort
is annealed importance sampling {cite:p}`neal_ais`, which has nothing to learn, but costs up to a thousand
gradients for each draw.
"""

# %% tags=["remove-input"]
page.source(method)

# %% tags=["nbval-ignore-output"]
rbds.fit(log_prob, dim=2, progress=False).sample(20_000, seed=1)

# %% [markdown]
r"""
## What the network can do by itself

The table starts from a single Gaussian, with no change of coordinates, and adds the parts in turn.
Each cell is the ESS on one seed.
"""

# %% tags=["hide-input"]
ladder = {
    rung: page.results(
        catalogue.refined(name, 0, **changes) for name in catalogue.LADDER_TARGETS
    )
    for rung, changes in catalogue.LADDER.items()
}
first = [
    "the paper's sampler, tuned",
    *(
        paper[name][0]["ess"] if name in paper else "–"
        for name in catalogue.LADDER_TARGETS
    ),
]
page.table(
    ("ESS", *(titles[name] for name in catalogue.LADDER_TARGETS)),
    [first, *([rung, *page.values(runs, "ess")] for rung, runs in ladder.items())],
)

# %% tags=["remove-input"]
_, denoising, with_scores, with_variance, full, untrained = (
    page.values(runs, "ess") for runs in ladder.values()
)
page.claim(
    ((with_scores - denoising < 0.1) == [True, True, False, True]).all(),
    "the target's score adds little, but on the rings",
)
page.claim(
    (with_variance > with_scores)[:3].all(),
    "the learned variance helps in the plane",
)
page.claim(
    (untrained > with_variance).all() and (full - untrained < 0.1).all(),
    "the mixture does most of the work",
)

# %% [markdown]
r"""
Read the table downwards, and remember that it is one seed. The target's score adds little in so few
dimensions, except on the rings. The learned variance helps in the plane. No network in a single component learns the funnel.

The last row is the important one. With no training, the sampler is just importance sampling from
the Gaussian mixture, in its new coordinates. We call that **the mixture alone**. It beats
every row that has a network and a single Gaussian.

## The result, and whose it is

So on the paper's targets, most of the credit goes to the mixture. For five of them, the fit finds
that the mixture is good enough, and never trains. Here are the three that are no Gaussian mixtures
themselves.
"""

# %% tags=["hide-input"]
trained_on = [name for name in names if page.values(refined[name], "train_steps").any()]
page.claim(
    trained_on == ["rings"],
    "five of the six targets train no step",
)
for row, name in zip(
    figures.panels(4, 3, height=1.7, sharey="row"),
    ("quartic", "banana", "rings"),
    strict=True,
):
    target = targets.get(name)
    samples = {
        "paper's, tuned": (paper[name][0]["points"], figures.TUNED),
        "mixture alone": (alone[name][0]["points"], figures.OTHER),
        "rbds.fit": (refined[name][0]["points"], figures.REFINED),
        "exact": (target.sample(3000, seed=0), figures.EXACT),
    }
    for ax, (title, (points, colour)) in zip(row, samples.items(), strict=True):
        ax.scatter(*np.asarray(points)[:2000].T, s=1.5, color=colour, linewidths=0)
        ax.set(
            xlim=target.box[0], ylim=target.box[1], title=title * (name == "quartic")
        )
    row[0].set_ylabel(titles[name])

# %% [markdown] tags=["caption"]
r"""
Raw draws from the paper's sampler, the mixture alone, the refined sampler and an exact sampler. No
weights are used. By eye there is little to choose between them, which is why we measure.
"""

# %% [markdown]
r"""
In the table, each cell gives the mixture alone, and then the whole of
`rbds.fit`.
"""

# %% tags=["hide-input"]
rows, costs = [], []
for name in names:
    pair, floor = (alone[name], refined[name]), tables.floor(name)[2] / 2
    ess, over_floor = (
        [np.median(page.values(runs, key)) / unit for runs in pair]
        for key, unit in (("ess", 1), ("w1", floor))
    )
    errors = [
        np.abs(page.values(runs, "log_z") - targets.get(name).log_z).max()
        for runs in pair
    ]
    page.claim(
        over_floor[0] < 2.5 and over_floor[1] < 1.5 and max(errors) < 0.01,
        "both are near the floor",
    )
    page.claim(ess[1] - ess[0] < 0.1, "the network adds little to the ESS")
    cells = zip((ess, over_floor, errors), (".2f", ".1f", ".4f"), strict=True)
    rows.append(
        (
            titles[name],
            *(f"{first:{form}} → {second:{form}}" for (first, second), form in cells),
        )
    )
    medians = [
        np.median(page.values(refined[name], key))
        for key in ("fit_seconds", "train_steps", "evaluations")
    ]
    costs.append(
        (titles[name], f"{medians[0]:.1f}", *(f"{count:,.0f}" for count in medians[1:]))
    )
page.table(("3 seeds", "ESS", "raw $W_1$ / floor", r"worst error of $\log c$"), rows)
page.table(
    ("", "seconds", "training steps", "evaluations"), costs, folded="The cost of a fit"
)

# %% [markdown]
r"""
On the rings, the network adds a per cent or two to the ESS. The quartic is a product of its
margins, which the fit [reads off directly](shortcuts.ipynb). Most of the evaluations are the lattice scans'
cheap values. Each run makes 24,000 draws, and $W_1$ is averaged over blocks of 6,000. Times
are on one core. The network earns its place [in more dimensions](harder_targets.ipynb), where no
mixture fits.
"""

# %% [markdown]
r"""
## Exercises
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-blend
For a target $N(0, 1/F)$, show that the blend of the two score estimates has no noise at all.
````

```{solution-start} ex-blend
:class: dropdown
```

The blend is $-(\sigma\varepsilon + \alpha y_0)/(\alpha^2/F + \sigma^2)$. That depends on $y$ alone,
and is the exact score.
"""

# %%
F, alpha, sigma = 9.0, 0.8, 0.6
clean, noise = normal(rng, 2, 1000) * torch.tensor(
    [[F**-0.5], [1.0]], dtype=torch.float64
)
variance = alpha**2 / F + sigma**2
blend = torch.lerp(-F * clean / alpha, -noise / sigma, sigma**2 / variance)
gap = (blend + (alpha * clean + sigma * noise) / variance).abs().max()
print(f"The blend is within {gap:.6f} of the exact score.")

# %% tags=["hide-input"]
assert gap < 1e-9

# %% [markdown]
r"""
```{solution-end}
```

````{exercise}
:label: ex-untrained
An untrained network keeps the standard normal exactly, so the second factor of the weight is
$1/N(y_0)$. Show that the weight is then $\pi(x)/q(x)$, whichever component was picked.
````

```{solution} ex-untrained
:class: dropdown
The density of $x$ under component $k$ is $N(y_0)/\det L_k$. So $r_k(x) = m_k N(y_0)/(q(x)\det L_k)$.
Put that into the weight, and all but $\pi/q$ cancels.
```
"""

# %% [markdown]
r"""
## Recap

1. **Search** with multistart BFGS, a lattice scan, deflation and tempering, to get particles.
2. Fit a **mixture** to them, in new coordinates if that helps. It cuts $\pi$ into pieces.
3. Train a **diffusion** that takes a normal to each piece, in its local coordinates.
4. **Weight** each draw by its whole path. That is exact, whatever the first three steps did.

On the paper's six targets, the mixture alone does nearly as well.

## Further reading

[Where the ideas come from](../pages/credit.md) compares each part with its source. Next we ask
[when the draws can be trusted](trust.ipynb).
"""
