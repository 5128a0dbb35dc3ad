"""Stata, SPSS, SAS, Parquet and Feather files, each through its established library."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any

import pandas as pd

from pycountpanel._extras import require
from pycountpanel.files._source import Source


def _without_empty_text(table: pd.DataFrame) -> pd.DataFrame:
    """These formats have no other way to mark missing text."""
    for name, column in table.items():
        if column.dtype.kind not in "biufM":
            table[name] = column.where(column != "")
    return table


def read_stata(source: Source) -> pd.DataFrame:
    """Value labels are left off, so that a labelled count or year stays a number."""
    with open(source.path, "rb") as file:
        tagged = file.read(11) == b"<stata_dta>"
        file.seek(max(source.path.stat().st_size - 12, 0))
        if tagged and file.read() != b"</stata_dta>":
            raise ValueError("its closing tag is missing")
    table = pd.read_stata(source.path, convert_categoricals=False)
    for name, column in table.items():
        dates = column.dropna() if column.dtype.kind == "M" else None
        if dates is not None and (dates.dt.is_year_start & (dates == dates.dt.normalize())).all():
            table[name] = column.dt.year  # the format %ty
    source.check_size(table.memory_usage(deep=True).sum())
    return _without_empty_text(table)


def read_spss_or_sas(source: Source) -> pd.DataFrame:
    """Value labels are left off, and the codes that a file declares missing are missing."""
    pyreadstat = require("pyreadstat", "files", f"Reading {source.kind}")
    names = {"SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
    read = getattr(pyreadstat, names[str(source.kind)])
    about = read(str(source.path), metadataonly=True)[1]
    row_size = sum(max(width, 8) for width in about.variable_storage_width.values())
    source.check_size(row_size * (about.number_rows or 0))
    # A file need not declare its rows, so one more than the limit allows is asked for.
    most = int(min(source.max_gb * 1e9 / max(row_size, 8) + 1, 2**31 - 1))
    limit = {} if about.number_rows else {"row_limit": most}
    table = read(str(source.path), dates_as_pandas_datetime=True, **limit)[0]
    source.check_size(row_size * len(table))
    return _without_empty_text(table)


def _check_batches(source: Source, batches: Iterable[Any]) -> None:
    """A text that is stored once can unpack to any size, so it is measured a little at a time."""
    total = 0
    for batch in batches:
        total += batch.nbytes
        source.check_size(total)


def read_parquet(source: Source) -> pd.DataFrame:
    require("pyarrow", "files", "Reading Parquet")
    with import_module("pyarrow.parquet").ParquetFile(source.path) as file:
        about = file.metadata
        source.check_size(8 * about.num_rows * about.num_columns)
        source.check_size(
            sum(about.row_group(j).total_byte_size for j in range(about.num_row_groups))
        )
        if any(c.physical_type == "BYTE_ARRAY" or c.max_repetition_level for c in file.schema):
            _check_batches(source, file.iter_batches(batch_size=1024))
    return pd.read_parquet(source.path)


def read_feather(source: Source) -> pd.DataFrame:
    require("pyarrow", "files", "Reading Feather")
    if source.head(4) != b"FEA1":  # the first version is never compressed
        table = import_module("pyarrow.dataset").dataset(source.path, format="feather")
        source.check_size(8 * table.count_rows() * len(table.schema))
        with import_module("pyarrow.ipc").open_file(source.path) as file:
            _check_batches(source, map(file.get_batch, range(file.num_record_batches)))
    return pd.read_feather(source.path)
