# %% [markdown]
r"""
# Ablations

Which parts of the method earn their place? The paper's Table 4 trains for only 500 steps, and
switches off one part at a time. It reports one run for each cell. We run three, which lets us ask
a second question: which of the differences are larger than luck?

The paper does not give the coarse grid or the longer horizon. We use $N=56$ and $T=3.2$.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds import targets
from rbds.experiments import catalogue, printed
from rbds.report import figures, page, tables, verdicts

page.setup()
names, variants = targets.PAPER_NAMES, printed.VARIANTS
titles = [figures.TITLES[name] for name in names]
cells = [[verdicts.table_4(name, variant) for variant in variants] for name in names]

# %% tags=["hide-input"]
ours = np.array([[np.median(cell.scores) for cell in row] for row in cells])
theirs = np.array([[cell.printed_score for cell in row] for row in cells])
left, right = figures.panels(2, height=3.4, sharey=True)
figures.ratio_map(left, (theirs / theirs[:, :1])[:, 1:], titles, variants[1:], "printed")
figures.ratio_map(
    right, (ours / ours[:, :1])[:, 1:], titles, variants[1:], "ours, median of 3 seeds"
)

# %% [markdown] tags=["caption"]
r"""
Two heat maps of each variant's error as a multiple of the default's, printed and ours. Blue is better
than the default, red is worse, and a cross diverged. The error is the geometric mean of the
diagnostics that the paper prints for that target.
"""

# %% [markdown]
r"""
## Which differences are real?

We call a difference clear when the three seeds of a variant all fall on one side of the default's
three. Two identical methods would pass that test one time in ten, so expect two or three false
alarms in the table.
"""


# %% tags=["hide-input"]
def compared(cell, default):
    if np.isinf(cell.scores).any():
        return f"{np.isinf(cell.scores).sum()} of 3 diverge"
    if np.array_equal(cell.scores, default.scores):
        return "same run"
    if cell.scores.max() < default.scores.min():
        return "**better**"
    return "**worse**" if cell.scores.min() > default.scores.max() else "unclear"


outcome = {
    name: dict(zip(variants[1:], (compared(cell, row[0]) for cell in row[1:]), strict=True))
    for name, row in zip(names, cells, strict=True)
}
page.table(
    ("", *variants[1:]),
    [(title, *outcome[name].values()) for title, name in zip(titles, names, strict=True)],
)

replay_helps = [name for name in names if outcome[name]["no replay"] == "**worse**"]
page.claim(len(replay_helps) == 4, "replay helps on four targets")
page.claim(
    not any("better" in o for row in outcome.values() for o in row.values()),
    "no variant is clearly better",
)
page.claim(
    "diverge" not in outcome["quartic"]["no clipping"], "the unclipped quartic does not diverge"
)

# %% [markdown]
r"""
Most differences are within the spread between seeds, and no variant is clearly better than the default.
A single run cannot name a best variant.

**Replay helps.** Without it four targets are clearly worse, the correlated Gaussian and the banana
dramatically so, as in the paper.

**Rollouts help the quartic and the correlated Gaussian.** These are the sharply curved targets, where
[the local loss's bias](algorithm.ipynb) is strongest. The paper's gain from dropping them on the spaced
mixture does not appear.

**The unclipped quartic does not diverge** in our runs. It is the banana that does, on one seed. The
reason is one of [our readings](choices.ipynb): we keep broad states inside the box, and so below
[the threshold](quartic.ipynb) where the Euler step explodes. Let us leave them where they fall, and
start the rollouts from them.
"""

# %%
literal = {"train_steps": 500, "outside_box": "keep", "rollout_start": "train"}
for clip in (True, False):
    runs = page.results(
        catalogue.variant("quartic", seed, clip=clip, **literal) for seed in range(3)
    )
    steps = [run["diverged_at"] for run in runs if "diverged_at" in run]
    page.claim(len(steps) == (0 if clip else 3), "only the unclipped runs diverge")
    print(f"clip={clip}: {len(steps)} of 3 runs diverge", f"at steps {steps}" if steps else "")

# %% [markdown]
r"""
Under that reading the paper's claim holds, and clipping is what saves the run.

For the mixture, two variants are the default itself: it already has $T=3.2$ and no rollouts.

## All of Table 4
"""

# %% tags=["hide-input"]
rows = []
for name, title in zip(names, titles, strict=True):
    rows.append((f"**{title}**", "", "", ""))
    for variant in variants:
        pairs = zip(
            tables.printed_cells(printed.TABLE_4[name][variant]),
            tables.score_cells(verdicts.ablation_runs(name, variant)),
            strict=True,
        )
        rows.append((variant, *(f"*{theirs}* · {mine}" for theirs, mine in pairs)))
    rows.append(("exact draws", *tables.floor(name)))
page.table(("*printed* · ours", *tables.SCORE_HEADER), rows)
