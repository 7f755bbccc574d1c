"""A Sphinx extension that keeps the pages free of outside requests."""

from typing import Any


def _drop_thebe(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    """Jupyter Book always loads sphinx-thebe, whose scripts point at a remote host."""
    for kind in ("script_files", "css_files"):
        assets = context.get(kind, [])
        assets[:] = [a for a in assets if "thebe" not in f"{a.filename} {a.attributes}".lower()]


def setup(app: Any) -> dict[str, bool]:
    """Sphinx's entry point."""
    app.connect("html-page-context", _drop_thebe, priority=900)
    return {"parallel_read_safe": True}
