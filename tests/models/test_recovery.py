"""True values are recovered from large simulated panels."""

import numpy as np
import pytest

import pycountpanel as cp
from tests.helpers import BETA, GAMMAS, INDEX, assert_recovers, qd, quiet, rich_panel


@quiet
@pytest.mark.parametrize("moments", ["qd", "fdm", "qecp", "wooldridge"])
def test_two_lags_two_regressors_gaps_and_time_effects(moments):
    data = rich_panel(60_000, order=2, periods=7, trend=0.1)
    instruments = "gmm(y, 2:3) + gmm(x, 1:2) + gmm(q, 1:2)" if moments == "wooldridge" else None
    options = {"feedback": 2, "moments": moments, "time_effects": True, "instruments": instruments}
    fit = qd(data, "y ~ x + q", **options).fit()
    assert list(fit.params.index[4:]) == [f"period[{t}]" for t in range(3, 7)]
    assert_recovers(fit, GAMMAS[2] + BETA + [0.1] * 4)


def test_an_endogenous_regressor_needs_wooldridge():
    data = cp.simulate.Endogenous(60_000).draw(0)
    assert_recovers(qd(data, feedback=0, moments="wooldridge").fit(), [0.5], widest=0.03)
    chamberlain = qd(data, feedback=0).fit()
    assert abs(chamberlain.params["x"] - 0.5) > 6 * chamberlain.std_errors["x"]


@pytest.mark.parametrize("moments", ["qdcn", "prcn", "qecn", "excn", "sacn"])
def test_estimated_dispersion(moments):
    data = cp.simulate.Feedback(30_000, 5, counts="negbin").draw(0)
    assert_recovers(qd(data, moments=moments).fit(), [0.5, 0.5, 1.0], widest=0.25)


@pytest.mark.parametrize("method", ["twostep", "iterated", "cue", "el", "et"])
@pytest.mark.parametrize("moments", ["phi", "psi"])
def test_zip_with_two_regressors_in_each_part(moments, method):
    data = cp.simulate.ZeroInflated(40_000).draw(0)
    data[["a", "b"]] = np.random.default_rng(1).normal(0, 0.5, (len(data), 2))
    model = cp.FixedEffectsZIP("y ~ x + a | w + b", data, index=INDEX, moments=moments)
    assert_recovers(model.fit(method), [0.5, 0.0, -0.5, 0.0], widest=0.13)


def test_psi_escapes_the_false_minimum_beside_zero():
    data = cp.simulate.ZeroInflated(10_000, 8).draw(1)
    model = cp.FixedEffectsZIP("y ~ x | w", data, index=INDEX, moments="psi", constant=False)
    assert model.fit(first_weight="identity", start=[0, 0]).params["count_x"] < 0
    assert_recovers(model.fit(first_weight="identity"), [0.5, -0.5], widest=0.2)


def test_presample_mean_with_a_long_history():
    data = cp.simulate.Feedback(5000, 4, burn_in=600, presample=[500]).draw(0)
    fit = cp.PresampleMean("y ~ x", data, index=INDEX, feedback=1, presample="presample_500").fit()
    assert fit.params[["lag(y, 1)", "x"]].to_numpy() == pytest.approx([0.5, 0.5], abs=0.04)


def test_arellano_bond():
    data = cp.simulate.DynamicLinear(20_000).draw(0).sample(frac=0.9, random_state=0)
    assert_recovers(cp.ArellanoBond("y ~ lag(y, 1)", data, index=INDEX).fit(), [0.5], widest=0.02)


def test_pooled_zip_with_large_counts():
    data = cp.simulate.ZeroInflated(3000, var_psi=0, var_eta=0).draw(0)
    rng = np.random.default_rng(1)
    data["y"] = rng.poisson(np.exp(12 + 0.5 * data.x)) * (rng.logistic(size=len(data)) > data.w)
    assert_recovers(cp.PooledZIP("y ~ x | w", data).fit(), [12, 0.5, 0, 1])
