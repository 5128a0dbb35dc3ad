"""The rows that are dropped as separated, against a linear programme on every dummy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

import pycountpanel as cp
from tests.helpers import INDEX, quiet

pytestmark = quiet


def dummies(data, effects):
    cells = (data.groupby(effect.split("^")).ngroup() for effect in effects)
    return np.hstack([pd.get_dummies(cell).to_numpy(float) for cell in cells])


def separated(y, x):
    """The largest set of zeros on which a combination is negative, while it is zero elsewhere."""
    zero, size = y == 0, x.shape[1]
    count = int(zero.sum())
    found = optimize.linprog(
        np.append(np.zeros(size), -np.ones(count)),
        A_ub=sparse.hstack([x[zero], sparse.identity(count)]),
        b_ub=np.zeros(count),
        A_eq=np.hstack([x[~zero], np.zeros((len(y) - count, count))]),
        b_eq=np.zeros(len(y) - count),
        bounds=[(None, None)] * size + [(0, 1)] * count,
    )
    assert found.success
    rows = np.zeros(len(y), dtype=bool)
    rows[zero] = found.x[size:] > 0.5
    return rows


def sparse_counts(seed, rows=90):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.integers(rng.integers(3, 16), size=rows) for name in "abc"})
    data["x"], data["d"] = rng.normal(size=rows).round(2), 1 * (rng.random(rows) < 0.08)
    data["y"] = rng.poisson(rng.uniform(0.25, 0.9), rows)
    # On the positive rows z is a sum of effects, and on the zeros it may differ either way.
    apart = rng.choice([0, 1, -1], rows, p=[0.9, 0.1 - (p := rng.choice([0, 0.02])), p])
    data["z"] = data.a % 3 - data.b % 2 + (data.y == 0) * apart * rng.uniform(0.5, 3, rows)
    return data


@settings(max_examples=80)
@given(
    st.integers(0, 10**6),
    st.sampled_from([("a",), ("a", "b"), ("a", "b", "c"), ("a^c", "b")]),
    st.sampled_from([["x"], ["x", "d"], ["x", "z", "d"]]),
)
def test_absorbed_effects_drop_exactly_the_separated_rows(seed, effects, terms):
    data = sparse_counts(seed, 200 if "a^c" in effects else 90)
    x = np.hstack([data[terms], dummies(data, effects)])
    right = separated(data.y.to_numpy(), x)
    try:
        model = cp.IVPoisson(f"y ~ {' + '.join(terms)} | {' + '.join(effects)}", data)
    except cp.SpecificationError:
        left = x[~right]
        assert np.linalg.matrix_rank(left) == np.linalg.matrix_rank(left[:, len(terms) :])
        return
    fit = model.fit()
    assert fit.converged and fit.dropped.get("separated", 0) == right.sum()
    for predicted in (fit.predict(kind="link"), fit.predict(data.copy(), kind="link")):
        np.testing.assert_array_equal(np.isinf(predicted), right)
    # The likelihood's first-order conditions, for every dummy too.
    np.testing.assert_allclose(x.T @ (data.y - fit.predict()), 0, atol=1e-6)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.booleans())
def test_redundant_dummies_drop_exactly_the_separated_rows(seed, timed):
    rng, size = np.random.default_rng(seed), 48
    data = pd.DataFrame({"unit": np.repeat(np.arange(size), 4), "period": np.tile(range(4), size)})
    data["g"], data["x"] = data.unit % 4, 1 * ((data.unit % 8 == 0) & (data.period > 1))
    data["y"] = rng.poisson(np.where(data.g == 0, rng.uniform(0.1, 2), 25) * np.exp(-data.x))
    data = data[data.groupby("unit").y.transform("sum") > 0]
    x = np.column_stack([data.x, dummies(data, ["unit", "g^period"])])
    right = separated(data.y.to_numpy(), x)
    for formula in ("y ~ x + C(g):C(period)", "y ~ C(g)*C(period) + x"):
        fit = cp.WithinPoisson(formula, data, index=INDEX, time_effects=timed).fit()
        assert fit.dropped.get("separated", 0) == right.sum()
        if not right.any() and "x" in fit.params and formula.startswith("y ~ x"):
            left, sizes, _ = np.linalg.svd(x[:, 1:], full_matrices=False)
            distinct = np.column_stack([data.x, left[:, sizes > 1e-8]])
            glm = sm.GLM(data.y.to_numpy(), distinct, family=sm.families.Poisson()).fit(tol=1e-12)
            assert fit.params.x == pytest.approx(glm.params[0], abs=1e-5)


def test_the_note_counts_each_cause():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(5, size=300), "b": rng.integers(4, size=300)})
    data = data.assign(y=1 + rng.poisson(1, 300), d=0)
    rows = [(9, 0, 0, 0)] * 3 + [(7, 7, 2, 0), (7, 0, 0, 0), (7, 1, 0, 0), (0, 0, 0, 1)]
    data = pd.concat([data, pd.DataFrame(rows, columns=data.columns)], ignore_index=True)
    with pytest.warns(cp.SeparationWarning):
        fit = cp.IVPoisson("y ~ x + d | a + b", data.assign(x=rng.normal(size=307))).fit()
    assert fit.dropped == {"separated": 6} and list(fit.params.index) == ["x"]
    assert (
        "(3 in levels of a that are always zero; 2 singled out by the effects of a, b together; "
        "1 singled out by d with the effects). Dropped those rows and d."
    ) in fit.notes[0]
