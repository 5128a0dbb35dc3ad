"""Models that are defined by moment conditions."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import (
    AssumptionWarning,
    BoundaryWarning,
    CollinearityWarning,
    DataWarning,
    ExplosiveFeedbackWarning,
    Notes,
    SpecificationError,
    TooManyInstrumentsWarning,
    check_choice,
    listing,
)
from pycountpanel._linalg import inverse_root
from pycountpanel._types import Floats, Mask
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.estimators._methods import METHOD_NAMES, Problem, estimate
from pycountpanel.estimators._optimiser import Space
from pycountpanel.formula._parse import parse_instruments
from pycountpanel.inference._covariance import covariance
from pycountpanel.inference._fitted import MomentFit
from pycountpanel.models._model import Model
from pycountpanel.models._moment_groups import label_text, nested_moments, select_moments
from pycountpanel.moments._assembly import Equation, assemble
from pycountpanel.moments._interface import all_groups
from pycountpanel.moments._system import Evaluation
from pycountpanel.panel import _instruments as instruments_of
from pycountpanel.panel._instruments import Instrument
from pycountpanel.rengine._request import Request
from pycountpanel.results._effects import feedback_by_lag, largest_root
from pycountpanel.results._live import Live, Values
from pycountpanel.results._record import Estimates
from pycountpanel.results._result import Result


class MomentModel(Model):
    _space: Space
    _first_weight_is_for_differences = False
    # The user's instruments as they were written, for R to lay out by itself.
    _listed: list[Instrument] | None = None

    def _listed_instruments(self, *, collapse: bool = False) -> list[Instrument] | None:
        text = self._options.get("instruments")
        if text is None:
            return None
        part = parse_instruments(text, self._table.names)
        if part.sequential and self._table.index is None:
            raise SpecificationError("gmm() instruments need a panel. Give index=(unit, period).")
        instruments_of.warn_of_plm_spelling(part, self._y, self._table, self._notes)
        self._listed = instruments_of.evaluate(part, self._evaluator, collapse=collapse)
        self._columns_read |= {name for one in self._listed for name, _ in one.column.uses}
        return list(self._listed)

    @property
    def _has_period_constants(self) -> bool:
        return bool(self._options["constant"] or self._options["time_effects"])

    def _period_constants(self) -> list[Instrument]:
        if not self._has_period_constants:
            return []
        if not self._options["constant"]:
            self._notes.warn(
                "constant=False is ignored: time effects need the period constants as their "
                "instruments.",
                AssumptionWarning,
            )
        return [instruments_of.constant(self._table, by_period=True)]

    def _assemble(self, equations: Sequence[Equation]) -> None:
        table, size = self._table, len(self._coefficients)
        self._equations = [equation for equation in equations if equation.rows.any()]
        for equation in equations:
            if not equation.rows.any():
                self._notes.warn(
                    f"The panel is too short for the residual {equation.name}, which is left out.",
                    DataWarning,
                )
        assembled = assemble(
            table, self._equations, size, differenced=self._first_weight_is_for_differences
        )
        self._system, self._instrument_gram = assembled.system, assembled.instrument_gram
        self._units = assembled.units
        self._sample = np.logical_or.reduce([equation.rows for equation in self._equations])
        if assembled.redundant:
            names = listing((label_text(label, table) for label in assembled.redundant), 4)
            message = f"Dropped {len(assembled.redundant)} redundant instruments: {names}."
            if self._listed is None:
                self._notes.append(message)
            else:
                self._notes.warn(message, CollinearityWarning)
        self._check_listed_instruments()
        if self._system.n_moments < size:
            raise SpecificationError(
                f"There are fewer moments ({self._system.n_moments}) than parameters ({size}: "
                f"{listing(self.param_names)}). Add instruments or periods; instruments= is the "
                "whole list, so it must name the exogenous regressors too."
            )

    def _check_listed_instruments(self) -> None:
        seen: set[str] = set()
        in_use = {label.variable for label in self._system.labels}
        for instrument in self._listed or ():
            column = instrument.column
            if instrument.low != 0 or instrument.high != 0:
                reachable = abs(instrument.low or 0) <= self._table.longest_lag
                if column.name not in in_use and not reachable:
                    message = f"The panel is too short for the instrument {instrument}."
                    self._notes.warn(message, DataWarning)
            elif column.source[1] > self._table.longest_lag and column.source[0].key in seen:
                continue  # the far end of a range such as lag(y, 2:99)
            elif missing := int(np.isnan(column.values[self._equations[0].rows]).sum()):
                seen.add(column.source[0].key)
                message = (
                    f"The instrument {column.name} is missing in {missing:,} rows, where it "
                    "counts as zero."
                )
                if any(lag for _, lag in column.uses):
                    self._notes.append(message)
                else:
                    self._notes.warn(message, DataWarning)

    def _instrument_texts(self) -> tuple[int | None, dict[str, str]]:
        texts = {}
        for equation in self._equations:
            count = sum(label.residual == equation.name for label in self._system.labels)
            texts[equation.name] = f"{count} from {listing(equation.instruments, 12)}"
        return self._system.n_moments, texts

    @property
    def moment_names(self) -> list[str]:
        """The residual, its period, and the instrument, for each column of `moments`."""
        return [label_text(label, self._table) for label in self._system.labels]

    def _evaluate(self, theta: Values) -> Evaluation:
        given = self._positions(theta, "theta")
        if len(given) < len(self._coefficients):
            raise SpecificationError(
                f"theta needs a value for each of {listing(self.param_names)}."
            )
        return self._system.at(np.array([given[j] for j in range(len(given))]))

    def moments(self, theta: Values) -> Floats:
        """Units by moments. The units are those with a residual, in sorted order."""
        return all_groups(self._evaluate(theta)).T[np.argsort(self._units)]

    def jacobian(self, theta: Values) -> Floats:
        """Moments by parameters: the derivative of the mean of `moments` over units."""
        return self._evaluate(theta).totals()[:, 1:] / self._system.n_units

    def _by_unit(self, values: Floats) -> pd.Series:
        order = np.argsort(self._units)
        return pd.Series(values[order], self._table.unit_labels[self._units[order]])

    @cached_property
    def _instrument_root(self) -> Floats:
        return inverse_root(self._instrument_gram)

    def fit(
        self,
        method: str = "twostep",
        *,
        vcov: str = "robust",
        first_weight: str = "instruments",
        cluster: str | None = None,
        start: Values | None = None,
        engine: str = "python",
    ) -> Result:
        """Estimate the model.

        method: "onestep", "twostep", "iterated", "cue", "el" or "et".
        vcov: "robust" is clustered by unit, with Windmeijer's correction after two steps;
            "classical" is the papers' formula; "clustered" is the uncorrected sandwich of Stata.
        first_weight: "instruments" for the inverse of Z'Z, or "identity".
        cluster: a column that nests the units. It enters the weight as well as the errors.
        start: a sequence, or a mapping by name. By default several starts are tried.
        engine: "r" has R's gmm package do the fit.
        """
        check_choice("method", method, METHOD_NAMES)
        check_choice("first_weight", first_weight, ("instruments", "identity"))
        options = {"method": method, "first_weight": first_weight}
        options |= self._fit_options(vcov, cluster, start, engine)
        system, space = self._system.clustered(self._clusters(cluster, self._units)), self._space
        identity = first_weight == "identity"
        root = np.eye(system.n_moments) if identity else self._instrument_root
        starts = self._starts(start)
        if space.non_negative is not None and starts[0][space.non_negative] < 0:
            raise SpecificationError("In this moment set the dispersion cannot start below 0.")
        problem, in_r = Problem(system, space, root, starts), None
        if engine == "r":
            from pycountpanel.rengine._engine import fit_moments_in_r

            of_unit = np.full(self._table.n_units, np.nan)
            of_unit[self._units] = np.nan if system.clusters is None else system.clusters
            of_row = of_unit[self._table.unit] if cluster else None
            in_r = fit_moments_in_r(self._r_request(), problem, of_row, options)
            found, cov = in_r.estimate, in_r.cov
        else:
            found = estimate(problem, method)
            cov = covariance(found, space.basis, vcov)
        found = self._screened(found)
        fit = MomentFit(system, problem, found, cov * np.nan if found.failure else cov)
        estimates = Estimates(
            self._coefficients,
            found.theta,
            fit.cov,
            options,
            found.iterations,
            found.gradient_norm,
            found.failure,
            self._moment_notes(fit, cluster),
            system.n_groups,
        )
        if in_r is None:
            return Result(Live(self, estimates, fit))
        return Result(Live(self, estimates, replace(fit, reported_j=in_r.j), in_r.versions))

    def _screened(self, found: Estimate) -> Estimate:
        """A model's chance to refuse a minimum that is no estimate."""
        return found

    def _moment_notes(self, fit: MomentFit, cluster: str | None) -> Notes:
        found, system = fit.estimate, fit.system
        notes = self._fit_notes(found.failure, cluster, system.n_groups)
        rank = len(found.weight_root)
        if system.n_moments >= system.n_groups:
            notes.warn(
                f"There are {system.n_moments} instruments for {system.n_groups} "
                f"{'clusters' if cluster else 'units'}, so the efficient weight, its standard "
                "errors and Hansen's J mean nothing. Use collapse=True or fewer lags.",
                TooManyInstrumentsWarning,
            )
        elif rank < system.n_moments and not found.failure:
            notes.append(
                f"Only {rank} of the {system.n_moments} moments vary independently. The weight is "
                "a generalised inverse, and the degrees of freedom follow."
            )
        if found.failure:
            return notes
        if not (fit.cov.diagonal() > 0).all():
            notes.warn("The covariance is singular: some standard errors are missing.", DataWarning)
        if (root := largest_root(feedback_by_lag(self._coefficients, found.theta))) >= 1:
            notes.warn(
                f"The estimated feedback is explosive: its largest root is {root:.3f}, "
                "not below 1.",
                ExplosiveFeedbackWarning,
            )
        bound = self._space.non_negative
        if bound is not None and found.theta[bound] <= 0:
            notes.warn(
                "The dispersion is at its lower bound of 0, where its standard error does not "
                "apply. The data show no overdispersion: consider the Poisson set.",
                BoundaryWarning,
            )
        if self._coefficients[-1].role == "dispersion" and found.theta[-1] < 0:
            notes.append(
                "The dispersion is negative, which no negative binomial count has. If it is far "
                "from zero, use a set that assumes no distribution."
            )
        for theta, excess in found.rivals[:1] if found.method != "onestep" else ():
            if excess < 10:
                place = listing((f"{n} = {v:.3g}" for n, v in zip(self.param_names, theta)), 4)
                notes.append(
                    f"The criterion has another local minimum, higher by only {excess:.2f}, at "
                    f"{place}. The standard errors do not reflect it."
                )
        return notes

    @abstractmethod
    def _r_request(self) -> Request: ...

    def _moment_residuals(self, fit: MomentFit) -> pd.Series:
        table, main = self._table, self._equations[0]
        assert isinstance(fit.estimate.moments, Evaluation)
        keys = table.unit * table.n_periods + table.period
        values = np.where(main.rows, 0.0, np.nan)
        for chunk, periods in fit.estimate.moments.main_residuals():
            for piece, residuals in periods:
                own = self._units[chunk][piece.units] * table.n_periods + piece.period
                values[np.searchsorted(keys, own)] = residuals[0]
        return table.to_caller(values, main.name)

    def _select_moments(self, group: Any) -> tuple[Mask, str]:
        labels = self._system.labels
        if not isinstance(group, Model):
            return select_moments(group, labels, self._equations[0].instruments, self._evaluator)
        if not isinstance(group, MomentModel) or not self._same_equation_and_data(group):
            raise SpecificationError("Nested fits need the same formula, feedback and data.")
        return nested_moments(labels, group._system.labels, self._table)

    def _same_equation_and_data(self, other: "MomentModel") -> bool:
        names = [set(model.param_names) - {"dispersion"} for model in (self, other)]
        columns = self._all_columns_read & other._all_columns_read
        same_data = self._table.digest(columns) == other._table.digest(columns)
        return names[0] == names[1] and self._y.name == other._y.name and same_data

    def _with_lags(self, count: int) -> "MomentModel":
        """A copy whose sequential instruments take `count` lags from their first."""

        def shortened(instrument: Instrument) -> Instrument:
            if instrument.low is None:
                return replace(instrument, low=1 - count, high=count)
            plain = (instrument.low, instrument.high) == (0, 0)
            return instrument if plain else replace(instrument, high=instrument.low + count - 1)

        main, *rest = self._equations
        if all((one.low, one.high) == (0, 0) for one in main.instruments):
            raise SpecificationError(
                "This model has no sequential instruments whose lags could vary."
            )
        model = copy.copy(self)
        for cached in ("_description", "_instrument_root"):
            model.__dict__.pop(cached, None)
        model._notes = Notes()
        model._assemble([replace(main, instruments=list(map(shortened, main.instruments))), *rest])
        return model
