"""Where the book's files are, and how an installed package lays them out."""

import shutil
from pathlib import Path

import rbds

NOTEBOOKS, CHAPTERS, BENCHMARK = (
    Path("notebooks"),
    Path("book/chapters"),
    Path("book/benchmark.json"),
)
PAGES = ("_config.yml", "book/pages", "book/static", "book/references.bib", "_toc.yml")
_SOURCES = ("notebooks", "book/results", str(BENCHMARK), *PAGES)  # the last marks a whole book


def _packaged() -> Path:
    """The sources that came with the package: in a wheel beside it, in a checkout above it."""
    above = Path(rbds.__file__).resolve().parents[1]
    return above if (above / "_toc.yml").exists() else above / "rbds_book"


def copy(names: tuple[str, ...], source: Path, destination: Path) -> None:
    """Copy files and folders, keeping their relative paths."""
    for name in names:
        (destination / name).parent.mkdir(parents=True, exist_ok=True)
        if (source / name).is_dir():
            skipped = shutil.ignore_patterns(".*", "__pycache__")
            shutil.copytree(source / name, destination / name, ignore=skipped, dirs_exist_ok=True)
        else:
            shutil.copyfile(source / name, destination / name)


def open_book(folder: Path) -> Path:
    """The book in `folder`. An empty folder gets the sources; a book's own are never touched."""
    folder = folder.resolve()
    if (folder / "_toc.yml").exists() and (folder / NOTEBOOKS).is_dir():
        return folder
    visible = [path for path in folder.glob("[!.]*") if not (path / "pyvenv.cfg").exists()]
    if visible:
        raise FileExistsError(
            f"{folder} is neither the book's folder nor empty (it holds {visible[0].name}). "
            "Name a new folder, as in: rbds book my-book"
        )
    copy(_SOURCES, _packaged(), folder)
    print(f"laid out the book's sources in {folder}")
    return folder


def enclosing_book() -> Path:
    """The book that the working directory belongs to."""
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / "_toc.yml").exists():
            return folder
    raise FileNotFoundError(
        "run this notebook from inside the book's folder; `rbds book` makes one"
    )


def results_folder(root: Path, profile: str) -> Path:
    """The store of a profile. The quick one never mixes with the real results."""
    return root / ("book/results" if profile == "full" else "_build/quick-results")
