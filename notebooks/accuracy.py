# %% [markdown]
r"""
# Table 2: the sampler's accuracy

The paper's main result is its Table 2, which gives the errors of its sampler on the six targets.
This page gathers the last six chapters into that table, with a reason beside each verdict. It then asks how much a match is worth.

> **What you need.** [The boxed diagnostics](#boxed-diagnostics), and [the two readings, with the
> rule](#the-rule) for our verdicts.

(paper-table-2)=

## The paper's Table 2, and ours

Each row of the paper's table is set upright, [as before](#reading-a-row). A verdict says how many of the four values
match, and on which side the others fall.
"""

# %% tags=["hide-input"]
import numpy as np
from IPython.display import Markdown, display

from rbds.experiments import printed
from rbds.report import page, rule, tables, verdicts
from rbds.targets import PAPER_NAMES as names

page.setup()
readings = ("literal", "tuned")
runs = {r: {name: verdicts.table_2_runs(name, r) for name in names} for r in readings}
reasons = {
    "mixture": """[Our modes are too wide along the diagonal](mixture.ipynb), and the middle one is
        light. Both faults add to the covariance.""",
    "spaced_mixture": """The three diagnostics match, and they are large because [the middle mode
        takes too much of the mass](spaced_mixture.ipynb). Our loss is higher.""",
    "quartic": """Under our choice of the unstated settings, [states far up the walls swamp the
        loss](quartic.ipynb). The tuned reading keeps those states inside the box, and trains for
        longer.""",
    "correlated_gaussian": """[The exact control is linear](correlated_gaussian.ipynb), and either
        reading comes near it.""",
    "banana": """The printed errors are below those of exact draws, which points to a
        sampler that keeps closer to the box than the banana does. [Ours follows the arms out of
        the box](banana.ipynb), and is marked down for it. It also spreads too far along the
        ridge.""",
    "rings": """The printed errors lie between our two readings. [Where gradients
        stop](#stopping-gradients), which the paper does not state, decides whether [the draws get
        past the innermost ring](rings.ipynb).""",
}
for name, reason in reasons.items():
    tables.table_2_row(name, runs["tuned"][name], runs["literal"][name])
    display(Markdown("**Why.** " + " ".join(reason.split())))

ratios = {r: {n: verdicts.table_2_ratios(n, r) for n in names} for r in readings}
page.claim(
    verdicts.w1_matches("literal")
    == ["mixture", "spaced_mixture", "correlated_gaussian"]
    and set(names) - {"banana"} <= set(verdicts.w1_matches("tuned"))
    and abs(ratios["tuned"]["banana"][2] / rule.FACTOR - 1) < 0.25,
    "W1 matches on three targets under the literal reading, and on five when tuned, with the banana at the limit",
)
page.claim(
    all(
        row["mixture"][:3].argmax() == 1
        and rule.within(row["spaced_mixture"][:3]).all()
        and row["spaced_mixture"][3] > 2
        for row in ratios.values()
    ),
    "the mixtures miss where the reasons say",
)
page.claim(
    (np.array(printed.TABLE_2["banana"]) < tables.floor("banana", "boxed")).all(),
    "the printed errors on the banana are below those of exact draws",
)
page.claim(
    ratios["tuned"]["rings"][:3].max() < 1 < ratios["literal"]["rings"][:3].min(),
    "the printed errors on the rings lie between the two readings",
)

# %% [markdown]
r"""
## How close is a match?

A factor of two is generous, and a match does not show that we ran the same experiment as the
authors. A stricter question is whether a printed value lies inside the range of our five seeds. If
the printed run were a sixth seed of ours, it would do so two times in three. This table counts the
printed values that pass each test.
"""

# %% tags=["hide-input"]
theirs = np.array([[*printed.TABLE_2[name], printed.LOSS[name]] for name in names])
matched, inside = {}, {}
for reading in readings:
    ours = np.array([tables.table_2_columns(runs[reading][name]) for name in names])
    matched[reading] = rule.within(list(ratios[reading].values()))
    inside[reading] = (ours.min(1) <= theirs) & (theirs <= ours.max(1))


def counted(passed, columns):
    return [f"{p[:, columns].sum()} of {p[:, columns].size}" for p in passed.values()]


page.table(
    ("printed values", *readings),
    [
        (f"{kind} {test}", *counted(passed, columns))
        for kind, columns in (("diagnostics", [0, 1, 2]), ("losses", [3]))
        for test, passed in (("that match", matched), ("inside our range", inside))
    ],
)
by_formula = [
    np.median(page.values(runs["literal"][n], "w1")) / printed.TABLE_2[n].w1_sum
    for n in names
]
page.claim(
    list(rule.within(by_formula)) == [name != "quartic" for name in names],
    "by the paper's own formula, the literal reading misses only the quartic",
)
page.claim(
    all(passed[:, :3].mean() < 0.5 for passed in inside.values()),
    "most printed diagnostics lie outside the range of our seeds",
)
page.claim(
    all(
        [n for n, row in zip(names, passed, strict=True) if row.all()]
        == ["correlated_gaussian"]
        for passed in matched.values()
    ),
    "only the correlated Gaussian reproduces in full",
)

# %% [markdown]
r"""
Under either reading, most of the printed diagnostics lie outside our range. So neither reading is
quite what the authors ran. The losses also depend on unstated settings.

(by-the-formula)=

The count of matches also rests on [our inference](#how-w1-was-measured) of how the paper measured $W_1$. If we take its formula, [paper (27)](#paper-27), at its word, the literal
reading matches on five targets, and misses only the quartic. We keep the stricter count, because that formula does not give the paper's own figures for MALA.

## Recap

- The printed $W_1$ is matched on three targets under the literal reading, and on five under the
  tuned one, which leaves the banana at the limit.
- Only the correlated Gaussian reproduces in all four columns.

## Further reading

Table 2 is in section 5.4 of {cite:t}`batista`. Next we ask how the sampler [compares with
MALA](mala.ipynb).
"""
