"""Options, and what the models say when something is wrong."""

import numpy as np
import pytest

import pycountpanel as cp
from pycountpanel.moments._named_sets import SETS
from tests.helpers import FIRMS, INDEX, assert_same, qd, quiet


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moments": "gd"}, "moments='gd' is unknown"),
        ({"feedback": -1}, "feedback must be a whole number"),
        ({"feedback": 1.5}, "feedback must be a whole number"),
        ({"constant": "no"}, "constant must be True or False"),
        ({"moments": "sa", "time_effects": True}, "contradict moments='sa'"),
        ({"homoskedastic": True}, "only under stationarity"),
        ({"dispersion": 1.0}, "applies to the negative binomial sets"),
        ({"moments": "qdcn", "dispersion": -1}, "a number from 0"),
        ({"instruments": "lag(x, 1)", "constant": False}, r"fewer moments \(1\) than parameters"),
        ({"index": None}, "Name the unit and period"),
        ({"index": "unit"}, "index must name two columns"),
    ],
)
def test_bad_model_options(panel, options, message):
    with pytest.raises(cp.SpecificationError, match=message):
        qd(panel, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ml"}, "method='ml' is unknown"),
        ({"vcov": "hc1"}, "vcov='hc1' is unknown"),
        ({"start": [0.5]}, "start needs 2 values"),
        ({"start": {"xx": 1}}, "Did you mean 'x'"),
        ({"start": [np.nan, 1]}, "finite numbers"),
        ({"cluster": "period"}, "Clusters must nest the units"),
        ({"cluster": ["half", "half"]}, "two different ones"),
        ({"vcov": "ml"}, "needs a Poisson likelihood"),
    ],
)
def test_bad_fit_options(panel, options, message):
    with pytest.raises(cp.CountPanelError, match=message):
        qd(panel.assign(half=panel.unit % 2)).fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": "gmm(y, 1:2) + gmm(x, 1:2)"}, "uses y at a lag below 2"),
        ({"instruments": "gmm(y, 2:2) + diff(x)"}, "valid only if it is strictly exogenous"),
        ({"instruments": "gmm(x, 1:2)", "moments": "wooldridge"}, "uses x at a lag below 2"),
        ({"time_effects": True, "constant": False}, "constant=False is ignored"),
        ({"formula": "y ~ I(x + 9)", "moments": "qdcn", "dispersion": 1}, "one origin"),
        ({"formula": "y ~ I(x + 9)", "moments": "wooldridge", "demean": False}, "one sign"),
        ({"formula": "y ~ log1p(lag(y))", "moments": "fdm"}, "not strictly exogenous"),
    ],
)
def test_contradictions_warn(panel, options, message):
    with pytest.warns(cp.AssumptionWarning, match=message):
        qd(panel, **options)


def test_absorbed_and_collinear_regressors_are_dropped_by_name(panel):
    data = panel.assign(size=panel.unit % 7 / 3, twice=2 * panel.x + panel.unit)
    with pytest.warns(cp.CollinearityWarning) as caught:
        fit = qd(data, "y ~ size + x + twice").fit()
    assert "size: it is absorbed" in str(caught[0].message)
    assert "twice: it is collinear" in str(caught[1].message)
    assert caught[0].filename.endswith("helpers.py")
    assert_same(fit, qd(panel).fit())
    with pytest.warns(cp.CollinearityWarning, match="regressor period"):
        qd(panel, "y ~ x + period", time_effects=True)


def test_redundant_instruments_are_dropped_and_the_df_follow(panel):
    with pytest.warns(cp.CollinearityWarning, match="4 redundant instruments"):
        fit = qd(panel, instruments="gmm(y, 2:2) + gmm(x, 1:2) + gmm(I(2 * x), 1)").fit()
    assert_same(fit, qd(panel).fit())
    assert fit.j_test().df == 4 * 4 - 2
    with pytest.warns(cp.CollinearityWarning, match="instrument unit: it is absorbed"):
        within = cp.WithinPoisson("y ~ x", panel, index=INDEX, instruments="x + unit").fit()
    assert within.n_moments == 1


@quiet
@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"instruments": "gmm(y, 2:)", "constant": False}, 1 + 2 + 3 + 4),
        ({"instruments": "gmm(x, :)", "constant": False}, 4 * 6),
        ({"instruments": "gmm(x, -1:0) + lag(y, 2)", "constant": False}, 3 + 4 + 1),
        ({"instruments": "gmm(y, 2:)", "collapse": True}, 4 + 4),
        ({"formula": "y ~ lag(x, 0:1)"}, 4 * (1 + 1 + 3) - 1),
        ({"burn_in": 2}, 3 * 4),
    ],
)
def test_number_of_moments(panel, options, count):
    model = qd(panel, **options)
    assert len(model.moment_names) == count
    assert model.moments(np.zeros(len(model.param_names))).shape == (300, count)


def test_a_missing_instrument_in_a_cross_section_warns(panel):
    data = panel.assign(z=panel.x.where(panel.unit > 1))
    with pytest.warns(cp.DataWarning, match="z is missing in 6 rows"):
        cp.IVPoisson("y ~ x", data, instruments="z")


@pytest.mark.parametrize("model", [cp.IVPoisson, cp.WithinPoisson, cp.CountPanel, cp.PooledZIP])
@pytest.mark.parametrize("flip", [False, True])
def test_separation_warns_and_estimates_the_rest(panel, model, flip):
    data = panel.assign(closed=((panel.y == 0) & (panel.unit % 3 == 0)) != flip)
    with pytest.warns(cp.CountPanelWarning) as caught:
        fit = model("y ~ x + closed", data, index=INDEX).fit()
    assert any(w.category is cp.SeparationWarning and "closed" in str(w.message) for w in caught)
    separated = (panel.y == 0) & (panel.unit % 3 == 0)
    # A unit effect explains a unit that is always zero, so its rows are not counted as separated.
    pooled = model in (cp.IVPoisson, cp.PooledZIP)
    separated &= pooled or panel.groupby("unit").y.transform("max") > 0
    assert fit.dropped["separated"] == separated.sum()
    rest = model("y ~ x", panel.assign(y=panel.y.mask(separated)), index=INDEX).fit()
    assert_same(fit, rest)
    assert (fit.predict(data)[separated].dropna() == 0).all()


def test_more_instruments_than_units(panel):
    with pytest.warns(cp.TooManyInstrumentsWarning, match="for 20 units"):
        fit = qd(panel[panel.unit <= 20], moments="qe").fit()
    assert "cannot estimate the covariance" in fit.j_test().reason
    assert "too many instruments" in fit.summary()


def test_a_diagnostic_that_cannot_be_computed_says_why(panel):
    fit = qd(panel[panel.period <= 3]).fit()
    assert np.isnan(fit.ar_test(2).stat) and "too short" in fit.ar_test(2).reason
    assert "M2 not available, because the panel is too short" in fit.summary()


def test_the_dispersions_bound_is_reported():
    data = cp.simulate.Feedback(2000, 5).draw(0)
    data["y"] = np.random.default_rng(0).binomial(4, 0.4 * np.exp(0.2 * data.x).clip(upper=2))
    with pytest.warns(cp.BoundaryWarning):
        fit = qd(data, feedback=0, moments="sacn").fit()
    assert fit.converged and fit.params["dispersion"] == 0


def test_presample_by_period_and_by_column(patents):
    means = patents.patent.where(patents.year <= 1985).groupby(patents.fi).transform("mean")
    data = patents.assign(mean=means, log_mean=np.log(means.where(means > 0, 1)), zero=means == 0)
    late = data[data.year > 1985]
    until = cp.PresampleMean("patent ~ rdexp", data, index=FIRMS, presample_until=1985).fit()
    assert_same(
        until, cp.PresampleMean("patent ~ rdexp", late, index=FIRMS, presample="mean").fit()
    )
    assert_same(until, cp.IVPoisson("patent ~ rdexp + log_mean + zero", late, index=FIRMS).fit())
    options = {"index": FIRMS, "presample": "mean", "zero_presample": "drop"}
    drop = cp.PresampleMean("patent ~ rdexp", late, **options).fit()
    assert_same(
        drop, cp.IVPoisson("patent ~ rdexp + log_mean", late[~late.zero], index=FIRMS).fit()
    )
    assert drop.dropped_units == {"with a zero pre-sample mean": late[late.zero].fi.nunique()}
    with pytest.raises(cp.DataError, match="changes within a unit"):
        cp.PresampleMean("patent ~ rdexp", data, index=FIRMS, presample="spil")
    with pytest.raises(cp.DataError, match="periods on both sides"):
        cp.PresampleMean("patent ~ rdexp", data, index=FIRMS, presample_until=1991)


def test_zip_without_zeros_or_without_an_excess(panel):
    for model in (cp.PooledZIP, cp.FixedEffectsZIP):
        with pytest.raises(cp.DataError, match="has no zeros"):
            model("y ~ x", panel.assign(y=panel.y + 1), index=INDEX)
    panel["y"] = np.random.default_rng(0).binomial(3, 0.5, len(panel))
    with pytest.warns(cp.ConvergenceWarning, match="no excess zeros"):
        assert not cp.PooledZIP("y ~ x | 1", panel).fit().converged


@quiet
@pytest.mark.parametrize("formula", ["y ~ x | 1", "y ~ x | x"])
def test_poisson_counts_have_no_excess_zeros(panel, formula):
    """The message rests on a 5% test, so 60 draws should miss it about 3 times."""
    draws = np.random.default_rng(0).poisson(np.exp(0.5 * panel.x), (60, len(panel)))
    fits = [cp.PooledZIP(formula, panel.assign(y=y)).fit() for y in draws]
    assert {fit.converged for fit in fits} == {True, False}
    assert sum("no excess zeros" not in fit.summary() for fit in fits) <= 9


def test_zip_counts_its_informative_pairs():
    data = cp.simulate.ZeroInflated(2000).draw(0)
    informative = (data.y + data.groupby("unit").y.shift() > 1).sum()
    fit = cp.FixedEffectsZIP("y ~ x | w", data, index=INDEX).fit()
    assert f"{informative:,} of 6,000 are informative" in fit.summary()
    assert fit.n_units == 2000


def test_a_logit_that_runs_off_is_not_an_estimate(visits):
    with pytest.warns(cp.ConvergenceWarning, match="zero_hhninc .* runs off to infinity"):
        fit = cp.FixedEffectsZIP("docvis ~ hhninc", visits, index=("id", "year")).fit()
    assert not fit.converged and fit.pvalues.isna().all()


@quiet
@pytest.mark.parametrize("moments", SETS)
def test_every_set_converges_on_patents(patents, moments):
    assert (
        cp.CountPanel("patent ~ rdexp", patents, index=FIRMS, feedback=1, moments=moments)
        .fit()
        .converged
    )


@quiet
def test_the_other_models_converge_on_real_panels(patents, visits):
    people = {"data": visits, "index": ("id", "year")}
    models = [
        cp.PresampleMean("patent ~ rdexp", patents, index=FIRMS, feedback=1, presample_until=1985),
        cp.IVPoisson("patent ~ rdexp", patents, index=FIRMS, errors="multiplicative"),
        cp.ArellanoBond("log1p(patent) ~ lag(log1p(patent)) + rdexp", patents, index=FIRMS),
        cp.PooledZIP("docvis ~ age + hhninc | age + female", **people),
        cp.FixedEffectsZIP("docvis ~ age + outwork | hhninc", moments="phi", **people),
        cp.FixedEffectsZIP("docvis ~ age + outwork | hhninc", moments="psi", **people),
    ]
    assert [model.fit().converged for model in models] == [True] * 6
