"""The zero-inflated Poisson model without unit effects."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, expit, logit

from pycountpanel._allocator import expect_rows
from pycountpanel._errors import DataError, DataWarning
from pycountpanel._findings import Failure
from pycountpanel._types import Floats, Ints
from pycountpanel.design._design import Design
from pycountpanel.design._screening import Variation
from pycountpanel.estimators._ml import LikelihoodEstimate, maximise
from pycountpanel.inference._covariance import likelihood_covariance
from pycountpanel.interfaces.r_engine._request import spec_for_r
from pycountpanel.models._base._model import EstimatingFunctions
from pycountpanel.models._base._starts import fit_poisson, poisson_start
from pycountpanel.models._base._zip_model import ZipModel
from pycountpanel.moments._likelihoods import ZipLikelihood
from pycountpanel.results._diagnostics import diagnose, few_groups, singular_covariance
from pycountpanel.results._positions import Values
from pycountpanel.results._record import Estimates
from pycountpanel.results._result import Result
from pycountpanel.sample._clusters import Clusters, read_clusters
from pycountpanel.specs._fit import FitSpec
from pycountpanel.specs._models import Keys, ModelSpec, Names
from pycountpanel.specs._traits import Traits

_START_ROWS = 4000


class PooledZIP(ZipModel):
    """Lambert's (1992) model, as pscl's `zeroinfl` fits it. The formula is `y ~ x | w`.

    x drives the Poisson mean, and w the log odds of an excess zero. Without `|`, both parts take x.
    With `index`, robust errors are clustered by unit. `weights` names a column of weights, and
    `subset` a true-or-false column of the rows to fit.
    """

    _TRAITS = Traits(
        has_unit_effect=False,
        has_zero_part=True,
        needs_index=False,
        rows_stand_alone=True,
        by_likelihood=True,
        has_instruments=False,
    )
    _title, _whole_for = "Pooled zero-inflated Poisson", "PooledZIP"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Keys = None,
        weights: str | None = None,
        subset: str | None = None,
    ) -> None:
        super().__init__(formula, data, ModelSpec.of(locals()))
        self._rows = self._sample.usable
        self._whole = self._likelihood_of(np.flatnonzero(self._rows))

    def fit(
        self,
        method: str = "ml",
        *,
        vcov: str = "robust",
        cluster: Names = None,
        start: Values | None = None,
        engine: str = "python",
        small_sample: bool = False,
    ) -> Result:
        """Maximise the likelihood.

        vcov: "robust" (or "clustered") is the sandwich, and "ml" (or "classical") the inverse
            information.
        cluster: a column, or a list of two.
        engine: "r" has pscl do the fit.
        small_sample: multiply the variances by G / (G - 1), for G clusters.
        """
        return self._fit(FitSpec.of(locals()))

    def _estimable(self, design: Design) -> Design:
        rows = design.sample.rows("row")
        if (y := design.y.values[rows]).all() or not y.any():
            raise DataError(
                f"{design.y.name} has {'no' if y.all() else 'only'} zeros in the rows used, so a "
                "zero-inflated model cannot be estimated. For counts without excess zeros use "
                "IVPoisson."
            )
        return self._screened(design, Variation.of(design.sample, "row", rows))

    def _likelihood_of(self, rows: Ints) -> ZipLikelihood:
        expect_rows(len(rows))
        (x, w), sample = self._design.parts, self._sample
        eta, zeta = x.input(0, sample.usable), w.input(len(x.columns), sample.usable)
        return ZipLikelihood(self._design.y.values, rows, eta, zeta, sample.weights)

    def _starts(self) -> list[Floats]:
        """Poisson on the positive counts; in a large sample, refined on a part of it."""
        design, rows = self._design, np.flatnonzero(self._rows)
        w, y, some = design.parts[1], design.y.values, _some(rows)
        positive = some[y[some] > 0] if y[some].any() else rows[y[rows] > 0]
        delta = np.zeros(len(w.columns))
        if w.intercept:
            offset = design.sample.mean(w.offset + np.zeros(len(y)))
            delta[0] = logit(0.5 * design.sample.mean(y == 0)) - offset
        start = np.concatenate([poisson_start(design, positive), delta])
        if len(some) == len(rows):
            return [start]
        rough = maximise(self._likelihood_of(some), replace(self._space, reach=6.0), start, 1e-2)
        return [start] if rough.failure else [rough.theta, start]

    def _fit(self, options: FitSpec) -> Result:
        options.check_for(likelihood=True)
        starts, options = self._starts_for(options)
        clusters, versions = read_clusters(self._table, self._rows, options.cluster), None
        if options.engine == "r":
            from pycountpanel.interfaces.r_engine._engine import fit_zip_in_r

            found, cov, versions = fit_zip_in_r(self._spec_for_r(options), options)
        else:
            for theta in starts:
                if not (found := maximise(self._whole, self._space, theta)).failure:
                    break
            cov = self._covariance(found, None if options.uses_information else clusters)
        plain, outcome = self._poisson_suffices(found, cov), self._design.y.name
        remark = f"{outcome} has no excess zeros: a Poisson model fits as well, so use IVPoisson"
        if plain and found.failure:
            words = f"the zero part runs off to infinity, because {remark}"
            found = replace(found, failure=Failure("infinite", words))
        estimates = Estimates.of(
            found, self._coefficients, self._space, cov, options, clusters.count
        )
        notes = diagnose(estimates, None, [few_groups, singular_covariance])
        if plain and not found.failure:
            notes.add("no excess zeros", f"{remark}. The zero part cannot be trusted.", DataWarning)
        estimates = replace(estimates, notes=[*self._notes, *notes], loglik=found.loglik)
        return Result._of(self, estimates, found, versions)

    def _covariance(self, found: LikelihoodEstimate, clusters: Clusters | None) -> Floats:
        meat = None
        if clusters and not found.failure:
            meat = clusters.outer_product(self._whole.scores(found.theta), self._whole.rows)
        return likelihood_covariance(found.information, self._space.basis, meat)

    def _spec_for_r(self, options: FitSpec) -> dict[str, Any]:
        clusters = read_clusters(self._table, self._rows, options.cluster)
        spec = spec_for_r(self._design, self._design.x.regressors, [])
        return spec | {"clusters": list(clusters.codes)}

    def _estimating_functions(self, fit: LikelihoodEstimate) -> EstimatingFunctions:
        # R's fit comes without the information.
        found = replace(fit, information=self._whole.derivatives(fit.theta)[2])
        return self._by_row(
            self._whole.scores(fit.theta), self._whole.rows, self._covariance(found, None)
        )

    def _poisson_suffices(self, found: LikelihoodEstimate, cov: Floats) -> bool:
        """Whether a likelihood-ratio test at 5% keeps the model without a zero part."""
        (x, w), rows = self._design.parts, np.flatnonzero(self._rows)
        if not np.isfinite(found.loglik) or not w.columns:
            return False
        zeta = w.input(len(x.columns), self._rows).gather(_some(rows))
        share = expit(zeta.at(found.theta))
        slope = zeta.design @ (share * (1 - share))
        error = np.sqrt(abs(slope @ cov[zeta.parameters, zeta.parameters] @ slope))
        if not found.failure and np.sum(share) > 5 * error:
            return False  # the excess is beyond doubt, and the second fit can be spared
        poisson = fit_poisson(self._design, rows, 1e-6).loglik
        # Over the mean weight, so that the weights' scale does not decide.
        ratio = 2 * (found.loglik + self._whole.log_factorials - poisson)
        ratio *= len(rows) / self._sample.total(1.0)
        return bool(ratio > -1.0 and chdtrc(len(w.columns), max(ratio, 0.0)) > 0.05)


def _some(rows: Ints) -> Ints:
    return rows[:: max(len(rows) // _START_ROWS, 1)]
