# %% [markdown]
r"""
# When every call counts

So far the density was cheap, and had a gradient. We called it a million times without a thought.
Now suppose that it is a simulator in NumPy, which takes a second and gives only a value. The plan of
the refined sampler still holds: search, fit a mixture, test it, and weight fresh draws. But we must
stop throwing values away. This chapter builds what `numpy=True` switches on. It has no diffusion,
whose training leans on gradients, and on far more values.

> **What you need.** Importance weights and the ESS. From [The refined sampler](refined.ipynb), the
> mixture and tempering.
"""

# %% tags=["hide-input"]
import numpy as np
from scipy import stats

from rbds.bench.black_boxes import shells
from rbds.draws.weights import effective_share
from rbds.refined.gradient_free.amis import Amis
from rbds.refined.gradient_free.fitting import refit, widened
from rbds.refined.gradient_free.method import gradient_free_method
from rbds.refined.problem import pose
from rbds.refined.recipe import Recipe
from rbds.report import figures, page
from rbds.tools.checks import seeded
from rbds.tools.randomness import categorical

page.setup()

# %% [markdown]
r"""
## Keeping every draw

We fit in rounds. Round $t$ takes $n_t$ draws from a proposal $q_t$, and the next proposal is fitted
to them. The early proposals are too wide, and a late one may be too narrow. How should we use all
their draws together?

The plain way weights each draw by its own proposal, $\pi/q_t$. That has no bias. But a draw from the
tail of a narrow $q_t$ gets a huge weight, even where an earlier round had covered the ground well.

So forget which round a draw came from. The number of draws to expect near $x$ is proportional to
$m(x)=\sum_t n_t\,q_t(x)$. Give *every* draw the weight $\pi/m$. Round $t$ then adds $n_t\int q_t\,\pi/m$
to the expected sum of the weights, and all rounds together add

$$
\int \Big(\sum_t n_t\,q_t\Big)\frac{\pi}{m} = \int\pi = c.
$$

A weight is now large only where *no* round went. This is the balance heuristic of
{cite:t}`veach_guibas`, and {cite:t}`cornuet_amis` use it to adapt a proposal as we will, under the name of
**adaptive multiple importance sampling**, or AMIS. Let us try it on a skewed law with $c=1$, with one wide round and one that
is too narrow.
"""

# %%
pi, rounds, n = stats.gumbel_r(), [stats.norm(0, 10), stats.norm(0.3, 0.9)], 300
rng = np.random.default_rng(0)
x = [q.rvs((2000, n), random_state=rng) for q in rounds]  # 2,000 repeats of both rounds

own = [(pi.pdf(xs) / q.pdf(xs)).mean(1) for q, xs in zip(rounds, x, strict=True)]
pooled = np.hstack(x)
balanced = (pi.pdf(pooled) / sum(n * q.pdf(pooled) for q in rounds)).sum(1)

# %% tags=["hide-input"]
estimates = {
    "the wide round alone": own[0],
    "the narrow round alone": own[1],
    "both, by their own weights": (own[0] + own[1]) / 2,
    "both, pooled": balanced,
}
page.table(
    ("estimate of $c=1$", "median", "r.m.s. error"),
    [
        (name, f"{np.median(values):.3f}", float(np.sqrt(np.mean((values - 1) ** 2))))
        for name, values in estimates.items()
    ],
)
assert abs(balanced.mean() - 1) < 4 * stats.sem(balanced)
assert all(3 * balanced.std() < other.std() for other in list(estimates.values())[:3])

# %% [markdown]
r"""
The narrow round usually misses the tail and comes out low, and now and then it is far too high. Pooling
lets the wide round look after the tail, and the narrow one after the middle.

Our proof took the proposals as fixed. In a fit, each depends on the draws before it, and the pooled weights
have a small bias. So we use them only to *fit*. The draws that you get, and $\log c$, come from a last
round that stands alone.

## Tempering at no cost

Our example is two thin rings inside a uniform prior. Few draws of the prior fall on them: too few to
fit a mixture to. So we temper, and aim first at the blend

$$
\pi_\beta = \text{prior}\times\text{likelihood}^{\,\beta},
$$

whose rings are wide when $\beta$ is small. We have kept each draw's likelihood, so the pool of draws can be
weighted for any $\beta$ without a new call. We take the largest $\beta$ at which it is still worth 200
exact draws, fit the mixture to that blend, and draw a round. Tempered SMC would now move every
particle many times. We move none.
"""


# %%
def temper(model, needed, extra_rounds=0):
    density, _, prior, rng = pose(model.log_likelihood, prior=model.prior, numpy=True)
    amis = Amis.empty(prior).after(density, prior, 2000, rng)
    betas, mixture = [0.0], None
    while betas.count(1.0) <= extra_rounds:
        betas.append(amis.coldest(betas[-1], needed))
        mixture = refit(
            density, amis, betas[-1], mixture, Recipe(diagonalisation=False), rng
        )
        proposal = widened(mixture, 0.2)  # with a fifth of its mass in wider components
        amis = amis.after(density, proposal, int(2.5 * needed), rng)
    return density, amis, proposal, betas


density, amis, _, betas = temper(shells(2, width=0.02), needed=200)


# %% tags=["hide-input", "nbval-ignore-output"]
def scatter(ax, y, title):
    ax.plot(*density.to_user(y)[:500].T, ".", color=figures.REFINED, markersize=2)
    for centre in (-3.5, 3.5):
        ring = centre + 2 * np.exp(1j * np.linspace(0, 2 * np.pi, 200))
        ax.plot(ring.real, ring.imag, color=figures.EXACT, lw=0.5, zorder=0)
    ax.set(title=title, xlim=(-6, 6), ylim=(-3.3, 3.3), aspect="equal")
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    ax.label_outer()


by_round = amis.points.x.split([count for count, _ in amis.rounds])
shown = (0, 1, len(betas) // 2, len(betas) - 1)
for ax, k in zip(figures.panels(2, 2, height=2.1).flat, shown, strict=True):
    scatter(ax, by_round[k], rf"round {k}: $\beta={betas[k]:.2g}$")
page.quote(calls=f"{density.meter.evaluations:,}")

# %% [markdown] tags=["caption"]
r"""
Draws from four of the rounds, with the rings as lines. Round 0 is the prior. All the rounds together
took {glue:text}`calls` calls. A real fit goes on, and fills the gaps that are left.
"""

# %% [markdown]
r"""
(frugal-scouts)=
## Lost modes, and those that cannot be found

Tempering can lose a narrow mode. At a small $\beta$ it has little mass, so the mixture stops going there,
and never learns how high it is. So we look back at the prior's draws for *hilltops*: points that
are higher than their neighbours, and that the mixture does not cover. From each, BFGS climbs by
finite differences. If it gets to ground that the mixture knows, it stops. If it gets to a new peak,
we take a round of draws there.

A climb has to start on the mode's own slope. If that basin is a share $s$ of the prior, then 2,000
draws all miss it with probability

$$
(1-s)^{2000} \approx e^{-2000\,s},
$$

which is 14% for $s=0.001$. A lone mode has the whole prior as its basin, however narrow it is. But
beside a wide mode, a narrow one's basin is small, and it shrinks fast with the dimension. **Such a mode
is missed, and no check can tell.** The draws grow in proportion to `effort`, and `draws.check()` states
the smallest basin that a run could expect to find.

## Resampled importance sampling: looking before we call

Gaussians are straight, and a ring is curved, so some draws fall beside it. Each costs a call, and has
almost no weight. In the plane, a few dozen Gaussians cope. In four dimensions the rings become hollow
spheres, and most draws miss. Yet the draws so far show well enough where the spheres are. So, as nautilus does {cite:p}`lange_nautilus`, we teach a small network its values.

The network only guesses, and its mistakes must not reach the answer. Let $a(x)>0$ be its guess at the
weight $\pi/q$. For each draw that we want:

1. Take $M=64$ candidates $x_1,\dots,x_M$ from the mixture $q$. They cost no call.
2. Pick one, $x_j$, with probability $a(x_j)/(M\bar a)$, where $\bar a$ is the mean guess of the $M$.
3. Call the density at that one alone, and give it the weight

$$
w = \frac{\pi(x_j)}{q(x_j)}\,\frac{\bar a}{a(x_j)}.
$$

Average over the pick, with the candidates held fixed. Each term is a probability times a weight, and
the guesses cancel:

$$
\sum_j \frac{a(x_j)}{M\bar a}\,w_j = \frac1M\sum_j\frac{\pi(x_j)}{q(x_j)}.
$$

That is plain importance sampling with all $M$ candidates, whose mean is $c$. So the weight is unbiased
for *any* network. And if the guess is perfect, then $w=\bar a$: one call is as steady as the mean of
64. This is **resampled importance sampling** {cite:p}`talbot_ris`, and the network is its *screen*.

We try it on the spheres. As a control, we also try a network that has learnt the wrong thing: ours, shifted sideways.
"""

# %%
spheres, rng = shells(4), seeded(1)
density, amis, proposal, _ = temper(spheres, needed=400, extra_rounds=3)
screened = amis.screened(proposal, rng)
screen = screened.screen
misled = screened._replace(corrector=screen._replace(centre=screen.centre + 0.1))

results = {}
for name, source in (("no screen", proposal), ("screen", screened), ("misled", misled)):
    labels = categorical(rng, source.masses, 10_000)
    results[name] = source.draw(density, labels, density.evaluate, rng)

# %% tags=["hide-input", "nbval-ignore-output"]
rows, shares = [], {}
for name, (_, log_w) in results.items():
    ratios, shares[name] = (log_w - spheres.log_z).exp().numpy(), effective_share(log_w)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    rows.append((name, shares[name], f"{ratios.mean():.3f} ± {stats.sem(ratios):.3f}"))
page.table(("", "ESS", "mean weight over $c$"), rows)
page.claim(
    shares["screen"] > 2.5 * shares["no screen"] > 2.5 * shares["misled"],
    "a good screen helps, and a misled one hurts",
)

# %% tags=["hide-input"]
ax, bins = figures.panels(height=2.4), np.linspace(1, 3, 81)
for name, colour in (("no screen", figures.OTHER), ("screen", figures.REFINED)):
    folded = density.to_user(results[name][0].x).abs().numpy()
    radii = np.linalg.norm(folded - [3.5, 0, 0, 0], axis=1)
    figures.histogram(ax, radii, bins, colour, name)
exact = bins**3 * stats.norm(2, 0.1).pdf(bins) / stats.norm(2, 0.1).moment(3)
ax.plot(bins, exact, color=figures.EXACT, lw=0.8, label="target")
figures.label(ax, "distance from the nearer centre", "density")

# %% [markdown] tags=["caption"]
r"""
Where the density is called, by the same mixture without the screen and with it. These histograms
are not weighted.
"""

# %% [markdown]
r"""
The screen gets about three times as much from each call. The misled one wastes calls, but its mean weight is still
right. A fit tries a screen only when the ESS is below a half, and keeps it only if the ESS then rises.

## The whole method

After the search, rounds go on while each saves the goal more calls than it costs. A curved
ridge may still run on past the last draws, so `extend` draws just beyond the sample's ends along each
axis, for as long as that finds mass. Then come [the same checks](trust.ipynb) as in every fit, with fewer chains, which now move without gradients.
"""

# %% tags=["hide-input"]
page.source(gradient_free_method)

# %% [markdown]
r"""
Nothing here knows of a pool or a checkpoint. All random numbers are drawn in the main process, and the
workers only evaluate, so a pool changes no draw. For the same reason a seed fixes which points a run
asks for. A checkpoint is therefore just the values so far. A second run starts from the top, and is
handed them in order. It repeats the fitting, which takes seconds, but not the calls.

## Recap

- AMIS weighs every draw against all the rounds together, so the fit throws none away.
- The screen picks which draws are worth a call. Its mistakes cost calls, and cause no bias.
- The price of few calls is a thin search. A narrow mode beside a wide one can be missed.

## Further reading

[The race in calls](#race-in-calls) sets this method beside nautilus. [Your own
density](own_density.ipynb) uses it on real data.
"""
