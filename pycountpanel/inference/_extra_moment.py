"""Test a moment that the fit did not use, allowing for the error in the estimate."""

import math
from dataclasses import replace

from pycountpanel._types import Floats
from pycountpanel.inference._covariance import sensitivity
from pycountpanel.inference._hypothesis import HypothesisTest, normal, unavailable
from pycountpanel.inference._moment_fit import MomentFit


def extra_moment_test(
    name: str, null: str, fit: MomentFit, by_unit: Floats, slope: Floats, total: float | None = None
) -> HypothesisTest:
    """`by_unit` is the moment in the system's order, and `slope` the derivative of its total.

    Where another `total` is given, `by_unit` supplies only the variance.
    """
    estimate, sums = fit.estimate, fit.system.to_groups(by_unit)
    influence = sensitivity(estimate, fit.problem.space.basis)
    cross = -influence @ estimate.moments.totals(sums)[:, 0]
    variance = sums @ sums + 2 * slope @ cross + slope @ fit.cov @ slope
    if not variance > 0:
        return unavailable(name, null, "its estimated variance is not positive")
    return normal(name, null, (sums.sum() if total is None else total) / math.sqrt(variance))


def poisson_test(fit: MomentFit) -> HypothesisTest:
    """Given its total, does a pair of positive counts split as evenly as Poisson counts would?"""
    name, null = "Equidispersion", "the counts are Poisson in the count regime"
    assert fit.excess_variance is not None
    if fit.estimate.failure or fit.only_errors:
        return unavailable(name, null, fit.only_errors or "the fit did not converge")
    found = fit.excess_variance(fit.estimate.theta)
    total = found.total + float((found.lost * fit.cov).sum())
    test = extra_moment_test(name, null, fit, found.by_unit, found.slope, total)
    return test if test.reason else replace(test, pearson_ratio=found.pearson_ratio)
