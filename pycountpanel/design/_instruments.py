"""Instruments as variables with lag ranges, before they are laid out by period."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pycountpanel._errors import AssumptionWarning
from pycountpanel._findings import Notes
from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import Column, Piece, columns_of
from pycountpanel.design._evaluator import Evaluator
from pycountpanel.formula._expression import Expression
from pycountpanel.formula._terms import Part
from pycountpanel.sample._table import Table

CONSTANT = "1"


@dataclass(frozen=True)
class Instrument:
    """A variable at lags `low` to `high` (None is open), with a column per period or one in all."""

    column: Column
    low: int | None = 0
    high: int | None = 0
    by_period: bool = False

    def __str__(self) -> str:
        name = self.column.name
        if name == CONSTANT:
            return "a constant per period" if self.by_period else "a constant"
        if (self.low, self.high) == (0, 0):
            return f"{name} by period" if self.by_period else name
        low, high = ("" if end is None else end for end in (self.low, self.high))
        return f"gmm({name}, {low}:{high})" + ("" if self.by_period else " collapsed")


def constant(table: Table, *, by_period: bool) -> Instrument:
    return Instrument(Column(CONSTANT, np.broadcast_to(1.0, table.n_rows)), by_period=by_period)


def difference(column: Column, table: Table) -> Column:
    uses = column.uses | {(name, lag + 1) for name, lag in column.uses}
    values, pieces = column.values - table.shift(column.values, 1), column.pieces
    # A plain variable's difference is a variable too, which a user can name in any spelling.
    plain = len(pieces) == 1 and not pieces[0].suffix
    pieces = (Piece(Expression("diff", "diff", (pieces[0].factor,))),) if plain else ()
    return Column(f"diff({column.name})", values, uses, None, pieces)


def lags_of(
    columns: Iterable[Column], low: int | None, high: int | None, *, by_period: bool
) -> list[Instrument]:
    """Sequential instruments from regressors. x and lag(x, 1) become one longer range of x."""
    spans: dict[str, tuple[Column, list[int]]] = {}
    for column in columns:
        source, lag = column.source
        spans.setdefault(source.key, (source, []))[1].append(lag)
    return [
        Instrument(
            source,
            None if low is None else low + min(lags),
            None if high is None else high + max(lags),
            by_period,
        )
        for source, lags in spans.values()
    ]


def evaluate(part: Part, evaluator: Evaluator, *, collapse: bool) -> list[Instrument]:
    """The instruments that a user listed, apart from the intercept."""
    sequential = [
        Instrument(column, entry.low, entry.high, by_period=not collapse)
        for entry in part.sequential
        for column in columns_of([entry.term], evaluator)
    ]
    plain = columns_of(part.terms, evaluator, part.intercept)
    return sequential + [Instrument(column) for column in plain]


def warn_of_plm_spelling(part: Part, outcome: Column, table: Table, notes: Notes) -> None:
    """In plm, lag(y, 2:99) among the instruments is what gmm(y, 2:) is here."""
    for entry in part.ranges:
        assert entry.low is not None and entry.high is not None
        of_outcome = {name for name, _ in entry.term.uses} & {name for name, _ in outcome.uses}
        endless, name = entry.high >= table.n_periods, entry.term.name
        if endless or (of_outcome and entry.low >= 2):
            notes.add(
                "assumption",
                f"Among the instruments, lag({name}, {entry.low}:{entry.high}) gives one column "
                "per lag, for all periods together. For plm's meaning, one column per period and "
                f"lag, write gmm({name}, {entry.low}:{'' if endless else entry.high}).",
                AssumptionWarning,
            )


def mean_of(values: Floats, rows: Mask | None, weights: Floats | None) -> float:
    """Over `rows`, or over all values that are not missing."""
    if weights is None:
        return float(np.nanmean(values) if rows is None else values.mean(where=rows))
    seen = ~np.isnan(values + weights) & (True if rows is None else rows)
    return float(np.average(values[seen], weights=weights[seen]))


def demeaned(
    instruments: Iterable[Instrument], regressors: Sequence[Column], weights: Floats | None
) -> list[Instrument]:
    """Take the instruments that are regressors, or their lags, from their overall mean."""
    keys = {regressor.source[0].key for regressor in regressors}
    out = []
    for instrument in instruments:
        column, source = instrument.column, instrument.column.source[0]
        if source.key in keys:
            column = replace(column, values=column.values - mean_of(source.values, None, weights))
        out.append(replace(instrument, column=column))
    return out


def near_zero(instrument: Instrument, rows: Mask) -> Instrument:
    """Shift a column that is far from zero, such as a year: beside a constant it loses digits."""
    values = instrument.column.values
    first = values[np.argmax(rows)]
    if instrument.by_period or not 0 < 20 * np.abs(values[rows] - first).max() < abs(first):
        return instrument
    name = f"{instrument.column.name} - {first:g}".replace("- -", "+ ")
    return Instrument(Column(name, values - float(f"{first:g}"), instrument.column.uses))


def warn_if_too_recent(
    instruments: Iterable[Instrument], variables: Iterable[Column], lag: int, why: str, notes: Notes
) -> None:
    """Warn of instruments that read one of `variables` fewer than `lag` periods back."""
    newest: dict[str, int] = {}
    for name, own_lag in (use for variable in variables for use in variable.uses):
        newest[name] = min(own_lag, newest.get(name, own_lag))
    for instrument in instruments:
        for name, own_lag in sorted(instrument.column.uses):
            low = instrument.low
            if name in newest and (low is None or low + own_lag < lag + newest[name]):
                notes.add(
                    "assumption",
                    f"The instrument {instrument} uses {name} at a lag below "
                    f"{lag + newest[name]}. {why}",
                    AssumptionWarning,
                )
                break
