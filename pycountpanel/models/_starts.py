"""Rough fits that give starting values."""

import numpy as np

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.estimators._ml import LikelihoodEstimate, maximise
from pycountpanel.estimators._optimiser import Space
from pycountpanel.models._linear_part import LinearPart
from pycountpanel.moments._likelihoods import PoissonLikelihood


def zeros(size: int) -> list[Floats]:
    return [np.zeros(size)]


def rough_slopes(y: Floats, x: LinearPart, mask: Mask) -> Floats:
    """Least squares of log(1 + y) on the regressors, on a subsample."""
    slopes, rows = np.zeros(len(x.columns)), np.flatnonzero(mask)
    rows = rows[:: 1 + len(rows) // 2000]
    if x.regressors:
        matrix = np.array([column.values[rows] for column in x.regressors]).T
        matrix -= matrix.mean(axis=0)
        scale = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        fitted = np.linalg.lstsq(matrix / scale, np.log1p(y[rows]), rcond=1e-8)[0] / scale
        slopes[: len(fitted)] = fitted
    return slopes


def constant_mean(y: Floats, x: LinearPart, rows: Ints) -> Floats:
    """Zero slopes, and the intercept that matches the outcome's mean."""
    beta = np.zeros(len(x.columns))
    if x.intercept:
        offset = x.offset if isinstance(x.offset, float) else x.offset[rows]
        beta[0] = np.log(max(y[rows].mean(), 1e-10) / np.mean(np.exp(offset)))
    return beta


def fit_poisson(
    y: Floats, x: LinearPart, rows: Ints, tolerance: float, weights: Floats | None = None
) -> LikelihoodEstimate:
    eta = x.input(0, x.present).gather(rows)
    likelihood = PoissonLikelihood(y[rows], eta, 1.0 if weights is None else weights[rows])
    space = Space([column.name for column in x.columns], x.basis())
    return maximise(likelihood, space, constant_mean(y, x, rows), tolerance)


def poisson_start(y: Floats, x: LinearPart, rows: Ints) -> Floats:
    found = fit_poisson(y, x, rows, tolerance=1e-2)
    return constant_mean(y, x, rows) if found.failure else found.theta
