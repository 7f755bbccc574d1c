# %% [markdown]
r"""
# Two readings of the paper

To run the paper's experiments we must first decide what they were. We found no code by the authors,
and the paper leaves several settings unstated, so anyone who repeats its work has to choose them.
We call a complete choice of the settings a **reading** of the paper. The choice matters
a great deal, so we run the paper's main table under two readings. This chapter describes them, and the rule by which we judge their results.

> **What you need.** [The algorithm](algorithm.ipynb), for the names of the settings. The
> Wasserstein distance $W_1$, and [its boxed form $W_1^D$](#boxed-diagnostics).

## The literal reading

In the **literal reading**, every equation and every setting that the paper states is kept as it is
printed. For each setting that it leaves unstated we made a single choice, which is the same for all
six targets.

| Unstated setting | Our choice, and why |
|---|---|
| The number $K$ of training steps, for the quartic, the correlated Gaussian and the rings | 2,000, which is the value that the paper gives for the other three targets |
| Whether gradients pass through the Euler step | They pass, since no equation stops them. |
| The number $m$ of states in a batch | 256, which is a common size |
| The number $\ell$ of steps in a rollout | 4, since the paper calls a rollout short, and a whole path has 112 steps |
| The number of rollouts in a batch | 64, so that the local loss and the rollout loss each see 256 steps |
| The power $p$ in the hybrid control | 2, which is the smallest whole power above 1 |
| How the network's last layer starts | At random, like the other layers |
| $T$ for the spaced mixture, and $\beta$ for the mixture | 2.6 and 1, which the paper calls its baseline |

We fixed this reading before we ran it, and whatever it gives stands. It was not a blind choice,
however. We had already seen the runs of the second reading, and we took the sizes of the batches
and the rollouts from there.

Four smaller choices are fixed in the code, and have no setting. The clipping level follows the
batch of the local loss, and is frozen when training ends. The consistency loss uses the control
before it is clipped. The running average of the network's parameters starts as a copy of them at
step 100. And by a run's "final loss" we mean the mean loss of its last 100 steps.

**When the literal reading misses a printed value, it does not follow that the paper is wrong.** The authors may have chosen the unstated settings otherwise. They may also have had a part that the paper does not describe. Its section 5.2 calls the box $D$
the "plotting and terminal-anchor domain", and the word *anchor* appears nowhere else. The name
hints at a further term in the loss, one that ties the network to the target at the final time, on
points of $D$. No equation has such a term, so neither of our readings does.

## The tuned reading

For the **tuned reading** we searched for settings, target by target, until the Wasserstein distance
of our draws came within twice the printed value. The search was informal, on seeds that we do not
report, and we did not keep its runs. Since we searched until the numbers agreed, their agreement is no evidence for the paper. It shows only that
such settings exist. These are the differences from the literal reading.

| Target | What we changed |
|---|---|
| All six | If a coordinate of a broad state falls outside $D$, it is drawn again, inside $D$. |
| Quartic | $K$ is 5,000, and rollouts start from states that the sampler has visited. |
| Correlated Gaussian | $K$ is 3,000, and rollouts start in the same way. |
| Rings | Gradients stop at the Euler step, and $p$ is 4. |

The changes to $K$, to $p$ and to the gradients fill gaps that the paper leaves open. The other two
**depart from the paper**. In [paper (15)](#paper-15) the broad states come partly from a whole
normal distribution, and only a label in [its Figure 1](#paper-figure-1) says "in $D$". That figure
also starts the rollouts from $q_{\rm train}$, the mixture of broad and visited states.

The tuned reading is the default of `rbds.paper.fit`, since it works better. Here is how to get each
reading. You can pass either one as in `rbds.paper.fit(target, settings)`.
"""

# %%
from rbds.paper import Settings

literal, tuned = Settings.literal("quartic"), Settings.for_target("quartic")
for settings in (literal, tuned):
    print(f"K = {settings.train_steps}, states outside D: {settings.outside_box}")

# %% [markdown]
r"""
(the-rule)=

## How we judge a printed value

The paper prints the result of a single run, and training is random, so we cannot expect the same
digits. We run several seeds, and say that a printed value **matches** if our median is within a
factor of two of it, in either direction. Before we divide, we raise both numbers to [the
floor](#floor) if they lie below it, because differences under the floor are only noise. Here that is the floor against the whole target, even for the boxed diagnostics. In a
table, ▲ marks a median that is more than twice the printed value, and ▼ one that is less than half
of it.

A row of a table has several values, and a claim may have several parts. Each row or claim gets one
of these **verdicts**.

| Verdict | Meaning |
|---|---|
| reproduced | Every value matches, or every part holds. |
| better than printed | None of our errors is over twice the printed one, and at least half of them are under half of it. |
| partly | At least half of the values match, or of the parts hold. |
| not reproduced | Fewer than half do. |
| not tested | Our experiments cannot decide the matter. |

## How much does one choice matter?

To find out, we start from the tuned reading and change one setting at a time, on one further seed.
These are the choices that our tuning found to matter, so they are not typical of all that a reader could make.
"""

# %% tags=["hide-input"]
from rbds.experiments import catalogue, printed
from rbds.report import figures, page, rule, tables, verdicts

page.setup()


def changed(name, **changes):
    return page.result(catalogue.variant(name, catalogue.TUNING_SEED, **changes))


def times_tuned(name, **changes):
    after, before = page.values([changed(name, **changes), changed(name)], "w1")
    return after / before


ratios = {
    name: {
        reading: times_tuned(name, **changes) for reading, changes in readings.items()
    }
    for name, readings in catalogue.READINGS.items()
}
largest = max(max(row.values()) for row in ratios.values())
axes = figures.panels(
    1,
    len(ratios),
    height=1.0,
    wide=True,
    sharex=True,
    height_ratios=[len(r) for r in ratios.values()],
)
for ax, (name, row) in zip(axes, ratios.items(), strict=True):
    figures.dot_rows(
        ax, list(row), {"changed": (list(row.values()), figures.PAPER, "o")}
    )
    figures.ratio_axis(ax, 0.3, 2 * largest)
    ax.set_title(figures.TITLES[name], loc="left")
_ = ax.set(xlabel="$W_1$ with the change, over $W_1$ without it")

# %% [markdown] tags=["caption"]
r"""
The error after each single change, as a multiple of the tuned reading's error on the same seed. The
grey band is a factor of two either way, and further right is worse.
"""

# %% tags=["hide-input"]
rows = [
    (figures.TITLES[name], reading, ratio)
    for name, row in ratios.items()
    for reading, ratio in row.items()
]
page.table(
    ("target", "change", "factor on $W_1$"),
    rows,
    folded="The numbers",
)
by_seed = [page.values(verdicts.table_2_runs(name), "w1") for name in printed.TABLE_2]
detached = (
    tables.triples([changed("rings", hybrid_power=2.0)], "boxed")[0, 2]
    / printed.TABLE_2["rings"].w1_sum
)
page.quote(
    seeds=max(max(w1) / min(w1) for w1 in by_seed),
    detached=detached,
    passing=verdicts.table_2_ratios("rings", "literal")[2],
)
banana = ratios["banana"]["gradients stop at the Euler step"]
rings = ratios["rings"]["gradients pass the Euler step"]
page.claim(min(banana, rings) > 2, "no treatment of gradients serves all targets")
page.claim(rule.within(detached), "the rings match with stopped gradients")
page.claim(
    min(
        ratios["quartic"][change]
        for change in ("K = 2,000", "states outside D are kept")
    )
    > 2,
    "the quartic needs two changes",
)

# %% [markdown]
r"""
The seeds of a single setting differ by up to a factor of {glue:text}`seeds`, so a dot near the edge
of the band may be luck. Two findings stand out.

**The quartic needs both its longer training and its states kept inside $D$.** If we take away
either one, its error more than doubles.

**No one treatment of the gradients serves all the targets.** Stopping them at the Euler step ruins
the banana, and letting them pass ruins the rings.

(stopping-gradients)=

## One choice that decides a verdict

The paper does not say [whether gradients pass through the Euler step](#through-the-step), and on the rings this one choice decides the verdict. The
literal reading, in which gradients pass, has {glue:text}`passing` times the printed $W_1^D$. The
run marked "p = 2" in the figure has {glue:text}`detached` times that value, on its one seed. It is
the literal reading with gradients stopped.

## Recap

- The *literal* reading keeps all that the paper states, and makes one plain choice of the rest. It
  is our test of the paper, but a miss may be the fault of our choice.
- The *tuned* reading was searched for with the printed values in view, and departs from the paper in two places.
  It shows what the method can do with help.

## Further reading

The stated settings are in section 5.2 of {cite:t}`batista`. The next six chapters take its targets
in turn, starting with [the mixture](mixture.ipynb). For the numbers alone, go to [Table
2](#paper-table-2), and for all the verdicts, to [the report](report.ipynb).
"""
