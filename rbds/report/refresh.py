"""Bringing a laid-out folder up to the package's sources, and losing nothing of its reader's."""

import tomllib
from contextlib import suppress
from pathlib import Path

from rbds.experiments.run import digest
from rbds.report import executed, manifest, paths
from rbds.report.manifest import Manifest, content_hash
from rbds.report.text import read_text

_NAMED_RECORDS = 5


def is_checkout(folder: Path) -> bool:
    """Whether this is the project itself, whose sources are for git to update."""
    with suppress(OSError, ValueError, KeyError):
        if tomllib.loads(read_text(folder / "pyproject.toml"))["project"]["name"] == "reverse-bsde":
            return True
    return (folder / "rbds/__init__.py").exists()


def was_laid_out(folder: Path) -> bool:
    """Whether the package wrote this folder's sources, or began to."""
    if is_checkout(folder):
        return False
    if (folder / manifest.NAME).exists():
        return True
    given = manifest.of_first_release(folder, paths.RESULTS).given
    present = [(folder / name).exists() for name in given if _is_in(name, paths.NOTEBOOKS)]
    return sum(present) > len(present) / 2


def kept_sources(folder: Path) -> list[Path]:
    """The reader's edited sources that an upgrade passed over, records apart."""
    found = None if is_checkout(folder) else manifest.read(folder)
    kept = found.kept if found else []
    return [folder / name for name in kept if not _is_in(name, paths.RESULTS)]


def _is_in(name: str, part: Path) -> bool:
    return Path(name).parent == part


def _last_manifest(folder: Path) -> Manifest:
    if found := manifest.read(folder):
        return found
    if (folder / manifest.NAME).exists():
        print(f"{folder / manifest.NAME} is damaged; any source in doubt is kept as your own")
    return manifest.of_first_release(folder, paths.RESULTS)


def _remove_chapter_of(name: str, folder: Path) -> None:
    """A chapter goes with the notebook that gave it, unless it is edited or unreadable."""
    chapter = folder / paths.CHAPTERS / f"{Path(name).stem}.ipynb"
    with suppress(ValueError):
        if _is_in(name, paths.NOTEBOOKS) and chapter.exists() and not executed.was_edited(chapter):
            chapter.unlink()


def refresh(folder: Path) -> None:
    """Write the sources that are new, and replace or remove those that are old and untouched."""
    package = paths.packaged()
    last = _last_manifest(folder)
    ours = {n: content_hash(package / n) or "" for n in paths.files_in(package, paths.SOURCES)}
    theirs = {name: content_hash(folder / name) for name in ours | last.given}
    release = digest(ours)
    unfinished = theirs[paths.TOC] is None

    incoming = list[str]()
    dropped = list[str]()
    edited = list[str]()
    for name, found in theirs.items():
        given = last.given.get(name)
        wanted = ours.get(name)
        if found == wanted or (wanted is None and _is_in(name, paths.RESULTS)):
            continue
        if found is None:
            # What the reader deleted stays so, until there is another version of it to give.
            if wanted != given or unfinished or name in paths.SOURCES or name in last.kept:
                incoming.append(name)
        elif found != given:
            edited.append(name)
        else:
            (incoming if wanted else dropped).append(name)

    if incoming or dropped:
        folder.mkdir(parents=True, exist_ok=True)
        # A file that is absent must not pass for one that the reader deleted, if we stop halfway.
        absent = {name for name in incoming if theirs[name] is None}
        so_far = {name: value for name, value in last.given.items() if name not in absent}
        Manifest(last.release, so_far, {n: ours[n] for n in incoming}, last.kept).write(folder)
        for name in (*dropped, *incoming):
            _remove_chapter_of(name, folder)
        for name in dropped:
            (folder / name).unlink()
        paths.copy(tuple(incoming), package, folder)
        if unfinished:
            print(f"laid out the book's sources in {folder}")
        else:
            print(f"refreshed {folder}: {len(incoming)} files written, {len(dropped)} removed")

    kept = [name for name in edited if release != last.release or name in last.kept]
    given_now = ours | {name: last.given[name] for name in edited if name in last.given}
    if (now := Manifest(release, given_now, {}, kept)) != manifest.read(folder):
        now.write(folder)
    _name_kept(kept, folder)


def _name_kept(kept: list[str], folder: Path) -> None:
    records = [name for name in kept if _is_in(name, paths.RESULTS)]
    lines = [name for name in kept if name not in records[_NAMED_RECORDS:]]
    if unnamed := len(kept) - len(lines):
        lines.append(f"and {unnamed} more records, listed in {manifest.NAME}")
    if lines:
        print(
            f"keeping your versions of these files in {folder}, from before an upgrade. "
            "Move one away to get the package's:",
            *lines,
            sep="\n  ",
        )
