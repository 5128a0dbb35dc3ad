"""Simulated panels and shorthands for the tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pycountpanel as cp

INDEX = ("unit", "period")
FIRMS = ("fi", "year")
GAMMAS = {0: [], 1: [0.4], 2: [0.3, 0.2]}
BETA = [0.5, -0.3]

quiet = pytest.mark.filterwarnings("ignore::pycountpanel.CountPanelWarning")


def qd(data, formula="y ~ x", **options):
    return cp.CountPanel(formula, data, **{"index": INDEX, "feedback": 1, **options})


def assert_same(fit, other, tolerance=1e-7):
    assert fit.converged and other.converged
    np.testing.assert_allclose(fit.params, other.params, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(fit.std_errors, other.std_errors, rtol=tolerance, atol=tolerance)


def assert_recovers(fit, truth, widest=0.1):
    """Within four standard errors, which must be small enough for that to mean something."""
    assert fit.converged
    errors = fit.std_errors.to_numpy()[: len(truth)]
    assert errors.max() < widest
    assert np.abs((fit.params.to_numpy()[: len(truth)] - truth) / errors).max() < 4


def mean_zero_pvalue(model, theta):
    g = model.moments(theta)
    total = g.sum(axis=0)
    return stats.chi2.sf(total @ np.linalg.solve(g.T @ g, total), g.shape[1])


def rich_panel(units, order=1, k=0.0, periods=6, keep=0.9, response=0.0, trend=0.0, seed=0):
    """Two regressors, any feedback order, and gaps. `response` makes x follow past shocks."""
    rng = np.random.default_rng(seed)
    effect = rng.normal(0, 0.5, units)
    x, lags, shock, frames = np.zeros((2, units)), np.zeros((2, units)), np.zeros(units), []
    for t in range(-30, periods):
        x = 0.5 * x + 0.1 * effect + rng.normal(0, 0.5, (2, units)) + response * np.tanh(shock)
        mean = np.exp(BETA @ x + effect + trend * max(t, 0)) + GAMMAS[order] @ lags[:order]
        scale = k * np.exp(effect)
        y = rng.poisson(rng.gamma(mean / scale, scale) if k else mean)
        lags, shock = np.array([y, lags[0]], dtype=float), y - mean
        if t >= 0:
            columns = {"unit": np.arange(units), "period": t, "y": y, "x": x[0], "q": x[1]}
            frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True).sample(frac=keep, random_state=seed)
