"""A fit that ends in an exception hands its work over on that exception."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def handing_over(best: Callable[[], object], *kinds: type[BaseException]) -> Iterator[None]:
    """Put what `best` returns on an exception of these `kinds`, as its `sampler`."""
    try:
        yield
    except kinds as stop:
        sampler = best()
        if sampler is not None:
            stop.sampler = sampler  # type: ignore[attr-defined]
        raise
