"""`rbds.bsde.fit` with one ingredient taken out, or with another loss."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor, nn

from rbds import mended
from rbds.baselines import path_losses
from rbds.bsde.adjoint.choice import assemble, beta_for
from rbds.bsde.adjoint.settings import Settings
from rbds.bsde.adjoint.states import MovingParticles
from rbds.bsde.method import Method
from rbds.bsde.networks import perceptron
from rbds.mcmc.particles import Particles
from rbds.mcmc.whitening import Whitening
from rbds.tools.checks import one_of
from rbds.tools.optimiser import Optimiser

_SHUT = -30.0  # an output that turns a sigmoid off
_NEVER = 2**62  # steps
_HEADS = ("shift", "pull", "gate", "bend", "blend")
_HELD: dict[str, dict[str, float]] = {
    "denoising score": {"blend": _SHUT},
    "end value": {"blend": -_SHUT},
    "learned blend": {"blend": 0.0},
    "learned variance": {"bend": 0.0},
    "gate": {"gate": _SHUT},
    "pull": {"pull": 0.0},
}
INGREDIENTS = (
    *_HELD,
    *("gradient as input", "moves", "renewal", "turned axes", "fitted grid"),
    "SOAP",
)


class _Hobbled(nn.Module):
    """The perceptron, with some heads held at a constant, or blind to ∇log π."""

    def __init__(self, s: Settings, without: str, rng: Generator, *sizes: int) -> None:
        super().__init__()
        self.net = perceptron([s.width] * s.depth, True, rng, *sizes)
        self.without = without
        self.dim = sizes[1] // len(_HEADS)

    def forward(self, inputs: Tensor) -> Tensor:
        if self.without == "gradient as input":
            inputs = inputs.index_fill(1, torch.arange(self.dim, 2 * self.dim), 0)
        heads = self.net(inputs).split(self.dim, 1)
        held = _HELD.get(self.without, {})
        pairs = zip(_HEADS, heads, strict=True)
        return torch.cat([0 * v + held[name] if name in held else v for name, v in pairs], 1)


def variant(
    particles: Particles, rng: Generator, without: str = "", loss: str = "", **changes: Any
) -> tuple[Method, Settings]:
    """One round's method, `without` one of the `INGREDIENTS`, or with one of the other losses."""
    one_of("ingredient", without, ("", *INGREDIENTS))
    one_of("loss", loss, ("", *path_losses.LOSSES))
    if without == "turned axes":
        particles = replace(particles, units=Whitening.of(particles.density, particles.points))
    beta = mended.Settings().beta if without == "fitted grid" else beta_for(particles)
    s = Settings(beta=beta, **changes)
    hobbled = partial(_Hobbled, s, without, rng)
    method = assemble(particles, s, s.grid(), rng, hobbled if without else None)
    if loss:
        model = path_losses.Model(particles, s, s.grid(), rng)
        states = path_losses.WholePaths(model, particles)
        parts = {"model": model, "states": states, "step": model.step}
        return method._replace(**parts, loss=path_losses.LOSSES[loss]), s  # type: ignore[arg-type]
    assert isinstance(method.states, MovingParticles)
    if without == "moves":
        method.states.move_every = _NEVER
    if without == "renewal":
        method.states.renew_every = _NEVER
    return method._replace(optimiser=Optimiser) if without == "SOAP" else method, s
