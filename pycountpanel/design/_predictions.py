"""Evaluate a fitted quantity on the caller's own table, or on new rows."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError
from pycountpanel._types import Floats
from pycountpanel.design._columns import uses_of
from pycountpanel.design._design import Design
from pycountpanel.design._new_rows import Rows, new_rows
from pycountpanel.formula._expression import Uses
from pycountpanel.sample._snapshot import as_frame, expose_levels

OnRows = Callable[[Rows], Floats]


def predictions(design: Design, expected: OnRows, data: Any) -> pd.Series:
    """For every row of `data`, or without it of the table that the model was given."""
    outcome = frozenset(
        (name, at + j + 1) for name, at in design.y.uses for j in range(len(design.lags))
    )
    inputs = [column for part in design.parts for column in part.inputs]
    uses = outcome.union(uses_of(inputs))
    units = design.x.has_unit_effect or any(column.by_unit is not None for column in inputs)
    times = [part.time for part in design.parts if part.time]

    def on(rows: Rows) -> pd.Series:
        with np.errstate(all="ignore"):
            values = expected(rows)
        for time in times[:1]:
            # A separated period is certain to be zero, and takes no effect.
            time.warn_of_later(rows.period[np.isfinite(values) & (values != 0) & rows.asked])
        return rows.to_caller(values)

    def placed(table: Any, strict: bool) -> Rows:
        return new_rows(
            design.evaluator, table, uses, units=units, periods=bool(times), strict=strict
        )

    if data is not None and not _is_own_table(design, data, uses):
        return on(placed(data, strict=True))
    series = on(Rows.fitted(design.evaluator))
    return _with_removed(design, series, uses, lambda table: on(placed(table, strict=False)))


def observations(design: Design) -> pd.Series:
    """The outcome, for every row of the table that the model was given."""
    y = design.y

    def of_removed(table: pd.DataFrame) -> pd.Series:
        rows = new_rows(design.evaluator, table, y.uses, units=False, periods=False, strict=False)
        return rows.to_caller(rows.values(y))

    return _with_removed(design, design.table.to_caller(y.values, y.name), y.uses, of_removed)


def _names(design: Design, uses: Uses) -> list[str]:
    return sorted({name for name, _ in uses} | {*(design.table.index or ())})


def _with_removed(
    design: Design, series: pd.Series, uses: Uses, on: Callable[[pd.DataFrame], pd.Series]
) -> pd.Series:
    """The fit never saw the rows that its sample removed, so they are treated as new ones."""
    if not design.sample.removed:
        return series
    source = design.table.source
    places = np.flatnonzero(
        np.logical_or.reduce([rows for rows, _ in design.sample.removed.values()])
    )
    columns = {name: source.column(name).array[places] for name in _names(design, uses)}
    with suppress(DataError):  # their keys may be anything, and nobody asked for these rows
        series.iloc[places] = on(pd.DataFrame(columns, pd.RangeIndex(len(places)))).to_numpy()
    return series


def _is_own_table(design: Design, data: Any, uses: Uses) -> bool:
    """New rows may hold no fault, but the model's own table may, where the fit needs nothing."""
    source = design.table.source
    if not (design.sample.removed or any(column.faults for column in design.inputs)):
        return False
    frame = expose_levels(as_frame(data), source.index)
    return frame.index.equals(source.labels) and all(
        name in frame and frame[name].equals(source.column(name)) for name in _names(design, uses)
    )
