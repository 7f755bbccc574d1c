"""Laying out the book's sources in a reader's folder, and refreshing them after an upgrade.

The folder's manifest has the hash of each file as the package gave it. A file that still has that
hash may be replaced. Any other holds the reader's work, and is never touched.
"""

import hashlib
import json
from pathlib import Path

from rbds.experiments import sealed
from rbds.report import paths

_FOLDERS = (paths.NOTEBOOKS, paths.RESULTS, "book/pages", "book/static")
_NEEDED = (paths.BENCHMARK, paths.CALLS, "book/references.bib", "_config.yml", paths.TOC)
_FIRST_RELEASE = Path(__file__).with_name("first_release.json")


def content_hash(path: Path) -> str | None:
    """A hash that other line ends or a byte-order mark do not change. None if there is no file."""
    if not path.exists():
        return None
    text = path.read_text("utf-8-sig", errors="replace")
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def open_book(folder: Path) -> Path:
    """The book in `folder`. An empty folder gets the sources, and gets them anew on an upgrade."""
    folder = folder.resolve()
    if (folder / "rbds/__init__.py").exists():  # a clone of the project, which git updates
        return folder
    if (folder / paths.MANIFEST).exists():
        _refresh(folder, _manifest(folder)["given"])
    elif paths.is_book(folder):
        # Version 0.1.0 wrote no manifest. A book with none of its files is someone else's.
        given = json.loads(_FIRST_RELEASE.read_bytes())
        if any(content_hash(folder / name) == given[name] for name in given):
            _refresh(folder, given)
    elif other := next(paths.files_in(folder), None):
        raise FileExistsError(
            f"{folder} is neither the book's folder nor empty (it holds {other}). "
            "Name a new folder, as in: rbds book my-book"
        )
    else:
        _write_manifest(folder, {}, [])  # so that an interrupted first run can resume
        _refresh(folder, {})
    return folder


def kept_sources(folder: Path) -> list[str]:
    """The reader's files that an upgrade passed over, though the package's version is another."""
    return _manifest(folder)["kept"]


def _manifest(folder: Path) -> dict:
    """The stored manifest. If it is lost or damaged, any file in doubt counts as the reader's."""
    return sealed.read(folder / paths.MANIFEST, "manifest") or {"given": {}, "kept": []}


def _write_manifest(folder: Path, given: dict[str, str | None], kept: list[str]) -> None:
    sealed.write(folder / paths.MANIFEST, "manifest", {"given": given, "kept": kept})


def _refresh(folder: Path, given: dict[str, str | None]) -> None:
    """Write the sources that are new, and replace or remove those that are old and untouched."""
    package = paths.packaged()
    names = [name for part in _FOLDERS + _NEEDED for name in paths.files_in(package, part)]
    incoming = []
    kept = []
    for name in sorted({*names, *given}):
        wanted = content_hash(package / name)
        found = content_hash(folder / name)
        is_record = name.startswith(paths.RESULTS)
        is_missed = found is None and name in _NEEDED
        if wanted == given.get(name) and not is_missed:
            continue  # there is nothing new to give, so even a deleted file stays deleted
        if found not in (None, wanted, given.get(name)):
            if not is_record:  # the store judges a record by its revision
                kept.append(name)
            continue
        if wanted is not None:
            incoming.append(name)
        elif (
            not is_record
        ):  # a notebook of the reader's may need a record that the book has dropped
            (folder / name).unlink(missing_ok=True)
        given[name] = wanted

    paths.copy(incoming, package, folder)
    _write_manifest(folder, given, kept)
    if incoming:
        print(f"wrote {len(incoming)} of the book's sources to {folder}")
    for name in kept:
        print(f"keeping your {folder / name}; move it away to get what the package has now")
