import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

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
