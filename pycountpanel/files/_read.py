"""One reader for the tables that researchers have."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import pandas as pd

from pycountpanel._errors import CountPanelError, DataError, DataWarning, check_choice, warn
from pycountpanel.files import _binary as binary
from pycountpanel.files._cells import convert, trim
from pycountpanel.files._text import BinaryFileError, header_position, is_footnote, read_cells

Content = TypeVar("Content")
_BY_CONTENT = {
    b"<stata_dta>": "Stata",
    b"PAR1": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "old Excel",
}
_BY_SUFFIX = {".dta": "Stata", ".parquet": "Parquet", ".xlsx": "Excel"}
_BY_SUFFIX |= dict.fromkeys((".rds", ".rda", ".rdata"), "R data")
_TYPED = {"Stata": binary.read_stata, "Parquet": binary.read_parquet, "R data": binary.read_r}
_EXCEL_ENGINES = {"Excel": "openpyxl", "old Excel": "xlrd"}
SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".xls", *_BY_SUFFIX, ".dat")


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    date_format: str | None = None,
    sheet: str | None = None,
    max_gb: float = 1.0,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, Excel, Parquet or R data file.

    The options are needed only where an error asks for one.

    sep, decimal, encoding: of a text file.
    header_row: the row of column names, counted from 1; 0 if there is none.
    date_format: such as "%d/%m/%Y", for dates whose day and month cannot be told apart.
    sheet: an Excel sheet, or a data frame in an R workspace.
    max_gb: larger files are refused.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"{file} is not a file." if file.exists() else f"{file} does not exist.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    _check_size(file, file.stat().st_size, max_gb)
    with open(file, "rb") as opened:
        head = opened.read(16)
    kind = next((kind for mark, kind in _BY_CONTENT.items() if head.startswith(mark)), None)
    kind = kind or _BY_SUFFIX.get(file.suffix.lower())
    if kind in _TYPED:
        return _guarded(file, kind, lambda: _TYPED[kind](file, sheet))
    if kind is None:
        names, cells, sep = _read_text(file, sep, encoding, header_row)
    else:
        names, cells = _read_excel(file, kind, sheet, header_row, max_gb)
    names, cells = _tidy([trim(name) for name in names], cells, file)
    columns = [cells[label] for label in cells]
    columns = convert(
        names, columns, decimal=decimal, assume_point=sep != ";", date_format=date_format
    )
    return pd.concat(columns, axis=1).set_axis(names, axis=1)


def _check_size(file: Path, size: int, max_gb: float) -> None:
    if size == 0:
        raise DataError(f"{file} is empty.")
    if size > max_gb * 1e9:
        raise DataError(
            f"{file} holds {size / 1e9:.3g} GB, and the limit is {max_gb:g} GB. Keep only the "
            "columns you need, or raise it with --max-gb (in Python, max_gb=)."
        )


def _guarded(file: Path, kind: str, read: Callable[[], Content]) -> Content:
    try:
        return read()
    except CountPanelError:
        raise
    except Exception as error:  # each library has errors of its own for damaged input
        reason = str(error).partition("\n")[0][:200] or type(error).__name__
        raise DataError(f"{file} is truncated, damaged or not a {kind} file ({reason}).") from None


def _read_text(
    file: Path, sep: str | None, encoding: str | None, header_row: int | None
) -> tuple[list[str], pd.DataFrame, str]:
    try:
        return read_cells(file, sep, encoding, header_row)
    except BinaryFileError as error:
        if file.suffix.lower() not in (".dat", ".dht", ".fmt"):
            raise DataError(f"{error} Unpack it first if it is compressed.") from None
        raise DataError(
            f"{file} looks like a binary Gauss data set, which cannot be read. Export "
            "it from Gauss "
            f'as CSV with its column names, and keep its name: saved(loadd("{file.name}"), '
            f'"{file.stem}.csv", getHeaders("{file.name}"));'
        ) from None


def _read_excel(
    file: Path, kind: str, sheet: str | None, header_row: int | None, max_gb: float
) -> tuple[list[str], pd.DataFrame]:
    if kind == "Excel":
        _check_size(file, _guarded(file, kind, lambda: binary.unpacked_size(file)), max_gb)
    grid = _guarded(file, kind, lambda: binary.read_excel_cells(file, sheet, _EXCEL_ENGINES[kind]))
    cells = grid.apply(lambda column: column.map(binary.excel_text))
    at = header_position(cells.head(200).to_numpy().tolist(), header_row, file)
    return list(cells.iloc[at]) if at >= 0 else [""] * cells.shape[1], cells.iloc[at + 1 :]


def _tidy(names: list[str], cells: pd.DataFrame, file: Path) -> tuple[list[str], pd.DataFrame]:
    """Remove empty rows and columns, repeated headers, and totals or notes below the table."""
    stripped = cells.fillna("").apply(lambda column: column.str.strip())
    filled = stripped != ""
    keep = filled.any(axis=1) & ~(stripped == names).all(axis=1)
    for label in reversed(keep.index[keep][-5:]):
        row = [cell for cell, name in zip(stripped.loc[label], names) if cell or name]
        # A firm may be called Total, but then it has other rows.
        if len(row) < 2 or not is_footnote(row) or (stripped == row[0]).to_numpy().sum() > 1:
            break
        warn(f"The row {row[0][:40]!r} at the end of {file.name} was passed over.", DataWarning)
        keep[label] = False
    if not keep.any():
        raise DataError(f"{file} has a header but no rows.")
    used = [j for j, name in enumerate(names) if name or filled.iloc[:, j].any()]
    return [names[j] or f"column{j + 1}" for j in used], stripped[keep].iloc[:, used]
