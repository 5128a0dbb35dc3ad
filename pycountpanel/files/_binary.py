"""Stata, Excel, Parquet and R data files, each through its established library."""

import datetime
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, listing, suggestion
from pycountpanel._extras import require


def _choose(tables: Mapping[str, Any], wanted: str | None, path: Path, what: str) -> Any:
    if not tables:
        raise DataError(f"{path} holds no {what} with data.")
    if wanted is None and len(tables) > 1:
        raise DataError(
            f"{path} holds several {what}s ({listing(tables)}). Choose one with --sheet "
            "(in Python, sheet=)."
        )
    if wanted is not None and wanted not in tables:
        raise DataError(f"{path} has no {what} {wanted!r}. {suggestion(wanted, tables)}")
    return tables[wanted or next(iter(tables))]


def read_stata(path: Path, _: str | None) -> pd.DataFrame:
    """Value labels are left off, so that a labelled count or year stays a number."""
    with open(path, "rb") as file:
        tagged = file.read(11) == b"<stata_dta>"
        file.seek(max(path.stat().st_size - 12, 0))
        if tagged and file.read() != b"</stata_dta>":
            raise ValueError("its closing tag is missing")
    table = pd.read_stata(path, convert_categoricals=False)
    for name, column in table.items():
        if column.dtype.kind == "M" and column.dropna().dt.is_year_start.all():
            table[name] = column.dt.year  # the format %ty
        elif column.dtype.kind not in "biufM":
            table[name] = column.where(column != "")
    return table


def read_parquet(path: Path, _: str | None) -> pd.DataFrame:
    require("pyarrow", "files", "Reading Parquet")
    return pd.read_parquet(path)


def read_r(path: Path, name: str | None) -> pd.DataFrame:
    rdata = require("rdata", "files", "Reading R data")

    def time_in(unit: str) -> Callable[[Any, Any], Any]:
        def construct(values: Any, _: Any) -> Any:
            numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
            return pd.to_datetime(
                np.where(np.isnan(numbers), np.nan, numbers), unit=unit
            ).to_numpy()

        return construct

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": time_in("D"), "POSIXct": time_in("s")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns of each class that it reads as the parent class
        content = rdata.conversion.convert(rdata.parser.parse_file(path), classes)
    objects = content if isinstance(content, dict) else {name or "": content}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    return _choose(frames, name, path, "data frame").rename(columns=str).reset_index(drop=True)


def unpacked_size(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def read_excel_cells(path: Path, sheet: str | None, engine: str) -> pd.DataFrame:
    """A sheet's cells as they are: numbers, dates or text, with "" where empty."""
    require(engine, "files", "Reading Excel")
    with open(path, "rb") as file, pd.ExcelFile(file, engine=engine) as book:
        filled = {
            name: name
            for name in book.sheet_names
            if not pd.read_excel(book, name, header=None, nrows=200).empty
        }
        return pd.read_excel(
            book, _choose(filled, sheet, path, "sheet"), header=None, dtype=object, na_filter=False
        )


def excel_text(cell: Any) -> str:
    if isinstance(cell, float):
        # With an exponent, 1.234 cannot be mistaken for a thousand.
        return "" if np.isnan(cell) else f"{cell:.17e}"
    return (
        cell.isoformat(" ").removesuffix(" 00:00:00")
        if isinstance(cell, datetime.datetime)
        else str(cell)
    )
