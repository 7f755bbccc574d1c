"""Building a small book with the command."""

import hashlib
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import nbformat
import pytest

from rbds.cli import main
from rbds.experiments import catalogue, runner
from rbds.experiments.pool import process_pool
from rbds.report import build, chapters, layout, page, paths

NOTEBOOK = """# %% [markdown]
# # A title

# %% tags=["parameters"]
seed = 0

# %%
from rbds.experiments import catalogue
from rbds.report import page

print(seed, page.result(catalogue.mala("quartic", seed))["run"]["settings"]["transitions"])
page.claim(False, "pigs fly")
"""

# What `page.claim` shows, without the seconds that importing `page` takes.
FAILING = """# %% [markdown]
# # Failing

# %% tags=["parameters"]
seed = 0

# %%
display("a note", metadata={"failed_claim": "pigs fly"})
"""
TOC = "format: jb-book\nroot: book/chapters/index\n"


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.fixture
def book(tmp_path, root):
    folder = tmp_path / "Zoë's [book] {0} $a"
    paths.copy(["_config.yml", "book/references.bib"], root, folder)
    shutil.copytree(root / "book/static", folder / "book/static")
    write(folder, {"_toc.yml": TOC, "notebooks/index.py": NOTEBOOK, "README.md": "In no contents."})
    return folder


@pytest.fixture(autouse=True)
def in_process(monkeypatch):
    """Spare each build a new process, and put back the environment that a chapter sets."""
    monkeypatch.setattr(build, "process_pool", lambda jobs: ThreadPoolExecutor(1))
    with patch.dict(os.environ):
        yield


@pytest.fixture
def no_site(monkeypatch):
    monkeypatch.setattr(build, "render", lambda *_, **__: None)


def test_a_quick_build_names_and_trains_what_it_lacks_and_says_that_it_is_quick(
    book, tmp_path, monkeypatch, capfd
):
    key = catalogue.quick(catalogue.mala("quartic")).key
    write(book, {f"_build/quick-results/{key}.json": "{"})
    broken = {"argv": ["no-such-python"], "display_name": "Another", "language": "python"}
    write(tmp_path, {"jupyter/kernels/python3/kernel.json": json.dumps(broken)})
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setattr(build, "process_pool", process_pool)  # as the command really runs
    assert main(["book", str(book), "--profile", "quick", "--set", "seed=3"]) == 0
    assert f"{key}.json is damaged, and will be trained again" in capfd.readouterr().err
    html = (book / "_build/html/book/chapters/index.html").read_text("utf-8")
    assert "<strong>quick</strong>" in html
    assert "3 20" in html
    assert page.UNSUPPORTED in html
    assert not (book / paths.CHAPTERS).exists()
    assert not (book / paths.RESULTS).exists()


def test_an_unchanged_chapter_gives_no_diff_and_an_edited_one_is_kept(book, no_site):
    source = """# %%
import sys

print(1, flush=True)
print("a progress bar", file=sys.stderr, flush=True)
print(set("abcdefgh"))
"""
    chapter = book / paths.CHAPTERS / "index.ipynb"
    versions = set()
    for content in (source, "\ufeff" + source.replace("\n", "\r\n")):
        write(book, {"notebooks/index.py": content})
        build.build(book)
        versions.add(chapter.read_bytes())
    assert len(versions) == 1
    assert len(nbformat.read(chapter, 4).cells[0].outputs) == 1
    edited = versions.pop().replace(b"print(1", b"print(2")
    chapter.write_bytes(edited)
    build.build(book)
    assert chapter.read_bytes() == edited


def test_a_chapter_of_f549e1c_counts_as_edited_only_if_a_cell_differs(tmp_path):
    chapter = tmp_path / "chapter.ipynb"
    released = {"rbds_cells": hashlib.sha256(b"a\nb\0c").hexdigest(), "rbds_code": "any"}
    for last, is_edited in (("c", False), ("d", True)):
        cells = [{"source": ["a\n", "b"]}, {"source": last}]
        chapter.write_text(json.dumps({"cells": cells, "metadata": released}), "utf-8")
        assert chapters.was_edited(chapter) == is_edited


def test_every_failure_is_named_and_stops_the_build(book, no_site, capsys):
    sources = {"index": FAILING, "broken": "# %%\n1 / 0", "latin": b"# caf\xe9", "sound": "# %%\n1"}
    write(book, {f"notebooks/{name}.py": source for name, source in sources.items()})
    assert main(["book", str(book)]) == 1
    errors = capsys.readouterr().err
    assert "index.py was not written: the runs do not bear out that pigs fly" in errors
    assert "broken.py was not written: this cell failed:\n1 / 0" in errors
    assert "latin.py was not written: 'utf-8' codec can't decode" in errors
    assert [path.stem for path in (book / paths.CHAPTERS).iterdir()] == ["sound"]


@pytest.mark.parametrize(
    "command", [["book", "--lenient"], ["reproduce", "--lenient"], ["book", "--set", "seed=1"]]
)
def test_a_claim_may_fail_if_the_reader_says_so(book, no_site, monkeypatch, command):
    monkeypatch.setattr(runner, "reproduce", lambda *_: None)
    write(book, {"notebooks/index.py": FAILING})
    assert main([command[0], str(book), *command[1:]]) == 0
    assert len(list(book.glob("**/index.ipynb"))) == 1


def test_only_executes_the_named_chapters_and_those_that_are_missing(book, no_site):
    write(book, {f"notebooks/{name}.py": "# %%\n'old'" for name in ("index", "named")})
    build.build(book)
    write(book, {f"notebooks/{name}.py": "# %%\n'new'" for name in ("index", "named", "missing")})
    build.build(book, only=["named"])
    built = {p.stem: nbformat.read(p, 4).cells[0].source for p in book.glob("book/chapters/*")}
    assert built == {"index": "'old'", "named": "'new'", "missing": "'new'"}


def test_a_folder_with_sources_from_an_older_release_still_builds(
    book, tmp_path, monkeypatch, capfd
):
    monkeypatch.setattr(paths, "packaged", lambda: book)
    pages = "chapters:\n- file: book/chapters/old\n- file: book/pages/goes\n"
    write(book, {"_toc.yml": TOC + pages, "notebooks/old.py": "", "book/pages/goes.md": "# Goes"})
    mine = layout.open_book(tmp_path / "mine")
    edits = {
        "_toc.yml": f"{TOC}{pages}# my note",
        "notebooks/index.py": FAILING,
        "notebooks/old.py": "# %%\nimport a_module_that_has_gone",
    }
    write(mine, edits)

    (book / "book/pages/goes.md").unlink()
    write(book, {"_toc.yml": TOC, "notebooks/index.py": "# new", "notebooks/old.py": "# new"})
    assert main(["book", str(mine)]) == 0
    assert "<h1>Failing" in (mine / "_build/html/book/chapters/index.html").read_text("utf-8")
    errors = capfd.readouterr().err
    assert "a_module_that_has_gone" in errors
    assert "book/pages/goes" in errors
    assert all((mine / name).read_text("utf-8") == text for name, text in edits.items())


def test_a_warning_fails_the_site_and_names_its_file(book, capfd):
    write(book, {"_toc.yml": "format: jb-book\nroot: index\n", "index.md": "# A\n\n[b](gone.md)"})
    with pytest.raises(RuntimeError, match="the site did not build"):
        build.render(book, book)
    assert f"{book / 'index.md'}:3" in capfd.readouterr().err


@pytest.mark.parametrize("content", [b"", b'{"cells": [{"sou', b"[]", b"\xff"])
def test_a_damaged_chapter_is_named_and_left_alone(book, capsys, content):
    write(book, {"book/chapters/index.ipynb": content})
    assert main(["book", str(book)]) == 1
    assert "index.ipynb is damaged" in capsys.readouterr().err
    assert (book / "book/chapters/index.ipynb").read_bytes() == content


@pytest.mark.parametrize(
    ("arguments", "listed"),
    [
        (["book", "--set", "sead=1"], "seed"),
        (["book", "--only", "indx"], "index"),
        (["reproduce", "--only", "ring"], "table2"),
    ],
)
def test_unknown_names_list_the_valid_ones(book, capsys, arguments, listed):
    assert main([arguments[0], str(book), *arguments[1:]]) == 1
    assert listed in capsys.readouterr().err.partition("choose from")[2]


def test_chapters_match_their_sources_and_their_claims_hold(root):
    sources = sorted((root / paths.NOTEBOOKS).glob("*.py"))
    assert len(sources) > 20
    for source in sources:
        chapter = root / paths.CHAPTERS / f"{source.stem}.ipynb"
        executed, written = nbformat.read(chapter, 4), chapters.prepared(source)
        assert [c.source for c in executed.cells] == [c.source for c in written.cells], (
            "run make book"
        )
        assert page.UNSUPPORTED not in chapter.read_text("utf-8"), chapter.name
