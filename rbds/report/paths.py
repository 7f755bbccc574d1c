"""Where the book's files are, in its folder and in the package."""

import glob
from collections.abc import Iterable, Iterator
from pathlib import Path

import rbds
from rbds.tools.files import write_atomically

NOTEBOOKS = "notebooks"
CHAPTERS = "book/chapters"
RESULTS = "book/results"
LOCAL_RESULTS = "book/local-results"
LOOSE_RESULTS = "rbds-results"  # beside a notebook that is in no book
BENCHMARK = "book/benchmark.json"
CALLS = "book/calls.json"
TOC = "_toc.yml"
MANIFEST = ".rbds-manifest.json"

# The store of each profile. Token runs never mix with the real results.
STORES = {"full": RESULTS, "quick": "_build/quick-results"}


def packaged() -> Path:
    """The sources that came with the package: in a wheel beside it, in a checkout above it."""
    above = Path(rbds.__file__).resolve().parents[1]
    return above if is_book(above) else above / "rbds_book"


def is_book(folder: Path) -> bool:
    """Whether the folder has notebooks and a table of contents."""
    return (folder / TOC).exists() and (folder / NOTEBOOKS).is_dir()


def enclosing_book() -> Path | None:
    """The book that the working directory belongs to. A downloaded notebook is in none."""
    here = Path.cwd()
    return next(filter(is_book, [here, *here.parents]), None)


def files_in(root: Path, pattern: str = "*") -> Iterator[str]:
    """The files that match the pattern, or lie in a folder that does, as paths from `root`.

    It leaves out what is hidden or generated, and any virtual environment.
    """
    for path in root.glob(pattern):
        name = path.relative_to(root).as_posix()
        is_environment = (path / "pyvenv.cfg").exists() or (path / "conda-meta").exists()
        if is_environment or path.name.startswith((".", "__pycache__", "_build")):
            continue
        if path.is_dir():
            yield from files_in(root, f"{glob.escape(name)}/*")
        else:
            yield name


def copy(names: Iterable[str], source: Path, destination: Path) -> None:
    """Copy files, keeping their relative paths."""
    for name in names:
        path = destination / name
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, (source / name).read_bytes())
