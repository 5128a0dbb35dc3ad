import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pycountpanel as cp
from tests.helpers import INDEX, assert_same, qd, quiet, rich_panel

DATA = rich_panel(400)
MODELS = [
    qd,
    lambda data: qd(data, moments="sacp"),
    lambda data: qd(data, moments="fdm"),
    lambda data: cp.WithinPoisson("y ~ x", data, index=INDEX),
    lambda data: cp.IVPoisson("y ~ x", data, index=INDEX, feedback=1),
    lambda data: cp.ArellanoBond("y ~ lag(y, 1) + x", data, index=INDEX),
    lambda data: cp.PooledZIP("y ~ x | 1", data, index=INDEX),
]


def moved(data, before, **options):
    return np.abs(qd(data, **options).fit().params - before.params).max()


@given(model=st.sampled_from(MODELS), seed=st.integers(0, 1000))
def test_row_order_changes_nothing_and_the_frame_is_untouched(model, seed):
    shuffled = DATA.sample(frac=1, random_state=seed)
    copy = shuffled.copy(deep=True)
    fit = model(shuffled).fit()
    assert fit.params.equals(model(DATA).fit().params)
    assert fit.predict().sort_index().equals(model(DATA).fit().predict().sort_index())
    pd.testing.assert_frame_equal(shuffled, copy)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_of_a_regressor_change_nothing(model, scale):
    fit, scaled = model(DATA).fit(), model(DATA.assign(x=DATA.x * scale)).fit()
    factor = np.where(fit.params.index.isin(["x", "count_x"]), scale, 1.0)
    np.testing.assert_allclose(scaled.params * factor, fit.params, rtol=1e-6)
    np.testing.assert_allclose(scaled.std_errors * factor, fit.std_errors, rtol=1e-6)


@given(shift=st.floats(1, 500) | st.floats(-500, -1))
def test_chamberlain_ignores_a_shift_only_with_a_constant(shift):
    data = cp.simulate.Predetermined(300).draw(0)
    shifted = data.assign(x=data.x + shift)
    assert_same(qd(shifted, feedback=0).fit(), qd(data, feedback=0).fit(), 1e-6)
    without = {"feedback": 0, "constant": False}
    assert moved(shifted, qd(data, **without).fit(), **without) > 1e-3


def test_arellano_bond_ignores_a_shift_only_with_a_constant():
    def fit(shift, constant):
        data = cp.simulate.DynamicLinear(shift=shift).draw(0)
        return cp.ArellanoBond("y ~ lag(y, 1)", data, index=INDEX, constant=constant).fit()

    assert_same(fit(0, True), fit(20, True))
    assert abs(fit(0, False).params - fit(20, False).params).max() > 1e-3


@pytest.mark.parametrize("moments", ["qdcn", "prcn", "qecn", "excn", "sacn"])
def test_estimated_dispersion_ignores_a_shift(moments):
    data = rich_panel(1000, k=1.0)
    shifted = data.assign(x=data.x + 3)
    assert_same(qd(shifted, moments=moments).fit(), qd(data, moments=moments).fit(), 1e-6)


@quiet
def test_wooldridge_cue_and_el_ignore_a_shift_but_two_step_does_not():
    def fit(shift, method):
        data = cp.simulate.Endogenous(1000, shift=shift).draw(0)
        return qd(data, feedback=0, moments="wooldridge", demean=False).fit(method).params["x"]

    for method in ("cue", "el", "et"):
        assert fit(1, method) == pytest.approx(fit(0, method), abs=1e-7)
    assert abs(fit(1, "twostep") - fit(0, "twostep")) > 0.02


def test_a_quadratic_in_the_year_is_not_mistaken_for_collinearity():
    data = DATA.assign(year=DATA.period + 1990)
    raw = cp.IVPoisson("y ~ x + year + I(year^2)", data).fit()
    centred = cp.IVPoisson("y ~ x + period + I(period^2)", data).fit()
    np.testing.assert_allclose(raw.params.iloc[[1, 3]], centred.params.iloc[[1, 3]], rtol=1e-5)
    np.testing.assert_allclose(
        raw.std_errors.iloc[[1, 3]], centred.std_errors.iloc[[1, 3]], rtol=1e-4
    )


def test_a_regressor_too_far_from_zero_warns():
    with pytest.warns(cp.DataWarning, match="x varies only in the fifth digit"):
        qd(DATA.assign(x=DATA.x + 1e6))


def test_editing_the_frame_later_does_not_reach_the_model(panel):
    model = qd(panel)
    before = model.fit()
    panel.loc[:, "x"] = 0.0
    assert_same(model.fit(), before, 0)
    assert model.fit().predict().equals(before.predict())
