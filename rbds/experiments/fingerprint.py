"""A hash of the package code that a function can reach.

It follows names from one top-level definition to the next, across the package's modules. Layout,
comments, docstrings and error messages do not count, nor does code that the function never names.
"""

import ast
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from rbds.experiments.run import digest

Place = tuple[str, str]  # a module, and a name in it
_UNNAMED = ""  # stands for the statements that bind no name, which may affect their whole module


def _meaning(node: Any) -> Any:
    """A syntax tree as JSON. Empty fields are left out, as Python's versions differ in them."""
    if isinstance(node, list):
        return [_meaning(part) for part in node if not _is_docstring(part)]
    if not isinstance(node, ast.AST):
        return repr(node)
    if isinstance(node, ast.Raise | ast.JoinedStr):
        return type(node).__name__
    fields = {name: _meaning(value) for name, value in ast.iter_fields(node) if value is not None}
    return [type(node).__name__, {name: value for name, value in fields.items() if value}]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


@cache
def _parse(text: bytes) -> tuple[dict[str, list[ast.stmt]], dict[str, Place]]:
    """The statements that define each top-level name, and the origin of each imported one."""
    definitions: dict[str, list[ast.stmt]] = defaultdict(list)
    origins: dict[str, Place] = {}
    for statement in ast.parse(text).body:
        match statement:
            case ast.ImportFrom(module=str(module), names=aliases):
                origins |= {alias.asname or alias.name: (module, alias.name) for alias in aliases}
            case (
                ast.FunctionDef(name=name)
                | ast.ClassDef(name=name)
                | ast.Assign(targets=[ast.Name(id=name)])
                | ast.AnnAssign(target=ast.Name(id=name))
            ):
                definitions[name].append(statement)
            case ast.Import():
                pass
            case _:
                definitions[_UNNAMED].append(statement)
    return definitions, origins


@cache
def _look_up(text: bytes, module: str, name: str) -> tuple[str, list[Place]]:
    """A hash of what the name means in the module, and the names that this depends on."""
    definitions, origins = _parse(text)
    if name in origins:
        return digest(origins[name]), [origins[name]]
    statements = definitions.get(name, [])
    used = [(module, _UNNAMED)]
    for statement in statements:
        for node in ast.walk(statement):
            match node:
                case ast.Name(id=other) if other in definitions or other in origins:
                    used.append((module, other))
                case ast.Attribute(value=ast.Name(id=other), attr=attribute) if other in origins:
                    used.append((".".join(origins[other]), attribute))
    return digest(_meaning(statements)), used


class Sources:
    """A package's code as it is now. Later edits to its files go unseen, as they do by Python."""

    def __init__(self, folder: Path) -> None:
        self._texts = {}
        for path in folder.rglob("*.py"):
            module = ".".join(path.relative_to(folder.parent).with_suffix("").parts)
            self._texts[module.removesuffix(".__init__")] = path.read_bytes()

    def fingerprint(self, function: Callable[..., Any]) -> str:
        """Twelve hex digits that change when the function, or anything that it uses, does."""
        arguments = None
        if isinstance(function, partial):
            arguments = repr((function.args, function.keywords))
            function = function.func
        meanings = {}
        pending = [(function.__module__, function.__name__)]
        while pending:
            place = pending.pop()
            if place not in meanings:
                text = self._texts.get(place[0], b"")  # another library's code is not followed
                meanings[place], used = _look_up(text, *place)
                pending += used
        return digest([arguments, sorted(meanings.items())])[:12]
