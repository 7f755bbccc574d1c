# %% [markdown]
r"""
# Targets and diagnostics

How would we know that a sampler is right, and how small an error can 6,000 draws even show?

The paper tests on six densities in the plane (its Table 1). This chapter defines them and the three
scores used to judge a sample. It also finds the *floor* of each score, which every later table shows.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds import diagnostics, targets
from rbds.diagnostics import reference, scores
from rbds.experiments import catalogue
from rbds.report import figures, page, tables

page.setup()
six = [targets.get(name) for name in targets.PAPER_NAMES]

# %% tags=["hide-input"]
for ax, target in zip(figures.panels(3, 2, height=2.7).flat, six, strict=True):
    figures.plane(
        ax, target, target.sample(3000, seed=0), figures.EXACT, figures.TITLES[target.name]
    )

# %% [markdown] tags=["caption"]
r"""
Exact draws from the six targets, on their contours. Each panel shows the paper's box D. Throughout
the book, contours enclose 40%, 80% and 99% of the mass in view.
"""

# %% [markdown]
r"""
## The six densities

| Target | $\pi(x)$ | What it tests |
|---|---|---|
| [Mixture](mixture.ipynb) | $\sum_\mu e^{-\lVert x-\mu\rVert^2/0.9}$, with $\mu = 0, \pm(3,3)$ | nearby modes |
| [Spaced mixture](spaced_mixture.ipynb) | the same, with $\mu = 0, \pm(5,5)$ | distant modes |
| [Quartic](quartic.ipynb) | $e^{-x_1^4-x_2^4}$ | steep, light tails |
| [Correlated Gaussian](correlated_gaussian.ipynb) | unit variances, correlation 0.95 | two scales |
| [Banana](banana.ipynb) | a normal density at $(x_1/2,\; 2x_2 + 0.4(x_1^2+4))$ | a curved ridge |
| [Rings](rings.ipynb) | $f(r)/2\pi r$, where $f$ has peaks at $r = 2,4,6,8$ | thin, nested modes |

The banana's normal has mean $(0,4)$, unit variances and correlation 0.5. The rings' $f$ mixes four
normals of standard deviation 0.2, with weights 0.1, 0.4, 0.1 and 0.4.

Each target in the package carries its own truth: an exact sampler, its mean and covariance, and
$\log Z = \log\int\pi$. (This $Z$, the paper's $c$, is the usual name for a normalising constant. It
always appears as $\log Z$, and has nothing to do with the control.) Quadrature confirms the
closed forms, and shows how much mass each box $D$ holds.
"""

# %%
rows = []
for target in six:
    whole, boxed = (
        float(diagnostics.cells(target, box, 400)[1].sum()) for box in (target.extent, target.box)
    )
    assert abs(np.log(whole) - target.log_z) < 1e-6
    assert (reference(target).cov - target.cov).abs().max() < 1e-4
    rows.append((figures.TITLES[target.name], f"{target.log_z:.4f}", f"{boxed / whole:.2%}"))
page.table(("", r"$\log Z$", "mass inside $D$"), rows)

# %% [markdown]
r"""
Only the banana has a visible share outside its box. That will matter in [the comparison with
MALA](mala.ipynb).

## Three scores

With hats for sample estimates, $R=\|X\|$, and $F_j$ for the law of coordinate $j$:

$$
\begin{aligned}
G_{\rm rad} &= \bigl|\widehat{\mathbb E}R - \mathbb E R\bigr| + \bigl|\widehat{\rm sd}\,R - {\rm sd}\,R\bigr|,
\qquad E_{\rm cov} = \bigl\|\widehat\Sigma - \Sigma\bigr\|_F, \\
W_1 &= \frac1n\sum_{j=1}^n \int_0^1 \bigl|\widehat F_j^{-1}(q) - F_j^{-1}(q)\bigr|\,dq .
\end{aligned}
$$

$W_1$ is how far, on average, each coordinate must move to have the right marginal.
"""

# %% tags=["remove-input"]
page.source(scores)

# %% [markdown]
r"""
```{note}
The formula averages $W_1$ over the coordinates, and so does the code. The paper's tables
[behave as if they sum](mala.ipynb). Wherever a printed value stands beside ours, we show the sum and
say so.
```

## The floor

Exact draws do not score zero. These are the means over 50 sets of 6,000.
"""

# %% tags=["hide-input"]
page.table(
    ("exact draws", *tables.SCORE_HEADER),
    [(figures.TITLES[t.name], *tables.floor(t.name)) for t in six],
)

# %% [markdown]
r"""
A score near its floor cannot be told from perfect. Later tables give ours as the median over seeds,
with the range in brackets.

## What the scores cannot see

All three look at moments or at margins. Take exact draws of the mixture and mirror one axis: $W_1$
and $G_{\rm rad}$ cannot tell, although two thirds of the points now lie where there is no mass.
"""

# %%
mixture = six[0]
x = mixture.sample(6000, seed=0)
honest, mirrored = (scores(sample, reference(mixture)) for sample in (x, x * x.new_tensor([1, -1])))
assert mirrored.w1 < 3 * page.result(catalogue.floor("mixture"))["w1"] and mirrored.e_cov > 10
page.table(
    ("", r"$G_{\rm rad}$", r"$E_{\rm cov}$", "$W_1$"), [("exact", *honest), ("mirrored", *mirrored)]
)

# %% [markdown]
r"""
So each of the next six chapters also asks a question that suits its own geometry.
"""
