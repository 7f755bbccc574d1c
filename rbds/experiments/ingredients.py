"""`rbds.bsde.fit` with one ingredient taken out, or with another loss."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from rbds.baselines import path_losses
from rbds.bsde.adjoint.choice import assemble, beta_for
from rbds.bsde.adjoint.particles import Particles
from rbds.bsde.adjoint.settings import Settings
from rbds.bsde.method import Method
from rbds.mcmc.whitening import Whitening
from rbds.tools.checks import one_of

# The network's outputs are five blocks, or heads. The last two set the variance and the blend.
_HEADS = 5
_VARIANCE = 3
_BLEND = 4
_SURE = 30.0  # log odds at which a blend is all of one kind

# To take one of these ingredients out, a head is held at a constant.
_HELD = {
    "denoising score": (_BLEND, -_SURE),
    "end value": (_BLEND, _SURE),
    "learned blend": (_BLEND, 0.0),
    "learned variance": (_VARIANCE, 0.0),
}
INGREDIENTS = (*_HELD, "turned axes")


def _held(head: int, value: float, net: Any, inputs: Any, outputs: Tensor) -> Tensor:
    """A hook for the network, which puts a constant in the place of one head."""
    heads = outputs.unflatten(1, (_HEADS, -1))
    return heads.index_fill(1, torch.tensor(head), value).flatten(1)


def variant(
    particles: Particles, rng: Generator, without: str = "", loss: str = "", **changes: Any
) -> tuple[Method, Settings]:
    """One round's method, `without` one of the `INGREDIENTS`, or with one of the other losses."""
    one_of("ingredient", without, ("", *INGREDIENTS))
    if without == "turned axes":
        particles = replace(particles, units=Whitening.of(particles.density, particles.points))
    s = Settings(beta=beta_for(particles), **changes)
    grid = s.grid()
    method = assemble(particles, s, grid, rng)
    if without in _HELD:
        hook = partial(_held, *_HELD[without])
        method.model.net.register_forward_hook(hook)  # type: ignore[union-attr]
    if loss:
        model = path_losses.Model(particles, s, grid, rng)
        method = method._replace(
            model=model,
            states=path_losses.WholePaths(model, particles),
            loss=path_losses.LOSSES[loss],  # type: ignore[arg-type]
            step=model.step,
        )
    return method, s
