"""Rows to be predicted, placed in the fitted panel as far as the model needs that."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, DataWarning, listing, warn
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._evaluator import Evaluator
from pycountpanel.formula._expression import Uses
from pycountpanel.sample._periods import read_periods
from pycountpanel.sample._snapshot import Snapshot, as_frame, expose_levels
from pycountpanel.sample._table import Table

# The step of a row whose period is missing, or not needed.
_NO_PERIOD = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Rows:
    evaluator: Evaluator
    # Each sorted row's unit and period in the fitted table's numbering. A new unit is -1.
    unit: Ints
    period: Ints
    # The caller's rows are the table's first; any others come from the fitted table.
    labels: pd.Index
    # Whether a fault in one of the caller's rows is refused, or gives NaN.
    strict: bool = False

    @classmethod
    def fitted(cls, evaluator: Evaluator) -> "Rows":
        table = evaluator.table
        return cls(evaluator, table.unit, table.period, table.row_labels)

    @property
    def is_new(self) -> bool:
        return self.evaluator.fitted is not None

    @property
    def asked(self) -> Mask:
        """The sorted rows that are the caller's."""
        table = self.evaluator.table
        return table.from_caller(np.arange(len(table.row_labels)) < len(self.labels))

    def values(self, column: Column) -> Floats:
        """A column of the fit, on these rows."""
        if not self.is_new:
            return column.values
        if how := column.restated:
            return how.of(self.values(how.original), [self.values(one) for one in how.earlier])
        if column.by_unit is not None:
            return self.of_units(column.by_unit)
        table, own = self.evaluator.table, column.on(self.evaluator)
        if self.strict and own.faults:
            table.refuse_needed(own.faults, self.asked)
        return own.values

    def of_units(self, values: Floats) -> Floats:
        """The fitted units' values, on each row."""
        return np.append(values, np.nan)[self.unit]

    def to_caller(self, values: Floats) -> pd.Series:
        series = self.evaluator.table.to_caller(values, "")
        return series.iloc[: len(self.labels)].set_axis(self.labels)


def new_rows(
    fitted: Evaluator, data: Any, uses: Uses, *, units: pd.Index | None, periods: bool, strict: bool
) -> Rows:
    """`units` are those that the model has a value for, and `periods` says if it needs them."""
    frame, keys = expose_levels(as_frame(data), fitted.table.index), fitted.table.index
    labels = fitted.table.calendar.values
    if keys and isinstance(labels, pd.CategoricalIndex) and keys[-1] in frame:
        frame[keys[-1]] = _among(frame[keys[-1]], labels.dtype)
    flat = Table(Snapshot(frame, None), flat=True)
    for name in sorted(name for name, lag in uses if lag == 0):
        flat.raw(name)  # a missing column is an error, not a column of NaN
    table, period = flat, np.full(len(frame), _NO_PERIOD)
    if keys and any(lag for _, lag in uses):
        table = _with_history(fitted.table, flat, {name for name, _ in uses})
        period = _steps(fitted.table, pd.Series(table.calendar.values))
        period = period[np.searchsorted(table.calendar.steps, table.period)]
    elif keys and periods:
        period = _steps(fitted.table, flat.raw(keys[1]))
    unit = np.full(table.n_rows, -1)
    if keys and units is not None:
        labels = table.raw(keys[0])
        unit = units.get_indexer(labels.astype(object))
        if strict and len(unknown := labels[unit < 0].dropna().unique()):
            warn(
                f"The fit has no effect for the units {listing(unknown, 3)}, so their predictions "
                "are NaN.",
                DataWarning,
            )
    return Rows(fitted.on(table), unit, period, frame.index, strict)


def _among(periods: pd.Series, known: pd.CategoricalDtype) -> pd.Series:
    if len(unknown := periods[periods.notna() & ~periods.isin(known.categories)]):
        raise DataError(f"{periods.name} holds {unknown.iloc[0]!r}, which is not among its levels.")
    return periods.astype(object).astype(known)


def _parsed(column: pd.Series) -> pd.Series:
    """The periods that are not missing, as numbers, dates or pandas periods."""
    present = column.dropna()
    if not len(present):
        raise DataError(f"No row has a value of {column.name}.")
    steps, calendar = read_periods(present, str(column.name))
    return pd.Series(calendar.values[np.searchsorted(calendar.steps, steps)], present.index)


def _steps(fitted: Table, column: pd.Series) -> Ints:
    """Each period's number of steps from the fitted table's first."""
    assert fitted.index is not None
    name, known = fitted.index[1], fitted.calendar
    parsed = _parsed(column.rename(name))
    steps = read_periods(pd.concat([pd.Series(known.values), parsed], ignore_index=True), name)[0]
    steps = steps - steps[0]
    if (steps[: len(known.steps)] != known.steps).any():
        raise DataError(f"The new values of {name} do not keep the spacing of the fitted ones.")
    out = np.full(len(column), _NO_PERIOD)
    out[parsed.index] = steps[len(known.steps) :]
    return out


def _with_history(fitted: Table, new: Table, names: set[str]) -> Table:
    """The new rows, then the fitted ones that they do not replace."""
    assert fitted.index is not None
    unit, period = fitted.index
    columns = names | {unit, period}
    rows = pd.DataFrame({n: new.raw(n) for n in columns if n in (unit, period) or n in new.names})
    history = pd.DataFrame(
        {
            name: fitted.numbers(name) if fitted.faults(name) else fitted.raw(name)
            for name in columns
        }
    )
    # Rows are matched by their parsed periods, while a formula still reads them as written.
    own, earlier = _parsed(rows[period]).reindex(rows.index), _parsed(history[period])
    same = pd.MultiIndex.from_arrays([history[unit], earlier]).get_indexer(
        pd.MultiIndex.from_arrays([rows[unit], own])
    )
    for name in names - set(rows.columns):
        rows[name] = history[name].reindex(same).reset_index(drop=True)
    others = history.drop(index=same[same >= 0])
    if len(others):
        rows = pd.concat([rows, others], ignore_index=True)
        own = pd.concat([own, earlier[others.index]], ignore_index=True)
    return Table(Snapshot(rows, fitted.index), periods=own)
