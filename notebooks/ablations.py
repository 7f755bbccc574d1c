# %% [markdown]
r"""
# Ablations

Which parts of the method earn their place? An *ablation* switches off one part and looks at what
changes. The paper's Table 4 does that for five parts, training for only 500 steps, with one run in
each cell. We run three, which lets us ask a second question: which of the differences are larger
than luck?

> **What you need.** [The algorithm](algorithm.ipynb), for replay, clipping and rollouts. The
> combined error, from [the comparison with MALA](mala.ipynb).

This chapter uses only [the literal reading](choices.ipynb), and each variant changes one setting.
The paper does not give its coarse grid or its longer horizon. We use $N=56$, and $T=3.2$. In its
first row, "no rollout" and "longer $T$" equal the default, which has no rollouts and $T=3.2$. That
is where we got the number.

## The pattern, printed and ours

Each cell below is a variant's combined error, as a multiple of the default's. It uses the
diagnostics that the paper prints for that target.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds import targets
from rbds.experiments import catalogue, printed
from rbds.report import figures, page, rule, tables, verdicts

page.setup()
names = targets.PAPER_NAMES
variants = list(dict.fromkeys([*printed.VARIANTS, *catalogue.ABLATIONS]))
in_paper = len(printed.VARIANTS)  # any further variants are a reader's own
titles = [figures.TITLES[name] for name in names]
cells = [[verdicts.table_4(name, variant) for variant in variants] for name in names]
ours = np.array([[np.median(cell.scores) for cell in row] for row in cells])
theirs = np.array([[cell.printed_score for cell in row] for row in cells])
upper, lower = figures.panels(1, 2, height=2.6, wide=True)
figures.ratio_map(
    upper,
    (theirs / theirs[:, :1])[:, 1:in_paper],
    titles,
    variants[1:in_paper],
    "printed",
)
figures.ratio_map(
    lower, (ours / ours[:, :1])[:, 1:], titles, variants[1:], "ours, median of 3 seeds"
)

# %% [markdown] tags=["caption"]
r"""
Each variant's error as a multiple of the default's, in the paper and in our runs. Blue is better
than the default, red is worse, and a cross diverged. The three darkest red cells are the same in
both. The blue ones are not.
"""

# %% [markdown]
r"""
The values themselves mostly agree too. This counts those within a factor of two of the printed one,
and says on which side the others fall.
"""

# %% tags=["hide-input"]
rows = [
    (title, rule.tally(verdicts.table_4_ratios(name)))
    for title, name in zip(titles, names, strict=True)
]
rows.insert(
    5,
    (
        "Banana, against the law cut at $D$",
        rule.tally(verdicts.table_4_ratios("banana", cut=True)),
    ),
)
page.table(("", "values that match"), rows)
page.claim(
    rule.within(np.concatenate([verdicts.table_4_ratios(n) for n in names])).mean()
    > 0.6,
    "most values match",
)

# %% [markdown]
r"""
## Which differences are real?

We call a variant better or worse only when its three seeds all fall on one side of the default's
three. Two identical methods would pass that test one time in ten, so expect two or three false
alarms in this table. Where a row does not name a target, the seeds overlap, or the variant changes
nothing in that target's settings.
"""

# %% tags=["hide-input"]
effects = {
    name: {variant: verdicts.effect(name, variant) for variant in variants[1:]}
    for name in names
}


def where(variant, effect):
    return [name for name in names if effects[name][variant] == effect]


def listed(variant, effect):
    return ", ".join(figures.TITLES[name] for name in where(variant, effect)) or "–"


page.table(
    ("", "better on", "worse on"),
    [(v, listed(v, "better"), listed(v, "worse")) for v in variants[1:]],
)


def diverged(name, variant):
    return sum("diverged_at" in run for run in verdicts.ablation_runs(name, variant))


page.claim(
    where("no replay", "worse") == ["spaced_mixture", "correlated_gaussian", "banana"],
    "replay clearly helps three targets",
)
page.claim(
    not where("no replay", "better") and (theirs[:, 1] < theirs[:, 0]).sum() == 4,
    "dropping replay helps four printed rows, and none of ours",
)
page.claim(
    where("no rollout", "better") == ["rings"] and not where("no rollout", "worse"),
    "rollouts make one clear difference",
)
page.claim(
    diverged("quartic", "no clipping") == 3 and not diverged("quartic", "default"),
    "only the unclipped quartic diverges",
)
worst = [
    set(np.argsort(v[:, :in_paper] / v[:, :1], axis=None)[-3:]) for v in (ours, theirs)
]
page.claim(worst[0] == worst[1], "the three worst cells agree")
page.claim(not where("no clipping", "better"), "dropping the clip never clearly helps")
quartic = np.concatenate(
    [cell.scores for cell in cells[2] if np.isfinite(cell.scores).all()]
)
page.quote(
    banana=diverged("banana", "no clipping"),
    rings=f"{1 - ours[5, 3] / ours[5, 0]:.0%}",
    printed_rings=f"{1 - theirs[5, 3] / theirs[5, 0]:.0%}",
    quartic=max(
        cell.scores.max() / cell.scores.min()
        for cell in cells[2]
        if np.isfinite(cell.scores).all()
    ),
)

# %% [markdown]
r"""
**Replay helps.** Without it the correlated Gaussian and the banana are far worse, as in the paper,
and the spaced mixture is somewhat worse. On four targets, the spaced mixture among them, the paper
prints a gain from dropping replay. We see no clear gain on any.

**Clipping saves the quartic.** Without it all three runs diverge, as the paper says. So does
{glue:text}`banana` of the banana's three. The paper finds that dropping it helps the banana and the
correlated Gaussian, and our seeds there overlap.

**Rollouts make one clear difference.** Dropping them helps the rings, as in the paper, though by
{glue:text}`rings` and not {glue:text}`printed_rings`. Their printed benefit on the banana and the
correlated Gaussian, and their harm on the spaced mixture, are not clear in our runs.

## Which variant is best?

The paper names a best variant for each target. Here are its choices, and those with our lowest
median.
"""

# %% tags=["hide-input"]
page.table(
    ("best variant", "printed", "ours", "clearly better than the default?"),
    [
        (
            title,
            printed.BEST_VARIANT[name],
            best,
            "yes"
            if effects[name].get(best) == "better"
            else "–"
            if best == "default"
            else "no",
        )
        for title, name, best in zip(
            titles, names, map(verdicts.best_variant, names), strict=True
        )
    ],
)
page.quote(
    agree=sum(
        verdicts.best_variant(name) == printed.BEST_VARIANT[name] for name in names
    )
)

# %% [markdown]
r"""
We agree on {glue:text}`agree` of the six. That is no surprise: on the quartic, seeds of one variant
differ by a factor of up to {glue:text}`quartic`. A single run cannot name a best variant.
"""

# %% tags=["hide-input"]
rows = []
for name, title in zip(names, titles, strict=True):
    for variant in verdicts.distinct_variants(name, variants):
        runs = verdicts.ablation_runs(name, variant)
        label = f"**{title}, {variant}**: "
        if variant in printed.VARIANTS:
            row = printed.TABLE_4[name][variant]
            rows.append((label + "printed", *tables.printed_cells(row)))
            label = ""
        rows.append((label + "ours", *tables.score_cells(runs)))
        if name == "banana":
            rows.append(
                ("ours, against the law cut at $D$", *tables.score_cells(runs, "cut"))
            )
page.table(("", *tables.SCORE_HEADER), rows, folded="All of Table 4")

# %% [markdown]
r"""
To try a variant of your own on these six targets, add it to `ABLATIONS` in
`rbds/experiments/catalogue.py`, as in `"narrow network": {"width": 32}`, and build this chapter
again. Its runs are trained and stored, and it gets a column in our heat map, and a row in the table
of differences and in the one above. For any other target, see [*Build on the paper*](build_on.ipynb).

## Recap

- Read literally, most of Table 4's values reproduce.
- Replay and clipping earn their place. We cannot say that of rollouts, after 500 steps.
- Most other differences are within the spread between seeds.

## Further reading

The ablations are in section 5.6 of {cite:t}`batista`. Next we try [the other methods that it
mentions](other_approaches.ipynb).
"""
