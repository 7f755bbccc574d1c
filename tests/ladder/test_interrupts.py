"""Ctrl-C at each stage of `rbds.fit` and `rbds.sample`."""

import pytest

import rbds
from rbds.density.meter import Meter

QUARTIC = rbds.targets.get("quartic")


def interrupted(call, stage, monkeypatch):
    def announce(meter, name):
        if name == stage:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stop:
        patch.setattr(Meter, "announce", announce)
        call(QUARTIC.log_prob, 2, progress=False)
    return stop.value


def assert_right(draws):
    assert abs(draws.log_z - QUARTIC.log_z) < 4 * draws.log_z_se < 0.05


@pytest.mark.parametrize("call", [rbds.fit, rbds.sample])
def test_an_unfinished_fit_is_handed_over_and_says_that_it_is_unchecked(call, monkeypatch):
    sampler = interrupted(call, "covering the tails", monkeypatch).sampler
    with pytest.warns(rbds.ReliabilityWarning, match="interrupted"):
        assert_right(sampler.sample(5000, seed=0))


def test_an_interrupt_while_drawing_hands_over_the_finished_fit(monkeypatch):
    sampler = interrupted(rbds.sample, "drawing", monkeypatch).sampler
    assert not sampler.stopped
    assert_right(sampler.sample(5000, seed=0))


def test_an_interrupt_during_the_search_has_no_sampler(monkeypatch):
    assert not hasattr(interrupted(rbds.fit, "searching", monkeypatch), "sampler")
