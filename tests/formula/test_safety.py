"""Text from a stranger either evaluates through the listed functions, or raises our own error."""

import contextlib
import json
import os
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pycountpanel as cp
from pycountpanel._loading import restore
from pycountpanel.formula._tokens import quote
from pycountpanel.interfaces.expend._runfile import parse
from tests.formula.hostile import ESCAPES, hostile, noise, running_no_code
from tests.helpers import INDEX, quiet

pytestmark = [quiet, pytest.mark.sweep]
many = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 150)))


@contextlib.contextmanager
def safely():
    with running_no_code(), contextlib.suppress(cp.CountPanelError):
        yield


@pytest.fixture(scope="module")
def small(table):
    return table[table.unit < 30]


@pytest.fixture(scope="module")
def fit(small):
    return cp.CountPanel("y ~ x + z", small, index=INDEX, collapse=True).fit()


def test_the_watch_sees_code():
    with pytest.raises(AssertionError), running_no_code():
        eval("1 + 1")


@pytest.mark.parametrize("term", ESCAPES)
def test_known_escapes_are_refused(small, term):
    before = small.copy()
    with running_no_code(), pytest.raises(cp.CountPanelError):
        cp.IVPoisson(f"y ~ {term}", small)
    pd.testing.assert_frame_equal(small, before)


@many
@given(hostile)
def test_formulas_instruments_groups_and_restrictions(small, fit, text):
    with safely():
        made = cp.IVPoisson(f"y ~ {text}", small, index=INDEX).fit("onestep")
        made.predict(small.head(3))
        made.elasticities()
    with safely():
        cp.IVPoisson(f"{text} ~ x", small, index=INDEX)
    with safely():
        cp.CountPanel("y ~ x", small, index=INDEX, instruments=text)
    with safely():
        fit.difference_test(text)
    with safely():
        fit.wald_test(text)


@many
@given(hostile | st.text(max_size=6))
def test_any_column_name_or_level_is_only_data(small, name):
    if name in ("y", "g", "Intercept"):
        return
    data = small[["y", "g", "x"]].rename(columns={"x": name})
    data["g"] = pd.Categorical(data.g).rename_categories(lambda level: name + level)
    expected = cp.IVPoisson("y ~ g + x", small).fit().params
    with running_no_code():
        dotted = cp.IVPoisson("y ~ .", data).fit()
        for made in (dotted, cp.IVPoisson(f"y ~ g + {quote(name)}", data).fit()):
            np.testing.assert_allclose(made.params, expected)
            assert made.params.index[-1] == name
        assert restore(json.loads(dotted.to_json()), "it", data).predict().equals(dotted.predict())


junk = hostile | st.recursive(
    st.none() | st.booleans() | st.integers(-2, 3) | st.floats(-1, 3) | noise,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(noise, inner, max_size=2),
    max_leaves=3,
)


@many
@given(st.data(), junk)
def test_saved_results(small, fit, draw, value):
    document = json.loads(fit.to_json())
    specification = document["specification"]
    place = draw.draw(st.sampled_from([specification, *map(specification.get, ("options", "fit"))]))
    key = draw.draw(st.sampled_from([*place, "formula", "__class__"]))
    place[key] = f"y ~ {value}" if key == "formula" and isinstance(value, str) else value
    with safely():
        restore(document, "it", small)


@many
@given(
    st.lists(
        noise
        | st.sampled_from(["yvar", "lx", "let", "=", ";", "/*", "*/", "@", "//", '"', "#include"])
    )
)
def test_run_files(tmp_path_factory, words):
    path = tmp_path_factory.getbasetemp() / "fuzz.run"
    path.write_text(" ".join(words), encoding="utf-8")
    with safely():
        run = parse(path)
        for name in run.settings:
            run.integers(name, len(run.words(name)))


SUM = " + ".join(f"lag(x, {j})" for j in range(40))


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        ("x + " * 30_000 + "x", "100,000 characters"),
        ("x+" * 15_000 + "x", "20,000 names"),
        ("I(" + "x+" * 2000 + "x)", "in one factor"),
        ("I(" + "x+" * 300 + "x)", "200 operations inside"),
        ("I(" + "-" * 900 + "x)", "200 operations inside"),
        ("(" * 60 + "x" + ")" * 60, "50 brackets"),
        ("diff(" * 30 + "x" + ")" * 30, "operations in one factor"),
        (f"({SUM})^9", "2,000 terms"),
        (SUM.replace("+", "*"), "2,000 terms"),
        (SUM.replace("+", ":"), "20 factors"),
        ("lag(x, 0:1999) + lag(z, 0:1999) + lag(p, 0:1999)", "factors"),
        (":".join(f"lag(g, {j})" for j in range(9)), "categorical factors"),
        ("poly(x, 10^9)", "limits are degree"),
        ("bs(x, df=10^9)", "limits are degree"),
        ("hashed(g, 10^9)", "dummies"),
        ("I(x * 9**9**9**9)", "infinite"),
    ],
    ids=lambda text: text[:25],
)
def test_limits(small, terms, limit):
    with pytest.raises(cp.CountPanelError, match=limit):
        cp.IVPoisson(f"y ~ {terms}", small, index=INDEX)


def test_an_interactions_dummies_are_counted_before_they_are_built(table, monkeypatch):
    monkeypatch.setenv("PYCOUNTPANEL_MAX_GB", "0.01")
    monkeypatch.setenv("PYCOUNTPANEL_MAX_DUMMIES", "1e6")
    data, model = table.assign(a=table.index % 41, b=table.index % 43), cp.IVPoisson
    tracemalloc.start()
    with pytest.raises(cp.SpecificationError, match=r"1,680 or more dummies for C\(a\):C\(b\)"):
        model("y ~ C(a):C(b)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
