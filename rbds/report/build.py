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

from rbds.experiments.runner import cores
from rbds.report import paths, refresh
from rbds.tools.checks import one_of, whole_number
from rbds.tools.extras import require


def require_tools() -> None:
    """Say how to install the book's tools if any is missing."""
    tools = "jupyter_book", "jupytext", "markdownify", "papermill", "vl_convert"
    require("book", *tools, "seaborn", "statsmodels")


def build(
    root: Path,
    profile: str = "full",
    only: Sequence[str] = (),
    parameters: dict[str, Any] | None = None,
    jobs: int | None = None,
    lenient: bool = False,
) -> None:
    """Execute the chapters named in `only`, or all, and render the site into `_build/html`.

    A quick build, or one with parameters, works on a copy and leaves `book/chapters` alone. With
    the stored settings a claim that fails is an error, unless `lenient`.
    """
    from rbds.report import chapters

    jobs = cores() if jobs is None else whole_number("jobs", jobs)
    parameters = parameters or {}
    sources = {path.stem: path for path in sorted((root / paths.NOTEBOOKS).glob("*.py"))}
    only = [name if name in sources else paths.MERGED.get(name, name) for name in only]
    for name in only:
        one_of("chapter", name, sources)
    valid = {p for name in only or sources for p in chapters.parameters_of(sources[name])}
    for name in parameters:
        one_of("notebook parameter", name, sorted(valid))

    variant = root / "_build/variant" if profile == "quick" or parameters else None
    if variant:
        shutil.rmtree(variant, ignore_errors=True)
        variant.mkdir(parents=True)

    work = {}
    kept = refresh.kept_sources(root)
    kept += [sources[name] for name in paths.MERGED if name in sources]  # in a clone too
    # The longest go first, so that no core is left waiting for one at the end.
    for name, source in sorted(sources.items(), key=lambda item: -item[1].stat().st_size):
        chapter = paths.CHAPTERS / f"{name}.ipynb"
        exists = (root / chapter).exists()
        if exists and not variant and chapters.was_edited(root / chapter):
            print(f"keeping your edits in {root / chapter}; delete it to rebuild it from {source}")
            if refresh.was_laid_out(root):
                kept.append(root / chapter)
        elif not only or name in only or not exists:
            work[source] = (variant or root) / chapter
    failed = {}
    with ProcessPoolExecutor(jobs, get_context("spawn"), _configure, (profile,)) as pool:
        options = (root, profile == "quick", parameters)
        futures = {
            pool.submit(
                chapters.execute, source, chapter, *options, lenient or source in kept
            ): source
            for source, chapter in work.items()
        }
        try:
            for future in tqdm(as_completed(futures), "executing", len(futures), unit="notebook"):
                failed[futures[future].stem] = future.result()
        finally:
            pool.shutdown(cancel_futures=True)
    if claims := [f"\n  {name}: {claim}" for name in sorted(failed) for claim in failed[name]]:
        raise RuntimeError(
            f"the runs do not bear out these claims, so their chapters were not written:"
            f"{''.join(claims)}\n"
            "Retraining on another processor can overturn a marginal claim. To build anyway, with "
            "a note on the page for each, run `rbds book` with --lenient"
        )
    render(root, root, variant, strict=not kept)
    print(f"the book is at {root / '_build/html/index.html'}")


def _configure(profile: str) -> None:
    os.environ.update(RBDS_PROFILE=profile, OMP_NUM_THREADS="1")


def render(tree: Path, destination: Path, variant: Path | None = None, strict: bool = True) -> None:
    """Turn executed chapters into `destination/_build/html`. If `strict`, a warning is an error.

    A reader's files from an older release may link to what has gone, so they call for less.
    """
    from rbds.report.staging import staged

    program = "from jupyter_book.cli.main import main; main()"
    options = ["--path-output", str(destination), "-n", "--all", "-q"]
    options += ["-W", "--keep-going"] if strict else []
    with staged(tree, destination / "_build", variant) as stage:
        for stale in ("html", ".doctrees", "jupyter_execute"):
            shutil.rmtree(destination / "_build" / stale, ignore_errors=True)
        command = [sys.executable, "-X", "utf8", "-c", program, "build", str(stage), *options]
        plain = os.environ | {"NO_COLOR": "1"}
        done = subprocess.run(
            command, capture_output=True, env=plain, encoding="utf-8", errors="replace"
        )
    complaints = done.stderr.replace(str(stage), str(tree))
    if done.returncode:
        raise RuntimeError(f"the site did not build:\n{complaints}")
    if complaints and not strict:
        print(
            f"the site has faults, which your kept files may cause:\n{complaints}", file=sys.stderr
        )
