"""Turn a column of years, dates or pandas periods into evenly spaced steps."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError
from pycountpanel._types import Ints
from pycountpanel.panel._limits import MAX_PERIODS

_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[\s:/_-]*(?P<kind>[qm])\s*(?P<part>\d{1,2})", re.I)
_QUARTER_FIRST = re.compile(r"(?P<kind>q)(?P<part>[1-4])[\s:/_-]*(?P<year>\d{4})", re.I)
_DIGIT_FIRST = re.compile(r"(?P<part>[1-4])(?P<kind>q)[\s:/_-]*(?P<year>\d{4})", re.I)
_UNAMBIGUOUS_DATE = re.compile(r"\d{4}([-/.]\d{1,2}){1,2}([ T].*)?|.*[a-z]{3}.*\d{4}.*", re.I)
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})( 0?0:00(:00)?)?")


@dataclass(frozen=True)
class Calendar:
    """The periods that occur, in order, with each one's number of steps from the first."""

    values: pd.Index
    steps: Ints

    @property
    def span(self) -> int:
        return int(self.steps[-1]) + 1

    def value(self, step: int) -> Any:
        return self.values[int(np.searchsorted(self.steps, step))]

    def label(self, step: int) -> str:
        return str(self.value(step)).removesuffix(" 00:00:00")

    def widest_gap(self) -> tuple[str, str]:
        at = int(np.argmax(np.diff(self.steps)))
        return self.label(self.steps[at]), self.label(self.steps[at + 1])


def read_periods(column: pd.Series, name: str) -> tuple[Ints, Calendar]:
    """Each row's step, and the calendar. One step is the largest spacing that fits all periods."""
    raw = column.to_numpy() if isinstance(column.dtype, np.dtype) else None
    if raw is not None and raw.dtype.kind == "i" and int(raw.max()) - int(raw.min()) < MAX_PERIODS:
        first = int(raw.min())
        elapsed = raw.astype(np.int64, copy=False) - first
        seen = np.flatnonzero(np.bincount(elapsed))
        spacing = int(np.gcd.reduce(seen)) or 1
        calendar = Calendar(pd.Index(seen + first), seen // spacing)
        steps = elapsed if spacing == 1 else elapsed // spacing
    else:
        codes, distinct = pd.factorize(column)
        values = as_periods(list(distinct), name)
        ordinals = _ordinals(values, name)
        ordinals = ordinals - ordinals.min()
        ordinals //= int(np.gcd.reduce(ordinals)) or 1
        seen, where = np.unique(ordinals, return_index=True)
        calendar, steps = Calendar(values[where], seen), ordinals[codes]
    _check_span(calendar, name)
    return steps, calendar


def _check_span(calendar: Calendar, name: str) -> None:
    seen = len(calendar.steps)
    if calendar.span > max(500, 10 * seen):
        before, after = calendar.widest_gap()
        raise DataError(
            f"{name} jumps from {before} to {after}, so its {seen} values would span "
            f"{calendar.span:,} periods. Correct the mistyped value; or, if these are "
            "serial numbers of dates, convert them to dates or years."
        )
    if calendar.span > MAX_PERIODS:
        raise DataError(
            f"{name} spans {calendar.span:,} periods, and the limit is {MAX_PERIODS:,}. These "
            "estimators are for short panels: aggregate to longer periods."
        )


def as_periods(distinct: list[Any], name: str) -> pd.Index:
    """Numbers, dates or pandas periods, from whatever form the values have."""
    values = pd.Index(distinct)
    if isinstance(values, pd.PeriodIndex):
        return values
    if isinstance(values, pd.DatetimeIndex):
        return values.tz_localize(None)
    if values.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(pd.to_datetime(values))
    if values.dtype.kind in "iuf":
        return _whole_where_possible(values)
    return _parse_text([str(value).strip() for value in values], name)


def _whole_where_possible(values: pd.Index) -> pd.Index:
    whole = np.isfinite(values).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def _parse_text(texts: list[str], name: str) -> pd.Index:
    numbers = pd.Index(pd.to_numeric(texts, errors="coerce"))
    if not numbers.hasnans:
        return _whole_where_possible(numbers)
    parsed = [_parse_period(text) for text in texts]
    if all(period is not None for period in parsed) and len({p.freqstr for p in parsed}) == 1:
        return pd.PeriodIndex(parsed)
    if all(_DAY_AND_MONTH.fullmatch(text) for text in texts):
        return _parse_day_and_month(texts, name)
    dates = pd.DatetimeIndex(
        [
            pd.to_datetime(text, errors="coerce") if _UNAMBIGUOUS_DATE.fullmatch(text) else pd.NaT
            for text in texts
        ]
    )
    if not dates.hasnans:
        return dates.tz_localize(None)
    readings = [numbers.isna(), np.array([period is None for period in parsed]), dates.isna()]
    culprit = texts[int(np.argmax(min(readings, key=np.sum)))]
    raise DataError(
        f"The period column {name} holds {culprit!r}, which cannot be placed in time with its "
        "other values. Use one form throughout: 1987, 1987Q1, 1987-03 or 1987-03-31."
    )


def _parse_period(text: str) -> Any:
    for pattern in (_YEAR_FIRST, _QUARTER_FIRST, _DIGIT_FIRST):
        if match := pattern.fullmatch(text):
            year, part = int(match["year"]), int(match["part"])
            if match["kind"].lower() == "q":
                return pd.Period(year=year, quarter=part, freq="Q") if 1 <= part <= 4 else None
            return pd.Period(year=year, month=part, freq="M") if 1 <= part <= 12 else None
    return None


def _parse_day_and_month(texts: list[str], name: str) -> pd.Index:
    """01/02/1987 has two readings. Accept it where only one exists, or both space it alike."""
    parts = np.array([re.findall(r"\d+", text)[:3] for text in texts], dtype=int)
    readings = []
    for day, month in ((0, 1), (1, 0)):
        fields = {"year": parts[:, 2], "month": parts[:, month], "day": parts[:, day]}
        dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(fields), errors="coerce"))
        if not dates.hasnans:
            readings.append(dates)
    if len(readings) == 1 or (readings and (parts[:, :2] == parts[0, :2]).all()):
        return readings[0]
    example = texts[int(np.argmax(parts[:, 0] != parts[:, 1]))]
    raise DataError(
        f"The period column {name} holds {example!r}, whose day and month cannot be told apart. "
        "Write dates as 1987-03-31, or give their format when reading the file "
        "(date_format='%d/%m/%Y', or --date-format)."
    )


def _ordinals(values: pd.Index, name: str) -> Ints:
    if isinstance(values, pd.PeriodIndex):
        return values.asi8
    if isinstance(values, pd.DatetimeIndex):
        ticks = values.to_numpy().astype("datetime64[us]").astype(np.int64)
        days_apart = np.diff(np.unique(ticks)) / 86_400e6
        # Months differ in length, so dates that are no multiple of one spacing count in months.
        if len(days_apart) and days_apart.min() >= 28 and (days_apart % days_apart.min()).any():
            months = np.asarray(values.year * 12 + values.month, dtype=np.int64)
            if len(np.unique(months)) == len(days_apart) + 1:
                return months
        return ticks
    numbers = np.asarray(values, dtype=float)
    for per_year in (1, 12):
        scaled = numbers * per_year
        if np.isfinite(scaled).all() and np.abs(scaled - np.round(scaled)).max() < 0.01:
            return np.round(scaled).astype(np.int64)
    odd = numbers[~np.isfinite(numbers) | (numbers != np.round(numbers))][0]
    raise DataError(
        f"The period column {name} holds {odd:g}. Use whole numbers, dates or pandas periods."
    )
