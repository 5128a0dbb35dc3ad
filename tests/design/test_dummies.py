"""Terms with many dummies, and the spellings of fixest and R."""

import numpy as np
import pandas as pd
import pytest

import pycountpanel as cp
from pycountpanel.design import _columns, _conditioning
from tests.helpers import INDEX, assert_same, quiet

pytestmark = quiet


def within(formula, data):
    return cp.WithinPoisson(formula, data, index=INDEX)


@pytest.mark.parametrize("formula", ["x + C(unit)", "x + C(g) | g", "x + C(unit):C(g):size"])
def test_an_absorbed_term_is_dropped_before_its_dummies_are_built(formula, monkeypatch):
    data = cp.simulate.Feedback(1200, 3).draw(0)
    data = data.assign(g=(data.unit // 2).mask(data.unit == 5), size=data.unit % 7)
    right = within("y ~ x", data if formula == "x + C(unit)" else data.dropna()).fit()
    build = _columns._pieces
    monkeypatch.setattr(
        _columns,
        "_pieces",
        lambda f, v, r: build(f, v, r) if f.text == "x" else pytest.fail("built"),
    )
    with pytest.warns(cp.CollinearityWarning, match="is absorbed by"):
        fit = within(f"y ~ {formula}", data).fit()
    assert_same(fit, right)
    assert fit.nobs == right.nobs


def test_unit_trends_equal_those_made_by_hand_and_are_not_compared_in_pairs(monkeypatch):
    data, sizes, restate = cp.simulate.Feedback(40, 6).draw(0), [], _conditioning._restatement
    data["y"] += 1
    monkeypatch.setattr(
        _conditioning, "_restatement", lambda *a: sizes.append(len(a[1])) or restate(*a)
    )
    fit = within("y ~ x + C(unit):period", data).fit()
    assert sum(sizes) <= 40
    trends = pd.get_dummies(data.unit, prefix="t").mul(data.period, axis=0)
    assert_same(fit, within(f"y ~ x + {' + '.join(trends)}", data.join(trends)).fit())


@pytest.mark.parametrize("groups", [3, 8, 30])
@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (cp.WithinPoisson, "C(g)*(t + I(t^2) + I(t^3))"),
        (cp.WithinPoisson, "C(g)*t + C(g):I(t^2)"),
        (cp.WithinPoisson, "C(g):t + C(g):I(t^2)"),
        (cp.IVPoisson, "C(g) + C(g):t + C(g):I(t^2)"),
        (cp.IVPoisson, "C(g):t + C(g):I(t^2) | g"),
    ],
)
def test_groups_trends_in_the_calendar_year_keep_their_digits(model, terms, groups):
    data = (
        cp.simulate.Feedback(150, 6)
        .draw(0)
        .assign(g=lambda d: d.unit % groups, y=lambda d: d.y + 1)
    )
    near, far = (
        model(f"y ~ x + {terms}", data.assign(t=data.period + at), index=INDEX).fit()
        for at in (0, 2000)
    )
    assert far.converged and len(far.params) == len(near.params)
    assert (far.params.x, far.loglik) == pytest.approx((near.params.x, near.loglik), abs=1e-6)


def test_thousands_of_dummies_are_refused_with_the_spelling_that_absorbs_them(monkeypatch):
    data = cp.simulate.Feedback(1000, 4).draw(0)
    data["g"] = data.unit % 500
    with pytest.raises(cp.SpecificationError, match=r"write `\| g\^period`"):
        within("y ~ x + C(g):C(period)", data)
    monkeypatch.setenv("PYCOUNTPANEL_MAX_DUMMIES", "2")
    with pytest.raises(cp.SpecificationError, match="the limit is 2"):
        within("y ~ x + C(period)", data)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("x + factor(period)", "x + C(period)"),
        ("d(x) + as.factor(period)", "diff(x) + C(period)"),
        ("l(x, 0:1) + l(log(y + 1))", "lag(x, 0:1) + lag(log(y + 1), 1)"),
        ("poly(x, 2, raw=TRUE)", "x + I(x^2)"),
    ],
)
def test_spellings_of_r_and_fixest(panel, theirs, ours):
    assert_same(within(f"y ~ {theirs}", panel).fit(), within(f"y ~ {ours}", panel).fit())


@pytest.mark.parametrize(
    ("terms", "hint"),
    [("i(period, x, ref=2)", r"treat \+ treat:C\(year"), ("unit^period", r"goes after a \|")],
)
def test_other_spellings_are_refused_with_ours(panel, terms, hint):
    with pytest.raises(cp.SpecificationError, match=hint):
        within(f"y ~ x + {terms}", panel)


def test_steep_trends_in_the_calendar_year_predict_as_centred_ones():
    rng, (unit, period) = np.random.default_rng(0), np.divmod(np.arange(80), 8)
    data = pd.DataFrame({"unit": unit, "period": period, "year": 2000 + period})
    data["x"], data["g"] = rng.normal(size=80), (unit + period) % 7
    data["y"] = rng.poisson(np.exp(4 + 0.3 * data.x + np.linspace(-0.6, 0.6, 10)[unit] * period))
    far, near = (within(f"y ~ x + C(unit):{t}", data).fit(cluster="g") for t in ("year", "period"))
    assert np.allclose(far.predict(), near.predict(), rtol=1e-6)
    assert np.allclose(far.std_errors, near.std_errors, rtol=1e-6)
    assert far.loglik == pytest.approx(near.loglik)
