import numpy as np
import pytest
from scipy import optimize, stats

import pycountpanel as cp
from tests.helpers import FIRMS, INDEX, qd, quiet, rich_panel

GAMMA = "lag(y, 1)"


def s_and_k(model, theta):
    """From the definitions, with numerical derivatives for each unit."""
    g, steps = model.moments(theta), 1e-6 * np.eye(len(theta))
    weight = np.linalg.inv(g.T @ g)
    total = g.sum(axis=0)
    slopes = [(model.moments(theta + h) - model.moments(theta - h)) / 2e-6 for h in steps]
    tilde = np.array([d.sum(axis=0) - d.T @ g @ weight @ total for d in slopes]).T
    score = tilde.T @ weight @ total
    return total @ weight @ total, score @ np.linalg.solve(tilde.T @ weight @ tilde, score)


def test_s_and_k_follow_their_definitions(panel):
    model, theta = qd(panel), np.array([0.4, 0.6])
    fit = model.fit()
    tests = fit.s_test(theta), fit.k_test(theta)
    assert [t.stat for t in tests] == pytest.approx(s_and_k(model, theta), rel=1e-6)
    assert [t.df for t in tests] == [16, 2]


def test_other_coefficients_are_concentrated_out_by_cue(panel):
    model = qd(panel)
    best = optimize.minimize_scalar(lambda b: s_and_k(model, np.array([0.4, b]))[0], (0.2, 0.4))
    tests = model.fit().s_test({GAMMA: 0.4}), model.fit().k_test({GAMMA: 0.4})
    assert [t.stat for t in tests] == pytest.approx(
        s_and_k(model, np.array([0.4, best.x])), rel=1e-4
    )
    assert [t.df for t in tests] == [15, 1]


def test_el_ratio_follows_its_definition(panel):
    model, theta = qd(panel), [0.45, 0.5]
    fit, g = model.fit("el"), model.moments(theta)
    g = np.linalg.qr(g)[0]
    inner = optimize.minimize(
        lambda at: -np.log(np.maximum(1 - g @ at, 1e-12)).sum(), np.zeros(g.shape[1])
    )
    assert fit.el_test(theta).stat == pytest.approx(-2 * inner.fun - fit.lr_test().stat, abs=1e-5)


@pytest.mark.parametrize("method", ["k", "el"])
def test_with_strong_instruments_a_set_is_the_wald_interval(method):
    data = rich_panel(5000, order=0)
    fit = qd(data, "y ~ x + q", feedback=0, moments="fdm", collapse=True).fit("cue")
    (found,) = fit.robust_conf_set("x", method=method)
    assert found == pytest.approx(tuple(fit.conf_int().loc["x"]), abs=0.3 * fit.std_errors["x"])


def test_on_patents_the_set_is_unbounded_and_in_pieces(patents):
    fit = cp.CountPanel("patent ~ rdexp", patents, index=FIRMS, feedback=1).fit()
    found = fit.robust_conf_set("rdexp")
    ends = np.ravel(found)
    assert len(found) > 1 and (ends[0], ends[-1]) == (-np.inf, np.inf) and (np.diff(ends) > 0).all()
    for value in (0.0, 0.7, 1.5, 3.0):
        accepted = fit.k_test({"rdexp": value}, paired=True).pvalue >= 0.05
        assert accepted == any(low <= value <= high for low, high in found)
    assert "robust_conf_set('rdexp')" in fit.summary()


def test_pairing_with_j_rejects_a_spurious_zero_of_k():
    data = cp.simulate.DynamicLinear(1000).draw(0)
    fit = cp.ArellanoBond("y ~ lag(y, 1)", data, index=INDEX).fit()
    # K is zero at every stationary point of S, its maximum too.
    peak = optimize.minimize_scalar(lambda a: -fit.s_test([np.tan(a)]).stat, bounds=(1, 3.1))
    assert fit.k_test([np.tan(peak.x)]).pvalue > 0.9
    assert fit.k_test([np.tan(peak.x)], paired=True).pvalue < 1e-6
    assert len(fit.robust_conf_set(GAMMA)) == 1


def test_a_false_model_has_an_empty_set():
    data = cp.simulate.Predetermined(20_000, theta=0.8).draw(0)
    assert qd(data, feedback=0, moments="fdm").fit().robust_conf_set("x") == []


def test_the_weak_instrument_note():
    persistent = cp.simulate.Feedback(500, gamma=0.7, beta=1, rho=0.9, tau=0, var_e=0.05)
    assert "look weak" in qd(persistent.draw(0)).fit().summary()
    assert "look weak" not in qd(cp.simulate.Feedback(10_000).draw(0)).fit().summary()


@pytest.fixture
def tidy_qd(panel):
    return qd(panel)


@pytest.fixture
def visits_by_phi(visits):
    return cp.FixedEffectsZIP("docvis ~ outwork | kids", visits, index=("id", "year"))


@pytest.fixture
def skewed_qd():
    return qd(cp.simulate.Skewed(300, beta_w=-0.3).draw(3), "y ~ x + w")


# In the last two, the lowest minimum is far from the Jacobian's weakest directions.
@quiet
@pytest.mark.parametrize("name", ["tidy_qd", "visits_by_phi", "skewed_qd"])
def test_rank_statistic_is_the_minimum_over_directions(request, name):
    model = request.getfixturevalue(name)
    fit = model.fit()
    theta, size = fit.params.to_numpy(), len(fit.params)
    steps = 1e-6 * np.eye(size)
    slopes = np.array([model.moments(theta + h) - model.moments(theta - h) for h in steps])

    def statistic(direction):
        slope = np.tensordot(direction, slopes, 1)
        return slope.sum(axis=0) @ np.linalg.solve(slope.T @ slope, slope.sum(axis=0))

    best = min(np.random.default_rng(1).normal(size=(500, size)), key=statistic)
    assert fit.rank_test().stat == pytest.approx(optimize.minimize(statistic, best).fun, rel=1e-3)
    assert fit.rank_test().df == fit.n_moments - size + 1


@pytest.mark.parametrize(
    ("text", "matrix", "values"),
    [
        ("x = 0", [[0, 1]], [0]),
        ("lag(y,1) = x", [[1, -1]], [0]),
        ("-x + 2 * `lag(y, 1)` = -5e-1", [[2, -1]], [-0.5]),
        ("lag(y, 1) = .5, x = 0.5, 2 * x = 1", [[1, 0], [0, 1]], [0.5, 0.5]),
        (["x = 1", "lag(y, 1)"], [[0, 1], [1, 0]], [1, 0]),
    ],
)
def test_wald(panel, text, matrix, values):
    fit, matrix = qd(panel).fit(), np.array(matrix)
    gap = matrix @ fit.params - values
    expected = gap @ np.linalg.solve(matrix @ fit.cov.to_numpy() @ matrix.T, gap)
    test = fit.wald_test(text)
    assert (test.stat, test.df) == (pytest.approx(expected), len(values))
    assert test.pvalue == pytest.approx(stats.chi2.sf(expected, len(values)))


@pytest.mark.parametrize(
    ("text", "message"),
    [("xx = 0", "Did you mean 'x'"), ("x * x = 1", "linear"), ("x = 0, x = 1", "contradict")],
)
def test_faulty_restrictions(panel, text, message):
    with pytest.raises(cp.SpecificationError, match=message):
        qd(panel).fit().wald_test(text)


def test_difference_in_hansen_by_hand(panel):
    model = qd(panel)
    fit = model.fit()
    kept = np.array(["lag(x, 1)" not in name for name in model.moment_names])
    anchor = model.moments(fit.first_step.params)[:, kept]

    def criterion(theta):
        total = model.moments(theta)[:, kept].sum(axis=0)
        return total @ np.linalg.solve(anchor.T @ anchor, total)

    rest = optimize.minimize(criterion, fit.params, method="Nelder-Mead", tol=1e-10).fun
    test = fit.difference_test("gmm(x, 1:1)")
    assert (test.stat, test.df) == (pytest.approx(fit.j_test().stat - rest, abs=1e-6), 4)


def test_nested_sets_tell_the_distributions_apart():
    data = cp.simulate.Feedback(4000, 6, counts="negbin").draw(0)
    fits = {name: qd(data, moments=name).fit() for name in ("qd", "sa", "qdcp", "qdcn")}
    tests = {name: fits[name].difference_test(fits["qd"]) for name in ("sa", "qdcp", "qdcn")}
    assert [test.df for test in tests.values()] == [9, 4, 3]
    assert tests["qdcp"].pvalue < 1e-4 < min(tests["sa"].pvalue, tests["qdcn"].pvalue)
    assert fits["qdcn"].equidispersion_test().pvalue < 1e-3
    assert "needs a Poisson set" in fits["qd"].equidispersion_test().reason
    j = fits["qd"].j_test()
    assert fits["qd"].selection_criteria()["bic"] == pytest.approx(j.stat - j.df * np.log(4000))
    with pytest.raises(cp.SpecificationError, match="not nested"):
        fits["qd"].difference_test(fits["sa"])
    with pytest.raises(cp.SpecificationError, match="same formula, feedback and data"):
        fits["sa"].difference_test(qd(data.iloc[6:]).fit())


def test_bootstrap_matches_the_asymptotic_errors_and_ignores_the_workers():
    fit = qd(rich_panel(1500, order=0), feedback=0, moments="fdm", collapse=True).fit()
    done = fit.bootstrap(300, seed=1, progress=False)
    assert done.std_errors["x"] == pytest.approx(fit.std_errors["x"], rel=0.15)
    np.testing.assert_allclose(done.conf_int(), fit.conf_int(), atol=0.6 * fit.std_errors["x"])
    assert done.draws[:50].equals(fit.bootstrap(50, seed=1, n_jobs=2, progress=False).draws)


@quiet
@pytest.mark.parametrize("method", ["twostep", "el"])
def test_bootstrap_recentres_the_moments(method):
    """Without recentring the resamples would share the false model's large J."""
    data = cp.simulate.Predetermined(2000, theta=0.8).draw(0)
    fit = qd(data, feedback=0, moments="fdm", collapse=True).fit(method)
    assert fit.j_test().pvalue < 1e-6
    assert fit.bootstrap(39, progress=False).j_pvalue == 1 / 40
