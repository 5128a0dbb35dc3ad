"""Instruments as variables with lag ranges, before they are laid out by period."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pycountpanel._errors import AssumptionWarning, SpecificationError
from pycountpanel._findings import Notes
from pycountpanel._types import Mask
from pycountpanel.design._columns import Column, FactorColumn
from pycountpanel.design._conditioning import conditioned
from pycountpanel.formula._expression import Expression
from pycountpanel.sample._sample import Sample
from pycountpanel.sample._table import Table

CONSTANT = "1"


@dataclass(frozen=True)
class Instrument:
    """A variable at lags `low` to `high` (None is open), with a column per period or one in all."""

    column: Column
    low: int | None = 0
    high: int | None = 0
    by_period: bool = False

    @property
    def is_plain(self) -> bool:
        return not self.by_period and (self.low, self.high) == (0, 0)

    def refuse_faults(self, table: Table, rows: Mask) -> None:
        """`rows` are those whose residual it multiplies."""
        reach = table.longest_lag if self.column.faults else -1
        low, high = (
            -reach if self.low is None else self.low,
            reach if self.high is None else self.high,
        )
        for lag in range(max(low, -reach), min(high, reach) + 1):
            table.refuse_needed((table.lagged_fault(one, lag) for one in self.column.faults), rows)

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
    pieces = (FactorColumn(Expression("diff", "diff", (pieces[0].factor,))),) if plain else ()
    earlier = (table.lagged_fault(fault, 1) for fault in column.faults)
    return Column(f"diff({column.name})", values, uses, None, pieces, (*column.faults, *earlier))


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


def demeaned(
    instruments: Iterable[Instrument], regressors: Sequence[Column], sample: Sample
) -> list[Instrument]:
    """Take the instruments that are regressors, or their lags, from their overall mean."""
    keys = {regressor.source[0].key for regressor in regressors}
    out = []
    for instrument in instruments:
        column, source = instrument.column, instrument.column.source[0]
        if source.key in keys:
            column = replace(column, values=column.values - sample.overall_mean(source.values))
        out.append(replace(instrument, column=column))
    return out


def well_conditioned(
    instruments: Sequence[Instrument], rows: Mask, *, unit_effect: bool
) -> list[Instrument]:
    """Beside a constant or a unit effect, restated instruments span the same moments."""
    plain = [one.column for one in instruments if one.is_plain]
    plain = [column for column in plain if not np.isnan(column.values[rows]).any()]
    columns = conditioned(
        plain, rows, unit_effect=unit_effect, has_base=True, shift=not unit_effect
    )
    better = dict(zip(plain, columns))
    return [
        replace(one, column=better.get(one.column, one.column)) if one.is_plain else one
        for one in instruments
    ]


def shortened(instruments: Sequence[Instrument], count: int) -> list[Instrument]:
    """Each sequential instrument with `count` lags from its first."""
    if all((one.low, one.high) == (0, 0) for one in instruments):
        raise SpecificationError("This model has no sequential instruments whose lags could vary.")

    def short(one: Instrument) -> Instrument:
        if one.low is None:
            return replace(one, low=1 - count, high=count)
        return one if (one.low, one.high) == (0, 0) else replace(one, high=one.low + count - 1)

    return [short(one) for one in instruments]


def warn_if_too_recent(
    instruments: Iterable[Instrument],
    uses: Iterable[tuple[str, int]],
    lag: int,
    why: str,
    notes: Notes,
    table: Table,
) -> None:
    """Warn of instruments that read one of `uses` fewer than `lag` periods back."""
    newest: dict[str, int] = {}
    for name, own_lag in uses:
        newest[name] = min(own_lag, newest.get(name, own_lag))
    for instrument in instruments:
        for name, own_lag in sorted(instrument.column.uses):
            low = instrument.low
            if name in newest and (low is None or low + own_lag < lag + newest[name]):
                if is_fixed_in_advance(table, name):
                    continue
                notes.add(
                    "assumption",
                    f"The instrument {instrument} uses {name} at a lag below "
                    f"{lag + newest[name]}. {why}",
                    AssumptionWarning,
                )
                break


def is_fixed_in_advance(table: Table, name: str) -> bool:
    """What is the same for all units, or never changes in one, cannot respond to a unit's shock."""
    codes = pd.factorize(table.raw(name))[0]
    return any(
        len(np.unique(own[codes >= 0] * (codes.max() + 1) + codes[codes >= 0]))
        == len(np.unique(own[codes >= 0]))
        for own in (table.period, table.unit)
    )
