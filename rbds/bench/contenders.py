"""How each sampler is run in the benchmark, towards 10,000 effective draws."""

import time
from collections.abc import Callable
from functools import partial
from importlib import import_module

import numpy as np
import torch

from rbds.bench.courses import GOAL, Outcome, prior
from rbds.draws.weights import effective_share, log_mean
from rbds.refined.one_call import to_goal
from rbds.refined.problem import pose
from rbds.refined.recipe import Recipe
from rbds.targets import Target

_PRIOR_BATCH = 20_000
_MOST_PRIOR_DRAWS = 1_000_000


Contender = Callable[[Target, int, float], Outcome | None]


def ours(recipe: Recipe, course: Target, seed: int, cap: float) -> Outcome:
    """`rbds.sample` with its defaults, but for the wider start that GMM-40 is given everywhere."""
    start = fitted = time.perf_counter()
    scale = 30.0 if course.name == "gmm40" else 10.0
    problem = pose(course.log_prob, course.dim, init_scale=scale, seed=seed)

    def tick() -> None:
        nonlocal fitted
        fitted = fitted if problem.density.meter.stage == "drawing" else time.perf_counter()

    problem.density.meter.tick = tick
    draws = to_goal(problem, recipe, GOAL, lambda _: None)
    return Outcome(draws.particles, draws.log_weights, draws.log_z, fitted - start)


def prior_draws(course: Target, seed: int, cap: float) -> Outcome:
    """A control that fits nothing: draws of the prior, weighted by the likelihood."""
    laws = prior(course)
    rng = np.random.default_rng(seed)
    parts = []
    log_likelihood = _log_likelihood(course)
    log_weights = torch.empty(0, dtype=torch.float64)
    while len(log_weights) < _MOST_PRIOR_DRAWS:
        parts.append(np.stack([law.rvs(_PRIOR_BATCH, random_state=rng) for law in laws], 1))
        log_weights = torch.cat([log_weights, torch.as_tensor(log_likelihood(parts[-1]))])
        effective = effective_share(log_weights) * len(log_weights)
        if effective >= GOAL or (len(parts) >= 5 and effective < 10):  # reached, or hopeless
            break
    return Outcome(torch.as_tensor(np.concatenate(parts)), log_weights, log_mean(log_weights))


def _log_likelihood(course: Target) -> Callable[[np.ndarray], np.ndarray]:
    """π over the prior."""
    laws = prior(course)

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        log_prior = sum(law.logpdf(column) for law, column in zip(laws, x.T, strict=True))
        values = torch.cat([course.log_prob(rows) for rows in torch.as_tensor(x).split(2000)])
        return np.asarray(values.numpy() - log_prior)

    return log_likelihood


def nautilus(course: Target, seed: int, cap: float) -> Outcome | None:
    """Vectorised, with the exploration's draws kept, and with no networks, which are slow."""
    from nautilus import Sampler

    laws = prior(course)

    def from_unit_cube(u: np.ndarray) -> np.ndarray:
        return np.stack([law.ppf(column) for law, column in zip(laws, u.T, strict=True)], 1)

    start = time.perf_counter()
    sampler = Sampler(
        from_unit_cube,
        _log_likelihood(course),
        course.dim,
        n_networks=0,
        vectorized=True,
        seed=seed,
    )
    sampler.run(n_eff=1, timeout=cap)
    setup = time.perf_counter() - start
    if not sampler.explored:
        return None
    sampler.run(n_eff=GOAL, timeout=max(cap - setup, 0))
    x, log_weights, _ = sampler.posterior()
    return Outcome(torch.as_tensor(x), torch.as_tensor(log_weights), sampler.log_z, setup)


def pocomc(course: Target, seed: int, cap: float) -> Outcome:
    """Vectorised, and with no flow, which costs more than it saves on a cheap likelihood."""
    import pocomc

    log_likelihood = _log_likelihood(course)
    start = time.perf_counter()
    cold = list[float]()

    def timed(x: np.ndarray) -> np.ndarray:
        if not cold and sampler.particles.past["beta"][-1:] == [1.0]:
            cold.append(time.perf_counter() - start)
        return log_likelihood(x)

    laws = pocomc.Prior(prior(course))
    sampler = pocomc.Sampler(laws, timed, vectorize=True, precondition=False, random_state=seed)
    sampler.run(n_total=GOAL, progress=False)
    x, weights = sampler.posterior(trim_importance_weights=False)[:2]
    log_weights = torch.as_tensor(weights).log()
    return Outcome(torch.as_tensor(x), log_weights, sampler.evidence()[0], cold[0])


OURS = ("rbds.sample", "mixture alone")
COMPILED = ("NumPyro NUTS", "BlackJAX SMC")
WITHOUT_GRADIENTS = ("nautilus", "pocoMC")
NAMES = (*OURS, "prior draws", *COMPILED, *WITHOUT_GRADIENTS)
IMPORTS = {
    OURS[0]: "from rbds import sample",
    COMPILED[0]: "import numpyro.infer",
    COMPILED[1]: "import blackjax",
}


def load(name: str) -> Contender:
    """The contender of that name, with its imports done, since they are timed apart."""
    import_module("scipy.stats")
    if name in COMPILED:
        compiled = import_module("rbds.bench.compiled")
        return compiled.nuts if name == COMPILED[0] else compiled.smc
    if name in WITHOUT_GRADIENTS:
        import_module(name.lower())
    others: dict[str, Contender] = {
        "rbds.sample": partial(ours, Recipe()),
        "mixture alone": partial(ours, Recipe(train=False)),
        "prior draws": prior_draws,
        "nautilus": nautilus,
        "pocoMC": pocomc,
    }
    return others[name]
