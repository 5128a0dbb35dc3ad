"""The right side of a formula as one linear index: regressors, time effects and an offset."""

from collections.abc import Callable

import numpy as np

from pycountpanel._errors import DataError, DataWarning, Notes, warn
from pycountpanel._linalg import whitening_basis
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.formula._expression import Uses
from pycountpanel.formula._terms import Part
from pycountpanel.moments._inputs import LinearInput
from pycountpanel.panel._design import Column, columns_of, single_column
from pycountpanel.panel._evaluator import Evaluator
from pycountpanel.panel._limits import check_memory
from pycountpanel.panel._new_rows import Rows
from pycountpanel.panel._screening import INTERCEPT, Variation, screen
from pycountpanel.panel._table import Table
from pycountpanel.results._record import Coefficient


class LinearPart:
    def __init__(
        self,
        part: Part,
        evaluator: Evaluator,
        *,
        has_intercept: bool,
        more: Callable[[Rows], list[Column]] | None = None,
    ) -> None:
        """Without `has_intercept` a unit effect stands in for the intercept."""
        table = evaluator.table
        self._part, self._table, self._more = part, table, more
        self._intercept = has_intercept and part.intercept
        self._has_base = part.intercept or not has_intercept
        self.regressors = columns_of(part.terms, evaluator, self._has_base)
        self.regressors += more(Rows.fitted(evaluator)) if more else []
        self.offset = self._offset(evaluator)
        self.uses = {use for term in (*part.terms, *part.offsets) for use in term.uses}
        self.present: Mask = np.ones(table.n_rows, dtype=bool)
        for name, values in [
            *((c.name, c.values) for c in self.regressors),
            ("offset", self.offset),
        ]:
            missing = np.isnan(values)
            if missing.all():
                raise DataError(
                    f"{name} is missing in every row. If it is a lag, there are too few periods."
                )
            self.present &= ~missing
        self.time_columns: list[Column] = []
        self._time_periods: dict[str, int] = {}
        self._covered, self._cumulative = np.empty(0, dtype=np.int64), False
        self.columns: list[Column] = []
        self.gram = np.empty((0, 0))
        self._centre: Floats | None = None
        self._offset_centre = 0.0

    def _offset(self, evaluator: Evaluator) -> Floats | float:
        offsets = [single_column(term, evaluator).values for term in self._part.offsets]
        return sum(offsets) if offsets else 0.0

    @property
    def needs(self) -> Uses:
        """What a prediction reads."""
        uses = [column.uses for column in self.columns] + [t.uses for t in self._part.offsets]
        return frozenset().union(*uses)

    @property
    def has_time_effects(self) -> bool:
        return bool(len(self._covered))

    def add_time_effects(self, rows: Mask, *, paired: bool, cumulative: bool) -> None:
        """One effect per period but the first. A cumulative one is the change from the last.

        `paired` rows are each compared with the period before, so that one is the first.
        """
        table = self._table
        assert table.index is not None
        periods = np.flatnonzero(np.bincount(table.period[rows]))
        check_memory(
            4.0 * len(periods) * table.n_rows,
            f"Time effects for {len(periods)} periods",
            "Use a trend or coarser dummies.",
        )
        self._cumulative = cumulative
        self._covered = np.union1d(periods, periods - 1) if paired else periods
        skip_first = not paired and self._has_base
        self._time_periods = {
            f"{table.index[1]}[{table.calendar.label(period)}]": int(period)
            for period in periods[int(skip_first) :]
        }
        self.time_columns = self._time_dummies(table.period)

    def _time_dummies(self, period: Ints) -> list[Column]:
        return [
            Column(name, (period >= own if self._cumulative else period == own).astype(float))
            for name, own in self._time_periods.items()
        ]

    def _intercept_column(self, table: Table) -> list[Column]:
        return [Column(INTERCEPT, np.ones(table.n_rows))] if self._intercept else []

    def settle(self, variation: Variation, notes: Notes, role: str = "regressor") -> None:
        """Drop what the data cannot estimate. Time effects outrank regressors that mimic them."""
        intercept = self._intercept_column(self._table)
        kept, gram = screen(
            [*intercept, *self.time_columns, *self.regressors], variation, notes, role
        )
        place = {id(column): position for position, column in enumerate(kept)}
        self.regressors = [c for c in self.regressors if id(c) in place]
        self.time_columns = [c for c in self.time_columns if id(c) in place]
        self.columns = [*intercept, *self.regressors, *self.time_columns]
        order = [place[id(column)] for column in self.columns]
        self.gram = gram[order][:, order]

    def demean(self) -> None:
        """Take the index from its overall mean."""
        self._centre = np.array([np.nanmean(column.values) for column in self.columns])
        if not isinstance(self.offset, float):
            self._offset_centre = float(self.offset[self.present].mean())

    def rough_slopes(self, y: Floats, mask: Mask) -> Floats:
        """Starting values: least squares of log(1 + y) on the regressors, on a subsample."""
        slopes, rows = np.zeros(len(self.columns)), np.flatnonzero(mask)
        rows = rows[:: 1 + len(rows) // 2000]
        if self.regressors:
            x = np.array([column.values[rows] for column in self.regressors]).T
            x -= x.mean(axis=0)
            scale = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
            fitted = np.linalg.lstsq(x / scale, np.log1p(y[rows]), rcond=1e-8)[0] / scale
            slopes[: len(fitted)] = fitted
        return slopes

    def basis(self) -> Floats:
        return whitening_basis(self.gram)

    def input(
        self, first_parameter: int, present: Mask, *, differenced: bool = False
    ) -> LinearInput:
        base = self.offset - self._offset_centre if self._offset_centre else self.offset
        values = [column.values for column in self.columns]
        return LinearInput(base, values, first_parameter, present, self._centre, 1.0, differenced)

    def coefficients(self, role: str, prefix: str = "") -> list[Coefficient]:
        def own_role(column: Column) -> str:
            if column.name in self._time_periods:
                return "time"
            return "intercept" if self._intercept and column is self.columns[0] else role

        return [
            Coefficient(prefix + c.name, own_role(c), c.source[0].name, c.source[1])
            for c in self.columns
        ]

    def index(self, rows: Rows, coefficients: Floats) -> Floats:
        """The index on the fitted rows, or on others."""
        values, offset, period = [c.values for c in self.columns], self.offset, rows.period
        table = rows.evaluator.table
        if rows.is_new:
            period, offset = self._known_periods(period), self._offset(rows.evaluator)
            made = [*self._intercept_column(table), *self._time_dummies(period)]
            by_name = {c.name: c.values for c in made + (self._more(rows) if self._more else [])}
            values = [c.on(rows.evaluator) if c.pieces else by_name[c.name] for c in self.columns]
        known = np.isin(period, self._covered)
        index = np.zeros(table.n_rows) + offset - self._offset_centre
        for column, coefficient in zip(values, coefficients):
            index += coefficient * column
        if self._centre is not None:
            index -= self._centre @ coefficients
        return np.where(known, index, np.nan) if len(self._covered) else index

    def _known_periods(self, period: Ints) -> Ints:
        """Periods after the last time effect count as the last."""
        if len(self._covered) and (period > self._covered[-1]).any():
            last = self._table.calendar.label(self._covered[-1])
            warn(f"Periods after {last} have no time effect, and take that of {last}.", DataWarning)
            return np.minimum(period, self._covered[-1])
        return period
