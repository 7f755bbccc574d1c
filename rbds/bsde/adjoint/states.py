"""The training states: particles that follow π, which the sampler's own weighted draws renew."""

import torch
from torch import Generator, Tensor

from rbds.bsde.adjoint.networks import Model
from rbds.bsde.paths import transport
from rbds.bsde.states import States, noised
from rbds.mcmc.particles import Particles
from rbds.tools.randomness import normal

RENEWAL_PATHS = 2048


class MovingParticles(States):
    """Markov chains mix slowly in a funnel and not at all between modes. Renewal does both."""

    # Steps. Moving then takes about a tenth of the time, and renewing a quarter.
    move_every = 20
    renew_every = 400

    def __init__(self, model: Model, particles: Particles) -> None:
        self.model = model
        self.particles = particles

    @torch.no_grad()
    def refresh(self, step: int, steps: int, generator: Generator) -> None:
        model = self.model
        if step and step % self.renew_every == 0:
            x = normal(generator, RENEWAL_PATHS, model.dim, dtype=torch.float32)
            x, log_ratio = transport(model.control, model.grid, x, generator, model.step)
            self.particles.renew(x, model.log_prob(x) + log_ratio, generator)
        if (step + 1) % self.move_every == 0:
            self.particles.move(generator)

    def __call__(self, i: Tensor, generator: Generator) -> Tensor:
        ends = self.particles.pick(len(i), generator).float()
        return noised(ends, self.model.clock[i], generator)
