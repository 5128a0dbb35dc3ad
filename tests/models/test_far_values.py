"""Exponents far from zero: a code for a missing value in an unused row, or a calendar trend."""

import numpy as np
import pandas as pd
import pytest

import pycountpanel as cp
from tests.helpers import INDEX, quiet

pytestmark = quiet

MODELS = {
    "within": (cp.WithinPoisson, "", {}),
    "absorbed": (cp.WithinPoisson, "| period", {}),
    "pooled": (cp.IVPoisson, "", {}),
    "hurdle": (cp.FixedEffectsHurdle, "| w", {}),
    "conditional": (cp.FixedEffectsZIP, "| w", {"moments": "conditional", "pairs": "all"}),
    "pooled zip": (cp.PooledZIP, "| w", {}),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    unit, step = np.divmod(np.arange(60 * 8), 8)
    table = pd.DataFrame({"unit": unit, "period": 2000 + step, "step": step - 3, "kind": unit % 3})
    table["x"], table["w"] = rng.normal(size=(2, len(table)))
    mean = np.exp(2.5 + 0.3 * table.x + 0.5 * (table.kind - 1) * table.step)
    table["y"] = 1.0 * rng.poisson(mean) * (rng.logistic(size=len(table)) > table.w - 1.5)
    return table.assign(town=rng.integers(0, 20, len(table)), used=rng.random(len(table)) > 0.1)


def answers(name, terms, table, rows, **more):
    model, bar, options = MODELS[name]
    model = model(f"y ~ {terms} {bar}", table, index=INDEX, **options, **more)
    fit = model.fit()
    slope, drawn = fit.params.index.str.endswith("x"), fit.simulate(seed=1)[rows]
    found = {
        "estimate": fit.params[slope],
        "error": fit.std_errors[slope],
        "predictions": fit.predict()[rows],
        "drawn": drawn.groupby(table.kind).mean(),
    }
    if name in ("within", "absorbed", "pooled"):
        found["loglik"] = fit.loglik
        for cluster in ("town", ["unit", "period"]):
            found[f"error by {cluster}"] = model.fit(cluster=cluster).std_errors[slope]
    return found


def assert_same(found, expected):
    for key, value in expected.items():
        # Counts are drawn by rejection, so a change in the last digit can give other ones.
        np.testing.assert_allclose(found[key], value, 0.2 if key == "drawn" else 1e-5, err_msg=key)


@pytest.mark.parametrize("code", [9999, -999_999])
@pytest.mark.parametrize("how", ["subset", "no outcome"])
@pytest.mark.parametrize("name", MODELS)
def test_a_code_in_an_unused_row_changes_nothing(data, name, how, code):
    more = {"subset": "used"} if how == "subset" else {}
    plain = data if more else data.assign(y=data.y.where(data.used))
    coded = plain.assign(x=plain.x.where(plain.used, code))
    assert_same(*(answers(name, "x", table, data.used, **more) for table in (coded, plain)))


@pytest.mark.parametrize("name", ["within", "absorbed", "hurdle", "conditional"])
def test_the_origin_of_a_steep_trend_changes_nothing(data, name):
    table = data.assign(x=data.x.where(data.used, 9999))
    trends = (f"x + I(kind * {time}) + I((kind == 2) * {time})" for time in ("period", "step"))
    assert_same(*(answers(name, terms, table, data.used, subset="used") for terms in trends))


@pytest.mark.parametrize("name", ["within", "hurdle", "conditional"])
def test_unit_effects_that_no_float_holds_are_missing_with_a_warning(data, name):
    model, bar, options = MODELS[name]
    fit = model(f"y ~ x + I((kind - 1) * period) {bar}", data, index=INDEX, **options).fit()
    with pytest.warns(cp.DataWarning, match="40 unit effects are too large or too small"):
        effects = fit.unit_effects
    assert (effects > 0).tolist() == [unit % 3 == 1 for unit in range(60)]


@pytest.mark.parametrize("bar", ["", "| kind^period"])
def test_dynamic_poisson_names_a_trend_that_overflows(data, bar):
    formula = f"y ~ x + I((unit % 2) * period) {bar}"
    steep = data.assign(y=np.round(data.y * np.exp(0.6 * (data.unit % 2) * data.step)))
    with pytest.raises(cp.DataError, match=r"period\) differs so much between units"):
        cp.DynamicPoisson(formula, steep, index=INDEX)
    assert cp.DynamicPoisson(formula.replace("* period", "* step"), steep, index=INDEX).param_names


@pytest.mark.parametrize("model", [cp.DynamicPoisson, cp.CountPanel, cp.FixedEffectsHurdle])
@pytest.mark.parametrize("how", ["subset", "no outcome"])
def test_a_code_in_an_unused_row_is_named(data, model, how):
    more = {"subset": "used"} if how == "subset" else {}
    plain = data if more else data.assign(y=data.y.where(data.used))
    assert "If the value is a code" not in str(
        model("y ~ x", plain, index=INDEX, **more).fit().notes
    )
    with pytest.warns(cp.DataWarning, match="x is 999 in a row that is not fitted"):
        model("y ~ x", plain.assign(x=plain.x.where(plain.used, 999)), index=INDEX, **more)
