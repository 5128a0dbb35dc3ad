"""Chunks of a table's units, as arrays of periods by units."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.sample._table import Table

# Arrays of about this many cells stay in the processor's cache.
_CELLS = 24_000


class Grid:
    """It spans the periods from its units' first row to their last."""

    def __init__(self, table: Table, units: Ints, place: slice) -> None:
        self._table, self._units, self.place = table, units, place
        first, last = table.unit_starts[units], table.unit_starts[units + 1] - 1
        self.periods = slice(int(table.period[first].min()), int(table.period[last].max()) + 1)
        self.shape = (self.periods.stop - self.periods.start, len(units))

    @cached_property
    def _rows_and_cells(self) -> tuple[Ints, Ints]:
        table, size = self._table, len(self._units)
        stops = table.unit_starts[self._units + 1]
        lengths = stops - table.unit_starts[self._units]
        column = np.repeat(np.arange(size), lengths)
        rows = np.arange(len(column)) + (stops - lengths.cumsum())[column]
        return rows, (table.period[rows] - self.periods.start) * size + column

    def forget(self) -> None:
        """Free what it has worked out."""
        vars(self).pop("_rows_and_cells", None)

    def of(self, values: Floats, absent: float = np.nan) -> Floats:
        if self._table.balanced:
            return values.reshape(self._table.n_units, -1).take(self._units, axis=0).T.copy()
        (rows, cells), out = self._rows_and_cells, np.full(self.shape, absent, dtype=values.dtype)
        out.ravel()[cells] = values[rows]
        return out

    def add_to(self, target: Floats, values: Floats) -> None:
        """Add the cells that are rows of the table to one of its columns."""
        rows, cells = self._rows_and_cells
        np.add.at(target, rows, values.ravel()[cells])


def in_grid_order(table: Table, marked: Mask, groups: Ints | None = None) -> Ints:
    """The marked units, by any `groups`. In a sparse panel, they go first by their entry."""
    units = np.flatnonzero(marked)
    if groups is not None:
        units = units[np.argsort(groups[units], kind="stable")]
    if 2 * table.longest_lag < table.n_periods - 1:
        units = units[np.argsort(table.period[table.unit_starts[units]], kind="stable")]
    return units


def grids(table: Table, units: Ints) -> Iterator[Grid]:
    count = -(-len(units) // max(_CELLS // (table.longest_lag + 1), 256))
    if 2 * table.longest_lag < table.n_periods - 1:
        count = max(count, min(table.n_periods // 2, len(units) // 100))
    for first, last in pairwise(len(units) * j // count for j in range(count + 1)):
        yield Grid(table, units[first:last], slice(first, last))


def before(cells: Floats) -> Floats:
    """The sum over a unit's earlier periods."""
    out = np.zeros(cells.shape)
    for t in range(1, len(cells)):
        np.add(out[t - 1], cells[t - 1], out=out[t])
    return out


def after(cells: Floats) -> Floats:
    return before(cells[::-1])[::-1]


def previous(cells: Floats, periods: int = 1) -> Floats:
    """A negative number of `periods` looks ahead."""
    out, size = np.full(cells.shape, np.nan), max(len(cells) - abs(periods), 0)
    if periods >= 0:
        out[len(cells) - size :] = cells[:size]
    else:
        out[:size] = cells[len(cells) - size :]
    return out


def latest(cells: Floats) -> Floats:
    """A missing value takes the unit's last one before it."""
    if np.isnan(cells).any():
        cells = cells.copy()
        for t in range(1, len(cells)):
            np.copyto(cells[t], cells[t - 1], where=np.isnan(cells[t]))
    return cells


def or_zero(cells: Floats) -> Floats:
    missing = np.isnan(cells)
    return np.where(missing, 0.0, cells) if missing.any() else cells
