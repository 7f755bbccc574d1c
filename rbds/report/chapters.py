"""From a notebook's source to an executed chapter."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

import jupytext
import nbformat
import papermill
from ipykernel.kernelspec import get_kernel_dict
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbformat import NotebookNode

from rbds.tools.files import write_atomically

_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_LANGUAGE = {"name": "python", "pygments_lexer": "ipython3", "file_extension": ".py"}
_QUICK_NOTICE = """```{warning}
This page was built with the **quick** profile. Its runs are tokens that try the pipeline, so
its numbers and figures say nothing about the method.
```"""


class OwnPython(AsyncKernelManager):
    """Starts this very Python, whichever kernels are installed under the name `python3`."""

    @property
    def kernel_spec(self) -> KernelSpec:
        return KernelSpec(**get_kernel_dict())


def prepared(source: Path) -> NotebookNode:
    """The notebook, with each `caption` cell attached to the figure above it.

    The caption's first sentence says what is drawn, and serves as the alt text too.
    """
    cells: list[NotebookNode] = []
    for cell in jupytext.reads(source.read_text("utf-8-sig"), {"extension": ".py"}).cells:
        if "caption" in cell.metadata.get("tags", ()):
            caption = " ".join(cell.source.split())
            alt = caption.split(". ")[0].rstrip(".") + "."
            cells[-1].metadata["mystnb"] = {"figure": {"caption": caption}, "image": {"alt": alt}}
        else:
            cells.append(cell)
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})


def parameters_of(source: Path) -> list[str]:
    """The names that the notebook's `parameters` cell sets."""
    cells = prepared(source).cells
    code = "\n".join(cell.source for cell in cells if "parameters" in cell.metadata.get("tags", ()))
    return re.findall(r"^(\w+) =", code, re.MULTILINE)


def _cells_hash(notebook: dict[str, Any]) -> str:
    """What a chapter keeps in its metadata, so that a later build can tell if it was edited."""
    sources = ["".join(cell["source"]) for cell in notebook["cells"]]
    return hashlib.sha256("\0".join(sources).encode()).hexdigest()


def was_edited(chapter: Path) -> bool:
    """Whether someone changed the cells of an executed chapter since it was written."""
    try:
        notebook = json.loads(chapter.read_bytes())
        return notebook["metadata"].get("rbds_cells") != _cells_hash(notebook)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{chapter} is damaged ({error!r}), and was left as it is. "
            "Mend it, or move it away to have it rebuilt from its notebook"
        ) from None


def _steady_outputs(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """Drop progress bars, and join text that arrived in pieces."""
    steady: list[NotebookNode] = []
    for output in outputs:
        if output.get("name") == "stderr":
            continue
        if steady and output.output_type == steady[-1].output_type == "stream":
            steady[-1].text += output.text
        else:
            steady.append(output)
    return steady


def _write(notebook: NotebookNode, chapter: Path) -> None:
    """Store a chapter without its times and random ids, so that an unchanged one gives no diff."""
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        for key in ("papermill", "execution", "lines_to_next_cell"):
            cell.metadata.pop(key, None)
        if cell.cell_type == "code":
            cell.outputs = _steady_outputs(cell.outputs)
    notebook.metadata = {
        "kernelspec": _KERNEL,
        "language_info": _LANGUAGE,
        "rbds_cells": _cells_hash(notebook),
    }
    chapter.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(chapter, f"{nbformat.writes(notebook)}\n".encode())


def execute(
    source: Path, chapter: Path, profile: str, parameters: dict[str, Any], lenient: bool
) -> None:
    """Run a notebook from the root of its book, and write it to `chapter`.

    Raises:
        RuntimeError: If a cell fails, or a claim does and `lenient` is off. Nothing is written.
    """
    os.environ.update(
        RBDS_PROFILE=profile,
        OMP_NUM_THREADS="1",
        MPLBACKEND="module://matplotlib_inline.backend_inline",  # any other loses the figures
        PYTHONHASHSEED="0",  # so that a printed set keeps its order
    )
    notebook = prepared(source)
    if profile == "quick":
        notebook.cells.insert(1, nbformat.v4.new_markdown_cell(_QUICK_NOTICE))
    known = {name: parameters[name] for name in parameters_of(source) if name in parameters}
    try:
        notebook = papermill.execute_notebook(
            notebook,
            None,
            known,
            progress_bar=False,
            cwd=source.parents[1],
            kernel_manager_class=OwnPython,
            extra_arguments=["--log-level=CRITICAL"],
        )
    except papermill.PapermillExecutionError as error:
        raise RuntimeError(f"this cell failed:\n{error.source}\n{error}") from None

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    claims = [output.get("metadata", {}).get("failed_claim") for output in outputs]
    failed = "; ".join(filter(None, claims))
    if failed and not lenient:
        raise RuntimeError(
            f"the runs do not bear out that {failed}. Retraining on another processor can overturn "
            "a marginal claim. To build anyway, with a note on the page, add --lenient"
        )
    _write(notebook, chapter)
