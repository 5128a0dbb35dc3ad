"""Give a deposited table the form that it had when the result was fitted.

A file format loses the order of a factor's levels, or turns its labels into codes, or its dates
into text. A fit from R also had columns that R computed. None of this changes a value.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import CountPanelError, DataError, listing, suggestion
from pycountpanel.design._columns import single_column
from pycountpanel.design._evaluator import Evaluator
from pycountpanel.formula._parse import parse_instruments
from pycountpanel.sample._fingerprints import fingerprint, kind_of, label_of, same_values
from pycountpanel.sample._periods import as_periods
from pycountpanel.sample._snapshot import Snapshot, as_frame, expose_levels
from pycountpanel.sample._table import Table

_FLAGS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0}


@dataclass
class Deposit:
    table: pd.DataFrame
    # The columns whose values are not the saved ones.
    differing: list[str] = field(default_factory=list)
    # Whether some units or clusters have other names than they had.
    relabelled: bool = False
    # What was done to the table, or could not be checked, in sentences.
    remarks: list[str] = field(default_factory=list)


def read_deposit(data: Any, saved: Mapping[str, Any], index: Any) -> Deposit:
    """`saved` is the field `data` of a saved result."""
    deposit = Deposit(expose_levels(as_frame(data), index))
    table, columns = deposit.table, saved["columns"]
    if len(table) != saved["rows"]:
        deposit.remarks.append(f"The table has {len(table):,} rows, and had {saved['rows']:,}.")
    for name, known in columns.items():
        if name in table and isinstance(table[name], pd.Series):
            table[name] = _restored(table[name], known, deposit)
    for name, recipe in saved["derived"].items():
        if name in columns:
            _derive(name, recipe, columns[name], deposit)
    source = Snapshot(table, None)
    for name, known in columns.items():
        now = fingerprint(
            source.column(name), is_label="sums" not in known and "levels" not in known
        )
        if not same_values(known, now):
            deposit.differing.append(name)
        deposit.relabelled |= known.get("labels") != now.get("labels")
    return deposit


def _restored(column: pd.Series, known: Mapping[str, Any], deposit: Deposit) -> pd.Series:
    kind, now = known["kind"], kind_of(column)
    if "levels" in known:
        return _with_levels(column, known, deposit)
    if kind == now:
        return column
    codes, distinct = pd.factorize(column)
    with suppress(CountPanelError, ValueError, TypeError, LookupError):
        values = _converted(pd.Index(list(distinct)), known)
        if values is not None and values.is_unique:
            return pd.Series(values.array.take(codes, allow_fill=True), column.index)
    return column


def _converted(values: pd.Index, known: Mapping[str, Any]) -> pd.Index | None:
    """The same values in the saved kind; None if they have none there."""
    if (kind := known["kind"]) == "flag":
        return pd.Index([_FLAGS[label_of(value).lower()] for value in values])
    if kind not in ("number", "date", "period"):
        return None
    times = as_periods(list(values), "")
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    elif not isinstance(times, pd.DatetimeIndex):
        if kind == "number":
            return times
        times = pd.to_datetime([str(year) for year in times], format="%Y")
    if kind == "number":
        return pd.Index(times.year) if times.is_year_start.all() else None
    return times if kind == "date" else times.to_period(known["frequency"])


def _with_levels(column: pd.Series, known: Mapping[str, Any], deposit: Deposit) -> pd.Series:
    levels, counts = known["levels"], column.value_counts(sort=False)
    counts = counts[counts > 0]
    names = {value: _level_for(value, levels) for value in counts.index}
    if not set(names.values()) <= set(levels) and kind_of(column) == "number":
        # Stata numbers the levels in their own order, or in that of the alphabet.
        counts, sizes = counts.sort_index(), dict(zip(levels, known["counts"]))
        for order in (levels, sorted(levels)):
            if counts.tolist() == [sizes[level] for level in order]:
                names = dict(zip(counts.index, order))
                pairs = listing((f"{label_of(code)} as {name}" for code, name in names.items()), 4)
                deposit.remarks.append(f"{column.name} holds codes, which are read so: {pairs}.")
                break
    text = column.astype(object).map(names)
    if known["kind"] == "text":
        return text
    every = list(dict.fromkeys([*levels, *names.values()]))
    typed = pd.Categorical(text, every, known["ordered"])
    # Levels that were numbers must stay numbers, for C(g, Treatment(2)) and for comparisons.
    if known.get("numeric_levels") and not pd.isna(numbers := pd.to_numeric(every, "coerce")).any():
        typed = typed.rename_categories(numbers)
    return pd.Series(typed, column.index)


def _level_for(value: Any, levels: list[str]) -> str:
    """A reader may have taken the level "01" for the number 1, or "TRUE" for a flag."""
    if (label := label_of(value)) in levels or isinstance(value, str):
        return label
    for level in levels:
        with suppress(ValueError, TypeError):
            if level.lower() == label.lower() or np.isclose(float(level), value, 1e-7, 0.0):
                return level
    return label


def _derive(
    name: str, recipe: Mapping[str, Any], known: Mapping[str, Any], deposit: Deposit
) -> None:
    """Compute a column that R computed. Where the table has it too, the recipe is only checked."""
    table, made = deposit.table, f"R computed the column {name} as {recipe['expression']}"
    try:
        values = _computed(recipe, table)
    except CountPanelError as error:
        if name not in table:
            raise DataError(
                f"{made}, and Python cannot. {error} The author should deposit the fit's "
                "model.frame(), which holds that column, as saveRDS() or write.csv() writes it."
            ) from None
        values = None
    if values is not None and name == "(subset)":
        values = values.fillna(0.0)
    if name not in table:
        table[name] = values
    elif values is None or not np.allclose(
        values, pd.to_numeric(table[name], errors="coerce"), 1e-6, 0.0, equal_nan=True
    ):
        deposit.remarks.append(f"{made}. That could not be confirmed, so the table's own is used.")


def _computed(recipe: Mapping[str, Any], table: pd.DataFrame) -> pd.Series:
    if (coding := recipe.get("coding")) is not None:
        if (source := recipe["source"]) not in table:
            raise DataError(f"The table has no column {source!r}. {suggestion(source, table)}")
        column = table[source]
        values = {
            one: coding.get(_level_for(one, list(coding))) for one in column.dropna().unique()
        }
        return column.astype(object).map(values).astype(float)
    text = recipe["expression"]
    rows = Table(Snapshot(table, None), flat=True)
    terms = parse_instruments(f"I({text})", rows.names, "the expression").terms
    if len(terms) != 1:
        raise DataError("It is not one column.")
    return rows.to_caller(single_column(terms[0], Evaluator(rows)).values, "")
