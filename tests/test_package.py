"""The package as a whole: its examples, its command and its wheel."""

import doctest
import math
import os
import re
import subprocess
import sys
import types
import zipfile

import pytest
import torch
import xarray
from hatchling.builders.wheel import WheelBuilder

import rbds
from rbds.tools.extras import require


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-X", "utf8", "-c", code],
        capture_output=True,
        encoding="utf-8",
        check=True,
        **options,
    ).stdout


@pytest.mark.parametrize(
    "function", [rbds.sample, rbds.fit, rbds.paper.fit, rbds.mended.fit, rbds.bsde.fit]
)
def test_docstring_examples_run(function):
    (example,) = doctest.DocTestFinder().find(function)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_the_readmes_lines_run_and_are_right(root, capsys):
    names = {"rbds": rbds, "log_pi": lambda x: (2 * x[:, 0]).cosh().log() - (x**2).sum(1) / 2}
    readme = (root / "README.md").read_text("utf-8")
    blocks = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    for block in blocks[1:]:  # the book's front page runs the first, and checks its constant
        exec(block, names)
    assert names["decay"].names == ("size", "lifetime") and names["decay"].log_z_se < 0.01
    assert "mcse_mean" in capsys.readouterr().out
    draws = names["ours"].sample(2000, seed=0)
    assert abs(draws.log_z - (2 + math.log(2 * math.pi))) < 4 * draws.log_z_se


def test_help_does_not_import_torch():
    code = "import sys, rbds.cli; rbds.cli._parser().format_help(); print('torch' in sys.modules)"
    assert python(code) == "False\n"


def test_a_missing_extra_says_how_to_install_it():
    with pytest.raises(ImportError, match=r'pip install "\.\[cluster\]"'):
        require("cluster", "no_such_module")


def test_names_with_a_slash_reach_arviz_1(monkeypatch):
    def from_dict(groups):  # ArviZ 1 builds this tree, and it is the tree that refuses a slash
        variables = {name: (("chain", "draw"), x) for name, x in groups["posterior"].items()}
        return xarray.DataTree.from_dict({"posterior": xarray.Dataset(variables)})

    newer = types.SimpleNamespace(__version__="1.3.0", __spec__=rbds.__spec__, from_dict=from_dict)
    monkeypatch.setitem(sys.modules, "arviz", newer)
    draws = rbds.Draws(torch.tensor([[1.0, 2.0]]), torch.zeros(1), ("m/s", "m_s"))
    with pytest.warns(UserWarning, match="'m/s' is 'm_s_'"):
        posterior = draws.to_arviz()["posterior"]
    assert {name: posterior[name].item() for name in posterior} == {"m_s_": 1, "m_s": 2}


def test_the_wheel_fits_without_extras_and_lays_out_the_book(root, tmp_path):
    (wheel,) = WheelBuilder(str(root)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "Zoë's [site] {0}")
    code = """
import sys, pathlib
sys.modules.update(dict.fromkeys(["scipy", "matplotlib", "pandas", "IPython", "arviz", "nbformat"]))
import rbds, rbds.report.layout
rbds.fit(lambda x: -(x * x).sum(1), 2, progress=False).sample(99).summary()
for _ in range(2):
    source = rbds.report.layout.open_book(pathlib.Path("mine")) / "notebooks/rings.py"
    source.write_bytes(source.read_bytes() + b"# edit")
print(rbds.__file__)
"""
    printed = python(code, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)})
    assert str(site) in printed
    assert (tmp_path / "mine/notebooks/rings.py").read_bytes().endswith(b"# edit# edit")
    assert len(list(tmp_path.glob("mine/book/results/*.json"))) > 300
