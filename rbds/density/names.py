"""The names of a density's coordinates."""

from collections.abc import Iterable, Sequence


def parse_names(names: Sequence[str] | None, dim: int) -> tuple[str, ...]:
    """One distinct name for each coordinate; x1, x2, ... by default."""
    if names is None:
        return tuple(f"x{j + 1}" for j in range(dim))
    listed = []
    # A string would be split into letters, and a set has no order.
    if isinstance(names, Iterable) and not isinstance(names, str | set):
        listed = list(names)
    if not listed or not all(isinstance(name, str) and name for name in listed):
        raise TypeError(f"names must be a list of non-empty strings, got {names!r}")
    if len(listed) != dim or len(set(listed)) != dim:
        raise ValueError(f"names must hold {dim} distinct names, one a coordinate; got {listed!r}")
    return tuple(map(str, listed))
