"""Ordinary regressions, against statsmodels where it fits the same model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pycountpanel as cp
from tests.helpers import INDEX, assert_same, quiet

pytestmark = quiet


def draw(units=80, periods=6, seed=0, keep=0.95):
    rng, rows = np.random.default_rng(seed), units * periods
    data = pd.DataFrame(
        {"unit": np.arange(rows) // periods, "period": 2015 + np.arange(rows) % periods}
    )
    data["x"], data["z"] = rng.normal(size=(2, rows))
    data["q"], data["state"] = data.x + rng.normal(size=rows), data.unit % 10
    data["y"] = rng.poisson(np.exp(1.2 + 0.4 * data.x + rng.normal(0, 0.4, units)[data.unit]))
    data["visits"] = data.y * (rng.logistic(size=rows) > data.z - 1)
    data["w"], data["size"] = rng.integers(1, 4, rows), 1 + data.unit % 3
    data["g"] = rng.choice(list("abc"), rows)
    return data.sample(frac=keep, random_state=seed)


@pytest.fixture
def data():
    return draw()


def glm(formula, data, groups=None, **options):
    model = smf.glm(formula, data, family=sm.families.Poisson(), **options)
    if groups is None:
        return model.fit(tol=1e-12)
    settings = {"groups": pd.factorize(groups)[0], "use_correction": False}
    return model.fit(tol=1e-12, cov_type="cluster", cov_kwds=settings)


def assert_slope(fit, peer, variance=None):
    assert fit.converged
    expected = [peer.params.x, peer.bse.x if variance is None else np.sqrt(variance)]
    np.testing.assert_allclose([fit.params.x, fit.std_errors.x], expected, rtol=1e-6)


POISSON = [(cp.IVPoisson, ""), (cp.WithinPoisson, " + C(unit)")]


@pytest.mark.parametrize(("model", "dummies"), POISSON)
@pytest.mark.parametrize("method", ["twostep", "iterated", "cue", "el"])
def test_rare_dummies(data, model, dummies, method):
    data["once"] = 1 * (data.index == data.y.idxmax())
    data["policy"] = 1 * ((data.unit == 3) & (data.period > 2017))
    fit = model("y ~ x + once + policy", data, index=INDEX).fit(method)
    assert_slope(fit, glm("y ~ x + once + policy" + dummies, data, data.unit))


@pytest.mark.parametrize("model", [cp.IVPoisson, cp.WithinPoisson])
def test_a_one_row_dummy_with_more_instruments_removes_that_row(data, model):
    data["once"] = 1 * (data.index == data.y.idxmax())
    fit = model("y ~ x + once", data, index=INDEX, instruments="x + q + z + once").fit(
        vcov="clustered"
    )
    rest = model("y ~ x", data[data.once == 0], index=INDEX, instruments="x + q + z").fit(
        vcov="clustered"
    )
    assert fit.converged and fit.j_test().df == 2
    assert fit.params.x == pytest.approx(rest.params.x, abs=0.05 * rest.std_errors.x)
    assert fit.std_errors.x == pytest.approx(rest.std_errors.x, rel=0.02)


def test_more_coefficients_than_units_or_clusters():
    data = draw(30, 40)
    model = cp.WithinPoisson("y ~ x", data, index=INDEX, time_effects=True)
    for cluster in ("unit", "state"):
        fit = model.fit(cluster=cluster)
        assert_slope(fit, glm("y ~ x + C(unit) + C(period)", data, data[cluster]))
        assert not any("mean nothing" in note for note in fit.notes)
    assert "singular" in fit.wald_test(list(fit.params.index)).reason


@pytest.mark.parametrize(
    ("model", "options"),
    [(cp.WithinPoisson, {"instruments": "x + q"}), (cp.DynamicPoisson, {"exogenous": "x"})],
)
def test_more_coefficients_than_units_with_spare_moments(model, options):
    fits = [
        model("y ~ x", draw(30, 34, s), index=INDEX, time_effects=True, **options).fit()
        for s in range(40)
    ]
    z = [(fit.params.x - 0.4) / fit.std_errors.x for fit in fits]
    assert abs(np.mean(z)) < 0.6 and 0.6 < np.std(z) < 1.5
    assert 0.3 < np.mean([fit.j_test().pvalue for fit in fits]) < 0.7


def test_state_dummies_with_state_clusters(data):
    fit = cp.IVPoisson("y ~ x + C(state)", data, index=INDEX).fit(cluster="state")
    assert_slope(fit, glm("y ~ x + C(state)", data, data.state))
    more = cp.IVPoisson("y ~ x + C(state)", data, instruments="x + q + C(state)").fit(
        cluster="state"
    )
    assert more.converged and more.std_errors.x == pytest.approx(fit.std_errors.x, rel=0.3)


@pytest.mark.parametrize(("model", "dummies"), POISSON)
@pytest.mark.parametrize(
    ("terms", "zero", "kept"),
    [
        ("g", lambda d: d.g == "a", "g"),  # the reference level
        ("a + b", lambda d: d.a > d.b, "a"),  # no single column separates
        ("C(period)", lambda d: d.period == 2017, "C(period)"),
        ("z:C(g) + edge", lambda d: d.edge < 0, "z:C(g)"),
    ],
)
def test_separation(data, model, dummies, terms, zero, kept):
    data["b"], data["edge"] = data.q, np.minimum(data.z + 1, 0)
    data["a"] = data.b + (data.z > 1) * data.w
    separated = zero(data)
    data["y"] = (data.y + 1).mask(separated, 0)
    with pytest.warns(cp.SeparationWarning):
        fit = model(f"y ~ x + {terms}", data, index=INDEX).fit()
    peer = glm(f"y ~ x + {kept}{dummies}", data[~separated], data.unit[~separated])
    assert_slope(fit, peer)
    explained = data.groupby("unit").y.transform("max").eq(0) & bool(dummies)
    assert fit.dropped["separated"] == (separated & ~explained).sum()
    expected = peer.fittedvalues.reindex(data.index, fill_value=0.0)
    for predicted in (fit.predict(), fit.predict(data)):
        np.testing.assert_allclose(predicted, expected, rtol=1e-6)


@pytest.mark.parametrize("model", [cp.WithinPoisson, cp.DynamicPoisson, cp.IVPoisson])
def test_a_period_of_zeros_under_time_effects(data, model):
    options = {"index": INDEX, "time_effects": True, "feedback": 0}
    fit = model("y ~ x", data.assign(y=data.y * (data.period != 2017)), **options).fit()
    assert_same(
        fit, model("y ~ x", data.assign(y=data.y.where(data.period != 2017)), **options).fit(), 1e-6
    )
    assert "period[2017]" not in fit.params and fit.dropped["separated"]


def test_a_dummy_of_both_signs_among_zeros_is_no_separation(data):
    data["mixed"] = (data.y == 0) * np.sign(data.z)
    fit = cp.IVPoisson("y ~ x + mixed", data).fit()
    assert "separated" not in fit.dropped
    assert_slope(fit, glm("y ~ x + mixed", data, np.arange(len(data))))


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize(
    "build",
    [
        lambda f, d: cp.IVPoisson(f"y ~ {f}", d),
        lambda f, d: cp.IVPoisson(f"y ~ {f}", d, instruments=f"{f} + q"),
        lambda f, d: cp.WithinPoisson(f"y ~ {f}", d, index=INDEX),
        lambda f, d: cp.PooledZIP(f"visits ~ {f} | z", d),
        lambda f, d: cp.FixedEffectsZIP(f"visits ~ {f} | z", d, index=INDEX, moments="conditional"),
        lambda f, d: cp.ArellanoBond(f"y ~ {f}", d, index=INDEX),
        lambda f, d: cp.CountPanel(f"y ~ {f}", d, index=INDEX),
    ],
)
def test_polynomials_in_the_calendar_year(degree, build):
    data = draw(200, 8, keep=1.0)  # with gaps, CountPanel's instruments depend on the origin
    terms = "x + period + " + " + ".join(f"I(period^{k})" for k in range(2, degree + 1))
    fit, centred = (build(terms, d).fit() for d in (data, data.assign(period=data.period - 2015)))
    names = [name for name in fit.params.index if name.endswith(("x", f"** {degree})"))]
    assert fit.converged and len(fit.params) == len(centred.params) and len(names) == 2
    pd.testing.assert_frame_equal(
        fit.tidy().loc[names], centred.tidy().loc[names], rtol=1e-4, atol=1e-8
    )
    np.testing.assert_allclose(fit.predict(data), centred.predict(), rtol=1e-3, atol=1e-3)
    trend = [name for name in fit.params.index if "period" in name]
    assert fit.wald_test(trend).stat == pytest.approx(centred.wald_test(trend).stat, rel=1e-3)


@pytest.mark.parametrize("kind", [float, np.float32])
def test_a_regressor_that_is_constant_up_to_rounding_is_absorbed(data, kind):
    size = np.exp(data.z).astype(kind)
    data["share"] = ((data.unit / 7).astype(kind) * size / size).astype(float)
    assert data.groupby("unit").share.std().max() > 0
    with pytest.warns(cp.CollinearityWarning, match="share: it is absorbed"):
        fit = cp.WithinPoisson("y ~ x + share", data, index=INDEX).fit()
    assert_same(fit, cp.WithinPoisson("y ~ x", data, index=INDEX).fit())


@pytest.mark.parametrize(("model", "dummies"), POISSON)
def test_weights_likelihood_and_residuals(data, model, dummies):
    made, repeated = (
        model("y ~ x + g", data, index=INDEX, weights="w"),
        data.loc[data.index.repeat(data.w)],
    )
    assert_slope(made.fit(), glm("y ~ x + g" + dummies, repeated, repeated.unit))
    fit, peer = made.fit(vcov="ml"), glm("y ~ x + g" + dummies, data, freq_weights=data.w)
    assert_slope(fit, peer)
    assert [fit.loglik, fit.aic] == pytest.approx([peer.llf, peer.aic])
    np.testing.assert_allclose(fit.resid_pearson, peer.resid_pearson * np.sqrt(data.w), atol=1e-6)
    np.testing.assert_allclose(fit.predict(kind="link"), np.log(peer.fittedvalues), atol=1e-6)
    plain = model("y ~ x + g", data, index=INDEX).fit()
    assert plain.bic == pytest.approx(glm("y ~ x + g" + dummies, data).bic_llf)


@pytest.mark.parametrize(
    "build",
    [
        lambda d, **w: cp.CountPanel("y ~ x", d, index=INDEX, feedback=1, moments="pr", **w),
        lambda d, **w: cp.CountPanel("y ~ x", d, index=INDEX, moments="fdm", collapse=True, **w),
        lambda d, **w: cp.ArellanoBond("y ~ lag(y) + x", d, index=INDEX, **w),
        lambda d, **w: cp.PresampleMean("y ~ x", d, index=INDEX, presample_until=2016, **w),
        lambda d, **w: cp.FixedEffectsZIP("visits ~ x | z", d, index=INDEX, collapse=True, **w),
        lambda d, **w: cp.FixedEffectsZIP(
            "visits ~ x | z", d, index=INDEX, moments="conditional", **w
        ),
        lambda d, **w: cp.PooledZIP("visits ~ x | z", d, index=INDEX, **w),
    ],
)
def test_a_units_weight_is_that_many_copies_in_one_cluster(build):
    data = draw(400)
    copies = [
        data[data["size"] > j].assign(own=data.unit, unit=data.unit + 1000 * j) for j in range(3)
    ]
    fit, other = build(data, weights="size").fit(), build(pd.concat(copies)).fit(cluster="own")
    assert_same(fit, other, 1e-6)
    assert fit.ar_test(2).stat == pytest.approx(other.ar_test(2).stat, abs=1e-5, nan_ok=True)


def test_faulty_weights(data):
    with pytest.raises(cp.DataError, match="w changes within a unit"):
        cp.DynamicPoisson("y ~ x", data, index=INDEX, weights="w")
    with pytest.raises(cp.DataError, match="x is negative"):
        cp.IVPoisson("y ~ z", data, weights="x")
    some = data.assign(w=data.w.replace({2: 0, 3: np.nan}))
    fit = cp.IVPoisson("y ~ x", some, weights="w").fit()
    assert_same(fit, cp.IVPoisson("y ~ x", data[data.w == 1]).fit())
    assert set(fit.dropped) == {"missing weight", "with a weight of zero"}


@pytest.mark.parametrize(("model", "dummies"), POISSON)
def test_movers_and_two_way_clusters(model, dummies):
    data = draw(60, 25)
    data["town"] = (data.unit // 3 + ((data.unit % 7 == 0) & (data.period > 2025))) % 20
    made, formula = model("y ~ x", data, index=INDEX), "y ~ x" + dummies
    assert_slope(made.fit(cluster="town"), glm(formula, data, data.town))
    peers = [glm(formula, data, g) for g in (data.town, data.period, data.town * 1e4 + data.period)]
    variance = peers[0].bse.x ** 2 + peers[1].bse.x ** 2 - peers[2].bse.x ** 2
    fit = made.fit(cluster=["town", "period"])
    assert_slope(fit, peers[0], variance)
    assert_slope(
        made.fit(cluster=["town", "period"], small_sample=True), peers[0], variance * 20 / 19
    )
    assert_same(fit.first_step, fit)
    assert "nests the units" in fit.ar_test(1).reason and "town and period" in fit.summary()
    with pytest.raises(cp.SpecificationError, match="no bootstrap"):
        fit.bootstrap()


def test_clusters_that_a_method_cannot_honour_are_refused(data):
    model = cp.CountPanel("y ~ x", data.assign(other=data.unit % 7), index=INDEX, collapse=True)
    assert_same(model.fit(cluster=["unit", "state"]), model.fit(cluster="state"))
    with pytest.raises(cp.SpecificationError, match="method='onestep'"):
        model.fit(cluster=["state", "other"])
    ways = [model.fit("onestep", cluster=one).cov for one in ("state", "other")]
    crossed = cp.CountPanel("y ~ x", data.assign(both=data.unit % 70), index=INDEX, collapse=True)
    expected = ways[0] + ways[1] - crossed.fit("onestep", cluster="both").cov
    np.testing.assert_allclose(model.fit("onestep", cluster=["state", "other"]).cov, expected)
    with pytest.raises(cp.SpecificationError, match="cannot honour cluster"):
        cp.PooledZIP("visits ~ x", data).fit(vcov="classical", cluster="state")


def test_within_poisson_with_a_unit_alone(data, tmp_path):
    fit = cp.WithinPoisson("y ~ x + g", data, index="state").fit()
    peer = glm("y ~ x + g + C(state)", data, data.state)
    assert_slope(fit, peer)
    fit.save(tmp_path / "fit.json")
    again = cp.load(tmp_path / "fit.json", data.sort_values("x"))
    np.testing.assert_allclose(again.predict(data), peer.fittedvalues, rtol=1e-6)
    assert "on 10 units" in again.summary()
    for formula, options in (
        ("y ~ lag(x)", {}),
        ("y ~ x", {"time_effects": True}),
        ("y ~ x", {"feedback": 1}),
    ):
        with pytest.raises(cp.SpecificationError, match="need a panel"):
            cp.WithinPoisson(formula, data, index="state", **options)


def test_lincom_and_the_kinds_of_prediction(data):
    fit, peer = (
        cp.IVPoisson("y ~ x + z", data, index=INDEX).fit(),
        glm("y ~ x + z", data, data.unit),
    )
    row, theirs = fit.lincom("x - 2 * z + 1"), peer.t_test([0, 1, -2])
    assert [row.estimate - 1, row.std_error] == pytest.approx([theirs.effect[0], theirs.sd[0, 0]])
    pd.testing.assert_frame_equal(fit.lincom(["x", "z"]), fit.tidy().iloc[1:])
    with pytest.raises(cp.SpecificationError, match="wald_test"):
        fit.lincom("x = z")
    with pytest.raises(cp.SpecificationError, match="zero-inflated"):
        fit.predict(kind="zero")

    fit = cp.PooledZIP("visits ~ x | z", data).fit()
    count, zero = (fit.predict(data, kind=kind) for kind in ("count", "zero"))
    np.testing.assert_allclose(count, np.exp(fit.params.iloc[0] + fit.params.count_x * data.x))
    np.testing.assert_allclose(fit.predict(), count * (1 - zero))
    spread = np.sqrt(count * (1 - zero) * (1 + zero * count))
    np.testing.assert_allclose(fit.resid_pearson, fit.resid / spread)


@pytest.mark.parametrize("moments", ["ex", "pr"])
def test_the_scaled_weight_removes_the_units_of_y(patents, moments):
    def fits(**options):
        tables = (patents, patents.assign(patent=patents.patent / 100))
        settings = {"index": ("fi", "year"), "feedback": 1, "moments": moments, "collapse": True}
        return [
            cp.CountPanel("patent ~ rdexp", t, **settings).fit(start=[0.5, 0.5], **options)
            for t in tables
        ]

    assert_same(*fits(first_weight="scaled"), 1e-5)
    default, divided = fits()
    assert not np.allclose(default.params, divided.params, atol=1e-3)
    assert any("first_weight='scaled'" in note for note in default.notes)


@pytest.mark.r
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda d: cp.WithinPoisson("y ~ x", d, index=INDEX, weights="w"), {"small_sample": True}),
        (
            lambda d: cp.CountPanel("y ~ x", d, index=INDEX, moments="pr", weights="size"),
            {"first_weight": "scaled"},
        ),
        (lambda d: cp.DynamicPoisson("y ~ x", d, index=INDEX, weights="size"), {}),
        (
            lambda d: cp.FixedEffectsZIP(
                "visits ~ x | z", d, index=INDEX, moments="conditional", weights="size"
            ),
            {},
        ),
        (lambda d: cp.PooledZIP("visits ~ x | z", d, weights="w"), {"cluster": ["unit", "period"]}),
        (lambda d: cp.IVPoisson("y ~ x + period + I(period^2) + I(y == 0 & z > 0)", d), {}),
    ],
)
def test_r_agrees(build, options):
    assert build(draw(200, 8)).fit(**options).crosscheck().agrees
