"""Keys, periods, gaps and faulty data."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pycountpanel as cp
from pycountpanel.sample._snapshot import Snapshot
from pycountpanel.sample._table import Table
from tests.helpers import INDEX, assert_same, qd, quiet

PERIODS = {
    "every fifth year": [1960 + 5 * t for t in range(6)],
    "floats": [1990.0 + t for t in range(6)],
    "fractional years": [1990 + t / 4 for t in range(6)],
    "text that sorts wrongly": [str(8 + t) for t in range(6)],
    "year ends": pd.to_datetime([f"{1990 + t}-12-31" for t in range(6)]),
    "month starts": pd.date_range("1999-11-01", periods=6, freq="MS", tz="Europe/Paris"),
    "weeks": pd.date_range("1999-11-01", periods=6, freq="7D"),
    "every 30 days": pd.date_range("1999-01-31", periods=6, freq="30D"),
    "date objects": pd.date_range("1999-10-01", periods=6, freq="QS").date,
    "quarters": pd.period_range("1999Q3", periods=6, freq="Q"),
    "months": pd.period_range("1999-11", periods=6, freq="M"),
    "Stata's quarters": [f"{1999 + t // 4}q{t % 4 + 1}" for t in range(6)],
    "Q1 1999": [f"Q{t % 4 + 1} {1999 + t // 4}" for t in range(6)],
    "day first": [f"15/{t + 1:02}/1999" for t in range(6)],
    "month names": ["Nov 1999", "Dec 1999", "Jan 2000", "Feb 2000", "Mar 2000", "Apr 2000"],
    "categories": pd.Categorical(range(1990, 1996)),
}


@pytest.mark.parametrize("name", PERIODS)
def test_forms_of_period_keep_the_gaps(panel, name):
    data = panel.sample(frac=0.9, random_state=0)
    other = data.assign(period=pd.Series(PERIODS[name]).iloc[data.period - 1].array)
    assert_same(qd(other).fit(), qd(data).fit(), 0)


def test_forms_of_table(panel):
    expected = qd(panel).fit()
    nullable = panel.astype({"unit": "string", "period": "Int16", "y": "Int8", "x": "Float64"})
    for table in (nullable, pl.DataFrame(panel.to_dict("list")), pa.Table.from_pandas(panel)):
        assert_same(qd(table).fit(), expected)
    indexed = panel.set_index(list(INDEX))
    fit = qd(indexed, index=None).fit()
    assert_same(fit, expected, 0)
    assert fit.predict().index.equals(indexed.index) and list(indexed) == ["y", "x"]


@given(
    cells=st.sets(st.tuples(st.integers(0, 4), st.integers(0, 7)), min_size=1),
    lag=st.integers(-9, 9),
)
def test_a_lag_follows_the_periods_value(cells, lag):
    cells = sorted(cells | {(9, 0), (9, 1)})
    table = Table(Snapshot(pd.DataFrame(cells, columns=INDEX), INDEX))
    expected = [cells.index((u, t - lag)) if (u, t - lag) in cells else np.nan for u, t in cells]
    np.testing.assert_array_equal(table.shift(np.arange(len(cells), dtype=float), lag), expected)


def test_a_row_without_an_outcome_still_supplies_instruments(panel):
    panel["y"] = panel.y.where(panel.period > 1)
    kept, removed = qd(panel, feedback=0), qd(panel.dropna(), feedback=0)
    assert set(kept.moment_names) - set(removed.moment_names) == {"chamberlain[3]: lag(x, 2)"}


def test_rows_and_units_are_counted_by_cause(panel):
    data = panel.astype(float)
    data.loc[data.unit == 1, "y"] = np.nan
    data.loc[(data.unit == 2) & (data.period == 6), "x"] = np.nan
    data.loc[(data.unit == 3) & (data.period == 6), "period"] = np.nan
    data = data[(data.unit != 4) | (data.period <= 2)]
    fit = qd(data).fit()
    assert fit.dropped == {
        "missing unit or period": 1,
        "missing outcome": 6,
        "missing regressor": 1,
        "lacking a lag": 299,
        "with no usable period just before": 299,
    }
    assert fit.nobs + sum(fit.dropped.values()) == len(data)
    assert fit.dropped_units == {"missing outcome": 1, "with no usable period just before": 1}
    assert fit.n_units == 298


def spoil(data, column, value):
    data = data.astype({column: object if isinstance(value, str) else float})
    data.loc[8, column] = value
    return data


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: pd.concat([d, d.iloc[[8, 20]]]), r"unit 2 appears twice in period 3 \(2 such"),
        (lambda d: spoil(d, "y", -1), "y is negative at unit 2, period 3"),
        (lambda d: spoil(d, "x", np.inf), "x is infinite at unit 2, period 3"),
        (lambda d: spoil(d, "x", "n/a"), "x must be numeric but holds 'n/a' at unit 2, period 3"),
        (lambda d: spoil(d, "y", "many"), "y must be numeric but holds 'many'"),
        (lambda d: d.astype({"x": str}), "x holds numbers stored as text"),
        (lambda d: spoil(d, "period", 19870), "period jumps from 6 to 19870"),
        (lambda d: spoil(d, "period", 2.7), "holds 2.7"),
        (lambda d: spoil(d, "period", "third"), "holds 'third'"),
        (lambda d: d.assign(period="01/0" + d.period.astype(str) + "/1999"), "day and month"),
        (lambda d: d.rename(columns={"x": "X"}), "no column 'x'. Did you mean 'X'"),
        (lambda d: d.rename(columns={"unit": "units"}), "Did you mean 'units'"),
        (lambda d: pd.concat([d, d.x], axis=1), "2 columns named 'x'"),
        (lambda d: d[d.period <= 2], "needs a unit with 3 consecutive values of period"),
        (lambda d: d.assign(y=0), "zero in every row"),
        (lambda d: d.assign(x=np.nan), "x is missing in every row"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.to_numpy(), "must be a pandas, Polars or Arrow table"),
    ],
)
def test_faulty_data_names_the_culprit(panel, change, message):
    with pytest.raises(cp.DataError, match=message):
        qd(change(panel))


def test_fractions_suit_only_the_sets_without_a_distribution(panel):
    halves = panel.assign(y=panel.y / 2)
    assert_same(qd(halves).fit(), qd(panel).fit())
    with pytest.raises(cp.DataError, match="not an integer .* assumes a count distribution"):
        qd(halves, moments="qdcp")


def test_ids_that_differ_only_in_spaces_warn(panel):
    with pytest.warns(cp.DataWarning, match="both '2' and '2 '"):
        qd(spoil(panel.astype({"unit": str}), "unit", "2 "))


def test_a_hole_in_the_calendar_warns(panel):
    with pytest.warns(cp.DataWarning, match="between period 6 and 60"):
        qd(spoil(panel, "period", 60))


@quiet
def test_oversized_models_are_refused_with_a_remedy(monkeypatch, panel):
    long = cp.simulate.Feedback(5, 100).draw(0)
    with pytest.raises(cp.SpecificationError, match=r"9,996 moments.* GB. Use fewer instruments"):
        qd(long, moments="qe")
    monkeypatch.setenv("PYCOUNTPANEL_MAX_GB", "0.00001")
    with pytest.raises(cp.SpecificationError, match="would need .* GB"):
        qd(panel)
