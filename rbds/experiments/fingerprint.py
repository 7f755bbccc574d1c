"""A hash of the package code that a function can reach.

It follows names from one top-level definition to the next, across the package's modules. Layout,
comments, docstrings and error messages do not count, nor does code that the function never names.
"""

import ast
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from rbds.experiments.run import digest

Name = tuple[str, str]  # a module, and a name in it
_UNNAMED = ""  # statements that bind no name may affect everything in their module


def _meaning(node: Any) -> Any:
    """A syntax tree as JSON. Empty fields are left out, as Python's versions differ in them."""
    if isinstance(node, list):
        return [_meaning(part) for part in node if not _is_docstring(part)]
    if not isinstance(node, ast.AST):
        return repr(node)
    if isinstance(node, ast.Raise | ast.JoinedStr):
        return type(node).__name__
    parts = {name: _meaning(v) for name, v in ast.iter_fields(node) if v is not None}
    return [type(node).__name__, {name: part for name, part in parts.items() if part}]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _names_bound(statement: ast.stmt) -> list[str]:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return [statement.name]
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return [alias.asname or alias.name for alias in statement.names]
    if isinstance(statement, ast.Assign | ast.AnnAssign):
        names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
        return [name.id for name in names if isinstance(name.ctx, ast.Store)] or [_UNNAMED]
    return [] if _is_docstring(statement) else [_UNNAMED]


class _Module:
    def __init__(self, text: bytes) -> None:
        self.text = text

    @cached_property
    def statements(self) -> dict[str, list[ast.stmt]]:
        """The top-level statements that bind each name."""
        found = defaultdict(list)
        for statement in ast.parse(self.text).body:
            for name in _names_bound(statement):
                found[name].append(statement)
        return dict(found)


class Sources:
    """A package's code as it is now. Later edits to its files go unseen, as they do by Python."""

    def __init__(self, folder: Path) -> None:
        self._modules = {}
        for path in folder.rglob("*.py"):
            name = ".".join(path.relative_to(folder.parent).with_suffix("").parts)
            self._modules[name.removesuffix(".__init__")] = _Module(path.read_bytes())

    def fingerprint(self, function: Callable[..., Any]) -> str:
        """Twelve hex digits that change when the function, or anything it uses, does."""
        arguments = None
        if isinstance(function, partial):
            arguments = repr((function.args, function.keywords))
            function = function.func
        pending = [(function.__module__, function.__name__)]
        meanings = dict[Name, Any]()
        while pending:
            module, _ = place = pending.pop()
            if place not in meanings and (found := self._statements(place)):
                code = [s for s in found if not isinstance(s, ast.Import | ast.ImportFrom)]
                meanings[place] = _meaning(code) or self._origin(place)
                pending += [(module, _UNNAMED), self._origin(place)]
                pending += [used for statement in code for used in self._uses(module, statement)]
        return digest([arguments, sorted(meanings.items())])[:12]

    def _statements(self, place: Name) -> list[ast.stmt]:
        module, name = place
        return self._modules[module].statements.get(name, []) if module in self._modules else []

    def _origin(self, place: Name) -> Name:
        """Where an imported name comes from. Any other name is its own origin."""
        for statement in self._statements(place):
            if isinstance(statement, ast.ImportFrom):
                aliases = {alias.asname or alias.name: alias.name for alias in statement.names}
                return statement.module or "", aliases[place[1]]
        return place

    def _uses(self, module: str, statement: ast.stmt) -> Iterator[Name]:
        for node in ast.walk(statement):
            if isinstance(node, ast.Name):
                yield module, node.id
            elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
                yield ".".join(self._origin((module, node.value.id))), node.attr
