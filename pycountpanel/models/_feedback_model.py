"""The linear feedback model: E[y_t] = sum_j gamma_j y_{t-j} + phi exp(x_t'b)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pycountpanel._errors import (
    AssumptionWarning,
    DataError,
    SpecificationError,
    check_count,
    check_flags,
)
from pycountpanel._linalg import block_diagonal
from pycountpanel._types import Floats, Mask
from pycountpanel.estimators._optimiser import Space
from pycountpanel.models._linear_part import LinearPart
from pycountpanel.models._moment_model import MomentModel
from pycountpanel.moments._inputs import Inputs, LinearInput
from pycountpanel.panel._design import Column
from pycountpanel.panel._new_rows import Rows
from pycountpanel.panel._screening import Variation, warn_of_separation
from pycountpanel.rengine._request import Request
from pycountpanel.results._record import Coefficient


class FeedbackModel(MomentModel):
    def _read(self, more: Callable[[Rows], list[Column]] | None = None) -> None:
        """Evaluate the lags and regressors, and find the rows that have them all."""
        table, y, options = self._table, self._y, self._options
        order, burn_in = options["feedback"], options.get("burn_in", 0)
        check_count("feedback", order)
        check_count("burn_in", burn_in)
        check_flags(time_effects=options["time_effects"])
        if table.index is None and (order or burn_in or options["time_effects"]):
            raise SpecificationError(
                "Lags and time effects need a panel. Give index=(unit, period)."
            )
        if order and order >= table.n_periods:
            self._check_rows(np.zeros(1, dtype=bool), order + 1 + self._has_unit_effect)
        self._lags = [
            Column(f"lag({y.name}, {j})", table.shift(y.values, j), frozenset(), (y, j))
            for j in range(1, order + 1)
        ]
        self._x = LinearPart(
            self._parts[0], self._evaluator, has_intercept=not self._has_unit_effect, more=more
        )
        self._linear_parts = [self._x]
        if burn_in:
            elapsed = table.period - table.period[table.unit_starts[:-1]][table.unit]
            self._excluded["in the burn-in"] = elapsed < burn_in
        self._has_u: Mask = ~np.isnan(y.values)
        for mask in [*(np.isnan(lag.values) for lag in self._lags), *self._excluded.values()]:
            self._has_u &= ~mask
        self._usable = self._has_u & self._x.present

    def _periods_needed(self, beyond_lags: int) -> int:
        lags = [len(self._lags), self._options.get("burn_in", 0), *(lag for _, lag in self._x.uses)]
        return max(lags) + beyond_lags

    def _informative(self, rows: Mask) -> Mask:
        """`rows`, without the units whose outcome is always zero: their residuals are zero too."""
        table, positive = self._table, self._y.values > 0
        active = table.units_with(positive if self._lags else positive & self._usable)
        idle = int((table.units_with(rows) & ~active).sum())
        if not idle:
            return rows
        self._facts["Always zero"] = f"{idle:,} of the units; they are counted, but add nothing"
        if not (rows := rows & active[table.unit]).any():
            raise DataError(f"The outcome {self._y.name} is zero in every row that can be used.")
        return rows

    def _settle(
        self, variation: Variation, informative: Mask, more: list[Coefficient] | None = None
    ) -> None:
        self._x.settle(variation, self._notes)
        warn_of_separation(self._x.columns, self._y, informative, self._notes)
        gammas = [Coefficient(c.name, "feedback", self._y.name, c.source[1]) for c in self._lags]
        self._set_coefficients(gammas + self._x.coefficients("exponent") + (more or []))
        basis = block_diagonal(np.eye(len(gammas)), self._x.basis(), np.eye(len(more or [])))
        self._space = Space(self.param_names, basis)
        self._beta = slice(len(gammas), len(gammas) + len(self._x.columns))

    def _inputs(self, **more: LinearInput) -> Inputs:
        y, lags = self._y.values, [lag.values for lag in self._lags]
        inputs = {
            "y": LinearInput(y, present=~np.isnan(y)),
            "u": LinearInput(y, lags, present=self._has_u, sign=-1.0),
            "eta": self._x.input(len(lags), self._x.present),
            "step": self._x.input(len(lags), self._x.present, differenced=True),
        }
        return Inputs(self._table, inputs | more, len(self._coefficients))

    def _warn_if_outcome_in_regressors(self, assumer: str) -> None:
        if self._reads_outcome(self._x.uses):
            self._notes.warn(
                f"A regressor is a function of {self._y.name}, so it is not strictly exogenous, as "
                f"{assumer} assumes. Use CountPanel with moments='qd'.",
                AssumptionWarning,
            )

    def _feedback_and_mu(self, theta: Floats, rows: Rows) -> tuple[Floats, Floats]:
        table = rows.evaluator.table
        y = self._y.on(rows.evaluator) if rows.is_new and self._lags else self._y.values
        feedback = np.zeros(table.n_rows)
        for lag, gamma in enumerate(theta[: len(self._lags)], 1):
            feedback += gamma * table.shift(y, lag)
        return feedback, np.exp(self._x.index(rows, theta[self._beta]))

    def _effects(self, theta: Floats) -> Floats:
        if not self._has_unit_effect:
            return super()._effects(theta)
        feedback, mu = self._feedback_and_mu(theta, self._fitted_rows)
        rows = self._usable & ~np.isnan(mu)
        u, mu = (np.where(rows, values, 0.0) for values in (self._y.values - feedback, mu))
        return np.maximum(self._table.unit_sums(u) / self._table.unit_sums(mu), 0.0)

    def _mean(self, theta: Floats, rows: Rows) -> Floats:
        feedback, mu = self._feedback_and_mu(theta, rows)
        if not self._has_unit_effect:
            return feedback + mu
        return feedback + rows.of_units(self._effects(theta)) * mu

    def _request(self, moments: str, **settings: Any) -> Request:
        return Request(
            self._table,
            self._y,
            self._x.columns,
            self._x.regressors,
            np.where(self._x.present, self._x.offset, np.nan),
            self._listed,
            {"moments": moments, "feedback": len(self._lags), **settings},
            excluded=np.any([*self._excluded.values()], axis=0) if self._excluded else None,
        )
