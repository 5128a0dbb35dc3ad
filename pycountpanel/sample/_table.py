"""A table's rows in the order of unit and period."""

import hashlib
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, SpecificationError
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.sample._mistakes import are_categories, two_spellings
from pycountpanel.sample._periods import Calendar, read_periods
from pycountpanel.sample._snapshot import Snapshot


@dataclass(frozen=True)
class Fault:
    """Values that cannot be used. They count as missing, and are refused where a fit needs one."""

    rows: Mask
    subject: str
    problem: str
    remedy: str
    # How many periods before each of `rows` the value stands.
    lag: int = 0
    # The column, where the message should quote the value.
    quoted: pd.Series | None = None


class Table:
    """Rows sorted by unit, then period. Without an index, each row is a unit of its own."""

    def __init__(
        self,
        source: Snapshot,
        kept: Mask | None = None,
        *,
        flat: bool = False,
        periods: pd.Series | None = None,
    ) -> None:
        """`kept` marks the rows to take. `flat` ignores the index, and `periods` replaces its own.

        Where the index lacks a period, a unit's rows keep their order.
        """
        self.source, self.row_labels, self.names = source, source.labels, source.names
        self.index = None if flat else source.index
        self._numbers: dict[str, Floats] = {}
        self._faults: dict[str, list[Fault]] = {}
        self._categorical: dict[str, bool] = {}
        # Where each sorted row is in the caller's table; None when nothing moved.
        self.order: Ints | None = None if kept is None else np.flatnonzero(kept)
        if self.index is not None:
            self._sort(self.index, periods)
        else:
            self.unit_labels = source.labels if kept is None else source.labels[kept]
            self.unit = np.arange(len(self.unit_labels))
            self.period = np.zeros(len(self.unit), np.int64)
            self.calendar = Calendar(pd.Index([0]), self.period[:1])
        self.n_rows, self.n_units = len(self.unit), int(self.unit[-1]) + 1
        self.n_periods = self.calendar.span
        self.balanced = self.n_rows == self.n_units * self.n_periods

    @property
    def has_periods(self) -> bool:
        return self.index is not None and len(self.index) == 2

    def _sort(self, keys: tuple[str, ...], periods: pd.Series | None) -> None:
        unit_name, period_name, units = keys[0], keys[-1], self.source.column(keys[0])
        periods = self.source.column(period_name) if periods is None else periods
        if _has_gaps(units) or _has_gaps(periods):
            keyed = units.notna().to_numpy() & periods.notna().to_numpy()
            self.order = (
                np.flatnonzero(keyed) if self.order is None else self.order[keyed[self.order]]
            )
            if not len(self.order):
                raise DataError(f"No row has both {unit_name} and {period_name}.")
        if self.order is not None:
            units, periods = units.iloc[self.order], periods.iloc[self.order]
        self.unit, self.unit_labels = _unit_codes(units)
        self.unit_labels.name = unit_name
        if self.has_periods:
            self.period, self.calendar = read_periods(periods, period_name)
        else:
            self.period = pd.Series(self.unit).groupby(self.unit).cumcount().to_numpy()
            steps = np.arange(self.period.max() + 1)
            self.calendar = Calendar(pd.Index(steps + 1), steps)
        key = self.unit * self.calendar.span + self.period
        if (key[1:] > key[:-1]).all():
            return
        order = np.argsort(key, kind="stable")
        self.order = order if self.order is None else self.order[order]
        self.unit, self.period, key = self.unit[order], self.period[order], key[order]
        repeats = np.flatnonzero(key[1:] == key[:-1])
        if len(repeats):
            row, pairs = repeats[0], len(np.unique(key[repeats]))
            times = int((key == key[row]).sum())
            raise DataError(
                f"{unit_name} {self.unit_labels[self.unit[row]]} appears "
                f"{'twice' if times == 2 else f'{times} times'} in {period_name} "
                f"{self.calendar.label(self.period[row])} ({pairs} such "
                f"{'pair' if pairs == 1 else 'pairs'} in all). "
                f"Each {unit_name} needs one row per {period_name}."
            )

    def doubts(self) -> Iterator[str]:
        """Signs of mistyped keys, which would silently cut a unit's series."""
        assert self.index is not None
        for key in self.index if self.order is not None else ():
            if 4 * (empty := int(self.source.column(key).isna().sum())) > len(self.row_labels):
                yield (
                    f"{key} is empty in {empty:,} rows, which are left out. If it is written only "
                    "where it changes, fill it downwards, as by ffill()."
                )
        if self.n_periods > len(self.calendar.steps):
            before, after = self.calendar.widest_gap()
            yield (
                f"No unit is observed between {self.index[1]} {before} and {after}, and no lag "
                "crosses such a gap. If these periods are consecutive, or one is mistyped, "
                "renumber them."
            )
        if not self.balanced and 4 * self.follows.sum() < self.n_rows - self.n_units:
            apart = np.diff(self.period)[self.unit[1:] == self.unit[:-1]]
            first, second = (self.calendar.label(step) for step in self.calendar.steps[:2])
            yield (
                f"A unit's rows are mostly {np.median(apart):g} periods apart, because "
                f"{self.index[1]} has values as close as {first} and {second}, and lags count "
                "those short periods. If the data are yearly, with dates that differ by unit, use "
                "the year as the period."
            )
        if doubt := two_spellings(self.index[0], self.unit_labels, "units"):
            yield doubt

    def doubts_of_levels(self, names: Iterable[str]) -> Iterator[str]:
        """For those of these columns that are read as labels."""
        for name in sorted({*names} - {*self._numbers, *(self.index or ())}):
            if self.source.column(name).dtype.kind not in "biufM":
                levels = pd.Index(self.raw(name).dropna().unique(), dtype=object)
                if doubt := two_spellings(name, levels, "levels"):
                    yield doubt

    def raw(self, name: str) -> pd.Series:
        column = self.source.column(name)
        return (column if self.order is None else column.iloc[self.order]).reset_index(drop=True)

    def from_caller(self, values: Floats) -> Floats:
        return values if self.order is None else values[self.order]

    def missing(self, name: str) -> Mask:
        if name in self._numbers and not self.faults(name):
            return np.isnan(self._numbers[name])
        return self.raw(name).isna().to_numpy()

    def is_categorical(self, name: str) -> bool:
        """Whether a formula should expand the column into dummies."""
        if name not in self._categorical:
            self._categorical[name] = name not in self._numbers and self._holds_categories(name)
        return self._categorical[name]

    def _holds_categories(self, name: str) -> bool:
        column = self.source.column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if not (column.dtype == object or pd.api.types.is_string_dtype(column.dtype)):
            return False
        return are_categories(name, self.raw(name).value_counts(sort=False))

    def numbers(self, name: str) -> Floats:
        """A column as floats, with NaN where it is missing or has one of its `faults`."""
        if not isinstance(name, Hashable) or name not in self._numbers:
            column = self.source.column(name)
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
                values = self.from_caller(column.to_numpy(dtype=float))
            else:
                values = self._parsed(name)
            self._numbers[name], remedy = values, "Correct it, or make it missing."
            self.forbid(name, Fault(np.isinf(values), name, "is infinite", remedy))
        return self._numbers[name]

    def _parsed(self, name: str) -> Floats:
        raw = self.raw(name)
        column, present = raw.astype(object), raw.notna().to_numpy()
        values = pd.to_numeric(column.where(present, np.nan), errors="coerce").to_numpy(dtype=float)
        if raw.dtype.kind in "biuf":
            return values
        remedy = f"Correct it or make it missing; for categories write C({name})."
        stray = present & np.isnan(values)
        words = Fault(stray, name, "must be numeric but holds", remedy, quoted=column)
        readable = column[present & ~stray].unique()
        if len(readable) and not any(isinstance(value, str) for value in readable):
            self._faults[name] = [words] if stray.any() else []
            return values
        self.refuse_needed([words], present)
        if len(readable):
            every = self.source.column(name).dropna().astype(object)
            for word in every[pd.to_numeric(every, errors="coerce").isna()].head(1):
                raise DataError(
                    f"{name} must be numeric but holds {word!r}, in a row without keys or outside "
                    "the subset. That makes it a column of text; convert it with pd.to_numeric."
                )
            raise DataError(
                f"{name} holds numbers stored as text. Convert it with pd.to_numeric, or write "
                f"C({name}) if they are categories."
            )
        return values

    def forbid(self, name: str, fault: Fault) -> None:
        """From now on these values of a numeric column are faults, for whatever reads them."""
        if fault.rows.any():
            self._faults[name] = [*self.faults(name), fault]
            self._numbers[name] = np.where(fault.rows, np.nan, self.numbers(name))

    def faults(self, name: str) -> list[Fault]:
        return self._faults.get(name, [])

    def lagged_fault(self, fault: Fault, lag: int) -> Fault:
        """The fault of a column that reads this one's values `lag` periods back."""
        if not lag:
            return fault
        rows = self.lagged_rows(lag)
        return replace(fault, rows=(rows >= 0) & fault.rows[rows], lag=fault.lag + lag)

    def refuse_needed(self, faults: Iterable[Fault], needed: Mask) -> None:
        for fault in faults:
            if (rows := fault.rows & needed).any():
                if fault.lag:
                    rows = np.isin(np.arange(self.n_rows), self.lagged_rows(fault.lag)[rows])
                problem = fault.problem
                if fault.quoted is not None:
                    problem += f" {fault.quoted.iloc[int(np.argmax(rows))]!r}"
                self.refuse(rows, fault.subject, problem, fault.remedy)

    def refuse(self, faulty: Mask, name: str, problem: str, remedy: str) -> None:
        """Raise an error that names the first faulty row, if there is one."""
        if faulty.any():
            row, count = int(np.argmax(faulty)), int(faulty.sum())
            place = f"row {self.row_labels[row if self.order is None else self.order[row]]}"
            if self.index is not None and self.has_periods:
                place = (
                    f"{self.index[0]} {self.unit_labels[self.unit[row]]}, "
                    f"{self.index[1]} {self.calendar.label(self.period[row])}"
                )
            total = f" ({count:,} rows in all)" if count > 1 else ""
            raise DataError(f"{name} {problem} at {place}{total}. {remedy}")

    @cached_property
    def follows(self) -> Mask:
        """Whether the row above is the same unit's previous period."""
        if self.balanced:
            return self.period > 0
        follows = np.zeros(self.n_rows, dtype=bool)
        follows[1:] = (self.unit[1:] == self.unit[:-1]) & (np.diff(self.period) == 1)
        return follows

    @cached_property
    def unit_starts(self) -> Ints:
        """Each unit's first row, then the number of rows."""
        if self.balanced:
            return np.arange(0, self.n_rows + 1, self.n_periods)
        return np.searchsorted(self.unit, np.arange(self.n_units + 1))

    @cached_property
    def longest_lag(self) -> int:
        starts = self.unit_starts
        return int((self.period[starts[1:] - 1] - self.period[starts[:-1]]).max())

    @cached_property
    def unit_and_period(self) -> Ints:
        """One rising number for each row."""
        return self.unit * self.n_periods + self.period

    def lagged_rows(self, lag: int) -> Ints:
        """The row of the same unit `lag` periods earlier, or -1."""
        if not self.has_periods:
            raise SpecificationError("Lags need a panel. Give index=(unit, period).")
        if abs(lag) >= self.n_periods:
            return np.full(self.n_rows, -1)
        inside = (self.period >= lag) & (self.period < self.n_periods + lag)
        if self.balanced or lag == 1:
            return np.where(self.follows if lag == 1 else inside, np.arange(self.n_rows) - lag, -1)
        key = self.unit_and_period
        rows = np.minimum(np.searchsorted(key, key - lag), self.n_rows - 1)
        return np.where(inside & (key[rows] == key - lag), rows, -1)

    def shift(self, values: Floats, lag: int) -> Floats:
        if lag == 0:
            return values
        if self.balanced and self.has_periods and 0 < lag < self.n_periods:
            shifted = np.empty(self.n_rows)
            shifted[lag:] = values[:-lag]
            shifted.reshape(self.n_units, -1)[:, :lag] = np.nan
            return shifted
        rows = self.lagged_rows(lag)
        return np.where(rows >= 0, values[rows], np.nan)

    def one_period_back(self, mask: Mask) -> Mask:
        """Whether the unit's previous period exists and is marked."""
        shifted = self.follows.copy()
        shifted[1:] &= mask[:-1]
        return shifted

    def with_company(self, mask: Mask, *, later: bool = False) -> Mask:
        """The marked rows whose unit has another marked row; with `later`, one that follows."""
        counts = self.unit_sums(mask)
        if later:
            return mask & (np.cumsum(mask) < np.cumsum(counts)[self.unit])
        return mask & (counts > 1)[self.unit]

    def unit_sums(self, values: Floats) -> Floats:
        kind = np.int64 if values.dtype == bool else float
        return np.add.reduceat(values, self.unit_starts[:-1], dtype=kind)

    def unit_means(self, values: Floats) -> Floats:
        """Each unit's mean of the values that are not missing; NaN if it has none."""
        seen = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return self.unit_sums(np.where(seen, values, 0.0)) / self.unit_sums(seen)

    def unit_maxima(self, values: Floats) -> Floats:
        return np.fmax.reduceat(values, self.unit_starts[:-1])

    def units_with(self, mask: Mask) -> Mask:
        return np.logical_or.reduceat(mask, self.unit_starts[:-1])

    def to_caller(self, values: Floats, name: str) -> pd.Series:
        """Values of the sorted rows, back in the caller's order and under the caller's labels."""
        out = np.full(len(self.row_labels), np.nan)
        out[slice(None) if self.order is None else self.order] = values
        return pd.Series(out, index=self.row_labels, name=name)

    def digest(self, names: Iterable[str], steps: Ints | None = None) -> str:
        """SHA-256 of the panel's layout and the named columns. Row order does not enter."""
        sha = hashlib.sha256(np.ascontiguousarray(self.unit, "<i8").data)
        sha.update(np.ascontiguousarray(self.period if steps is None else steps, "<i8").data)
        names = sorted(names)
        columns = (self._hashable(name) for name in names)
        if self.index is not None and not self.has_periods:
            whole = list(columns)
            order = np.lexsort([*whole, self.unit])
            columns = (values[order] for values in whole)
        for name, values in zip(names, columns):
            sha.update(name.encode())
            sha.update(values.data)
        return sha.hexdigest()

    def whole(self) -> "Table":
        """With the rows that were not kept, and the same columns read as numbers."""
        table = Table(self.source)
        for name in self._numbers:
            table.numbers(name)
        return table

    def _hashable(self, name: str) -> Floats:
        if name in self._numbers:
            values = self._numbers[name] + 0.0  # one sign of zero
            values[np.isnan(values)] = np.inf
            return values.astype("<f8", copy=False)
        unordered = self.index is not None and not self.has_periods
        return pd.factorize(self.raw(name), sort=unordered)[0].astype("<i8")


def _has_gaps(column: pd.Series) -> bool:
    whole = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu"
    return not whole and column.hasnans


def _unit_codes(units: pd.Series) -> tuple[Ints, pd.Index]:
    if isinstance(units.dtype, np.dtype) and units.dtype.kind in "iu":
        values = units.to_numpy()
        if (values[1:] >= values[:-1]).all():
            starts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
            lengths = np.diff(starts, append=len(values))
            return np.repeat(np.arange(len(starts)), lengths), pd.Index(values[starts])
    codes, labels = pd.factorize(units, sort=True)
    return codes.astype(np.int64, copy=False), pd.Index(np.asarray(labels))
