"""A Sphinx extension that serves the pages' scripts from the site itself."""

import json
from pathlib import Path
from typing import Any

import vl_convert

from rbds.report.moving import MIME, VEGA_LITE

_LIBRARY = "vega.js"


def _drop_thebe(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    """Jupyter Book always loads sphinx-thebe, whose scripts point at a remote host."""
    for kind in ("script_files", "css_files"):
        assets = context.get(kind, [])
        assets[:] = [a for a in assets if "thebe" not in f"{a.filename} {a.attributes}".lower()]


def _add_charts(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    """Hand a chapter's moving figures to `moving.js`, by the alt text of their still pictures."""
    notebook = Path(app.srcdir) / f"{page}.ipynb"
    if not notebook.exists():
        return
    charts = {}
    for cell in json.loads(notebook.read_bytes())["cells"]:
        for output in cell.get("outputs", ()):
            if MIME in output.get("data", {}) and "mystnb" in cell["metadata"]:
                alt = cell["metadata"]["mystnb"]["image"]["alt"]
                charts[alt] = output["data"][MIME]
    if not charts:
        return
    library = Path(app.outdir) / "_static" / _LIBRARY
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        bundle = vl_convert.javascript_bundle("window.vegaEmbed = vegaEmbed;", VEGA_LITE)
        library.write_text(f"(() => {{{bundle}\n}})();", "utf-8")  # its names stay its own
    text = json.dumps(charts, separators=(",", ":")).replace("</", "<\\/")
    app.add_js_file(None, body=f"const MOVING_FIGURES = {text};")
    for script in (_LIBRARY, "moving.js"):
        app.add_js_file(script, loading_method="defer")


def setup(app: Any) -> dict[str, bool]:
    """Sphinx's entry point."""
    for other in ("site", "downloads"):  # named here, as a reader may keep an older _config.yml
        app.setup_extension(f"rbds.report.{other}")
    app.connect("html-page-context", _drop_thebe, priority=900)
    app.connect("html-page-context", _add_charts)
    return {"parallel_read_safe": True}
