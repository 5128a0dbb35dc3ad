"""Lay residuals and instruments out by chunk and period."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pycountpanel._allocator import expect_rows
from pycountpanel._linalg import independent_columns, inverse_root
from pycountpanel._size_limits import check_memory, check_moments
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._instruments import Instrument
from pycountpanel.moments._system import Block, Chunk, Evaluation, Piece, Residual, System
from pycountpanel.moments._unit_system import Label, UnitSystem
from pycountpanel.sample._grids import in_grid_order
from pycountpanel.sample._table import Table

# Chunks of about this many rows keep a residual's temporary arrays in the processor's cache.
_CHUNK_ROWS = 45_000
_CHUNK_MOMENT_CELLS = 4_000_000


@dataclass(frozen=True)
class PeriodRows:
    """Some of a chunk's rows, ordered by period and then unit."""

    rows: Ints
    # (period, its range within `rows`, its units within the chunk)
    periods: list[tuple[int, slice, slice | Ints]]
    n_units: int


class Window:
    """A chunk's part of the table, viewed as periods by units."""

    def __init__(self, table: Table, units: Ints) -> None:
        self._table, self.size = table, len(units)
        starts, stops = table.unit_starts[units], table.unit_starts[units + 1]
        self._dense = table.balanced and units[-1] - units[0] + 1 == len(units)
        self.rows: slice | Ints
        if self._dense:
            self.rows, self._numbers = slice(starts[0], stops[-1]), np.arange(starts[0], stops[-1])
        else:
            lengths = stops - starts
            place = np.repeat(np.arange(len(units)), lengths)
            self.rows = self._numbers = np.arange(len(place)) + (stops - lengths.cumsum())[place]
            self._places = table.period[self.rows] * self.size + place

    def _spread(self, own: Floats) -> Floats:
        if self._dense:
            return own.reshape(self.size, -1).T.copy()
        grid = np.zeros(self._table.n_periods * self.size, dtype=own.dtype)
        grid[self._places] = own
        return grid.reshape(-1, self.size)

    def grid(self, values: Floats) -> Floats:
        """Periods by units, with zero where a row or value is missing."""
        own = values[self.rows]
        missing = np.isnan(own)
        return self._spread(np.where(missing, 0.0, own) if missing.any() else own)

    @cached_property
    def _row_grid(self) -> Ints:
        return self._spread(self._numbers)

    def cells(self, mask: Mask) -> PeriodRows:
        marked = self._spread(mask[self.rows])
        periods: list[tuple[int, slice, slice | Ints]] = []
        rows, at = [np.empty(0, dtype=np.int64)], 0
        for period in np.flatnonzero(marked.any(axis=1)).tolist():
            units = marked[period].nonzero()[0]
            which = slice(None) if len(units) == self.size else units
            periods.append((period, slice(at, at + len(units)), which))
            rows.append(self._row_grid[period][which])
            at += len(units)
        return PeriodRows(np.concatenate(rows), periods, self.size)


ResidualBuilder = Callable[[Window, PeriodRows], Residual]


@dataclass(frozen=True)
class Equation:
    """A residual, the rows where it exists, and its instruments."""

    name: str
    rows: Mask
    build: ResidualBuilder
    instruments: Sequence[Instrument]
    # Where given, the residual is zero outside these rows for every theta.
    informative: Mask | None = None
    # Whether the other rows' instruments enter the first step's weight, as in Kitazawa (2014).
    weigh_all_rows: bool = True
    # The user's weights, by row.
    weights: Floats | None = None
    # The first step's weight takes the residual in this unit.
    size: float = 1.0

    @property
    def has_idle_rows(self) -> bool:
        """Whether some rows enter the first step's weight, but no moment."""
        return self.informative is not None and self.weigh_all_rows


@dataclass(frozen=True)
class Assembled:
    system: UnitSystem
    # The sum of Z'Z, or of Z'HZ.
    instrument_gram: Floats
    redundant: list[Label]
    # The table's units that have a residual, in the system's order.
    units: Ints

    @cached_property
    def instrument_root(self) -> Floats:
        return inverse_root(self.instrument_gram)

    def table_rows(self, table: Table, chunk: slice, piece: Piece) -> Ints:
        keys = self.units[chunk][piece.units] * table.n_periods + piece.period
        return np.searchsorted(table.unit_and_period, keys)

    def residuals_by_row(self, table: Table, evaluation: Evaluation, equation: int = 0) -> Floats:
        """Zero where the equation has none."""
        values = np.zeros(table.n_rows)
        for chunk, periods in evaluation.by_period(equation):
            for piece, residuals in periods:
                values[self.table_rows(table, chunk, piece)] = residuals[0]
        return values


# Per period: each instrument's range of source periods, and the moment that each one feeds.
_Plan = dict[int, tuple[list[tuple[int, slice]], Ints]]


def assemble(
    table: Table, equations: Sequence[Equation], n_parameters: int, *, differenced: bool = False
) -> Assembled:
    """Build the system. `differenced` gives Arellano and Bond's Z'HZ in place of Z'Z."""
    labels: list[Label] = []
    counts = [np.bincount(table.period[eq.rows], minlength=table.n_periods) for eq in equations]
    ranges = [_source_ranges(table, eq, count) for eq, count in zip(equations, counts)]
    _check_size(equations, ranges, counts, n_parameters)
    expect_rows(table.n_rows)
    plans = [_plan(eq, spans, labels) for eq, spans in zip(equations, ranges)]

    used = table.units_with(np.logical_or.reduce([equation.rows for equation in equations]))
    units = in_grid_order(table, used)
    per_chunk = min(
        _CHUNK_ROWS * table.n_units // table.n_rows, _CHUNK_MOMENT_CELLS // max(len(labels), 1)
    )
    n_chunks = -(
        -len(units) // min(max(per_chunk, 256), max(_CHUNK_MOMENT_CELLS // table.n_periods, 1))
    )
    edges = [len(units) * j // n_chunks for j in range(n_chunks + 1)]
    gram = np.zeros((len(labels), len(labels)))
    chunks = []
    for first, last in pairwise(edges):
        window = Window(table, units[first:last])
        grids: dict[int, Floats] = {}
        blocks = [
            _block(number, equation, plan, window, grids, gram, differenced)
            for number, (equation, plan) in enumerate(zip(equations, plans))
        ]
        chunks.append(Chunk(slice(first, last), [block for block in blocks if block.pieces]))

    pieces = [piece for chunk in chunks for block in chunk.blocks for piece in block.pieces]
    effective = gram
    if any(equation.has_idle_rows for equation in equations):
        effective = np.zeros_like(gram)
        for piece in pieces:
            _add_gram(effective, piece)
    keep = independent_columns(effective)
    redundant = [labels[j] for j in np.flatnonzero(~keep & (gram.diagonal() > 0))]
    if not keep.all():
        renumbered = np.cumsum(keep) - 1
        for piece in pieces:
            own = keep[piece.columns]
            piece.own = int(own[: piece.own].sum())
            piece.z = piece.z if own.all() else piece.z[own]
            piece.columns = renumbered[piece.columns[own]]
        labels, gram = [labels[j] for j in np.flatnonzero(keep)], gram[np.ix_(keep, keep)]
    n_rows = sum(piece.z.shape[1] for piece in pieces)
    system = System(
        chunks=chunks, labels=labels, n_units=len(units), n_parameters=n_parameters, n_rows=n_rows
    )
    return Assembled(system, gram, redundant, units)


def _source_ranges(table: Table, equation: Equation, counts: Ints) -> dict[int, list[range]]:
    """For each period with a residual, the periods that each instrument is taken from."""
    reach, last = table.longest_lag, table.n_periods - 1
    ends = [
        (
            -reach if instrument.low is None else max(instrument.low, -reach),
            reach if instrument.high is None else min(instrument.high, reach),
        )
        for instrument in equation.instruments
    ]
    return {
        period: [range(max(period - high, 0), min(period - low, last) + 1) for low, high in ends]
        for period in np.flatnonzero(counts).tolist()
    }


def _check_size(
    equations: Sequence[Equation],
    ranges: list[dict[int, list[range]]],
    counts: list[Ints],
    n_parameters: int,
) -> None:
    moments, numbers = 0, 0
    for equation, spans, count in zip(equations, ranges, counts):
        for j, instrument in enumerate(equation.instruments):
            if instrument.by_period:
                moments += sum(len(sources[j]) for sources in spans.values())
            else:
                moments += len({t - s for t, sources in spans.items() for s in sources[j]})
        for period, sources in spans.items():
            numbers += int(count[period]) * (sum(map(len, sources)) + 2 * n_parameters + 4)
    check_moments(moments)
    check_memory(numbers, f"The instruments and regressors of these {moments:,} moments")


def _plan(equation: Equation, ranges: dict[int, list[range]], labels: list[Label]) -> _Plan:
    """Number the moments: a period's own columns lie together, and shared ones come last."""
    numbers: dict[tuple[int, int, int | None], int] = {}
    plan: dict[int, tuple[list[tuple[int, slice]], list[int]]] = {t: ([], []) for t in ranges}
    for by_period in (True, False):
        for period, sources in ranges.items():
            for j, instrument in enumerate(equation.instruments):
                if instrument.by_period != by_period or not sources[j]:
                    continue
                plan[period][0].append((j, slice(sources[j].start, sources[j].stop)))
                for source in sources[j]:
                    key = (j, period - source, period if by_period else None)
                    if key not in numbers:
                        numbers[key] = len(labels)
                        labels.append(Label(equation.name, instrument.column.name, *key[1:]))
                    plan[period][1].append(numbers[key])
    return {t: (parts, np.array(columns, dtype=np.int64)) for t, (parts, columns) in plan.items()}


def _block(
    number: int,
    equation: Equation,
    plan: _Plan,
    window: Window,
    grids: dict[int, Floats],
    gram: Floats,
    differenced: bool,
) -> Block:
    own_grids, weights = _instrument_grids(equation, window, grids)
    kept = window.cells(equation.rows if equation.informative is None else equation.informative)
    cells = window.cells(equation.rows) if equation.has_idle_rows else kept
    kept_by_period = {period: (rows, units) for period, rows, units in kept.periods}
    pieces, earlier = [], None
    for period, rows, units in cells.periods:
        parts, columns = plan[period]
        z = [_of_units(own_grids[j][sources], units) for j, sources in parts]
        stacked = np.concatenate(z) if z else np.empty((0, rows.stop - rows.start))
        own = sum(len(one) for one, (j, _) in zip(z, parts) if equation.instruments[j].by_period)
        # A weight w gives the moments w z r, and the first step's weight from the sum of w z z'.
        root = None if weights is None else np.sqrt(weights[period][units])
        piece = Piece(
            period, rows, units, stacked if root is None else stacked * root, columns, own
        )
        _add_gram(gram, piece, 2.0 if differenced else equation.size**2)
        if differenced and earlier is not None and earlier.period == period - 1:
            _subtract_neighbours(gram, earlier, piece, window.size)
        earlier = piece
        if root is not None:
            stacked = piece.z * root
            piece = replace(piece, z=stacked)
        if kept is cells:
            pieces.append(piece)
        elif period in kept_by_period:
            rows, some = kept_by_period[period]
            among = some
            if not isinstance(units, slice) and not isinstance(some, slice):
                among = np.searchsorted(units, some)
            pieces.append(Piece(period, rows, some, _of_units(stacked, among), columns, own))
    return Block(number, equation.build(window, kept), pieces)


def _instrument_grids(
    equation: Equation, window: Window, known: dict[int, Floats]
) -> tuple[list[Floats], Floats | None]:
    """`known` holds the grids that the chunk's other equations have made."""
    weights = None if equation.weights is None else window.grid(equation.weights)
    for instrument in equation.instruments:
        if id(instrument.column.values) not in known:
            known[id(instrument.column.values)] = window.grid(instrument.column.values)
    return [known[id(instrument.column.values)] for instrument in equation.instruments], weights


def _of_units(grid: Floats, units: slice | Ints) -> Floats:
    return grid if isinstance(units, slice) else grid.take(units, axis=1)


def _add_gram(gram: Floats, piece: Piece, factor: float = 1.0) -> None:
    gram[piece.columns[:, None], piece.columns] += factor * (piece.z @ piece.z.T)


def _subtract_neighbours(gram: Floats, earlier: Piece, later: Piece, size: int) -> None:
    """The -1 entries of H, between a unit's consecutive periods."""
    z = earlier.z
    if not isinstance(earlier.units, slice):
        z = np.zeros((len(earlier.z), size))
        z[:, earlier.units] = earlier.z
    cross = _of_units(z, later.units) @ later.z.T
    gram[earlier.columns[:, None], later.columns] -= cross
    gram[later.columns[:, None], earlier.columns] -= cross.T
