"""Other losses for the network of `rbds.bsde.fit`. All are made of the residuals of the BSDE."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor, nn

from rbds.bsde.adjoint import networks
from rbds.bsde.adjoint.settings import Settings
from rbds.bsde.adjoint.states import MovingParticles
from rbds.bsde.diffusion import Grid
from rbds.bsde.losses import draw_batch, euler_residuals
from rbds.bsde.networks import perceptron, time_features
from rbds.bsde.paths import simulate, transport
from rbds.bsde.states import noised
from rbds.mcmc.particles import Particles
from rbds.tools.calculus import value_and_gradient
from rbds.tools.randomness import integers, log_normal, normal

_FIRST_PATHS = 256  # whose ELBO is the first guess at log c
_HASTE = 100.0  # log c learns so much faster than a weight, as it has whole nats to go
_RUN_EVERY = 8  # steps that share one run of the sampler, which is slow for a few paths
_ROLLOUT = 4  # steps, as in our reading of the paper
_DISCOUNT = 0.9  # of a sub-path's weight, for each step of its length


class Model(networks.Model):
    """The same network for the control and the variance. Beside it, log c and a network for u."""

    def __init__(self, target: Particles, s: Settings, grid: Grid, rng: Generator) -> None:
        super().__init__(target, s, grid, rng, None)
        self.target, self.target_score = target, self._score
        self.value_net = perceptron([s.width] * s.depth, True, rng, self.dim + 6, 1)
        self.shift = nn.Parameter(self.betas.new_zeros(1))
        with torch.no_grad():
            self.guess = float(self.log_weights(_FIRST_PATHS, rng).mean())

    def log_pi(self, y: Tensor) -> Tensor:
        """`log_prob`, with a graph for autograd. Softened tails would have infinite mass."""
        units = self.target.units
        return self.target.density.function(units.unwhitened(y)) + units.root.slogdet()[1]

    def _score(self, y: Tensor) -> Tensor:
        return value_and_gradient(self.log_pi, y)[1] if y.requires_grad else self.target.score(y)

    def log_weights(self, count: int, rng: Generator) -> Tensor:
        """Of fresh paths, with the graph of all their steps."""
        x = normal(rng, count, self.dim, dtype=torch.float32)
        x, log_ratio = transport(self.control, self.grid, x, rng, self.step)
        return self.log_pi(x) + log_ratio

    def log_start(self, x: Tensor) -> Tensor:
        """log c plus the log-density of N(0, I)."""
        return self.guess + _HASTE * self.shift + log_normal(x)

    def u(self, i: Tensor, x: Tensor) -> Tensor:
        """A normal and a network, which hand over to log π as the noise fades."""
        log_pi = self.log_pi(x).to(x)
        start = self.log_start(x)
        (alpha, sigma, _) = self.noise_levels(i)
        seen = alpha * (log_pi - start).detach().asinh()[:, None]
        inputs = torch.cat([x, seen, time_features(i.to(x) / self.grid.steps)], 1)
        share = (alpha**2 / (alpha**2 + sigma**2 * self.information.mean()))[:, 0]
        u = torch.lerp(start + self.dim**0.5 * self.value_net(inputs)[:, 0], log_pi, share)
        return torch.where(i == self.grid.steps, log_pi, u - self.dim * self.clock[i])

    def increments(self, i: Tensor, x: Tensor, x_next: Tensor) -> Tensor:
        """The change of Y over our step from each (t_i, x) to `x_next`."""
        tick = (self.clock[i] - self.clock[i + 1]).to(x)
        step = self.noise_levels(i)[2]
        noise = (x - (-tick[:, None]).exp() * x_next) / step.sqrt()
        noising = log_normal(noise) - self.dim * step[:, 0].log() / 2
        return self.transition(i, x).log_prob(x_next) - noising + self.dim * tick


class WholePaths(MovingParticles):
    """The particles, and paths: half from the sampler, and half from noising the particles."""

    queue: list[Tensor]

    def refresh(self, step: int, steps: int, generator: Generator) -> None:
        super().refresh(step, steps, generator)
        self.queue = self.queue if step else []

    @torch.no_grad()
    def paths(self, rng: Generator) -> Tensor:
        """States (N + 1, batch_size, dim)."""
        model = self.model
        grid = self.model.grid
        if not self.queue:
            count = _RUN_EVERY * model.settings.batch_size // 2
            x = normal(rng, count, model.dim, dtype=torch.float32)
            ahead = [x, *(m.x_next for m in simulate(model.control, grid, x, rng, model.step))]
            back = [self(torch.full((count,), grid.steps), rng)]
            for tick in -model.clock.diff().flip(0):
                back.append(noised(back[-1], tick.expand(count), rng))
            both = torch.stack([torch.stack(ahead), torch.stack(back[::-1])], 2)
            self.queue = list(both.flatten(1, 2).chunk(_RUN_EVERY, 1))
        return self.queue.pop()


def _along(model: Model, path: Tensor) -> tuple[Tensor, Tensor]:
    """The grid index of each state of the paths, and how far Y has come since their start."""
    i = torch.arange(len(path))[:, None].expand(path.shape[:2])
    moves = model.increments(i[:-1].flatten(), path[:-1].flatten(0, 1), path[1:].flatten(0, 1))
    return i, torch.cat([0 * moves[: i.shape[1]], moves]).view_as(i).cumsum(0)


def _path_residuals(model: Model, path: Tensor) -> Tensor:
    """The paper's path residual, which is log w - log c."""
    start = model.log_start(path[0]) - model.dim * model.clock[0]
    return model.log_pi(path[-1]) - start - _along(model, path)[1][-1]


def papers_loss(model: Model, states: WholePaths, rng: Generator) -> Tensor:
    """The local and the rollout loss, as the paper writes them: with Euler's steps."""
    count = model.settings.batch_size
    batches = (draw_batch(model, states, rng, count // k, k) for k in (1, _ROLLOUT))
    local, rollout = (euler_residuals(model, batch).square().mean() for batch in batches)
    return local + rollout


def papers_loss_on_our_steps(model: Model, states: WholePaths, rng: Generator) -> Tensor:
    """The same two terms, along our steps. The first is then detailed balance."""
    terms = []
    for length in (1, _ROLLOUT):
        i = integers(rng, model.grid.steps - length + 1, model.settings.batch_size // length)
        y = model.u(i, x := states(i, rng))
        for _ in range(length):
            with torch.no_grad():
                law = model.transition(i, x)
                x_next = law.mean + law.sd * normal(rng, *x.shape, dtype=x.dtype)
            i, x, y = i + 1, x_next, y + model.increments(i, x, x_next)
        terms.append((model.u(i, x) - y).square().mean())
    return terms[0] + terms[1]


def subtrajectory_balance(model: Model, states: WholePaths, rng: Generator) -> Tensor:
    """The mean square residual between any two times of a path."""
    i, y = _along(model, path := states.paths(rng))
    misses = model.u(i.flatten(), path.flatten(0, 1)).view_as(y) - y
    weights = (_DISCOUNT ** (i[:, 0] - i[:, :1])).triu(1)
    return (weights * (misses - misses[:, None]).square().mean(2)).sum() / weights.sum()


def trajectory_balance(model: Model, states: WholePaths, rng: Generator) -> Tensor:
    """The mean square residual of whole paths, with a learned log c."""
    return _path_residuals(model, states.paths(rng)).square().mean()


def log_variance(model: Model, states: WholePaths, rng: Generator) -> Tensor:
    """Their variance, which needs no log c."""
    return _path_residuals(model, states.paths(rng)).var()


def reverse_kl(model: Model, states: WholePaths, rng: Generator) -> Tensor:
    """Minus the ELBO, with the gradient taken through the sampler's own paths."""
    return -model.log_weights(model.settings.batch_size, rng).mean()


LOSSES: dict[str, Callable[[Model, WholePaths, Generator], Tensor]] = {
    "the paper's": papers_loss,
    "the paper's, on our steps": papers_loss_on_our_steps,
    "sub-trajectory balance": subtrajectory_balance,
    "trajectory balance": trajectory_balance,
    "log-variance": log_variance,
    "reverse KL": reverse_kl,
}
