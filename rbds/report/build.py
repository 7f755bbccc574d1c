"""Executing the notebooks and building the site."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from tqdm import tqdm

from rbds.checks import one_of, whole_number
from rbds.experiments.runner import cores
from rbds.extras import require
from rbds.report import layout


def require_tools() -> None:
    """Say how to install the book's tools if any is missing."""
    require("book", "jupyter_book", "jupytext", "papermill", "seaborn", "statsmodels")


def build(
    root: Path,
    profile: str = "full",
    only: Sequence[str] = (),
    parameters: dict[str, Any] | None = None,
    jobs: int | None = None,
) -> None:
    """Execute the chapters named in `only`, or all, and render the site into `_build/html`.

    A quick build, or one with parameters, works on a copy and leaves `book/chapters` alone.
    """
    from rbds.report import chapters

    jobs, parameters = cores() if jobs is None else whole_number("jobs", jobs), parameters or {}
    sources = {path.stem: path for path in sorted((root / layout.NOTEBOOKS).glob("*.py"))}
    for name in only:
        one_of("chapter", name, sources)
    valid = {p for name in only or sources for p in chapters.parameters_of(sources[name])}
    for name in parameters:
        one_of("notebook parameter", name, sorted(valid))

    tree = root
    if profile == "quick" or parameters:
        tree = root / "_build/variant"
        shutil.rmtree(tree, ignore_errors=True)
        executed = (str(layout.CHAPTERS),) if only and (root / layout.CHAPTERS).exists() else ()
        layout.copy((*layout.PAGES, *executed), root, tree)

    work = {}
    # The longest go first, so that no core is left waiting for one at the end.
    for name, source in sorted(sources.items(), key=lambda item: -item[1].stat().st_size):
        chapter = tree / layout.CHAPTERS / f"{name}.ipynb"
        if tree == root and chapter.exists() and chapters.was_edited(chapter):
            print(f"keeping your edits in {chapter}; delete it to rebuild it from {source}")
        elif not only or name in only or not chapter.exists():
            work[source] = chapter
    with ProcessPoolExecutor(jobs, get_context("spawn"), _configure, (profile,)) as pool:
        futures = [
            pool.submit(chapters.execute, *paths, root, profile == "quick", parameters)
            for paths in work.items()
        ]
        try:
            for future in tqdm(as_completed(futures), "executing", len(futures), unit="notebook"):
                future.result()
        finally:
            pool.shutdown(cancel_futures=True)
    render(tree, root)
    print(f"the book is at {root / '_build/html/index.html'}")


def _configure(profile: str) -> None:
    os.environ.update(RBDS_PROFILE=profile, OMP_NUM_THREADS="1")


def render(tree: Path, destination: Path) -> None:
    """Turn executed chapters into `destination/_build/html`. Any warning fails the build."""
    for stale in ("html", ".doctrees", "jupyter_execute"):
        shutil.rmtree(destination / "_build" / stale, ignore_errors=True)
    command = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()", "build"]
    options = ["--path-output", str(destination), "-W", "-n", "--keep-going", "--all", "-q"]
    done = subprocess.run([*command, str(tree), *options], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"the site did not build:\n{done.stderr}")
