# %% [markdown]
r"""
# When to trust the draws

`rbds.sample` draws from a density $q$ that it has fitted, which we call the *proposal*, and gives each
draw the weight $w=\pi/q$. Such weights are right on average. But a run is finite, and a place that it
never visits leaves no trace in them. This page shows what the checks can catch, and what they cannot.

## A good ESS, and a wrong answer

Take a target that follows a parabola, and a proposal that covers all but its tips. Most runs have no
draw in the tips. They lack that mass, and they also lack the large weights that would have lowered the
ESS and widened the error bar.

To see the tips, we need points that follow $\pi$ and not $q$. So the fit runs Markov chains, and computes
the weight that each would have had as a draw. Few chains would stray so far by themselves, so they are lured in stages towards the largest weights, by *subset simulation* {cite:p}`au_beck`. Where they find weights above ten times their mean, the
fit adds light Gaussians, called *defensive components* {cite:p}`hesterberg`.
"""

# %% tags=["hide-input"]
import textwrap
import warnings
from collections import defaultdict
from itertools import product

import numpy as np
import torch
from matplotlib.patches import Circle, Wedge
from scipy import stats

import rbds
from rbds import targets
from rbds.draws.reliability import highest_k
from rbds.experiments import catalogue
from rbds.ladder.checking import defend
from rbds.ladder.fit import fit_with
from rbds.ladder.problem import pose
from rbds.ladder.proposal import Proposal, weigh
from rbds.ladder.recipe import Recipe
from rbds.ladder.subset_simulation import subset_simulation
from rbds.mcmc.components import Components
from rbds.report import figures, page
from rbds.tools.checks import seeded
from rbds.tools.randomness import categorical, log_normal, normal

page.setup()
warnings.simplefilter("ignore", rbds.ReliabilityWarning)  # we read the checks instead
titles = figures.TITLES


def log_prob(x):  # c = 1
    return log_normal(x[:, :1]) + log_normal(x[:, 1:] - x[:, :1] ** 2, 0.2**2)


def draw(proposal, count=2000):
    labels = categorical(rng, proposal.masses, count)
    points, log_weights = proposal.draw(density, labels, density.evaluate, rng)
    return rbds.Draws(points.x, log_weights, ("x1", "x2"))


density, _, _, rng = pose(log_prob, 2)
along = torch.linspace(-2, 2, 13).double()
roots = torch.tensor([[[0.18, 0], [0.36 * a, 0.22]] for a in along]).double()
short = Proposal(
    Components((-(along**2) / 2).softmax(0), torch.stack([along, along**2], 1), roots)
)
before = [draw(short) for _ in range(200)]
sample = weigh(density, short, None, rng)
tail = subset_simulation(density, short, sample, rng)
defended, *_ = defend(density, short, sample, Recipe(), rng)
after = [draw(defended) for _ in range(200)]

parabola = targets.Target("parabola", 2, log_prob, box=((-4.5, 4.5), (-1.5, 19)))
views = {
    "draws": (draw(short, 3000).particles, figures.OTHER),
    "subset simulation": (tail.points.x, figures.MALA),
    "draws, defended": (draw(defended, 3000).particles, figures.REFINED),
}
for ax, (title, (points, colour)) in zip(
    figures.panels(3, height=2.8, sharey=True), views.items(), strict=True
):
    figures.plane(ax, parabola, points, colour, title)
    ax.set_aspect("auto")
    ax.label_outer()

# %% [markdown] tags=["caption"]
r"""
Draws of a proposal that is too short, the chains that test it, and draws once defensive components
are added. The chains run up both arms, beyond any draw.
"""

# %% tags=["remove-input"]
low_before, low_after = (
    np.mean([run.log_z < -2 * run.log_z_se for run in runs]) for runs in (before, after)
)
first = normal(rng, 400_000, 1)
exact = torch.cat([first, first**2 + 0.2 * normal(rng, 400_000, 1)], 1)
thin = (short.retrace(density, density.evaluate(exact), rng) > np.log(10)).double()
page.claim(
    0.5 < tail.masses[tail.thin].sum() / thin.mean() < 2, "the chains see the tips"
)
page.claim(low_before > 0.1 and low_after < 0.07, "defensive components cure the error")
page.quote(
    short_ess=float(np.median([run.ess for run in before])),
    low_before=f"{low_before:.0%}",
    low_after=f"{low_after:.0%}",
)

covered = []
for count in (100, 1000, 10_000):  # Pareto weights at our limit, with mean 1 / (1 - k)
    weights = stats.genpareto(k := highest_k(count)).rvs((1000, count), random_state=0)
    errors = weights.std(1) / weights.mean(1) / np.sqrt(count)
    covered.append(np.mean(abs(np.log(weights.mean(1) * (1 - k))) < 2 * errors))
page.claim(min(covered) > 0.88 and max(covered) < 0.95, "the limit gives 90% coverage")
page.quote(pareto_covered=f"{min(covered):.0%} to {max(covered):.0%}")

# %% [markdown]
r"""
Over 200 runs of the short proposal, the median ESS is {glue:text}`short_ess`. Yet in
{glue:text}`low_before` of them, $\log c$ is more than two standard errors too low, where we expect 2%.
With defensive components, that falls to {glue:text}`low_after`.

## The checks

For every sampler of this book, `draws.check()` lists what is known against its draws. A *failed* check gives a warning. A *doubtful* one gives none, but the
error bars may be a little too small.

| Check | It fails when |
|---|---|
| ESS | under a tenth of the draws are effective |
| Pareto k | the largest weights have too heavy a tail |
| unseen mass | the chains, or the search, find that the draws lack over 1% of the mass, and more than their error bar allows |
| drift of log Z | the fit of a mixture ran out of rounds while $\log c$ was still rising by over 0.01 |
| late modes | the last part of the search still found modes with over 1% of the mass |
| smallest peak | [a narrower mode could well have been missed](#missed-mass) |
| blind spot | the function raises, or is NaN, where mass may lie |
| gradient | never: it tells that the gradient is wrong in a few coordinates, or that the fit had to do without it |
| outside the box | the draws lack mass that lies outside the box that you gave |
| finished | the fit was interrupted, or ran out of evaluations |
| n_eff | `rbds.sample` ended with fewer effective draws than you asked for |

Pareto $k$ is the shape of a Pareto law fitted to the largest weights {cite:p}`vehtari_psis`. The published
limit is for smoothed weights. Ours are raw, so for $n$ draws we use the lower limit $0.7\,(1-1/\log_{10}n)$. At that limit, two
standard errors cover the truth in {glue:text}`pareto_covered` of simulated runs.

Here are four fits that we made go wrong, by switching off parts of the method or by setting a trap.
"""


# %% tags=["hide-input", "nbval-ignore-output"]
def far_needle(x):
    return torch.logaddexp(
        log_normal(x) + np.log(0.7), log_normal(x - 200, 0.001**2) + np.log(0.3)
    )


centres = 8 * normal(seeded(0), 300, 12)
schools, cauchy = targets.get("centred_schools"), targets.get("cauchy")
bare = Recipe(0.1, defensive=False, correct=False)
cases = {  # the density, its dimension, its log c, and the fit's recipe
    "a funnel, in plain coordinates": (
        *(schools.log_prob, 10, schools.log_z),
        bare._replace(most_components=4).without_maps(),
    ),
    "heavy tails, with one Gaussian": (
        *(cauchy.log_prob, 4, cauchy.log_z),
        bare._replace(most_components=1, product=False, arcsinh=False).without_maps(),
    ),
    "300 modes, with a short search": (
        *(lambda x: log_normal(x[:, None] - centres).logsumexp(1), 12, np.log(300)),
        Recipe(0.01, temper=False),
    ),
    "a needle, far away": (far_needle, 2, 0.0, Recipe()),
}
rows, failed, errors = [], [], []
for name, (function, dim, log_c, recipe) in cases.items():
    draws = fit_with(recipe, function, dim).sample(20_000, seed=1)
    failed.append(
        [k for k, check in draws.check().items() if check.verdict == "failed"]
    )
    errors.append(draws.log_z - log_c)
    error = page.number(errors[-1])
    rows.append((name, error, draws.ess, ", ".join(failed[-1]) or "**none**"))
page.table(("", r"error of $\log c$", "ESS", "checks that fail"), rows)
page.claim(all(failed[:-1]) and not failed[-1], "only the last failure is silent")
page.claim(errors[-1] < -0.3, "the needle is missed")
enclosed = rbds.sample(far_needle, dim=2, bounds=[(190, 210)] * 2, progress=False)
page.claim(abs(enclosed.log_z - np.log(0.3)) < 0.01, "bounds around it find the needle")

# %% [markdown]
r"""
**The last fit is wrong, and every check passes.** Its second mode is a thousandth as wide as the first, and lies
280 units away. A fit within
bounds of ±10 around it does find its mass. So if you know where a mode may lie, look there, and fit twice in any case,
with different seeds. A missed mode can only lower $\log c$, so if two fits disagree by many standard errors, believe the higher.

## Does the error bar cover the truth?

The standard error of $\log c$ is $\sqrt{(1/\mathrm{ESS}-1)/n}$, and we never report less than $1/n$. To test
it, we run `rbds.sample` twenty times on each of two thin ridges, a funnel and two laws with heavy tails.
"""

# %% tags=["hide-input"]
ax = figures.panels(height=2.8, wide=True)
scores = {}
for place, name in enumerate(catalogue.COVERAGE_TARGETS):
    records = page.results(catalogue.sampled(name, s) for s in catalogue.COVERAGE_SEEDS)
    errors = page.values(records, "log_z") - targets.get(name).log_z
    scores[name] = errors / page.values(records, "log_z_se")
    places = place + np.linspace(-0.3, 0.3, len(records))
    ax.plot(places, scores[name], "o", color=figures.REFINED, markersize=3.5)
ax.axhspan(-2, 2, color=figures.EXACT, alpha=0.12, lw=0)
ax.set_xticks(range(len(scores)), [textwrap.fill(titles[name], 9) for name in scores])
_ = ax.set(ylabel="error, in standard errors", ylim=(-4.5, 4.5))

# %% [markdown] tags=["caption"]
r"""
The error of log c in each run, in units of its own standard error. The band should hold 95 runs in
a hundred.
"""

# %% tags=["remove-input"]
distances = abs(np.concatenate(list(scores.values())))
page.quote(covered=int((distances < 2).sum()))
page.claim((distances < 2).mean() >= 0.9, "the band holds nine runs in ten")
page.claim(distances.max() < 4.5, "the figure shows every run")

# %% [markdown]
r"""
The band holds {glue:text}`covered` of the hundred runs, though the Cauchy law flatters us, as its fit is nearly exact. As `rbds.sample` looks at the weights to decide when to stop, its estimate is not strictly unbiased.

(harder-targets)=
## Harder targets

We ran `rbds.sample` twice on our own versions of twelve benchmarks, whose sources are in [the credits](../pages/credit.md). They have far-flung modes, double wells, a narrow ridge or unknown scales. It was given the bounds of Rosenbrock and Log-gamma, and
`init_scale=40` for the far Gaussians.
"""


# %% tags=["hide-input"]
def warns(record):
    return any(verdict == "failed" for _, verdict in record["checks"].values())


rows = []
for name in catalogue.FIELD:
    target = targets.get(name)
    records = page.results(catalogue.sampled(name, s) for s in catalogue.TWO_SEEDS)
    worst = abs(page.values(records, "log_z") - target.log_z).max()
    ess, seconds = (
        float(np.median(page.values(records, k))) for k in ("ess", "seconds")
    )
    rows.append((titles[name], f"{target.dim:,}", ess, f"{worst:.3f}", seconds))
    page.claim(worst < 0.03, "log c is within 0.03")
    page.claim(not any(map(warns, records)), "no run warns")
page.table(("", "dim.", "ESS", r"worst error of $\log c$", "seconds"), rows)

# %% [markdown]
r"""
Every $\log c$ is within 0.03, and no run warns. But we built the sampler while looking at these
targets, so this is no blind test. Moreover, eight of them have a structure that lies along their axes, and real posteriors seldom do.
So we rotate those eight, and fit each twice more, with no bounds.
"""

# %% tags=["hide-input"]
rows = []
slowing = {}
for name, turned in catalogue.TURNED.items():
    plain, rotated = (
        page.results(catalogue.sampled(target, s) for s in catalogue.TWO_SEEDS)
        for target in (name, turned)
    )
    worst = abs(page.values(rotated, "log_z") - targets.get(turned).log_z).max()
    before, after = (page.values(runs, "seconds").mean() for runs in (plain, rotated))
    slowing[name] = after / before
    ess = float(page.values(rotated, "ess").mean())
    rows.append((titles[name], ess, f"{worst:.3f}", f"{slowing[name]:.1f}"))
    page.claim(worst < 0.05, "the rotated benchmarks are right")
    page.claim(not any(map(warns, rotated)), "no rotated benchmark warns")
page.table(("rotated", "ESS", r"worst error of $\log c$", "times as long"), rows)
page.claim(max(slowing.values()) < 3, "a rotation costs little")
horseshoe = page.result(catalogue.climbed("turned_horseshoe"))
shortfall = targets.get("turned_horseshoe").log_z - horseshoe["log_z"]
page.claim(
    warns(horseshoe) and shortfall > 0.03, "the turned horseshoe is low, and warns"
)
page.quote(shortfall=f"{shortfall:.2f}")

# %% [markdown]
r"""
All eight are still right, none warns, and none takes three times as long. But a rotation does hide a product whose only marks are kinks or walls, and the fit then takes several times as long.
It also hides a model with more than three unknown scales. On a rotated horseshoe prior, which has five, our $\log c$ is {glue:text}`shortfall` too low, with a warning.
So leave such a model in the coordinates that it was written in.

(missed-mass)=
## Modes of unequal width

The gravest failure is a missed mode, because it can be silent, and no search can rule one out. Take a standard normal mode at the origin, and an equally heavy one at $\mu$ that is $\rho$ times as wide. The
wider one falls more slowly, so from far away a climb heads straight for it. In $n$ dimensions, the
narrow one is the higher only where

$$
\frac{|x-\mu|^2}{\rho^2} - |x|^2 < 2n\log\frac1\rho .
$$

This region is a ball. Seen from the origin it fills a cone, and the share of all directions that lie in that cone falls roughly as $\rho^n$.
"""

# %% tags=["hide-input"]
RAYS = 8000


def ball(dim, ratio, margin=0.0):
    """Where the narrow mode is within `margin` nats of the wide: |μ|, the centre, the radius."""
    distance, rest = 3 * np.sqrt(2 * dim), 1 - ratio**2  # as far apart as in the table
    room = 2 * (margin - dim * np.log(ratio))
    return distance, distance / rest, ratio * np.sqrt(distance**2 + room * rest) / rest


def share_in_cone(dim, ratio):
    _, centre, radius = ball(dim, ratio)
    return stats.beta((dim - 1) / 2, 1 / 2).cdf((radius / centre) ** 2) / 2


def counted_share(dim, ratio):
    """The same share, by walking along random rays and comparing the two densities."""
    rays = torch.nn.functional.normalize(normal(rng, RAYS, dim))
    distance, centre, radius = ball(dim, ratio, margin=53 * np.log(2))
    mu, outside = (
        distance * torch.eye(dim)[0],
        rays[:, 0] < np.cos(np.arcsin(min(radius / centre, 1))),
    )
    met = torch.zeros(RAYS, dtype=torch.bool)
    for length in np.linspace(0, 1.2 * centre, 100):
        wide, narrow = (
            log_normal(length * rays),
            log_normal(length * rays - mu, ratio**2),
        )
        met |= narrow > wide
        if radius < centre:  # outside a wider cone, not even the last digit changes
            assert torch.equal(torch.logaddexp(wide, narrow)[outside], wide[outside])
    return float(met.double().mean())


left, right = figures.panels(2, height=2.9)
distance, centre, radius = ball(2, 0.6)
angle = np.degrees(np.arcsin(radius / centre))
assert abs(radius / centre - 0.6) < 0.02
left.add_patch(Wedge((0, 0), 30, -angle, angle, color=figures.EXACT, alpha=0.1, lw=0))
left.add_patch(Circle((centre, 0), radius, color=figures.REFINED, alpha=0.35, lw=0))
for place, width, name in ((0, 1, "wide"), (distance, 0.6, "narrow")):
    left.add_patch(Circle((place, 0), 2 * width, fill=False, color=figures.EXACT))
    left.text(place + 1.2 * bool(place), -2 * width - 0.4, name, ha="center", va="top")
left.set(xlim=(-3, 16), ylim=(-8.5, 8.5), aspect="equal", xticks=[], yticks=[])
left.spines[:].set_visible(False)
dims = np.arange(2, 101)
for ratio, colour in ((0.8, figures.MALA), (0.6, figures.REFINED), (0.4, figures.SMC)):
    right.semilogy(dims, share_in_cone(dims, ratio), color=colour, label=f"ρ = {ratio}")
    for dim in (2, 5, 10, 20):
        expected, counted = share_in_cone(dim, ratio), counted_share(dim, ratio)
        assert abs(counted - expected) < 4 * np.sqrt(expected / RAYS) + 1 / RAYS
        right.plot(dim, counted or np.nan, "o", color=colour, markersize=4)
figures.label(right, "dimension", "share of directions", ylim=(1e-15, 3))

# %% [markdown] tags=["caption"]
r"""
The green ball in which a narrow mode is the higher, its grey cone, and the share of directions in that
cone. The circles mark two standard deviations of each mode. The lines come from a formula, and the dots from random rays.
"""

# %% tags=["remove-input"]
powers = {dim: round(-np.log10(share_in_cone(dim, 0.6))) for dim in (20, 50)}
page.quote(
    **{f"one_in_{dim}": f"{10**power:,}" for dim, power in powers.items()},
    bought=round(np.log(10) / np.log(share_in_cone(20, 0.6) / share_in_cone(21, 0.6))),
)

# %% [markdown]
r"""
For $\rho=0.6$, that is about one direction in {glue:text}`one_in_20` in twenty dimensions, and one in
{glue:text}`one_in_50` in fifty. A little outside the cone, the density equals that of the wide mode to
the last digit. So **in many dimensions, a lone peak cannot be told from the widest of several.**

What a search can do is to try very many directions. Ours draws up to millions of *probes* around the known peaks, and climbs from those at which
$\pi$ is higher than those peaks explain. The check `smallest peak` states the width below which a mode could still hide. It fails if that is over 0.6 of the widest, and the
modes that were found differ in width. `effort=` multiplies the probes, but at $\rho=0.6$ a tenfold effort buys only about {glue:text}`bought` more dimensions.

To measure what is missed, we draw five equally heavy Gaussians, with centres from $N(0, 3^2 I)$, and widths that run from $\rho$ up to 1. The table gives the share of the mass in modes that get under a tenth of their due, as a mean over
five such mixtures. The brackets count the mixtures that lost a mode *with no warning*. In the *shifted* rows, each axis is moved by about a thousand widths and rescaled, so that the origin gives no hint. Tempered SMC has 2,048 particles, from $N(0,10^2I)$.
"""

# %% tags=["hide-input"]
LOST = 0.02  # a tenth of a mode's due


def missed_shares(records):
    return (page.values(records, "shares") < LOST).mean(1)


lost = {}  # by searcher, dimension and ratio
silent = {}
seconds = defaultdict(list)
seeds = catalogue.FIVE_SEEDS
for case in product(catalogue.MISSED_DIMENSIONS, catalogue.WIDTH_RATIOS):
    for searcher, shifted in (("ours", False), ("ours, shifted", True)):
        records = page.results(catalogue.missed(*case, shifted, s) for s in seeds)
        shares = missed_shares(records)
        quiet = [not warns(record) for record in records]
        lost[searcher, *case] = shares.mean()
        silent[searcher, *case] = np.count_nonzero(shares[quiet])
        seconds[searcher] += [record["seconds"] for record in records]
    records = page.results(catalogue.missed_smc(*case, s) for s in seeds)
    lost["tempered SMC", *case] = missed_shares(records).mean()
    seconds["tempered SMC"] += [record["seconds"] for record in records]


def cell(*key):
    if lost[key] and key in silent:
        return f"{lost[key]:.0%} ({silent[key]})"
    return f"{lost[key]:.0%}"


rows = []
for dim in catalogue.MISSED_DIMENSIONS:
    rows.append((f"**{dim} dimensions**", *[""] * len(catalogue.WIDTH_RATIOS)))
    for searcher in ("ours", "ours, shifted", "tempered SMC"):
        cells = [cell(searcher, dim, ratio) for ratio in catalogue.WIDTH_RATIOS]
        rows.append((searcher, *cells))
page.table((r"$\rho$", *(f"{r:g}" for r in catalogue.WIDTH_RATIOS)), rows)

# %% tags=["remove-input"]
page.quote(
    our_seconds=float(np.mean(seconds["ours"])),
    smc_seconds=float(np.mean(seconds["tempered SMC"])),
)
cases = list(product(catalogue.MISSED_DIMENSIONS, catalogue.WIDTH_RATIOS))
page.claim(
    all(
        lost[searcher, dim, ratio] == 0
        for searcher in ("ours", "ours, shifted")
        for dim, ratio in cases
        if ratio >= {10: 0.4, 20: 0.6, 50: 0.8}[dim]
    ),
    "nothing is lost down to 0.4, 0.6 and 0.8 in 10, 20 and 50 dimensions",
)
page.claim(
    all(lost["ours", *case] <= lost["tempered SMC", *case] for case in cases)
    and lost["tempered SMC", 50, 1.0] > 0,
    "tempering never loses less, and loses even modes of equal width",
)
page.claim(
    all(silent[searcher, 20, 0.4] for searcher in ("ours", "ours, shifted"))
    and any(silent["ours, shifted", 50, ratio] for ratio in catalogue.WIDTH_RATIOS)
    and not any(silent["ours", dim, ratio] for dim, ratio in cases if dim >= 50),
    "the losses are silent where the text says",
)

# %% [markdown]
r"""
**No mode is lost here down to $\rho=0.4$ in ten dimensions, 0.6 in twenty and 0.8 in fifty,** in either units. Tempered SMC, which we did not tune,
never does better. It took {glue:text}`smc_seconds` seconds a run, and ours took {glue:text}`our_seconds`.

Two kinds of loss bring no warning. In twenty dimensions the search reaches below 0.6, which satisfies the check, and a mode at 0.4 can still hide. And once the mixtures are shifted, the search may
find only the widest mode, and has no cause to suspect another. So if you suspect several modes, centre your parameters
on the region where they lie.

(thin-search)=
### Without gradients

With `numpy=True`, the search starts from only 2,000 points, times `effort`. If a mode's slopes fill a share $s$ of the prior, they all miss it with a probability of about
$e^{-2000s}$. So a narrow mode, or the far tip of a curved ridge, can be missed without a warning, even in the plane.
"""
