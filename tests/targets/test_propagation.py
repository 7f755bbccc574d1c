"""The true total variation of a method's draws."""

import pytest
import torch

import rbds
from rbds.bsde.steps import Transition
from rbds.targets.propagation import Mesh, total_variation
from rbds.tools.randomness import log_normal


def test_it_agrees_with_the_mesh_for_eulers_steps():
    target = rbds.targets.get("bimodal_2")
    sampler = rbds.paper.fit(target, train_steps=20, time_steps=16, width=16, progress=False)
    mesh = Mesh(target, 0.1)
    on_the_mesh = mesh.distance(mesh.euler(mesh.gaussian, sampler.control, sampler.settings.grid()))
    assert total_variation(sampler._method, 0.0) == pytest.approx(on_the_mesh, abs=0.003)
    assert 0.1 < on_the_mesh < 0.9


def test_a_step_may_have_a_variance_for_each_state_and_axis():
    def mean_and_sd(x):  # of one coordinate
        return 0.8 * x + 0.2, 0.3 + 0.2 * x.sigmoid()

    def step(control, grid, i, x):
        mean, sd = mean_and_sd(x)
        return Transition(x, mean, sd * x.new_tensor([1, 2]))

    box, line = [(-3, 3)] * 2, torch.arange(-7, 7, 0.02).double()
    sampler = rbds.paper.fit(log_normal, box=box, train_steps=0, time_steps=4, progress=False)
    (mean, sd), start, laws = mean_and_sd(line), 0.02 * log_normal(line[:, None]).exp(), []
    for factor in (1, 2):
        kernel = 0.02 * torch.distributions.Normal(mean, factor * sd).log_prob(line[:, None]).exp()
        laws.append(kernel.matrix_power(4) @ start)
    true = (laws[0].outer(laws[1]) - start.outer(start)).abs().sum() / 2
    found = total_variation(sampler._method._replace(step=step), 0.0)
    assert found == pytest.approx(true.item(), abs=0.003)
