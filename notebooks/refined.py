# %% [markdown]
r"""
# How it works

`rbds.fit` builds a *proposal* $q$, whose draws get the weights $w=\pi/q$, and `rbds.sample` builds one and draws from it. The whole task is to make those weights nearly equal, so we judge a proposal by
its Kullback–Leibler divergence, or **KL**:

$$
\mathrm{KL}(\pi\,\|\,q) = \mathbb E_\pi[\log w] - \log c .
$$

The fit climbs [a ladder](#closed-form) of ever dearer proposals,
and stops at the first whose KL is small enough. Here is the whole method. In it, `tail` holds
points at which the reference has large weights, and `ROUGH` is a KL of 0.85.
"""

# %% tags=["remove-input"]
from rbds.ladder.method import climb
from rbds.report import page

page.setup()
page.source(climb)

# %% tags=["hide-input"]
import numpy as np
import torch
from matplotlib.patches import Ellipse
from scipy import stats

from rbds import targets
from rbds.bench.black_boxes import shells
from rbds.draws.weights import effective_share, log_mean
from rbds.experiments import catalogue
from rbds.ladder.checking import reweigh
from rbds.ladder.correctors.hamiltonian import Hamiltonian
from rbds.ladder.gradient_free.amis import Amis
from rbds.ladder.gradient_free.fitting import refit, widened
from rbds.ladder.mixture.stage import fit_mixture
from rbds.ladder.problem import pose
from rbds.ladder.proposal import Proposal
from rbds.ladder.recipe import Recipe
from rbds.mcmc.components import Components
from rbds.mcmc.search import search
from rbds.report import figures
from rbds.tools.randomness import categorical, log_normal

titles = figures.TITLES
spot = torch.tensor([0.0, 4.0]).double()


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
recipe = Recipe(most_components=4, arcsinh=False).without_maps()
found = search(density, cloud, recipe.plan, rng)
sample, mixture = found.sample, None
for _ in range(3):
    mixture = fit_mixture(density, sample, mixture, True, recipe, rng)
    sample = reweigh(density, mixture.proposal, sample, rng)
corrected = mixture.proposal._replace(corrector=Hamiltonian(14, 0.3))

toy = targets.Target("toy", 2, log_prob, box=((-4, 4), (-1.5, 6.5)))
top, bottom = figures.panels(3, 2, height=2.15, sharey="row", height_ratios=[1.4, 1])
stages = {
    "1. search": (Proposal(found.peaks), figures.MALA),
    "2. reference": (mixture.proposal, figures.OTHER),
    "3. corrector": (corrected, figures.REFINED),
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
Gaussian at each peak. The reference, held here to four Gaussians, follows the ridge. The corrector bends
its draws to the target's contours. A perfect proposal would put every log weight at zero.
"""

# %% [markdown]
r"""
(the-search)=

## 1. The search

The search starts from the prior, or from a wide Gaussian whose size is `init_scale`. It ends with a rough
sample of $\pi$, whose points we call *particles*. Every sampler of this book that takes gradients shares it.

| Device | What it does |
|---|---|
| Multistart BFGS | It climbs from many random points, and puts a Gaussian with the right curvature at each peak. |
| Lattice scan | In up to ten dimensions, it climbs from the points of a fine lattice that stand above their neighbours. |
| Deflation | It probes around the known peaks, and climbs from wherever $\pi$ is far above their Gaussians. |
| [Tempering](#tempering) | It supplies the particles if the peaks do not explain $\pi$. Any peak that it loses gets its due back. |
| Variational inference | It moves a Gaussian from a skewed peak to the mass. |
| Tables | If $\pi$ is a product around a peak, each coordinate is drawn from a table. |

A product may lie along any axes. They are found as those in which all its Hessians are diagonal, so a rotation or a shear costs almost nothing.

## 2. The reference, and its units

Unless tables will do, the reference is a mixture of Gaussians, whose *components* have the masses $m_k$, the means $\mu_k$ and the covariances $L_kL_k^\top$.
We try 1, 2, 4, … components, and judge each mixture on particles that it has not seen. Then we pool its
draws with the ends of Markov chains, and fit again. No small mixture fits a funnel, so the fit also tries
changes of coordinates.

| Device | What it does |
|---|---|
| Triangular map | It straightens funnels and ridges, by giving each coordinate a centre and a spread that depend on earlier ones. |
| Non-centring | It divides out a few scales that govern many correlated coordinates. |
| Simultaneous diagonalisation | It finds axes along which hidden variables are independent, whatever their scales are. The scales may lie in any direction, which shows as a bend in the score. |
| Joint diagonalisation | It turns the axes before a triangular map is fitted. |
| Arcsinh map | It draws in a heavy or skewed tail. |

## 3. The correctors

A *corrector* brings the draws of Gaussians nearer to $\pi$, and keeps their weights exact. Each of the three is tried
at ever greater length, and is kept only if it clearly lowers the KL.

**Hamiltonian importance sampling** {cite:p}`caterini,geffner` comes first. Let $r_k(x)$ be the
share of $q(x)$ that comes from component $k$. These shares sum to one, so they cut the target into
*pieces* $\pi r_k$. If $q$ were perfect, each piece would be standard normal in its component's own coordinates,
$y=L_k^{-1}(x-\mu_k)$ {cite:p}`wang_warp`. We give each draw a normal momentum $p$, and follow Hamilton's equations while the
density changes slowly from that normal to the piece. This motion keeps volume, so the weight is simply

$$
w = \frac{\pi(x)\,r_k(x)\det L_k\;N(p_{\rm end})}{m_k\,N(y_{\rm start})\,N(p_{\rm start})}.
$$

Its mean is $c$ for any components and any steps, as we can check on the quartic with two careless components.
"""

# %% tags=["hide-input"]
quartic = targets.get("quartic")
density, _, _, rng = pose(quartic.log_prob, 2)
careless = Components(
    torch.tensor([0.5, 0.5]).double(),
    torch.tensor([[-0.5, 0], [0.7, 0.2]]).double(),
    torch.eye(2).double().repeat(2, 1, 1),
)
labels = torch.arange(50_000) % 2
x, log_ratio = Hamiltonian(3, 0.1).draw(density.evaluate, careless, labels, rng)
log_w = quartic.log_prob(x) + log_ratio + np.log(2)
print(f"The weights give log c = {log_mean(log_w):.2f}. It is {quartic.log_z:.2f}.")
assert abs(log_mean(log_w) - quartic.log_z) < 0.03
without_shares = log_w - careless.log_share(x, labels)
assert abs(log_mean(without_shares) - quartic.log_z) > 0.5

# %% [markdown]
r"""
It costs about ten gradients a draw, and removes slight skews. But it cannot split one Gaussian into many modes.

**Annealed importance sampling** {cite:p}`neal_ais` can. Each draw takes its own Markov moves through the blends $q^{1-\beta}\pi^\beta$, as $\beta$ rises
from 0 to 1, and its weight collects a factor $(\pi/q)^{\Delta\beta}$ at each stage. The steps are tuned beforehand, so the draws stay
independent.

**[The regression sampler](adjoint.ipynb)** is the last rung. It sets the reference aside, and trains on the
particles. That can take minutes. But annealing must find its way afresh for every draw, while the diffusion learns the way once.
Neither is tried in more than 256 dimensions.

A close fit repays its cost only over many draws. So `rbds.sample` is usually content with a KL of 0.25, while `rbds.fit` goes on towards 0.02. A KL above 0.35 always calls for a corrector, since wilder weights give no honest error bar, and
one above 0.85 calls for the next rung. None of these rules reads a clock, so a seed repeats a run.

(without-gradients)=
## Without gradients

With `numpy=True`, each call may be costly, so the fit throws no value away, and uses none of those correctors. It works in rounds, of which round $t$ takes $n_t$ draws from a proposal $q_t$. Every draw so far gets the weight
$\pi/\sum_t n_tq_t$, which is large only where no round went. This is **adaptive multiple importance sampling**
{cite:p}`cornuet_amis`. Those weights have a small bias, so your draws come from a last round that stands alone. The first rounds aim at a tempered target, and climbs by finite differences recover any narrow mode that is lost on the way.

If the ESS is still under a half, a small network learns to guess the weight, as $a(x)$. We call it a **screen**, and
take the idea from nautilus {cite:p}`lange_nautilus`. For each draw we make 64 candidates, pick one with
probability proportional to its guess, and call the density only there. If $\bar a$ is the mean guess, its weight is

$$
w = \frac{\pi(x)}{q(x)}\,\frac{\bar a}{a(x)} .
$$

The guesses cancel when we average over the pick, so any network gives the right mean {cite:p}`talbot_ris`. We test
that on two hollow spheres in four dimensions, and also with a network that is shifted sideways.
"""

# %% tags=["hide-input", "nbval-ignore-output"]
spheres = shells(4)
density, _, prior, rng = pose(spheres.log_likelihood, prior=spheres.prior, numpy=True)
amis, betas, mixture = Amis.empty(prior).after(density, prior, 2000, rng), [0.0], None
while betas.count(1.0) < 4:
    betas.append(amis.coldest(betas[-1], 400))
    mixture = refit(
        density,
        amis,
        betas[-1],
        mixture,
        Recipe(turn=False, diagonalisation=False),
        rng,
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

# %% [markdown]
r"""
A good screen gets more from each call. A wrong one wastes calls, but its mean weight is still right.

## What the devices buy

We switch off four ways of searching in turn, and then hold the mixture to one component. The five targets are built to be
traps. The table gives the ESS on one seed, and marks a run as *wrong* if its $\log c$ is off by over four standard errors.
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
A device matters on a few targets, and is idle on the rest. The grave failures are the silent ones. Without the
peaks, the ESS on the needle stays high while much of the mass is missing. And without deflation, the fit loses
{glue:text}`undeflated` of the mass of a sixth trap, five modes in twenty dimensions.

For each later device we take a target that it is there for. The table estimates the seconds to 10,000 effective draws, and names the rung at which the ladder stopped.
"""

# %% tags=["hide-input"]
RUNGS = {"NoneType": "reference", "Annealing": "annealing", "Solver": "regression"}


def seconds(record):
    return record["fit_seconds"] + record["draw_seconds"] / record["ess"]


def outcome(record):
    rung = RUNGS.get(record["corrector"], record["corrector"])
    return f"{seconds(record):.0f} ({rung}{', warns' * warns(record)})"


rows = []
for device, (name, off) in catalogue.NEEDED.items():
    whole = page.result(catalogue.climbed(name))
    lacking = page.result(catalogue.climbed(name, **off))
    rows.append((f"{device} ({titles[name]})", outcome(whole), outcome(lacking)))
    page.claim(not (wrong(whole) or warns(whole)), "the whole ladder is right")
    page.claim(warns(lacking) or not wrong(lacking), "no device's loss is silent")
    page.claim(
        warns(lacking) or seconds(lacking) > 1.5 * seconds(whole),
        "without each device, the ladder is much slower, or warns",
    )
page.table(("device (target)", "with it", "without it"), rows)

# %% [markdown]
r"""
Without any one of these, the ladder is much slower, or warns. Usually a higher rung makes up for the loss, which is what a ladder is for.
Each target was chosen to need its device, so the table does not say how often that happens.

[Where the ideas come from](../pages/credit.md) gives the sources.
"""
