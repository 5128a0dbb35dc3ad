"""Predictions, effects, tables and plots."""

import pickle
import zipfile

import maketables
import numpy as np
import pandas as pd
import pytest

import pycountpanel as cp
from tests.helpers import INDEX, assert_same, qd, quiet

HOSTILE = "R&D_<b>100%</b> $\\input{x}"


def test_predictions_by_hand(panel):
    fit = qd(panel).fit()
    gamma, beta = fit.params
    feedback = gamma * panel.groupby("unit").y.shift()
    mu = np.exp(beta * panel.x).where(feedback.notna())
    effect = ((panel.y - feedback).groupby(panel.unit).sum() / mu.groupby(panel.unit).sum()).clip(0)
    np.testing.assert_allclose(fit.predict(), feedback + panel.unit.map(effect) * mu)
    np.testing.assert_allclose(fit.unit_effects, effect * np.exp(beta * panel.x.mean()))
    np.testing.assert_allclose(fit.resid, panel.y - fit.predict())
    u = panel.y - feedback
    s = u * mu.groupby(panel.unit).shift() / mu - u.groupby(panel.unit).shift()
    np.testing.assert_allclose(fit.moment_resid, s, atol=1e-10)

    ahead = pd.DataFrame({"unit": [2, 1, 999], "period": 7, "x": 0.3}, index=list("abc"))
    with pytest.warns(cp.DataWarning, match="no effect for the units 999"):
        predicted = fit.predict(ahead)
    last = panel[panel.period == 6].set_index("unit").y
    expected = gamma * last[[2, 1]] + effect[[2, 1]] * np.exp(beta * 0.3)
    np.testing.assert_allclose(predicted[["a", "b"]], expected)
    assert np.isnan(predicted["c"])


@quiet
@pytest.mark.parametrize(
    "build",
    [
        lambda d: qd(d, "y ~ center(x) + lag(x) + C(g)", time_effects=True, moments="pr"),
        lambda d: cp.WithinPoisson("y ~ x + offset(0.1 * g)", d, index=INDEX, time_effects=True),
        lambda d: cp.IVPoisson("y ~ poly(x, 2) + C(g)", d),
        lambda d: cp.PresampleMean("y ~ x", d, index=INDEX, feedback=1, presample_until=2),
        lambda d: cp.ArellanoBond("y ~ lag(y) + x", d, index=INDEX, time_effects=True),
        lambda d: cp.FixedEffectsZIP("y ~ x | 1", d, index=INDEX),
        lambda d: cp.PooledZIP("y ~ x | C(g)", d),
    ],
)
def test_known_rows_are_predicted_as_in_the_sample(panel, build):
    data = panel.assign(g=(panel.unit * panel.period) % 3).sample(frac=1, random_state=0)
    fit = build(data).fit()
    rows = data[(data.period == 5) & (data.g == 1)].drop(columns="y")
    expected = fit.predict()[rows.index]
    assert expected.notna().all()
    pd.testing.assert_series_equal(fit.predict(rows), expected)
    assert abs(fit.resid.mean()) < 0.1 * data.y.mean()
    assert_same(pickle.loads(pickle.dumps(fit)), fit, 0)


def test_faulty_new_data(panel):
    fit = qd(panel.assign(g=panel.period % 2), "y ~ x + C(g)").fit()
    with pytest.raises(cp.DataError, match="no column 'g'"):
        fit.predict(panel)
    with pytest.raises(cp.DataError, match="g has a level that the fit never saw"):
        fit.predict(panel.assign(g=5))
    timed = qd(panel, time_effects=True).fit()
    with pytest.warns(cp.DataWarning, match="Periods after 6 have no time effect"):
        assert timed.predict(panel[panel.period == 6].assign(period=7)).notna().all()


def test_a_period_without_a_time_effect_has_no_prediction(panel):
    data = panel.assign(y=panel.y.where(panel.period != 3))
    predicted = cp.IVPoisson("y ~ x", data, index=INDEX, time_effects=True).fit().predict()
    assert predicted.isna().equals(data.period == 3)


def delta_method(fit, function):
    theta = fit.params.to_numpy()
    slope = np.array([function(theta + h) - function(theta - h) for h in 1e-6 * np.eye(len(theta))])
    return [function(theta), np.sqrt(slope @ fit.cov.to_numpy() @ slope) / 2e-6]


def test_elasticities_and_rate_ratios(panel):
    count = qd(panel, "y ~ lag(x, 0:1)").fit()
    linear = cp.ArellanoBond("y ~ lag(y) + lag(x, 0:1)", panel, index=INDEX).fit()
    cases = [
        (count, count.elasticities().loc["x", "short run"], lambda t: (1 - t[0]) * t[1]),
        (count, count.elasticities().loc["x", "long run"], lambda t: t[1] + t[2]),
        (count, count.irr().loc["x"], lambda t: np.exp(t[1])),
        (linear, linear.elasticities().loc["x", "long run"], lambda t: (t[1] + t[2]) / (1 - t[0])),
    ]
    for fit, row, function in cases:
        assert [row["estimate"], row["std_error"]] == pytest.approx(delta_method(fit, function))


def test_lag_sensitivity_refits_with_those_lags(panel):
    table = qd(panel).fit().lag_sensitivity([1, 3])
    three = qd(panel, instruments="gmm(y, 2:4) + gmm(x, 1:3)").fit()
    np.testing.assert_allclose(table.loc[3, "estimate"], three.params)
    assert table["n_moments"].tolist() == [12, 12, three.n_moments, three.n_moments]


def test_compare_and_maketables(panel):
    fits = {"qd": qd(panel).fit(), "Level": cp.IVPoisson("y ~ x", panel).fit()}
    table = cp.compare(fits)
    assert table.params.loc["x"].tolist() == [fit.params["x"] for fit in fits.values()]
    assert f"({fits['qd'].std_errors['x']:.4f})" in str(table)
    latex = maketables.ETable(list(fits.values())).make(type="tex")
    assert f"{fits['qd'].params['x']:.3f}" in latex and "Hansen J, p" in latex


def test_names_stay_text_in_html_latex_word_and_plots(panel, tmp_path):
    fit = qd(panel.rename(columns={"x": HOSTILE}), f"y ~ `{HOSTILE}`").fit()
    table = cp.compare({HOSTILE: fit})
    for page in (fit.summary()._repr_html_(), table._repr_html_(), table.to_html()):
        assert "&lt;b&gt;100%" in page and "<b>100" not in page
    latex = table.to_latex()
    assert latex.count(r"R\&D\_\textless{}b\textgreater{}100\%") == 2 and r"\input" not in latex
    table.to_word(tmp_path / "table.docx")
    assert b"R&amp;D_&lt;b&gt;" in zipfile.ZipFile(tmp_path / "table.docx").read(
        "word/document.xml"
    )
    (ax,) = cp.compare({"$a^$": fit}).plot(HOSTILE)
    ax.figure.savefig(tmp_path / "plot.png")
    assert ax.lines[0].get_xdata() == pytest.approx(fit.params[HOSTILE])


def test_plots_draw_the_numbers(panel):
    fit = qd(panel, feedback=0, moments="fdm").fit()
    values, pvalues = fit.plot_robust("x").lines[0].get_data()
    assert pvalues[40] == pytest.approx(fit.k_test([values[40]], paired=True).pvalue)
    drawn = fit.plot_lag_sensitivity("x", [1, 2]).lines[0].get_ydata()
    np.testing.assert_allclose(drawn.astype(float), fit.lag_sensitivity([1, 2])["estimate"])
