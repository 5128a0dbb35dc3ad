"""The plain facts of a fit: what a summary shows and a saved file holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pycountpanel._findings import Failure, Note
from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.estimators._ml import LikelihoodEstimate
from pycountpanel.estimators._optimiser import Space
from pycountpanel.specs._fit import FitSpec

BETTER_MODEL = " DynamicPoisson fits the same model, and is usually far more precise."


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
    effective_units: float | None = None
    # Where columns were restated: `Space.public`, and theta and cov before it was applied.
    restated: tuple[Floats, Floats, Floats] | None = None

    @classmethod
    def of(
        cls,
        found: Estimate | LikelihoodEstimate,
        coefficients: list[Coefficient],
        space: Space,
        cov: Floats,
        options: FitSpec,
        n_groups: int,
    ) -> "Estimates":
        cov = cov * math.nan if found.failure else cov
        if options.small_sample:
            cov = cov * n_groups / max(n_groups - 1, 1)
        search = found.iterations, found.gradient_norm, found.failure
        theta, restated = (
            space.to_public(found.theta),
            None if space.public is None else (space.public, found.theta, cov),
        )
        return cls(
            coefficients,
            theta,
            space.public_covariance(cov),
            options,
            *search,
            n_groups,
            restated=restated,
        )

    def covariance_of(self, gradients: Floats) -> Floats:
        """Of linear combinations, one per row. It is NaN where cancellation leaves no digits."""
        cov = self.cov
        if self.restated is not None:
            gradients, cov = gradients @ self.restated[0], self.restated[2]
        found = gradients @ cov @ gradients.T
        gross = np.einsum("ij,ij->i", np.abs(gradients) @ np.abs(cov), np.abs(gradients))
        lost = (found.diagonal() < 1e-12 * gross) | (found.diagonal() < 0)
        return np.where(lost | lost[:, None], np.nan, found)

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
    def better_model(self) -> str:
        return BETTER_MODEL * (self.model == "CountPanel")

    @property
    def is_conditional(self) -> bool:
        return self.options.get("moments") == "conditional"
