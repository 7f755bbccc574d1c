"""Fields that have been renamed since a release, and still answer to their old names."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)


def formerly(**new_names: str) -> Callable[[Kind], Kind]:
    """Let a named tuple take and give each `old="new"` field."""

    def translating(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*values: Any, **fields: Any) -> Any:
            return function(*values, **{new_names.get(old, old): fields[old] for old in fields})

        return call

    def decorate(kind: Any) -> Any:
        kind.__new__, kind._replace = translating(kind.__new__), translating(kind._replace)
        for old, new in new_names.items():
            if not hasattr(kind, old):
                setattr(kind, old, property(attrgetter(new)))
        return kind

    return decorate
