"""Step 4 of a moment model assembles its equations, and step 5 solves them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import (
    CollinearityWarning,
    DataError,
    DataWarning,
    SpecificationError,
    check_count,
    listing,
)
from pycountpanel._findings import Notes
from pycountpanel._linalg import inverse_root
from pycountpanel._types import Floats
from pycountpanel.estimators._methods import Problem, solve
from pycountpanel.inference._covariance import covariance, half_covariance
from pycountpanel.inference._minima_table import table_of_minima
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.inference._moment_groups import label_text, nested_moments, select_moments
from pycountpanel.interfaces.r_engine._request import Replication
from pycountpanel.models._instrument_list import note_absent_values, shortened
from pycountpanel.models._poisson_likelihood import PoissonFit
from pycountpanel.models._prepared import Prepared
from pycountpanel.models._recipe import Recipe
from pycountpanel.models._row_scores import row_scores, table_rows
from pycountpanel.moments._assembly import Assembled, Equation, assemble, residuals_alone
from pycountpanel.moments._moment_set import Moments, all_groups
from pycountpanel.moments._system import Evaluation, System
from pycountpanel.results._diagnostics import MOMENT_CHECKS, Check, diagnose, dominance
from pycountpanel.results._live import Live
from pycountpanel.results._record import BETTER_MODEL, Estimates
from pycountpanel.results._result import Result
from pycountpanel.results._subject import EstimatingFunctions, Suspects
from pycountpanel.sample._clusters import Clusters, read_clusters
from pycountpanel.specs._fit import FitSpec
from pycountpanel.specs._models import ModelSpec


def prepare(model: str, spec: ModelSpec, recipe: Recipe, notes: Notes) -> "PreparedMoments":
    table, names = recipe.sample.table, recipe.parameters.space.names
    weights = recipe.sample.panel.weights
    equations = [replace(one, weights=weights) for one in recipe.equations if one.rows.any()]
    for equation in recipe.equations:
        if not equation.rows.any():
            text = f"The panel is too short for the residual {equation.name}, which is left out."
            notes.add("short panel", text, DataWarning)
    assembled = assemble(table, equations, len(names), differenced=recipe.differenced_weight)
    system, redundant = assembled.system, assembled.redundant
    if recipe.variants:
        # Such a model's own instruments overlap by design. Only an outside one is worth a word.
        outside = {one.column.name for one in equations[0].instruments if one.column.pieces}
        redundant = [label for label in redundant if label.variable in outside]
    if redundant:
        which = listing((label_text(label, table) for label in redundant), 4)
        text = f"Dropped {len(redundant)} redundant instruments: {which}."
        by_user = recipe.listed is not None or recipe.variants
        notes.add("collinear", text, CollinearityWarning if by_user else None)
    in_use = {label.variable for label in system.labels}
    note_absent_values(recipe.listed or (), in_use, table, equations[0].rows, notes)
    if system.n_moments < len(names):
        raise SpecificationError(
            f"There are fewer moments ({system.n_moments}) than parameters ({len(names)}: "
            f"{listing(names)}). Add instruments or periods; instruments= is the whole list, so "
            "it must name the exogenous regressors too."
        )
    rows = np.logical_or.reduce([equation.rows for equation in equations])
    recipe = replace(recipe, equations=equations)
    return PreparedMoments(model, spec, recipe, tuple(notes), rows, assembled)


@dataclass(frozen=True)
class PreparedMoments(Prepared):
    assembled: Assembled

    @cached_property
    def _instrument_root(self) -> Floats:
        return inverse_root(self.assembled.instrument_gram)

    def _first_root(self, kind: str | None) -> Floats:
        system = self.assembled.system
        # With as many moments as coefficients, every weight gives the same root.
        if kind == "instruments" or system.n_moments == len(self.names):
            return self._instrument_root
        if kind == "identity":
            return np.eye(system.n_moments)
        sizes = system.at(np.zeros(len(self.names))).residual_sizes()
        names = [equation.name for equation in self.recipe.equations]
        return self._instrument_root / [
            sizes[names.index(label.residual)] for label in system.labels
        ]

    def problem(
        self, options: FitSpec, starts: list[Floats], clusters: Clusters | None = None
    ) -> Problem:
        system, space = self.assembled.system, self.space
        if space.non_negative is not None and starts[0][space.non_negative] < 0:
            raise SpecificationError("In this moment set the dispersion cannot start below 0.")
        if clusters and clusters.nest_units:
            system = system.clustered(clusters.of_units(self.table)[self.assembled.units])
        return Problem(
            system, space, self._first_root(options.first_weight), starts, self.recipe.veto
        )

    def _clusters(self, options: FitSpec) -> Clusters | None:
        if options.cluster is None:
            return None
        clusters = read_clusters(self.table, self.rows, options.cluster)
        if clusters.crossing and not self.recipe.rows_stand_alone:
            raise DataError(
                f"{clusters.crossing} changes within a unit. Clusters must nest the units in this "
                "model, whose residuals mix a unit's periods."
            )
        weighs = self.assembled.system.n_moments > len(self.names) and options.method != "onestep"
        if weighs and not clusters.nest_units:
            raise SpecificationError(
                f"With cluster={options.cluster!r} a unit lies in more than one cluster, but the "
                "efficient weight needs one set of clusters that nests the units. Use "
                "method='onestep'."
            )
        return clusters

    def fit(self, options: FitSpec) -> Result:
        options.check_for(likelihood=False)
        if options.vcov == "ml" and not self.recipe.is_poisson:
            raise SpecificationError(
                "vcov='ml' needs a Poisson likelihood: IVPoisson with additive errors, "
                "WithinPoisson or PresampleMean, with no instruments and no feedback."
            )
        starts, options = self.starts(options)
        clusters = self._clusters(options)
        problem, versions = self.problem(options, starts, clusters), None
        if options.engine == "r":
            from pycountpanel.interfaces.r_engine._engine import fit_moments_in_r

            fit, versions = fit_moments_in_r(self.request(), self._in_r(clusters), problem, options)
        else:
            found = solve(problem, options.method)
            fit = MomentFit(problem, found, covariance(found, problem.space.basis, options.vcov))
        fit = self._equipped(fit, clusters)
        cov = fit.cov if options.engine == "r" else self._covariance(fit, options, clusters)
        estimates = self._estimates(fit, options, clusters, cov)
        remedy = BETTER_MODEL * (self.model == "CountPanel")
        checks: list[Check] = [*MOMENT_CHECKS, partial(dominance, remedy), *self.recipe.checks]
        found_notes = diagnose(estimates, fit, checks)
        return Result(
            Live(self, replace(estimates, notes=[*self.notes, *found_notes]), fit, versions)
        )

    def _equipped(self, fit: MomentFit, clusters: Clusters | None) -> MomentFit:
        """With what its tests need to know of this model."""
        recipe, table, units = self.recipe, self.table, self.assembled.units
        weights, nested = recipe.sample.panel.weights, clusters is None or clusters.nest_units
        if weights is not None:
            weights = table.unit_means(np.where(self.rows, weights, np.nan))[units]
        return replace(
            fit,
            unit_weights=weights,
            only_errors=None if nested else "it needs one set of clusters that nests the units",
            serial=self._serial_system if recipe.serial else None,
            excess_variance=self._excess_variance if recipe.excess_variance else None,
            group_labels=clusters.labels if clusters and nested else table.unit_labels[units],
        )

    def estimates(self, fit: MomentFit, options: FitSpec) -> Estimates:
        clusters = self._clusters(options)
        return self._estimates(fit, options, clusters, self._covariance(fit, options, clusters))

    def _covariance(self, fit: MomentFit, options: FitSpec, clusters: Clusters | None) -> Floats:
        """The fit's own, unless the options ask for one that needs the model."""
        if clusters and not clusters.nest_units:
            rows = np.flatnonzero(self.rows)
            with np.errstate(all="ignore"):
                scores = row_scores(self.recipe, self.assembled.units, fit)
                return clusters.outer_product(scores[:, rows], rows)
        if options.vcov == "ml" and not fit.estimate.failure:
            return PoissonFit(self.recipe.mean, self.rows, fit.estimate.theta).inverse_information()
        return fit.cov

    def _estimates(
        self, fit: MomentFit, options: FitSpec, clusters: Clusters | None, cov: Floats
    ) -> Estimates:
        recipe, found = self.recipe, fit.estimate
        n_groups = clusters.count if clusters and fit.only_errors else fit.system.n_groups
        if found.failure and recipe.remedy:
            found = replace(
                found, failure=replace(found.failure, words=f"{found.failure}. {recipe.remedy}")
            )
        estimates = Estimates.of(
            found, recipe.parameters.coefficients, self.space, cov, options, n_groups
        )
        units = None if found.failure else fit.concentration.effective
        return replace(estimates, effective_units=units)

    def search(self, options: FitSpec, count: int, seed: int) -> pd.DataFrame:
        check_count("starts", count, 1)
        check_count("seed", seed)
        options.check_for(likelihood=False)
        problem = self.problem(options, self.recipe.starts(), self._clusters(options))
        roles = [coefficient.role for coefficient in self.recipe.parameters.coefficients]
        return table_of_minima(problem, options.method, roles, count, seed)

    def likelihood(self, theta: Floats) -> tuple[float, int] | None:
        if not self.recipe.is_poisson:
            return None
        poisson = PoissonFit(self.recipe.mean, self.rows, self.space.from_public(theta))
        return poisson.loglik(), poisson.n_parameters

    def _in_r(self, clusters: Clusters | None) -> dict[str, Any]:
        if clusters is None:
            return {}
        if clusters.nest_units:
            return {"cluster": clusters.of_units(self.table)[self.table.unit]}
        return {"crossed": list(clusters.codes)}

    def replication(self, options: FitSpec) -> Replication:
        clusters = self._clusters(options)
        count = clusters.count if clusters else self.assembled.system.n_groups
        return self._replication(options, count, **self._in_r(clusters))

    def estimating_functions(self, theta: Floats, fit: MomentFit) -> EstimatingFunctions:
        """By row for a Poisson likelihood, and otherwise by unit or cluster."""
        found, recipe = fit.estimate, self.recipe
        if recipe.is_poisson:
            rows = np.flatnonzero(self.rows)
            bread = PoissonFit(recipe.mean, self.rows, found.theta).inverse_information()
            errors = row_scores(recipe, self.assembled.units, fit)[:, rows]
            return self._by_row(-np.linalg.solve(bread, errors), rows, bread)
        jacobian = found.weight_root @ found.moments.totals()[:, 1:]
        scores = -jacobian.T @ found.weight_root @ all_groups(found.moments)
        half, order = half_covariance(found, self.space.basis), np.argsort(fit.group_labels)
        return self._in_public(scores[:, order], pd.Index(fit.group_labels[order]), half @ half.T)

    def _serial_system(self) -> System:
        assert self.recipe.serial is not None
        return residuals_alone(self.table, self.recipe.serial(), self.assembled)

    def _excess_variance(self, theta: Floats) -> tuple[Floats, Floats]:
        assert self.recipe.excess_variance is not None
        sums, slope = self.recipe.excess_variance(theta)
        return sums[self.assembled.units], slope

    def moments_in_words(self) -> tuple[int | None, Mapping[str, str]]:
        system, texts = self.assembled.system, {}
        for equation in self.recipe.equations:
            count = sum(label.residual == equation.name for label in system.labels)
            texts[equation.name] = f"{count} from {listing(equation.instruments, 12)}"
        return system.n_moments, texts

    @property
    def moment_names(self) -> list[str]:
        return [label_text(label, self.table) for label in self.assembled.system.labels]

    def by_unit(self, values: Floats) -> pd.Series:
        order = np.argsort(self.assembled.units)
        return pd.Series(values[order], self.table.unit_labels[self.assembled.units[order]])

    def main_residuals(self, moments: Moments) -> pd.Series:
        table, main = self.table, self.recipe.equations[0]
        assert isinstance(moments, Evaluation)
        keys, values = table.unit_and_period, np.where(main.rows, 0.0, np.nan)
        for chunk, periods in moments.main_residuals():
            for piece, residuals in periods:
                values[table_rows(table, keys, self.assembled.units[chunk], piece)] = residuals[0]
        return table.to_caller(values, main.name)

    def suspect_moments(self, group: Any) -> Suspects:
        labels, recipe = self.assembled.system.labels, self.recipe
        if not isinstance(group, Prepared):
            instruments = recipe.equations[0].instruments
            chosen, what = select_moments(group, labels, instruments, recipe.sample.panel.evaluator)
            return Suspects(self, chosen, f"{what} hold")
        if not isinstance(group, PreparedMoments) or not self._same_equation_and_data(group):
            raise SpecificationError("Nested fits need the same formula, feedback and data.")
        if recipe.variants is None or group.recipe.variants is None:
            chosen = nested_moments(labels, group.assembled.system.labels, self.table)
            return Suspects(self, chosen, "the additional moments hold")
        for weaker, stronger in ((group, self), (self, group)):
            assert weaker.recipe.variants is not None
            main = weaker.recipe.equations[0]
            if found := weaker.recipe.variants.enlarged(main, stronger.recipe.variants):
                larger, kept = weaker._with_main(found[0]), set(weaker.assembled.system.labels)
                chosen = np.array([label not in kept for label in larger.assembled.system.labels])
                return Suspects(larger, chosen, found[1])
        raise SpecificationError(
            "Each fit assumes something that the other does not, so neither is nested in the other."
        )

    def _same_equation_and_data(self, other: "PreparedMoments") -> bool:
        columns = self.columns_read & other.columns_read
        mine, theirs = (
            (set(one.names) - {"dispersion"}, one.recipe.sample.y.name, one.table.digest(columns))
            for one in (self, other)
        )
        return mine == theirs

    def with_lags(self, count: int) -> "PreparedMoments":
        main, variants = self.recipe.equations[0], self.recipe.variants
        if variants:
            return self._with_main(variants.with_lags(main, count))
        return self._with_main(replace(main, instruments=shortened(main.instruments, count)))

    def _with_main(self, main: Equation) -> "PreparedMoments":
        recipe = replace(self.recipe, equations=[main, *self.recipe.equations[1:]])
        return prepare(self.model, self.spec, recipe, Notes())
