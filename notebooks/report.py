# %% [markdown]
r"""
# The reproduction report

Does the paper reproduce? This page gives a verdict on each of its claims, tables and figures. Every
verdict on an experiment is computed from the stored runs.

## The rules

We compare medians over seeds with the printed values, and allow a factor of two. The paper reports
single runs and leaves several settings open, so a tighter rule would mostly measure luck.

- A row of **Table 2** has three parts, its diagnostics. A part holds if ours is at most twice the
  printed value.
- For **Tables 3 and 4**, a value holds if it is within a factor of two either way, after both are
  raised to the Monte Carlo floor.
- A claim is *reproduced* if all its parts hold, *partly* if at least half do, and otherwise *not
  reproduced*.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds import targets
from rbds.experiments import catalogue, printed
from rbds.report import figures, page, verdicts

page.setup()
names = targets.PAPER_NAMES


def row(claim, chapter, held):
    held = np.ravel(held)
    return (
        f"[{claim}]({chapter}.ipynb)",
        f"{held.sum()} of {held.size}",
        f"**{verdicts.verdict(held)}**",
    )


HEADER = ("claim, and where we treat it", "parts that hold", "verdict")

# %% [markdown]
r"""
## The theory

These chapters check each claim with an `assert`, so the book would not build if one failed.

| Claim | Where | Verdict |
|---|---|---|
| The reverse SDE, and the PDE for $u$ | [Reverse diffusion](reverse_diffusion.ipynb) | confirmed, by SymPy and numerically |
| The FBSDE, and Theorem 1 | [The FBSDE](fbsde.ipynb) | confirmed; its assumptions cover three of the six targets |
| Algorithm 1, and Figures 1 and 2 | [The algorithm](algorithm.ipynb) | implemented and redrawn |
| The six targets of Table 1 | [Targets](targets.ipynb) | implemented, and checked by quadrature |

## The experiments

The paper's source lacks the images of Figures 3 to 8. Each target's chapter draws its figure from
the paper's description, and its verdict is that of the run's row in Table 2.
"""

# %% tags=["hide-input"]
figure_numbers = dict(zip(names, (4, 5, 3, 6, 7, 8), strict=True))
rows = [
    row(f"Table 2 and Figure {figure_numbers[n]}: {figures.TITLES[n]}", n, verdicts.table_2(n))
    for n in names
]


def median(runs, key):
    return np.median(page.values(runs, key))


def within_bound(name):
    exact, runs = page.result(catalogue.error_terms(name)), verdicts.table_2_runs(name)
    return median(runs, "tv") <= exact["initialisation"] + exact["discretisation"] + median(
        runs, "epsilon_z"
    )


def improves(name, variant):
    return np.median(verdicts.table_4(name, variant).scores) < np.median(
        verdicts.table_4(name, "default").scores
    )


rates = [median(verdicts.mala_runs(n), "acceptance") - printed.MALA_ACCEPTANCE[n] for n in names]
rollouts = [improves(n, "no rollout") for n in ("spaced_mixture", "rings")]
rollouts += [not improves(n, "no rollout") for n in ("banana", "correlated_gaussian")]
rows += [
    row("Theorem 2 bounds the error", "errors", [within_bound(n) for n in names]),
    row("Table 3: MALA's diagnostics", "mala", [verdicts.table_3(n) for n in names]),
    row("MALA's acceptance rates, to 0.005", "mala", np.abs(rates) < 0.005),
    row(
        "Table 3: which sampler is favoured",
        "mala",
        [verdicts.favoured(n) == printed.FAVOURED[n] for n in names],
    ),
    row(
        "Table 4: the values of $W_1$",
        "ablations",
        [[verdicts.table_4(n, v).matched for v in printed.VARIANTS] for n in names],
    ),
    row(
        "Table 4: the best variant",
        "ablations",
        [verdicts.best_variant(n) == printed.BEST_VARIANT[n] for n in names],
    ),
    row(
        "No variant is best on all targets",
        "ablations",
        len({verdicts.best_variant(n) for n in names}) > 1,
    ),
    row("Rollouts hurt two targets and help two", "ablations", rollouts),
    row(
        "Clipping hurts the banana and the Gaussian",
        "ablations",
        [improves(n, "no clipping") for n in ("banana", "correlated_gaussian")],
    ),
    row(
        "The unclipped quartic diverges",
        "ablations",
        ["diverged_at" in r for r in verdicts.ablation_runs("quartic", "no clipping")],
    ),
]
page.table(HEADER, rows)
missed = {n for n in names if not verdicts.table_3(n).all()}
page.claim(missed == {"banana", "correlated_gaussian"}, "Table 3 misses on two targets")
page.claim(all(verdicts.table_2(n)[2] for n in names), "every W1 of Table 2 holds")

# %% [markdown]
r"""
In short: the theory stands, and the method reaches about the printed accuracy, with every $W_1$ of
Table 2 within the factor of two. The finer findings of the ablation study depend on
[settings that the paper does not give](choices.ipynb), and many do not carry over to ours. The
unclipped quartic, for one, [does diverge under another reading](ablations.ipynb). Table 3's misses are
on the banana, for the reason below, and on the correlated Gaussian, where our MALA is at the floor and
the printed run is a little above it.

## Errata

None of these touches the paper's main idea. We offer them as evidence and likely explanation, as we
could not consult the authors' code.

| Where | What we found | Evidence |
|---|---|---|
| Tables 2 to 4 | $W_1$ appears to be summed over the coordinates, where the formula averages. | [MALA, 2](mala.ipynb) |
| Table 3, banana | The reference appears to be cut off at $D$. Against the whole law, MALA wins. | [MALA, 3](mala.ipynb) |
| Table 3, quartic | MALA's error comes from a few chains that start on the wall and never move. | [MALA, 4](mala.ipynb) |
| Tables 3 and 4 | The last columns rest on a score that is not defined. | we [define one](mala.ipynb) |
| Table 4, first row | Three columns are equal, as that target's default already has $T=3.2$ and no rollout. | [Ablations](ablations.ipynb) |
| Section 3, Itô's formula | The term $\bar\beta^2\nabla u$ should be $\bar\beta^2\lVert\nabla u\rVert^2$. The result is right. | [The FBSDE](fbsde.ipynb) |
| Assumption 3 | It fails for the quartic, the banana and the rings. | [The FBSDE](fbsde.ipynb) |
| Figure 6 | The caption speaks of a large variance. Both variances are 1. | [Targets](targets.ipynb) |
| Throughout | $c$, $\alpha$, $\rho$ and $\eta$ each have two meanings. | [Notation](../pages/notation.md) |
"""
