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


def declaration(changed: Sequence[str] = ()) -> dict[str, Revision]:
    """What `revisions.json` should hold, if only the results of `changed` have changed."""
    parts = {**METHODS, **targets.BUILDERS}
    for name in changed:
        one_of("method or target", name, parts)
    bare = {name: getattr(part, "func", part) for name, part in parts.items()}
    changed_functions = [bare[name] for name in changed]
    found = {}
    for name, part in parts.items():
        number = revisions.declared.get(name, FIRST)["number"] or 1
        if bare[name] in changed_functions:
            number += 1
        found[name] = Revision(number=number, code=revisions.revision(name, part)["code"])
    return found


if __name__ == "__main__":
    lines = [f' "{name}": {json.dumps(new)}' for name, new in declaration(sys.argv[1:]).items()]
    revisions.DECLARED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
