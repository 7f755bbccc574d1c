"""Which revision of a method, and of a target, made a record.

`revisions.json` gives each a number, and the fingerprint of the code that the number stands for.
Code that has been edited since has no number, so only its own records count for it.
"""

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypedDict

from rbds.experiments.fingerprint import Sources

DECLARED = Path(__file__).with_name("revisions.json")
_SOURCES = Sources(Path(__file__).parents[1])


class Revision(TypedDict):
    """A declared number, or None for edited code, and the code's fingerprint."""

    number: int | None
    code: str


FIRST = Revision(number=1, code="")  # what made the records that name no revision
declared: dict[str, Revision] = json.loads(DECLARED.read_bytes())


@cache
def revision(name: str, function: Callable[..., Any]) -> Revision:
    """The revision of the method or target `name`, which `function` implements."""
    code = _SOURCES.fingerprint(function)
    known = declared.get(name, FIRST)
    return known if known["code"] == code else Revision(number=None, code=code)


def same(first: Revision, second: Revision) -> bool:
    """Whether two revisions give the same results."""
    has_same_number = first["number"] is not None and first["number"] == second["number"]
    return has_same_number or first["code"] == second["code"]
