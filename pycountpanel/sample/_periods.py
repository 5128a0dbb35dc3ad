"""Turn a column of years, dates or pandas periods into evenly spaced steps."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError
from pycountpanel._size_limits import MAX_PERIODS
from pycountpanel._types import Floats, Ints

_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[\s:/_-]*(?P<kind>[qm])\s*(?P<part>\d{1,2})", re.I)
_QUARTER_FIRST = re.compile(r"(?P<kind>q)(?P<part>[1-4])[\s:/_-]*(?P<year>\d{4})", re.I)
_DIGIT_FIRST = re.compile(r"(?P<part>[1-4])(?P<kind>q)[\s:/_-]*(?P<year>\d{4})", re.I)
_UNAMBIGUOUS_DATE = re.compile(r"\d{4}([-/.]\d{1,2}){1,2}([ T].*)?|.*[a-z]{3}.*\d{4}.*", re.I)
_YEAR_RANGE = re.compile(r"(\d{4})\s*[-/\u2013]\s*(?:\d\d|\d{4})")
_NUMBERED = re.compile(r"([^\W\d]+)[\s_]*(\d{1,4})")
_DAY = 86_400_000_000  # in microseconds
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
    whole = raw is not None and raw.dtype.kind == "i" and raw.min() >= 0 and raw.max() < 100_000
    if raw is not None and whole:
        first = int(raw.min())
        elapsed = raw.astype(np.int64, copy=False) - first
        seen = np.flatnonzero(np.bincount(elapsed))
        spacing = int(np.gcd.reduce(seen)) or 1
        calendar = Calendar(pd.Index(seen + first), seen // spacing)
        steps = elapsed if spacing == 1 else elapsed // spacing
    else:
        codes, distinct = pd.factorize(column)
        values = _placed(distinct, name)
        ordinals = _ordinals(values, name)
        ordinals = ordinals - ordinals.min()
        ordinals //= int(np.gcd.reduce(ordinals)) or 1
        seen, where = np.unique(ordinals, return_index=True)
        calendar, steps = Calendar(values[where], seen), ordinals[codes]
    _check_span(calendar, name)
    return steps, calendar


def _placed(distinct: pd.Index, name: str) -> pd.Index:
    """Labels that name no time count in their own order, if they have one."""
    try:
        return as_periods(list(distinct), name)
    except DataError:
        if isinstance(distinct, pd.CategoricalIndex) and distinct.ordered:
            return distinct
        raise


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
    dates = pd.DatetimeIndex([_wall_clock(text) for text in texts])
    if not dates.hasnans:
        return dates
    if (labelled := _numbers_in_labels(texts)) is not None:
        return labelled
    readings = [numbers.isna(), np.array([period is None for period in parsed]), dates.isna()]
    culprit = texts[int(np.argmax(min(readings, key=np.sum)))]
    raise DataError(
        f"The period column {name} holds {culprit!r}, which cannot be placed in time with its "
        "other values. Use one form throughout: 1987, 1987Q1, 1987-03 or 1987-03-31; or "
        "make it an ordered categorical."
    )


def _wall_clock(text: str) -> Any:
    """Without its offset, which changes with daylight saving."""
    date = pd.to_datetime(text, errors="coerce") if _UNAMBIGUOUS_DATE.fullmatch(text) else pd.NaT
    return date.tz_localize(None)


def _numbers_in_labels(texts: list[str]) -> pd.Index | None:
    """The first year of 1950-1954, or the 3 of "wave 3"."""
    for pattern in (_YEAR_RANGE, _NUMBERED):
        found = [match.groups() for text in texts if (match := pattern.fullmatch(text))]
        if len({groups[:-1] for groups in found}) == 1:
            numbers = pd.Index([int(groups[-1]) for groups in found])
            if len(found) == len(texts) and numbers.is_unique:
                return numbers
    return None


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


def _packed_dates(numbers: Floats) -> pd.DatetimeIndex | None:
    """201912 and 20191201, whose next values are not one higher."""
    for digits, form in ((2, "%Y%m"), (4, "%Y%m%d")):
        years = numbers / 10**digits
        if ((years > 1700) & (years < 2200) & (numbers == np.round(numbers))).all():
            dates = pd.to_datetime([f"{n:.0f}" for n in numbers], format=form, errors="coerce")
            return None if dates.hasnans else dates
    return None


def _date_ordinals(dates: pd.DatetimeIndex) -> Ints:
    ticks = dates.to_numpy().astype("datetime64[us]").astype(np.int64)
    if len(distinct := np.unique(ticks)) == 1:
        return ticks
    days = (ticks - distinct[0]) / _DAY
    # Daylight saving moves local midnights by an hour, in a table that holds them in UTC.
    if np.diff(distinct).min() > 0.9 * _DAY and np.abs(days - np.round(days)).max() < 0.05:
        ticks = distinct[0] + np.round(days).astype(np.int64) * _DAY
        dates = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
    apart = np.diff(np.unique(ticks)) / _DAY
    if not (apart % apart.min()).any():
        return ticks
    # Months differ in length, so dates that are no multiple of one spacing count in months.
    months = np.asarray(dates.year * 12 + dates.month, dtype=np.int64)
    if apart.min() >= 28 and len(np.unique(months)) == len(distinct):
        return months
    # Stata's year has 52 weeks from 1 January, and the last one takes the days left over.
    weeks, days_over = np.divmod(np.asarray(dates.day_of_year) - 1, 7)
    if apart.min() >= 7 and not days_over.any() and weeks.max() < 52:
        return np.asarray(dates.year * 52 + weeks, dtype=np.int64)
    return ticks


def _ordinals(values: pd.Index, name: str) -> Ints:
    if isinstance(values, pd.PeriodIndex):
        return values.asi8
    if isinstance(values, pd.CategoricalIndex):
        return np.asarray(values.codes, dtype=np.int64)
    if isinstance(values, pd.DatetimeIndex):
        return _date_ordinals(values)
    numbers = np.asarray(values, dtype=float)
    if (dates := _packed_dates(numbers)) is not None:
        return _date_ordinals(dates)
    for per_year in (1, 12):
        scaled = numbers * per_year
        if np.isfinite(scaled).all() and np.abs(scaled - np.round(scaled)).max() < 0.01:
            return np.round(scaled).astype(np.int64)
    odd = numbers[~np.isfinite(numbers) | (numbers != np.round(numbers))][0]
    raise DataError(
        f"The period column {name} holds {odd:g}. Use whole numbers, dates or pandas periods."
    )
