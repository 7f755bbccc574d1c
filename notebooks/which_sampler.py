# %% [markdown]
r"""
# Which sampler to use

For draws from a model of your own, call **`rbds.sample`**. This chapter shows how that call belongs to the paper's story, and sets it
beside our three BSDE samplers, which are for study.

> **What you need.** [The FBSDE](fbsde.ipynb), [weights](weights.ipynb), and
> [the regression sampler](adjoint.ipynb).

(closed-form)=

## A mixture solves the FBSDE in closed form

There is one family of targets for which nothing has to be trained. Let $q$ be a mixture of Gaussians, with masses $m_k$, means $\mu_k$ and covariances $\Sigma_k$. Noising keeps each of them Gaussian, so
[paper (4)](#paper-4) becomes

$$
\begin{gathered}
u(t,x) = \log\sum_k m_k\,N(x;\,\alpha\mu_k,\,C_k) - n\,s, \\
C_k = \alpha^2\Sigma_k+\sigma^2I,
\end{gathered}
$$

where $s$ is the clock. With $Z=\bar\beta\nabla u$, this solves [the FBSDE](#paper-7) exactly, and lands $Y$ on $\log q(X_T)$. Now use that control for another target $\pi$. Every path misses its goal by

$$
R = \log\pi(X_T) - \log q(X_T).
$$

Let us check this on the quartic, up to the error of finite steps.
"""

# %%
import torch

import rbds
from rbds.bsde.diffusion import Grid, bsde_increment
from rbds.bsde.paths import simulate
from rbds.targets.exact import Solution
from rbds.targets.mixtures import gaussian_mixture
from rbds.tools.checks import seeded

masses = torch.tensor([0.5, 0.5]).double()
means = torch.tensor([[-0.4, 0.0], [0.4, 0.0]]).double()
q = gaussian_mixture("q", masses, means, 0.3 * torch.eye(2).double().expand(2, 2, 2))
quartic = rbds.targets.get("quartic")

grid = Grid.uniform(2.0, 2000)
solution = Solution(q, grid)
rng = seeded(0)
start = solution.marginal(0, 4, rng)
y = solution.u(0, start)
for move in simulate(solution.z, grid, start, rng):
    y = y + bsde_increment(move.z, grid.dt, move.dw)

goal = quartic.log_prob(move.x_next)
predicted = goal - q.log_prob(move.x_next)
for residual, value in zip(goal - y, predicted, strict=True):
    print(f"The residual is {residual:5.2f}, and log π - log q is {value:5.2f}.")

# %% tags=["remove-cell"]
assert (goal - y - predicted).abs().max() < 0.3 < predicted.abs().max()

# %% [markdown]
r"""
The residual depends on the end point alone, and that point follows $q$. So we can skip the paths, draw from the mixture directly, and give each draw the weight $e^R=\pi/q$.

That is the first rung of a *ladder*, which `rbds.sample` climbs. It searches for the target's modes, and fits a *reference*, which is usually such a mixture. If the weights are too uneven, it adds
a *corrector*, which moves each draw nearer to the target by gradient steps. Only if that is not enough does it train the regression sampler. So **on most targets it trains no network.**
"""

# %% tags=["nbval-ignore-output"]
rings = rbds.targets.get("rings")
draws = rbds.sample(rings.log_prob, dim=2, n_eff=10_000, progress=False)
print(f"log c is {draws.log_z:.3f} ± {draws.log_z_se:.3f}.")
print(f"The truth is {rings.log_z:.3f}.")

# %% [markdown]
r"""
## On the paper's targets, the mixture does the work

Here the ladder is run by `rbds.fit`, which fits it more closely, and returns a sampler.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds.experiments import catalogue
from rbds.report import figures, page

page.setup()
titles = figures.TITLES
names = rbds.targets.PAPER_NAMES
seeds = catalogue.TWO_SEEDS


def stored(make, name, seeds=seeds):
    return page.results(make(name, seed) for seed in seeds)


def median(records, key):
    return float(np.median(page.values(records, key)))


def error(records, name):
    errors = page.values(records, "log_z") - rbds.targets.get(name).log_z
    return float(np.median(abs(errors)))


samplers = {  # the runs, their seeds, and how they are drawn
    "the paper's, literal": (
        catalogue.literal,
        catalogue.FIVE_SEEDS,
        figures.PAPER,
        "o",
    ),
    "the paper's, tuned": (catalogue.paper, catalogue.FIVE_SEEDS, figures.TUNED, "o"),
    "mended": (catalogue.changed, catalogue.THREE_SEEDS, figures.MENDED, "D"),
    "regression": (catalogue.bsde, [0], figures.REGRESSION, "^"),
    "the ladder": (catalogue.refined, seeds, figures.REFINED, "s"),
}
floors = page.values(page.results(map(catalogue.floor, names)), "w1")
runs = {k: [stored(v[0], name, v[1]) for name in names] for k, v in samplers.items()}
over_floor = {
    k: np.array([median(records, "w1") for records in runs[k]]) / floors for k in runs
}
ax = figures.panels(height=4.4, wide=True)
series = {k: (over_floor[k], *samplers[k][2:]) for k in samplers}
figures.dot_rows(ax, [titles[name] for name in names], series)
ax.axvline(1, color=figures.EXACT, lw=0.6, zorder=0)
ax.set(xscale="log", xlabel="$W_1$, as a multiple of that of exact draws")
ax.xaxis.set_major_formatter("{x:g}")

# %% [markdown] tags=["caption"]
r"""
The error of each sampler's unweighted draws on the paper's six targets, as a median over its seeds.
Exact draws would lie on the vertical line.
"""

# %% tags=["hide-input"]
page.table(
    ("over the six targets", "ESS", "seconds to fit"),
    [
        (
            k,
            *(
                page.spread([median(r, key) for r in runs[k]])
                for key in ("ess", "fit_seconds")
            ),
        )
        for k in runs
    ],
)
page.claim(
    all(
        r["corrector"] == "NoneType" for records in runs["the ladder"] for r in records
    ),
    "the six targets need no corrector",
)
page.claim(
    over_floor["the ladder"].max() < 2 and np.sort(over_floor["the ladder"])[-2] < 1.5,
    "the ladder is close to exact draws on five, and near on the sixth",
)
page.claim(
    max(over_floor["mended"].max(), over_floor["regression"].max())
    < over_floor["the paper's, tuned"].max() / 2,
    "our two BSDE samplers are more even than the paper's",
)

# %% [markdown]
r"""
The table gives the median over the targets, with the range in brackets. The mended and the regression sampler avoid the large errors that the paper's method makes on some targets. The ladder is
always within twice the error of exact draws. **On all six it stops at its reference,** so these targets
are too easy to show that a diffusion is needed.

## On harder targets, it depends on their structure

We return to four of [the regression sampler's benchmarks](adjoint.ipynb). That sampler trains on tempered particles, so a sceptic will ask why we do not simply use those. We therefore add
[tempering](#tempering) alone, with more particles and moves.
"""

# %% tags=["hide-input"]
harder = {
    name: {
        "regression": stored(catalogue.bsde, name, [0]),
        "the ladder": stored(catalogue.refined, name),
        "tempering alone": stored(catalogue.smc_rival, name),
    }
    for name in catalogue.BENCHMARKS
}
rows = []
for name, rivals in harder.items():
    rows.append((f"**{titles[name]}**", "", "", ""))
    for label, records in rivals.items():
        if records:
            ess = median(records, "ess") if "ess" in records[0] else "–"
            seconds = np.median([r.get("fit_seconds", r["seconds"]) for r in records])
            rows.append((label, f"{error(records, name):.3f}", ess, float(seconds)))
page.table(("", r"error of $\log c$", "ESS", "seconds"), rows)

for rivals in harder.values():
    alone = all(record["corrector"] == "NoneType" for record in rivals["the ladder"])
    page.claim(
        alone and median(rivals["the ladder"], "ess") > 0.9, "the reference is enough"
    )
page.claim(
    error(harder["funnel"]["tempering alone"], "funnel") > 0.3
    and error(harder["gmm40"]["tempering alone"], "gmm40") < 0.05,
    "tempering does well on GMM-40, and misses much of the funnel",
)

# %% [markdown]
r"""
The regression sampler has one seed, and the others two. The reference is again enough, because each of these has a structure that
the ladder recognises. GMM-40 is itself a mixture, a change of coordinates makes the funnel Gaussian, and
Many-Well can be drawn one coordinate at a time, along whatever axes. Tempering does well on GMM-40, but it misses the
funnel's neck, and gives no sign of that.

## Where no mixture fits

The four models of spins have very many modes, and are products in no axes. Here the ladder must
climb. We give the seconds of `rbds.sample` to 10,000 effective draws, beside those that the regression sampler takes to train, on one seed each. All four were tried while the ladder was built.
"""

# %% tags=["hide-input"]
rows = []
for name in catalogue.SPINS:
    (ladder,) = stored(catalogue.sampled, name, [0])
    (diffusion,) = stored(catalogue.bsde, name, [0])
    seconds = ladder["seconds"], diffusion["fit_seconds"]
    errors = [f"{error([record], name):.3f}" for record in (ladder, diffusion)]
    cells = [f"{s:.0f} ({e})" for s, e in zip(seconds, errors, strict=True)]
    rows.append((titles[name], *cells))
    verdicts = [verdict for _, verdict in ladder["checks"].values()]
    page.claim(
        error([ladder], name) < 0.05 and "failed" not in verdicts,
        "the ladder is right on the spins, with no warning",
    )
    page.claim(seconds[0] < seconds[1], "the ladder is the sooner")
page.table(
    (r"seconds (error of $\log c$)", "the ladder", "regression"),
    rows,
)

# %% [markdown]
r"""
The ladder is right on all four, with no warning, and it has its draws before the network has finished training. Its corrector here is annealing, which gives each draw a Markov chain of its own.
So even these targets do not call for the last rung, which is there for a target on which such chains mix too slowly.

## When to use NUTS or SMC

The usual tools for a density with a gradient are the No-U-Turn Sampler, or NUTS {cite:p}`hoffman_nuts`,
and tempered SMC. [The benchmark](benchmark.ipynb) races both. NUTS is right on the targets that have one mode and no neck, and once it has been compiled it is about as fast as
`rbds.sample`, or faster. Choose it for such a model if you will fit it many times, or if it has more
than about 250 parameters, and if you do not need $\log c$. SMC is right on all but the funnel.
"""

# %% tags=["remove-cell"]
races = page.benchmark()["races"]
racers = ("rbds.sample", "NumPyro NUTS", "BlackJAX SMC")
right = {m: {n for n in races if races[n][m].get("worst", np.inf) < 15} for m in racers}


def waits(name, method):
    """With the compiling, and without."""
    times = np.array(races[name][method]["to_goal"])
    compiling = page.values(races[name][method]["runs"], "compiling")
    return np.median(times), np.median(times - compiling)


one_mode = {"eight_schools", "cancer", "digits", "skewed_60"}
page.claim(right[racers[1]] == one_mode, "NUTS is right with one mode and no neck")
page.claim(set(races) - right[racers[2]] == {"funnel"}, "SMC misses only the funnel")
page.claim(set(races) == right[racers[0]], "we are right on all")
page.claim(
    all(waits(n, racers[1])[1] < 2 * waits(n, racers[0])[0] for n in one_mode),
    "once compiled, NUTS is about as fast or faster",
)

# %% [markdown]
r"""
## Recap

- A mixture of Gaussians solves the paper's FBSDE in closed form, and its residual is the log of an ordinary importance weight.
- `rbds.sample` starts there, and keeps the regression sampler as its last resort.
- NUTS suits large models with one mode.

## Further reading

[The conclusion](../pages/outlook.md) comes next, and then [a short manual](own_density.ipynb) of `rbds.sample`.
"""
