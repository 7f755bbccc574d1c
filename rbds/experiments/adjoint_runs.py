"""What a run of `rbds.bsde.fit` measures."""

import time
import warnings

from rbds import bsde
from rbds.experiments.paper_runs import DRAWS, Options, rounded, weight_scores
from rbds.experiments.run import Record
from rbds.targets import Target, reference, scores


def run_bsde(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """The fit as a user would call it, with the warnings that they would see."""
    start, options = time.thread_time(), {k: v for k, v in settings.items() if k != "draws"}
    sampler = bsde.fit(target.log_prob, target.dim, seed=seed, progress=progress, **options)
    record: Record = {"fit_seconds": time.thread_time() - start, "train_steps": len(sampler.losses)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        draws = sampler.sample(settings["draws"], seed=seed)
    blocks = draws.particles.split(DRAWS)
    return record | {
        "warnings": [str(warning.message) for warning in caught],
        "elbo": draws.elbo,
        "eubo": draws.eubo,
        "w1": sum(scores(x, reference(target)).w1 for x in blocks) / len(blocks),
        "points": rounded(draws.particles[:2000, :2]),
        **weight_scores(target, draws),
    }
