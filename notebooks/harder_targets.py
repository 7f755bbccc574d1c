# %% [markdown]
r"""
# Harder targets

Six targets in the plane prove little. What happens with forty modes, with scales that differ a
thousandfold, or in 1,600 dimensions? And since `rbds.fit` begins with tempered SMC and a Gaussian
mixture, when does the diffusion add anything? This chapter goes beyond the paper.

> **What you need.** [The refined sampler](refined.ipynb), the ESS, and "the mixture alone".

We start with three standard benchmarks, each with an exact sampler and a known $\log c$. The funnel
is from {cite:t}`neal_slice`, and the other two from {cite:t}`midgley_fab`.

- **GMM-40**: forty round modes scattered over $[-40,40]^2$. It is fitted with `init_scale=30`.
- **Funnel-10**: $x_1\sim N(0,9)$ sets the log-variance of nine other coordinates.
- **Many-Well-32**: sixteen tilted double wells, each paired with a normal, and so 65,536 modes.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

from rbds import targets
from rbds.experiments import catalogue
from rbds.report import figures, page, tables
from rbds.targets.diagnostics import reference, scores
from rbds.targets.harder import gmm40_means

page.setup()
titles, seeds = figures.TITLES, catalogue.THREE_SEEDS
makers = {
    "rbds.fit": catalogue.refined,
    "mixture alone": catalogue.mixture_alone,
    "SMC alone": catalogue.smc_alone,
    "MALA": catalogue.mala_at_equal_time,
}
runs = {
    (name, method): page.results(make(name, seed) for seed in seeds)
    for name in catalogue.EQUAL_TIME
    for method, make in makers.items()
}


def log_z_errors(records, name):
    return np.abs(page.values(records, "log_z") - targets.get(name).log_z)


# %% tags=["hide-input"]
views = {
    "gmm40": (1, (-45, 45), (-45, 45)),
    "funnel": (1, (-10, 10), (-15, 15)),
    "many_well": (2, (-3, 3), (-3, 3)),
}
colours = {
    "exact": figures.EXACT,
    "rbds.fit": figures.REFINED,
    "mixture alone": figures.OTHER,
    "SMC alone": figures.SMC,
    "MALA": figures.MALA,
}
for column, (name, (second, xlim, ylim)) in zip(
    figures.panels(3, 5, height=1.5, sharex="col").T, views.items(), strict=True
):
    for ax, (method, colour) in zip(column, colours.items(), strict=True):
        x = np.asarray(
            targets.get(name).sample(1000, seed=0)
            if method == "exact"
            else runs[name, method][0]["points"]
        )
        ax.scatter(
            x[:1000, 0], x[:1000, second], s=3, color=colour, alpha=0.6, linewidths=0
        )
        vertical = f"{method}\n" * (name == "gmm40") + f"$x_{second + 1}$"
        ax.set(
            ylabel=vertical,
            title=titles[name] * (method == "exact"),
            xlim=xlim,
            ylim=ylim,
        )
    ax.set_xlabel("$x_1$")

# %% [markdown] tags=["caption"]
r"""
A thousand raw draws of each method on the three benchmarks, under exact ones. SMC never enters the funnel's neck.
"""

# %% [markdown]
r"""
## Against simpler methods

*SMC alone* is our tempering stage, with more particles and moves so that it takes at least as long
as a whole fit. MALA runs 1,000 chains for about that long, with a step chosen for each target. The two
fitted samplers make 24,000 weighted draws, and their time is the fit's.
"""

# %% tags=["hide-input"]
rows = []
for name in catalogue.EQUAL_TIME:
    rows.append((f"**{titles[name]}**", "", "", "", ""))
    for method in makers:
        records, fitted = runs[name, method], method in ("rbds.fit", "mixture alone")
        ess = page.spread(page.values(records, "ess")) if fitted else "–"
        error = (
            "–" if method == "MALA" else float(np.median(log_z_errors(records, name)))
        )
        w1 = float(
            np.median(page.values(records, "w1" if method == "MALA" else "weighted_w1"))
        )
        rows.append(
            (
                method,
                ess,
                error,
                w1,
                float(
                    np.median(
                        page.values(records, "fit_seconds" if fitted else "seconds")
                    )
                ),
            )
        )
    target = targets.get(name)
    for count in (24_000, 1000):
        floor = np.median(
            [scores(target.sample(count, seed), reference(target)).w1 for seed in seeds]
        )
        rows.append((f"{count:,} exact draws", "–", "–", float(floor), "–"))
page.table(
    ("medians of 3 seeds", "ESS", r"error of $\log c$", "$W_1$", "seconds"), rows
)


# %% tags=["remove-input"]
def ess(name, make):
    return page.values(page.results(make(name, seed) for seed in seeds), "ess")


def gain(name):
    return np.median(ess(name, catalogue.refined)) - np.median(
        ess(name, catalogue.mixture_alone)
    )


nearest = torch.cdist(
    torch.tensor(runs["gmm40", "mixture alone"][0]["points"]).double(), gmm40_means()
)
page.quote(
    modes=int(
        ((nearest < 2).double().mean(0) > 0.01).sum()
    ),  # each should hold 1.7% so near
    alone_neck=page.spread(page.values(runs["funnel", "mixture alone"], "first_sd"), 3),
    neck=page.spread(page.values(runs["funnel", "rbds.fit"], "first_sd"), 3),
    smc_neck=page.spread(page.values(runs["funnel", "SMC alone"], "first_sd")),
    smc_wells=f"{np.median(page.values(runs['many_well', 'SMC alone'], 'evaluations')) / 1e6:.0f}",
    our_wells=f"{np.median(page.values(runs['many_well', 'rbds.fit'], 'evaluations')) / 1e6:.1f}",
)
page.claim(
    log_z_errors(runs["funnel", "SMC alone"], "funnel").min() > 0.3,
    "SMC misses much of the funnel",
)
page.claim(
    log_z_errors(runs["gmm40", "SMC alone"], "gmm40").max() < 0.05,
    "SMC does well on GMM-40",
)
page.claim(
    gain("gmm40") < 0.1 and gain("funnel") < 0.05,
    "the mixture does most of the work on GMM-40 and the funnel",
)
page.claim(
    ess("many_well", catalogue.mixture_alone).min() > 0.99,
    "a product proposal solves Many-Well",
)
no_product = [
    page.result(catalogue.without("many_well", d)) for d in (None, "corrector")
]
page.claim(
    no_product[1]["ess"] < 0.02 and no_product[0]["ess"] > 0.3,
    "with no product proposal, Many-Well needs the network",
)
page.quote(
    no_product=no_product[0]["ess"], no_product_seconds=no_product[0]["fit_seconds"]
)

# %% [markdown]
r"""
**On GMM-40, the diffusion is not needed.** The target is a Gaussian mixture, and the fitted one
puts a fair share of its raw draws close to {glue:text}`modes` of the 40 modes. Plain SMC works too,
with a larger error in the same time.

**On the funnel, the triangular map does the work.** Tempering fails here, and does not say so. The
standard deviation of $x_1$ should be 3. SMC gives {glue:text}`smc_neck`, the mixture alone
{glue:text}`alone_neck`, and `rbds.fit` {glue:text}`neck`. The map finds the funnel's exact form, and
leaves next to nothing for the network.

**On Many-Well, the product proposal does the work.** It is a product of its margins, so [one table for each
axis](shortcuts.ipynb) gives it exactly, in {glue:text}`our_wells` million evaluations against SMC's
{glue:text}`smc_wells` million. That says more about the benchmark than about us. With that
switched off, no mixture can list the 65,536 modes. A small network that is shared by the
coordinates then learns the double well once, and reaches an ESS of {glue:text}`no_product` in
{glue:text}`no_product_seconds` seconds. Both lean on the wells lying along the axes. Rotate the
target, and [we lose to plain SMC](benchmark.ipynb).

## The field's suite

Papers on diffusion samplers and on nested sampling return to a few families of targets. Here is our
own version of each, with its $\log c$ from quadrature or algebra. Centres and data are our draws.

| Target | What makes it hard |
|---|---|
| Far Gaussians, far Students | 40 light-tailed and 10 heavy-tailed modes, far apart |
| φ⁴ string | a stiff chain in a double well, with two modes |
| Rosenbrock | a chain of parabolas, with a light second mode |
| Log-gamma | narrow skewed margins in a cube, with four modes |
| Tied funnel | a funnel whose coordinates have correlation 0.95 |
| Plates | binomial counts with random effects, like the "Seeds" model |
| Random walk | a hidden path with two unknown scales, like the "Brownian" model |
| Five wells | 32 modes among many plain coordinates |
| Cox process | rare counts with a latent Gaussian log rate |

We call `rbds.sample` with its defaults, three times on each. It is told the box of Rosenbrock and
of log-gamma, and `init_scale=40` for the far Gaussians. The seconds are for 10,000 effective draws
on one core, fit included.
"""

# %% tags=["hide-input"]
rows, suite = [], {}
for name in catalogue.FIELD:
    suite[name] = records = page.results(catalogue.sampled(name, s) for s in seeds)
    rows.append(
        (
            titles[name],
            f"{targets.get(name).dim:,}",
            page.spread(page.values(records, "ess")),
            f"{log_z_errors(records, name).max():.3f}",
            page.spread(page.values(records, "seconds")),
        )
    )
    page.claim(log_z_errors(records, name).max() < 0.03, "log c is within 0.03")
    page.claim(
        not any(c[1] == "failed" for r in records for c in r["checks"].values()),
        "no run warns",
    )
page.table(("", "dim.", "ESS", r"worst error of $\log c$", "seconds"), rows)

# %% [markdown]
r"""
Every $\log c$ is within 0.03, and no run warns. But **we built the shortcuts while looking at these
families**, so this is no blind test. And many of them are easier than they look. The far Gaussians
are their own Laplace approximation. The far Students, log-gamma, the five wells and Many-Well are
products around each mode. The funnels and the random walk are Gaussian given one or two scales.

How much of the result rests on that structure? We rotate the five that are Gaussians or products, which
changes neither their shapes nor their $\log c$, and fit each once more. These fits may not fall back on
annealing, which takes many minutes. Log-gamma can no longer be given its box.
"""

# %% tags=["hide-input"]
turned = {name: page.result(catalogue.turned(name)) for name in catalogue.TURNED}
misses = {
    name: record["log_z"] - targets.get(catalogue.TURNED[name]).log_z
    for name, record in turned.items()
}
warns = {
    name: any(check[1] == "failed" for check in record["checks"].values())
    for name, record in turned.items()
}
page.table(
    ("rotated", "ESS", r"error of $\log c$", "seconds"),
    [
        (
            titles[name] + " (warns)" * warns[name],
            f"{record['ess']:.3f}",
            f"{misses[name]:z.2f}".replace("-", "−"),
            f"{record['seconds']:.0f}",
        )
        for name, record in turned.items()
    ],
)
page.claim(
    [name for name in turned if abs(misses[name]) > 0.03]
    == [name for name in turned if warns[name]]
    == ["students_50d", "log_gamma", "many_well"],
    "three rotated benchmarks fail, and all three warn",
)

# %% [markdown]
r"""
**Three of the five fail,** and each of those warns. So their good results above belong to the product proposal, and
say little about a real posterior with such tails or wells. A mixture of Gaussians does not care about axes,
and so the two that it can fit are still right. For the rotated Many-Well, use
[`rbds.bsde.fit`](adjoint.ipynb).

### Beside published figures

We could open two tables of results on such targets. {cite:t}`sendera` give the error of $\log c$
from weighted draws in their Table 1, as a mean and a standard deviation over five runs. Their funnel
and Many-Well are the same laws as ours. The rows here are their SMC, two known diffusion samplers,
and the best on each target of the variants in that table that train off their own policy.
"""

# %% tags=["hide-input"]
published = {
    "SMC": ("0.561 ± 0.801", "14.99 ± 1.078"),
    "path integral sampler": ("0.262 ± 0.008", "2.69 ± 0.04"),
    "denoising diffusion sampler": ("0.206 ± 0.033", "0.23 ± 0.05"),
    "their best variant": ("0.051 ± 0.616", "0.02 ± 0.21"),
}
errors = [
    page.values(suite[name], "log_z") - targets.get(name).log_z
    for name in ("funnel", "many_well")
]
ours = [f"{abs(e.mean()):.4f} ± {e.std(ddof=1):.4f}" for e in errors]
page.table(
    (r"error of $\log c$", titles["funnel"], titles["many_well"]),
    [*((name, *cells) for name, cells in published.items()), ("`rbds.sample`", *ours)],
)

# %% [markdown]
r"""
This is no race. Their estimates use 2,000 draws and ours over 10,000, which would explain a factor
of two or three. More to the point, they test general learners, while our fit finds each target's
exact form. They train for 10,000 to 25,000 steps on a GPU.

{cite:t}`cabezas_mfm` give times, on their own hardware, in their Table 2. A φ⁴ string of 64 sites
takes 4 seconds by SMC, 52 by their method and 2,400 by the denoising diffusion sampler. A Cox process
of 1,600 cells takes 6, 117 and 3,260. That process is on a square grid, with other data than ours,
and they report no $\log c$. For the other families we could open no figures at first hand.

## When does the network matter?

We add more targets. There are three modes of unequal mass and shape in five dimensions, a Student
$t$ with three degrees of freedom in five, a thin wavy ridge in four, and the eight-schools
posterior {cite:p}`rubin` in ten. *Skewed-$n$* is a family in $n$ dimensions, skewed in every
direction and rotated so that no coordinate can be learned alone.
"""

# %% tags=["hide-input"]
names = sorted(catalogue.FITTED, key=lambda name: targets.get(name).dim)
ax = figures.panels(height=5.4, wide=True)
series = {
    "the mixture alone": (
        [ess(name, catalogue.mixture_alone) for name in names],
        figures.OTHER,
        "o",
    ),
    "with the network": (
        [ess(name, catalogue.refined) for name in names],
        figures.REFINED,
        "s",
    ),
}
figures.dot_rows(
    ax, [f"{titles[name]} ({targets.get(name).dim})" for name in names], series
)
_ = ax.set(xlabel="ESS, as a share of the draws", xlim=(-0.02, 1.02))

# %% [markdown] tags=["caption"]
r"""
The ESS of the mixture alone and of the whole sampler, with a dot for each seed. The targets are in
order of dimension, which is in brackets. The two part company on the large skewed targets.
"""

# %% tags=["hide-input"]
rows = []
for name in names:
    records = page.results(catalogue.refined(name, seed) for seed in seeds)
    medians = (
        np.median(v)
        for v in (
            ess(name, catalogue.mixture_alone),
            ess(name, catalogue.refined),
            log_z_errors(records, name),
            page.values(records, "fit_seconds"),
        )
    )
    rows.append(
        (
            titles[name],
            *map(float, medians),
            f"{np.median(page.values(records, 'evaluations')):,.0f}",
        )
    )
page.table(
    (
        "medians",
        "ESS alone",
        "with the network",
        r"error of $\log c$",
        "fit, s",
        "evaluations",
    ),
    rows,
    folded="The numbers, and the costs",
)
large = [f"skewed_{dim}" for dim in catalogue.DIMENSIONS if dim >= 15]
page.claim(
    all(gain(name) > 0.25 for name in large),
    "on the skewed targets from 15 dimensions the network matters",
)
page.claim(
    all(
        np.median(ess(name, catalogue.mixture_alone)) > 0.5
        for name in names
        if name not in large
    ),
    "up to 10 dimensions the mixture is enough",
)
page.quote(
    alone_seconds=tables.seconds_to_10000(catalogue.mixture_alone, "skewed_15"),
    with_seconds=tables.seconds_to_10000(catalogue.refined, "skewed_15"),
    **{
        f"{which}_{dim}": np.median(ess(f"skewed_{dim}", make))
        for dim in (15, 60)
        for which, make in (
            ("alone", catalogue.mixture_alone),
            ("with", catalogue.refined),
        )
    },
)

# %% [markdown]
r"""
On every target here with ten dimensions or fewer, the mixture alone would do. From fifteen, the
network matters, though we have only this family to go on. On Skewed-15 it lifts
the ESS from {glue:text}`alone_15` to {glue:text}`with_15`, and on Skewed-60 from
{glue:text}`alone_60` to {glue:text}`with_60`. The likely reason is that a small KL in each
direction multiplies up, so that a mixture would need ever more components. **That is the case for
the diffusion.**

It is a case about the value of each draw, and not always about time. On Skewed-15, 10,000 effective
draws take {glue:text}`alone_seconds` seconds from the mixture alone, and {glue:text}`with_seconds`
with training. And where gradients are cheap, [Hamiltonian importance sampling](shortcuts.ipynb) does the same job with no
training at all. The network repays when many draws are wanted of a costly density.
"""

# %% [markdown]
r"""
## What each device buys

A method with many parts should show that it needs them. So we switch off each device in turn, on
targets that are built to be traps.

- **Needle**: a broad hill in a four-dimensional box, with nine tenths of the mass in a peak that is
  ten times narrower.
- **Aliases**: the frequency of a wave seen at scattered times, with thousands of false peaks.
- **Egg box**: 324 equal wells. **Terraces**: three flat levels, with no gradient.
- **Tilted banana**, **Thin ridge** and **Cauchy**: long tips and heavy tails.
- **Horseshoe** and **Centred schools**: funnels, written as one first writes them.
- **Latent curve**: a Gaussian process with ten weights and two scales.
- **Five modes in 20**: Gaussians [of unequal width](#missed-mass), in twenty dimensions.

A *corrector* is whatever mends the mixture's draws: the diffusion, Hamiltonian importance sampling or annealing. The row
with no corrector has none of them, and the row with no diffusion may use the other two.
The latent curve is slow, and so is Many-Well with its product proposal switched off. There we try only a few
devices, and the last five rows are idle on most of the others. Those of [the last chapter](shortcuts.ipynb) have their own table there.
"""

# %% tags=["hide-input"]
devices, traps = [None, *catalogue.DEVICES], list(catalogue.SWITCHED_OFF)
ess_without, errors = np.full((2, len(devices), len(traps)), np.nan)
wrong, warned = np.zeros((2, *ess_without.shape), bool)
ax = figures.panels(height=6.0, wide=True)
for j, name in enumerate(traps):
    for device in (None, *catalogue.SWITCHED_OFF[name]):
        i, record = devices.index(device), page.result(catalogue.without(name, device))
        ess_without[i, j] = record["ess"]
        errors[i, j] = abs(record["log_z"] - targets.get(name).log_z)
        wrong[i, j] = errors[i, j] > 4 * record["log_z_se"]
        warned[i, j] = any(check[1] == "failed" for check in record["checks"].values())
        text = (
            f"{100 * record['ess']:.0f}"
            + "×" * int(wrong[i, j])
            + "!" * int(warned[i, j])
        )
        ax.text(j, i, text, ha="center", va="center", fontsize="small")
loss = np.where(wrong, 1, ess_without[0] - ess_without)
ax.imshow(loss, cmap="Oranges", vmin=0, vmax=1.5, aspect="auto")
ax.set_xticks(
    range(len(traps)),
    [titles[name] for name in traps],
    rotation=60,
    ha="right",
    rotation_mode="anchor",
)
ax.set_yticks(range(len(devices)), ["all devices", *(f"no {d}" for d in devices[1:])])
ax.tick_params(length=0)

# %% [markdown] tags=["caption"]
r"""
The ESS in per cent with each device switched off, on one seed. A cross marks a log c that is wrong
by over four standard errors, and an exclamation mark a warning. Darker cells have lost more.
"""

# %% tags=["remove-input"]
page.claim(
    not (wrong[0] | warned[0]).any(), "with all devices, every trap comes out right"
)


def cell(table, device, name):
    return table[devices.index(device), traps.index(name)]


silent = {(devices[i], traps[j]): errors[i, j] for i, j in np.argwhere(wrong & ~warned)}
page.claim(
    {key for key, error in silent.items() if error > 0.1}
    == {("lattice scan", "needle"), ("deflation", "five_modes_20")},
    "only two cells are far wrong in silence",
)
for device in ("arcsinh map", "chains"):
    page.claim(
        np.nanmax(loss[devices.index(device)]) < 0.1, f"no {device} costs little"
    )
for device, name in (
    ("peaks", "needle"),
    ("mixture", "tilted_banana"),
    ("triangular map", "horseshoe"),
    ("defensive components", "horseshoe"),
    ("non-centring", "latent_curve"),
    ("corrector", "latent_curve"),
    ("diffusion", "many_well"),
    ("tempering", "many_well"),
    ("target scores", "many_well"),
    ("coordinate network", "many_well"),
):
    page.claim(cell(loss, device, name) > 0.1, f"{name} loses ESS with no {device}")
page.quote(
    annealed=cell(ess_without, "mixture", "egg_box"),
    unannealed=page.result(catalogue.unrescued())["ess"],
)
page.claim(
    page.result(catalogue.unrescued())["ess"]
    < cell(ess_without, "mixture", "egg_box") / 2,
    "annealing holds up the egg box with one component",
)

# %% [markdown]
r"""
Most cells are pale, and with one seed a difference of a few points means nothing. But most rows have
a dark cell.

- **The lattice scan and the peaks** find the needle, and **deflation** finds the narrower of the five
  modes. Without the scan or deflation the ESS is perfect, and most of the mass is missing.
- **The triangular map** gets the funnels' necks, and **the defensive components** add to that on the
  horseshoe. The latent curve needs **non-centring** and a corrector, though not the diffusion in particular.
- **Tempering, the diffusion, the target's scores and the network for single coordinates** carry
  Many-Well, when it has no product proposal.
- **The arcsinh map and the chains** buy little ESS here. The map is there for fits without gradients:
  one of seven ordered parameters stalls without it. The chains are there for an honest error bar, as on
  [the short parabola](trust.ipynb).
- **The learned variance** adds nothing here, but [does where there is one component](refined.ipynb).
- **Annealing** is not called here while all else is on. It is what holds up the row with no mixture, which has
  a single Gaussian: on the egg box, the ESS there is {glue:text}`annealed` with it and {glue:text}`unannealed` without.

The table also shows the limit of [the checks](trust.ipynb). The crosses on the needle and on the five modes come
with no warning, since no chain can find a peak that the search has missed. Any other cross with no warning is an
error of less than 0.1, for which the error bar was too small.
"""

# %% [markdown]
r"""
## Recap

- In ten dimensions or fewer, the Gaussian mixture did most of the work.
- The network matters from about fifteen, on skewed targets.
- `rbds.sample` gets the field's suite right, largely because that suite has simple structure.
  Rotated, three of its targets fail.
- Most devices earn their place on a few targets, and are idle on the rest.

## Further reading

{cite:t}`midgley_fab` introduce two of these benchmarks. We have not run the published diffusion
samplers on them. Next, try [a density of your own](own_density.ipynb).
"""
