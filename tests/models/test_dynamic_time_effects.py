"""The time effects of DynamicPoisson, which cancel from its moments and are solved for after."""

import numpy as np
import pandas as pd
import pytest

import pycountpanel as cp
from pycountpanel.moments._moment_set import all_groups
from tests.helpers import INDEX, assert_recovers, assert_same, quiet, rich_panel

pytestmark = quiet
EFFECTS = (0.0, 0.1, 0.3, -0.2, 0.4, 0.0)


def timed(data, formula="y ~ x", **options):
    return cp.DynamicPoisson(formula, data, index=INDEX, time_effects=True, **options)


@pytest.fixture(scope="module")
def data():
    return cp.simulate.Skewed(400, 6, time_effects=EFFECTS, missing=0.1).draw(0)


@pytest.mark.parametrize("keep", [1.0, 0.85])
def test_every_operation_on_the_moments_agrees_with_their_values(keep):
    model = timed(rich_panel(200, keep=keep), "y ~ x + q")
    system, rng, theta = model._forward.system, np.random.default_rng(0), np.array([0.3, 0.4, -0.2])

    def g(at):
        return all_groups(system.at(at))

    stack = np.array([g(theta), *((g(theta + h) - g(theta - h)) / 2e-6 for h in 1e-6 * np.eye(3))])
    weights, direction, mixture = (
        rng.random(system.n_units),
        rng.normal(size=system.n_moments),
        rng.normal(size=(3, 3)),
    )
    for moments, own in (
        (system.at(theta), stack),
        (system.at(theta).along(mixture), np.tensordot(mixture, stack[1:], 1)),
    ):
        np.testing.assert_allclose(all_groups(moments), own[0], atol=1e-6)
        np.testing.assert_allclose(moments.totals(), own.sum(axis=2).T, atol=1e-5)
        np.testing.assert_allclose(moments.totals(weights), (own @ weights).T, atol=1e-5)
        np.testing.assert_allclose(moments.project(direction), direction @ own, atol=1e-5)


def test_the_errors_of_the_time_effects_match_their_spread():
    design = cp.simulate.Skewed(300, 6, time_effects=EFFECTS, missing=0.1)
    fits = [timed(design.draw(seed)).fit() for seed in range(150)]
    truth = [0.4, 0.6, *np.subtract(EFFECTS[2:], EFFECTS[1])]
    z = np.array([(fit.params - truth) / fit.std_errors for fit in fits])
    assert np.abs(z.std(axis=0) - 1).max() < 0.2 and np.abs(z.mean(axis=0)).max() < 0.4
    assert np.std([fit.ar_test(2).stat for fit in fits]) == pytest.approx(1, abs=0.2)


def test_a_shift_of_x_in_each_period_moves_only_the_time_effects(data):
    shifts = np.array([0, 3, -1, 4, 1, -5, 9.0])
    fit, moved = timed(data).fit(), timed(data.assign(x=data.x + shifts[data.period])).fit()
    expected = fit.params - np.append([0, 0], fit.params.x * (shifts[3:] - shifts[2]))
    np.testing.assert_allclose(moved.params, expected, atol=1e-6)
    np.testing.assert_allclose(moved.predict(), fit.predict(), rtol=1e-6)


def test_they_are_coefficients_like_any_other(data):
    model = timed(data)
    fit, name = model.fit(), "period[4]"
    assert model.param_names == list(fit.params.index)
    g = model.moments(fit.params)
    assert g.shape[1] == fit.n_moments == len(model.moment_names) == len(model.jacobian(fit.params))
    assert fit.j_test().df == fit.n_moments - len(fit.params)
    assert (
        np.abs(g.sum(axis=0)[-4:]).max()
        < 1e-8
        < np.abs(model.moments(fit.params + 0.1).sum(axis=0)[-4:]).min()
    )
    assert_same(model.fit(start=fit.params), fit, 1e-6)
    np.testing.assert_allclose(
        model.search(starts=2).loc[0, model.param_names].to_numpy(float), fit.params, atol=1e-6
    )
    assert list(model.fit("el").multipliers.index) == model.moment_names
    assert fit.k_test({name: fit.params[name]}).pvalue > 0.3
    # With the others free, a feedback near one lets a few large units accept any time effect.
    held = dict(fit.params.iloc[:2])
    near, far = (
        fit.k_test(held | {name: fit.params[name] + z * fit.std_errors[name]}) for z in (0, -4)
    )
    assert near.pvalue > 0.3 > 0.01 > far.pvalue
    spread = fit.bootstrap(100, progress=False).std_errors
    np.testing.assert_allclose(spread, fit.std_errors, rtol=0.3)


@pytest.mark.parametrize("feedback", [0, 1])
def test_a_year_of_zeros_is_dropped(feedback):
    rng, (unit, period) = np.random.default_rng(0), np.divmod(np.arange(2800), 7)
    data = pd.DataFrame({"unit": unit, "period": period, "x": rng.normal(size=2800)})
    data["y"] = rng.poisson(np.exp(rng.normal(0, 0.7, 400)[unit] + 0.3 * data.x)) * (period != 3)
    with pytest.warns(cp.SeparationWarning):
        fit = timed(data, feedback=feedback).fit()
    assert "period[3]" not in fit.params
    assert_recovers(fit, [0.0, 0.3][1 - feedback :])


@pytest.mark.parametrize("period", [2, 4, 6])
def test_a_period_that_the_feedback_overexplains_loses_only_its_own_effect(period):
    effects = tuple(-9.0 if t == period - 1 else 0.0 for t in range(6))
    design, lost = cp.simulate.Skewed(1500, 6, time_effects=effects), 0
    for seed in range(4):
        fit = timed(design.draw(seed)).fit()
        assert_recovers(fit, [0.4, 0.6], widest=0.4 if period == 6 else 0.15)
        assert np.isfinite(fit.cov.to_numpy()).all() and fit.predict().max() < np.inf
        lost += any(f"Dropped period[{period}]" in note for note in fit.notes)
        assert len(fit.params) == 6 - any("no finite log" in note for note in fit.notes)
    assert lost


def test_periods_that_no_unit_links_have_a_base_each(data):
    later = data.assign(unit=data.unit + 1000, period=data.period + 6)
    with pytest.warns(cp.CollinearityWarning, match=r"Dropped period\[8\]: no unit links it"):
        fit = timed(pd.concat([data, later])).fit()
    np.testing.assert_allclose(fit.params.iloc[2:6], fit.params.iloc[6:], atol=1e-8)


def test_the_first_period_keeps_its_effect_with_an_endogenous_regressor_and_no_feedback():
    design = cp.simulate.Skewed(6000, 6, gamma=0.0, simultaneity=0.5, time_effects=EFFECTS)
    fit = timed(design.draw(0), feedback=0, endogenous="x").fit()
    assert_recovers(fit, [0.6, *EFFECTS[1:]])


def test_a_regressor_that_repeats_the_effects_is_dropped(data):
    with pytest.warns(cp.CollinearityWarning, match="age: it is collinear .* the time effects"):
        fit = timed(data.assign(age=data.period + data.unit / 7), "y ~ age + x").fit()
    assert_same(fit, timed(data).fit())


def test_a_thousand_periods_fit():
    rng, (unit, period) = np.random.default_rng(0), np.divmod(np.arange(20_000), 1000)
    data = pd.DataFrame({"unit": unit, "period": period, "x": rng.normal(size=20_000)})
    assert_recovers(timed(data.assign(y=rng.poisson(np.exp(1 + 0.3 * data.x)))).fit(), [0.0, 0.3])
