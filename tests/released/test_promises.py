"""Programs written for release 0.1 keep working, and the results that it saved still open."""

import json

import numpy as np
import pytest

import pycountpanel as cp
from tests.helpers import quiet
from tests.released import recording
from tests.released.recording import FOLDER

pytestmark = quiet


def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def test_every_released_call_is_still_valid():
    assert_still_valid(recorded("signatures"))


def assert_still_valid(signatures):
    now = recording.signatures()
    for name, parameters in signatures.items():
        assert name in now
        if parameters is not None:
            assert [p for p in now[name] if p in parameters] == parameters, name
            added = [p for p in now[name] if p not in parameters]
            assert all("=" in p for p in added), name
            positional = [p for p in parameters if p.startswith("POSITIONAL")]
            assert now[name][: len(positional)] == positional, name


@pytest.mark.parametrize("name", recording.MODELS)
def test_every_model_and_method_keeps_its_numbers(name):
    model = recording.build(name, recording.panel())
    for options, then in zip(recording.fit_options(name), recorded("answers")[name], strict=True):
        now = recording.answers(model.fit(**options))
        numbers = [np.array(one.pop("numbers", []), dtype=float) for one in (now, then)]
        assert now == then, options
        np.testing.assert_allclose(*numbers, rtol=1e-6, atol=1e-6, err_msg=str(options))


@pytest.mark.parametrize("name", recording.SAVED)
def test_a_saved_result_of_each_model_opens_whole(name):
    path, data = FOLDER / f"{name}-v1.json", recording.panel()
    assert json.loads(cp.load(path).to_json()) == recorded(f"{name}-v1")
    assert "Formula" in cp.load(path).summary()
    fit, opened = recording.build(name, data).fit(), cp.load(path, data)
    np.testing.assert_allclose(opened.predict(), fit.predict(), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(opened.elasticities().estimate, fit.elasticities().estimate, 1e-5)
