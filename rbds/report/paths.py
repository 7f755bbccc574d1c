"""Where the book's files are, in its folder and in the package."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import rbds
from rbds.tools.files import write_atomically

NOTEBOOKS = Path("notebooks")
CHAPTERS = Path("book/chapters")
RESULTS = Path("book/results")
LOCAL_RESULTS = Path("book/local-results")
LOOSE_RESULTS = Path("rbds-results")  # beside a notebook that is in no book
BENCHMARK = Path("book/benchmark.json")
CALLS = Path("book/calls.json")
CONFIG = "_config.yml"
TOC = "_toc.yml"
# Chapters that a release had, and those that took them in. Their names and addresses lead there.
MERGED = {"shortcuts": "refined", "frugal": "refined", "harder_targets": "trust"}
PAGES = (CONFIG, "book/pages", "book/static", "book/references.bib", TOC)
# The last is written last, and so marks a whole book.
SOURCES = (*(path.as_posix() for path in (NOTEBOOKS, RESULTS, BENCHMARK, CALLS)), *PAGES)


def packaged() -> Path:
    """The sources that came with the package: in a wheel beside it, in a checkout above it."""
    above = Path(rbds.__file__).resolve().parents[1]
    return above if (above / TOC).exists() else above / "rbds_book"


def is_environment(folder: Path) -> bool:
    """Whether this is a virtual environment, which a reader may well keep beside the book."""
    return (folder / "pyvenv.cfg").exists() or (folder / "conda-meta").exists()


def files_in(root: Path, names: Iterable[str]) -> Iterator[str]:
    """The named files and those in the named folders, apart from what is hidden or generated."""
    for name in names:
        path = root / name
        if path.name.startswith(".") or path.name in ("__pycache__", "_build"):
            continue
        if path.is_file():
            yield name
        elif path.is_dir() and not is_environment(path):
            yield from files_in(root, sorted(f"{name}/{part.name}" for part in path.iterdir()))


def copy(names: tuple[str, ...], source: Path, destination: Path) -> None:
    """Copy files and folders, keeping their relative paths."""
    for name in files_in(source, names):
        (destination / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(destination / name, (source / name).read_bytes())
