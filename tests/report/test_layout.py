"""Laying out a folder and upgrading it, between two small releases."""

import itertools
import json
import os
import shutil

import pytest

from rbds.report import layout, paths

SHARED = {"_config.yml": "title: A\n", "notebooks/same.py": "1\n"}
CHANGING = ("_toc.yml", "notebooks/a.py", "book/pages/a.md", "book/results/a.json")
OLD = SHARED | {name: f"old {name}\n" for name in CHANGING}
OLD |= {"notebooks/gone.py": "2\n", "book/results/gone.json": "3\n"}
NEW = SHARED | {name: f"new {name}\n" for name in (*CHANGING, "notebooks/new.py")}
UPGRADED = NEW | {"book/results/gone.json": "3\n"}


def as_bytes(files):
    return {name: c.encode() if isinstance(c, str) else c for name, c in files.items()}


def write(folder, files):
    for name, content in as_bytes(files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def holds(folder, files):
    found = {p.relative_to(folder).as_posix(): p for p in folder.rglob("[!.]*") if p.is_file()}
    assert {name: path.read_bytes() for name, path in found.items()} == as_bytes(files)


@pytest.fixture
def install(tmp_path, monkeypatch):
    package = tmp_path / "package [1]"
    monkeypatch.setattr(paths, "packaged", lambda: package)

    def install(files):
        shutil.rmtree(package, ignore_errors=True)
        write(package, files)

    return install


@pytest.fixture(params=["laid out today", "laid out by f549e1c", "laid out with no manifest"])
def mine(request, root, tmp_path, install, monkeypatch):
    """A folder of the old release, once the new one is installed."""
    install(OLD)
    folder = layout.open_book(tmp_path / "my [book]")
    if request.param == "laid out by f549e1c":
        shutil.copy(root / "tests/fixtures/manifest-v1.json", folder / paths.MANIFEST)
    if request.param == "laid out with no manifest":
        hashes = {name: layout.content_hash(folder / name) for name in OLD}
        write(tmp_path, {"first.json": json.dumps(hashes)})
        monkeypatch.setattr(layout, "_FIRST_RELEASE", tmp_path / "first.json")
        (folder / paths.MANIFEST).unlink()
    install(NEW)
    return folder


def test_what_is_untouched_or_only_saved_again_is_refreshed(mine):
    write(mine, {"notebooks/a.py": "\ufeffold notebooks/a.py\r\n"})
    holds(layout.open_book(mine), UPGRADED)
    assert layout.kept_sources(mine) == []


def test_the_readers_work_is_kept_and_named(mine, capsys):
    outdated = ["notebooks/a.py", "notebooks/gone.py", "notebooks/new.py"]
    work = dict.fromkeys([*outdated, "book/results/a.json"], b"mine \xe9")
    own = {"notebooks/same.py": "4", "notebooks/own.py": "5", "book/chapters/gone.ipynb": "6"}
    write(mine, work | own)
    for _ in range(2):
        holds(layout.open_book(mine), UPGRADED | work | own)
        printed = capsys.readouterr().out
        assert all(f"keeping your {mine / name}" in printed for name in outdated)
        assert layout.kept_sources(mine) == outdated
    for name in work:
        (mine / name).unlink()
    holds(layout.open_book(mine), UPGRADED | own)
    assert layout.kept_sources(mine) == []


def test_a_deleted_source_stays_deleted_unless_the_book_needs_it(mine):
    for name in ("notebooks/same.py", "_config.yml"):
        (mine / name).unlink()
    for _ in range(2):
        layout.open_book(mine)
        assert not (mine / "notebooks/same.py").exists()
        assert (mine / "_config.yml").exists()


def test_a_checkout_is_left_alone(mine):
    sign = {"rbds/__init__.py": ""}
    write(mine, sign)
    holds(layout.open_book(mine), OLD | sign)


def test_someone_elses_book_is_left_alone(empty_book):
    holds(layout.open_book(empty_book), {"_toc.yml": ""})


def test_a_folder_with_other_files_is_refused_but_an_environment_is_no_obstacle(tmp_path, install):
    install(NEW)
    environment = {"env/pyvenv.cfg": ""}
    write(tmp_path / "a", environment | {"thesis.tex": ""})
    with pytest.raises(FileExistsError, match="thesis"):
        layout.open_book(tmp_path / "a")
    write(tmp_path / "b", environment)
    holds(layout.open_book(tmp_path / "b"), NEW | environment)


@pytest.mark.parametrize("start", [{}, OLD], ids=["lay-out", "refresh"])
def test_an_interruption_at_any_write_resumes(tmp_path, install, monkeypatch, start):
    def interrupt(_):
        if next(writes) == stop:
            raise KeyboardInterrupt

    for stop in itertools.count():
        folder = tmp_path / f"book-{stop}"
        writes = itertools.count()
        if start:
            install(start)
            layout.open_book(folder)
        install(NEW)
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", interrupt)
            try:
                layout.open_book(folder)
                break
            except KeyboardInterrupt:
                pass
        holds(layout.open_book(folder), UPGRADED if start else NEW)
    assert stop > 5


@pytest.mark.parametrize("damage", [lambda t: t[:50], lambda t: t.replace(b"a.py", b"b.py")])
def test_with_a_damaged_manifest_every_file_in_doubt_is_kept(tmp_path, install, damage):
    install(OLD)
    mine = layout.open_book(tmp_path / "mine")
    write(mine, {paths.MANIFEST: damage((mine / paths.MANIFEST).read_bytes())})
    install(NEW)
    holds(layout.open_book(mine), NEW | OLD)
    assert "notebooks/a.py" in layout.kept_sources(mine)


def test_a_newer_manifest_is_refused(mine):
    write(mine, {paths.MANIFEST: json.dumps({"format": 2})})
    with pytest.raises(ValueError, match=r"manifest\.json has a newer format"):
        layout.open_book(mine)
