"""What a laid-out folder was given, so that an upgrade can tell what its reader has changed."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from rbds.experiments.run import digest
from rbds.report.text import read_text
from rbds.tools.files import write_atomically

FORMAT = 1
NAME = ".rbds-manifest.json"
_DIGITS = 12
_FIRST_RELEASE = Path(__file__).with_name("first_release.json")


def content_hash(path: Path) -> str | None:
    """A hash that saving with another encoding or line end keeps. None if there is no file."""
    if not path.exists():
        return None
    try:
        content = read_text(path).encode()
    except ValueError:  # an image, say
        content = path.read_bytes()
    return hashlib.sha256(content).hexdigest()[:_DIGITS]


@dataclass
class Manifest:
    """Files go by their POSIX paths within the book."""

    release: str = ""  # a hash of all the sources that the folder was last refreshed from
    given: dict[str, str] = field(default_factory=dict)  # each file's hash when it was written
    pending: dict[str, str] = field(default_factory=dict)  # what a refresh is about to write
    kept: list[str] = field(default_factory=list)  # edited, and then passed over by an upgrade

    def write(self, folder: Path) -> None:
        stored = {"format": FORMAT, "checksum": digest(asdict(self)), "manifest": asdict(self)}
        write_atomically(folder / NAME, f"{json.dumps(stored, indent=1)}\n".encode())


def read(folder: Path) -> Manifest | None:
    """The folder's manifest, with whatever an interrupted refresh wrote. None if it is unsound."""
    try:
        stored = json.loads(read_text(folder / NAME))
        newer = stored["format"] > FORMAT
        if not newer and stored["checksum"] != digest(stored["manifest"]):
            return None
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if newer:
        raise ValueError(f"{folder / NAME} has a newer format than this rbds reads: upgrade rbds")
    manifest = Manifest(**stored["manifest"])
    for name, planned in manifest.pending.items():
        if content_hash(folder / name) == planned:
            manifest.given[name] = planned
    return manifest


def of_first_release(folder: Path, records: Path) -> Manifest:
    """The manifest that version 0.1.0, which wrote none, would have left in `folder`."""
    hashes = json.loads(read_text(_FIRST_RELEASE))
    # A record names its own run, so its hash is enough to know it by.
    released = set(hashes["records"].split())
    found = {
        (records / p.name).as_posix(): content_hash(p)
        for p in (folder / records).glob("*")
        if p.is_file()
    }
    untouched = {name: value for name, value in found.items() if value and value in released}
    return Manifest(given=hashes["sources"] | untouched)
