# %% [markdown]
r"""
# Targets and diagnostics

How would we know that a sampler is right? We try it on targets whose truth we know, and measure how
far its draws are from that truth. This chapter defines the paper's six targets (its Table 1) and
the measures that the whole book uses.

> **What you need.** [The problem](problem.ipynb); covariance matrices and quantiles.

## The six targets

All six live in the plane, so that we can draw them. Each is hard in its own way.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds import targets
from rbds.experiments import catalogue
from rbds.report import figures, page, tables
from rbds.targets import diagnostics
from rbds.targets.diagnostics import reference

page.setup()
six = [targets.get(name) for name in targets.PAPER_NAMES]
for ax, target in zip(figures.panels(3, 2, height=2.3).flat, six, strict=True):
    figures.plane(
        ax,
        target,
        target.sample(3000, seed=0),
        figures.TUNED,
        figures.TITLES[target.name],
    )

# %% [markdown] tags=["caption"]
r"""
Exact draws from the six targets, on their contours. Throughout the book, contours enclose 40%, 80%
and 99% of the mass in view.
"""

# %% [markdown]
r"""
| Target, and its difficulty | $\pi(x)$ |
|---|---|
| [Mixture](mixture.ipynb): nearby modes | $\sum_\mu e^{-\lVert x-\mu\rVert^2/0.9}$, with $\mu = 0, \pm(3,3)$ |
| [Spaced mixture](spaced_mixture.ipynb): distant modes | the same, with $\mu = 0, \pm(5,5)$ |
| [Quartic](quartic.ipynb): steep walls | $e^{-x_1^4-x_2^4}$ |
| [Correlated Gaussian](correlated_gaussian.ipynb): two scales | unit variances, correlation 0.95 |
| [Banana](banana.ipynb): a curved ridge | a normal density at $x_1/2$ and $2x_2 + 0.4(x_1^2+4)$ |
| [Rings](rings.ipynb): nested modes | $f(r)/2\pi r$, where $r=\lVert x\rVert$ |

The banana's normal has mean $(0,4)$, unit variances and correlation 0.5. The rings' $f$ mixes four
normals of standard deviation 0.2, at $r=2,4,6,8$, with masses 0.1, 0.4, 0.1 and 0.4.

With each target the paper gives a **box** $D$, a rectangle on which its sampler is trained. The
panels above show those boxes. In the package, a target carries its box and its truth. Its arrays
are PyTorch tensors, which behave much like NumPy's.
"""

# %%
banana = targets.get("banana")
print("box:", banana.box)
print("covariance:", banana.cov.tolist())
print(f"log c: {banana.log_z:.4f}")
print(
    "log π at two exact draws:",
    banana.log_prob(banana.sample(2, seed=0)).numpy().round(2),
)

# %% [markdown]
r"""
Statisticians often call the constant $Z$, which is why the code says `log_z`. The text always calls
it $c$, as the paper does, because we will need $Z$ for something else.

In the plane we can check such values by *quadrature*, which means adding up $\pi$ over a fine grid.
That also tells us how much of each target lies inside its box.
"""

# %% tags=["hide-input"]
rows = []
for target in six:
    whole, boxed = (
        float(diagnostics.cells(target, box, 400)[1].sum())
        for box in (target.extent, target.box)
    )
    assert abs(np.log(whole) - target.log_z) < 1e-6
    assert (reference(target).cov - target.cov).abs().max() < 1e-4
    assert (boxed / whole < 0.999) == (target.name == "banana")
    logs = (f"{value + 1e-7:.4f}" for value in (target.log_z, np.log(whole)))
    rows.append((figures.TITLES[target.name], *logs, f"{boxed / whole:.2%}"))
page.table(("", r"$\log c$, formula", "by quadrature", "mass inside $D$"), rows)

# %% [markdown]
r"""
Only the banana has a visible share outside its box. That will matter in [the comparison with
MALA](mala.ipynb).

## Three diagnostics

The paper judges a sample by three numbers, which we call its **diagnostics**. Each is zero for a
perfect match. A hat marks an estimate from the sample.

**The covariance error** compares the covariance matrices. The norm $\|\cdot\|_F$ is the root of the
sum of the squared entries:

$$
E_{\rm cov} = \bigl\|\widehat\Sigma - \Sigma\bigr\|_F .
$$

**The radial error** compares the mean and the standard deviation of the distance $r$ from the
origin:

$$
G_{\rm rad} = \bigl|\widehat{\mathbb E}\,r - \mathbb E\,r\bigr| + \bigl|\widehat{\rm sd}\,r - {\rm sd}\,r\bigr| .
$$

**The Wasserstein distance** $W_1$ is the one that we use most. Take one coordinate, and sort the
sample. Move its median to the true median, and likewise each other quantile. $W_1$ is the average
distance moved, averaged again over the $n$ coordinates. With $Q_j$ for the quantile function of
coordinate $j$,

$$
W_1 = \frac1n\sum_{j=1}^n \int_0^1 \bigl|\widehat Q_j(q) - Q_j(q)\bigr|\,dq .
$$

So if we shift every draw by 0.5 in both coordinates, $W_1$ should be 0.5. We compute it by sorting,
and compare with the package. Its function `scores` returns the three diagnostics, and has nothing
to do with the score. `reference` holds a target's true values.
"""

# %%
shifted = banana.sample(6000, seed=1) + 0.5
exact = banana.sample(6000, seed=2)
by_sorting = (shifted.sort(0).values - exact.sort(0).values).abs().mean()
by_package = diagnostics.scores(shifted, reference(banana)).w1
print(f"W1 is {by_sorting:.2f} by sorting, and {by_package:.2f} by the package.")

# %% tags=["hide-input"]
assert abs(by_sorting - 0.5) < 0.08 and abs(by_package - 0.5) < 0.06

# %% [markdown]
r"""
```{note}
In this book $W_1$ is always that mean. The paper defines it so too, but its tables [behave as if
they sum](mala.ipynb) over the two coordinates. Beside a printed value we therefore show twice
$W_1$, and call it *summed* $W_1$.
```

## The floor

Even exact draws do not give zero, since a sample is finite. We call what they give the **floor**.
The paper uses 6,000 draws, and these are the means over 50 such samples.
"""

# %% tags=["hide-input"]
page.table(
    ("the floor", r"$G_{\rm rad}$", r"$E_{\rm cov}$", "$W_1$"),
    [(figures.TITLES[t.name], *tables.floor(t.name) / [1, 1, 2]) for t in six],
)

# %% [markdown]
r"""
A value near its floor cannot be told from perfect. Training is random too, so we repeat it with
several *seeds* of the random number generator. An entry such as 0.6 [0.5, 0.7] is the median over
seeds, and their range.

## What the diagnostics cannot see

All three look at moments, or at one coordinate at a time. Take exact draws of the mixture and
mirror one axis. Two thirds of the points now lie where there is no mass.
"""

# %%
mixture = targets.get("mixture")
x = mixture.sample(6000, seed=0)
honest = diagnostics.scores(x, reference(mixture))
mirrored = diagnostics.scores(x * x.new_tensor([1, -1]), reference(mixture))
page.table(
    ("", r"$G_{\rm rad}$", r"$E_{\rm cov}$", "$W_1$"),
    [("exact", *honest), ("mirrored", *mirrored)],
)

# %% tags=["hide-input"]
assert (
    mirrored.w1 < 3 * page.result(catalogue.floor("mixture"))["w1"]
    and mirrored.e_cov > 10
)

# %% [markdown]
r"""
Only the covariance notices. So we add a stricter measure. The **total variation** (TV) between two
densities is

$$
\operatorname{TV}(p,q) = \tfrac12\int\lvert p(x)-q(x)\rvert\,dx .
$$

It is the share of the probability that sits in the wrong place: 0 for equal densities, and 1 if
they do not overlap. For the mirrored mixture it is about 2/3. It needs the sampler's density and
not just its draws, and [a later chapter](errors.ipynb) shows how to get that.

## Recap

- Six targets in the plane test modes, walls, scales, curves and rings. Each has a box $D$.
- $G_{\rm rad}$, $E_{\rm cov}$ and $W_1$ measure a sample's error. Read each against its floor.
- They can miss a gross error. Total variation cannot.

## Further reading

The targets and diagnostics are from section 5 of {cite:t}`batista`. Next come
[the tools](primer.ipynb) that the method is built from.
"""
