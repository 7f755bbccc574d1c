"""From a notebook's source to an executed chapter."""

import base64
import re
import tempfile
import textwrap
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jupytext
import nbformat
import papermill
from nbformat import NotebookNode

from rbds.report import events, executed, noise
from rbds.report.executed import was_edited as was_edited
from rbds.report.kernel import OwnPython
from rbds.report.text import read_text
from rbds.tools.files import write_atomically

_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_QUICK_NOTICE = """```{warning}
This page was built with the **quick** profile. Its runs are tokens that try the pipeline, so
its numbers and figures say nothing about the method.
```"""


def _read(source: Path) -> NotebookNode:
    notebook: NotebookNode = jupytext.reads(read_text(source), {"extension": source.suffix})
    return notebook


def parameters_of(source: Path) -> list[str]:
    """The names that the notebook's `parameters` cell sets."""
    cells = _read(source).cells
    text = "\n".join(c.source for c in cells if "parameters" in c.metadata.get("tags", ()))
    return re.findall(r"^(\w+) =", text, re.MULTILINE)


def _png_chunks(encoded: str) -> Iterator[bytes]:
    """The chunks of a PNG in base 64. Each is a length, a type, data, and a checksum."""
    image = base64.b64decode(encoded)
    start = len(_PNG_SIGNATURE)
    while start < len(image):
        chunk = image[start : start + 12 + int.from_bytes(image[start : start + 4])]
        if zlib.crc32(chunk[4:-4]) != int.from_bytes(chunk[-4:]):
            raise ValueError("a figure does not match its checksum")
        start += len(chunk)
        yield chunk


def check(chapter: Path) -> None:
    """Raise an error that names an executed chapter, if it is damaged."""
    was_edited(chapter)  # which raises unless there are cells to read
    invalid: dict[str, nbformat.ValidationError] = {}
    try:
        notebook = nbformat.reads(read_text(chapter), 4, capture_validation_error=invalid)
        if invalid:
            raise invalid["ValidationError"]
        for cell in notebook["cells"]:
            for output in cell.get("outputs", ()):
                if image := output.get("data", {}).get("image/png"):
                    list(_png_chunks(image))
    except (nbformat.ValidationError, ValueError, TypeError, AttributeError) as error:
        raise executed.damaged(chapter, textwrap.shorten(str(error), 200)) from None


def prepared(source: Path, quick: bool = False) -> NotebookNode:
    """The notebook, with each `caption` cell attached to the figure above it.

    The caption's first sentence says what is drawn, and serves as the alt text too.
    """
    notebook = _read(source)
    cells = list[NotebookNode]()
    for cell in notebook.cells:
        if "caption" in cell.metadata.get("tags", ()):
            caption = " ".join(cell.source.split())
            image = {"alt": caption.split(". ")[0].rstrip(".") + "."}
            cells[-1].metadata["mystnb"] = {"figure": {"caption": caption}, "image": image}
        else:
            cells.append(cell)
    if quick:
        if not cells or cells[0].cell_type != "markdown":
            cells.insert(0, nbformat.v4.new_markdown_cell())
        title, _, rest = cells[0].source.partition("\n\n")
        cells[0].source = f"{title}\n\n{_QUICK_NOTICE}\n\n{rest}"
    notebook.cells = cells
    notebook.metadata = nbformat.from_dict({"kernelspec": _KERNEL})
    return notebook


def _steady_outputs(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """Drop progress bars and matplotlib's version, and join text that arrived in pieces."""
    steady: list[NotebookNode] = []
    for output in (output for output in outputs if output.get("name") != "stderr"):
        if image := output.get("data", {}).get("image/png"):
            chunks = (c for c in _png_chunks(image) if not c.startswith(b"tEXtSoftware\0", 4))
            output.data["image/png"] = base64.b64encode(_PNG_SIGNATURE + b"".join(chunks)).decode()
        if steady and output.output_type == steady[-1].output_type == "stream":
            steady[-1].text += output.text
        else:
            steady.append(output)
    return steady


def _steady(notebook: NotebookNode) -> NotebookNode:
    """Drop times and random ids, so that an unchanged chapter gives no diff."""
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        for key in ("papermill", "execution", "lines_to_next_cell"):
            cell.metadata.pop(key, None)
        if cell.cell_type == "code":
            cell.outputs = _steady_outputs(cell.outputs)
    language = {"name": "python", "pygments_lexer": "ipython3", "file_extension": ".py"}
    metadata = {
        "kernelspec": _KERNEL,
        "language_info": language,
        executed.FINGERPRINT: executed.fingerprint(cell.source for cell in notebook.cells),
    }
    notebook.metadata = nbformat.from_dict(metadata)
    return notebook


def execute(
    source: Path,
    chapter: Path,
    root: Path,
    quick: bool,
    parameters: dict[str, Any],
    lenient: bool = False,
) -> list[str]:
    """Run a notebook with papermill in the book at `root`, and write it to `chapter`.

    If claims fail with the stored settings, return them and write nothing, unless `lenient`.
    A chapter that differs from the new one only as another processor's would is left as it is.
    """
    known = {name: parameters[name] for name in parameters_of(source) if name in parameters}
    heard = events.Listener(source.stem)
    with tempfile.TemporaryDirectory() as profile:  # the reader's own could restyle the outputs
        try:
            notebook = papermill.execute_notebook(
                prepared(source, quick),
                None,
                known,
                progress_bar=False,
                cwd=root,
                stderr_file=heard,
                kernel_manager_class=OwnPython,
                extra_arguments=["--log-level=CRITICAL", f"--ipython-dir={profile}"],
            )
        except papermill.PapermillExecutionError as error:
            raise RuntimeError(f"{source} failed in this cell:\n{error.source}\n{error}") from None
    if heard.failed_claims and not (lenient or quick or parameters or heard.varied):
        return heard.failed_claims
    noise.note_origin(_steady(notebook), root)
    with suppress(FileNotFoundError, ValueError):  # there is no sound chapter to keep
        check(chapter)
        if noise.is_all_that_differs(nbformat.reads(read_text(chapter), 4), notebook):
            return []
    chapter.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(chapter, f"{nbformat.writes(notebook)}\n".encode())
    return []
