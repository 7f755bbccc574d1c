"""Executing the notebooks and building the site."""

import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any

from tqdm import tqdm

from rbds.experiments.pool import process_pool
from rbds.report import chapters, layout, paths
from rbds.tools.checks import one_of


def build(
    root: Path,
    profile: str = "full",
    only: Sequence[str] = (),
    parameters: dict[str, Any] | None = None,
    jobs: int | None = None,
    lenient: bool = False,
) -> None:
    """Execute the notebooks, and render the site into `_build/html`.

    With `only`, just those notebooks run, and any that have no chapter yet. A `page.claim` that
    fails is an error, unless `lenient`. A quick build, or one with `parameters`, is always lenient.
    It works on a copy in `_build/variant`, and leaves `book/chapters` alone.
    """
    parameters = parameters or {}
    sources = {path.stem: path for path in sorted((root / paths.NOTEBOOKS).glob("*.py"))}
    for name in only:
        one_of("chapter", name, sources)
    chosen = set(only or sources)
    for name in parameters:
        valid = {known for stem in chosen for known in chapters.parameters_of(sources[stem])}
        one_of("notebook parameter", name, sorted(valid))

    tree = root
    if profile == "quick" or parameters:
        tree = root / "_build/variant"
        shutil.rmtree(tree, ignore_errors=True)
        paths.copy(paths.files_in(root), root, tree)
        lenient = True

    work = {}
    for name, source in sources.items():
        chapter = tree / paths.CHAPTERS / f"{name}.ipynb"
        if tree == root and chapter.exists() and chapters.was_edited(chapter):
            print(f"keeping your edits in {chapter}; delete it to rebuild it from {source}")
        elif name in chosen or not chapter.exists():
            work[source] = chapter

    # A notebook kept from an older release may not fit today's package. It must not stop the rest.
    kept = [root / name for name in layout.kept_sources(root)]
    must_stop = False
    with process_pool(jobs) as pool:
        futures = {}
        # The longest go first, so that no core is left waiting for one at the end.
        for source in sorted(work, key=lambda path: -path.stat().st_size):
            options = profile, parameters, lenient or source in kept
            futures[pool.submit(chapters.execute, source, work[source], *options)] = source
        for future in tqdm(as_completed(futures), "executing", len(futures), unit="notebook"):
            source = futures[future]
            error = future.exception()
            if error:
                tqdm.write(f"the chapter of {source} was not written: {error}", sys.stderr)
                must_stop |= source not in kept
    if must_stop:
        raise RuntimeError("the site was not built, because of the errors above")
    # A reader's own files may link to a page that has gone, which should not cost her the site.
    is_readers_folder = (root / paths.MANIFEST).exists()
    render(tree, root, strict=not is_readers_folder)
    print(f"the book is at {root / '_build/html/index.html'}")


def render(tree: Path, destination: Path, strict: bool = True) -> None:
    """Turn executed chapters into `destination/_build/html`. If `strict`, a warning is an error."""
    print("rendering the site", file=sys.stderr)
    for stale in ("html", ".doctrees", "jupyter_execute"):
        shutil.rmtree(destination / "_build" / stale, ignore_errors=True)
    program = "from jupyter_book.cli.main import main; main()"
    command = [sys.executable, "-X", "utf8", "-c", program, "build", str(tree)]
    command += ["--path-output", str(destination), "--nitpick", "--quiet"]
    if strict:
        command += ["--warningiserror", "--keep-going"]
    if subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
        raise RuntimeError("the site did not build, because of the errors above")
