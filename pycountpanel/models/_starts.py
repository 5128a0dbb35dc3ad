"""Plain Poisson fits, as starting values and as a yardstick for excess zeros."""

import numpy as np

from pycountpanel._types import Floats, Ints
from pycountpanel.estimators._ml import LikelihoodEstimate, maximise
from pycountpanel.estimators._optimiser import Space
from pycountpanel.models._linear_part import LinearPart
from pycountpanel.moments._likelihoods import PoissonLikelihood
from pycountpanel.panel._screening import INTERCEPT


def constant_mean(y: Floats, x: LinearPart, rows: Ints) -> Floats:
    """Zero slopes, and the intercept that matches the outcome's mean."""
    beta = np.zeros(len(x.columns))
    if len(beta) and x.columns[0].name == INTERCEPT:
        offset = x.offset if isinstance(x.offset, float) else x.offset[rows]
        beta[0] = np.log(max(y[rows].mean(), 1e-10) / np.mean(np.exp(offset)))
    return beta


def fit_poisson(y: Floats, x: LinearPart, rows: Ints, tolerance: float) -> LikelihoodEstimate:
    likelihood = PoissonLikelihood(y[rows], x.input(0, x.present).gather(rows))
    space = Space([column.name for column in x.columns], x.basis())
    return maximise(likelihood, space, constant_mean(y, x, rows), tolerance)


def poisson_start(y: Floats, x: LinearPart, rows: Ints) -> Floats:
    found = fit_poisson(y, x, rows, tolerance=1e-2)
    return constant_mean(y, x, rows) if found.failure else found.theta
