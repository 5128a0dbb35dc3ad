"""The plain facts of a fit: what a summary shows and a saved file holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pycountpanel._findings import Failure, Note
from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.estimators._ml import LikelihoodEstimate
from pycountpanel.specs._fit import FitSpec


@dataclass(frozen=True)
class Coefficient:
    """What a coefficient multiplies, for elasticities and rate ratios."""

    name: str
    # "feedback", "exponent", "linear", "zero", "time", "intercept" or "dispersion"
    role: str
    variable: str
    lag: int = 0


@dataclass(frozen=True)
class Estimates:
    coefficients: list[Coefficient]
    theta: Floats
    cov: Floats
    options: FitSpec
    iterations: int
    gradient_norm: float
    failure: Failure | None
    n_groups: int
    notes: Sequence[Note] = ()
    loglik: float | None = None

    @classmethod
    def of(
        cls,
        found: Estimate | LikelihoodEstimate,
        coefficients: list[Coefficient],
        cov: Floats,
        options: FitSpec,
        n_groups: int,
    ) -> "Estimates":
        cov = cov * math.nan if found.failure else cov
        search = found.iterations, found.gradient_norm, found.failure
        return cls(coefficients, found.theta, cov, options, *search, n_groups)

    @property
    def names(self) -> list[str]:
        return [coefficient.name for coefficient in self.coefficients]


@dataclass(frozen=True)
class Description:
    """The model and its sample."""

    model: str
    formula: str
    options: dict[str, Any]
    title: str
    outcome: str
    nobs: int
    n_units: int
    n_moments: int | None
    periods: list[str]
    dropped: dict[str, int]
    dropped_units: dict[str, int]
    # For each residual, its instruments in words.
    instruments: dict[str, str]
    # "differenced", "demeaned" or "levels": what serial correlation would mean.
    residual_kind: str
    # Further lines for the summary.
    facts: dict[str, str]

    @property
    def is_conditional(self) -> bool:
        return self.options.get("moments") == "conditional"
