"""From a notebook's source to an executed chapter."""

import hashlib
import re
import tempfile
from pathlib import Path
from typing import Any

import jupytext
import nbformat
import papermill
from nbformat import NotebookNode

from rbds.files import write_atomically

_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_QUIET = ["--log-level=CRITICAL"]
_QUICK_NOTICE = """```{warning}
This page was built with the **quick** profile. Its runs are tokens that try the pipeline, so
its numbers and figures say nothing about the method.
```"""


def parameters_of(source: Path) -> list[str]:
    """The names that the notebook's `parameters` cell sets."""
    cells = jupytext.read(source).cells
    text = "\n".join(c.source for c in cells if "parameters" in c.metadata.get("tags", ()))
    return re.findall(r"^(\w+) =", text, re.MULTILINE)


def _fingerprint(notebook: NotebookNode) -> str:
    return hashlib.sha256("\0".join(cell.source for cell in notebook.cells).encode()).hexdigest()


def was_edited(chapter: Path) -> bool:
    """Whether someone changed the cells of an executed chapter since it was written."""
    notebook = nbformat.read(chapter, 4)
    return bool(notebook.metadata.get("rbds_cells") != _fingerprint(notebook))


def prepared(source: Path, quick: bool = False) -> NotebookNode:
    """The notebook, with each `caption` cell attached to the figure above it.

    The caption's first sentence says what is drawn, and serves as the alt text too.
    """
    notebook, cells = jupytext.read(source), list[NotebookNode]()
    for cell in notebook.cells:
        if "caption" in cell.metadata.get("tags", ()):
            caption = " ".join(cell.source.split())
            image = {"alt": caption.split(". ")[0].rstrip(".") + "."}
            cells[-1].metadata["mystnb"] = {"figure": {"caption": caption}, "image": image}
        else:
            cells.append(cell)
    if quick:
        title, _, rest = cells[0].source.partition("\n\n")
        cells[0].source = f"{title}\n\n{_QUICK_NOTICE}\n\n{rest}"
    notebook.cells, notebook.metadata = cells, nbformat.from_dict({"kernelspec": _KERNEL})
    return notebook


def _steady(notebook: NotebookNode) -> NotebookNode:
    """Drop times, random ids and progress bars, so that an unchanged chapter gives no diff."""
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        for key in ("papermill", "execution", "lines_to_next_cell"):
            cell.metadata.pop(key, None)
        if cell.cell_type == "code":
            cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
    language = {"name": "python", "pygments_lexer": "ipython3", "file_extension": ".py"}
    metadata = {
        "kernelspec": _KERNEL,
        "language_info": language,
        "rbds_cells": _fingerprint(notebook),
    }
    notebook.metadata = nbformat.from_dict(metadata)
    return notebook


def execute(
    source: Path, chapter: Path, root: Path, quick: bool, parameters: dict[str, Any]
) -> None:
    """Run a notebook with papermill in the book at `root`, and write it to `chapter`."""
    known = {name: parameters[name] for name in parameters_of(source) if name in parameters}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / chapter.name  # papermill reads only .ipynb
        nbformat.write(prepared(source, quick), path)
        try:
            notebook = papermill.execute_notebook(
                path, None, known, progress_bar=False, cwd=root, extra_arguments=_QUIET
            )
        except papermill.PapermillExecutionError as error:
            raise RuntimeError(f"{source} failed in this cell:\n{error.source}\n{error}") from None
    chapter.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(chapter, f"{nbformat.writes(_steady(notebook))}\n".encode())
