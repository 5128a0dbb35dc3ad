import json

import numpy as np
import pandas as pd
import pytest

import pycountpanel as cp
from tests.helpers import INDEX, quiet

NUMBERS = ["estimate", "std_error"]


def within(terms, data):
    return cp.WithinPoisson(f"y ~ {terms}", data, index=INDEX).fit()


@pytest.mark.parametrize(
    "terms",
    [
        "log(p) + diff(log(p))",
        "log(p) + np.log(lag(p))",
        "log(p) + I(log(p) - lag(log(p)))",
        "diff(log(p)) + lag(log(p))",
        "log(p) + log(p / lag(p))",
    ],
)
def test_effects_do_not_depend_on_the_spelling(table, terms):
    fit, plain = within(terms, table), within("lag(log(p), 0:1)", table)
    if "p / lag" in terms:  # p enters by two routes, so the effect is that of p itself
        rows = fit.predict().notna()
        expected = plain.params.iloc[0] * (1 / table.p[rows]).mean()
        assert fit.elasticities().estimate["p", "short run"] == pytest.approx(expected)
        return
    pd.testing.assert_frame_equal(fit.elasticities(), plain.elasticities(), atol=1e-7)
    np.testing.assert_allclose(fit.irr().iloc[:2], plain.irr(), atol=1e-7)


def test_a_difference_alone_has_no_lasting_effect(table):
    fit = within("diff(x)", table)
    assert fit.elasticities().estimate["x"].tolist() == [fit.params.iloc[0], 0]
    assert fit.irr().estimate["diff(x)"] == pytest.approx(np.exp(fit.params.iloc[0]))


@pytest.mark.parametrize("terms", ["lag(g)", "C(lag(g))", "lag(C(k))", "center(lag(x))"])
def test_a_lagged_term_has_no_effect_at_once(table, terms):
    fit = within(terms, table)
    effects = fit.elasticities().estimate
    assert (effects.xs("short run", level=1) == 0).all()
    np.testing.assert_allclose(effects.xs("long run", level=1), fit.params)


@quiet
@pytest.mark.parametrize(
    ("terms", "variable", "column"),
    [
        ("x + I(x^2)", "x", "x"),
        ("poly(x, 3)", "x", "x"),
        ("cr(x, df=4, constraints='center')", "x", "x"),
        ("bs(x, df=4, extrapolation='extend')", "x", "x"),
        ("x*z", "z", "z"),
        ("x + I(x * z)", "x", "x"),
        ("x*g", "x", "x"),
        ("log(p) + sqrt(p)", "p", "p"),
        ("log(p) + p:x", "p", "p"),
        ("log(p) + I(log(p)^2) + log(p):x", "log(p)", "p"),
    ],
)
def test_an_average_effect_is_the_mean_slope_of_the_predictions(table, terms, variable, column):
    fit = within(terms, table)
    step = 1e-6 * (table.p if variable == "log(p)" else 1)
    up, down = (fit.predict(table.assign(**{column: table[column] + s * step})) for s in (1, -1))
    row = fit.elasticities().loc[variable, "long run"]
    assert row.estimate == pytest.approx(np.log(up / down).mean() / 2e-6, abs=1e-6)
    assert "average" in row.note
    assert fit.irr().estimate[variable] == pytest.approx(np.exp(row.estimate))


@pytest.mark.parametrize("terms", ["x*g", "g + x:g"])
def test_a_dummys_average_effect(table, terms):
    fit = within(terms, table)
    expected = np.log(fit.predict(table.assign(g="c")) / fit.predict(table.assign(g="a"))).mean()
    assert fit.elasticities().estimate["g[T.c]", "long run"] == pytest.approx(expected)


def test_an_average_effects_error_is_that_of_the_centred_model(table):
    fit = within("x + I(x^2)", table)
    centred = within("x + s", table.assign(s=(table.x - table.x.mean()) ** 2))
    row = fit.elasticities().loc["x", "long run"][NUMBERS].astype(float)
    np.testing.assert_allclose(row, centred.tidy().loc["x", NUMBERS], rtol=1e-7)
    assert within("bs(x, df=4)", table).elasticities().std_error.notna().all()


@pytest.mark.parametrize("terms", ["log(sales / p) + log(p)", "I(x / 10)", "p + I(x / p)", "x:z"])
@quiet
def test_terms_that_can_move_apart_keep_their_coefficients(table, terms):
    fit = within(terms, table)
    effects = fit.elasticities().estimate.xs("long run", level=1)
    assert effects.to_dict() == fit.params.to_dict()


@pytest.mark.parametrize(
    "lags", ["log(lag(sales))", "lag(np.log(sales))", "lag(log(sales)) + diff(lag(log(sales)))"]
)
def test_linear_feedback_in_any_spelling(table, lags):
    fit = cp.ArellanoBond(f"log(sales) ~ {lags} + x", table, index=INDEX).fit()
    effects = fit.elasticities().estimate
    assert effects.index.get_level_values(0).unique().tolist() == ["x"]
    assert effects["x", "long run"] == pytest.approx(fit.params.x / (1 - fit.params.iloc[0]))


@pytest.mark.parametrize(
    "make",
    [
        lambda d: cp.IVPoisson("y ~ log1p(lag(y)) + x", d, index=INDEX),
        lambda d: cp.IVPoisson("y ~ C(lag(y) > 0) + x", d, index=INDEX),
        lambda d: cp.ArellanoBond("sales ~ log(lag(sales)) + x", d, index=INDEX),
        lambda d: cp.ArellanoBond("y ~ lag(y) + I(lag(y)^2) + x", d, index=INDEX),
    ],
)
def test_feedback_that_is_not_linear_has_no_long_run(table, make):
    fit = make(table).fit()
    with pytest.warns(cp.AssumptionWarning, match="not linear"):
        effects = fit.elasticities().estimate["x"]
    assert effects["short run"] == fit.params.x and np.isnan(effects["long run"])


@quiet
def test_explosive_feedback_has_no_ratios(patents):
    fit = cp.IVPoisson("patent ~ rdexp", patents, index=("fi", "year"), feedback=1).fit()
    for effects in (fit.irr, fit.elasticities):
        with pytest.warns(cp.ExplosiveFeedbackWarning):
            assert effects()[NUMBERS].isna().all(axis=None)


def as_version_one(fit, path):
    def downgrade(document):
        del document["slopes"], document["data"]
        document["versions"]["pycountpanel"] = "0.1.0"
        first = document["first_step"]
        return document | {"format_version": 1, "first_step": first and downgrade(first)}

    path.write_text(json.dumps(downgrade(json.loads(fit.to_json()))))
    return path


def test_saved_effects(table, tmp_path):
    curved, plain = within("poly(x, 2) + z", table), within("log(lag(p)) + g + x", table)
    curved.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(cp.load(tmp_path / "fit.json").irr(), curved.irr())
    old = cp.load(as_version_one(plain, tmp_path / "plain.json"))
    pd.testing.assert_frame_equal(old.elasticities(), plain.elasticities())
    path = as_version_one(curved, tmp_path / "curved.json")
    with pytest.warns(cp.DataWarning, match="data=..."):
        effects = cp.load(path).elasticities().estimate
    assert effects.dropna().to_dict() == curved.elasticities().estimate[["z"]].to_dict()
    pd.testing.assert_frame_equal(cp.load(path, table).elasticities(), curved.elasticities())
