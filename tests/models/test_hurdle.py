"""The hurdle model with fixed effects."""

import subprocess
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logsumexp

import pycountpanel as cp
from pycountpanel.moments._moment_set import all_groups
from tests.helpers import INDEX, assert_recovers, assert_same, quiet

pytestmark = quiet


def draw(units, periods=6, seed=0, keep=0.9):
    """Very overdispersed. The slopes are 0.4 for the counts, and -1 and 0.5 for the zeros."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(units * periods), periods)
    effect = rng.normal(size=units)[unit]
    x, w = rng.uniform(-1, 1, (2, len(unit))) + 0.3 * effect
    mean = np.exp(2.5 + 0.4 * x + 0.3 * effect.clip(-2, 2))
    y = 1 + rng.poisson((mean - 1) * rng.gamma(1, 1, len(unit)))
    y = y * (rng.random(len(unit)) > expit(-0.5 - effect - x + 0.5 * w))
    data = pd.DataFrame({"unit": unit, "period": period, "y": y, "x": x, "w": w})
    return data.sample(frac=keep, random_state=seed)


def hurdle(data, formula="y ~ x | x + w", **options):
    return cp.FixedEffectsHurdle(formula, data, index=INDEX, **options)


def test_the_values_of_clogit_and_pyfixest(visits):
    fit = cp.FixedEffectsHurdle("docvis ~ outwork + hhninc", visits, index=("id", "year")).fit()
    np.testing.assert_allclose(
        fit.params, [0.0364194, -0.0299465, -0.0304771, -0.0548978], atol=1e-7
    )
    effects = fit.params[:2].to_numpy() - fit.params[2:].to_numpy() * (visits.docvis == 0).mean()
    np.testing.assert_allclose(fit.elasticities(of="mean").estimate, effects.repeat(2))


@pytest.mark.parametrize(("units", "periods"), [(6000, 4), (300, 50), (12, 1500)])
def test_it_recovers_the_truth(units, periods):
    assert_recovers(hurdle(draw(units, periods)).fit(), [0.4, -1.0, 0.5])


@given(st.integers(0, 999), st.floats(-30, 30))
def test_the_recursion_equals_the_sum_over_all_placements(seed, slope):
    data, delta = draw(25, 7, seed).sort_values(list(INDEX)), np.array([slope, 0.5])
    loglik, score, information = 0.0, 0.0, 0.0
    for _, own in data.groupby("unit"):
        w, zero = own[["x", "w"]].to_numpy(), (own.y == 0).to_numpy()
        sums = np.array(
            [w[list(rows)].sum(axis=0) for rows in combinations(range(len(w)), zero.sum())]
        )
        index = sums @ delta + [
            sum(own.w.iloc[list(r)] ** 2) for r in combinations(range(len(w)), zero.sum())
        ]
        chance = np.exp(index - logsumexp(index))
        loglik += (w @ delta + own.w**2)[zero].sum() - logsumexp(index)
        score += w[zero].sum(axis=0) - chance @ sums
        information += (sums - chance @ sums).T * chance @ (sums - chance @ sums)
    found = hurdle(data, "y ~ x | x + w + offset(w^2)")._logit.derivatives(delta)
    for ours, right in zip(found, (loglik, score, information)):
        np.testing.assert_allclose(ours, right, rtol=1e-8, atol=1e-9)


def test_the_count_part_is_poisson_with_dummies_on_the_positive_rows():
    data = draw(60)
    fit, own = hurdle(data, time_effects=True).fit(), data[data.y > 0]
    x = pd.concat([own.x, pd.get_dummies(own.period).iloc[:, 1:], pd.get_dummies(own.unit)], axis=1)
    glm = sm.GLM(own.y, x.astype(float).to_numpy(), sm.families.Poisson()).fit(
        tol=1e-13, cov_type="cluster", cov_kwds={"groups": own.unit, "use_correction": False}
    )
    np.testing.assert_allclose(fit.params[:6], glm.params[:6], atol=1e-8)
    np.testing.assert_allclose(fit.std_errors[:6], glm.bse[:6], rtol=1e-6)
    np.testing.assert_allclose(fit.predict(kind="count")[own.index], glm.fittedvalues, rtol=1e-7)


def test_every_operation_on_the_moments_agrees_with_their_values():
    system, rng = hurdle(draw(80))._assembled.system, np.random.default_rng(0)
    system, theta = system.clustered(np.arange(system.n_units) % 30), np.array([0.3, -0.7, 0.2])

    def g(at):
        return all_groups(system.at(at))

    stack = np.array([g(theta), *((g(theta + h) - g(theta - h)) / 2e-6 for h in 1e-6 * np.eye(3))])
    weights, direction, mixture = rng.random(30), rng.normal(size=3), rng.normal(size=(3, 3))
    along = system.at(theta).along(mixture), np.tensordot(mixture, stack[1:], 1)
    for moments, own in ((system.at(theta), stack), along):
        np.testing.assert_allclose(all_groups(moments), own[0], atol=1e-5)
        np.testing.assert_allclose(moments.totals(weights), (own @ weights).T, atol=1e-4)
        np.testing.assert_allclose(moments.project(direction), direction @ own, atol=1e-5)


def test_predictions_match_each_units_zeros_and_multiply_up():
    data = draw(200)
    fit = hurdle(data).fit()
    zero, count = fit.predict(kind="zero"), fit.predict(kind="count")
    assert (zero - (data.y == 0)).groupby(data.unit).sum().abs().max() < 1e-9
    np.testing.assert_allclose(fit.predict(), ((1 - zero) * count).fillna(0.0))
    np.testing.assert_allclose(fit.predict(data.iloc[:50].copy()), fit.predict().iloc[:50])


def test_the_error_of_the_effect_on_the_mean_is_the_jackknifes():
    data, formula = draw(300, seed=1).assign(g=lambda d: d.unit % 60), "y ~ x | x + w + x:w"

    def effect(table, **options):
        return hurdle(table, formula).fit(**options).elasticities(of="mean").iloc[::2]

    whole, fit = effect(data, cluster="g", small_sample=True), hurdle(data, formula).fit().params
    by_row = fit.count_x - (data.y == 0) * (fit.zero_x + fit["zero_x:w"] * data.w)
    assert whole.estimate.iloc[0] == pytest.approx(by_row.mean())
    without = np.array([effect(data[data.g != g]).estimate for g in range(60)])
    np.testing.assert_allclose(whole.std_error, np.sqrt(59 * without.var(axis=0)), rtol=0.03)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_separated_dummy_goes_and_the_others_are_those_without_its_rows(sign):
    data = draw(300)
    data["d"] = 1 * (((data.y == 0) == (sign > 0)) & (data.index % 29 == 0))
    with pytest.warns(cp.SeparationWarning, match="in the zero part: dropped zero_d"):
        fit = hurdle(data, "y ~ x | x + d + w").fit()
    right = hurdle(data[data.d == 0]).fit()
    np.testing.assert_allclose(fit.tidy().iloc[1:], right.tidy().iloc[1:], rtol=1e-6)
    assert (fit.predict(data[data.d == 1].copy(), kind="zero") == (sign > 0)).all()


def test_a_period_without_zeros_loses_only_its_own_effect():
    data = draw(300)
    data.loc[data.period == 3, "y"] += 1
    fit = hurdle(data, time_effects=True).fit()
    assert "zero_period[3]" not in fit.params and "count_period[3]" in fit.params
    right = (
        hurdle(data[data.period != 3], time_effects=True).fit().tidy().filter(like="zero", axis=0)
    )
    np.testing.assert_allclose(fit.tidy().loc[right.index], right, rtol=1e-6)


def test_an_effect_that_one_part_cannot_estimate_is_not_identified():
    data = draw(300).assign(d=lambda d: 1 * ((d.y > 0) & (d.index % 9 == 0)))
    fit = hurdle(data, "y ~ x + d").fit()
    with pytest.warns(cp.DataWarning, match="effect of d on the mean is not identified"):
        assert fit.elasticities(of="mean").estimate.isna().tolist() == [False, False, True, True]


def test_a_missing_part_is_named_and_large_counts_do_no_harm():
    data = draw(200)
    fit = hurdle(data).fit()
    assert_same(fit, hurdle(data.assign(y=data.y * 1e9)).fit(start=[1, 1, 1]))
    for y, part in ((data.y + 1, "zero"), (1 * (data.y > 0), "count")):
        with pytest.warns(cp.DataWarning, match=f"The {part} part is missing"):
            own = hurdle(data.assign(y=y)).fit()
        assert own.converged and not own.params.index.str.startswith(part).any()
    with pytest.warns(cp.AssumptionWarning, match="function of y"):
        hurdle(data, "y ~ x + lag(y)")


def test_its_effects_are_saved_and_verified(tmp_path):
    data = draw(200)
    fit = hurdle(data).fit()
    fit.save(path := tmp_path / "fit.json")
    pd.testing.assert_frame_equal(
        cp.load(path).elasticities(of="mean"), fit.elasticities(of="mean")
    )
    assert cp.load(path, data).verification.agrees
    path.write_text(
        path.read_text().replace(repr(float(fit.elasticities(of="mean").estimate.iloc[0])), "3")
    )
    with pytest.raises(cp.DataError, match="effect on the mean"):
        cp.load(path, data)


@pytest.mark.r
def test_r_repeats_it_after_separation(tmp_path):
    data = draw(150).assign(
        d=lambda d: 1 * ((d.y == 0) & (d.index % 19 == 0)), g=lambda d: d.unit % 40
    )
    model = hurdle(
        data.assign(k=1 + data.unit % 2), "y ~ x | w + d", weights="k", time_effects=True
    )
    subprocess.run(["Rscript", model.fit(cluster="g").to_r_script(tmp_path)], check=True)
