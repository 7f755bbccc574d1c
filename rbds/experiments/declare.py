"""Declare today's code: `python -m rbds.experiments.declare [CHANGED ...]`.

The methods and targets that are named get a new revision, which makes their records stale. So do
any that are the same function with other arguments. For the rest, you vouch that no result changes.
"""

import json
import sys
from collections.abc import Sequence

from rbds import targets
from rbds.experiments import revisions
from rbds.experiments.methods import METHODS
from rbds.experiments.revisions import FIRST, Revision
from rbds.tools.checks import one_of
from rbds.tools.files import write_atomically


def declaration(changed: Sequence[str] = ()) -> dict[str, Revision]:
    """What `revisions.json` should hold, if only the results of `changed` have changed."""
    parts = {**METHODS, **targets.BUILDERS}
    for name in changed:
        one_of("method or target", name, parts)
    functions = {name: getattr(function, "func", function) for name, function in parts.items()}
    bumped = {name for name in parts if functions[name] in map(functions.get, changed)}
    return {
        name: Revision(
            number=(revisions.declared.get(name, FIRST)["number"] or 1) + (name in bumped),
            code=revisions.revision(name, function)["code"],
        )
        for name, function in parts.items()
    }


if __name__ == "__main__":
    new = declaration(sys.argv[1:])
    for name, revision in new.items():
        if revision != (old := revisions.declared.get(name, FIRST)):
            kept = revision["number"] == old["number"]
            print(f"{name}: {'you vouch that its results are the same' if kept else 'now stale'}")
    lines = [f' "{name}": {json.dumps(revision)}' for name, revision in new.items()]
    write_atomically(revisions.DECLARED, ("{\n" + ",\n".join(lines) + "\n}\n").encode())
