"""The parts that a user passes in, each behind a check that names it."""

from collections.abc import Callable
from functools import partial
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

StatesFunction = Callable[[Tensor, Generator], Tensor]  # times (n,) -> the user's (n, dim)
_NETWORK = "network(inputs, outputs) must return a new nn.Module, from (n, inputs) to (n, outputs)"
_LOSS = "loss(model, states, generator) must return one number, as a tensor with a gradient"
_STATES = "states(t, generator) must return a tensor (len(t), dim), with a state for each time"
_IN_USE = WeakSet[nn.Module]()  # two samplers that shared a module would train each other


class OwnParts(NamedTuple):
    """What the user has replaced. None keeps the method's own part."""

    network: Network | None = None
    loss: Loss | None = None
    states: StatesFunction | None = None

    def checked_network(self, generator: Generator) -> Network | None:
        return None if self.network is None else partial(_built, self.network, generator)

    def put_into(self, method: Method) -> Method:
        if self.loss is not None:
            method = method._replace(loss=partial(_checked_loss, self.loss))
        if self.states is not None:
            method = method._replace(states=_OwnStates(self.states, method))
        return method


def _built(network: Network, generator: Generator, inputs: int, outputs: int) -> nn.Module:
    """torch's layers start from its global generator, so ours seeds that and then restores it."""
    seed = int(integers(generator, 2**62, 1))
    with blaming(_NETWORK), torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        if isinstance(network, nn.Module):
            raise TypeError("it is a module already; pass a function that builds one")
        if not isinstance(module := network(inputs, outputs), nn.Module):
            raise TypeError(f"it gave a {type(module).__name__}")
        if module in _IN_USE:
            raise ValueError("it gave a module that it has given before")
        _probe(module.float(), inputs, outputs)
    _IN_USE.add(module)
    return module.to(generator.device)


def _probe(module: nn.Module, inputs: int, outputs: int) -> None:
    x = torch.randn(11, inputs, dtype=torch.float32)
    tensor_of_shape(module(x), len(x), outputs)
    # Other weights, since a last layer that starts at zero would hide what comes before it.
    trained = {name: w for name, w in module.named_parameters() if w.requires_grad}
    if not (shaken := {name: w + 0.1 * torch.randn_like(w) for name, w in trained.items()}):
        raise ValueError("it has no parameters to train")
    together, apart = (torch.func.functional_call(module, shaken, rows) for rows in (x, x[:5]))
    if not torch.allclose(together[:5], apart, rtol=1e-3, atol=1e-3, equal_nan=True):
        raise ValueError("an output must depend on its own row alone: no Dropout or BatchNorm")


def _checked_loss(loss: Loss, model: Model, states: States, generator: Generator) -> Tensor:
    with blaming(_LOSS):
        value = tensor_of_shape(loss(model, states, generator))
        if value.grad_fn is None:
            raise ValueError("it does not depend on the model's parameters")
    return value


class _OwnStates(States):
    def __init__(self, function: StatesFunction, method: Method) -> None:
        self.function = function
        self.model = method.model
        self.units = method.units

    def __call__(self, i: Tensor, generator: Generator) -> Tensor:
        t = i.double() / self.model.grid.steps * self.model.grid.horizon
        with blaming(_STATES):
            x = tensor_of_shape(self.function(t, generator), len(t), self.model.dim)
            if not bool(x.isfinite().all()):
                raise ValueError("it gave a state that is not finite")
        return self.units.inward(x.detach()).float()
