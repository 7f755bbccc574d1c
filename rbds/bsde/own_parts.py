"""The parts that a user passes in, each behind a check that names it."""

from collections.abc import Callable
from functools import partial
from threading import RLock
from typing import NamedTuple
from weakref import WeakSet

import torch
from torch import Generator, Tensor, nn

from rbds.bsde.losses import Loss
from rbds.bsde.method import Method
from rbds.bsde.networks import Model, Network
from rbds.bsde.states import States
from rbds.tools.checks import blaming, tensor_of_shape
from rbds.tools.randomness import integers

StatesFunction = Callable[[Tensor, Generator], Tensor]  # times (n,) -> the user's states (n, dim)

# The rule that each part must follow. An error in a part begins with its rule.
_NETWORK = "network(inputs, outputs) must return a new nn.Module, from (n, inputs) to (n, outputs)"
_LOSS = "loss(model, states, generator) must return one number, as a tensor with a gradient"
_STATES = "states(t, generator) must return a tensor (len(t), dim), with a state for each time"

# The modules that samplers hold. Two samplers that shared a module would train each other.
_IN_USE = WeakSet[nn.Module]()

# All threads share torch's global generator, so only one at a time may borrow it.
_BORROWED = RLock()


class OwnParts(NamedTuple):
    """What the user has replaced. None keeps the method's own part."""

    network: Network | None = None
    loss: Loss | None = None
    states: StatesFunction | None = None

    def names(self) -> list[str]:
        """Which parts the user has replaced."""
        return [name for name, part in self._asdict().items() if part is not None]

    def checked_network(self, generator: Generator) -> Network | None:
        """The user's `network`, if there is one, seeded by the generator and checked."""
        if self.network is None:
            return None
        return partial(_built, self.network, generator)

    def put_into(self, method: Method) -> Method:
        """The method, with the user's loss and states in place of its own."""
        if self.loss is not None:
            method = method._replace(loss=partial(_checked_loss, self.loss))
        if self.states is not None:
            method = method._replace(states=_OwnStates(self.states, method))
        return method


def _built(network: Network, generator: Generator, inputs: int, outputs: int) -> nn.Module:
    """The user's module, with first weights that depend on `generator` alone."""
    # Layers draw their weights from torch's global generator, so seed that, and then restore it.
    seed = int(integers(generator, 2**62, 1))
    with _BORROWED, blaming(_NETWORK), torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        if isinstance(network, nn.Module):
            raise TypeError("it is a module already; pass a function that builds one")
        module = network(inputs, outputs)
        if not isinstance(module, nn.Module):
            raise TypeError(f"it gave a {type(module).__name__}")
        if module in _IN_USE:
            raise ValueError("it gave a module that it has given before")
        _probe(module.float(), inputs, outputs)
    _IN_USE.add(module)
    return module.to(generator.device)


def _probe(module: nn.Module, inputs: int, outputs: int) -> None:
    """Refuse a module that has the wrong shape or nothing to train, or that mixes its rows."""
    x = torch.randn(11, inputs, dtype=torch.float32)
    tensor_of_shape(module(x), len(x), outputs)

    # Shake the weights, since a last layer that starts at zero would hide what comes before it.
    shaken = {
        name: weights + 0.1 * torch.randn_like(weights)
        for name, weights in module.named_parameters()
        if weights.requires_grad
    }
    if not shaken:
        raise ValueError("it has no parameters to train")
    among_others = torch.func.functional_call(module, shaken, x)[:5]
    alone = torch.func.functional_call(module, shaken, x[:5])
    if not torch.allclose(among_others, alone, rtol=1e-3, atol=1e-3, equal_nan=True):
        raise ValueError("an output must depend on its own row alone: no Dropout or BatchNorm")


def _checked_loss(loss: Loss, model: Model, states: States, generator: Generator) -> Tensor:
    with blaming(_LOSS):
        value = tensor_of_shape(loss(model, states, generator))
        if value.grad_fn is None:
            raise ValueError("it does not depend on the model's parameters")
    return value


class _OwnStates(States):
    """The user's rule, which speaks of times and of the user's coordinates."""

    def __init__(self, function: StatesFunction, method: Method) -> None:
        self.function = function
        self.model = method.model
        self.units = method.units

    def __call__(self, i: Tensor, generator: Generator) -> Tensor:
        grid = self.model.grid
        t = i.double() / grid.steps * grid.horizon
        with blaming(_STATES):
            x = tensor_of_shape(self.function(t, generator), len(t), self.model.dim)
            if not x.isfinite().all():
                raise ValueError("it gave a state that is not finite")
        return self.units.inward(x.detach()).float()
