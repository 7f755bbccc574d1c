# %% [markdown]
r"""
# The comparison with MALA

The paper sets its sampler against the Metropolis-adjusted Langevin algorithm (MALA), and finds it
ahead on four targets of six. Does that hold up, and what does each win rest on?

MALA proposes a small step up the gradient, $y = x + \frac12h^2\nabla\log\pi(x) + h\,\xi$ with $\xi$
standard normal, and accepts or rejects it so that $\pi$ is left invariant. The paper runs 6,000
chains for 2,500 steps, and keeps their final states.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds import targets
from rbds.baselines.mala import mala
from rbds.experiments import printed
from rbds.report import figures, page, tables, verdicts

page.setup()
names, titles = targets.PAPER_NAMES, figures.TITLES
standard = {name: verdicts.mala_runs(name) for name in names}
broad = {name: verdicts.mala_runs(name, "box") for name in names}
paper = {name: verdicts.table_2_runs(name) for name in names}

# %% tags=["hide-input"]
for row, name in zip(figures.panels(3, 2, height=2.7), ("spaced_mixture", "rings"), strict=True):
    shown = (
        (paper, figures.PAPER, "the paper's sampler"),
        (standard, figures.MALA, "MALA from $N(0, I)$"),
        (broad, figures.MALA, "MALA from the box"),
    )
    for ax, (runs, colour, title) in zip(row, shown, strict=True):
        figures.plane(ax, targets.get(name), runs[name][0]["points"], colour, title)

# %% [markdown] tags=["caption"]
r"""
Draws of the paper's sampler and of MALA from two starts, on the spaced mixture and the rings. Here MALA
hardly ever leaves the mode in which it starts, so its start decides its answer.
"""

# %% tags=["remove-input"]
page.source(mala)

# %% [markdown]
r"""
## Tables 2 and 3, side by side
"""

# %% tags=["hide-input"]
rows = []
for name in names:
    rows += [
        (f"**{titles[name]}**", "", "", ""),
        ("sampler, printed", *tables.printed_cells(printed.TABLE_2[name])),
        ("sampler, ours", *tables.score_cells(paper[name])),
        ("MALA, printed", *tables.printed_cells(printed.TABLE_3[name])),
        ("MALA, ours", *tables.score_cells(standard[name])),
        ("MALA from the box, ours", *tables.score_cells(broad[name])),
        ("exact draws", *tables.floor(name)),
    ]
page.table(("", *tables.SCORE_HEADER), rows)

# %% [markdown]
r"""
Ours are the median and range of five seeds. MALA is simple enough to reproduce closely, which makes
it a good probe of how the paper's tables were computed. We learn four things.

## 1. The chains start from $N(0,I)$

The paper does not state the start, but it prints the acceptance rates. A standard normal start
gives all six. Only the quartic's rate depends on the start, and there a start that is uniform on the
box gives another. The scores of the stuck chains, in the next section, confirm it.
"""

# %% tags=["hide-input"]
rate = {
    name: [np.median(page.values(runs[name], "acceptance")) for runs in (standard, broad)]
    for name in names
}
gaps = np.array([np.abs(np.array(rate[name]) - printed.MALA_ACCEPTANCE[name]) for name in names])
page.claim(
    gaps[:, 0].max() < 0.003 and gaps[:, 1].max() > 0.01,
    "only the standard normal start gives the printed rates",
)
page.table(
    ("acceptance rate", "$h$", "printed", "from $N(0,I)$", "from the box"),
    [
        (
            titles[n],
            printed.MALA_STEP[n],
            *(f"{r:.3f}" for r in (printed.MALA_ACCEPTANCE[n], *rate[n])),
        )
        for n in names
    ],
)

# %% [markdown]
r"""
## 2. The printed $W_1$ is a sum

On the two targets where MALA is stuck, its scores hardly vary between seeds. There our
$G_{\rm rad}$ and $E_{\rm cov}$ equal the printed ones, and the printed $W_1$ is twice the formula's.
"""

# %% tags=["hide-input"]
rows = []
for name in ("spaced_mixture", "rings"):
    ratios = np.array(printed.TABLE_3[name]) / (verdicts.median_triple(standard[name]) / [1, 1, 2])
    page.claim(np.allclose(ratios, [1, 1, 2], rtol=0.02), "the printed W1 is twice the formula's")
    rows.append((titles[name], *(f"{ratio:.3f}" for ratio in ratios)))
page.table(("printed / ours", r"$G_{\rm rad}$", r"$E_{\rm cov}$", "$W_1$, by the formula"), rows)

# %% [markdown]
r"""
The likely explanation is that the tables omit the factor $1/n$. No comparison in the paper changes.

## 3. The banana's reference seems to be cut at the box

On the banana our MALA is at the floor, while the paper's is far from it. Now score the very same
draws against the banana *restricted to* $D$.
"""

# %% tags=["hide-input"]
cut = np.median(tables.triples(standard["banana"], "cut"), 0)
page.claim(
    np.allclose(cut[:2], printed.TABLE_3["banana"][:2], rtol=0.1),
    "the cut law gives the printed scores",
)
page.table(
    ("MALA on the banana", *tables.SCORE_HEADER),
    [
        ("against the whole law", *tables.score_cells(standard["banana"])),
        ("against the law cut at $D$", *tables.score_cells(standard["banana"], "cut")),
        ("printed", *tables.printed_cells(printed.TABLE_3["banana"])),
    ],
)

# %% [markdown]
r"""
The printed $G_{\rm rad}$ and $E_{\rm cov}$ come back, though $W_1$ overshoots.
This suggests that the paper's reference was computed on a grid over
$D$, which drops the arms. MALA would then have been penalised for being right, and the paper's win on
this target would not follow.

## 4. On the quartic, a few chains never move

MALA's error on the quartic reproduces, but it is no failure to mix. A chain that starts on the steep
wall overshoots with every proposal, and rejects them all.
"""

# %% tags=["hide-input"]
narrow = verdicts.mala_runs("quartic", 0.5)
page.table(
    ("MALA on the quartic", *tables.SCORE_HEADER),
    [
        ("from $N(0,I)$", *tables.score_cells(standard["quartic"])),
        (
            "the same, less the chains that never moved",
            *tables.score_cells(standard["quartic"], "unstuck"),
        ),
        ("from $N(0,I/4)$", *tables.score_cells(narrow)),
        ("exact draws", *tables.floor("quartic")),
    ],
)
page.quote(stuck=f"{np.median(page.values(standard['quartic'], 'stuck')):.1%}")
page.claim(
    verdicts.median_triple(narrow)[1] < 2 * tables.floor("quartic")[1],
    "a narrower start reaches the floor",
)

# %% [markdown]
r"""
Only {glue:text}`stuck` of the chains are stuck, and they account for the error.

## Who wins?

The paper's verdicts rest on a score that it does not define. Ours is the geometric mean of the three
diagnostics, each taken as its median over seeds.
"""

# %% tags=["hide-input"]
rows = []
for name in names:
    scores = [
        verdicts.score(verdicts.median_triple(runs[name])) for runs in (paper, standard, broad)
    ]
    winner = "RBDS" if scores[0] < min(scores[1:]) else "MALA"
    rows.append(
        (
            titles[name],
            *scores,
            verdicts.score(tables.floor(name)),
            printed.FAVOURED[name],
            verdicts.favoured(name),
            winner,
        )
    )
page.table(
    (
        "",
        "sampler",
        "MALA",
        "MALA, box",
        "floor",
        "printed winner",
        "our winner",
        "with MALA's better start",
    ),
    rows,
)
page.claim([row[-2] == row[-3] for row in rows].count(True) == 5, "five verdicts hold")
page.claim([row[0] for row in rows if row[-1] == "RBDS"] == ["Rings"], "only the rings remain")

# %% [markdown]
r"""
From the paper's start, five of its six verdicts hold; the banana goes to MALA. But that start is
unkind to MALA, for the paper's sampler is told the box $D$ and MALA is not. Given the same box, MALA
wins everywhere except on the rings.

MALA's win on the spaced mixture is no triumph. Its chains stay in the basins where they start, and
the basins' areas happen to be closer to the true masses than the sampler's shares are. Both methods
are far above the floor. Getting mode masses right takes [something more](weights.ipynb).
"""
