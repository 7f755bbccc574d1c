# %% [markdown]
r"""
# What the paper leaves unstated

We found no code by the authors, and the paper omits a dozen settings. Do they matter?

They do: some change the error many times over. We never altered a stated setting. For the others, we tried
the reasonable readings on seeds 100 and 101, which no other chapter uses. We looked for one reading
that brings every $W_1$ within twice the printed value. Where none did, a target has its own.

## Our reading

| Unstated | Our choice | Setting |
|---|---|---|
| Batch size $m$ | 256 | `batch_size` |
| Rollouts | 64 in each step, of $\ell=4$ steps | `rollout_batch`, `rollout_length` |
| Where rollouts start | from $q_{\rm train}$; on-policy for the quartic and the correlated Gaussian | `rollout_start` |
| $K$, for three targets | 5,000 for the quartic, 3,000 for the correlated Gaussian, 2,000 for the rings | `train_steps` |
| Gradients through the Euler step | they pass, except on the rings | `detach_step` |
| A broad state outside $D$ | each stray coordinate is drawn again, uniformly on $D$ | `outside_box` |
| The last layer | starts at random, like the others | `zero_last_layer` |
| The hybrid's exponent $p$ | 4 | `hybrid_power` |
| $T$ for the spaced mixture | 2.6, the paper's baseline | `horizon` |
| The coarse grid, the longer horizon | $N=56$, and $T=3.2$ as Table 4's first row implies | see [the ablations](ablations.ipynb) |
| MALA's start | $N(0,I)$ | see [MALA](mala.ipynb) |

Four small points have no setting. The clipping level follows the local batch, and is frozen after
training. The consistency loss uses the unclipped $Z$. The average of the weights starts as a copy at
step 100. A "final loss" is the mean of the last 100 steps.

## What each choice does

Each row changes one thing, on seed 100.
"""

# %% tags=["hide-input"]
import numpy as np

from rbds.experiments import catalogue, printed
from rbds.report import figures, page, verdicts

page.setup()


def summed_w1(name, **changes):
    return (
        2
        * page.values(
            [page.result(catalogue.variant(name, catalogue.TUNING_SEED, **changes))], "w1"
        )[0]
    )


effects = {
    (reading, name): summed_w1(name, **changes)
    for reading, (changes, names) in catalogue.READINGS.items()
    for name in names
}
ratios = {key: w1 / summed_w1(key[1]) for key, w1 in effects.items()}

ax = figures.panels(height=5.2, wide=True)
labels = [f"{reading}: {figures.TITLES[name]}" for reading, name in ratios]
ax.barh(labels, np.minimum(list(ratios.values()), 200) - 1, left=1, color=figures.PAPER)
ax.axvline(1, color=figures.EXACT, lw=0.8)
ax.invert_yaxis()
figures.label(ax, "$W_1$, as a multiple of our reading's", "", xscale="log")

# %% [markdown] tags=["caption"]
r"""
Bars of the error under each other reading, as a multiple of the error under ours. The treatment of
gradients matters most. Bars shorter than a factor of two may be luck.
"""

# %% tags=["hide-input"]
page.table(
    (
        "other reading",
        "target",
        "$W_1$, summed",
        "with our reading",
        "ours, on the reported seeds",
        "printed",
    ),
    [
        (
            reading,
            figures.TITLES[name],
            w1,
            summed_w1(name),
            page.spread(2 * page.values(verdicts.table_2_runs(name), "w1")),
            f"{printed.TABLE_2[name].w1_sum:g}",
        )
        for (reading, name), w1 in effects.items()
    ],
)

# %% [markdown]
r"""
Three choices decide whether Table 2 reproduces.

- **Gradients through the Euler step.** Stopping them ruins the spaced mixture and the banana, and
  letting them pass keeps the rings from spreading outwards. No one reading serves all targets.
- **States outside $D$.** On the quartic, a few states far up the wall swamp the loss of a batch.
- **The length of training.** The quartic needs more than the 2,000 steps stated for other targets.

Shorter rollouts suit the spaced mixture, and longer ones the banana and the rings, so we kept four
steps for all. The other choices are within the spread between seeds, or near it.
"""
