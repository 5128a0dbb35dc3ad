"""Programs written for release 0.2 keep working, and the results that it saved still open."""

import json

import numpy as np
import pytest

import pycountpanel as cp
from tests.helpers import quiet
from tests.released import recording_0_2 as recording
from tests.released.test_promises import assert_still_valid

pytestmark = quiet
# Their estimator was corrected; see the page on upgrading.
CORRECTED = ("dynamic", "dynamic-timed")
# So was their test of equidispersion.
NEW_TEST = ("adjacent", "all-pairs")
# And the short-run effects of these dummies.
SWITCHED = {"level": ["g[T.b]", "g[T.c]"], "presample": ["zero_presample"]}


def recorded(name):
    return json.loads((recording.FOLDER / f"{name}.json").read_text())


def test_every_released_call_is_still_valid():
    assert_still_valid(recorded("signatures"))


@pytest.mark.parametrize("name", recording.MODELS)
def test_every_model_and_method_keeps_its_numbers(name):
    model = recording.build(name, recording.panel())
    for options, then in zip(recording.fit_options(name), recorded("answers")[name], strict=True):
        now = recording.answers(model.fit(**options))
        numbers = [np.array(one.pop("numbers", []), dtype=float) for one in (now, then)]
        if name in CORRECTED:
            assert (now["names"], now["dropped"]) == (then["names"], then["dropped"])
            continue
        if "indefinite covariance" in now["kinds"]:  # some errors were NaN, and are now numbers
            for one in (now, then):
                one["kinds"] = [kind for kind in one["kinds"] if not kind.endswith(" covariance")]
            numbers[0][np.isnan(numbers[1])] = np.nan
            # The elasticities' errors come last, and rested on the indefinite matrix.
            numbers = [one[: -len(model.fit(**options).elasticities())] for one in numbers]
        assert now == then, options
        if name == "separated":  # it had no likelihood, and no predictions for always-zero units
            numbers = [one[: 2 * len(now["names"]) + 6] for one in numbers]
        if name in NEW_TEST:
            place = len(numbers[0]) - 2 * len(model.fit(**options).elasticities()) - 1
            numbers = [np.delete(one, place) for one in numbers]
        if name in SWITCHED:
            effects = model.fit(**options).elasticities()
            rows = np.flatnonzero(
                effects.index.isin([(one, "short run") for one in SWITCHED[name]])
            )
            places = [*(rows - 2 * len(effects)), *(rows - len(effects))]
            numbers = [np.delete(one, places) for one in numbers]
        np.testing.assert_allclose(*numbers, rtol=1e-5, atol=1e-6, err_msg=str(options))


@pytest.mark.parametrize("name", recording.SAVED)
def test_a_saved_result_opens_whole_and_verifies(name):
    path = recording.FOLDER / f"{name}-v2.json"
    assert json.loads(cp.load(path).to_json()) == recorded(f"{name}-v2")
    assert "Formula" in cp.load(path).summary()
    opened = cp.load(path, recording.panel())
    assert opened.params.to_dict() == recorded(f"{name}-v2")["params"]
    table = opened.verification.table
    if name in NEW_TEST:
        table = table.drop("poisson", level="name")
    assert table["agrees"].all() != (name in CORRECTED), opened.verification.differences
    assert opened.predict().notna().any()
