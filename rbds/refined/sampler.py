"""The sampler that `rbds.fit` returns, and its file."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from rbds.density import Density, Points, faults
from rbds.density.black_box import BlackBox, Pool
from rbds.density.bounds import Bounds
from rbds.density.function import LogProb
from rbds.density.prior import Distributions, Prior, described
from rbds.density.witness import OtherDensityError, same_density
from rbds.draws import Draws
from rbds.draws.reliability import Evidence
from rbds.mcmc.charts import Charts
from rbds.mcmc.margins import Margins
from rbds.mcmc.moves import Stride
from rbds.refined.annealing import Annealing
from rbds.refined.diffusion.kernel import Kernel, Shape
from rbds.refined.frugal.screen import CANDIDATES, Screen
from rbds.refined.glide import Glide
from rbds.refined.mixture.bend import Bend
from rbds.refined.mixture.coordinates import Coordinates
from rbds.refined.mixture.stretch import Stretch
from rbds.refined.mixture.turn import Turn
from rbds.refined.mixture.warp import Warp
from rbds.refined.proposal import Proposal, Sample, round_size
from rbds.tools import archive
from rbds.tools.checks import seeded, whole_number
from rbds.tools.randomness import categorical, pick

WITNESSES = 64  # points of π that a sampler keeps, to know its density and to audit its draws


class Fitted(NamedTuple):
    """What the method leaves behind."""

    proposal: Proposal
    evidence: Evidence | None
    typical: Points  # a few points of π
    train_steps: int


Keep = Callable[[Fitted], object] | None


def draft(keep: Keep, proposal: Proposal, sample: Sample) -> None:
    """Hand over an unfinished fit. It draws no random number, and so changes no later stage."""
    if keep is not None:
        weights = sample.weights
        levels = (torch.arange(WITNESSES, device=weights.device).double() + 0.5) / WITNESSES
        nothing = Evidence(weights[:0], weights[:0], 0.0, False, 0.0, False, 1.0, 1.0, stopped=True)
        keep(Fitted(proposal, nothing, sample.points.take(pick(weights, levels)), 0))


class Sampler:
    """A fitted reverse diffusion. Get one from `rbds.fit` or `rbds.load`.

    Attributes:
        names: The names of the coordinates.
        evaluations: At how many points the fit evaluated the density.
        train_steps: How many optimiser steps it took.
        charts: Into how many nearly Gaussian pieces it cut the density.
        stopped: Whether `max_evaluations` ended the fit before it was finished.
    """

    def __init__(
        self, density: Density, names: tuple[str, ...], fitted: Fitted, evaluations: int
    ) -> None:
        self.names, self.evaluations, self.train_steps = names, evaluations, fitted.train_steps
        self.charts = len(fitted.proposal.charts)
        self.stopped = fitted.evidence is not None and fitted.evidence.stopped
        # Laid out as a loaded copy will be, so that both give the same draws to the last bit.
        gaussians = {k: v.contiguous() for k, v in _gaussians(fitted.proposal.charts).items()}
        charts = Charts(**gaussians, margins=fitted.proposal.charts.margins)
        self._proposal = fitted.proposal._replace(charts=charts)
        self._density, self._evidence, self._typical = density, fitted.evidence, fitted.typical

    def sample(self, count: int, seed: int | None = None) -> Draws:
        """Draw `count` independent weighted points.

        Each takes one value of the density, and gradients too if the sampler glides or anneals.
        """
        count, generator = whole_number("count", count), seeded(seed, self._typical.x.device)
        self._density = self._density.without_closed_pool()
        draws = self._draw(count, generator)
        draws.warn_if_unreliable("See draws.check().")
        return draws

    @torch.inference_mode(False)
    @torch.no_grad()
    def _draw(self, count: int, generator: Generator) -> Draws:
        """`sample`, from a stream of random numbers and with no warning."""
        density, masses = self._density, self._proposal.masses
        particles, log_weights = masses.new_empty(count, density.dim), masses.new_empty(count)

        def evaluate(y: Tensor) -> Points:
            return faults.audit(density, density.raw(y, gradient=False), self._typical)

        for start in range(0, count, size := round_size(density.dim)):
            rows = slice(start, start + size)
            labels = categorical(generator, masses, len(log_weights[rows]))
            points, log_weights[rows] = self._proposal.draw(density, labels, evaluate, generator)
            particles[rows] = density.to_user(points.x)
        return Draws(particles, log_weights, self.names, self._evidence)

    def save(self, path: archive.FilePath) -> None:
        """Write the sampler, with its prior but without its function, for `rbds.load`."""
        charts, (turn, bend, stretch, warp), kernel, annealing, _, glide, screen = self._proposal
        density, evidence = self._density, _fields(self._evidence)
        details = {
            "names": self.names,
            "bounds": density.bounds.describe(),
            "numpy": isinstance(density.function, BlackBox),
            "prior": density.prior and density.prior.describe(),
            "vectorized": density.vectorized,
            "shape": kernel and kernel.shape._asdict(),
            "annealing": annealing and [annealing.stages, *annealing.stride[1:]],
            "glide": glide,
            "evaluations": self.evaluations,
            "train_steps": self.train_steps,
            "evidence": {k: v for k, v in evidence.items() if not isinstance(v, Tensor)},
        }
        archive.write(
            path,
            "refined",
            details,
            charts=_gaussians(charts),
            margins=_fields(charts.margins),
            pieces={"masses": self._proposal.masses},
            kernel={} if kernel is None else kernel.state_dict(),
            stride={} if annealing is None else {"roots": annealing.stride.roots},
            screen=_fields(screen),
            turn=_fields(turn),
            bend=_fields(bend),
            stretch=_fields(stretch),
            warp=_fields(warp),
            witness={"x": self._typical.x, "log_p": self._typical.log_p},
            evidence={k: v for k, v in evidence.items() if isinstance(v, Tensor)},
        )

    def __repr__(self) -> str:
        kernel, annealing = self._proposal.kernel, self._proposal.annealing
        finish = f"noise levels: {kernel.shape.levels if kernel else 0}"
        if annealing:
            finish = f"annealing stages: {annealing.stages}"
        if self._proposal.glide:
            finish = f"kicks of a glide: {self._proposal.glide.kicks}"
        if self._proposal.screen:
            finish = f"candidates screened: {CANDIDATES}"
        return (
            f"Sampler(dimensions: {len(self.names)}, charts: {self.charts}, "
            f"{finish}, "
            f"training steps: {self.train_steps:,}, "
            f"evaluations of the density: {self.evaluations:,})"
        )


def _gaussians(charts: Charts) -> dict[str, Tensor]:
    return {"masses": charts.masses, "means": charts.means, "roots": charts.roots}


def _fields(
    part: Margins | Turn | Bend | Stretch | Warp | Screen | Evidence | None,
) -> dict[str, Any]:
    return {} if part is None else part._asdict()


@torch.inference_mode(False)
def restore(
    stored: archive.Archive,
    log_prob: LogProb,
    device: torch.device,
    prior: Distributions | None = None,
    pool: Pool | None = None,
) -> Sampler:
    """The sampler that `save` wrote, around the given density."""
    details, names = stored.details, tuple(stored.details["names"])
    charts, pieces, state, witness, tails = (
        stored.section(name, device)
        for name in ("charts", "pieces", "kernel", "witness", "evidence")
    )
    turn, bend, stretch, warp = (stored.section(name, device) for name in Coordinates._fields)
    coordinates = Coordinates(
        Turn(**turn) if turn else None,
        Bend(**bend) if bend else None,
        Stretch(**stretch) if stretch else None,
        Warp(**warp) if warp else None,
    )
    if "evidence" not in details:  # formats 1 and 2
        y, log_slope = coordinates.restore(witness["x"])
        witness = {"x": y, "log_p": witness["log_p"] - log_slope}
    bounds = Bounds(details["bounds"], len(names), device)
    laws = None
    if details.get("prior"):
        laws = Prior(described(details["prior"]) if prior is None else prior, device)
        if laws.bounds.pairs != bounds.pairs:
            raise OtherDensityError("the prior has another support")
    vectorized, numpy = details["vectorized"], details.get("numpy", False)
    density = same_density(log_prob, bounds, vectorized, witness, numpy, laws)
    if pool is not None:
        density = density.shared_with(pool, witness["x"][:8])
    kernel = annealing = None
    if stride := stored.section("stride", device):
        stages, step, leaps = details["annealing"]
        annealing = Annealing(stages, Stride(stride["roots"], step, leaps))
    if state:
        kernel = Kernel(Shape(**details["shape"]), state["fisher"], 1.0, seeded(0, device))
        kernel.load_state_dict(state)
    margins, glide = stored.section("margins", device), details.get("glide")
    screen = stored.section("screen", device)
    mixture = Charts(**charts, margins=Margins(**margins) if margins else None)
    fitted = Fitted(
        Proposal(
            mixture,
            coordinates,
            kernel,
            annealing,
            pieces["masses"],
            glide and Glide(*glide),
            Screen(**screen) if screen else None,
        ),
        Evidence(**(details["evidence"] | tails)) if tails else None,
        Points(witness["x"], witness["log_p"], torch.zeros_like(witness["x"])),
        details["train_steps"],
    )
    return Sampler(density, names, fitted, details["evaluations"])
