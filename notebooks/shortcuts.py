# %% [markdown]
r"""
# Less time, more dimensions

`rbds.fit` builds the best proposal that it can. Most users want something else: enough draws, soon.
This chapter builds `rbds.sample`, which fits no more than the draws will repay. On the way we meet
four shortcuts. Each spots a kind of structure, and uses it in place of tempering or training. They
are also what takes the sampler from tens of dimensions to thousands.

> **What you need.** [The refined sampler](refined.ipynb): peaks, components, the triangular map and the KL.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

from rbds import targets
from rbds.draws.weights import effective_share, log_mean
from rbds.experiments import catalogue
from rbds.mcmc.components import Components
from rbds.mcmc.moves import Stride
from rbds.mcmc.starts import find_starts
from rbds.refined.correctors.annealing import Annealing
from rbds.refined.correctors.hamiltonian import Hamiltonian
from rbds.refined.fit import pose
from rbds.refined.mixture.clustering import regress
from rbds.refined.mixture.diagonalisation import diagonalisations
from rbds.refined.proposal import Proposal
from rbds.refined.recipe import Recipe
from rbds.refined.search.product import cover
from rbds.refined.search.stage import find_peaks
from rbds.report import figures, page, tables
from rbds.targets.field import random_walk
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal, normal

page.setup()
rng, titles = seeded(0), figures.TITLES


def peaks_of(log_prob, dim):
    """The function as a density, and a Gaussian at each of its peaks."""
    density, _, cloud, _ = pose(log_prob, dim)
    starts = find_starts(density, cloud, 160, rng)
    return density, find_peaks(density, cloud, starts, Recipe(), rng)[0].components()


def draw(density, proposal, count=4000):
    """Points and log weights, from a proposal with one component."""
    return proposal.draw(density, torch.zeros(count).long(), density.evaluate, rng)


# %% [markdown]
r"""
## What the draws repay

A proposal whose KL is $m$ has an ESS of about $e^{-2m}$. So $n$ effective draws take $ne^{2m}$ real
ones, and even a perfect refit could save only $n\,(e^{2m}-1)$ of them. One more round of fitting
and testing costs about as much as $R=200{,}000$ draws. It can repay only if

$$
\begin{gathered}
n\,(e^{2m}-1) > R, \\
\text{that is,}\quad m > \tfrac12\log(1+R/n).
\end{gathered}
$$

For $n=10{,}000$ that is $m>1.5$, an ESS of 5%. So by cost alone we should stop at a poor fit. But
such weights are too wild to give an honest error bar, and so we never stop above $m\approx0.25$
without some other cure. The network is priced in the same way. It makes every draw slower, and
repays only for very many draws of a costly density. These prices are counts of evaluations and of
arithmetic, never seconds, so a seed still repeats a run.

Nothing is saved on [the checks](trust.ipynb). If they doubt the quick fit, its draws are dropped,
and a full fit makes new ones.

## Variational inference: from the peak to the mass

Our example is Skewed-60, a smooth hill in sixty dimensions. It has one peak, so Laplace's Gaussian
might seem enough. But the hill is a little skewed in every direction, and sixty small errors add
up. The mass lies well to one side of the peak.

We could take particles and match their mean and covariance. That covariance has 1,830 entries, each
with its noise. Gradients do better. The gradient of a Gaussian's log-density is linear,

$$
\nabla\log N(x;\mu,\Sigma) = -\Sigma^{-1}(x-\mu),
$$

so we regress the target's gradient on $x$, and read $\Sigma$ and $\mu$ off the slope and the
intercept. If the target were Gaussian, any 61 points would give it exactly. Only the departure from
a Gaussian makes noise. So we draw from the Gaussian, regress, and repeat. That is
**variational inference** by regression {cite:p}`salimans`.
"""

# %%
skewed = targets.get("skewed_60")
density, fitted = peaks_of(skewed.log_prob, 60)
log_weights = []
for _ in range(5):
    points, log_w = draw(density, Proposal(fitted))
    log_weights.append(log_w)
    fitted = regress(fitted, points, torch.ones_like(log_w), torch.zeros(4000).long())

# %% tags=["hide-input"]
ax = figures.panels(height=2.4)
for values, colour, name in (
    (log_weights[0], figures.OTHER, "at the peak"),
    (log_weights[-1], figures.REFINED, "variational"),
):
    figures.histogram(ax, values - skewed.log_z, np.linspace(-16, 6, 67), colour, name)
figures.label(ax, r"$\log(w/c)$", "density")
page.claim(
    log_weights[-1].std() < 0.7 * log_weights[0].std(), "variational inference helps"
)
page.claim(effective_share(log_weights[-1]) < 0.1, "but it is not enough")

# %% [markdown] tags=["caption"]
r"""
Log weights on Skewed-60, from the Gaussian at the peak and from the variational one. They narrow, but
still span several nats, and under a tenth of the draws are effective.
"""

# %% [markdown]
r"""
## Hamiltonian importance sampling: a corrector with nothing to learn

What is left is skew, which no Gaussian can hold. In local coordinates, write the target as a standard normal
times a remainder, $\pi(y) = N(y)\,e^{r(y)}$. A network could learn $r$. But we already have its
gradient, so let us use that.

Give each draw a momentum $p\sim N(0,I)$. Under the normal law alone, Hamilton's equations make
$(y,p)$ go round in circles, which we can follow exactly. We switch $r$ on little by little, as
kicks to the momentum. Step $i$ of $n$ is

$$
\begin{aligned}
\text{kick:}&\quad p \leftarrow p + \varepsilon\,\beta_i\,\nabla r(y), \\
\text{circle:}&\quad \begin{pmatrix} y \\ p \end{pmatrix} \leftarrow
\begin{pmatrix} y\cos\varepsilon + p\sin\varepsilon \\
p\cos\varepsilon - y\sin\varepsilon \end{pmatrix},
\end{aligned}
$$

where $\beta_i$ rises evenly from near 0 to near 1.

**Its weight is exact.** A step round the circle is a rotation, and a kick is a shear. Both keep volume. So the end
$(y_n,p_n)$ has the same density as the start had, namely $N(y_0)N(p_0)$. We want it to have the
density $\pi(y_n)N(p_n)$, and the weight is the ratio:

$$
w = \frac{\pi(y_n)\,N(p_n)}{N(y_0)\,N(p_0)}.
$$

There is no step to accept or reject {cite:p}`caterini,geffner`.

**Why it works.** Think of a swing. Push it suddenly, and its energy changes by an amount that
depends on where in its arc it was. Lean on it slowly, over a whole period, and those effects cancel.
Now $\log w$ is just minus the change of energy. A skew is an odd function, which averages to zero
around each circle, so a path of about one period removes nearly all of it.

Its rival is annealing {cite:p}`neal_ais`, which also has nothing to learn. We give each the same
number of gradients for a draw.
"""

# %%
budgets = (4, 8, 12, 16)
stride = Stride(fitted.roots, step=0.45, leaps=2)
walks = {
    "Hamiltonian": [
        Proposal(fitted, corrector=Hamiltonian(kicks, angle=0.5)) for kicks in budgets
    ],
    "annealing": [
        Proposal(fitted, corrector=Annealing(n // 2, stride)) for n in budgets
    ],
}
walked = {name: [draw(density, q)[1] for q in qs] for name, qs in walks.items()}

# %% tags=["hide-input"]
ax = figures.panels(height=2.6)
for (name, runs), colour in zip(
    walked.items(), (figures.REFINED, figures.SMC), strict=True
):
    spreads = [float(v.std()) for v in (log_weights[-1], *runs)]
    ax.plot((0, *budgets), spreads, "o-", color=colour, label=name)
figures.label(
    ax, "gradients for each draw", r"standard deviation of $\log w$", ylim=(0, None)
)
ax.set_xticks((0, *budgets))
longest = walked["Hamiltonian"][-1]
error = ((1 / effective_share(longest) - 1) / len(longest)) ** 0.5
assert abs(log_mean(longest) - skewed.log_z) < 4 * error < 0.1
page.claim(
    longest.std() < 0.7 * walked["annealing"][-1].std(),
    "the Hamiltonian corrector is ahead",
)

# %% [markdown] tags=["caption"]
r"""
The spread of the log weights against the price of a draw. The Hamiltonian corrector narrows them much faster than
annealing does, here with two leapfrog steps in each of its stages.
"""

# %% [markdown]
r"""
The argument needs $r$ to be gentle. Against a steep wall the kicks overshoot, and a path needs
short steps and many of them. The fit tries a few lengths and angles, and measures each.

## A product proposal: when the density is a product

Sixteen double wells make 65,536 modes, but they are only sixteen problems in one dimension. If
$\pi(y)=\prod_j f_j(y_j)$ in the local coordinates of some peak, then the line through that peak along axis $j$
shows $f_j$, up to a constant. We tabulate each such slice at 513 points, far into
the tails, and draw each coordinate from its table, as VEGAS does {cite:p}`lepage`.

How do we know a product when we meet one? Take two points, and let them swap some of their
coordinates. For a product, the sum of their two log-densities does not change. That test costs 256
values. Here it passes for a double well times a Cauchy law, and fails once we rotate them.
"""


# %%
def product(x):
    return -((x[:, 0] ** 2 - 2) ** 2) + x[:, 0] / 3 - x[:, 1].square().log1p()


def rotated(x):
    return product(x @ torch.tensor([[0.8, 0.6], [-0.6, 0.8]]).double())


density, peaks = peaks_of(product, 2)
tabulated, _ = cover(density, peaks, rng)
points, log_w = draw(density, Proposal(tabulated))
print(f"{len(tabulated)} component, with an ESS of {effective_share(log_w):.2f}")
print("Rotated:", cover(*peaks_of(rotated, 2), rng))

# %% tags=["hide-input"]
toy = targets.Target("toy", 2, product, box=((-2.6, 2.6), (-6, 6)))
first, second = figures.panels(2, height=2.8, sharey=True)
figures.plane(first, toy, title="two slices through a peak")
first.axvline(float(tabulated.means[0, 0]), color=figures.REFINED)
first.axhline(float(tabulated.means[0, 1]), color=figures.REFINED)
figures.plane(second, toy, points.x[:1500], figures.REFINED, "draws from their tables")
for ax in (first, second):
    ax.set_aspect("auto")
    ax.label_outer()
nodes = torch.linspace(-4, 4, 801).double()
truth = (-((nodes**2 - 2) ** 2) + nodes / 3).logsumexp(0) + np.log(0.01 * np.pi)
assert abs(log_mean(log_w) - truth) < 0.002

# %% [markdown] tags=["caption"]
r"""
Two slices through the higher peak. The horizontal one finds the other well and the vertical one the
heavy tails, so that a single component gives the whole density.
"""

# %% [markdown]
r"""
Real posteriors are seldom products. Many published benchmarks are, because that gives them a known
answer. Keep this in mind when we [run them](harder_targets.ipynb).

## Simultaneous diagonalisation: a hidden path and its scales

Take a random walk $x_t$ with steps of size $\sigma_1$, seen through noise of size $\sigma_2$. Given
those two scales, the path is Gaussian, with the precision matrix

$$
P = Q_1/\sigma_1^2 + Q_2/\sigma_2^2 .
$$

$Q_1$ ties neighbours together, and $Q_2$ ties each point to its datum. As $\sigma_1\to0$ the path
stiffens, and as $\sigma_2\to0$ it clings to the data. So there are two funnels. The triangular map treats one
coordinate at a time, and cannot follow correlations that change like this.

But two such matrices can always be made diagonal together. Factor $Q_1+Q_2=LL^\top$, and let $V$
hold the eigenvectors of $L^{-1}Q_1L^{-\top}$, with eigenvalues $\lambda_j$. In the coordinates
$u=V^\top L^\top x$, the first matrix is $\operatorname{diag}(\lambda_j)$. The two add up to the
identity, so the second is $\operatorname{diag}(1-\lambda_j)$. Each $u_j$ is then independent of the
others, with precision

$$
\lambda_j/\sigma_1^2 + (1-\lambda_j)/\sigma_2^2 ,
$$

which is exactly the triangular map's form. The sampler is not told
$Q_1$ and $Q_2$. It finds the scales, as the coordinates that change many curvatures. Then it measures
the Hessian at two settings of them, and those two matrices serve as well.
"""

# %%
walk = random_walk(15)  # log σ₁, log σ₂, and then the path
density = pose(walk.log_prob, 17).density
rough = 0.1 * normal(rng, 500, 17)  # points with both log scales near -2
rough[:, :2] = 3 * rough[:, :2] - 2
diagonalisation, scales = next(
    diagonalisations(density.evaluate, density.evaluate(rough))
)
print("The scales are coordinates", scales.nonzero()[:, 0].tolist())

# %% tags=["hide-input"]
settings = {r"small $\sigma_1$": [-5.0, -1.0], r"small $\sigma_2$": [-1.0, -5.0]}
axes = figures.panels(4, height=2.1)
for k, (name, logs) in enumerate(settings.items()):
    at = torch.cat([torch.tensor(logs), torch.zeros(15)]).double()
    hessian = torch.autograd.functional.hessian(lambda x: walk.log_prob(x[None])[0], at)
    before, new = (-hessian[2:, 2:]).inverse(), diagonalisation.axes[2:, 2:]
    for ax, cov, when in zip(
        axes[k::2], (before, new.T @ before @ new), ("before", "after"), strict=True
    ):
        correlations = cov / cov.diag().outer(cov.diag()).sqrt()
        ax.imshow(correlations.abs(), cmap="Greens", vmin=0, vmax=1)
        ax.set(title=f"{when},\n{name}", xticks=[], yticks=[])
    assert (correlations - torch.eye(15)).abs().max() < 1e-6

# %% [markdown] tags=["caption"]
r"""
The correlations of the path given its scales, where darker is stronger. They differ between the two
funnels. On the new axes there are none in either, though those were measured far from both.
"""

# %% [markdown]
r"""
After the change of axes and its triangular map, the path is standard normal whatever the scales are. So the mixture has
only two dimensions left to fit. With counts in place of normal data this holds only roughly, and the
new axes must then compete with the other coordinates.

## What each shortcut buys

We make a quick fit with each shortcut on and off, on one seed, and allow no annealing to make up
for the loss.
"""

# %% tags=["hide-input"]
rows, pairs = [], {}
for device, name in catalogue.SHORTCUTS.items():
    pairs[device] = pair = page.results(
        catalogue.shortcut(device, on) for on in (True, False)
    )
    cells = (
        " / ".join(page.number(r[key]) for r in pair) for key in ("ess", "fit_seconds")
    )
    rows.append((device.capitalize(), titles[name], *cells))
page.table(("on / off", "target", "ESS", "seconds to fit"), rows)
for device, factor in (("hamiltonian", 4), ("product", 4), ("diagonalisation", 1.5)):
    on, off = page.values(pairs[device], "ess")
    page.claim(on > factor * off, f"{device} buys ESS")
for device in ("variational", "diagonalisation"):
    on, off = page.values(pairs[device], "fit_seconds")
    page.claim(off > 2 * on, f"{device} buys time")

# %% [markdown]
r"""
The Hamiltonian corrector and the product proposal buy effective draws. Variational inference buys time, and
the diagonalisation buys both. Here, last, is the whole
of `rbds.sample` beside `rbds.fit`, as medians of three seeds.
"""

# %% tags=["hide-input"]
rows = []
for name in catalogue.THRIFTY:
    quick, full = (
        page.results(make(name, seed) for seed in catalogue.THREE_SEEDS)
        for make in (catalogue.sampled, catalogue.refined)
    )
    seconds = (
        float(np.median(page.values(quick, "seconds"))),
        tables.seconds_to_10000(catalogue.refined, name),
    )
    shares = (float(np.median(page.values(runs, "ess"))) for runs in (quick, full))
    rows.append(
        (titles[name], *(" / ".join(map(page.number, p)) for p in (shares, seconds)))
    )
    page.claim(seconds[0] < seconds[1], "rbds.sample is the faster")
page.table(("`sample` / `fit`", "ESS", "seconds to 10,000 effective draws"), rows)

# %% [markdown]
r"""
**So for 10,000 draws, the diffusion is not used at all,** unless the quick fit fails its checks.
That follows from our prices, and is no measurement: by them, training cannot repay fewer than about
156,000 effective draws, however costly the density. It is the right tool for a sampler that you keep, since each of its draws needs one value of the
density and no gradient.

## Exercise
"""

# %% [markdown]
r"""
````{exercise}
:label: ex-hamiltonian
Let $r(y)=\delta y$ in one dimension, so that the target is a normal with mean $\delta$. Switch $r$
on in continuous time, with $\beta=t/T$. Show that for $T=2\pi$ every weight is the same.
````

```{solution-start} ex-hamiltonian
:class: dropdown
```

The motion is $\ddot y=-y+\delta t/T$. Its solution is the free circle, plus
$(\delta/T)(t-\sin t)$. At $t=T=2\pi$ the circle has closed, and the extra term has moved $y$ by
$\delta$ and $p$ by nothing. So a draw of $N(0,1)$ has become one of $N(\delta,1)$ exactly. Half a
period, in contrast, leaves $p$ changed by $2\delta/\pi$, and that is the spread of $\log w$.
"""

# %%
shifted = pose(lambda y: log_normal(y - 1.0), 1).density
standard = Components.single(torch.zeros(1).double(), torch.eye(1).double())
spreads = [
    draw(shifted, Proposal(standard, corrector=Hamiltonian(100, time / 100)))[1].std()
    for time in (np.pi, 2 * np.pi)
]
print(
    f"The spread of log w is {spreads[0]:.1f} after half a period, and {spreads[1]:.1f} after one."
)

# %% tags=["hide-input"]
assert abs(spreads[0] - 2 / np.pi) < 0.03 and spreads[1] < 0.02

# %% [markdown]
r"""
```{solution-end}
```
"""

# %% [markdown]
r"""
## Recap

- `rbds.sample` stops fitting when a better fit would cost more than the draws that it saves.
- **Variational inference** fits a Gaussian from gradients, and **Hamiltonian importance sampling** then
  removes slight skews.
- A **product proposal** reads off a product, and **simultaneous diagonalisation** untangles latent variables
  from their scales.
- Each shortcut only shapes the proposal. The weights stay exact, and the checks still run.

## Further reading

{cite:t}`shahbaba` split a Hamiltonian in the way that our corrector does, and {cite:t}`kleppe` rescales
latent variables. Next we try [harder targets](harder_targets.ipynb).
"""
