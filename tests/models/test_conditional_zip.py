import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pycountpanel as cp
from pycountpanel.cli import main
from pycountpanel.moments._conditional_zip import count_score, zero_score
from tests.helpers import INDEX, assert_recovers, assert_same, quiet

PAIRS = ["adjacent", "all"]


def conditional(data, formula="y ~ x | w", **options):
    return cp.FixedEffectsZIP(formula, data, index=INDEX, moments="conditional", **options)


def draw(units, periods=5, level=0.5, overdispersion=0.0, seed=0):
    """Two regressors in each part, offsets, time effects and gaps."""
    rng, rows = np.random.default_rng(seed), units * periods
    data = pd.DataFrame({"unit": np.arange(rows) // periods, "period": np.arange(rows) % periods})
    eta, psi = rng.normal(0, 0.7, (2, units))[:, data.unit]
    for name, effect in (("x", eta), ("q", 0), ("w", psi), ("o", 0), ("v", 0)):
        data[name] = 0.5 * effect + rng.normal(0, 0.6, rows)
    mean = np.exp(level + eta + 0.5 * data.x - 0.3 * data.q + data.o + 0.1 * data.period)
    mean *= rng.gamma(1 / overdispersion, overdispersion, rows) if overdispersion else 1
    odds = psi - 0.5 + 0.8 * data.w + 0.4 * data.q + data.v - 0.2 * data.period
    data["y"] = rng.poisson(mean) * (rng.logistic(size=rows) > odds)
    return data.sample(frac=0.9, random_state=seed)


FULL = "y ~ x + q + offset(o) | w + q + offset(v)"


@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_each_moment_has_mean_zero_by_exact_summation(indices):
    eta, eta1, zeta, zeta1 = indices
    y, y1 = np.array(list(product(range(70), repeat=2)), dtype=float).T

    def chance(count, log_mean, log_odds):
        excess = special.expit(log_odds)
        return excess * (count == 0) + (1 - excess) * stats.poisson.pmf(count, np.exp(log_mean))

    weight = chance(y, eta, zeta) * chance(y1, eta1, zeta1)
    assert weight.sum() == pytest.approx(1, abs=1e-13)
    both, two = y * y1 > 0, y + y1 >= 2

    def means(step, zero_step):
        count = weight[both] @ count_score(y[both], y1[both], step)[0]
        return count, weight[two] @ zero_score(y[two], y1[two], step, zero_step)[0]

    np.testing.assert_allclose(means(eta - eta1, zeta - zeta1), 0, atol=1e-13)
    assert (
        means(eta - eta1 + 0.3, 0)[0] < -1e-9 and means(eta - eta1, zeta - zeta1 + 0.3)[1] < -1e-9
    )


@quiet
@pytest.mark.parametrize("pairs", PAIRS)
def test_the_moments_and_their_derivatives_by_hand(pairs):
    data = draw(150)
    model, theta = conditional(data, FULL, pairs=pairs), np.array([0.4, -0.2, 0.7, 0.1])
    t = data.merge(data, on="unit", suffixes=("", "1"))
    t = t[(t.period > t.period1) if pairs == "all" else (t.period == t.period1 + 1)]
    units, t = np.unique(t.unit), t[t.y + t.y1 >= 2]
    n, both = t.y + t.y1, (t.y > 0) & (t.y1 > 0)
    dx, dq, dw = t.x - t.x1, t.q - t.q1, t.w - t.w1
    p = special.expit(theta[0] * dx + theta[1] * dq + t.o - t.o1)
    h, c = special.expit(-theta[2] * dw - theta[3] * dq - t.v + t.v1), 1 - p**n - (1 - p) ** n
    count = both * (t.y - n * (p - p**n) / c)
    on = stats.binom.sf(1, n, 1 - p) * ((t.y1 == 0) - both * p**n / c)
    off = stats.binom.sf(1, n, p) * ((t.y == 0) - both * (1 - p) ** n / c)
    zero = off * h - on * (1 - h)
    g = pd.concat([count * dx, count * dq, zero * dw, zero * dq], axis=1).groupby(t.unit).sum()
    np.testing.assert_allclose(model.moments(theta), g.reindex(units, fill_value=0), atol=1e-9)
    numerical = optimize.approx_fprime(theta, lambda at: model.moments(at).mean(axis=0), 1e-7)
    np.testing.assert_allclose(model.jacobian(theta), numerical, atol=1e-5)

    fit = model.fit()
    g, inverse = model.moments(fit.params), np.linalg.inv(model.jacobian(fit.params) * len(units))
    np.testing.assert_allclose(g.sum(axis=0), 0, atol=1e-5)
    np.testing.assert_allclose(fit.cov, inverse @ g.T @ g @ inverse.T, atol=1e-10)


@pytest.mark.parametrize("pairs", PAIRS)
@pytest.mark.parametrize("level", [0.5, 15.0])
def test_it_recovers_the_truth_with_counts_up_to_millions(pairs, level):
    fit = conditional(draw(6000, level=level), FULL, pairs=pairs, time_effects=True).fit()
    assert_recovers(fit, [0.5, -0.3, *[0.1] * 4, 0.8, 0.4, *[-0.2] * 4], widest=0.12)
    assert abs(fit.equidispersion_test().stat) < 3.5


@pytest.mark.parametrize("pairs", PAIRS)
def test_overdispersion_is_noted(pairs, tmp_path):
    fit = conditional(draw(1000, overdispersion=0.5), FULL, pairs=pairs, time_effects=True).fit()
    assert fit.equidispersion_test().stat > 4 and "vary more than Poisson" in fit.notes[-1]
    fit.save(tmp_path / "fit.json")
    assert cp.load(tmp_path / "fit.json").equidispersion_test() == fit.equidispersion_test()


@quiet
@pytest.mark.parametrize("pairs", PAIRS)
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda d: d.assign(w=d.unit), "never change"),
        (lambda d: d.assign(w=1.0 * (d.y == 0)), "no finite estimate"),
        (lambda d: d[d.y > 0], "y never changes"),
    ],
)
def test_the_count_part_stands_without_the_zero_part(pairs, change, reason):
    data = change(draw(400, level=3.0))
    with pytest.warns(cp.CountPanelWarning, match=reason):
        fit = conditional(data, pairs=pairs).fit()
    assert_same(fit, conditional(data, "y ~ x | 1", pairs=pairs).fit())
    assert list(fit.irr().index) == ["count_x"] and fit.predict().notna().any()


@quiet
@pytest.mark.parametrize("pairs", PAIRS)
def test_what_follows_the_fit(pairs, tmp_path):
    data = draw(400).assign(town=lambda d: d.unit // 4)
    model = conditional(data, FULL, pairs=pairs)
    fit = model.fit()
    for method in ("onestep", "iterated", "cue", "el"):
        assert_same(model.fit(method), fit)
    assert_same(model.fit(start=[0, 0, 0, 0]), fit)
    assert_same(conditional(data.assign(x=data.x + 1e3).iloc[::-1], FULL, pairs=pairs).fit(), fit)
    assert not np.allclose(model.fit(cluster="town").std_errors, fit.std_errors)
    np.testing.assert_allclose(fit.bootstrap(100, progress=False).std_errors, fit.std_errors, 0.3)
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_series_equal(
        cp.load(tmp_path / "fit.json", data).predict(data), fit.predict()
    )
    assert fit.predict().mean() == pytest.approx(data.y.mean())
    assert fit.nobs + sum(fit.dropped.values()) == len(data)


def test_all_pairs_never_lie_in_memory_together():
    def peak(units, periods):
        data = cp.simulate.ZeroInflated(units, periods).draw(0)
        tracemalloc.start()
        conditional(data, pairs="all").fit()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(100, 4)
    assert peak(300, 60) < 1.5 * peak(3000, 6)


@pytest.mark.parametrize(
    "options", [{"instruments": "x"}, {"collapse": True}, {"constant": False}, {"pairs": "some"}]
)
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises(cp.SpecificationError, match=next(iter(options))):
        conditional(draw(50), **options)
    with pytest.raises(cp.SpecificationError, match="needs moments='conditional'"):
        cp.FixedEffectsZIP("y ~ x", draw(50), index=INDEX, pairs="all")


@quiet
def test_phi_and_psi_say_what_to_use(visits):
    failed = cp.FixedEffectsZIP("docvis ~ hhninc", visits, index=("id", "year")).fit()
    assert not failed.converged and "moments='conditional'" in failed.message
    wrong = 0
    for seed in range(30):
        data = cp.simulate.ZeroInflated().draw(seed)
        fit = cp.FixedEffectsZIP("y ~ x | w", data, index=INDEX, moments="psi", constant=False).fit(
            first_weight="identity", start=[-1, 0]
        )
        slope, noted = fit.params.iloc[0], "false second root" in " ".join(fit.notes)
        if fit.converged and (slope < 0 or abs(slope - 0.5) < 0.1):
            wrong += slope < 0
            assert noted == (slope < 0)
    assert wrong


def test_hospital_visits_have_no_excess_zeros_within_people(visits):
    with pytest.warns(cp.ConvergenceWarning, match="no more zeros than Poisson counts"):
        model = cp.FixedEffectsZIP(
            "hospvis ~ hhninc", visits, index=("id", "year"), moments="conditional"
        )
    assert model.fit().converged


def test_the_command_line(tmp_path, capsys):
    draw(300).to_csv(tmp_path / "data.csv", index=False)
    flags = "--model fixed-effects-zip --index unit,period --moments conditional --pairs all"
    assert main(["fit", str(tmp_path / "data.csv"), FULL, *flags.split()]) == 0
    assert "(conditional, all pairs)" in capsys.readouterr().out


@pytest.mark.r
@pytest.mark.parametrize("pairs", PAIRS)
def test_r_finds_the_same_root_from_zero(pairs):
    model = conditional(
        draw(300).assign(town=lambda d: d.unit // 2), FULL, pairs=pairs, time_effects=True
    )
    assert_same(
        model.fit(engine="r", cluster="town", start=[0] * 12), model.fit(cluster="town"), 1e-6
    )


def falling_counts(k, seed=0):
    rng, (unit, period) = np.random.default_rng(seed), np.divmod(np.arange(1600), 8)
    x = rng.normal(0, 0.5, 1600)
    mean = np.exp(rng.normal(3, 1.5, 200)[unit] + 0.5 * x - 0.4 * period)
    y = rng.poisson(mean * (rng.gamma(1 / k, k, 1600) if k else 1)) * (rng.random(1600) > 0.2)
    return pd.DataFrame({"unit": unit, "period": period, "x": x, "y": y})


@quiet
@pytest.mark.parametrize("timed", [False, True])
def test_the_test_of_equidispersion_gains_power_with_the_dispersion(timed):
    formula, options = "y ~ x" if timed else "y ~ x + period", {"time_effects": timed}
    fits = [
        cp.FixedEffectsZIP(
            formula, falling_counts(k), index=INDEX, moments="conditional", **options
        ).fit()
        for k in (0, 0.05, 0.5, 3)
    ]
    tests = [fit.equidispersion_test() for fit in fits]
    z, ratios = np.array([(test.stat, test.pearson_ratio) for test in tests]).T
    assert abs(z[0]) < 2.5 < z[1] < z[2] < z[3] and abs(ratios[0] - 1) < 0.2 < 3 < ratios[2]
    assert "Pearson ratio" in repr(tests[0]) and "FixedEffectsHurdle" in fits[2].notes[-1]


@quiet
@pytest.mark.parametrize("pairs", ["adjacent", "all"])
@pytest.mark.parametrize("part", ["count", "zero"])
def test_a_separated_dummy_is_dropped_from_its_own_part(pairs, part):
    data = falling_counts(0)
    before, after = (data.groupby("unit").y.shift(lag) for lag in (1, -1))
    marked = data.index[(data.y == (part == "count")) & (before > 2) & (after > 2)][:4]
    data["d"] = 1 * data.index.isin(marked)
    formula = "y ~ x + period + d | x" if part == "count" else "y ~ x + period | x + d"
    options = {"index": INDEX, "moments": "conditional", "pairs": pairs}
    with pytest.warns(cp.SeparationWarning, match=f"in the {part} part"):
        fit = cp.FixedEffectsZIP(formula, data, **options).fit()
    assert len(marked) and fit.converged and fit.std_errors.notna().all()
    right = cp.FixedEffectsZIP("y ~ x + period | x", data.drop(marked), **options).fit()
    np.testing.assert_allclose(fit.tidy(), right.tidy(), rtol=1e-5)
