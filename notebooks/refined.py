# %% [markdown]
r"""
# How it works

`rbds.sample` and `rbds.fit` share one method, which this book calls *the refined sampler*. It is
importance sampling. Draw from a density $q$, called the *proposal*, and give each draw the weight
$w=\pi/q$. The mean weight is then $c=\int\pi$, and weighted averages are averages under $\pi$. That is
useful only if the weights are nearly equal, so the whole task is to build a good proposal. We judge one by
its Kullback–Leibler divergence, or **KL**:

$$
\mathrm{KL}(\pi\,\|\,q) = \mathbb E_\pi[\log w] - \log c .
$$

If $\log w$ is roughly normal, the ESS is about $e^{-2\,\mathrm{KL}}$. The proposal is built in three
stages, and then [checked](trust.ipynb). `rbds/ladder/method.py` calls them in turn. Each stage has several parts, which we call *devices*.
"""

# %% tags=["hide-input"]
import numpy as np
import torch
from matplotlib.patches import Ellipse
from scipy import stats

from rbds import targets
from rbds.bench.black_boxes import shells
from rbds.draws.weights import effective_share, log_mean
from rbds.experiments import catalogue
from rbds.ladder import cost_model
from rbds.ladder.checking import reweigh
from rbds.ladder.diffusion.kernel import Kernel, Shape
from rbds.ladder.diffusion.training import train
from rbds.ladder.gradient_free.amis import Amis
from rbds.ladder.gradient_free.fitting import refit, widened
from rbds.ladder.mixture.stage import fit_mixture
from rbds.ladder.problem import pose
from rbds.ladder.proposal import Proposal, propose
from rbds.ladder.recipe import Recipe
from rbds.mcmc.components import Components
from rbds.mcmc.search import search
from rbds.report import figures, page
from rbds.tools.randomness import categorical, log_normal

page.setup()
titles, spot = figures.TITLES, torch.tensor([0.0, 4.0]).double()


def log_prob(x):  # c = 1
    ridge = log_normal(x[:, :1], 1.3**2) + log_normal(
        x[:, 1:] - x[:, :1] ** 2 / 2, 0.35**2
    )
    return torch.logaddexp(
        ridge + np.log(0.8), log_normal(x - spot, 0.3**2) + np.log(0.2)
    )


def log_weights(proposal, count):
    labels = categorical(rng, proposal.masses, count)
    return proposal.draw(density, labels, density.evaluate, rng)[1]


def ellipses(ax, components, colour):
    for mean, root in zip(components.means, components.roots, strict=True):
        axes, widths, _ = np.linalg.svd(root.numpy())
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        look = {"facecolor": (*colour, 0.3), "edgecolor": colour, "lw": 1.2}
        ax.add_patch(Ellipse(mean.tolist(), *4 * widths, angle=angle, **look))


density, _, cloud, rng = pose(log_prob, 2)
recipe = Recipe(most_components=4, triangular=False, arcsinh=False)
found = search(density, cloud, recipe.plan, rng)
sample, mixture = found.sample, None
for _ in range(3):
    mixture = fit_mixture(density, sample, mixture, True, recipe, rng)
    sample = reweigh(density, mixture.proposal, sample, recipe, rng)
trained, *_ = train(
    density, mixture.proposal, len(mixture.components), sample, recipe, rng
)

toy = targets.Target("toy", 2, log_prob, box=((-4, 4), (-1.5, 6.5)))
top, bottom = figures.panels(3, 2, height=2.15, sharey="row", height_ratios=[1.4, 1])
stages = {
    "1. search": (Proposal(found.peaks), figures.MALA),
    "2. mixture": (mixture.proposal, figures.OTHER),
    "3. corrector": (trained, figures.REFINED),
}
spreads = []
for above, below, (title, (q, colour)) in zip(top, bottom, stages.items(), strict=True):
    points, log_w = q.draw(
        density, categorical(rng, q.masses, 20_000), density.evaluate, rng
    )
    figures.plane(above, toy, points.x[:1200] if q.corrector else None, colour, title)
    if not q.corrector:
        ellipses(above, q.components, colour)
    figures.histogram(below, log_w, np.linspace(-2, 2, 61), colour, "")
    below.set(xlabel=r"$\log w$", yticks=[])
    spreads.append(log_w.quantile(0.95) - log_w.quantile(0.05))
for ax in top[1:]:
    ax.set_ylabel("")
page.claim(len(found.peaks) == 2, "the search finds two peaks")
page.claim(spreads[0] > spreads[1] > spreads[2], "each stage narrows the weights")

# %% [markdown] tags=["caption"]
r"""
The three stages on a curved ridge with a spot, and the log weights after each. The search puts a
Gaussian at each peak. The mixture, held here to four Gaussians, follows the ridge. The corrector bends
its draws to the target's contours. A perfect proposal would put every log weight at zero.
"""

# %% [markdown]
r"""
## 1. The search

The search starts from the prior, or from a wide Gaussian whose size is `init_scale`. It ends with a rough
sample of $\pi$, whose points we call *particles*. Every sampler of this book that takes gradients shares it:
`rbds.bsde.fit` trains on its particles, and the two samplers with a box check their draws against them.
Its files are in `rbds/mcmc/`, and here is the whole of it.
"""

# %% tags=["remove-input"]
page.source(search)

# %% [markdown]
r"""
These are its devices. The last two are in `rbds/ladder/mixture/`, and only the refined sampler passes them in, as its `shortcut`.

| Device | What it does |
|---|---|
| Multistart BFGS {cite:p}`nocedal`, `multistart.py` | It climbs from many random points, and puts a Gaussian with the right curvature at each peak. |
| Lattice scan {cite:p}`tgo`, `lattice.py` | In up to ten dimensions, it finds narrow peaks by climbing from the points of a fine lattice that stand above their neighbours. |
| Deflation, `deflation.py` | It probes around the known peaks, in their own units, and climbs from wherever $\pi$ is far above their Gaussians. |
| Tempering {cite:p}`delmoral_smc`, `tempering.py` | If the peaks do not explain $\pi$, it carries particles there from a wide Gaussian. |
| Repair, `tempered_sample.py` | It weighs each peak by importance sampling, and gives particles to any that the tempering lost. |
| Variational inference {cite:p}`salimans`, `shortcut.py` | It moves a Gaussian from a skewed peak to the mass, by regressing the score on $x$. |
| Product proposal {cite:p}`lepage`, `product.py` | If $\pi$ is a product around a peak, it draws each coordinate from a table. |

## 2. The mixture

Next we fit a mixture of Gaussians to the particles. Each Gaussian is a *component*, with a mass $m_k$:

$$
q(x) = \sum_k m_k\,N(x;\mu_k, L_kL_k^\top).
$$

We try 1, 2, 4, … components, and judge each mixture on particles that it has not seen. Then we pool its
draws with the ends of Markov chains, and fit again. No small mixture fits a funnel, so the fit also tries
changes of coordinates, whose Jacobians join the weight. These files are in `rbds/ladder/mixture/`.

| Device | What it does |
|---|---|
| Triangular map {cite:p}`parno_mpart`, `triangular.py` | It straightens funnels and ridges, by giving each coordinate a centre and a spread that depend on earlier ones. |
| Non-centring {cite:p}`gorinova`, `noncentring.py` | It divides out a few scales that govern many correlated coordinates. |
| Simultaneous diagonalisation {cite:p}`kleppe`, `diagonalisation.py` | It finds axes along which hidden variables are independent, whatever their scales are. |
| Arcsinh map, `arcsinh.py` | It draws in a heavy or skewed tail. |
| Defensive components {cite:p}`hesterberg`, `defensive.py` | They cover the places where [chains find the mixture thin](trust.ipynb). |

## 3. The corrector

A *corrector* moves the mixture's draws nearer to $\pi$, and keeps their weights exact. Let $r_k(x)$ be the
share of $q(x)$ that comes from component $k$. These shares sum to one, so they cut the target into
*pieces* $\pi r_k$. If $q$ were perfect, each piece would be standard normal in its component's own coordinates,
$y=L_k^{-1}(x-\mu_k)$ {cite:p}`wang_warp`. So a corrector has only to carry a standard normal to something
that is nearly one. There are three, in `rbds/ladder/diffusion/` and `rbds/ladder/correctors/`.

**The diffusion** is all that remains of the paper's idea. It noises each piece until it is normal, and one small
network learns to reverse that. With particles at hand, it needs no BSDE. It learns the mean and variance of each step
by regression, much as [the sampler with no box](adjoint.ipynb) does. That uses the
target's score too {cite:p}`debortoli`, except at a hard edge, where it would mislead. The network is not tried in more than 128 dimensions.

A draw picks a component, starts from a normal $y_n$, and takes the learned steps $b$ down to $y_0$. As in
[the chapter on weights](weights.ipynb), we compare that path with the noising steps $f$:

$$
\begin{aligned}
w = {}& \frac{\pi(x)\,r_k(x)\det L_k}{m_k} \\
&\times \frac{\prod_i f(y_{i+1}\mid y_i)}{N(y_n)\prod_i b(y_i\mid y_{i+1})}.
\end{aligned}
$$

Averaging over the paths leaves the mass of piece $k$, and averaging over $k$ adds the pieces up to $c$. This holds for
any components and any network, as we can check on the quartic with two careless components and no training.
"""

# %% tags=["hide-input"]
quartic, labels = targets.get("quartic"), torch.arange(50_000) % 2
careless = Components(
    torch.tensor([0.5, 0.5]).double(),
    torch.tensor([[-0.5, 0], [0.7, 0.2]]).double(),
    torch.eye(2).double().repeat(2, 1, 1),
)
shape = Shape(levels=8, width=16, coordinate_width=0, learn_variance=True)
x, log_ratio = propose(careless, Kernel(shape, torch.ones(2, 2), 0.3, rng), labels, rng)
log_w = quartic.log_prob(x) + log_ratio + np.log(2)
print(f"The weights give log c = {log_mean(log_w):.2f}. It is {quartic.log_z:.2f}.")
assert abs(log_mean(log_w) - quartic.log_z) < 0.03
without_shares = log_w - careless.log_share(x, labels)
assert abs(log_mean(without_shares) - quartic.log_z) > 0.5

# %% [markdown]
r"""
**Hamiltonian importance sampling** {cite:p}`caterini,geffner` has nothing to learn. It gives each draw a normal
momentum $p$, and follows Hamilton's equations while the density changes slowly from the normal to the piece $\pi_k$.
That motion keeps volume, so the weight is simply

$$
w = \frac{\pi_k(y_{\rm end})\,N(p_{\rm end})}{m_k\,N(y_{\rm start})\,N(p_{\rm start})}.
$$

It costs about ten gradients a draw, and removes slight skews. Near a steep wall it needs more.

**Annealed importance sampling** {cite:p}`neal_ais` is the last resort. It suits any model, but costs up to a
thousand gradients a draw, and is not tried in more than 256 dimensions.

## How `rbds.sample` saves time

A perfect proposal would save about $n\,(e^{2\,\mathrm{KL}}-1)$ draws on the way to $n$ effective ones. We price one
more round of fitting at 200,000 draws, and `rbds.sample` stops when a round cannot repay that. But it aims for a KL
of 0.25 at most, since wilder weights give no honest error bar. If the checks then find fault, it drops the draws and
makes a full fit. The prices are counts and not seconds, so a seed still repeats a run.

By the same prices, training the diffusion cannot repay fewer than about {glue:text}`repaying` effective draws,
however costly the density is. That is a rule of ours, and not a measurement.

(without-gradients)=
## Without gradients

With `numpy=True`, each call may be costly, so the fit throws no value away, and trains no diffusion. The code is in
`rbds/ladder/gradient_free/`.

It works in rounds, of which round $t$ takes $n_t$ draws from a proposal $q_t$. Every draw so far gets the weight
$\pi/\sum_t n_tq_t$, which is large only where no round went. This is **adaptive multiple importance sampling**
{cite:p}`cornuet_amis`. Since each proposal depends on earlier draws, those weights have a small bias. So they serve
only for fitting, and your draws come from a last round that stands alone.

The first rounds aim at the prior times a small power of the likelihood. The power then rises to one, which only
reweights the stored values. A narrow mode can be lost on the way, so BFGS climbs by finite differences from high
points that the mixture does not cover. Draws beyond the ends of the sample then follow any long ridge.

If the ESS is still under a half, a small network learns to guess the weight, as $a(x)$. We call it a **screen**, and
take the idea from nautilus {cite:p}`lange_nautilus`. For each draw we make 64 candidates, pick one with
probability proportional to its guess, and call the density only there. If $\bar a$ is the mean guess, its weight is

$$
w = \frac{\pi(x)}{q(x)}\,\frac{\bar a}{a(x)} .
$$

The guesses cancel when we average over the pick, so any network gives the right mean {cite:p}`talbot_ris`. We test
that on two hollow spheres in four dimensions, with a control whose network is shifted sideways.
"""

# %% tags=["hide-input", "nbval-ignore-output"]
spheres = shells(4)
density, _, prior, rng = pose(spheres.log_likelihood, prior=spheres.prior, numpy=True)
amis, betas, mixture = Amis.empty(prior).after(density, prior, 2000, rng), [0.0], None
while betas.count(1.0) < 4:
    betas.append(amis.coldest(betas[-1], 400))
    mixture = refit(
        density, amis, betas[-1], mixture, Recipe(diagonalisation=False), rng
    )
    amis = amis.after(density, plain := widened(mixture, 0.2), 1000, rng)
screened = amis.screened(plain, rng)
shifted = screened.screen._replace(centre=screened.screen.centre + 0.1)
proposals = {
    "no screen": plain,
    "screen": screened,
    "shifted screen": screened._replace(corrector=shifted),
}
rows = []
for name, proposal in proposals.items():
    log_w = log_weights(proposal, 10_000)
    ratios = (log_w - spheres.log_z).exp().numpy()
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    rows.append(
        (name, effective_share(log_w), f"{ratios.mean():.3f} ± {stats.sem(ratios):.3f}")
    )
page.table(("", "ESS", "mean weight over $c$"), rows)
page.claim(rows[1][1] > 2 * rows[0][1] > 2 * rows[2][1], "only a good screen helps")
page.quote(repaying=f"{round(cost_model._TRAINING_VALUES / np.expm1(2), -3):,.0f}")

# %% [markdown]
r"""
A good screen gets more from each call. A wrong one wastes calls, but its mean weight is still right.

## What the devices buy

We switch off four of the ways of searching in turn. Then we hold the mixture to one component, and last we drop
the corrector. The five targets are built to be
traps, and each is of another kind. They have a narrow peak (Needle), many modes (Egg box), no gradient (Terraces), a
long tail (Tilted banana) and a funnel (Centred schools). The table gives the ESS on one seed. A run is marked as
*wrong* if its $\log c$ is off by over four standard errors.
"""


# %% tags=["hide-input"]
def error(record):
    return abs(record["log_z"] - targets.get(record["run"]["target"]).log_z)


def wrong(record):
    return error(record) > 4 * record["log_z_se"]


def warns(record):
    return any(verdict == "failed" for _, verdict in record["checks"].values())


def summary(record):
    cell = f"{record['ess']:.2f}"
    if wrong(record):
        cell += " (wrong)"
    if warns(record):
        cell += " (warns)"
    return cell


runs = {
    device: page.results(catalogue.without(name, device) for name in catalogue.TRAPS)
    for device in catalogue.DEVICES
}
page.table(
    ("without", *(titles[name] for name in catalogue.TRAPS)),
    [(device, *map(summary, records)) for device, records in runs.items()],
)
deflated, undeflated = (
    page.result(catalogue.without("five_modes_20", device))
    for device in ("nothing", "deflation")
)
peakless = page.result(catalogue.without("needle", "peaks"))
page.claim(
    not any(wrong(record) or warns(record) for record in (*runs["nothing"], deflated)),
    "with all devices, every trap comes out right",
)
page.claim(
    all(
        error(record) > 0.1 and record["ess"] > 0.95 and not warns(record)
        for record in (peakless, undeflated)
    ),
    "two runs are far wrong in silence",
)
whole = page.values(runs["nothing"], "ess")
lost = {device: whole - page.values(runs[device], "ess") for device in runs}
page.claim(
    [device for device in lost if lost[device].max() > 0.1] == ["peaks", "mixture"],
    "only the peaks and the mixture buy much ESS on these traps",
)
page.quote(undeflated=f"{-np.expm1(-error(undeflated)):.0%}")

# %% [markdown]
r"""
A device matters on a few targets, and is idle on the rest. Without the Gaussians at the peaks, or with a mixture of
only one component, the ESS can fall far. That at least is easy to see, and the graver failures are silent. Without the
peaks, the ESS on the needle stays high while much of the mass is missing, and no check warns. The lattice scan and deflation
can each be left out on these five traps. But on a sixth, five modes in twenty dimensions, the fit loses
{glue:text}`undeflated` of the mass without deflation, just as silently.

These traps are small, and none of them needs tempering or a corrector. [The corrector matters](which_sampler.ipynb)
in more dimensions. So an idle row does not show that a device is needless, and the table says nothing of the other
devices, such as the product proposal and the changes of coordinates.

[Where the ideas come from](../pages/credit.md) compares each device with its source.
"""
