"""What a page stores, and what it shows."""

import pytest

from rbds.experiments import catalogue
from rbds.experiments.methods import execute
from rbds.experiments.store import Store
from rbds.report import page, paths

STORED = catalogue.quick(catalogue.mala("quartic"))
OWN = STORED._replace(seed=1)


@pytest.fixture(autouse=True)
def book(empty_book, monkeypatch):
    monkeypatch.chdir(empty_book)
    monkeypatch.setattr(page, "_catalogued", lambda: {STORED.key})
    monkeypatch.setattr(page, "_varied", False)
    return empty_book


@pytest.fixture
def shown(monkeypatch):
    """The text and the metadata of all that the page displays."""
    outputs = []
    monkeypatch.setattr(
        page, "display", lambda note, metadata: outputs.append((note.data, metadata))
    )
    return outputs


def test_a_run_outside_the_catalogue_has_its_own_store(book):
    assert page.results([STORED, OWN]) == page.results([STORED, OWN])
    for folder, run in ((paths.RESULTS, STORED), (paths.LOCAL_RESULTS, OWN)):
        assert [path.stem for path in (book / folder).glob("*.json")] == [run.key]


def test_a_failed_claim_stops_a_build_until_the_page_has_a_run_of_its_own(shown):
    page.result(STORED)
    page.claim(True, "fish swim")
    page.claim(False, "pigs fly")
    page.result(OWN)
    page.claim(False, "pigs fly")
    note = f"**{page.UNSUPPORTED}:** it says that pigs fly."
    assert shown == [(note, {"failed_claim": "pigs fly"}), (note, {})]


def test_outside_a_book_the_packages_records_are_read_and_never_written(
    book, root, tmp_path_factory, monkeypatch
):
    stored = page.result(STORED)
    paths.copy([paths.BENCHMARK], root, book)
    monkeypatch.setattr(paths, "packaged", lambda: book)
    monkeypatch.chdir(downloads := tmp_path_factory.mktemp("Downloads"))
    (downloads / paths.TOC).touch()  # of some other book
    assert page.result(STORED) == stored and page.benchmark()["races"]
    assert not (downloads / paths.LOOSE_RESULTS).exists()

    Store(book / paths.RESULTS).path(STORED).unlink()
    before = set(book.rglob("*"))
    trained = page.results([STORED, OWN])
    assert page.results([STORED, OWN]) == trained and set(book.rglob("*")) == before
    assert len(list((downloads / paths.LOOSE_RESULTS).iterdir())) == 2


def test_a_readers_record_from_the_first_release_is_still_read(book):
    Store(book / paths.RESULTS).write(OWN, record := execute(OWN))
    assert page.result(OWN) == record and not (book / paths.LOCAL_RESULTS).exists()


def test_another_releases_benchmark_is_named(book):
    (book / "book").mkdir()
    (book / paths.BENCHMARK).write_bytes(b'{"format": 9}')
    with pytest.raises(ValueError, match=r"benchmark\.json is another release's"):
        page.benchmark()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0, "0"),
        (0.0996, "0.10"),
        (-1.0, "−1.0"),
        (12_345.0, "12,000"),
        (2.5e-9, "2.5e−09"),
        (float("inf"), "diverged"),
    ],
)
def test_a_number_has_two_significant_digits(value, text):
    assert page.number(value) == text
