"""The training states: particles that follow π, which the sampler's own weighted draws renew."""

import torch
from torch import Generator, Tensor

from rbds.bsde.adjoint.networks import Model
from rbds.bsde.adjoint.particles import Particles
from rbds.bsde.paths import transport
from rbds.bsde.states import States, noised
from rbds.tools.randomness import normal

RENEWAL_PATHS = 2048  # the sampler's draws from which one renewal resamples


class MovingParticles(States):
    """Noised particles. Hamiltonian moves keep them apart, and the sampler's draws renew them.

    Moves alone would mix slowly in a funnel, and not at all between modes.
    """

    move_every = 20  # training steps, so that moving takes about a tenth of the time
    renew_every = 400  # training steps, so that renewing takes about a quarter of the time

    def __init__(self, model: Model, particles: Particles) -> None:
        self.model = model
        self.particles = particles

    @torch.no_grad()
    def refresh(self, step: int, steps: int, generator: Generator) -> None:
        model = self.model
        if step > 0 and step % self.renew_every == 0:
            start = normal(generator, RENEWAL_PATHS, model.dim, dtype=torch.float32)
            ends, log_ratio = transport(model.control, model.grid, start, generator, model.step)
            log_weights = model.log_prob(ends) + log_ratio
            self.particles.renew(ends, log_weights, generator)
        if (step + 1) % self.move_every == 0:
            self.particles.move(generator)

    def __call__(self, i: Tensor, generator: Generator) -> Tensor:
        ends = self.particles.pick(len(i), generator).float()
        return noised(ends, self.model.clock[i], generator)
