# %% [markdown]
r"""
# When to trust the draws

Weights are exact *on average*. But a run is finite, and a place that the sampler never visits
leaves no trace in its weights. This chapter shows a sampler that is wrong with a fine ESS, builds
the test that catches it, and ends with a gallery of failures, so that you know them when you see
them.

> **What you need.** [The refined sampler](refined.ipynb): the proposal $q$, its components, and the
> weight $w=\pi/q$.
"""

# %% tags=["hide-input"]
import warnings

import numpy as np
import torch
from scipy import stats

import rbds
from rbds import targets
from rbds.density.bounds import Bounds
from rbds.draws.reliability import highest_k
from rbds.experiments import catalogue
from rbds.mcmc.components import Components
from rbds.mcmc.starts import examine, starting_cloud
from rbds.refined.checking import defend
from rbds.refined.fit import fit_with
from rbds.refined.proposal import Proposal, weigh
from rbds.refined.recipe import Recipe
from rbds.refined.subset_simulation import subset_simulation
from rbds.report import figures, page
from rbds.tools.checks import seeded
from rbds.tools.randomness import categorical, log_normal, normal

page.setup()
warnings.simplefilter("ignore", rbds.ReliabilityWarning)  # we read the checks instead
rng, titles = seeded(0), figures.TITLES

# %% [markdown]
r"""
## A good ESS, and a wrong answer

The target is a parabola, $x_2\approx x_1^2$ with $x_1\sim N(0,1)$, and its constant is $c=1$. We
tile it by hand with thirteen components, but only for $|x_1|\le 2$. That is what a fit does when its
particles have not reached the tips.
"""


# %%
def log_prob(x):
    return log_normal(x[:, :1]) + log_normal(x[:, 1:] - x[:, :1] ** 2, 0.2**2)


along = torch.linspace(-2, 2, 13).double()
roots = torch.tensor([[[0.18, 0], [0.36 * a, 0.22]] for a in along]).double()
short = Proposal(
    Components((-(along**2) / 2).softmax(0), torch.stack([along, along**2], 1), roots)
)

bounds = Bounds(None, 2, torch.device("cpu"))
density = examine(log_prob, bounds, True, starting_cloud(bounds, 10.0), rng)


def draw(proposal, count=2000):
    labels = categorical(rng, proposal.masses, count)
    points, log_weights = proposal.draw(density, labels, density.evaluate, rng)
    return rbds.Draws(points.x, log_weights, ("x1", "x2"))


runs = [draw(short) for _ in range(200)]


# %% tags=["remove-input"]
def errors_of(runs):
    return np.array([run.log_z / run.log_z_se for run in runs])


page.quote(
    short_ess=float(np.median([run.ess for run in runs])),
    short_low=f"{(errors_of(runs) < -2).mean():.0%}",
)
page.claim((errors_of(runs) < -2).mean() > 0.1, "too many runs are low")

# %% [markdown]
r"""
The median ESS of these 200 runs is {glue:text}`short_ess`. Yet in {glue:text}`short_low` of them,
$\log c$ is more than two standard errors too low. It should be 2%.

Here is why. Among $n$ draws, the number that land in a region $A$ is about

$$
n\,q(A) = n\,\pi(A)\,/\,w ,
$$

if the weight there is about $w$. Once $w$ exceeds $n\,\pi(A)$, most runs have no draw in $A$. They
lack its mass, and they also lack the large weights that would have lowered the ESS and widened the
error bar. The rare run that does land there overshoots, which keeps the average right.

## Looking from the other side

Points drawn from $\pi$ land in $A$ with probability $\pi(A)$, whatever the weight is. So we need
points of $\pi$ that owe nothing to $q$, and Markov chains give them. We start chains at the weighted
draws, let them move, and *retrace* each end: we compute the weight that it would have had as a
draw. With a diffusion, that means noising the point and scoring the path, much as
{cite:t}`grosse` run annealing backwards.

The fit does this in every round. It pools the chains with fresh draws by bridge sampling
{cite:p}`meng_wong`, and fits the next mixture to both. So mass that the chains find is learned.

For a small mass that is too slow, since only one chain in a thousand strays into a region that
holds a thousandth. So we lure the chains there. Let $t_1$ be the weight that a
tenth of the particles exceed. We make those ten times as likely, resample, and move. Then we do the
same with the top tenth of the new crowd, at $t_2$, and so on. After five stages the chains follow

$$
\pi(x)\,\prod_{s=1}^{5} 10^{\,\mathbf 1[w(x)>t_s]} ,
$$

and dividing by that lure gives each one its true mass. This is a soft form of **subset simulation**
{cite:p}`au_beck`. Where it finds weights above ten, we add a few light Gaussians, and look again. Those are
called **defensive components** {cite:p}`hesterberg`.
"""

# %%
sample = weigh(density, short, None, rng)
tail = subset_simulation(density, short, sample, rng)
defended, *_ = defend(density, short, sample, Recipe(), rng)
again = [draw(defended) for _ in range(200)]

# %% tags=["hide-input"]
parabola = targets.Target("parabola", 2, log_prob, box=((-4.5, 4.5), (-1.5, 19)))
views = {
    "draws": (draw(short, 3000).particles, figures.OTHER),
    "lured chains": (tail.points.x, figures.MALA),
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
Draws of the short proposal, the lured chains, and draws once defensive components are added. The chains run up both
arms, beyond any draw. The new components then send a few draws there in every run.
"""

# %% tags=["remove-input"]
first = normal(rng, 400_000, 1)
exact = torch.cat([first, first**2 + 0.2 * normal(rng, 400_000, 1)], 1)
thin = float(
    (short.retrace(density, density.evaluate(exact), rng) > np.log(10)).double().mean()
)
simulated = float(tail.masses[tail.thin].sum())
page.quote(
    simulated=f"{simulated:.2%}",
    thin=f"{thin:.2%}",
    defended_low=f"{(errors_of(again) < -2).mean():.0%}",
)
page.claim(0.5 < simulated / thin < 2, "the chains measure the thin mass")
page.claim((errors_of(again) < -2).mean() < 0.07, "defensive components cure the lean")

# %% [markdown]
r"""
Subset simulation puts the mass under weights above ten at {glue:text}`simulated`, and exact draws say
{glue:text}`thin`. With defensive components, {glue:text}`defended_low` of the runs are two errors too low.

## Does the error bar cover?

The standard error of $\log c$ is $\sqrt{(1/\mathrm{ESS}-1)/n}$. We never report less than $1/n$, since
draws cannot show what happens less than once in $n$. If it is honest, two of them either
way should cover the truth 95% of the time. We fit afresh twenty times on each of two ridges, a
funnel and two heavy-tailed laws, with 24,000 draws each. We do the same with `rbds.sample`, which
[fits less, to save time](shortcuts.ipynb), and stops at 10,000 effective draws.
"""

# %% tags=["hide-input"]
ax, scores, warned = figures.panels(height=2.8, wide=True), {}, 0
calls = {
    "rbds.fit": (catalogue.coverage, figures.REFINED, -0.4),
    "rbds.sample": (
        lambda name, seed: catalogue.sampled(name, 1000 + seed),
        figures.SMC,
        0.04,
    ),
}
for call, (make, colour, left) in calls.items():
    places, scores[call] = [], []
    for k, name in enumerate(catalogue.COVERAGE_TARGETS):
        records = page.results(make(name, seed) for seed in catalogue.COVERAGE_SEEDS)
        errors = page.values(records, "log_z") - targets.get(name).log_z
        scores[call] += list(errors / page.values(records, "log_z_se"))
        warned += sum(
            any(c[1] == "failed" for c in r["checks"].values()) for r in records
        )
        places += list(k + left + np.linspace(0, 0.36, len(records)))
    ax.plot(places, scores[call], "o", color=colour, markersize=3.5, label=call)
ax.axhspan(-2, 2, color=figures.EXACT, alpha=0.12, lw=0)
ax.set_xticks(range(k + 1), [titles[name] for name in catalogue.COVERAGE_TARGETS])
figures.label(ax, "", r"error of $\log c$, in standard errors", ylim=(-4.5, 5.5))
_ = ax.legend(ncols=2, loc="upper center")

# %% [markdown] tags=["caption"]
r"""
The error of log c in units of its own standard error, with a dot for each of a hundred runs of each
call. The band marks two standard errors.
"""

# %% tags=["remove-input"]
for call, z in zip(("fit", "sample"), map(np.array, scores.values()), strict=True):
    page.quote(
        **{
            f"{call}_covered": int((np.abs(z) < 2).sum()),
            f"{call}_lean": f"{z.mean():+.2f} ± {stats.sem(z):.2f}",
        }
    )
    page.claim((np.abs(z) < 2).mean() >= 0.9, "the band holds nine runs in ten")
    page.claim(np.abs(z).max() < 4.5, "the figure shows every run")
by_target = np.reshape(scores["rbds.sample"], (k + 1, -1))
low = by_target.mean(1) < -2 * stats.sem(by_target, 1)
page.claim(
    np.array(catalogue.COVERAGE_TARGETS)[low].tolist() == ["student"],
    "rbds.sample leans low on Student's t alone",
)
page.quote(
    warned=warned,
    lean=f"{by_target[low].mean():+.1f} ± {stats.sem(by_target[low], None):.1f}",
)

# %% [markdown]
r"""
For `rbds.fit` the band holds {glue:text}`fit_covered` of the hundred, and the mean error is
{glue:text}`fit_lean` standard errors. For `rbds.sample` those figures are
{glue:text}`sample_covered` and {glue:text}`sample_lean`. The number of runs that warn is
{glue:text}`warned`. The Cauchy law flatters both, as its fit is nearly exact. And the quick fit may have a price on Student's $t$. There `rbds.sample` leans low, by
{glue:text}`lean` standard errors, most likely from tails that it leaves undefended.

## Pareto $k$, and its limit

The weights themselves can hint at what is missing. `draws.pareto_k` is the shape $k$ of a Pareto
law fitted to the largest of them, exactly as in Pareto smoothed importance sampling
{cite:p}`vehtari_psis`. Weights with that tail have $1/k$ finite moments, so above $k=1/2$ they have
no variance.

The published limit is $\min(1-1/\log_{10}n,\;0.7)$, but it is for weights whose tail has been
smoothed. Ours are raw. So we simulate raw Pareto weights, and ask when two standard errors stop
covering nine runs in ten.
"""


# %%
def coverage(k, count, repeats=1000):
    weights = stats.genpareto(k).rvs((repeats, count), random_state=0)
    means = weights.mean(1)  # the truth is 1 / (1 - k)
    errors = weights.std(1) / means / np.sqrt(count)
    return np.mean(np.abs(np.log(means * (1 - k))) < 2 * errors)


# %% tags=["hide-input"]
ax, shapes = figures.panels(height=2.9), np.arange(0.2, 0.81, 0.05)
for count, colour in zip(
    (100, 1000, 10_000), (figures.MALA, figures.SMC, figures.REFINED), strict=True
):
    ax.plot(
        shapes,
        [coverage(k, count) for k in shapes],
        color=colour,
        label=f"n = {count:,}",
    )
    at_limit = coverage(highest_k(count), count)
    ax.plot(highest_k(count), at_limit, "o", color=colour)
    page.claim(0.88 < at_limit < 0.95, "the limit sits near 90% coverage")
ax.axhline(0.9, color=figures.EXACT, lw=0.6)
figures.label(ax, "Pareto $k$", "coverage of two standard errors")

# %% [markdown] tags=["caption"]
r"""
Coverage falls as the weights' tail grows heavier, and sooner with few draws. The dots mark our
limit on k, which keeps it near the line at 90%.
"""

# %% [markdown]
r"""
Our limit is $0.7\,(1-1/\log_{10}n)$. The estimate of $k$ ignores scale, so weights that all lie
between 0.99 and 1.01 can show any $k$ at all. We never alter the number, but we do soften the
verdict to *doubtful*, with no warning, in two cases.

- The largest weight's excess over the mean makes up under 1% of $\sum w^2$.
- The chains looked for the missing mass and found none, and either $k\le0.7$ or that share is under
  10%.

## Reading `draws.check()`

A finished fit runs subset simulation once more, and keeps those chains' log weights and masses. Given your draws,
the **unseen mass** is what lies above their largest weight $w_{\max}$:

$$
\mathbb E_\pi\bigl[(1-w_{\max}/w)^+\bigr].
$$

It estimates how far $\log c$ falls short. `draws.check()` lists it with the other checks.
"""

# %% tags=["nbval-ignore-output"]
rbds.fit(log_prob, dim=2, progress=False).sample(20_000, seed=1).check()

# %% [markdown]
r"""
| Check | It fails, and `sample` warns, when |
|---|---|
| ESS | under a tenth of the draws are effective |
| Pareto k | $k$ is above the limit, and neither excuse holds |
| unseen mass | it is above 1%, and above three standard errors or a quarter |
| drift of log Z | the fit ran out of rounds, and the last one raised $\log c$ by over 0.01 |
| late modes | the last searchers still found over 1% of the mass, and the components are a list of the modes |
| smallest peak | the modes differ in width, and one with 60% of the widest's width would probably have been missed |

The figure beside *smallest peak* is no test. If $N$ points of the cloud were tried, a basin that
fills the share $3/N$ of it is hit with probability 95%. Anything smaller could have been missed.

(missed-mass)=
## Modes of unequal width

Take two Gaussian modes that lie far apart, one a little narrower than the other. The wider one falls
more slowly, so from almost everywhere it is the higher, and BFGS climbs to it. The narrow one's
basin is only a ball around it, and a ball fills less and less of the space as the dimension grows.
Outside that ball the narrow mode leaves no trace, not even in the last digit. So no search can
promise to find it, and we must measure what [ours](refined.ipynb) does.

We draw five equally heavy Gaussians, with centres from $N(0, 3^2 I)$, and with widths that run from
a given ratio up to 1. The table gives the share of the mass that `rbds.sample` missed, as a mean over five
such mixtures. In brackets is the number of those five that lost a mode *with no warning*. In the
lower half, each axis is first shifted by about a thousand widths, and then multiplied by a random
factor between 0.01 and 100. The sampler is told nothing of that.
"""

# %% tags=["hide-input"]
lost, silent_runs, rows = {}, {}, []
for moved, heading in ((False, "**As drawn**"), (True, "**In other units**")):
    rows.append((heading, *[""] * len(catalogue.WIDTH_RATIOS)))
    for dim in catalogue.MISSED_DIMENSIONS:
        cells = []
        for ratio in catalogue.WIDTH_RATIOS:
            case = dim, ratio, moved
            records = page.results(
                catalogue.missed(*case, seed) for seed in catalogue.FIVE_SEEDS
            )
            shares = abs(np.expm1(page.values(records, "log_z")))
            quiet = [
                all(c[1] != "failed" for c in r["checks"].values()) for r in records
            ]
            lost[case], silent_runs[case] = shares.mean(), (shares[quiet] > 0.1).sum()
            cells.append(
                f"{lost[case]:.0%}"
                + f" ({silent_runs[case]})" * bool(lost[case] > 0.01)
            )
        rows.append((f"{dim} dimensions", *cells))
page.table(("narrowest / widest", *(f"{r:g}" for r in catalogue.WIDTH_RATIOS)), rows)
page.claim(
    all(lost[case] < 0.01 for case in lost if case[0] <= 20 and case[1] >= 0.6)
    and all(lost[case] < 0.01 for case in lost if case[1] == 1),
    "nothing is lost at equal widths, or down to 0.6 in up to 20 dimensions",
)
page.claim(
    not any(n for (dim, _, moved), n in silent_runs.items() if dim > 20 and not moved)
    and all(silent_runs[20, 0.4, moved] for moved in (False, True))
    and all(silent_runs[dim, 0.6, True] for dim in (50, 100)),
    "modes are lost in silence where the text says",
)

# %% [markdown]
r"""
**Modes of equal width are always found here, and so are those down to 0.6 of the widest, in up to 20
dimensions and in any units.** Beyond that, mass is lost, and what matters is whether we are told.

Once the search has seen two modes of unequal width, it has reason to suspect more. It then tries its probes on
made-up modes, to learn how narrow one could be and still be found, and it warns if one that is 0.6 as wide as the widest
would probably escape. That is why every loss in 50 or 100 dimensions comes with a warning in the upper half.

Two kinds of loss are silent. A mode that is under half as wide as the widest can be missed from about ten
dimensions on, and `check()` then only notes the limit. And in many dimensions the search may find nothing but the
widest mode. It then sees one Gaussian, which looks exactly like a density that has no other mode, and we
do not warn of every such density. This is where units still matter: a starting cloud that lies among the modes finds
a second one far more often than a cloud that lies a thousand widths away. So if you suspect several modes in
many dimensions, centre your parameters on the region where they lie, and raise `effort`.

## A gallery of failures

Now we make five things go wrong, by starving the fit or by giving it a trap.
"""


# %%
def two_modes(far, width):
    return lambda x: torch.logaddexp(
        log_normal(x) + np.log(0.7), log_normal(x - far, width**2) + np.log(0.3)
    )


centres = 8 * normal(seeded(0), 60, 12)
schools, cauchy = targets.get("centred_schools"), targets.get("cauchy")
one_gaussian = Recipe(
    0.1, product=False, most_components=1, arcsinh=False, defensive=False, train=False
)
cases = {  # the density, its dimension, its log c, and the fit's recipe
    "a funnel, in plain coordinates": (
        schools.log_prob,
        10,
        schools.log_z,
        Recipe(
            0.1,
            most_components=4,
            triangular=False,
            noncentring=False,
            defensive=False,
            train=False,
        ),
    ),
    "heavy tails, with one Gaussian": (cauchy.log_prob, 4, cauchy.log_z, one_gaussian),
    "60 modes, with a short search": (
        lambda x: log_normal(x[:, None] - centres).logsumexp(1),
        12,
        np.log(60),
        Recipe(0.01, temper=False),
    ),
    "an improper ridge": (lambda x: -((x.prod(1) - 1) ** 2), 2, np.inf, Recipe(0.1)),
    "a mode outside the cloud": (two_modes(5000.0, 0.2), 2, 0.0, Recipe()),
}
failures = {
    name: fit_with(recipe, function, dim).sample(20_000, seed=1)
    for name, (function, dim, _, recipe) in cases.items()
}

# %% tags=["hide-input"]
axes = figures.panels(3, 2, height=2.3).flat
for ax, (name, draws) in zip(axes, failures.items(), strict=False):
    relative = draws.log_weights - draws.log_z
    figures.histogram(ax, relative, np.linspace(-8.1, 8.1, 82), figures.REFINED, "")
    figures.label(
        ax,
        r"$\log(w/\bar w)$",
        "",
        name.replace(", ", ",\n"),
        yscale="log",
        ylim=(1e-4, 10),
    )
axes[-1].set_visible(False)

# %% [markdown] tags=["caption"]
r"""
The log weights of five failed fits. Three of them are visibly spread out. The two that have missed
whole modes look perfect.
"""

# %% tags=["hide-input", "nbval-ignore-output"]
rows, failed = [], {}
for name, draws in failures.items():
    checks = draws.check()
    failed[name] = [key for key, check in checks.items() if check.verdict == "failed"]
    error = draws.log_z - cases[name][2]
    rows.append(
        (
            name,
            f"{error:+.3f} ± {draws.log_z_se:.3f}" if np.isfinite(error) else "−∞",
            draws.ess,
            f"{checks['unseen mass'].figure:.1%}",
            ", ".join(failed[name]) or "**none**",
        )
    )
page.table(("", r"error of $\log c$", "ESS", "unseen mass", "checks that fail"), rows)
*caught, silent = failed.values()
page.claim(
    all("drift of log Z" in names for names in (caught[0], caught[3])),
    "the funnel and the ridge drift",
)
page.claim(
    failures["60 modes, with a short search"].log_z < np.log(59.5), "modes are lost"
)
page.claim(all(caught) and not silent, "only the last failure is silent")
page.claim(
    failed["60 modes, with a short search"] == ["late modes"],
    "only the search's own record shows the lost modes",
)

# %% [markdown]
r"""
The first four warn. The funnel and the improper ridge were still gaining mass when their rounds ran
out. For the sixty modes, whose search we cut to a hundredth and left without tempering, neither the
weights nor the chains can tell. The only sign is that the last wave of BFGS was still finding
new ones.

**The last row is wrong, and every check passes.** No chain crosses thousands of units of empty space, and no
searcher started there. All that the report can do is say where the search looked. Three habits
guard against this.

1. Set `init_scale` to cover every region that your prior allows, or give `bounds`.
2. Fit twice, with different seeds and scales. A missed mode can only *lower* $\log c$, so if two
   fits disagree by many standard errors, believe the higher.
3. Read *smallest peak*. If your model could have a narrower one, raise `effort`.
"""

# %% tags=["nbval-ignore-output"]
wider = rbds.fit(two_modes(5000.0, 0.2), dim=2, init_scale=5000.0, progress=False)
draws = wider.sample(20_000, seed=1)
print(f"With a wider cloud, log c is {draws.log_z:z.2f}.")

# %% tags=["remove-input"]
page.claim(abs(draws.log_z) < 0.005, "a wider cloud finds the mode")

# %% [markdown]
r"""
## Recap

- The ESS and Pareto $k$ see only where the sampler goes.
- Markov chains, lured by large weights, see where it does not. The fit learns from them, and
  `draws.check()` reports what they still find.
- A narrow mode beside a wide one is found up to about twenty dimensions, in any units.
- No check sees a mode that is cut off from the rest and that the search never met.

## Further reading

{cite:t}`vehtari_psis` explain Pareto $k$. Next we make the fit
[faster, and take it to many dimensions](shortcuts.ipynb).
"""
