"""Stata, SPSS, SAS, Parquet and Feather files, each through its established library."""

import re
from collections.abc import Iterable
from functools import partial
from importlib import import_module
from typing import Any

import pandas as pd

from pycountpanel._errors import DataWarning, warn
from pycountpanel._extras import require
from pycountpanel.files._dates import times_of
from pycountpanel.files._source import Source

_UNICODE_STATA = tuple(b"<stata_dta><header><release>%d" % one for one in range(118, 122))
_SPSS_DATE = re.compile(r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR")
_SAS_SECONDS = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|[EB]8601DT")
_SAS_DAYS = re.compile(r"DATE|WEEKDATE|YYMMDD|MMDDYY|DDMMYY|[EB]8601DA")


def _without_empty_text(table: pd.DataFrame) -> pd.DataFrame:
    """These formats have no other way to mark missing text."""
    for name, column in table.items():
        if column.dtype.kind not in "biufM":
            table[name] = column.where(column != "")
    return table


def _recoded(table: pd.DataFrame, encoding: str) -> pd.DataFrame:
    """pandas takes the text of a file from before Stata 14 for Latin-1."""

    def recoded(value: Any) -> Any:
        return value.encode("latin-1").decode(encoding) if isinstance(value, str) else value

    for name, column in table.items():
        if column.dtype.kind not in "biufM":
            table[name] = column.map(recoded)
    return table.rename(columns=recoded)


def read_stata(source: Source, encoding: str | None) -> pd.DataFrame:
    """Value labels are left off, so that a labelled count or year stays a number."""
    with open(source.path, "rb") as file:
        tagged = file.read(11) == b"<stata_dta>"
        file.seek(max(source.path.stat().st_size - 12, 0))
        if tagged and file.read() != b"</stata_dta>":
            raise ValueError("its closing tag is missing")
    table = pd.read_stata(source.path, convert_categoricals=False)
    # pandas 2 gives dates as objects where one is missing or far.
    dated = [n for n, own in table.items() if "datetime" in pd.api.types.infer_dtype(own.dropna())]
    options = {"convert_categoricals": False, "convert_dates": False, "columns": dated}
    for name, stored in pd.read_stata(source.path, **options).items() if dated else ():
        # Only the format %ty stores a date as the number of its year.
        first = stored.dropna().drop_duplicates().head(100)
        if [date.year for date in table[name][first.index]] == first.tolist():
            table[name] = stored if stored.hasnans else stored.astype(int)
    if encoding is not None and not source.head(40).startswith(_UNICODE_STATA):
        table = _recoded(table, encoding)
    source.check_size(table.memory_usage(deep=True).sum())
    return _without_empty_text(table)


def read_spss_or_sas(source: Source, encoding: str | None) -> pd.DataFrame:
    """Value labels are left off, and the codes that a file declares missing are missing."""
    pyreadstat = require("pyreadstat", "files", f"Reading {source.kind}")
    names = {"SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
    read = getattr(pyreadstat, names[str(source.kind)])
    try:
        return _read_with(partial(read, encoding=encoding), source)
    except UnicodeError:
        if encoding is not None:
            raise
    warn(
        f"{source.given.name} is not UTF-8, and was read as Windows-1252. If its text looks wrong, "
        "give --encoding (in Python, encoding=).",
        DataWarning,
    )
    return _read_with(partial(read, encoding="cp1252"), source)


def _with_dates(table: pd.DataFrame, formats: dict[str, str], kind: str | None) -> pd.DataFrame:
    """From the stored numbers, where pyreadstat fails on a far date."""
    for name, form in formats.items():
        if kind == "SPSS" and _SPSS_DATE.match(form or ""):
            seconds = table[name] - 141_428 * 86_400  # it counts from 14 October 1582
        elif kind != "SPSS" and (_SAS_SECONDS.match(form or "") or _SAS_DAYS.match(form or "")):
            seconds = table[name] * (1 if _SAS_SECONDS.match(form) else 86_400) - 3653 * 86_400
        else:
            continue
        table[name] = times_of(seconds.to_numpy(float), name).tz_localize(None)
    return table


def _read_with(read: Any, source: Source) -> pd.DataFrame:
    about = read(str(source.path), metadataonly=True)[1]
    row_size = sum(max(width, 8) for width in about.variable_storage_width.values())
    source.check_size(row_size * (about.number_rows or 0))
    # A file need not declare its rows, so one more than the limit allows is asked for.
    most = int(min(source.max_gb * 1e9 / max(row_size, 8) + 1, 2**31 - 1))
    limit = {} if about.number_rows else {"row_limit": most}
    try:
        table = read(str(source.path), dates_as_pandas_datetime=True, **limit)[0]
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        table = read(str(source.path), disable_datetime_conversion=True, **limit)[0]
        table = _with_dates(table, about.original_variable_types, source.kind)
    source.check_size(row_size * len(table))
    return _without_empty_text(table)


def _check_batches(source: Source, batches: Iterable[Any]) -> None:
    """A text that is stored once can unpack to any size, so it is measured a little at a time."""
    total = 0
    for batch in batches:
        total += batch.nbytes
        source.check_size(total)


def _with_long_integers(read: Any) -> pd.DataFrame:
    """A null would turn them into floats, in which long ids merge."""
    table = read()
    floats = table.select_dtypes(float)
    if names := [name for name, own in floats.items() if own.hasnans and own.abs().max() >= 2**53]:
        exact = read(columns=names, dtype_backend="numpy_nullable")
        for name in exact.select_dtypes("integer"):
            table[name] = exact[name].array
    return table


def read_parquet(source: Source, encoding: str | None) -> pd.DataFrame:
    require("pyarrow", "files", "Reading Parquet")
    with import_module("pyarrow.parquet").ParquetFile(source.path) as file:
        about = file.metadata
        source.check_size(8 * about.num_rows * about.num_columns)
        source.check_size(
            sum(about.row_group(j).total_byte_size for j in range(about.num_row_groups))
        )
        if any(c.physical_type == "BYTE_ARRAY" or c.max_repetition_level for c in file.schema):
            _check_batches(source, file.iter_batches(batch_size=1024))
    return _with_long_integers(partial(pd.read_parquet, source.path))


def read_feather(source: Source, encoding: str | None) -> pd.DataFrame:
    require("pyarrow", "files", "Reading Feather")
    if source.head(4) != b"FEA1":  # the first version is never compressed
        table = import_module("pyarrow.dataset").dataset(source.path, format="feather")
        source.check_size(8 * table.count_rows() * len(table.schema))
        with import_module("pyarrow.ipc").open_file(source.path) as file:
            _check_batches(source, map(file.get_batch, range(file.num_record_batches)))
    return _with_long_integers(partial(pd.read_feather, source.path))
