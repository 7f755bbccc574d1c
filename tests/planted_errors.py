"""Do the tests notice a wrong answer? Plants one-line errors, one at a time, and finds out.

They are listed in `planted/`, with one file for each part of the package.
`make planted` runs them all, and `make planted ARGS=kernel` those whose file has that word in its
path. Each goes into a temporary copy of the package, where the test named with it must fail.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Error(NamedTuple):
    file: str  # under rbds/
    old: str
    new: str
    test: str  # under tests/


ERRORS = [
    Error(**entry)
    for path in sorted((ROOT / "tests/planted").glob("*.toml"))
    for entry in tomllib.loads(path.read_text("utf-8"))["errors"]
]

# The import is checked in the process that runs the tests, as an installed rbds could win.
_PYTEST = """
import pathlib, sys, pytest, rbds
if not pathlib.Path(rbds.__file__).parent.samefile("rbds"):
    sys.exit(f"imported {rbds.__file__}, which is not the copy")
sys.exit(pytest.main(["-qx", "-rf", "--tb=line", "--color=no", *sys.argv[1:]]))
"""


def planted(error: Error) -> str:
    """The text of the error's file, with the error in it."""
    text = (ROOT / "rbds" / error.file).read_text(encoding="utf-8")
    if (count := text.count(error.old)) != 1:
        raise ValueError(f"{error.old!r} must occur once in rbds/{error.file}, not {count} times")
    return text.replace(error.old, error.new)


def run(tests: list[str], error: Error | None = None) -> subprocess.CompletedProcess[str]:
    """Run tests on a fresh copy of the package, with the error if one is given."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for part in ("rbds", "tests"):
            shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("__pycache__"))
        for name in ("conftest.py", "pyproject.toml"):
            shutil.copy(ROOT / name, copy)
        if error:
            (copy / "rbds" / error.file).write_text(planted(error), encoding="utf-8")
        return subprocess.run(
            [sys.executable, "-c", _PYTEST, *(f"tests/{test}" for test in tests)],
            cwd=copy,
            env=os.environ | {"PYTHONPATH": folder, "OMP_NUM_THREADS": "1", "PYTHONUTF8": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )


def main(word: str = "") -> int:
    errors = [error for error in ERRORS if word in error.file]
    if not errors:
        sys.exit(f"no error is planted in a file with {word!r} in its path")
    clean = run(sorted({error.test for error in errors}))
    if clean.returncode:
        sys.exit(f"{clean.stdout}\nthe tests must pass before any error is planted")
    caught = 0
    for error in errors:
        result = run([error.test], error)
        # Python also exits with 1 when it crashes, and pytest when a fixture does.
        failed = result.returncode == 1 and f"FAILED tests/{error.test}" in result.stdout
        verdict = "caught" if failed else "BROKEN" if result.returncode else "SURVIVED"
        print(f"{verdict:8} {error.file}: {error.old!r} -> {error.new!r}", flush=True)
        if verdict == "BROKEN":
            print(result.stdout)
        caught += failed
    print(f"{caught} of {len(errors)} caught")
    return int(caught < len(errors))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
