"""`rbds.fit`, and the sampler that it returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from rbds import archive
from rbds.checks import positive_number, seeded, usable_device, whole_number
from rbds.density import Density, faults, parse_names
from rbds.density.bounds import BoundPairs
from rbds.density.warp import Warp
from rbds.draws import Draws
from rbds.randomness import categorical, systematic
from rbds.refined.charts import Charts
from rbds.refined.exploration import explore
from rbds.refined.kernel import Kernel, Shape
from rbds.refined.replay import propose
from rbds.refined.tempering import Mover
from rbds.refined.training import Recipe, Trained, train

MAX_DIM = 100
_DRAWS_AT_ONCE = 8192
_ADVICE = (
    "Draw more, fit again with a larger effort= or init_scale=, declare hard edges as bounds, "
    "or reparametrise heavy tails and funnels."
)


class Sampler:
    """A fitted reverse diffusion. Get one from `rbds.fit` or `rbds.load`.

    Attributes:
        names: The names of the coordinates.
        evaluations: At how many points the fit evaluated the density.
        train_steps: How many optimiser steps it took.
        charts: Into how many nearly Gaussian pieces it cut the density.
    """

    def __init__(
        self,
        density: Density,
        names: tuple[str, ...],
        charts: Charts,
        trained: Trained,
        witness: dict[str, Tensor],
        evaluations: int,
    ) -> None:
        self.names, self.evaluations, self.train_steps = names, evaluations, trained.steps
        self.charts = len(charts)
        self._density, self._charts, self._witness = density, charts, witness
        self._kernel, self._masses = trained.kernel, trained.masses

    def sample(self, count: int, seed: int | None = None) -> Draws:
        """Draw `count` independent weighted points, at one evaluation of the density each."""
        count, density = whole_number("count", count), self._density
        generator = seeded(seed, density.device)
        particles = self._masses.new_empty(count, density.dim)
        log_weights = self._masses.new_empty(count)
        for start in range(0, count, _DRAWS_AT_ONCE):
            rows = slice(start, start + _DRAWS_AT_ONCE)
            labels = categorical(generator, self._masses, len(log_weights[rows]))
            y, log_ratio = propose(self._charts, self._kernel, labels, generator)
            particles[rows] = density.to_user(y)
            log_weights[rows] = density.log_prob(y) + log_ratio - self._masses.log()[labels]
            faults.audit(density, self._witness["x"])
        draws = Draws(particles, log_weights, self.names)
        draws.warn_if_unreliable(_ADVICE)
        return draws

    def save(self, path: archive.FilePath) -> None:
        """Write the sampler, without its density, for `rbds.load`."""
        pairs = self._density.bounds.pairs
        details = {
            "names": self.names,
            "bounds": [[edge if math.isfinite(edge) else None for edge in pair] for pair in pairs],
            "vectorized": self._density.function.vectorized,
            "shape": self._kernel.shape._asdict(),
            "evaluations": self.evaluations,
            "train_steps": self.train_steps,
        }
        archive.write(
            path,
            "refined",
            details,
            charts=asdict(self._charts),
            kernel=self._kernel.state_dict(),
            pieces={"masses": self._masses},
            witness=self._witness,
            warp={} if self._density.warp is None else self._density.warp._asdict(),
        )

    def __repr__(self) -> str:
        return (
            f"Sampler(dimensions: {len(self.names)}, charts: {self.charts}, "
            f"noise levels: {self._kernel.shape.levels}, training steps: {self.train_steps:,}, "
            f"evaluations of the density: {self.evaluations:,})"
        )


def restore(
    stored: archive.Archive, log_prob: Callable[[Tensor], Any], device: torch.device
) -> tuple[Sampler, Density]:
    """The sampler that `save` wrote, around the given density."""
    details, state = stored.details, stored.section("kernel", device)
    names = tuple(details["names"])
    density = Density(log_prob, len(names), details["bounds"], details["vectorized"], device)
    if warp := stored.section("warp", device):
        density.warp = Warp(**warp)
    kernel = Kernel(Shape(**details["shape"]), state["fisher"], 1.0, seeded(0, device))
    kernel.load_state_dict(state)
    trained = Trained(kernel, stored.section("pieces", device)["masses"], details["train_steps"])
    charts, witness = Charts(**stored.section("charts", device)), stored.section("witness", device)
    return Sampler(density, names, charts, trained, witness, details["evaluations"]), density


def fit(
    log_prob: Callable[[Tensor], Any],
    dim: int,
    bounds: BoundPairs | None = None,
    names: Sequence[str] | None = None,
    vectorized: bool = True,
    init_scale: float = 10.0,
    seed: int = 0,
    progress: bool = True,
    *,
    effort: float = 1.0,
    device: str | torch.device = "cpu",
) -> Sampler:
    """Fit a diffusion sampler to a density that is known up to a constant.

    Args:
        log_prob: The log-density, from a tensor (n, dim) to a tensor (n,), in torch operations.
            It may return -inf where the density is zero.
        dim: The number of coordinates, at most 100.
        bounds: One (low, high) for each coordinate, with None or infinity for no bound.
        names: One name for each coordinate.
        vectorized: False if `log_prob` takes a single point of shape (dim,).
        init_scale: The search for modes starts from a normal cloud of this standard deviation
            around the origin. A mode far outside it can be missed.
        seed: The same seed gives the same sampler.
        progress: Whether to show a progress bar.
        effort: Scales the number of searchers and the limit on training.
        device: Where the tensors live, those passed to `log_prob` included.

    Example:
        >>> import rbds
        >>> sampler = rbds.fit(lambda x: -(x**4).sum(-1), dim=1, progress=False)
        >>> round(sampler.sample(50_000, seed=1).log_z, 1)  # log 2Γ(5/4)
        0.6
    """
    if whole_number("dim", dim) > MAX_DIM:
        raise ValueError(f"dim is {dim}, and the largest supported is {MAX_DIM}; try NUTS")
    density = Density(log_prob, dim, bounds, vectorized, usable_device(device))
    return fit_density(density, names, init_scale, effort, seed, progress, Recipe())


@torch.inference_mode(False)
@torch.no_grad()
def fit_density(
    density: Density,
    names: Sequence[str] | None,
    init_scale: float,
    effort: float,
    seed: int,
    progress: bool,
    recipe: Recipe,
) -> Sampler:
    """Explore, then train."""
    labels = parse_names(names, density.dim)
    init_scale, effort = (
        positive_number("init_scale", init_scale),
        positive_number("effort", effort),
    )
    mover = Mover(density, seeded(seed, density.device))
    with tqdm(desc="exploring", unit=" evaluations", unit_scale=True, disable=not progress) as bar:
        density.on_evaluation = bar.update
        explored = explore(density, init_scale, effort, recipe.most_charts, mover)
        bar.set_description("training")
        trained = train(explored, mover, effort, recipe)
    density.on_evaluation = None
    found = explored.survey
    x, log_p, _ = found.points.take(systematic(mover.generator, found.weights, 64))
    faults.audit(density, x)
    witness = {"x": x, "log_p": log_p}
    # Laid out as a loaded copy will be, so that both give the same draws to the last bit.
    charts = Charts(*(part.contiguous() for part in astuple(explored.charts)))
    return Sampler(density, labels, charts, trained, witness, density.evaluations)
