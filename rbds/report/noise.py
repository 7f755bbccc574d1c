"""Telling a change in a chapter from the noise of running it on another processor.

Rounding moves a few pixels, and the last digit of a chart's data. A live training amplifies it
until no tolerance would do. So its outputs pass for noise only if nothing else can have changed
them: the notebook, the package's code and the records must all be as they were.
"""

import base64
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from nbformat import NotebookNode
from PIL import Image

import rbds
from rbds.experiments.run import digest
from rbds.report import paths
from rbds.report.manifest import content_hash
from rbds.report.moving import MIME

_CODE, _RECORDS = "rbds_code", "rbds_records"  # keys of a chapter's metadata
_LIVE = {"nbval-ignore-output", "nbval-skip"}
_INK = 12  # pixels turned from white to black. Another digit in a label takes more.
_LAST_DIGIT = {"rel_tol": 1.1e-3, "abs_tol": 1.1e-4}  # a moving figure keeps four


def _is_live(cell: NotebookNode) -> bool:
    return bool(_LIVE.intersection(cell.metadata.get("tags", ())))


def note_origin(notebook: NotebookNode, root: Path) -> None:
    """In a chapter that trains live, note which code and which records gave its outputs."""
    if any(map(_is_live, notebook.cells)):
        stored = (path.as_posix() for path in (paths.RESULTS, paths.BENCHMARK, paths.CALLS))
        records = (root / name for name in paths.files_in(root, stored))
        for key, files in ((_CODE, Path(rbds.__file__).parent.rglob("*.py")), (_RECORDS, records)):
            notebook.metadata[key] = digest(sorted(content_hash(f) or "" for f in files))[:12]


def _ink_between(*pictures: str) -> float:
    """How far two PNGs differ, summed over their pixels."""
    images = (Image.open(io.BytesIO(base64.b64decode(picture))) for picture in pictures)
    old, new = (np.asarray(image.convert("RGBA"), np.int16) for image in images)
    return abs(old - new).max(-1).sum() / 255 if old.shape == new.shape else math.inf


def _alike(old: Any, new: Any, key: str = "") -> bool:
    """Whether two pieces of JSON are equal, but for rounding in their pictures and their floats."""
    if old == new:
        return True
    if isinstance(old, dict) and isinstance(new, dict):
        # A chart decides its still picture, however this machine draws that.
        keys = [MIME] if MIME in old else old
        return old.keys() == new.keys() and all(_alike(old[k], new[k], k) for k in keys)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_alike, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, **_LAST_DIGIT)
    return key == "image/png" and _ink_between(old, new) <= _INK


def _steady_cells(notebook: NotebookNode) -> list[dict[str, Any]]:
    """The cells, with only the kinds of those outputs that a live training decides.

    Pictures after a training count too. They need no tag, since nbval never compares them.
    """
    cells = []
    trained = False
    for cell in notebook.cells:
        trained |= (live := _is_live(cell))
        outputs = [
            sorted(out.get("data", out))
            if live or (trained and "image/png" in out.get("data", ()))
            else out
            for out in cell.get("outputs", ())
        ]
        cells.append({**cell, "outputs": outputs})
    return cells


def is_all_that_differs(old: NotebookNode, new: NotebookNode) -> bool:
    """Whether the `old` chapter can stand for the `new` one."""
    if old.metadata == new.metadata:
        return _alike(_steady_cells(old), _steady_cells(new))
    # Most edits to the package change no output, and should not rewrite the chapter.
    return {**old.metadata, _CODE: ""} == {**new.metadata, _CODE: ""} and _alike(
        old.cells, new.cells
    )
