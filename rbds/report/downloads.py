"""A Sphinx extension that makes each chapter's download read well in JupyterLab.

JupyterLab knows no MyST. So the prose is taken from the finished page, in which Sphinx has filled
in the numbers, citations and titles, and turned back into plain Markdown. The code is unchanged.
"""

import re
import textwrap
from pathlib import Path
from typing import Any

import nbformat
from bs4 import BeautifulSoup, Tag
from docutils import nodes
from markdownify import MarkdownConverter
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

NOTICE = (
    "*This notebook needs the `rbds` package with its `book` extra. If you rerun it with other "
    "settings, the numbers in the prose are still those of the book.*"
)
_CELL = "\ue000"  # a character that no text has, on each side of a code cell's index
_LINK = re.compile(r"\[([^][]+)]\((\S+?)\)")
_FOLDED = {"hide-input", "hide-cell", "remove-input", "remove-cell"}


def _link(words: str, address: str) -> str:
    """A link to another chapter opens its download. No other part of the site is within reach."""
    chapter = re.fullmatch(r"(\w+)\.(?:html|ipynb)(?:#.*)?", address)
    if chapter:
        return f"[{words}]({chapter[1]}.ipynb)"
    return f"[{words}]({address})" if re.match(r"\w+:", address) else words


def _tex(maths: Tag) -> str:
    """The TeX within Sphinx's brackets, on one line so that a quotation can hold it."""
    return " ".join(re.sub(r"^\\[(\[]|\\[)\]]$", "", maths.get_text().strip()).split())


class _Plain(MarkdownConverter):
    def convert_a(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return _link(text, str(el.get("href", "")))

    def convert_figcaption(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return f"\n\n**Figure.** {text.strip()}\n\n"

    def convert_img(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return str(el.get("alt", ""))

    def convert_span(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        return f"${_tex(el)}$" if el.css.match(".math") else text

    def convert_div(self, el: Tag, text: str, parent_tags: set[str]) -> str:
        if el.css.match(".math"):
            label = " ".join(part.extract().get_text() for part in el.select(".eqno, .tag"))
            return "\n\n$$ " + _tex(el) + (rf" \tag*{{{label}}}" if label else "") + " $$\n\n"
        if el.css.match(".admonition") and _CELL not in text:
            return "\n\n" + textwrap.indent(text.strip(), "> ", lambda line: True) + "\n\n"
        return f"\n\n{text.strip()}\n\n"


def _prose(body: str, indices: list[int]) -> str:
    """A page as Markdown, with the index of each code cell in the cell's place."""
    page = BeautifulSoup(body, "html.parser")
    cited = {str(link["title"]) for link in page.select("a[href*='bibliography.html#'][title]")}
    for unwanted in page.select(".headerlink, figcaption .caption-number, summary svg"):
        unwanted.decompose()
    for display in page.select(".tagged"):
        display.select(".math")[0].extend(display.select(".tag"))
    for title in page.select(".admonition-title, .sd-summary-text"):
        title.wrap(page.new_tag("p"))
        title.name = "strong"
    for cell, index in zip(page.select("div.cell"), indices, strict=True):
        cell.replace_with(f"{_CELL}{index}{_CELL}", *cell.select("figcaption")[-1:])
    text = _Plain(heading_style="atx", bullets="-").convert_soup(page)
    references = "".join(f"\n- {work}" for work in sorted(cited))
    return f"{text}\n\n## References\n{references}" if cited else text


def _plain_code(cell: NotebookNode) -> NotebookNode:
    """A code cell that is folded as on the site, without what only Sphinx can read."""
    cell.metadata.pop("mystnb", None)
    if _FOLDED.intersection(cell.metadata.get("tags", ())):
        cell.metadata["jupyter"] = {"source_hidden": True}
    cell.outputs = [out for out in cell.outputs if "scrapbook" not in out.get("metadata", {})]
    for output in cell.outputs:
        text = output.get("data", {}).get("text/markdown")
        if text and not text.startswith("```"):  # a table, and not code
            output.data["text/markdown"] = _LINK.sub(lambda link: _link(*link.groups()), text)
    return cell


def _write(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    if not context.get("sourcename", "").endswith(".ipynb"):
        return
    notebook = nbformat.read(app.env.doc2path(page), 4)
    code = {i: _plain_code(c) for i, c in enumerate(notebook.cells) if c.cell_type == "code"}
    indices = [n["cell_index"] for n in tree.findall(nodes.container) if "cell_index" in n]
    parts = _prose(context["body"], indices).split(_CELL)
    cells = [new_markdown_cell(NOTICE)]
    following = [*map(int, parts[1::2]), len(notebook.cells)]
    for prose, next_cell in zip(parts[::2], following, strict=True):
        if prose.strip():
            cells.append(new_markdown_cell(prose.strip()))
        cells += [code.pop(i) for i in list(code) if i <= next_cell]  # the site omits some
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    notebook.cells = cells
    # The theme has made its button by now. With no source's name, Sphinx copies nothing over ours.
    download = Path(app.outdir, "_sources", context.pop("sourcename"))
    download.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, download)


def setup(app: Any) -> dict[str, bool]:
    """Sphinx's entry point."""
    app.connect("html-page-context", _write, priority=900)
    return {"parallel_read_safe": True}
