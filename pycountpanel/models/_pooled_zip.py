"""The zero-inflated Poisson model without unit effects."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, expit, logit

from pycountpanel._errors import DataError, DataWarning, check_choice
from pycountpanel._types import Floats, Ints
from pycountpanel.estimators._ml import LikelihoodEstimate, maximise
from pycountpanel.inference._covariance import likelihood_covariance
from pycountpanel.models._model import Index, Model
from pycountpanel.models._poisson import fit_poisson, poisson_start
from pycountpanel.models._zip_parts import settle_parts, zip_parts, zip_request
from pycountpanel.moments._likelihoods import ZipLikelihood
from pycountpanel.panel._new_rows import Rows
from pycountpanel.panel._screening import INTERCEPT, Variation
from pycountpanel.results._live import Live, Values
from pycountpanel.results._record import Estimates
from pycountpanel.results._result import Result

_START_ROWS = 4000


class PooledZIP(Model):
    """Lambert's (1992) model, as pscl's `zeroinfl` fits it. The formula is `y ~ x | w`.

    x drives the Poisson mean, and w the log odds of an excess zero. Without `|`, both parts take x.
    With `index`, robust errors are clustered by unit.
    """

    _needs_index = False
    _max_parts = 2
    _has_unit_effect = False
    _title = "Pooled zero-inflated Poisson"

    def __init__(self, formula: str, data: Any, *, index: Index = None) -> None:
        super().__init__(formula, data, index, {})
        self._check_counts("PooledZIP")
        y = self._y.values
        self._x, self._w = x, w = self._linear_parts = zip_parts(
            self._parts, self._evaluator, has_intercept=True
        )
        self._sample = self._usable = usable = x.present & w.present & ~np.isnan(y)
        self._check_rows(usable, 1)
        self._rows = rows = np.flatnonzero(usable)
        self._some_rows = rows[:: max(len(rows) // _START_ROWS, 1)]
        if y[rows].all() or not y[rows].any():
            raise DataError(
                f"{self._y.name} has {'no' if y[rows].all() else 'only'} zeros in the "
                "rows used, so "
                "a zero-inflated model cannot be estimated. For counts without excess zeros use "
                "IVPoisson."
            )
        coefficients, self._space = settle_parts(
            x, w, Variation(rows), self._y, usable, self._notes
        )
        self._set_coefficients(coefficients)
        self._likelihood = self._likelihood_on(rows)

    def _likelihood_on(self, rows: Ints) -> ZipLikelihood:
        eta, zeta = (
            self._x.input(0, self._usable),
            self._w.input(len(self._x.columns), self._usable),
        )
        return ZipLikelihood(self._y.values, rows, eta, zeta)

    def _default_starts(self) -> list[Floats]:
        """Poisson on the positive counts; in a large sample, refined on a part of it."""
        y, rows, some = self._y.values, self._rows, self._some_rows
        positive = some[y[some] > 0] if y[some].any() else rows[y[rows] > 0]
        delta = np.zeros(len(self._w.columns))
        if len(delta) and self._w.columns[0].name == INTERCEPT:
            delta[0] = logit(0.5 * np.mean(y[rows] == 0)) - np.nanmean(self._w.offset)
        start = np.concatenate([poisson_start(y, self._x, positive), delta])
        if len(some) < len(rows):
            rough = maximise(
                self._likelihood_on(some), replace(self._space, reach=6.0), start, 1e-2
            )
            return [start] if rough.failure else [rough.theta, start]
        return [start]

    def fit(
        self,
        method: str = "ml",
        *,
        vcov: str = "robust",
        cluster: str | None = None,
        start: Values | None = None,
        engine: str = "python",
    ) -> Result:
        """Maximise the likelihood.

        vcov: "robust" (or "clustered") is the sandwich, and "classical" the inverse information.
        cluster: a column that nests the units, or any column in a cross-section.
        engine: "r" has pscl do the fit.
        """
        check_choice("method", method, ("ml",))
        options = {"method": method} | self._fit_options(vcov, cluster, start, engine)
        groups = np.cumsum(self._used_units) - 1
        clusters = self._clusters(cluster, np.flatnonzero(self._used_units))
        groups = (groups if clusters is None else clusters[groups])[self._table.unit]
        n_groups, versions = int(groups[self._rows].max()) + 1, None
        if engine == "r":
            from pycountpanel.rengine._engine import fit_zip_in_r

            request = zip_request(self._table, self._y, self._x, self._w, None, {})
            found, cov, versions = fit_zip_in_r(request, groups, vcov)
        else:
            for theta in self._starts(start):
                found = maximise(self._likelihood, self._space, theta)
                if not found.failure:
                    break
            cov = self._covariance(found, groups, n_groups, vcov)
        failure, plain = found.failure, self._poisson_suffices(found, cov)
        remark = (
            f"{self._y.name} has no excess zeros: a Poisson model fits as well, so use IVPoisson"
        )
        if failure and plain:
            failure = f"the zero part runs off to infinity, because {remark}"
        notes = self._fit_notes(failure, cluster, n_groups)
        if plain and not failure:
            notes.warn(f"{remark}. The zero part cannot be trusted.", DataWarning)
        estimates = Estimates(
            self._coefficients,
            found.theta,
            cov * np.nan if failure else cov,
            options,
            found.iterations,
            found.gradient_norm,
            failure,
            notes,
            n_groups,
            found.loglik,
        )
        return Result(Live(self, estimates, None, versions))

    def _covariance(
        self, found: LikelihoodEstimate, groups: Ints, n_groups: int, vcov: str
    ) -> Floats:
        scores = None
        if vcov != "classical" and not found.failure:
            own = groups[self._likelihood.rows]
            by_row = self._likelihood.scores(found.theta)
            scores = np.array([np.bincount(own, score, n_groups) for score in by_row])
        return likelihood_covariance(found.information, self._space.basis, scores)

    def _poisson_suffices(self, found: LikelihoodEstimate, cov: Floats) -> bool:
        """Whether a likelihood-ratio test at 5% keeps the model without a zero part."""
        if not np.isfinite(found.loglik) or not self._w.columns:
            return False
        zeta = self._w.input(len(self._x.columns), self._usable).gather(self._some_rows)
        share = expit(zeta.at(found.theta))
        slope = zeta.design @ (share * (1 - share))
        error = np.sqrt(abs(slope @ cov[zeta.parameters, zeta.parameters] @ slope))
        if not found.failure and np.sum(share) > 5 * error:
            return False  # the excess is beyond doubt, and the second fit can be spared
        poisson = fit_poisson(self._y.values, self._x, self._rows, tolerance=1e-6).loglik
        ratio = 2 * (found.loglik + self._likelihood.log_factorials - poisson)
        return bool(ratio > -1.0 and chdtrc(len(self._w.columns), max(ratio, 0.0)) > 0.05)

    def _mean(self, theta: Floats, rows: Rows) -> Floats:
        beta, delta = np.split(theta, [len(self._x.columns)])
        return expit(-self._w.index(rows, delta)) * np.exp(self._x.index(rows, beta))
