# %% [markdown]
r"""
# An error bound that can be computed

[The paper's Theorem 2](#paper-theorem-2), with [our repair](#true-bound), bounds the total
variation between the sampler's draws and the target. But its terms need the exact control, and
whoever knew that would have no need to train a sampler. The paper names sharper estimates as an
open problem.

In this chapter we derive a bound that needs only the weights of the sampler's own paths. It holds
alike for the paper's sampler, for [the mended one](mended.ipynb), and for [the one that needs no
box](adjoint.ipynb). We shall also see exactly where it can deceive us.

> **What you need.** The total variation (TV) and the KL divergence, from
> [the chapter on errors](errors.ipynb), and [the weight of a path](weights.ipynb).

## From draws to paths

We cannot evaluate the density of the sampler's draws, because that is an integral over all the
paths that end at a point. But we can evaluate the density of a whole path. So we compare laws of
paths. Write $\mathbb Q$ for the sampler's law, and $\mathbb P$ for the true one, which draws from
the target and then adds noise. The ratio of $\mathbb P$ to $\mathbb Q$ at a path is its weight $w$,
divided by the constant $c$. We give the logarithm of that ratio a name:

$$
R = \log w - \log c .
$$

**Step 1: the draws are no worse than the paths.** The TV is the most by which two laws can disagree
on the chance of an event. Every event about the last state is also an event about the path. So the
TV of the draws is at most the TV of the paths.

**Step 2: the TV of the paths is a mean.** The TV is also the mass that one law has in excess of the
other. $\mathbb Q$ is in excess where $R<0$, and there a share $1-e^R$ of its mass is too much. So,
with the mean taken over the sampler's own paths,

$$
\mathrm{TV} \le \mathbb E\,\max\bigl(1-e^R,\,0\bigr).
$$

**Step 3: Pinsker's inequality.** This classical inequality says that the TV between any two laws is
at most the square root of half their KL divergence. The divergence
$\operatorname{KL}(\mathbb Q\,\|\,\mathbb P)$ is the mean of $-R$ over the sampler's paths, which is
$\log c$ less the mean of $\log w$. In [the chapter on weights](weights.ipynb) we called that mean
the *evidence lower bound*, or ELBO, and its distance from $\log c$ the *gap*. So

$$
\mathrm{TV} \le \sqrt{\text{gap}/2}\,.
$$

We call the bound of Step 2 *the TV of the paths*, and that of Step 3 *Pinsker's bound*. The first
is the tighter. The second is the handier, since papers report the gap. A gap of 0.02, for example,
means that no probability is off by more than 0.1. Neither bound has a hidden constant, or asks
anything of the target's shape. And both cover all three errors of Theorem 2 at once: the start, the
steps and the control.

Let us test them where we know the truth. We take a target in the plane with two modes in each
coordinate, and add a constant error to its exact control. The function `transport` runs the
sampler, and returns the draws with $\log w-\log\pi$ for each. The true TV comes from carrying the
whole law along on a mesh, as in the chapter on errors.
"""

# %%
import warnings

import numpy as np

import rbds
from rbds.bsde.diffusion import Grid
from rbds.bsde.paths import transport
from rbds.targets.exact import Solution
from rbds.targets.propagation import Mesh
from rbds.tools.checks import seeded
from rbds.tools.randomness import normal

target, grid = rbds.targets.get("bimodal_2"), Grid.uniform(2.6, 112)
exact, mesh = Solution(target, grid), Mesh(target, 0.15)


def with_error(error):
    def control(i, x):
        return exact.z(i, x) + error

    x, log_ratio = transport(control, grid, normal(seeded(0), 2000, 2), seeded(1))
    R = target.log_prob(x) + log_ratio - target.log_z
    return {
        "true TV of the draws": mesh.distance(mesh.euler(mesh.gaussian, control, grid)),
        "TV of the paths": (1 - R.exp()).clamp_min(0).mean(),
        "Pinsker's bound": (-R.mean() / 2).sqrt(),
        "half the root of the path loss": R.square().mean().sqrt() / 2,
    }


errors = np.linspace(0, 0.6, 4)
found = [with_error(error) for error in errors]

# %% tags=["hide-input"]
from rbds.experiments import catalogue
from rbds.report import figures, page

page.setup()
curves = {name: np.array([float(row[name]) for row in found]) for name in found[0]}
colours = (figures.EXACT, figures.PAPER, figures.MENDED, figures.OTHER)
ax = figures.panels(height=3.2)
for (name, values), colour in zip(curves.items(), colours, strict=True):
    ax.plot(errors, values, "--" if "loss" in name else "o-", color=colour, label=name)
figures.label(ax, "error added to the control", "total variation", ylim=(0, None))
true, of_paths, pinsker, of_loss = curves.values()
assert (true < of_paths).all() and (of_paths < pinsker).all()
assert abs(of_loss[0] / pinsker[0] - 1) < 0.15 and of_paths[0] > 2 * true[0]

# %% [markdown] tags=["caption"]
r"""
The true TV and its two bounds, as the control gets worse. The dashed line is the subject of the
next section. Even with the exact control, the paths are still wrong by far more than the draws are.
Euler's steps have the wrong variance, and the later steps wash most of that out of the draws, but
not out of the paths.
"""

# %% [markdown]
r"""
## What the paper's path residual measures

[We saw](weights.ipynb) that $R$ is the residual of a whole path, up to an error that vanishes as
the steps shrink. So its mean square, $\mathbb E\,R^2$, plays the part of the paper's path loss, and
we can now say what a small path loss is worth.

The weights have the mean $c$, so $e^R$ has the mean 1. We may therefore add $e^R-1$ to $-R$ without
changing its mean, and then expand the exponential, which is accurate if $R$ is small:

$$
\text{gap} = \mathbb E\,\bigl[e^R-1-R\bigr] \approx \tfrac12\,\mathbb E\,R^2 .
$$

Put this into Pinsker's bound. **For a good sampler, the TV is at most about half the square root of
the path loss.** That is the dashed line above. Without the half it holds for any sampler, since the
quantity that we averaged in Step 2 is at most $|R|$, whose mean is at most its root mean square.

There is one condition, and it concerns where $Y$ starts. In our $R$, the starting value of $Y$
comes from the standard normal density, from which the sampler really draws $X_0$, and from the true
$c$. The paper starts $Y$ from its network's $u_\theta(0,X_0)$ instead. Suppose that the horizon is
too short, so that the noised density is far from normal, and that the network has learned the exact
$u$. Then the paper's residual is small on every path, although the draws are wrong. So the paper's
path loss does not see the error of the start, and the weights do.

## What it needs to know of $c$

Both bounds contain $\log c$, which for a real target we do not have. There are three ways to go on.

- **Use any value that is too high.** Both bounds grow with $c$, so they remain true.
- **Use the sampler's own estimate,** `draws.log_z`. This is usually close. But when it is wrong, it is
  nearly always too *low*, so the result is an estimate and no longer a bound.
- **Use points of the target,** if we have some. We explain this way next.

From a point of the target we can make a path backwards, by adding noise, and that path follows
$\mathbb P$. The mean of $\log w$ over such paths is called the *evidence upper bound*, or **EUBO**.
It exceeds $\log c$ by the divergence in the other direction,
$\operatorname{KL}(\mathbb P\,\|\,\mathbb Q)$. Pinsker's inequality holds for that divergence too.
So $2\,\mathrm{TV}^2$ is at most $\log c-\text{ELBO}$, and also at most $\text{EUBO}-\log c$. When
we add the two inequalities, $\log c$ cancels:

$$
\mathrm{TV} \le \tfrac12\sqrt{\text{EUBO}-\text{ELBO}}\,.
$$

In code this is `(draws.eubo - draws.elbo) ** 0.5 / 2`. It is a true bound only as far as the points
from which the EUBO is estimated really follow the target. The sampler with no box uses the
particles on which it trains. The other two use points from the same search that
first gave it those particles.

## How a missed mode fools it

Suppose that a share $m$ of the mass lies in a mode that nothing has ever visited. The sampler's
weights are then just what they would be if that mode did not exist. Its estimate of $c$ is too low
by the factor $1-m$, and the points for its EUBO lack the mode too. Here is such a target: 30% of
its mass is in a needle, which is a thousandth as wide as the other mode, and far from it. We train the sampler with no box on it,
and compute Pinsker's bound in three ways.
"""


# %% tags=["nbval-ignore-output"]
def far_needle(x):  # c = 1
    near = x.square().sum(1)
    far = ((x - 200) / 0.001).square().sum(1)
    log_p = (np.log(0.7) - near / 2).logaddexp(np.log(0.3 / 0.001**2) - far / 2)
    return log_p - np.log(2 * np.pi)


sampler = rbds.bsde.fit(far_needle, 2, train_steps=200, time_steps=32, progress=False)
with warnings.catch_warnings(record=True) as said:
    draws = sampler.sample(4000, seed=0)

own, true = (max(c - draws.elbo, 0) / 2 for c in (draws.log_z, 0))
print(f"With its own log c, the bound is {own**0.5:.2f}. Warnings: {len(said)}.")
print(f"From the EUBO, it is {max(draws.eubo - draws.elbo, 0) ** 0.5 / 2:.2f}.")
print(f"With the true log c, it is {true**0.5:.2f}.")

# %% tags=["hide-input"]
page.claim(
    draws.particles[:, 0].max() < 100
    and not said
    and max(own**0.5, max(draws.eubo - draws.elbo, 0) ** 0.5 / 2) < 0.1
    and true**0.5 > 0.3,
    "only the true log c shows the missed mode",
)

# %% [markdown]
r"""
The true TV is at least 0.3, and only the last number respects that. No computation on the draws
could do better: nothing in them depends on the needle. So read the computed bound as a statement
about **the part of the target that has been found**. Whether that is all of it is a separate
question, and only a wider search can answer it.

## The three samplers

Last, we set the bounds beside the truth for trained samplers, each of which has had 2,000 training
steps. All three run on the target with which we began, and our own two also run on three of the
paper's targets, on which [its method as written](mended.ipynb) is far from the truth. The true TV comes from
carrying the whole law through the learned steps on a mesh, so it has no sampling noise. The bounds
are estimated from 4,000 paths, and we cut them off at 1. The first two use the true $c$, and the
last two do without it.
"""

# %% tags=["hide-input"]
labels = {"paper": "the paper's", "mended": "mended", "bsde": "no box"}
tried = {"bimodal_2": list(labels)}
tried |= dict.fromkeys(catalogue.MENDING_TARGETS, ("mended", "bsde"))
rows = []
table = []
for name, kinds in tried.items():
    for kind in kinds:
        run = page.result(catalogue.compared(name, kind))
        tv, paths, elbo, eubo, log_z = (
            page.values([run], key)[0]
            for key in ("tv", "path_tv", "elbo", "eubo", "log_z")
        )
        squares = np.array(
            [
                (rbds.targets.get(name).log_z - elbo) / 2,
                (log_z - elbo) / 2,
                (eubo - elbo) / 4,
            ]
        )
        rows.append([tv, paths, *squares.clip(0, 1) ** 0.5])
        title = f"**{figures.TITLES[name]}**: " if kind == kinds[0] else ""
        table.append((title + labels[kind], *(f"{value:.3f}" for value in rows[-1])))
page.table(
    ("", "true TV", "TV of paths", "Pinsker", "with own $c$", "from the EUBO"), table
)
rows = np.array(rows)

# %% tags=["remove-cell"]
tv, paths, pinsker, own, both_ways = rows.T
visible, good = tv > 0.02, (tv > 0.005) & (pinsker < 0.3)
page.claim((tv < paths).all(), "the TV of the paths is above the truth in every row")
page.claim(
    (tv[visible] < rows[visible, 2:].T).all(),
    "so are the other three, wherever the true TV is above 0.02",
)
page.claim(
    (abs(np.log(rows[good, 3:].T / pinsker[good])) < np.log(1.5)).all(),
    "not knowing c changes the bound by less than a factor of 1.5",
)
page.claim(pinsker[0] > 0.3, "for the paper's sampler the bound says little")
page.quote(
    low=(paths / tv)[good].min(),
    high=(pinsker / tv)[good].max(),
    papers_bound=pinsker[0],
    papers_tv=tv[0],
)

# %% [markdown]
r"""
The TV of the paths lies above the truth in every row, as it must. So do the other three columns,
wherever the true TV is above 0.02. Below that they cannot be relied on, because the gap can be
smaller than the sampling noise of an ELBO from 4,000 paths. An entry of zero says only that the TV
is too small to measure in this way.

Take the rows in which Pinsker's bound is below 0.3, and the true TV is above 0.005. There the
bounds are between {glue:text}`low` and {glue:text}`high` times the truth. That is close enough to
be of use, and not knowing $c$ changes them by less than a factor of 1.5. For the paper's sampler,
Pinsker's bound is {glue:text}`papers_bound`, which promises little. But it is right not
to promise more, since that sampler's true TV is {glue:text}`papers_tv`.

## Recap

- The TV of the draws is at most that of the paths, and the weights measure that. Pinsker's inequality
  turns it into $\sqrt{\text{gap}/2}$.
- For a good sampler this is half the root of the paper's path loss, if $Y$ starts from the normal.
- The bound needs $\log c$, or points of the target. A missed mode spoils both, and then it is too small.

## Further reading

The same two steps, from draws to paths and then Pinsker's inequality, lie behind [our repair of
Theorem 2](#proof-repaired), and behind the work of {cite:t}`chen_sampling` on which the paper
relies. In the repair the divergence is written in terms of the exact control, and here in terms of
the weights. {cite:t}`blessing_elbos` propose the EUBO as a test for missed modes. The next chapter
shows how to [try an idea of your own](build_on.ipynb) on the paper's method.
"""
