"""What may import what."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter

import yaml

# Each may import only from the layers before its own.
LAYERS = [
    ["tools"],
    ["draws"],
    ["density"],
    ["mcmc"],
    ["bsde"],
    ["targets"],
    ["paper", "ladder"],
    ["mended", "baselines"],
    ["experiments", "migration"],
    ["bench", "report"],
    ["loading", "cli"],
    ["__main__"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported(path):
    """Every name of the package that a file imports, in a function or by a string too."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rbds"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node).startswith("import_module('rbds."):
            yield ast.unparse(node).split("'")[1]


def modules(root):
    paths = set((root / "rbds").rglob("*.py")) - {root / "rbds/__init__.py"}
    names = (".".join(path.relative_to(root).with_suffix("").parts) for path in paths)
    return dict(zip(names, paths, strict=True))


def test_imports_point_one_way(root):
    for name, path in modules(root).items():
        own = name.split(".")[1]
        for other in {name.split(".")[1] for name in imported(path)} - {own}:
            assert DEPTH[other] < DEPTH[own], path


def test_no_modules_import_each_other_in_a_circle(root):
    files = modules(root)
    graph = {
        name: {m for other in imported(path) for m in (other, other.rpartition(".")[0])} & {*files}
        for name, path in files.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(files)  # it raises at a circle


def test_no_chapter_on_the_paper_imports_the_other_sampler(root):
    parts = yaml.safe_load((root / "_toc.yml").read_bytes())["parts"]
    names = [entry["file"].split("/")[-1] for part in parts[:3] for entry in part["chapters"]]
    sources = [root / f"notebooks/{name}.py" for name in names if name != "which_sampler"]
    lines = {"import rbds", "rbds.load"}
    for source in sources:
        nodes = list(ast.walk(ast.parse(source.read_bytes())))
        lines |= {ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)}
        uses = (ast.unparse(n) for n in nodes if isinstance(n, ast.Attribute))
        lines |= {use for use in uses if use.startswith("rbds.") and use.count(".") == 1}
    program = [
        *sorted(lines, key=lambda line: line.startswith("rbds.")),
        "catalogue.select()",  # as any page that fetches a record does
        "import sys; sys.exit('rbds.ladder' in sys.modules)",
    ]
    assert (
        len(lines) > 40
        and not subprocess.run([sys.executable, "-c", "\n".join(program)]).returncode
    )
