"""What every chapter owes its reader."""

import re
from pathlib import Path

import numpy as np
import pytest

from rbds.experiments import catalogue
from rbds.report import chapters, verdicts

ROOT = Path(__file__).resolve().parents[2]
SOURCES = sorted((ROOT / "notebooks").glob("*.py"))
CHAPTERS = pytest.mark.parametrize(
    "source", [source for source in SOURCES if source.stem != "index"], ids=lambda path: path.stem
)


@CHAPTERS
def test_it_says_what_it_needs_and_ends_with_a_recap(source):
    prose = [c.source for c in chapters.prepared(source).cells if c.cell_type == "markdown"]
    assert "What you need" in prose[0] + prose[1]
    assert re.findall(r"^## (.*)", prose[-1], re.MULTILINE)[-2:] == ["Recap", "Further reading"]


@CHAPTERS
def test_asserts_are_folded_away(source):
    for cell in chapters.prepared(source).cells:
        folded = {"hide-input", "remove-input", "remove-cell"} & set(cell.metadata.get("tags", ()))
        assert folded or not re.search(r"^ *(assert |page\.claim)", cell.source, re.MULTILINE)


@pytest.mark.filterwarnings("ignore::rbds.ReliabilityWarning")
def test_the_visible_cells_of_build_on_run_alone_with_public_names(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    reference, names = (ROOT / "book/pages/api.md").read_text("utf-8"), {}
    for cell in chapters.prepared(ROOT / "notebooks/build_on.py").cells:
        if cell.cell_type == "code" and "remove-cell" not in cell.metadata.get("tags", ()):
            assert all(name in reference for name in re.findall(r"rbds(?:\.\w+)+", cell.source))
            exec(cell.source, names)
            names["train_steps"] = 2
            names.get("shared", {})["time_steps"] = 8
    assert len(names["table"]) == len(names["variants"]) > 1


def test_a_readers_ablation_is_judged_beside_the_papers(monkeypatch):
    def results(runs):  # the new variant has ten times the errors
        errors = [(1 + run.seed) * (10 if run.settings["width"] == 8 else 1) for run in runs]
        return [dict.fromkeys(("g_rad", "e_cov", "w1"), error) for error in errors]

    monkeypatch.setitem(catalogue.ABLATIONS, "narrow", {"width": 8})
    monkeypatch.setattr(verdicts, "results", results)
    monkeypatch.setattr(verdicts, "floor", lambda name: np.full(3, 0.01))
    assert verdicts.effect("rings", "narrow") == "worse"
    assert verdicts.effect("rings", "no replay") == "unclear"
    assert np.isnan(verdicts.table_4("rings", "narrow").printed_score)


def test_the_executed_chapters_are_small():
    assert 1e6 < sum(path.stat().st_size for path in (ROOT / "book/chapters").iterdir()) < 20e6
