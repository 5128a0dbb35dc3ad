"""A fit that still has its data, and computes diagnostics when they are first asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol, TypeAlias, cast

import pandas as pd

from pycountpanel._documents import versions
from pycountpanel._errors import SpecificationError
from pycountpanel._types import Floats, Mask
from pycountpanel.inference._covariance import covariance
from pycountpanel.inference._fitted import MomentFit
from pycountpanel.inference._hypothesis import HypothesisTest
from pycountpanel.inference._overidentification import not_applicable, overidentification_test
from pycountpanel.inference._rank import no_rank_test, rank_test
from pycountpanel.inference._serial import no_serial_test, serial_correlation_test
from pycountpanel.panel._slopes import Slope
from pycountpanel.results._record import Description, Estimates

NO_MOMENTS = "a likelihood model has no moment conditions"
Values: TypeAlias = Sequence[float] | Mapping[str, float] | pd.Series | Floats


class FittedModel(Protocol):
    """What results ask of a model, so that they need not import one."""

    @property
    def _description(self) -> Description: ...
    @property
    def _data_hash(self) -> str: ...
    @property
    def _slopes(self) -> list[Slope]: ...
    def fit(self, *args: Any, **options: Any) -> Any: ...
    def _predict(self, theta: Floats, data: Any) -> pd.Series: ...
    def _observed(self) -> pd.Series: ...
    def _unit_effects(self, theta: Floats) -> pd.Series: ...
    def _positions(self, values: Values, what: str) -> dict[int, float]: ...


class FittedMomentModel(FittedModel, Protocol):
    @property
    def moment_names(self) -> list[str]: ...
    def _by_unit(self, values: Floats) -> pd.Series: ...
    def _moment_residuals(self, fit: MomentFit) -> pd.Series: ...
    def _select_moments(self, group: Any) -> tuple[Mask, str]: ...
    def _with_lags(self, count: int) -> "FittedModel": ...


class Live:
    def __init__(
        self,
        model: FittedModel,
        estimates: Estimates,
        fit: MomentFit | None = None,
        more_versions: Mapping[str, str] | None = None,
    ) -> None:
        self.model, self.estimates, self.fit = model, estimates, fit
        self._more_versions = more_versions or {}
        self._tests: dict[str, HypothesisTest] = {}

    @property
    def moment_model(self) -> FittedMomentModel:
        if self.fit is None:
            raise SpecificationError(f"This needs a moment model: {NO_MOMENTS}.")
        return cast(FittedMomentModel, self.model)

    @property
    def description(self) -> Description:
        return self.model._description

    @property
    def data_hash(self) -> str:
        return self.model._data_hash

    @property
    def slopes(self) -> list[Slope]:
        return self.model._slopes

    @property
    def versions(self) -> dict[str, str]:
        return {**versions(), **self._more_versions}

    def test(self, key: str) -> HypothesisTest:
        """`key` is "j", "lr", "lm", "rank", or "ar" and an order."""
        if key not in self._tests:
            self._tests[key] = self._compute(key)
        return self._tests[key]

    def _compute(self, key: str) -> HypothesisTest:
        fit = self.fit
        if key == "rank":
            return rank_test(fit) if fit else no_rank_test(NO_MOMENTS)
        if not key.startswith("ar"):
            return overidentification_test(fit, key) if fit else not_applicable(key, NO_MOMENTS)
        if fit and self.description.periods:
            return serial_correlation_test(fit, int(key[2:]))
        return no_serial_test(int(key[2:]), "the data are a cross-section" if fit else NO_MOMENTS)

    @cached_property
    def first_step(self) -> "Live | None":
        if self.fit is None or (first := self.fit.estimate.first) is None:
            return None
        cov = covariance(first, self.fit.problem.space.basis, "robust")
        estimates = replace(
            self.estimates,
            theta=first.theta,
            cov=cov * float("nan") if first.failure else cov,
            options={**self.estimates.options, "method": "onestep"},
            iterations=first.iterations,
            gradient_norm=first.gradient_norm,
            failure=first.failure,
            notes=[],
        )
        fit = replace(self.fit, estimate=first, cov=estimates.cov, reported_j=None)
        return Live(self.model, estimates, fit, self._more_versions)

    @cached_property
    def tilt(self) -> tuple[pd.Series, pd.Series] | None:
        """The multipliers and the implied probabilities."""
        if self.fit is None or (tilt := self.fit.estimate.tilt) is None:
            return None
        model, clustered = self.moment_model, self.fit.system.clusters is not None
        probabilities = (pd.Series if clustered else model._by_unit)(tilt.probabilities)
        multipliers = pd.Series(tilt.multipliers, index=model.moment_names, name="multiplier")
        return multipliers, probabilities.rename("probability")
