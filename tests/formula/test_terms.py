import numpy as np
import pytest

import pycountpanel as cp
from tests.helpers import INDEX, assert_same, quiet, rich_panel


@pytest.fixture
def data():
    data = rich_panel(200, keep=1.0).sort_values(list(INDEX))
    data["g"] = np.random.default_rng(0).choice(["a", "b", "c"], len(data))
    data.loc[data.index[::17], ["g", "q"]] = None
    return data


def pooled(formula, data):
    return cp.IVPoisson(formula, data, index=INDEX).fit()


def dummy(data, level):
    return (data.g == level).astype(float).where(data.g.notna())


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("lag(x, 0:1)", lambda d: {"x": d.x, "lag(x, 1)": d.groupby("unit").x.shift()}),
        ("lag(x,-1)", lambda d: {"lag(x, -1)": d.groupby("unit").x.shift(-1)}),
        ("diff(q)", lambda d: {"diff(q)": d.groupby("unit").q.diff()}),
        ("lag(exp(x))", lambda d: {"lag(exp(x), 1)": np.exp(d.groupby("unit").x.shift())}),
        ("x:q + x", lambda d: {"x": d.x, "x:q": d.x * d.q}),
        ("I(x^2)", lambda d: {"I(x ** 2)": d.x**2}),
        ("{x + q}", lambda d: {"I(x + q)": d.x + d.q}),
        ("I(q > 0)", lambda d: {"I(q > 0)": (d.q > 0).astype(float).where(d.q.notna())}),
        ("center(q)", lambda d: {"center(q)": d.q - d.q.mean()}),
        ("scale(q)", lambda d: {"scale(q)": (d.q - d.q.mean()) / d.q.std()}),
        ("C(g)", lambda d: {f"C(g)[T.{v}]": dummy(d, v) for v in "bc"}),
        ("g", lambda d: {f"g[T.{v}]": dummy(d, v) for v in "bc"}),
        (
            "lag(g)",
            lambda d: {f"lag(g, 1)[T.{v}]": dummy(d, v).groupby(d.unit).shift() for v in "bc"},
        ),
    ],
)
def test_terms_equal_columns_made_by_hand(data, terms, by_hand):
    columns = by_hand(data)
    fit = pooled(f"y ~ {terms}", data)
    assert list(fit.params.index) == ["Intercept", *columns]
    made = {f"v{j}": values for j, values in enumerate(columns.values())}
    assert_same(fit, pooled("y ~ " + " + ".join(made), data.assign(**made)))


def test_categories_without_an_intercept_keep_every_level(data):
    np.testing.assert_allclose(np.exp(pooled("y ~ 0 + g", data).params), data.groupby("g").y.mean())


def test_a_chosen_reference_level(data):
    assert list(pooled("y ~ C(g, Treatment('c'))", data).params.index.str[-5:])[1:] == [
        "[T.a]",
        "[T.b]",
    ]


def test_small_integers_do_not_overflow(data):
    data["age"] = (40 + data.unit % 50).astype("int8")
    assert_same(pooled("y ~ I(age^2)", data), pooled("y ~ I(age^2)", data.astype({"age": float})))


@pytest.mark.parametrize(
    "name", ["rd.exp", "exp", "lag", "class", "größe", "\u00b5", "`R&D (a|b) ~`"]
)
def test_awkward_column_names(data, name):
    renamed = data.rename(columns={"x": name.strip("`")})
    fit = pooled(f"y ~ {name} + lag(abs({name}), 1)", renamed)
    assert fit.params.index[1] == name.strip("`")
    assert_same(fit, pooled("y ~ x + lag(abs(x), 1)", data), 0)


@quiet
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y x", "must have the form"),
        ("y + x ~ q", "one outcome"),
        ("y ~ y", "its own regressor"),
        ("y ~ x | q | x", "too many parts"),
        ("y ~ x +", "Cannot read"),
        ("y ~ log(x", "Cannot read"),
        ("y ~ lagg(x)", "Did you mean 'lag'"),
        ("y ~ x.shift(1)", "no function x.shift"),
        ("y ~ __import__('os')", "no function __import__"),
        ("y ~ log(lag(x, 0:1))", "term of its own"),
        ("y ~ I(lag(x, 0:1))", "term of its own"),
        ("y ~ x:offset(q)", "term of its own"),
        ("y ~ lag(x, 2:1)", "is empty"),
        ("y ~ lag(x, 1:)", "both ends"),
        ("y ~ lag(x, 0.5)", "whole number"),
        ("y ~ gmm(x, 1:2)", "belongs in instruments"),
        ("y ~ log(x)", r"log\(x\) is infinite or undefined at unit"),
        ("y ~ x + offset(log(y))", r"log\(y\) is infinite or undefined"),
        ("y ~ lag(x, 9)", "too few periods"),
        ("g ~ x", "g must be numeric"),
    ],
)
def test_faulty_formulas(data, formula, message):
    with pytest.raises(cp.CountPanelError, match=message):
        pooled(formula, data)


def test_lags_need_an_index(data):
    with pytest.raises(cp.SpecificationError, match="Lags need a panel"):
        cp.IVPoisson("y ~ lag(x)", data)
