"""The chapter that writes the sampler from scratch must write the package's sampler."""

import ast
import re
from itertools import pairwise

import jupytext
import pytest
import torch

from rbds.bsde import Batch
from rbds.bsde.diffusion import Grid
from rbds.bsde.paths import log_noising
from rbds.bsde.steps import euler
from rbds.paper import Settings
from rbds.paper.loss import weighted_sum
from rbds.paper.networks import Model
from rbds.report.example import TWO_MODES
from rbds.tools.checks import seeded
from rbds.tools.randomness import log_normal


@pytest.fixture(scope="module")
def cells(root):
    notebook = jupytext.read(root / "notebooks/scratch.py")
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


@pytest.fixture(scope="module")
def sampler_code(cells):
    last = next(k for k, cell in enumerate(cells) if "def train(" in cell)
    return "\n".join(cells[: last + 1])


def test_it_is_short_and_stands_alone(cells, sampler_code):
    assert len(re.findall(r"^ *\S", sampler_code, re.MULTILINE)) < 70  # "about sixty lines"
    nodes = ast.walk(ast.parse("\n".join(cells)))
    imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
    assert imports and not any("rbds" in line for line in imports)


def test_its_loss_and_gradient_are_the_packages(sampler_code):
    with torch.random.fork_rng():
        page = {}
        exec(sampler_code, page)
        paths = page["simulate"](16)
        batches = [page["batch"](200, length, paths) for length in (1, 8)]
    batches = [[part.double() for part in batch] for batch in batches]
    net = page["net"].double()

    s = Settings(horizon=page["T"], time_steps=page["N"], width=48, depth=2, clip_start=20.0)
    model = Model(TWO_MODES.log_prob, 1, s, s.grid(), seeded(0)).double()
    model.value_net.load_state_dict(net.state_dict())
    indexed = [Batch((t[:, 0] / page["dt"]).round().long(), x, dw) for t, x, dw in batches]

    def value_and_gradient(loss, module):
        parts = torch.autograd.grad(loss, list(module.parameters()))
        return torch.cat([loss[None], *(part.flatten() for part in parts)])

    theirs = value_and_gradient(page["loss"](*batches), net)
    ours = value_and_gradient(weighted_sum(model, *indexed), model)
    assert (ours - theirs).norm() < 1e-5 * theirs.norm()  # the constants are in single precision


@pytest.mark.parametrize("dim", [1, 2])
def test_its_weights_are_the_packages(cells, sampler_code, dim):
    with torch.random.fork_rng():
        page = {}
        exec(sampler_code, page)
        exec(next(cell for cell in cells if "def weights(" in cell), page)
        page.update(n=dim, centres=page["centres"].expand(-1, dim))
        page["net"] = page["new_network"]()
        paths = page["simulate"](16).double()
    page["net"].double()
    grid = Grid.uniform(page["T"], page["N"])

    def control(i, x):
        return page["control"](torch.full_like(x[:, :1], i * grid.dt), x).detach()

    log_w = page["log_pi"](paths[-1])[:, 0] - log_normal(paths[0])
    for i, (x, x_next) in enumerate(pairwise(paths)):
        log_w += log_noising(grid, i, x, x_next) - euler(control, grid, i, x).log_prob(x_next)
    assert torch.allclose(page["weights"](paths).log(), log_w.log_softmax(0), atol=1e-3)
