import nbformat
import pytest

from rbds.cli import main
from rbds.report import build, chapters, layout, page

NOTEBOOK = """# %% [markdown]
# # A title

# %% tags=["parameters"]
seed = 0

# %%
from rbds.experiments import catalogue
from rbds.report import page

print(seed, page.result(catalogue.mala("quartic", seed))["run"]["settings"]["transitions"])
"""


@pytest.fixture
def book(empty_book, root):
    layout.copy(("_config.yml", "book/static", "book/references.bib"), root, empty_book)
    (empty_book / "book/pages").mkdir()
    (empty_book / "_toc.yml").write_text("format: jb-book\nroot: book/chapters/index\n")
    (empty_book / "notebooks/index.py").write_text(NOTEBOOK)
    return empty_book


def test_a_quick_build_trains_from_nothing_and_says_that_it_is_quick(book):
    assert main(["book", str(book), "--profile", "quick", "--set", "seed=3"]) == 0
    html = (book / "_build/html/book/chapters/index.html").read_text()
    assert "<strong>quick</strong>" in html and "3 20" in html
    assert not (book / layout.CHAPTERS).exists() and not (book / "book/results").exists()


def test_an_unchanged_chapter_gives_no_diff_and_an_edited_one_is_kept(book, monkeypatch):
    monkeypatch.setattr(build, "render", lambda *_: None)
    (book / "notebooks/index.py").write_text("# %%\nprint(1)\n")
    chapter, versions = book / layout.CHAPTERS / "index.ipynb", set()
    for _ in range(2):
        build.build(book)
        versions.add(chapter.read_text())
    assert len(versions) == 1
    chapter.write_text(edited := versions.pop().replace("print(1)", "print(2)"))
    build.build(book)
    assert chapter.read_text() == edited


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


def test_a_folder_with_other_files_is_refused(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(FileExistsError, match="thesis"):
        layout.open_book(tmp_path)


def test_chapters_match_their_sources_and_their_claims_hold(root):
    sources = sorted((root / layout.NOTEBOOKS).glob("*.py"))
    assert len(sources) > 20
    for source in sources:
        chapter = root / layout.CHAPTERS / f"{source.stem}.ipynb"
        executed, written = nbformat.read(chapter, 4), chapters.prepared(source)
        assert [c.source for c in executed.cells] == [c.source for c in written.cells], (
            "run make book"
        )
        assert page.UNSUPPORTED not in chapter.read_text(), chapter.name
