"""Every spelling of a model gives that model, in the fit and in predictions."""

import numpy as np
import pandas as pd
import pytest

import pycountpanel as cp
from tests.helpers import INDEX, assert_same, quiet


def pooled(terms, data, **options):
    return cp.IVPoisson(f"y ~ {terms}", data, index=INDEX, **options).fit()


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("exp10(p / 4)", lambda d: 10 ** (d.p / 4)),
        ("log(p, 3)", lambda d: np.log(d.p) / np.log(3)),
        ("log(p, base=10)", lambda d: np.log10(d.p)),
        ("I((x > 0) + (z > 0))", lambda d: 1 * (d.x > 0) + 1 * (d.z > 0)),
        ("I((x > 0) - (z > 0))", lambda d: 1 * (d.x > 0) - 1 * (d.z > 0)),
        ("I(-(x > 0))", lambda d: -1 * (d.x > 0)),
        ("I(x > 0 & z > 0 | g == 'a')", lambda d: (d.x > 0) & (d.z > 0) | (d.g == "a")),
        ("I(!x > 0 & treated)", lambda d: (d.x <= 0) & (d.treated == 1)),
        ("I(x > 0 & log(x) < -1)", lambda d: d.x.between(0, np.exp(-1))),
        ("ifelse(g != 'a', x, 2)", lambda d: d.x.where(d.g != "a", 2)),
        ("ifelse(x > 0, 'high', 'low')", lambda d: d.x <= 0),
        ("scale(p, center=False)", lambda d: d.p / np.sqrt((d.p**2).sum() / (len(d) - 1))),
        ("scale(p, 1, 2)", lambda d: (d.p - 1) / 2),
        ("x:I(x)", lambda d: d.x**2),
    ],
)
def test_a_term_is_its_column(table, term, by_hand):
    assert_same(pooled(term, table), pooled("v", table.assign(v=1.0 * by_hand(table))))


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("z*x + lag(x, 0:1):z", ["z", "x", "z:x", "lag(x, 1):z"]),
        ("x*lag(x, 0:1)", ["x", "lag(x, 1)", "x:lag(x, 1)"]),
        ("lag(log(p), 0:2) - np.log(lag(p))", ["log(p)", "lag(log(p), 2)"]),
        ("(x + z)^99", ["x", "z", "x:z"]),
        ("lag(C(g, Treatment('b')))", [f"lag(C(g, Treatment('b')), 1)[T.{v}]" for v in "ac"]),
        ("lag(poly(x, 2))", ["lag(poly(x, 2), 1)[1]", "lag(poly(x, 2), 1)[2]"]),
    ],
)
def test_no_term_vanishes(table, terms, names):
    assert list(pooled(terms, table).params.index[1:]) == names


def test_no_level_or_instrument_vanishes(table):
    assert len(pooled("g", table.assign(g=table.g.replace("b", "__b"))).params) == 3
    assert pooled("x", table, instruments="x*z + lag(x, 0:1):z").n_moments == 5
    twins = table.assign(**{"log(p)": table.z})
    model = cp.CountPanel("y ~ log(p) + lag(`log(p)`)", twins, index=INDEX, collapse=True)
    plain = cp.CountPanel("y ~ log(p) + lag(z)", table, index=INDEX, collapse=True)
    assert_same(model.fit(), plain.fit())


@quiet
@pytest.mark.parametrize("moments", ["qd", "qe", "wooldridge", "sa"])
@pytest.mark.parametrize(
    "spelling", ["log(lag(p, 1))", "np.log(lag(p))", "lag(np.log(p))", "lag(log(lag(p, 2)), -1)"]
)
def test_lags_commute_in_the_default_instruments(table, moments, spelling):
    models = [
        cp.CountPanel(f"y ~ log(p) + {term}", table, index=INDEX, moments=moments)
        for term in (spelling, "lag(log(p), 1)")
    ]
    np.testing.assert_allclose(*(model.moments([0.1, 0.2]) for model in models))


def test_a_group_of_moments_in_any_spelling(table):
    fit = cp.CountPanel("y ~ log(p)", table, index=INDEX, feedback=1).fit()
    spellings = ["gmm(log(p), 1:1)", "gmm(np.log(p), 1)", "gmm(log(lag(p)), 0:0)"]
    assert len({fit.difference_test(group).stat for group in spellings}) == 1


@pytest.mark.parametrize("instrument", ["log(lag(sales))", "lag(np.log(sales))"])
def test_an_invalid_instrument_in_any_spelling(table, instrument):
    with pytest.warns(cp.AssumptionWarning, match="uses sales at a lag below 2"):
        cp.ArellanoBond("log(sales) ~ x", table, index=INDEX, instruments=f"x + {instrument}")


def test_plms_spelling_of_instruments_warns(table):
    def model(text):
        return cp.ArellanoBond("y ~ lag(y) + x", table, index=INDEX, instruments=text)

    with pytest.warns(cp.AssumptionWarning, match=r"write gmm\(y, 2:\)"):
        fit = model("lag(y, 2:99) + x").fit()
    assert_same(fit, model("lag(y, 2) + lag(y, 3) + lag(y, 4) + lag(y, 5) + x").fit())
    assert len(fit.notes) < 8


@pytest.mark.parametrize("model", [cp.WithinPoisson, cp.ArellanoBond])
@pytest.mark.parametrize("term", ["treated:C(period, {})", "C(period, {}):treated"])
def test_an_event_study_keeps_its_reference(table, model, term):
    years = [2015, 2016, 2018, 2019, 2020]
    made = {f"e{year}": table.treated * (table.period == year) for year in years}
    options = {"index": INDEX, "time_effects": True}
    fit = model("y ~ " + term.format("Treatment(2017)"), table, **options).fit()
    assert_same(fit, model("y ~ " + " + ".join(made), table.assign(**made), **options).fit())
    assert not any("Dropped the regressor" in note for note in fit.notes)


def test_a_reference_outside_the_sample_is_reported(table):
    with pytest.warns(cp.CollinearityWarning, match="not measured from the named reference"):
        cp.WithinPoisson("y ~ lag(x) + treated:C(period, Treatment(2015))", table, index=INDEX)
    with pytest.raises(cp.SpecificationError, match="1999"):
        pooled("treated:C(period, Treatment(1999))", table)


@quiet
@pytest.mark.parametrize(
    "terms",
    [
        "x + offset(center(z))",
        "x + offset(0.1 * scale(lag(z)))",
        "C(x > 0) + C(k + 1) + C(ifelse(z > 0, 'a', h))",
        "lag(scale(x)) + lag(bs(z, df=4)) + cr(p, df=3) + poly(lag(x), 2):h",
        "hashed(g, 7) + I(center(x)^2)",
    ],
)
def test_new_data_get_what_was_learnt(table, terms):
    fit = pooled(terms, table)
    rows = table[fit.predict().notna()].head(2).drop(columns="y")
    pd.testing.assert_series_equal(fit.predict(rows), fit.predict()[rows.index])


@quiet
def test_a_learnt_outcome_and_text_periods(table):
    quarters = table.assign(period=table.period.map(lambda v: f"{1500 + v // 4}Q{v % 4 + 1}"))
    for formula in ("y ~ x + C(period)", "y ~ lag(x) + C(period)"):
        fit = cp.WithinPoisson(formula, quarters, index=INDEX).fit()
        pd.testing.assert_series_equal(fit.predict(quarters), fit.predict())
    fit = cp.IVPoisson("scale(y, center=False) ~ x", table, index=INDEX, feedback=1).fit()
    pd.testing.assert_series_equal(fit.predict(table.head(50)), fit.predict().head(50))


@pytest.mark.parametrize("terms", ["C(k + 1)", "C(floor(k))", "C(g, levels=['a', 'b', 'c'])", "g"])
def test_an_unseen_level_is_refused(table, terms):
    with pytest.raises(cp.DataError, match="never saw"):
        pooled(terms, table).predict(table.assign(k=9, g="new"))


def test_levels_must_cover_the_column(table):
    with pytest.raises(cp.DataError, match="a value that its levels= lacks"):
        pooled("C(g, levels=['a', 'b'])", table)


@quiet
def test_predict_asks_only_for_what_it_needs(table):
    grid = pd.DataFrame({"x": [0.0, 1.0, 1.0]})
    fit = pooled("x + twice", table.assign(twice=2 * table.x), instruments="x + z")
    np.testing.assert_allclose(
        fit.predict(grid), np.exp(fit.params.iloc[0] + fit.params.x * grid.x)
    )

    within = cp.WithinPoisson("y ~ x", table, index=INDEX).fit()
    expected = within.unit_effects[3] * np.exp(within.params.x * (grid.x - table.x.mean()))
    np.testing.assert_allclose(within.predict(grid.assign(unit=3)), expected)
    with pytest.raises(cp.DataError, match="no column 'unit'"):
        within.predict(grid)

    timed = pooled("x", table, time_effects=True)
    index = timed.params[["Intercept", "period[2018]"]].sum() + timed.params.x * grid.x
    np.testing.assert_allclose(timed.predict(grid.assign(period=2018)), np.exp(index))

    lagged = pooled("lag(x)", table)
    pd.testing.assert_series_equal(lagged.predict(table[list(INDEX)]), lagged.predict())
