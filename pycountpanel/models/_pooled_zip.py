"""The zero-inflated Poisson model without unit effects."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc, expit, logit

from pycountpanel._allocator import expect_rows
from pycountpanel._errors import DataError, DataWarning
from pycountpanel._findings import Failure, Notes
from pycountpanel._types import Floats, Ints
from pycountpanel.design._screening import Variation
from pycountpanel.estimators._ml import LikelihoodEstimate, maximise
from pycountpanel.inference._covariance import likelihood_covariance
from pycountpanel.interfaces.r_engine._request import Replication
from pycountpanel.models._means import ZipMean
from pycountpanel.models._model import Model
from pycountpanel.models._panel import check_counts, read_panel
from pycountpanel.models._prepared import Prepared
from pycountpanel.models._recipe import Parameters, Recipe
from pycountpanel.models._sample import Sample, select_rows, without_separated
from pycountpanel.models._starts import fit_poisson, poisson_start
from pycountpanel.models._zip_parts import screened_parts
from pycountpanel.moments._likelihoods import ZipLikelihood
from pycountpanel.results._diagnostics import diagnose, few_groups
from pycountpanel.results._live import Live
from pycountpanel.results._positions import Values
from pycountpanel.results._record import Estimates
from pycountpanel.results._result import Result
from pycountpanel.results._subject import EstimatingFunctions
from pycountpanel.sample._clusters import Clusters, read_clusters
from pycountpanel.specs._fit import FitSpec
from pycountpanel.specs._models import Keys, ModelSpec, Names

_START_ROWS = 4000


class PooledZIP(Model):
    """Lambert's (1992) model, as pscl's `zeroinfl` fits it. The formula is `y ~ x | w`.

    x drives the Poisson mean, and w the log odds of an excess zero. Without `|`, both parts take x.
    With `index`, robust errors are clustered by unit. `weights` names a column of weights, and
    `subset` a true-or-false column of the rows to fit.
    """

    _prepared: "PreparedZip"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Keys = None,
        weights: str | None = None,
        subset: str | None = None,
    ) -> None:
        spec, notes = ModelSpec.of(locals()), Notes()
        recipe = _recipe(formula, data, spec, notes)
        rows = recipe.sample.usable
        likelihood = _likelihood(recipe.sample, np.flatnonzero(rows))
        self._prepared = PreparedZip("PooledZIP", spec, recipe, tuple(notes), rows, likelihood)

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
        return self._prepared.fit(FitSpec.of(locals()))


def _recipe(formula: str, data: Any, spec: ModelSpec, notes: Notes) -> Recipe:
    panel = read_panel(formula, data, spec, notes, needs_index=False, parts=2, by_row=True)
    check_counts(panel, "PooledZIP")
    sample = select_rows(panel, unit_effect=False, zero_part=True)
    sample.require(sample.usable, 1)
    sample = without_separated(sample, False, notes)
    rows = np.flatnonzero(sample.usable)
    if (y := panel.y.values[rows]).all() or not y.any():
        raise DataError(
            f"{panel.y.name} has {'no' if y.all() else 'only'} zeros in the rows used, so a "
            "zero-inflated model cannot be estimated. For counts without excess zeros use "
            "IVPoisson."
        )
    sample, parameters = screened_parts(sample, Variation(rows), notes)
    return Recipe(
        title="Pooled zero-inflated Poisson",
        sample=sample,
        parameters=parameters,
        starts=partial(_starts, sample, parameters, rows),
        mean=ZipMean(sample, has_unit_effect=False),
    )


def _likelihood(sample: Sample, rows: Ints) -> ZipLikelihood:
    expect_rows(len(rows))
    x, w = sample.parts
    eta, zeta = x.input(0, sample.usable), w.input(len(x.columns), sample.usable)
    return ZipLikelihood(sample.y.values, rows, eta, zeta, sample.panel.weights)


def _some(rows: Ints) -> Ints:
    return rows[:: max(len(rows) // _START_ROWS, 1)]


def _starts(sample: Sample, parameters: Parameters, rows: Ints) -> list[Floats]:
    """Poisson on the positive counts; in a large sample, refined on a part of it."""
    (x, w), y, some = sample.parts, sample.y.values, _some(rows)
    positive = some[y[some] > 0] if y[some].any() else rows[y[rows] > 0]
    delta = np.zeros(len(w.columns))
    if w.intercept:
        delta[0] = logit(0.5 * np.mean(y[rows] == 0)) - np.nanmean(w.offset)
    start = np.concatenate([poisson_start(y, x, positive), delta])
    if len(some) == len(rows):
        return [start]
    rough = maximise(_likelihood(sample, some), replace(parameters.space, reach=6.0), start, 1e-2)
    return [start] if rough.failure else [rough.theta, start]


@dataclass(frozen=True)
class PreparedZip(Prepared):
    whole: ZipLikelihood

    def fit(self, options: FitSpec) -> Result:
        options.check_for(likelihood=True)
        starts, options = self.starts(options)
        clusters, parameters = (
            read_clusters(self.table, self.rows, options.cluster),
            self.recipe.parameters,
        )
        versions, kind = None, "classical" if options.uses_information else "robust"
        if options.engine == "r":
            from pycountpanel.interfaces.r_engine._engine import fit_zip_in_r

            found, cov, versions = fit_zip_in_r(self.request(), clusters.codes, kind)
        else:
            for theta in starts:
                if not (found := maximise(self.whole, parameters.space, theta)).failure:
                    break
            cov = self._covariance(found, clusters if kind == "robust" else None)
        plain, outcome = self._poisson_suffices(found, cov), self.recipe.sample.y.name
        remark = f"{outcome} has no excess zeros: a Poisson model fits as well, so use IVPoisson"
        if plain and found.failure:
            words = f"the zero part runs off to infinity, because {remark}"
            found = replace(found, failure=Failure("infinite", words))
        estimates = Estimates.of(
            found, parameters.coefficients, self.space, cov, options, clusters.count
        )
        notes = diagnose(estimates, None, [few_groups])
        if plain and not found.failure:
            notes.add("no excess zeros", f"{remark}. The zero part cannot be trusted.", DataWarning)
        estimates = replace(estimates, notes=[*self.notes, *notes], loglik=found.loglik)
        return Result(Live(self, estimates, None, versions))

    def _covariance(self, found: LikelihoodEstimate, clusters: Clusters | None) -> Floats:
        meat = None
        if clusters and not found.failure:
            meat = clusters.outer_product(self.whole.scores(found.theta), self.whole.rows)
        return likelihood_covariance(found.information, self.space.basis, meat)

    def replication(self, options: FitSpec) -> Replication:
        clusters = read_clusters(self.table, self.rows, options.cluster)
        return self._replication(options, clusters.count, clusters=list(clusters.codes))

    def estimating_functions(self, theta: Floats, _: Any) -> EstimatingFunctions:
        found = maximise(self.whole, self.space, self.space.from_public(theta))
        bread = self._covariance(found, None)
        return self._by_row(self.whole.scores(found.theta), self.whole.rows, bread)

    def _poisson_suffices(self, found: LikelihoodEstimate, cov: Floats) -> bool:
        """Whether a likelihood-ratio test at 5% keeps the model without a zero part."""
        sample, rows = self.recipe.sample, np.flatnonzero(self.rows)
        x, w = sample.parts
        if not np.isfinite(found.loglik) or not w.columns:
            return False
        zeta = w.input(len(x.columns), sample.usable).gather(_some(rows))
        share = expit(zeta.at(found.theta))
        slope = zeta.design @ (share * (1 - share))
        error = np.sqrt(abs(slope @ cov[zeta.parameters, zeta.parameters] @ slope))
        if not found.failure and np.sum(share) > 5 * error:
            return False  # the excess is beyond doubt, and the second fit can be spared
        weights = sample.panel.weights
        poisson = fit_poisson(sample.y.values, x, rows, 1e-6, weights).loglik
        ratio = 2 * (found.loglik + self.whole.log_factorials - poisson)
        ratio /= 1.0 if weights is None else weights[rows].mean()
        return bool(ratio > -1.0 and chdtrc(len(w.columns), max(ratio, 0.0)) > 0.05)
