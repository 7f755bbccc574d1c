"""What a torch function costs, and so how many points to give it in one call.

Work is counted in numbers that autograd keeps for the backward pass. A clock would be simpler,
but then a seed would not fix the fit.
"""

from collections.abc import Callable
from contextlib import suppress
from math import prod
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import saved_tensors_hooks

_CALL_NUMBERS = 2**23  # the most that one call may keep for its backward pass: 64 MB
_TENSOR_NUMBERS = 2**16  # the most in a call's average tensor, which then stays in the cache
_FEWEST_ROWS = 8  # in one call, however dear the function, to spread Python's own overhead
_MOST_ROWS = 16_384  # in one call, however cheap the function
_WORK_WITHOUT_GRAPH = 500  # a function with no gradient shows no work, so assume a middling one
_WORK_OUTSIDE_TORCH = 50_000  # for a Python call at each point, or code that autograd cannot see


def cost_of(
    function: Callable[[Tensor], Tensor], x: Tensor, values: Tensor, looped: bool
) -> tuple[float, int]:
    """The work for one point, and the rows for one call, of a function that gave `values` at x."""
    variables, constants = _saved_sizes(function, x)
    nodes = _graph(values)
    work: float = _WORK_WITHOUT_GRAPH
    if nodes:
        work = max(sum(variables), _largest_tensor(nodes), len(x)) / len(x)

    # A large constant, such as a precision matrix, is read once in a call, however small the call.
    # So a call may as well be that large, even if it then leaves the cache.
    cached = _TENSOR_NUMBERS * max(len(variables), 1)
    numbers = min(max([cached, *constants]), _CALL_NUMBERS)
    rows = min(max(int(numbers / work), _FEWEST_ROWS), _MOST_ROWS)

    # A user's own autograd.Function may wrap any solver.
    if looped or any(isinstance(node, BackwardCFunction) for node in nodes):
        work += _WORK_OUTSIDE_TORCH
    return work, rows


def _saved_sizes(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[list[int], list[int]]:
    """The sizes of the tensors that autograd keeps in a call: those with gradients, and others."""
    variables = []
    constants = []

    def note(tensor: Tensor) -> Tensor:
        if tensor.requires_grad:
            variables.append(tensor.numel())
        else:
            constants.append(tensor.numel())
        return tensor.detach()

    # A function that uses torch.func refuses such hooks, with a RuntimeError.
    with suppress(RuntimeError), saved_tensors_hooks(note, lambda tensor: tensor):
        function(x.clone().requires_grad_())
    return variables, constants


def _graph(values: Tensor) -> set[Any]:
    """The nodes of autograd that helped to make `values`."""
    waiting = [values.grad_fn]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return seen


def _largest_tensor(nodes: set[Any]) -> int:
    """The size of the largest tensor that the nodes made, whether or not autograd keeps it.

    A product with a long row of data keeps next to nothing, and yet is as large as the data.
    Only this private attribute has such sizes. torch's public hooks either need a backward pass,
    which not every function allows, or cannot see inside `vmap` and composite operations.
    """
    return max(prod(made.shape) for node in nodes for made in node._input_metadata)
