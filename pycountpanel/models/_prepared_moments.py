"""Step 4 of a moment model assembles its equations, and step 5 solves them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import (
    CollinearityWarning,
    DataWarning,
    SpecificationError,
    listing,
)
from pycountpanel._findings import Notes
from pycountpanel._linalg import inverse_root
from pycountpanel._types import Floats, Mask
from pycountpanel.estimators._methods import Problem, solve
from pycountpanel.inference._covariance import covariance
from pycountpanel.inference._fitted import MomentFit
from pycountpanel.models._diagnostics import MOMENT_CHECKS, diagnose
from pycountpanel.models._instrument_list import note_absent_values, shortened
from pycountpanel.models._moment_groups import label_text, nested_moments, select_moments
from pycountpanel.models._prepared import Prepared
from pycountpanel.models._recipe import Recipe
from pycountpanel.moments._assembly import Assembled, assemble
from pycountpanel.moments._interface import Moments
from pycountpanel.moments._system import Evaluation
from pycountpanel.results._live import Live
from pycountpanel.results._record import Estimates
from pycountpanel.results._result import Result
from pycountpanel.specs._fit import FitSpec
from pycountpanel.specs._models import ModelSpec


def prepare(model: str, spec: ModelSpec, recipe: Recipe, notes: Notes) -> "PreparedMoments":
    table, names = recipe.sample.table, recipe.parameters.space.names
    equations = [equation for equation in recipe.equations if equation.rows.any()]
    for equation in recipe.equations:
        if not equation.rows.any():
            text = f"The panel is too short for the residual {equation.name}, which is left out."
            notes.add("short panel", text, DataWarning)
    assembled = assemble(table, equations, len(names), differenced=recipe.differenced_weight)
    system, redundant = assembled.system, assembled.redundant
    if redundant:
        which = listing((label_text(label, table) for label in redundant), 4)
        text = f"Dropped {len(redundant)} redundant instruments: {which}."
        notes.add("collinear", text, None if recipe.listed is None else CollinearityWarning)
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

    def problem(self, options: FitSpec, starts: list[Floats]) -> Problem:
        system, space = self.assembled.system, self.recipe.parameters.space
        if space.non_negative is not None and starts[0][space.non_negative] < 0:
            raise SpecificationError("In this moment set the dispersion cannot start below 0.")
        system = system.clustered(self.clusters(options.cluster, self.assembled.units))
        identity = options.first_weight == "identity"
        root = np.eye(system.n_moments) if identity else self._instrument_root
        return Problem(system, space, root, starts, self.recipe.veto)

    def fit(self, options: FitSpec) -> Result:
        options.check_for(likelihood=False)
        starts, options = self.starts(options)
        problem, versions = self.problem(options, starts), None
        if options.engine == "r":
            from pycountpanel.rengine._engine import fit_moments_in_r

            fit, versions = fit_moments_in_r(self.request(), problem, self.assembled.units, options)
        else:
            found = solve(problem, options.method)
            fit = MomentFit(problem, found, covariance(found, problem.space.basis, options.vcov))
        found, coefficients = fit.estimate, self.recipe.parameters.coefficients
        estimates = Estimates.of(found, coefficients, fit.cov, options, fit.system.n_groups)
        notes = [*self.notes, *diagnose(estimates, fit, MOMENT_CHECKS)]
        return Result(Live(self, replace(estimates, notes=notes), fit, versions))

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
        keys = table.unit * table.n_periods + table.period
        values = np.where(main.rows, 0.0, np.nan)
        for chunk, periods in moments.main_residuals():
            for piece, residuals in periods:
                own = self.assembled.units[chunk][piece.units] * table.n_periods + piece.period
                values[np.searchsorted(keys, own)] = residuals[0]
        return table.to_caller(values, main.name)

    def select_moments(self, group: Any) -> tuple[Mask, str]:
        labels, recipe = self.assembled.system.labels, self.recipe
        if not isinstance(group, Prepared):
            instruments = recipe.equations[0].instruments
            return select_moments(group, labels, instruments, recipe.sample.panel.evaluator)
        if not isinstance(group, PreparedMoments) or not self._same_equation_and_data(group):
            raise SpecificationError("Nested fits need the same formula, feedback and data.")
        return nested_moments(labels, group.assembled.system.labels, self.table)

    def _same_equation_and_data(self, other: "PreparedMoments") -> bool:
        columns = self.columns_read & other.columns_read
        mine, theirs = (
            (set(one.names) - {"dispersion"}, one.recipe.sample.y.name, one.table.digest(columns))
            for one in (self, other)
        )
        return mine == theirs

    def with_lags(self, count: int) -> "PreparedMoments":
        main, *rest = self.recipe.equations
        main = replace(main, instruments=shortened(main.instruments, count))
        recipe = replace(self.recipe, equations=[main, *rest])
        return prepare(self.model, self.spec, recipe, Notes())
