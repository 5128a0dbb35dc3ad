"""The outcome of a hypothesis test."""

import math
from dataclasses import dataclass

from scipy.special import chdtrc, ndtr


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test of `null`. `df` is None for a standard normal statistic.

    When the test cannot be computed, `stat` and `pvalue` are NaN and `reason` says why.
    `caution` says when its p-value should not be taken at face value. `pearson_ratio` comes with
    the conditional ZIP's test of equidispersion: the counts' variance over Poisson's.
    """

    name: str
    null: str
    stat: float
    df: int | None
    pvalue: float
    reason: str | None = None
    caution: str | None = None
    pearson_ratio: float | None = None

    def __repr__(self) -> str:
        caution = f"\nCaution: {self.caution}" if self.caution else ""
        return f"{self.name}: {outcome_text(self)}\nNull: {self.null}{caution}"


def outcome_text(test: HypothesisTest) -> str:
    if test.reason:
        return f"not available, because {test.reason}"
    statistic = "z" if test.df is None else f"chi2({test.df})"
    ratio = "" if test.pearson_ratio is None else f"; Pearson ratio {test.pearson_ratio:.2f}"
    return f"{statistic} = {test.stat:.4f}, p = {test.pvalue:.4f}{ratio}"


def unavailable(name: str, null: str, reason: str, df: int | None = None) -> HypothesisTest:
    return HypothesisTest(name, null, math.nan, df, math.nan, reason)


def chi_squared(name: str, null: str, stat: float, df: int) -> HypothesisTest:
    if math.isnan(stat):
        return unavailable(name, null, "its statistic is not a number at these values", df)
    stat = max(float(stat), 0.0)
    return HypothesisTest(name, null, stat, int(df), float(chdtrc(df, stat)))


def normal(name: str, null: str, stat: float) -> HypothesisTest:
    return HypothesisTest(name, null, float(stat), None, float(2 * ndtr(-abs(stat))))
