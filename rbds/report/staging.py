"""A copy of the book for Sphinx, which reads only UTF-8 and trips on some folder names."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml
from sphinx.util.matching import patmatch
from sphinx_external_toc.api import Document, FileItem, SiteMap, TocTree
from sphinx_external_toc.parsing import MalformedError, create_toc_dict, parse_toc_data

from rbds.report import chapters, paths, refresh
from rbds.report.text import read_text

_PAGE_SUFFIXES = (".ipynb", ".md", ".myst", ".rst")


def _yaml(path: Path) -> dict[str, Any]:
    try:
        content = yaml.safe_load(read_text(path)) or {}
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} should hold keys and their values")
    return content


def _contents(root: Path) -> SiteMap:
    try:
        return parse_toc_data(_yaml(root / paths.TOC))
    except MalformedError as error:
        raise ValueError(f"{root / paths.TOC} is not a table of contents: {error}") from None


def _is_listed(page: str, contents: SiteMap) -> bool:
    stem = page.rpartition(".")[0]
    return page in contents or stem in contents or any(patmatch(stem, g) for g in contents.globs())


def _list_more_pages(contents: SiteMap, pages: list[str], wanted: list[str]) -> None:
    """Add the `wanted` pages that exist, and that the table of contents lacks."""
    unlisted = {page.rpartition(".")[0] for page in pages if not _is_listed(page, contents)}
    if new := [name for name in wanted if name in unlisted]:
        print(f"your {paths.TOC} lacks these pages, so they come last:", *new, sep="\n  ")
        contents.root.subtrees.append(TocTree([*map(FileItem, new)], caption="More pages"))
        contents.update({name: Document(name) for name in new})


def _link(source: Path, copy: Path) -> None:
    try:
        os.link(source.resolve(), copy)
    except OSError:
        shutil.copyfile(source, copy)


@contextmanager
def staged(root: Path, scratch: Path, variant: Path | None = None) -> Iterator[Path]:
    """A passing copy of the book at `root`, with the files of `variant` in place of its own."""
    files = {
        name: tree / name
        for tree in ([root, variant] if variant else [root])
        for name in paths.files_in(tree, [path.name for path in tree.iterdir()])
    }
    pages = [name for name in files if name.endswith(_PAGE_SUFFIXES)]
    config = _yaml(root / paths.CONFIG)
    contents = _contents(root)
    # An older table of contents lacks the package's new pages, to which others link. A newer one
    # lacks the chapters that have gone, of which the reader may have kept a copy.
    new = _contents(paths.packaged()) if root / paths.TOC in refresh.kept_sources(root) else ()
    gone = [(paths.CHAPTERS / name).as_posix() for name in paths.MERGED]
    _list_more_pages(contents, pages, [*dict.fromkeys([*new, *gone])])
    listed = [page for page in pages if _is_listed(page, contents)]
    if config.get("only_build_toc_files"):
        # Jupyter Book would do this with a glob, in which it does not escape the folder's name.
        unlisted = [re.sub(r"[*\[]", "?", page) for page in pages if page not in listed]
        config["exclude_patterns"] = [*config.get("exclude_patterns", ()), *unlisted]
        config["only_build_toc_files"] = False

    texts = {paths.CONFIG: yaml.safe_dump(config, sort_keys=False)}
    texts[paths.TOC] = yaml.safe_dump(create_toc_dict(contents), sort_keys=False)
    bibliographies = {Path(name).as_posix() for name in config.get("bibtex_bibfiles") or ()}
    for name in (*listed, *bibliographies.intersection(files)):
        if name.endswith(".ipynb"):
            chapters.check(files[name])
        texts[name] = read_text(files[name])
    scratch.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=scratch, prefix="stage-") as folder:
        stage = Path(folder).resolve()
        for name, source in files.items():
            (stage / name).parent.mkdir(parents=True, exist_ok=True)
            if name in texts:
                (stage / name).write_bytes(texts[name].encode())
            else:
                _link(source, stage / name)
        yield stage
