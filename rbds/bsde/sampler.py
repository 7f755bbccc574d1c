"""The one sampler class, which any method is trained and used through."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from tqdm import tqdm

from rbds.bsde import saving
from rbds.bsde.diffusion import Grid
from rbds.bsde.method import DRAWS_AT_ONCE, Method
from rbds.bsde.networks import Network
from rbds.bsde.own_parts import OwnParts
from rbds.bsde.paths import increment, retrace, simulate
from rbds.bsde.settings import BaseSettings
from rbds.bsde.training import DivergedError, train
from rbds.density.problem import Problem
from rbds.draws import Draws, ReliabilityWarning
from rbds.tools.archive import Archive, FilePath
from rbds.tools.calculus import value_and_gradient
from rbds.tools.checks import blaming, real_number, seeded, whole_number
from rbds.tools.randomness import normal

Callback = Callable[[int, float, "Sampler"], object]
_UNREACHED = math.log(1000)  # a log weight this far above the mean: drawn 1,000 times too rarely
_WORTH_A_WARNING = 0.01  # of the mass: about the error of a share estimated from 10,000 draws


class Choice(NamedTuple):
    """A named way to put a method together."""

    name: str
    settings: type[BaseSettings]
    problem: type[Problem]
    assemble: Callable[[Any, Any, Grid, Generator, Network | None], Method]
    summary: str  # for a sampler's repr, with the settings as {0}
    advice: str  # for draws that fail a check


class Paths(NamedTuple):
    """`x` (N + 1, count, dim), `y` (N + 1, count) and `z` (N + 1, count, dim), at each time t_i."""

    x: Tensor
    y: Tensor
    z: Tensor


class Sampler:
    """A learned reverse diffusion. The `fit` of `paper`, `mended` or `bsde` returns one.

    Time runs from 0, where the states are noise, to T = `settings.horizon`, where they are draws.
    All states, and the score, are in your own coordinates. But a method may noise in units of its
    own. Z is what multiplies dW, so it is β times the score in those units.

    Attributes:
        settings: The settings that it was fitted with.
        losses: The loss at each training step so far.
    """

    def __init__(
        self, choice: Choice, density: Problem, s: Any, grid: Grid, own: OwnParts, rng: Generator
    ) -> None:
        self.settings = s
        self.losses = list[float]()
        self._choice = choice
        self._density = density
        self._device = rng.device
        network = own.checked_network(rng)
        self._method = own.put_into(choice.assemble(density, s, grid, rng, network))
        self._model, self._units = self._method.model, self._method.units
        self._own = [name for name, part in own._asdict().items() if part is not None]
        self._lacking: list[str] = []  # own parts that `rbds.load` was not given again
        self._retraced: tuple[float, Tensor, float | None] | None = None

    def sample(self, count: int, seed: int | None = None) -> Draws:
        """Draw `count` points, by steps from N(0, I). Their weights are our addition to the paper.

        It warns if the weights are very unequal, or if it does not reach mass that was found
        without it: by tempering, or by uniform draws on the box. A small mode in many dimensions
        can escape both checks. The first call pays for them, with up to 400,000 values of log π.
        """
        x, log_weights = self._method.draw(whole_number("count", count), seeded(seed, self._device))
        if not bool(x.isfinite().all() & (log_weights < torch.inf).all()):
            raise DivergedError("the samples", len(self.losses), self.losses)
        eubo, independent, log_mass = self._retraced = self._retraced or self._retrace()
        draws = Draws(x, log_weights, self._density.names, eubo=eubo)
        draws.warn_if_unreliable(self._choice.advice)
        # The sampler's own weights cannot see where it never goes. Those of the landmarks can.
        missed = (independent > draws.log_z + _UNREACHED).double().mean()
        if log_mass is not None:
            missed = (log_mass + missed.log() - draws.log_z).sigmoid()
        if missed > _WORTH_A_WARNING:
            text = f"the draws miss a part of the target, with perhaps {missed:.0%} of its mass."
            warnings.warn(f"{text} {self._choice.advice}", ReliabilityWarning, stacklevel=2)
        return draws

    @torch.no_grad()
    def _retrace(self) -> tuple[float, Tensor, float | None]:
        """The EUBO, the log weights of paths to the independent landmarks, and their log mass."""
        model = self._model
        rng = seeded(0, self._device)

        def log_weights(points: Tensor) -> Tensor:
            ends = self._units.inward(points)
            ratio = retrace(model.control, model.grid, ends.float(), rng, self._method.step)
            return model.log_prob(ends) + ratio

        typical, independent, log_mass = self._density.landmarks(rng)
        first = log_weights(independent)
        second = first if typical is independent else log_weights(typical)
        return float(second.nanmean()), first, log_mass

    def u(self, t: float, x: Tensor) -> Tensor:
        """The learned u at the time `t` and the states `x` (n, dim), as a tensor (n,).

        It stands for log p(T - t, x) - (dim/2) ∫β² + log c, which is log π at T. Between two times
        of the grid it is interpolated, and so is the score. Neither has a graph for autograd.
        `rbds.bsde.fit` learns no u, so there it is estimated, from 16 paths for each state.
        """
        return self._at(t, x, lambda i, y: self._model.u(i, y).double() - self._units.log_volume(y))

    def score(self, t: float, x: Tensor) -> Tensor:
        """The learned score (n, dim), with no clipping. It is the gradient of `u`, unless the
        settings give the control a network of its own."""
        model = self._model
        units = self._units
        inner = self._at(t, x, lambda i, y: model.raw_z(i, y) / model.betas[i])

        def tangent(x: Tensor) -> Tensor:  # of u, so that autograd applies the chain rule
            return (inner * (y := units.inward(x))).sum(1) - units.log_volume(y)

        with torch.no_grad():
            x = torch.as_tensor(x).to(self._device, torch.float64).detach()
            return value_and_gradient(tangent, x)[1].to(inner)

    def control(self, i: int, x: Tensor) -> Tensor:
        """The learned Z at the grid time t_i, as it drives the sampler: after any clipping."""
        if abs(i) > (last := self._model.grid.steps):
            raise IndexError(f"i must be at most time_steps = {last}, got {i}")
        return self._rows(self._model.z, range(last + 1)[i], x)

    def _at(self, t: float, x: Tensor, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        grid = self._model.grid
        # In single precision, as from torch.linspace, the last time can be a little beyond T.
        t = t.tolist() if isinstance(t, Tensor) else t
        last = grid.horizon * 1.000001
        i, share = divmod(min(round(real_number("t", t, high=last) / grid.dt, 4), grid.steps), 1)
        value = self._rows(function, int(i), x)
        return value.lerp(self._rows(function, int(i) + 1, x), share) if share else value

    @torch.no_grad()
    def _rows(self, function: Callable[[Tensor, Tensor], Tensor], i: int, x: Tensor) -> Tensor:
        x = torch.as_tensor(x, device=self._device)
        dim = self._model.dim
        if x.shape[1:] != (dim,):
            raise ValueError(f"x must have the shape (n, {dim}), got {tuple(x.shape)}")
        parts = self._units.inward(x).float().split(DRAWS_AT_ONCE)
        indices = torch.full((len(x),), i, device=x.device).split(DRAWS_AT_ONCE)
        values = torch.cat(list(map(function, indices, parts)))
        return values.to(x.dtype if x.is_floating_point() else torch.float64)

    @torch.no_grad()
    def paths(self, count: int, seed: int | None = None) -> Paths:
        """X, Y and Z along `count` fresh paths. Y starts at u(0, X₀), and takes the steps of
        the BSDE. The better the fit, the nearer it ends to log π(X_T)."""
        model = self._model
        grid = self._model.grid
        rng = seeded(seed, self._device)
        x = normal(rng, whole_number("count", count), model.dim, dtype=torch.float32)
        moves = list(simulate(model.control, grid, x, rng, self._method.step))
        xs = [x, *(move.x_next for move in moves)]
        first = x.new_zeros(len(x), dtype=torch.long)
        ys = [model.u(first, x).double(), *(increment(move, grid) for move in moves)]
        zs = [*(move.z for move in moves), model.control(grid.steps, xs[-1])]
        log_volumes = torch.stack([self._units.log_volume(x).expand(len(x)) for x in xs])
        outer = torch.stack([self._units.outward(x) for x in xs])
        return Paths(outer, torch.stack(ys).cumsum(0) - log_volumes, torch.stack(zs).double())

    @torch.no_grad()
    def path_loss(self, paths: int = 1000, seed: int | None = None) -> float:
        """The paper's path residual, as a mean square over fresh paths. It is never trained on."""
        x, y, _ = self.paths(whole_number("paths", paths), seed)
        return float((self.u(self.settings.horizon, x[-1]) - y[-1]).square().mean())  # u is log π

    def train(
        self,
        steps: int,
        seed: int | None = None,
        progress: bool = True,
        callback: Callback | None = None,
    ) -> None:
        """Go on training in place, from the present weights. The `callback` is as for `fit`.

        The optimiser starts afresh, and the learning rate warms up and decays over these steps.
        """
        if self._lacking:
            lacking = " and ".join(self._lacking)
            raise ValueError(f"it was trained with your own {lacking}: pass that to rbds.load too")
        s = self.settings
        steps = whole_number("steps", steps, minimum=0)
        # Leave time for the decay, and keep the average, so that a short run undoes nothing.
        warmup = min(s.warmup_steps, steps // 2)
        start = max(s.ema_start - len(self.losses), 0)
        s = s.but(train_steps=steps, warmup_steps=warmup, ema_start=start)
        self._train(s, seeded(seed, self._device), progress, callback)

    def _train(self, s: Any, rng: Generator, progress: bool, callback: Callback | None) -> None:
        if callback is not None:
            with blaming("callback must be a function of (step, loss, sampler)"):
                inspect.signature(callback).bind(0, 0.0, self)
        with closing(train(self._method, s, rng, self.losses)) as steps, suppress(StopIteration):
            for loss in tqdm(steps, "training", s.train_steps, disable=not progress):
                self._retraced = None
                if callback is not None:
                    callback(len(self.losses), loss, self)

    def save(self, path: FilePath) -> None:
        """Write the sampler for `rbds.load`. The file holds no code, and so no density."""
        grid = self._model.grid
        weights = self._model.state_dict()
        signature = self._signature()
        saved = saving.Saved(self.settings, grid, self._own, weights, self.losses, signature)
        saving.write(path, self._choice.name, self._density, saved)

    def _signature(self) -> dict[str, Tensor]:
        x = normal(seeded(0), 64, self._model.dim, dtype=torch.float32).to(self._device)
        return {"score": self.score(self._model.grid.horizon / 2, self._units.outward(x))}

    def __repr__(self) -> str:
        size = f"{self._model.dim} dimensions, {self._choice.summary.format(self.settings)}"
        return f"{self._choice.name}.Sampler({size}{len(self.losses):,} training steps)"


def solve(
    choice: Choice,
    density: Problem,
    settings: BaseSettings,
    own: OwnParts,
    generator: Generator,
    progress: bool,
    callback: Callback | None,
    earlier: Sequence[float] = (),
) -> Sampler:
    """Put a method together, and train it. Its losses follow any `earlier` ones."""
    if not isinstance(settings, choice.settings):
        raise TypeError(f"settings must be an rbds.{choice.name}.Settings, got {type(settings)}")
    sampler = Sampler(choice, density, settings, settings.grid(), own, generator)
    sampler.losses += earlier
    sampler._train(settings, generator, progress, callback)
    return sampler


def restore(
    choice: Choice, stored: Archive, log_prob: Any, device: torch.device, own: OwnParts
) -> Sampler:
    """The sampler that `save` wrote, around the given density and parts."""
    density = choice.problem.reopen(stored, log_prob, device)
    saved = saving.read(stored, choice.settings, device)
    if "network" in saved.own and own.network is None:
        raise ValueError("it was fitted with your own network: pass the same network= to rbds.load")
    sampler = Sampler(choice, density, saved.settings, saved.grid, own, seeded(0, device))
    with blaming("network must build the same layers as it did for the saved sampler"):
        sampler._model.load_state_dict(saved.weights)
        for name, then in saved.signature.items():
            if not sampler._signature()[name].allclose(then, rtol=1e-3, atol=1e-3, equal_nan=True):
                raise ValueError("the weights fit, but give other values. Is an activation new?")
    sampler._lacking = [name for name in saved.own if name not in sampler._own]
    sampler.losses, sampler._own = saved.losses, sampler._own + sampler._lacking
    return sampler
