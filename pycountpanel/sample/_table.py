"""The caller's table, seen in the order of unit and period. The original is never changed."""

import hashlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, SpecificationError, suggestion
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.sample._mistakes import are_categories, wide_table_hint
from pycountpanel.sample._periods import Calendar, read_periods


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from a pandas, Polars or Arrow table."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # Polars converts through Arrow, which may be absent
            return pd.DataFrame({column.name: column.to_list() for column in data})
    raise DataError(
        f"data must be a pandas, Polars or Arrow table, not {type(data).__name__}. "
        "cp.read_table reads one from a file."
    )


class Table:
    """Rows sorted by unit, then period. Without an index, each row is a unit of its own."""

    def __init__(
        self,
        data: Any,
        index: Sequence[str] | None,
        *,
        needs_index: bool,
        flat: bool = False,
        periods: pd.Series | None = None,
        unit_alone: bool = False,
    ) -> None:
        """`flat` ignores a MultiIndex. `periods` stands in for the period column in sorting.

        With `unit_alone` the index may lack a period, and a unit's rows then keep their order.
        """
        frame = as_frame(data)
        if not len(frame):
            raise DataError("The table has no rows.")
        self.row_labels = frame.index
        self.index = None if flat else _keys(frame, index, unit_alone)
        self.frame = expose_levels(frame, self.index if index is None else None)
        self.names = tuple(name for name in self.frame.columns if isinstance(name, str))
        self._numbers: dict[str, Floats] = {}
        self._columns: dict[str, pd.Series] = {}
        self._categorical: dict[str, bool] = {}
        # Where each sorted row is in the caller's table; None when nothing moved.
        self.order: Ints | None = None
        if self.index is not None:
            self._sort(self.index, periods)
        elif needs_index:
            raise SpecificationError(
                "Name the unit and period columns, as in index=('firm', 'year'), or give the "
                "table a MultiIndex of the two."
            )
        else:
            self.unit, self.period = np.arange(len(frame)), np.zeros(len(frame), np.int64)
            self.unit_labels, self.calendar = frame.index, Calendar(pd.Index([0]), self.period[:1])
        self.n_rows, self.n_units = len(self.unit), int(self.unit[-1]) + 1
        self.n_periods = self.calendar.span
        self.balanced = self.n_rows == self.n_units * self.n_periods

    @property
    def has_periods(self) -> bool:
        return self.index is not None and len(self.index) == 2

    def _sort(self, keys: tuple[str, ...], periods: pd.Series | None) -> None:
        unit_name, period_name, units = keys[0], keys[-1], self._column(keys[0])
        periods = self._column(period_name) if periods is None else periods
        if _has_gaps(units) or _has_gaps(periods):
            self.order = np.flatnonzero(units.notna().to_numpy() & periods.notna().to_numpy())
            if not len(self.order):
                raise DataError(f"No row has both {unit_name} and {period_name}.")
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
        if self.unit_labels.dtype.kind not in "biufM":
            seen: dict[str, Any] = {}
            for label in self.unit_labels.tolist():
                other = seen.setdefault(" ".join(str(label).split()), label)
                if other is not label:
                    yield (
                        f"{self.index[0]} holds both {other!r} and {label!r}, which count as two "
                        "units. If they are one, make them the same."
                    )
                    return

    def _column(self, name: str) -> pd.Series:
        if not isinstance(name, Hashable) or name not in self.frame.columns:
            raise DataError(
                f"The table has no column {name!r}. "
                f"{wide_table_hint(self.frame.columns) or suggestion(name, self.names)}"
            )
        if name not in self._columns:
            self._columns[name] = self.frame[name]
        column = self._columns[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"The table has {column.shape[1]} columns named {name!r}. Rename one.")
        return column

    def raw(self, name: str) -> pd.Series:
        column = self._column(name)
        return (column if self.order is None else column.iloc[self.order]).reset_index(drop=True)

    def missing(self, name: str) -> Mask:
        if name in self._numbers:
            return np.isnan(self._numbers[name])
        return self.raw(name).isna().to_numpy()

    def is_categorical(self, name: str) -> bool:
        """Whether a formula should expand the column into dummies."""
        if name not in self._categorical:
            self._categorical[name] = name not in self._numbers and self._holds_categories(name)
        return self._categorical[name]

    def _holds_categories(self, name: str) -> bool:
        column = self._column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if not (column.dtype == object or pd.api.types.is_string_dtype(column.dtype)):
            return False
        return are_categories(name, column.dropna().unique())

    def numbers(self, name: str) -> Floats:
        """A column as floats, with NaN where it is missing."""
        if not isinstance(name, Hashable) or name not in self._numbers:
            column = self._column(name)
            if column.dtype.kind not in "biuf":
                self._refuse_text(name)
            if isinstance(column.dtype, np.dtype) and column.dtype != object:
                values = column.to_numpy(dtype=float, copy=self.order is None)
            else:
                values = pd.to_numeric(column.astype(object).where(column.notna(), np.nan))
                values = values.to_numpy(dtype=float)
            values = values if self.order is None else values[self.order]
            self.refuse(np.isinf(values), name, "is infinite", "Correct it, or make it missing.")
            self._numbers[name] = values
        return self._numbers[name]

    def _refuse_text(self, name: str) -> None:
        column = self.raw(name).astype(object)
        present = column.notna().to_numpy()
        unreadable = present & pd.to_numeric(column, errors="coerce").isna().to_numpy()
        if unreadable.any():
            self.refuse(
                unreadable,
                name,
                f"must be numeric but holds {column.iloc[int(np.argmax(unreadable))]!r}",
                f"Correct it or make it missing; for categories write C({name}).",
            )
        if any(isinstance(value, str) for value in column.unique()):
            every = self._column(name).dropna().astype(object)
            for word in every[pd.to_numeric(every, errors="coerce").isna()].head(1):
                raise DataError(
                    f"{name} must be numeric but holds {word!r}, in a row without keys."
                )
            raise DataError(
                f"{name} holds numbers stored as text. Convert it with pd.to_numeric, or write "
                f"C({name}) if they are categories."
            )

    def refuse(self, faulty: Mask, name: str, fault: str, remedy: str) -> None:
        """Raise an error that names the first faulty row, if there is one."""
        if faulty.any():
            row, count = int(np.argmax(faulty)), int(faulty.sum())
            place = f"row {self.row_labels[row]}"
            if self.index is not None and not self.has_periods:
                place = f"row {self.row_labels[row if self.order is None else self.order[row]]}"
            elif self.index is not None:
                place = (
                    f"{self.index[0]} {self.unit_labels[self.unit[row]]}, "
                    f"{self.index[1]} {self.calendar.label(self.period[row])}"
                )
            total = f" ({count:,} rows in all)" if count > 1 else ""
            raise DataError(f"{name} {fault} at {place}{total}. {remedy}")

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

    @property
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

    def unit_sums(self, values: Floats) -> Floats:
        kind = np.int64 if values.dtype == bool else float
        return np.add.reduceat(values, self.unit_starts[:-1], dtype=kind)

    def unit_means(self, values: Floats) -> Floats:
        """Each unit's mean of the values that are not missing; NaN if it has none."""
        seen = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return self.unit_sums(np.where(seen, values, 0.0)) / self.unit_sums(seen)

    def units_with(self, mask: Mask) -> Mask:
        return np.logical_or.reduceat(mask, self.unit_starts[:-1])

    def to_caller(self, values: Floats, name: str) -> pd.Series:
        """Values of the sorted rows, back in the caller's order and under the caller's labels."""
        out = np.full(len(self.row_labels), np.nan)
        out[slice(None) if self.order is None else self.order] = values
        return pd.Series(out, index=self.row_labels, name=name)

    def digest(self, names: Iterable[str], steps: Ints | None = None) -> str:
        """SHA-256 of the panel's layout and the named columns. Row order does not enter."""
        sha = hashlib.sha256(self.unit.astype("<i8").tobytes())
        sha.update((self.period if steps is None else steps).astype("<i8").tobytes())
        names = sorted(names)
        columns = (self._hashable(name) for name in names)
        if self.index is not None and not self.has_periods:
            whole = list(columns)
            order = np.lexsort([*whole, self.unit])
            columns = (values[order] for values in whole)
        for name, values in zip(names, columns):
            sha.update(name.encode())
            sha.update(values.tobytes())
        return sha.hexdigest()

    def _hashable(self, name: str) -> Floats:
        if name in self._numbers:
            values = self._numbers[name]
            return np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8")
        unordered = self.index is not None and not self.has_periods
        return pd.factorize(self.raw(name), sort=unordered)[0].astype("<i8")


def expose_levels(frame: pd.DataFrame, defaults: Sequence[str] | None) -> pd.DataFrame:
    """Make the frame's own index levels available as columns. `defaults` name two unnamed ones."""
    levels = list(frame.index.names)
    if defaults and len(levels) == len(defaults) == 2:
        levels = [name or default for name, default in zip(levels, defaults)]
    for position, name in enumerate(levels):
        if name is not None and name not in frame.columns:
            frame[name] = frame.index.get_level_values(position)
    return frame


def _keys(
    frame: pd.DataFrame, index: Sequence[str] | None, unit_alone: bool
) -> tuple[str, ...] | None:
    one = [index] if isinstance(index, str) else index
    if unit_alone and isinstance(one, list | tuple) and len(one) == 1 and isinstance(one[0], str):
        return (one[0],)
    if index is None and frame.index.nlevels == 2:
        index = [name or default for name, default in zip(frame.index.names, ("unit", "period"))]
    if index is None:
        return None
    two = isinstance(index, list | tuple) and len(index) == 2
    if not two or index[0] == index[1] or not all(isinstance(key, Hashable) for key in index):
        raise SpecificationError(
            f"index must name two columns, the unit and the period, not {index!r}."
        )
    return index[0], index[1]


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
