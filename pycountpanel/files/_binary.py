"""SPSS, SAS, Parquet and Feather files, each through its established library."""

import codecs
import re
from collections.abc import Iterable
from functools import partial
from importlib import import_module
from typing import Any

import pandas as pd

from pycountpanel._extras import require
from pycountpanel.files._dates import times_of
from pycountpanel.files._encoding import warn_of_guess
from pycountpanel.files._source import Source

_SPSS_DATE = re.compile(r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR")
_SAS_SECONDS = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|[EB]8601DT")
_SAS_DAYS = re.compile(r"DATE|WEEKDATE|YYMMDD|MMDDYY|DDMMYY|[EB]8601DA")


def without_empty_text(table: pd.DataFrame) -> pd.DataFrame:
    """These formats have no other way to mark missing text."""
    for name, column in table.items():
        if column.dtype.kind not in "biufM":
            table[name] = column.where(column != "")
    return table


def read_spss_or_sas(source: Source, encoding: str | None) -> pd.DataFrame:
    """Value labels are left off, and the codes that a file declares missing are missing."""
    pyreadstat = require("pyreadstat", "files", f"Reading {source.kind}")
    names = {"SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
    read = getattr(pyreadstat, names[str(source.kind)])

    def read_in(encoding: str | None) -> pd.DataFrame:
        try:
            return _read_with(partial(read, encoding=encoding and _iconv_name(encoding)), source)
        except pyreadstat.ReadstatError as error:
            if re.search("convert string|character set", str(error)):
                raise UnicodeError from error
            raise

    try:
        return read_in(encoding)
    except UnicodeError:
        if encoding is not None:
            raise
    table = read_in("cp1252")
    warn_of_guess(source.given)
    return table


def _iconv_name(encoding: str) -> str:
    name = codecs.lookup(encoding).name.removesuffix("-sig").replace("_", "-")
    return name.replace("iso8859", "iso-8859").replace("mac-roman", "macintosh")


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
    return without_empty_text(table)


def _check_batches(source: Source, batches: Iterable[Any]) -> None:
    """A text that is stored once can unpack to any size, so it is measured a little at a time."""
    total = 0
    for batch in batches:
        total += batch.nbytes
        source.check_size(total)


def _with_long_integers(table: pd.DataFrame, source: Source) -> pd.DataFrame:
    """A null turns them into floats, in which long ids merge."""
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    floats = (one for one in (*levels, *(own for _, own in table.items())) if one.dtype == float)
    if not any(one.hasnans and max(one.max(), -one.min()) >= 2**53 for one in floats):
        return table
    pa = import_module("pyarrow")
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    stored = import_module(f"pyarrow.{str(source.kind).lower()}").read_table(source.path)
    exact = stored.to_pandas(types_mapper=nullable.get)
    for place, (_, column) in enumerate(exact.items()):
        if column.dtype.kind in "iu" and table.dtypes.iloc[place].kind == "f":
            table.isetitem(place, column.array)
    return table.set_axis(exact.index)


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
    return _with_long_integers(pd.read_parquet(source.path), source)


def read_feather(source: Source, encoding: str | None) -> pd.DataFrame:
    require("pyarrow", "files", "Reading Feather")
    if source.head(4) != b"FEA1":  # the first version is never compressed
        table = import_module("pyarrow.dataset").dataset(source.path, format="feather")
        source.check_size(8 * table.count_rows() * len(table.schema))
        with import_module("pyarrow.ipc").open_file(source.path) as file:
            _check_batches(source, map(file.get_batch, range(file.num_record_batches)))
    return _with_long_integers(pd.read_feather(source.path), source)
