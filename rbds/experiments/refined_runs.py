"""Our own experiments: the refined sampler, and its controls."""

import time

import torch
from torch import Tensor

from rbds.density.bounds import Bounds
from rbds.draws import Draws
from rbds.experiments.paper_runs import DRAWS, Options, rounded
from rbds.experiments.run import Record
from rbds.mcmc.components import Components
from rbds.mcmc.starts import examine, find_starts, starting_cloud
from rbds.mcmc.tempering import temper
from rbds.refined.fit import fit_with
from rbds.refined.one_call import to_goal
from rbds.refined.problem import pose
from rbds.refined.recipe import Recipe
from rbds.targets import Target
from rbds.targets.diagnostics import reference, scores
from rbds.targets.field import five_modes, in_other_units
from rbds.tools.checks import one_of, seeded

_OTHER_SETTINGS = ("init_scale", "max_evaluations", "draws", "bounded", "brief")


def _shape(x: Tensor, weights: Tensor, target: Target) -> Record:
    mean = weights @ x[:, 0]
    first_sd = (weights @ (x[:, 0] - mean).square()).sqrt()
    return {"weighted_w1": scores(x, reference(target), weights).w1, "first_sd": first_sd}


def _judged(draws: Draws) -> Record:
    return {
        "ess": draws.ess,
        "log_z": draws.log_z,
        "log_z_se": draws.log_z_se,
        "pareto_k": draws.pareto_k,
        "checks": {name: [check.figure, check.verdict] for name, check in draws.check().items()},
    }


def run_refined(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """Fit, draw, and compare with the truth."""
    switches = {name: value for name, value in settings.items() if hasattr(Recipe, name)}
    for name in settings.keys() - switches.keys():
        one_of("setting", name, [*Recipe._fields, *_OTHER_SETTINGS])
    recipe = Recipe(**switches)
    options = {"init_scale": settings["init_scale"], "seed": seed, "progress": progress}
    options["max_evaluations"] = settings.get("max_evaluations")
    bounds = target.box if settings.get("bounded") else None
    start = time.thread_time()
    sampler = fit_with(recipe, target.log_prob, target.dim, bounds, **options)
    fitted = time.thread_time()
    draws = sampler.sample(settings["draws"], seed=seed)
    drawn = time.thread_time()
    record = {
        "fit_seconds": fitted - start,
        "draw_seconds": drawn - fitted,
        "evaluations": sampler.evaluations,
        "train_steps": sampler.train_steps,
        "charts": sampler.components,
        **_judged(draws),
    }
    if settings.get("brief") or target.exact is None:
        return record
    blocks = draws.particles.split(DRAWS)[: max(len(draws) // DRAWS, 1)]
    record["w1"] = sum(scores(x, reference(target)).w1 for x in blocks) / len(blocks)
    record |= _shape(draws.particles, draws.weights, target)
    return record | ({"points": rounded(draws.particles[:3000, :3])} if seed == 0 else {})


def run_smc(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """Tempered SMC alone, as the search runs it."""
    bounds = Bounds(None, target.dim, torch.device("cpu"))
    generator = seeded(seed)
    cloud = starting_cloud(bounds, settings["init_scale"])
    density = examine(target.log_prob, bounds, True, cloud, generator)
    spare = find_starts(density, cloud, 256, generator)
    wide = Components.single(cloud.centre, cloud.spread.diag())
    (x, _, _), log_z = temper(
        density, wide, settings["particles"], settings["moves"], spare, generator
    )
    record = {"log_z": log_z, "evaluations": density.meter.evaluations}
    record |= _shape(x, x.new_full((len(x),), 1 / len(x)), target)
    return record | ({"points": rounded(x[:3000, :3])} if seed == 0 else {})


def run_sample(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """`rbds.sample`, and whether its quick fit had to give way to a full one."""
    bounds = target.box if settings["bounded"] else None
    stages = list[str]()
    problem = pose(
        target.log_prob, target.dim, bounds, init_scale=settings["init_scale"], seed=seed
    )
    meter = problem.density.meter
    meter.tick = lambda: stages.append(meter.stage)
    draws = to_goal(problem, Recipe(settings["effort"]), settings["n_eff"], lambda _: None)
    refitted = "searching" in stages[stages.index("drawing") :]
    spent = {"evaluations": meter.evaluations, "draws": len(draws), "refitted": refitted}
    return spent | _judged(draws)


def run_missed(target: Target, settings: Options, seed: int, progress: bool) -> Record:
    """`rbds.sample` on five modes of the target's dimension, whose centres the seed draws."""
    mixture = five_modes(target.dim, settings["ratio"], seed)
    mixture = in_other_units(mixture, seed + 2**32) if settings["other_units"] else mixture
    options = {"bounded": False, "init_scale": 10.0, "effort": 1.0, "n_eff": settings["n_eff"]}
    return run_sample(mixture, options, seed + 2**33, progress)
