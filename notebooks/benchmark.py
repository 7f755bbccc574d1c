# %% [markdown]
r"""
# Speed, beside the peers

How soon does `rbds.sample` give 10,000 effective draws? We race it against what a user would really
pick for a cheap density with a gradient: NUTS {cite:p}`hoffman_nuts` in NumPyro
{cite:p}`phan_numpyro`, and tempered SMC in BlackJAX {cite:p}`cabezas_blackjax`. Both are compiled by
JAX. Two controls run too: weighted draws from the prior, and our mixture alone. [A second race](#race-in-calls)
is for costly likelihoods with no gradient, and counts calls.

> **What you need.** [`rbds.sample`](shortcuts.ipynb), the ESS, and "the mixture alone".
"""

# %% tags=["hide-input"]
import numpy as np

from rbds.experiments import catalogue, methods, revisions
from rbds.report import figures, page

page.setup()
bench, titles = page.benchmark(), figures.TITLES
today = revisions.revision("sample", methods.METHODS["sample"])
current = bench.get("method") == "sample" and revisions.same(bench["revision"], today)
imports = [f"{s:.1f} s for {name}" for name, s in bench.get("imports", {}).items()]
races, machine, cap = bench["races"], bench["machine"], bench["cap"]
OURS, PEERS = "rbds.sample", ("NumPyro NUTS", "BlackJAX SMC")


def of_runs(name, method, key):
    return page.values(races[name][method].get("runs", ()), key)


def to_goal(name, method, compiling=True):
    """The median time to 10,000 effective draws, or infinity if the runs did not finish."""
    if "to_goal" not in (result := races[name][method]):
        return np.inf
    spared = 0 if compiling else of_runs(name, method, "compiling")
    return float(np.median(np.array(result["to_goal"]) - spared))


def is_right(name, method):
    return races[name][method].get("worst", np.inf) < 15


page.quote(
    cap=f"{cap:g}",
    processor=machine["processor"],
    imports="the imports" + f", which take {', '.join(imports)}" * bool(imports),
    code="the present code" if current else "an earlier revision of the sampler",
    sitting=(
        f"The peers' results are kept from an earlier run ({bench['peers_processor']})."
        if bench["peers_kept"]
        else "All were made in one sitting, one after another."
    ),
    versions=", ".join(
        f"{name} {machine[name]}" for name in ("torch", "jax", "numpyro", "blackjax")
    ),
)

# %% [markdown]
r"""
## Judging by real error

Each sampler has its own idea of an effective draw, and each can be fooled. A chain that is stuck in
one mode reports a fine ESS. SMC counts copies of one particle as many. So we ask none of them.

For each coordinate, take its true 5%, 25%, 50%, 75% and 95% quantiles. A sampler estimates the mass
$p$ below each. With $n$ exact draws, the squared error would average $p(1-p)/n$. So we divide the
sampler's squared errors by $p(1-p)$, average them over quantiles, coordinates and three seeds, and
call the inverse its **real effective draws**.

Every run aims at 10,000 draws. If they prove to be worth more or less, we scale its time to match,
leaving out what more draws would not repeat: compiling, warming up and fitting. That is generous to
a biased sampler, which more draws would not mend. We call a sampler *wrong* if some mass is off by
fifteen times the error of 10,000 exact draws.

| Target | Dim. | Kind |
|---|---|---|
| Rings, GMM-40 | 2 | many modes |
| Eight schools, Funnel-10 | 10 | hierarchical |
| Breast cancer, Digits | 31, 55 | logistic regressions on real data, with standard normal priors |
| Skewed-60 | 60 | one mode that no mixture fits |
| Many-Well-32, Turned wells | 32 | 65,536 modes; the second is the first, rotated |

The data {cite:p}`street,alpaydin` come with scikit-learn. Of the digits we take the threes and the
eights, which a plane can separate. The truth comes from a million exact draws or, for the
regressions, from 1.5 million weighted draws of a Student $t$.

## The race

The times on this page were measured with {glue:text}`code`.
"""

# %% tags=["hide-input"]
ax = figures.panels(height=5.2, wide=True)
styles = {
    OURS: (figures.REFINED, "s"),
    PEERS[0]: (figures.MALA, "o"),
    PEERS[1]: (figures.SMC, "D"),
}
for shift, (method, (colour, marker)) in zip(
    (-0.25, 0, 0.25), styles.items(), strict=True
):
    for row, name in enumerate(races):
        if not is_right(name, method):
            why = "wrong" if "worst" in races[name][method] else "unfinished"
            ax.text(110, row + shift, why, color=colour, va="center", fontsize="small")
            continue
        times = to_goal(name, method, compiling=False), to_goal(name, method)
        ax.plot(times, [row + shift] * 2, color=colour, lw=0.8)
        ax.plot(times[0], row + shift, marker, color=colour, markerfacecolor="white")
        ax.plot(times[1], row + shift, marker, color=colour)
    ax.plot([], [], marker, color=colour, label=method)
for row in range(len(races) - 1):
    ax.axhline(row + 0.5, color="0.88", lw=0.6, zorder=0)
ax.set_yticks(range(len(races)), [titles[name] for name in races])
ax.set(xscale="log", xlim=(0.03, 600), ylim=(len(races) - 0.5, -0.5))
ax.set_xlabel("seconds to 10,000 real effective draws")
_ = ax.figure.legend(loc="outside upper right", ncols=3)

# %% [markdown] tags=["caption"]
r"""
The time to ten thousand real effective draws on one core, as the median of three seeds. A filled
mark is the whole wait. A hollow one leaves out JAX's compiling.
"""

# %% tags=["hide-input"]
ratios = {
    name: [
        min(to_goal(name, peer, compiling) for peer in PEERS if is_right(name, peer))
        / to_goal(name, OURS)
        for compiling in (True, False)
    ]
    for name in races
    if any(is_right(name, peer) for peer in PEERS)
}
page.table(
    ("the faster right peer's time, over ours", "with its compiling", "without"),
    [
        (titles[name], *(r or "we do not finish" for r in pair))
        for name, pair in ratios.items()
    ],
)
hard = np.array([ratios[n] for n in ("cancer", "digits", "skewed_60", "many_well")])
cold, warm = (f"{column.min():.1f} to {column.max():.1f}" for column in hard.T)
page.quote(digits=ratios["digits"][0], cold=cold, warm=warm)
page.claim(
    {name for name, pair in ratios.items() if pair[0] < 3} == {"digits", "turned_wells"}
    and set(races) - set(ratios) == {"funnel"}
    and is_right("funnel", OURS),
    "we are three times faster on all but two, and alone on the funnel",
)
page.claim(
    all(ratios[name][1] < 1 for name in ("digits", "rings", "eight_schools"))
    and 0.5 < ratios["cancer"][1] < 2
    and not is_right("turned_wells", OURS),
    "we lose where the text says",
)
page.claim(
    all(
        to_goal(name, "prior draws") < min(to_goal(name, m) for m in (OURS, *PEERS))
        for name in ("rings", "gmm40", "eight_schools")
    ),
    "the prior's draws win on the easy targets",
)

# %% [markdown]
r"""
The rings, GMM-40 and eight schools are too easy to carry a claim of speed, as the controls below show. On
the four harder targets that both we and a peer get right, **the faster peer takes {glue:text}`cold` times as long as we do
with its compiling, and {glue:text}`warm` times without it.**
On the funnel, which is not in the table, both peers miss the neck and only ours is right.

**Where we lose.**

- *Turned wells.* Many-Well is easy for us only because its wells lie along the axes. Rotated, it
  defeats the product proposal, and we do not finish within the cap. SMC does not care about axes, and
  nor does [`rbds.bsde.fit`](adjoint.ipynb), which takes minutes.
- *Digits.* We are {glue:text}`digits` times faster, not three, and slower than NUTS once it has
  compiled. The two classes can be separated, so the posterior has steep walls. The Hamiltonian corrector then needs
  short steps, and many of them.
- *Small problems, once compiled.* If you sample one model many times, and compile it once, JAX wins
  on the rings and on eight schools. A second of our time goes on the search and the checks, which
  neither peer makes. On the breast cancer data, the two are about level.

## The controls

*Prior draws* are weighted by the likelihood, and fit nothing. The prior is a tight box in the plane,
which is more than `rbds.sample` is told. *The mixture alone* is `rbds.sample` with no corrector.
"""


# %% tags=["hide-input"]
def cell(name, method):
    if "worst" not in races[name][method]:
        return "unfinished"
    return to_goal(name, method) if is_right(name, method) else "wrong"


controls = (OURS, "mixture alone", "prior draws")
page.table(
    ("seconds", *controls),
    [(titles[name], *(cell(name, method) for method in controls)) for name in races],
)

# %% [markdown]
r"""
In the plane, and on eight schools, **the prior's draws beat everyone**. Those targets are too easy to
carry a claim of speed. On most of the rest, the mixture alone is the whole of `rbds.sample`. The
Hamiltonian corrector earns its place on Digits and on Skewed-60. The diffusion is never trained here,
because [our cost model](shortcuts.ipynb) rules that out for so few draws. So this race says nothing about it.

## The method, and every number

`make bench ARGS="--cap 60"` repeats the measurements. Each run has a new process on one core of an otherwise idle
two-core virtual machine ({glue:text}`processor`), and a cap of {glue:text}`cap` seconds.
{glue:text}`sitting` The versions are {glue:text}`versions`. The clock starts after the {glue:text}`imports`. Real effective
draws are uncertain by a quarter or more, and this machine's speed drifts, so a ratio under two is
weak evidence.

- **NUTS** runs one chain with no progress bar, for 1,000 steps of warm-up and 10,000 more. It gets a
  dense mass matrix on the regressions and on Skewed-60. The warm-up is taken to be an eleventh of
  its running time.
- **SMC** has 10,000 particles and starts from a Gaussian like the prior. Its temperatures adapt, and
  so do the step and the masses of its Hamiltonian moves {cite:p}`buchholz`. We set the number of
  moves for each target by judgement. A search over the peers' settings might find faster ones.
- **Both** compute in float32, JAX's default, while we use float64. Their compiling is the time that
  JAX itself reports. Each run checks that the JAX density agrees with the torch one.
- **nautilus** {cite:p}`lange_nautilus` and **pocoMC** {cite:p}`karamanis_pocomc` need no gradient, and
  are built to save evaluations of a costly likelihood. They run on two targets, vectorised, with
  their networks switched off to save time. That is not the use that they are made for, so
  nautilus gets [a race of its own](#race-in-calls).
"""

# %% tags=["hide-input"]
rows = []
for name, race in races.items():
    rows.append((f"**{titles[name]}**", *[""] * 5))
    for method, result in race.items():
        if "runs" not in result:
            rows.append(
                (method, "failed" if result["failed"] else f"over {cap:g}", *"––––")
            )
            continue
        errors, counts = (
            of_runs(name, method, key) for key in ("log_z_error", "evaluations")
        )
        rows.append(
            (
                method,
                page.spread(of_runs(name, method, "seconds")),
                float(result["effective"]),
                float(result["worst"]),
                float(np.sqrt(np.mean(errors**2)))
                if np.isfinite(errors).all()
                else "–",
                float(np.median(counts)) if np.isfinite(counts).all() else "–",
            )
        )
page.table(
    (
        "",
        "seconds run",
        "real effective",
        "worst error",
        r"r.m.s. error of $\log c$",
        "evaluations",
    ),
    rows,
    folded="Every time, error and count",
)

# %% [markdown]
r"""
(race-in-calls)=
## The race in calls

For a costly likelihood, seconds are calls. So here both samplers get a NumPy likelihood and a prior,
and we count their calls until they report 10,000 effective draws. Ours is
[`rbds.sample` with `numpy=True`](frugal.ipynb), and all its checks are counted. The rival is nautilus
{glue:text}`nautilus`, with its defaults and its networks. By default it keeps the draws that it made
while exploring. Its documentation advises `discard_exploration=True` for a fully unbiased result, which
would cost it more calls, so the default is the stronger rival here. The number after each name is the
dimension, and every problem has a known $\log c$.
"""

# %% tags=["hide-input"]
counted = page.calls()
page.claim(revisions.same(counted["revision"], today), "the race is of today's code")
problems = list(
    dict.fromkeys(r["problem"] for r in counted["runs"] if r["sampler"] == OURS)
)
colours = {OURS: (figures.REFINED, "s"), "nautilus": (figures.OTHER, "o")}


def of_race(problem, sampler, key):
    chosen = [
        r for r in counted["runs"] if (r["problem"], r["sampler"]) == (problem, sampler)
    ]
    return page.values(chosen, key)


left, right = figures.panels(2, height=4.6, sharey=True)
for ax, key, show in ((left, "calls", lambda n: n / 1000), (right, "error", abs)):
    series = {
        sampler: ([show(of_race(p, sampler, key)) for p in problems], *style)
        for sampler, style in colours.items()
    }
    figures.dot_rows(ax, problems, series)
for row, problem in enumerate(problems):
    if np.isinf(of_race(problem, "nautilus", "error")).all():
        end = of_race(problem, "nautilus", "calls").max() / 1000
        left.text(end + 4, row + 0.135, "→", color=figures.OTHER, va="center")
left.set(xlabel="thousands of calls", xlim=(0, None))
right.axvline(0.03, color=figures.EXACT, lw=0.8, ls=":")
right.set_xscale("symlog", linthresh=0.01)
right.set_xticks([0, 0.01, 0.1, 1], ["0", "0.01", "0.1", "1"])
_ = right.set(xlabel=r"error of $\log c$", xlim=(-0.001, 1.3))

# %% [markdown] tags=["caption"]
r"""
The calls and the absolute error of each run. The dotted line is at 0.03. An arrow marks a run that
was still going at the cap of {glue:text}`race_cap` processor seconds, and so has no error.
"""


# %% tags=["hide-input"]
def median_calls(problem, sampler):
    return float(np.median(of_race(problem, sampler, "calls")))


finished = [p for p in problems if np.isfinite(of_race(p, "nautilus", "error")).all()]
shares = {p: median_calls(p, OURS) / median_calls(p, "nautilus") for p in problems}
whole = [p for p in problems if p != "Needles-5"]
errors, bars = (
    np.hstack([of_race(p, OURS, k) for p in whole]) for k in ("error", "se")
)
on_ridge = np.repeat(np.equal(whole, "Rosenbrock-8"), len(errors) // len(whole))
peer_effective = np.hstack([of_race(p, "nautilus", "effective") for p in finished])
per_draw = {
    p: shares[p]
    * np.median(of_race(p, "nautilus", "effective"))
    / np.median(of_race(p, OURS, "effective"))
    for p in finished
}
page.claim(
    {p for p in finished if per_draw[p] > 1} == {"Funnel-6", "Needles-5"},
    "for each effective draw, nautilus is the cheaper on two problems",
)
pool = counted["pool"]
page.quote(
    nautilus=counted["nautilus"],
    race_cap=f"{counted['cap']:g}",
    least=f"{min(shares[p] for p in finished):.0%}",
    most=f"{max(shares[p] for p in finished):.0%}",
    per_draw=f"{min(per_draw.values()):.0%} to {max(per_draw.values()):.0%}",
    overshoot=float(peer_effective.max()),
    covered=f"{(abs(errors) < 2 * bars).sum()} of the {len(errors)}",
    pool_call=f"{1000 * pool['call']:g}",
    pool_calls=f"{pool['calls']:,}",
    pool_alone=float(pool["alone"]),
    pool_gain=f"{pool['alone'] / pool['two']:.2f}",
)
page.claim(
    len(finished) == 6
    and sum(shares[p] < 1 for p in problems) == 9
    and shares["LogGamma-20"] > 1,
    "nautilus finishes six, and is past our count on three more",
)
page.claim(abs(errors).max() < 0.03, "our errors are small but for the needles")
page.claim(
    (abs(errors) < 3 * bars)[~on_ridge].all() and (errors < -2 * bars)[on_ridge].any(),
    "the error bars hold, but for the long ridge",
)
page.claim(
    all((of_race("Needles-5", sampler, "error") < -0.2).all() for sampler in colours)
    and not any(
        r.get("failed") for r in counted["runs"] if r["problem"] == "Needles-5"
    ),
    "both miss a needle in every run, and no check of ours fails",
)

# %% [markdown]
r"""
On the six problems that nautilus finishes, our median is {glue:text}`least` to {glue:text}`most` of
its calls. On three more, it had passed our median when the cap stopped it. On LogGamma-20 it had not,
so that race is open. Leaving out the needles, all our errors are under 0.03, and
{glue:text}`covered` are within two of their stated standard errors.

**What to hold against this.**

- *Both samplers are wrong on Needles-5*, in every run. It has four equally heavy modes, of widths from
  1 to 0.1. We miss one or two, and **no check of ours fails**: [the search is too thin](#frugal-scouts).
- *On Rosenbrock-8 our error bar can be too small.* The ridge is long and thin, and an estimate that
  misses its far ends comes out low.
- *nautilus often gives more than it was asked for*, up to {glue:text}`overshoot` effective draws,
  because it must first finish exploring. For each effective draw, by each sampler's own count, our calls are {glue:text}`per_draw` of
  its calls, and it is the cheaper one on Funnel-6 and on the needles. Fewer live points might also save it calls. We did not tune it.
- *We built our method while looking at these problems.* Expect less on others.

`make bench ARGS=--calls` repeats the race. It has five seeds for ours, and one or three for nautilus,
whose networks take minutes. It also times a pool. With a likelihood of {glue:text}`pool_call` ms, a run of
{glue:text}`pool_calls` calls takes {glue:text}`pool_alone` seconds alone. Two workers are
{glue:text}`pool_gain` times as fast, counting their start.
"""


# %% tags=["hide-input"]
def race_row(problem, sampler):
    calls, effective, error, seconds = (
        of_race(problem, sampler, key)
        for key in ("calls", "effective", "error", "seconds")
    )
    if np.isinf(error).all():
        return sampler, f"over {calls.max():,.0f}", "–", "–", f"over {counted['cap']:g}"
    return (
        sampler,
        f"{np.median(calls):,.0f}",
        float(np.median(effective)),
        float(np.sqrt(np.mean(error**2))),
        float(np.median(seconds)),
    )


page.table(
    ("", "calls", "effective", r"r.m.s. error of $\log c$", "seconds"),
    [
        row
        for p in problems
        for row in ((f"**{p}**", *[""] * 4), *(race_row(p, s) for s in colours))
    ],
    folded="The medians, and the errors",
)

# %% [markdown]
r"""
## From 20 to 2,000 dimensions

Here is `rbds.sample` on [the Cox process](harder_targets.ipynb) at three sizes, with one seed. The
memory is the peak of the whole process, of which Python and torch hold about
{glue:text}`resting` MB.
"""

# %% tags=["hide-input"]
page.table(
    ("dimensions", "seconds", "MB", "ESS", r"error of $\log c$"),
    [
        (
            f"{int(dim):,}",
            r["seconds"],
            f"{r['megabytes']:,.0f}",
            r["ess"],
            f"{r['log_z_error']:+.3f} ± {r['log_z_se']:.3f}",
        )
        for dim, r in bench["growth"].items()
    ],
)
page.quote(resting=float(bench["growth"]["20"]["megabytes_before"]))
page.claim(not any(r["warned"] for r in bench["growth"].values()), "no size warns")

# %% [markdown]
r"""
A component has a full matrix, so the work for a draw grows as the square of the dimension. At 2,000 that
is most of the time, and the draws themselves are much of the memory.

## Drawing from a fitted sampler

On the rings, the costliest of the paper's targets:
"""

# %% tags=["hide-input"]
page.table(
    ("draws", "seconds", "effective draws a second", "peak MB"),
    [
        (
            f"{r['draws']:,}",
            r["seconds"],
            r["ess"] * r["draws"] / r["seconds"],
            f"{r['megabytes']:.0f}",
        )
        for r in bench["drawing"]["rows"]
    ],
)

# %% [markdown]
r"""
Paths are run in small batches, so memory grows only with the results themselves.

## A training step of the paper's method

The package trains with the code that [the algorithm chapter](algorithm.ipynb) prints, and takes every
derivative by autograd, so that any network and any loss will do. What does that freedom cost? We
time this *plain* step beside a *fused* one, which has the same loss and gradient but works only for
a SiLU perceptron, whose derivatives it writes out by hand. The fused step is that of commit
`dc04399`. `rbds bench --steps` runs the two in turns, five times, for 100 steps on each target with
the refreshes of the replay included, and keeps the medians.
"""

# %% tags=["hide-input"]
steps = {name: {"fused": np.nan} | row for name, row in bench["steps"].items()}
ratios = {name: row["plain"] / row["fused"] for name, row in steps.items()}
page.table(
    ("milliseconds a step", "plain", "fused", "ratio"),
    [
        (titles[name], f"{r['plain']:.1f}", f"{r['fused']:.1f}", f"{ratios[name]:.2f}")
        for name, r in steps.items()
    ],
)
page.quote(step_ratio=f"{np.exp(np.log(list(ratios.values())).mean()):.2f}")

# %% [markdown]
r"""
In the geometric mean, the plain step takes {glue:text}`step_ratio` times as long. The two mixtures
use the direct $Z$, which has no second derivative to save.

## Retraining the book

These are sums of the times in the stored records. They come from machines whose speeds differ by up to a factor of two. Those of
the paper's method were timed with the fused step, so allow for the ratio above.
"""


# %% tags=["hide-input"]
def minutes(*groups, seeds=()):
    return (
        float(
            np.sum(
                page.values(page.results(catalogue.select(groups, seeds)), "seconds")
            )
        )
        / 60
    )


work = {
    "Tables 2 to 4, one seed": minutes("table2", "table3", "table4", seeds=[0]),
    "everything": minutes(),
}
page.table(
    ("minutes", "on one core", "shared by two"),
    [(name, f"{total:.0f}", f"{total / 2:.0f}") for name, total in work.items()],
)

# %% [markdown]
r"""
## Recap

- From a cold start, `rbds.sample` is several times faster than compiled NUTS or SMC on four of our harder targets.
- Much of that is their compiling. Without it, they win on small or steep-walled problems.
- With very many modes and no structure to find, use SMC.
- Without gradients, it takes about half of nautilus's calls to reach 10,000 effective draws, though not always fewer for each draw. Both can
  miss a narrow mode.

## Further reading

{cite:t}`lange_nautilus` and {cite:t}`karamanis_pmc` describe their methods for costly
likelihoods. We have not raced pocoMC or dynesty in calls.
"""
