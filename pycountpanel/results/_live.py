"""A fit that still has its data, and computes diagnostics when they are first asked for."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import cast

import pandas as pd

from pycountpanel._errors import SpecificationError
from pycountpanel.design._slopes import Slope
from pycountpanel.inference._covariance import covariance
from pycountpanel.inference._extra_moment import poisson_test
from pycountpanel.inference._hypothesis import HypothesisTest
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.inference._overidentification import not_applicable, overidentification_test
from pycountpanel.inference._rank import no_rank_test, rank_test
from pycountpanel.inference._serial import no_serial_test, serial_correlation_test
from pycountpanel.results._advice import Review, review
from pycountpanel.results._record import Description, Estimates
from pycountpanel.results._subject import MomentSubject, Subject
from pycountpanel.storage._documents import versions

NO_MOMENTS = "a likelihood model has no moment conditions"


class Live:
    def __init__(
        self,
        model: Subject,
        estimates: Estimates,
        fit: MomentFit | None = None,
        more_versions: Mapping[str, str] | None = None,
    ) -> None:
        self.model, self.estimates, self.fit = model, estimates, fit
        self._more_versions = more_versions or {}
        self._tests: dict[str, HypothesisTest] = {}

    @property
    def moment_model(self) -> MomentSubject:
        if self.fit is None:
            raise SpecificationError(f"This needs a moment model: {NO_MOMENTS}.")
        return cast(MomentSubject, self.model)

    @property
    def description(self) -> Description:
        return self.model.description

    @property
    def data_hash(self) -> str:
        return self.model.data_hash

    @property
    def slopes(self) -> list[Slope]:
        return self.model.slopes

    @property
    def versions(self) -> dict[str, str]:
        return {**versions(), **self._more_versions}

    @cached_property
    def review(self) -> Review:
        return review(self.description, self.estimates, self.fit)

    @cached_property
    def likelihood(self) -> tuple[float, int] | None:
        """The log-likelihood, and its number of parameters."""
        found = self.estimates
        if found.loglik is not None:
            return found.loglik, len(found.theta)
        return None if found.failure else self.model.likelihood(found.theta)

    def test(self, key: str) -> HypothesisTest:
        """`key` is "j", "lr", "lm", "rank", "poisson", or "ar" and an order."""
        if key not in self._tests:
            self._tests[key] = self._compute(key)
        return self._tests[key]

    def _compute(self, key: str) -> HypothesisTest:
        fit = self.fit
        if key == "poisson":
            assert fit is not None
            return poisson_test(fit)
        if key == "rank":
            return rank_test(fit) if fit else no_rank_test(NO_MOMENTS)
        if not key.startswith("ar"):
            return overidentification_test(fit, key) if fit else not_applicable(key, NO_MOMENTS)
        if fit and self.description.periods:
            return serial_correlation_test(fit, int(key[2:]))
        return no_serial_test(int(key[2:]), "the data have no periods" if fit else NO_MOMENTS)

    @cached_property
    def first_step(self) -> "Live | None":
        if self.fit is None or (first := self.fit.estimate.first) is None:
            return None
        cov = covariance(first, self.fit.problem.space.basis, "robust")
        fit, whole = replace(self.fit, estimate=first, raw_cov=cov, reported_j=None), self.estimates
        estimates = self.moment_model.estimates(fit, replace(whole.options, method="onestep"))
        return Live(self.model, estimates, fit, self._more_versions)

    @cached_property
    def tilt(self) -> tuple[pd.Series, pd.Series] | None:
        """The multipliers and the implied probabilities."""
        if self.fit is None or (tilt := self.fit.estimate.tilt) is None:
            return None
        model, clustered = self.moment_model, self.fit.system.clusters is not None
        probabilities = (pd.Series if clustered else model.by_unit)(tilt.probabilities)
        multipliers = pd.Series(tilt.multipliers, index=model.moment_names, name="multiplier")
        return multipliers, probabilities.rename("probability")
