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
_ALWAYS_RESTORED = (paths.BENCHMARK, paths.CALLS, "book/references.bib", "_config.yml", paths.TOC)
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
        # Version 0.1.0 wrote no manifest. If no file is as that version gave it, this is someone
        # else's book, and we change nothing.
        given = json.loads(_FIRST_RELEASE.read_bytes())
        if any(content_hash(folder / name) == given[name] for name in given):
            _refresh(folder, given)
    elif any(paths.files_in(folder)):
        other = next(paths.files_in(folder))
        raise FileExistsError(
            f"{folder} is neither the book's folder nor empty (it holds {other}). "
            "Name a new folder, as in: rbds book my-book"
        )
    else:
        _write_manifest(folder, {}, [])  # so that an interrupted first run can resume
        _refresh(folder, {})
    return folder


def kept_sources(folder: Path) -> list[str]:
    """The files that the reader has edited, and that the package has since changed or dropped."""
    return _manifest(folder)["kept"]


def _manifest(folder: Path) -> dict:
    """The stored manifest. If it is lost or damaged, any file in doubt counts as the reader's."""
    return sealed.read(folder / paths.MANIFEST, "manifest") or {"given": {}, "kept": []}


def _write_manifest(folder: Path, given: dict[str, str | None], kept: list[str]) -> None:
    sealed.write(folder / paths.MANIFEST, "manifest", {"given": given, "kept": kept})


def _refresh(folder: Path, given: dict[str, str | None]) -> None:
    """Merge three versions of each file: the one that was `given`, the package's and the reader's.

    Where the package has changed a file and the reader has not, we replace or remove it. Where both
    have, hers is kept. A version that does not exist has the hash None.
    """
    package = paths.packaged()
    given = dict(given)
    names = [name for part in _FOLDERS + _ALWAYS_RESTORED for name in paths.files_in(package, part)]
    incoming = []
    kept = []
    for name in sorted({*names, *given}):
        old = given.get(name)
        new = content_hash(package / name)
        local = content_hash(folder / name)
        must_restore = local is None and name in _ALWAYS_RESTORED
        if new == old and not must_restore:
            continue  # there is nothing new to give, so even a deleted file stays deleted

        # A run's record says which code made it, so a kept one cannot mislead, and is not named.
        # Nor is one ever removed, since a notebook of the reader's may need it.
        is_record = name.startswith(paths.RESULTS)
        if local not in (None, old, new):
            if not is_record:
                kept.append(name)
            continue
        if new is not None:
            incoming.append(name)
        elif not is_record:
            (folder / name).unlink(missing_ok=True)
        given[name] = new

    paths.copy(incoming, package, folder)
    _write_manifest(folder, given, kept)
    if incoming:
        print(f"wrote {len(incoming)} of the book's sources to {folder}")
    for name in kept:
        print(f"keeping your {folder / name}, which the package has since changed or dropped")
    if kept:
        print("move a file away to follow the package")
