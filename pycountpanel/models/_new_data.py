"""Join rows to be predicted to the fitted table, which supplies the lags that they lack."""

from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError
from pycountpanel.panel._table import Table


def with_history(
    fitted: Table, data: Any, regressors: set[str], outcome: set[str]
) -> tuple[Table, pd.Index]:
    """A table whose first rows are those of `data`, and their labels."""
    new = Table(data, fitted.index, needs_index=False)
    keys = list(fitted.index or ())
    for name in regressors:
        new.raw(name)  # a missing column is an error, not a column of NaN
    columns = [*keys, *sorted((regressors | outcome) - set(keys))]
    rows = new.frame.reindex(columns=columns).reset_index(drop=True)
    if not keys:
        return Table(rows, None, needs_index=False), new.row_labels
    rows[keys[1]] = _period_values(new).reindex(rows.index)
    history = pd.DataFrame({name: fitted.raw(name) for name in columns})
    history[keys[1]] = _period_values(fitted).to_numpy()
    same = pd.MultiIndex.from_frame(history[keys]).get_indexer(pd.MultiIndex.from_frame(rows[keys]))
    for name in outcome - set(new.frame.columns):
        rows[name] = history[name].reindex(same).to_numpy()
    others = history.drop(index=same[same >= 0])
    table = Table(
        pd.concat([rows, others], ignore_index=True) if len(others) else rows,
        keys,
        needs_index=True,
    )
    places = table.calendar.values.get_indexer(fitted.calendar.values)
    steps = table.calendar.steps[places]
    if (places < 0).any() or (steps - steps[0] != fitted.calendar.steps).any():
        raise DataError(f"The new values of {keys[1]} do not keep the spacing of the fitted ones.")
    return table, new.row_labels


def _period_values(table: Table) -> pd.Series:
    """Each sorted row's period as parsed, under the row's position in the caller's table."""
    values = table.calendar.values[np.searchsorted(table.calendar.steps, table.period)]
    return pd.Series(values, index=table.order)
