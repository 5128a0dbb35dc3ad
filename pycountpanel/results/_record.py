"""The plain facts of a fit: what a summary shows and a saved file holds."""

from dataclasses import dataclass
from typing import Any

from pycountpanel._types import Floats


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
    # The arguments of `fit`.
    options: dict[str, Any]
    iterations: int
    gradient_norm: float
    failure: str | None
    notes: list[str]
    n_groups: int
    loglik: float | None = None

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
