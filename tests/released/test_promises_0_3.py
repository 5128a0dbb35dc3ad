"""Programs written for release 0.3 keep working, and the results that it saved still open."""

import json

import numpy as np
import pytest

import pycountpanel as cp
from tests.helpers import quiet
from tests.released import recording_0_3 as recording
from tests.released.recording_0_2 import panel
from tests.released.test_promises import assert_still_valid

pytestmark = quiet


def recorded(name):
    return json.loads((recording.FOLDER / f"{name}.json").read_text())


def test_every_released_call_is_still_valid():
    assert_still_valid(recorded("signatures"))


@pytest.mark.parametrize("name", recording.MODELS)
def test_every_model_keeps_its_numbers(name):
    for now, then in zip(recording.answers(name), recorded("answers")[name], strict=True):
        numbers = [np.array(one.pop("numbers"), dtype=float) for one in (now, then)]
        assert now == then
        np.testing.assert_allclose(*numbers, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", recording.MODELS)
def test_a_saved_result_opens_whole_and_verifies(name):
    path = recording.FOLDER / f"{name}-v3.json"
    assert json.loads(cp.load(path).to_json()) == recorded(f"{name}-v3")
    assert cp.load(path, panel()).verification.agrees
