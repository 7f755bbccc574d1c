import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rbds.ladder.problem import pose
from rbds.ladder.recipe import Recipe
from rbds.tools import checks
from rbds.tools.checks import folded, seeded
from rbds.tools.randomness import uniform


@given(st.integers(0, 2**32 - 1))
def test_a_seed_of_32_bits_gives_the_stream_that_torch_gives_it(seed):
    plain = torch.Generator().manual_seed(seed)
    assert torch.equal(uniform(seeded(seed), 4), uniform(plain, 4))


def test_every_bit_of_a_seed_counts():
    one_bit_apart = {5 ^ (1 << bit) for bit in range(64)}
    job_and_repeat = {job * 2**32 + repeat for job in range(30) for repeat in range(30)}
    seeds = one_bit_apart | job_and_repeat
    first_draws = {uniform(seeded(seed), 1).item() for seed in seeds}
    assert len(first_draws) == len(seeds)


def test_the_seed_of_a_fresh_generator_can_be_recovered():
    fresh = seeded(None)
    again = seeded(folded(fresh.initial_seed()))
    assert torch.equal(uniform(fresh, 4), uniform(again, 4))


def test_a_seed_past_64_bits_is_refused():
    with pytest.raises(ValueError, match=r"below 2\*\*64"):
        seeded(2**64)


def test_a_checkpoint_from_before_seeds_were_folded_names_the_seed_that_resumes_it(
    tmp_path, monkeypatch
):
    asked = []

    def log_prob(x):
        asked.extend(x.tolist())
        return -(x**2).sum(1)

    def calls_for_a_batch(seed):
        problem = pose(log_prob, 1, seed=seed, numpy=True)
        with problem.running(Recipe(), tmp_path / "run.kept"):
            asked.clear()
            problem.density.raw(uniform(problem.generator, 50, 1))
        return len(asked)

    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(checks, "folded", lambda seed: seed)
        assert calls_for_a_batch(2**40 + 7) == 50
    with pytest.raises(ValueError, match="another seed") as refusal:
        calls_for_a_batch(2**40 + 7)
    advised = re.search(r"seed=(\d+)", str(refusal.value))[1]
    assert calls_for_a_batch(int(advised)) == 0
