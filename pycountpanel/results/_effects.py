"""Functions of the coefficients, with delta-method standard errors."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pycountpanel._errors import (
    ExplosiveFeedbackWarning,
    SpecificationError,
    check_level,
    warn,
)
from pycountpanel._types import Floats
from pycountpanel.results._record import Coefficient, Estimates
from pycountpanel.results._storage import standard_errors


def coefficient_table(values: Floats, errors: Floats, index: object, level: float) -> pd.DataFrame:
    check_level(level)
    margin = ndtri((1 + level) / 2) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        z = values / errors
    columns = {"estimate": values, "std_error": errors, "z": z, "pvalue": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame(columns | {"lower": values - margin, "upper": values + margin}, index=index)


def largest_root(coefficients: list[Coefficient], theta: Floats) -> float:
    """The feedback is stable when this is below one."""
    lags = {c.lag: value for c, value in zip(coefficients, theta) if c.role == "feedback"}
    if len(lags) <= 1 or not np.isfinite(theta).all():
        return float(sum(abs(value) ** (1 / lag) for lag, value in lags.items()))
    return float(np.abs(np.roots([1, *(-lags.get(j, 0) for j in range(1, max(lags) + 1))])).max())


def elasticities(estimates: Estimates, level: float) -> pd.DataFrame:
    """Blundell, Griffith and Windmeijer (2002): (1 - gamma) beta at once, and beta in the end."""
    theta, coefficients = estimates.theta, estimates.coefficients
    feedback = np.array([c.role == "feedback" for c in coefficients], dtype=float)
    rest = 1.0 - feedback @ theta
    explosive = largest_root(coefficients, theta) >= 1
    if explosive:
        warn(
            "The feedback is explosive, so there is no steady state and no elasticity.",
            ExplosiveFeedbackWarning,
        )
    slopes = [c for c in coefficients if c.role in ("exponent", "linear")]
    keys, values, gradients = [], [], []
    for variable, role in dict.fromkeys((c.variable, c.role) for c in slopes):
        own = np.array([c in slopes and c.variable == variable for c in coefficients], dtype=float)
        now = own * [c.lag == 0 for c in coefficients]
        if role == "linear":
            short = now @ theta, now
            long = own @ theta / rest, own / rest + feedback * (own @ theta) / rest**2
        else:
            short = rest * (now @ theta), rest * now - feedback * (now @ theta)
            long = own @ theta, own
        for horizon, (value, gradient) in (("short run", short), ("long run", long)):
            keys.append((variable, horizon))
            values.append(np.nan if explosive else value)
            gradients.append(gradient * (np.nan if explosive else 1.0))
    if not keys:
        raise SpecificationError("The model has no regressor, so it has no elasticities.")
    errors = np.sqrt(np.einsum("ij,jk,ik->i", gradients, estimates.cov, gradients))
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "horizon"])
    return coefficient_table(np.array(values), errors, index, level)


def rate_ratios(estimates: Estimates, level: float) -> pd.DataFrame:
    chosen = np.array([c.role == "exponent" for c in estimates.coefficients])
    if not chosen.any():
        raise SpecificationError("Rate ratios need a regressor inside an exponential mean.")
    table = coefficient_table(estimates.theta, standard_errors(estimates), estimates.names, level)
    table = table[chosen].copy()
    table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
    table["std_error"] *= table["estimate"]
    return table
