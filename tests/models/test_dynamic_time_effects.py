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


@pytest.mark.parametrize("fall", [0.5, 0.9])
def test_counts_that_fall_steeply_do_not_give_the_false_feedback(fall):
    """Near the ratio of one period's counts to the last, several effects vanish together."""
    effects = tuple(-fall * max(t - 1, 0) for t in range(8))
    rng = np.random.default_rng(0)
    y = size = np.exp(rng.normal(4, 1, 1500))
    counts = [
        y := rng.poisson((0.2 * y + size * np.exp(effect)) * rng.gamma(2, 0.5, 1500))
        for effect in effects
    ]
    period, unit = np.divmod(np.arange(12_000), 1500)
    fit = timed(
        pd.DataFrame({"unit": unit, "period": period, "y": np.ravel(counts)}), "y ~ 1"
    ).fit()
    assert_recovers(fit, [0.2], widest=0.05)
    assert len(fit.params) == 7 and "another minimum" not in str(fit.summary())


def test_a_period_with_one_unit_is_named_and_spoils_no_other(data):
    stray = pd.DataFrame({"unit": -1, "period": [5, 6, 7], "y": [50, 10, 90], "x": 0.0})
    with pytest.warns(cp.DataWarning, match=r"Fewer than 5 units have a row for period\[7\]"):
        fit = timed(pd.concat([data, stray])).fit()
    plain = timed(data).fit()
    np.testing.assert_allclose(fit.params.iloc[:6], plain.params, atol=0.1)
    assert np.isfinite(fit.unit_effects).all()


def test_resamples_without_a_finite_effect_leave_the_interval_open():
    design = cp.simulate.Skewed(1500, 6, time_effects=(0, 0, 0, -9.0, 0, 0))
    fit = next(
        f for seed in range(9) if "period[4]" in (f := timed(design.draw(seed)).fit()).params
    )
    boot = fit.bootstrap(40, progress=False, n_jobs=1)
    assert boot.conf_int(kind="percentile").lower["period[4]"] == -np.inf
    assert boot.std_errors["period[4]"] == np.inf > boot.std_errors.drop("period[4]").max()


@pytest.mark.parametrize("method", ["twostep", "el"])
def test_time_effects_alone_are_a_model(method, tmp_path):
    data = cp.simulate.Skewed(2000, 6, gamma=0.0, beta=0.0, time_effects=EFFECTS).draw(0)
    fit = timed(data, "y ~ 1", feedback=0).fit(method)
    assert_recovers(fit, EFFECTS[1:])
    assert "period[6]" in fit.summary() and "only time effects" in fit.rank_test().reason
    fit.save(tmp_path / "fit.json")
    assert cp.load(tmp_path / "fit.json", data).verification.agrees


def endogenous_panel(periods, apart):
    rng = np.random.default_rng(0)
    z, shock = rng.normal(0, 0.5, (2, 3000, periods))
    x = rng.normal(0, apart, (3000, 1)) + z + 0.5 * shock
    y = rng.poisson(np.exp(2 + 0.4 * x + 0.5 * shock))
    columns = dict(zip(INDEX, np.indices(x.shape))) | {"y": y, "x": x, "z": z}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@pytest.mark.parametrize(
    ("periods", "apart", "note"),
    [(2, 0.1, None), (3, 0.1, None), (2, 2.0, "too short"), (4, 2.0, "of the observations")],
)
@pytest.mark.parametrize("engine", ["python", pytest.param("r", marks=pytest.mark.r)])
def test_an_endogenous_first_row_is_used_or_accounted_for(periods, apart, note, engine):
    data = endogenous_panel(periods, apart)
    model = timed(data, feedback=0, endogenous="x", extra_instruments="z")
    fit = model.fit(engine=engine)
    assert_recovers(fit, [0.4])
    found = [text for text in fit.notes if "endogenous" in text]
    assert len(found) == bool(note) and all(note in text for text in found)
    assert_same(fit, model.fit(), 1e-5)
