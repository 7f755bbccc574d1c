# %% [markdown]
r"""
# Harder targets

```{note}
This part of the book goes beyond the paper.
```

Six targets in the plane prove little. What happens with forty modes, with scales that differ a
thousandfold, or in sixty dimensions? And since `rbds.fit` begins with tempered SMC, is the diffusion
adding anything?

We use three standard benchmarks, each with an exact sampler and a known $\log Z$.

- **GMM-40**: forty round modes scattered over $[-40,40]^2$. It is fitted with `init_scale=30`.
- **Funnel-10**: $x_1\sim N(0,9)$ sets the log-variance of nine other coordinates.
- **Many-Well-32**: sixteen tilted double wells, each paired with a normal, and so 65,536 modes.
"""

# %% tags=["hide-input"]
import numpy as np
import torch

from rbds import targets
from rbds.diagnostics import reference, scores
from rbds.experiments import catalogue
from rbds.report import figures, page
from rbds.targets.harder import gmm40_means

page.setup()
titles, seeds = figures.TITLES, catalogue.THREE_SEEDS
makers = {
    "rbds.fit": catalogue.refined,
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
    "SMC alone": figures.SMC,
    "MALA": figures.MALA,
}
for row, (name, (second, xlim, ylim)) in zip(
    figures.panels(4, 3, height=2.1, sharey="row"), views.items(), strict=True
):
    for ax, (method, colour) in zip(row, colours.items(), strict=True):
        x = np.asarray(
            targets.get(name).sample(1000, seed=0)
            if method == "exact"
            else runs[name, method][0]["points"]
        )
        ax.scatter(x[:1000, 0], x[:1000, second], s=3, color=colour, alpha=0.6, linewidths=0)
        vertical = f"{titles[name]}\n$x_{second + 1}$" if method == "exact" else ""
        figures.label(
            ax, "$x_1$", vertical, method if name == "gmm40" else "", xlim=xlim, ylim=ylim
        )

# %% [markdown] tags=["caption"]
r"""
A thousand raw draws of each method on the three benchmarks, beside exact ones. SMC never enters the
funnel's neck. MALA gives too much to Many-Well's minor corners.
"""

# %% [markdown]
r"""
## Against SMC and MALA, at equal time

*SMC alone* is our tempering stage, with more particles and moves so that it takes about as long as a
whole fit. MALA runs 1,000 chains for about that long, with a step chosen for each target.
"""

# %% tags=["hide-input"]
rows = []
for name in catalogue.EQUAL_TIME:
    rows.append((f"**{titles[name]}**", "", "", "", ""))
    for method in makers:
        records = runs[name, method]
        ess = page.spread(page.values(records, "ess")) if method == "rbds.fit" else "–"
        error = "–" if method == "MALA" else page.spread(log_z_errors(records, name))
        w1 = page.values(records, "w1" if method == "MALA" else "weighted_w1")
        seconds = page.values(records, "fit_seconds" if method == "rbds.fit" else "seconds")
        rows.append((method, ess, error, page.spread(w1), float(np.median(seconds))))
    target = targets.get(name)
    floors = [
        np.median([scores(target.sample(count, seed), reference(target)).w1 for seed in seeds])
        for count in (24_000, 1000)
    ]
    rows.append(
        ("24,000 and 1,000 exact draws", "–", "–", " and ".join(map(page.number, floors)), "–")
    )
page.table(("3 seeds", "ESS", r"error of $\log Z$", "$W_1$", "seconds"), rows)

# %% tags=["remove-input"]
nearest = torch.cdist(
    torch.tensor(runs["gmm40", "rbds.fit"][0]["points"]).double(), gmm40_means()
).argmin(1)
page.quote(
    modes=len(nearest.unique()),
    neck=page.spread(page.values(runs["funnel", "rbds.fit"], "first_sd"), 3),
    smc_neck=page.spread(page.values(runs["funnel", "SMC alone"], "first_sd")),
    smc_wells=f"{np.median(page.values(runs['many_well', 'SMC alone'], 'evaluations')) / 1e6:.0f}",
    our_wells=f"{np.median(page.values(runs['many_well', 'rbds.fit'], 'evaluations')) / 1e6:.1f}",
)
page.claim(
    log_z_errors(runs["funnel", "SMC alone"], "funnel").min() > 0.3, "SMC misses much of the funnel"
)
page.claim(
    log_z_errors(runs["gmm40", "SMC alone"], "gmm40").max() < 0.05, "SMC does well on GMM-40"
)

# %% [markdown]
r"""
The errors of `rbds.fit` are those of 24,000 weighted draws, and its time is the fit's.

**On GMM-40, plain SMC is a fine choice.** The sampler finds {glue:text}`modes` modes, and tempering
does about as well. If you need one sample of a low-dimensional target, and no error bar, you can stop
there.

**On the funnel, tempering fails, and does not say so.** It settles in the mouth, and the neck opens
only at the last temperature. The standard deviation of $x_1$ should be 3. SMC gives
{glue:text}`smc_neck`, and `rbds.fit` gives {glue:text}`neck`. The cure is in the charts. Each is a scaled
copy of its neighbour, so the sampler extends that trend beyond the last one, looks there, and repeats
while it finds new mass.

**On Many-Well, the network does the work.** No mixture can list 65,536 modes, so the sampler keeps one
chart. A small network that is shared by the coordinates learns the double well once. The fit uses
{glue:text}`our_wells` million evaluations, against SMC's {glue:text}`smc_wells` million.

What the diffusion adds in every case is a *sampler*: independent draws, as many as you like, at one
evaluation each, with an error bar.

## Other shapes

Here are three modes of unequal mass and shape in five dimensions, a Student $t$ with three degrees of
freedom in five, a thin sinusoidal curve in four, and the eight-schools posterior in ten.
"""

# %% tags=["hide-input"]
rows = []
for name in catalogue.OUR_TARGETS:
    records = page.results(catalogue.refined(name, seed) for seed in seeds)
    columns = (
        page.values(records, "ess"),
        log_z_errors(records, name),
        page.values(records, "fit_seconds"),
    )
    rows.append(
        (
            titles[name],
            *map(page.spread, columns),
            f"{np.median(page.values(records, 'evaluations')):,.0f}",
        )
    )
page.table(("3 seeds", "ESS", r"error of $\log Z$", "fit, s", "evaluations"), rows)

# %% [markdown]
r"""
The ridge's $\log Z$ comes out low on each seed, by about two standard errors. As on
[the banana](weights.ipynb), the far tips are drawn too rarely.

Three devices help on such shapes. Tens of thousands of cheap scouts look for places where the density is
higher than the known peaks predict, which finds narrow modes. Each chart has a light, wide copy, which
keeps the weights in the tails small. And if heavy tails still defeat the charts, the sampler squeezes
those coordinates with an inverse sinh and tries again.

## Error and cost against dimension

This family is skewed in every direction, and rotated so that no coordinate can be learned alone.
"""

# %% tags=["hide-input"]
dims = catalogue.DIMENSIONS
families = [
    page.results(catalogue.refined(f"skewed_{dim}", seed) for seed in seeds) for dim in dims
]
curves = {
    "ESS": [page.values(records, "ess") for records in families],
    r"error of $\log Z$": [
        log_z_errors(records, f"skewed_{dim}") for records, dim in zip(families, dims, strict=True)
    ],
    "fit, seconds": [page.values(records, "fit_seconds") for records in families],
    "evaluations, millions": [page.values(records, "evaluations") / 1e6 for records in families],
}
for ax, (name, numbers) in zip(figures.panels(4, height=2.3), curves.items(), strict=True):
    ax.plot(dims, numbers, ".", color=figures.REFINED)
    ax.plot(dims, np.median(numbers, 1), color=figures.REFINED)
    figures.label(ax, "dimension", name, ylim=(0, None))
page.claim(np.median(curves["ESS"][-1]) > 0.5, "the ESS is above one half at 60 dimensions")

# %% [markdown] tags=["caption"]
r"""
Four plots of the ESS, the error of log Z, the fitting time and the evaluations against dimension,
with a dot for each seed. The ESS falls slowly, and is still above one half at sixty dimensions.
"""

# %% [markdown]
r"""
## A missed mode, and a perfect ESS

Weights can only report on places that the sampler visits. Here 30% of the mass sits in a narrow mode,
200 units from the origin, and the default search does not reach that far.
"""

# %% tags=["hide-input"]
rows = []
for scale in (10.0, 100.0):
    records = page.results(catalogue.refined("far_mode", seed, init_scale=scale) for seed in seeds)
    far = np.mean(np.array(records[0]["points"])[:, 0] > 100)
    page.claim(
        (far > 0.25) == (scale == 100) and page.values(records, "ess").min() > 0.9,
        "only the wide start finds the mode",
    )
    log_z = page.spread(page.values(records, "log_z").round(3) + 0, 3)
    rows.append(
        (
            f"`init_scale={scale:g}`",
            page.spread(page.values(records, "ess"), 3),
            log_z,
            f"{far:.0%}",
        )
    )
page.table(
    ("3 seeds", "ESS", r"$\log Z$", "draws in the far mode"), [*rows, ("truth", "–", "0", "30%")]
)

# %% [markdown]
r"""
The first row is wrong, and nothing in it says so. Three habits guard against this.

1. Set `init_scale` to cover every region that your prior allows, or give `bounds`.
2. Fit twice, with different seeds and scales. A missed mode can only *lower* $\log Z$, so if two fits
   disagree by many standard errors, believe the higher.
3. Raise `effort`, which sends more searchers. That helps with narrow modes inside the searched region.
"""
