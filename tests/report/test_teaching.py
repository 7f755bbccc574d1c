"""What every chapter owes its reader."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from rbds.experiments import catalogue
from rbds.report import chapters, verdicts

ROOT = Path(__file__).resolve().parents[2]
SOURCES = sorted((ROOT / "notebooks").glob("*.py"))
METHOD, _, _, _, MANUAL, _ = (
    [ROOT / f"notebooks/{Path(entry['file']).name}.py" for entry in part["chapters"]]
    for part in yaml.safe_load((ROOT / "_toc.yml").read_bytes())["parts"]
)


def is_folded(cell):
    return bool({"hide-input", "remove-input", "remove-cell"} & set(cell.metadata.get("tags", ())))


def undefined_names(code):
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--select=F821", "-"]
    found = subprocess.run(command, input=code, capture_output=True, encoding="utf-8")
    return re.findall(r"Undefined name `(\w+)`", found.stdout)


def lint(source):
    """Each rule of style that the chapter breaks."""
    cells = chapters.prepared(source).cells
    prose = [cell.source for cell in cells if cell.cell_type == "markdown"]
    visible = "\n".join(c.source for c in cells if c.cell_type == "code" and not is_folded(c))
    if source.stem != "index" and source not in MANUAL:
        if "What you need" not in "".join(prose[:2]):
            yield "it does not say what the reader needs"
        if re.findall(r"^## (.*)", prose[-1], re.MULTILINE)[-2:] != ["Recap", "Further reading"]:
            yield "it does not end with a recap and further reading"
    if re.search(r"^ *(assert |page\.claim)", visible, re.MULTILINE):
        yield "a check is not folded away"
    for name in undefined_names(visible):
        yield f"a visible cell uses {name} from a folded one"


def test_the_chapters_keep_the_books_style():
    assert [f"{source.stem}: {fault}" for source in SOURCES for fault in lint(source)] == []


def test_the_lint_finds_each_kind_of_fault(tmp_path):
    source = tmp_path / "bad.py"
    text = '# %% [markdown]\n# # Bad\n\n# %% tags=["hide-input"]\nx = 1\n\n# %%\nassert x'
    source.write_text(text, "utf-8")
    assert len(list(lint(source))) == 4


def test_the_other_sampler_takes_fewer_words_than_the_papers_method():
    def words(sources):
        cells = (cell for source in sources for cell in chapters.prepared(source).cells)
        return sum(len(cell.source.split()) for cell in cells if cell.cell_type == "markdown")

    assert words([*MANUAL, ROOT / "notebooks/which_sampler.py"]) < words(METHOD)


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
        return [{"boxed": dict.fromkeys(("g_rad", "e_cov", "w1"), error)} for error in errors]

    monkeypatch.setitem(catalogue.ABLATIONS, "narrow", {"width": 8})
    monkeypatch.setattr(verdicts, "results", results)
    monkeypatch.setattr(verdicts, "floor", lambda name: np.full(3, 0.01))
    assert verdicts.effect("rings", "narrow") == "worse"
    assert verdicts.effect("rings", "no replay") == "unclear"
    assert np.isnan(verdicts.table_4("rings", "narrow").printed_score)


def test_the_executed_chapters_are_small():
    assert 1e6 < sum(path.stat().st_size for path in (ROOT / "book/chapters").iterdir()) < 20e6
