"""Fields that have been renamed since a release, and still answer to their old names."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)


def formerly(**new_names: str | None) -> Callable[[Kind], Kind]:
    """Let a named tuple take and give each `old="new"` field. With None, the old one is ignored."""

    def translating(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*values: Any, **fields: Any) -> Any:
            named = {new_names.get(name, name): value for name, value in fields.items()}
            return function(*values, **{name: value for name, value in named.items() if name})

        return call

    def decorate(kind: Any) -> Any:
        kind.__new__, kind._replace = translating(kind.__new__), translating(kind._replace)
        for old, new in new_names.items():
            if not hasattr(kind, old):
                setattr(kind, old, new and property(attrgetter(new)))
        return kind

    return decorate
