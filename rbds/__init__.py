"""Sampling from a density known up to a constant, by a learned reverse diffusion.

The public surface is `__all__` here, in `bsde`, `paper`, `mended` and `targets`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rbds import bsde, mended, paper, targets
    from rbds.draws import Draws, ReliabilityWarning
    from rbds.ladder.fit import fit
    from rbds.ladder.sample import sample
    from rbds.ladder.sampler import Sampler
    from rbds.loading import load

__version__ = "0.1.0"
__all__ = [
    "Draws",
    "ReliabilityWarning",
    "Sampler",
    "bsde",
    "fit",
    "load",
    "mended",
    "paper",
    "sample",
    "targets",
]

# Loaded on first use, so that `rbds --help` does not wait for torch.
_HOMES = {
    "Draws": "draws",
    "ReliabilityWarning": "draws",
    "Sampler": "ladder.sampler",
    "fit": "ladder.fit",
    "load": "loading",
    "sample": "ladder.sample",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"rbds.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"rbds.{name}")
    raise AttributeError(f"module 'rbds' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
