"""The modes of torch in which rbds works, whatever its caller has set."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def own_modes() -> Iterator[None]:
    """Decorates a public call, as `@own_modes()`. That adds one to a warning's `stacklevel`.

    Gradients are off until some code asks for them, which inference mode would forbid. Autocast
    is off, as it would round products to half precision.
    """
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda", enabled=False),
    ):
        yield
