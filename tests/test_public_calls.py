"""Programs that follow a release's API reference go on working."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

import rbds

CALLS = json.loads((Path(__file__).parent / "fixtures/released-calls.json").read_bytes())


@pytest.mark.parametrize("name", CALLS)
def test_a_released_call_keeps_its_arguments_their_order_and_their_defaults(name):
    now = inspect.signature(attrgetter(name)(rbds)).parameters
    for position, (argument, kind, default) in enumerate(CALLS[name]):
        if (name, argument) == ("mended.fit", "train_steps"):  # now one of its settings
            assert repr(rbds.mended.Settings().train_steps) == default
        elif argument != "advice":  # whose default is a message
            assert default is None or repr(now[argument].default) == default
            assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == argument
    added = now.keys() - {argument for argument, *_ in CALLS[name]} - {"changes"}
    assert all(now[argument].default is not inspect.Parameter.empty for argument in added)
