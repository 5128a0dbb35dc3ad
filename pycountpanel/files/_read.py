"""One reader for the tables that researchers have."""

import codecs
import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pycountpanel._errors import (
    DataError,
    DataWarning,
    SpecificationError,
    check_choice,
    check_count,
    warn,
)
from pycountpanel.files import _binary as binary
from pycountpanel.files._bulk import read_in_bulk
from pycountpanel.files._cells import Cells, Rules, convert, trim
from pycountpanel.files._encoding import BinaryFileError, decode
from pycountpanel.files._excel import read_sheet
from pycountpanel.files._layout import with_eurostat_keys
from pycountpanel.files._notes import tidy
from pycountpanel.files._r_data import read_r
from pycountpanel.files._sheet_cells import SheetCells
from pycountpanel.files._source import BY_SUFFIX, Source, unpacked
from pycountpanel.files._stata import read_stata
from pycountpanel.files._text import find_dialect, read_cells, with_doubled_quotes
from pycountpanel.specs._models import as_names, check_names

_TYPED = {
    "Stata": read_stata,
    "Parquet": binary.read_parquet,
    "Feather": binary.read_feather,
    "R data": read_r,
    **dict.fromkeys(("SPSS", "SAS", "SAS transport"), binary.read_spss_or_sas),
}
SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".xls", *BY_SUFFIX, ".dat")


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
    text: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a text, Excel, Stata, SPSS, SAS, Parquet, Feather or R data file, compressed or not.

    The options are needed only where a message asks for one.

    sep, decimal: of a text file.
    encoding: of the text in any file that is not Unicode.
    header_row: the row of column names, counted from 1; 0 if there is none.
    date_format: such as "%d/%m/%Y", for dates whose day and month cannot be told apart.
    sheet: an Excel sheet, a data frame in an R workspace, or a file in a zip archive.
    max_gb: a file that unpacks to more is refused.
    text: columns to keep as they are written, such as codes. Only their empty cells are missing.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"{file} is not a file." if file.exists() else f"{file} does not exist.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if header_row is not None:
        check_count("header_row", header_row)
    check_names("text", text)
    rules = Rules(sep, decimal, encoding, header_row, date_format, as_names(text))
    with unpacked(Source(file, file, file.suffix.lower(), sheet, max_gb)) as source:
        if (kind := source.kind) is None:
            table = read_in_bulk(source, rules)
            return with_eurostat_keys(_read_text(source, rules) if table is None else table)
        if encoding is not None:
            _check_encoding(encoding, kind)
        if kind not in _TYPED:
            return _table(*read_sheet(source, header_row, encoding), source, rules, None)
        if rules.text:
            raise SpecificationError(f"text= does not apply to a {kind} file, which has its types.")
        with source.read_as(kind):
            return _TYPED[kind](source, encoding)


def _check_encoding(encoding: str, kind: str) -> None:
    try:
        is_unicode = codecs.lookup(encoding).name == "utf-8"
    except LookupError:
        raise DataError(f"The encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    if kind in ("Excel", "Parquet", "Feather") and not is_unicode:
        warn(f"The {kind} format is always Unicode, so {encoding} was not used.", DataWarning)


def _table(
    names: list[str], cells: pd.DataFrame, source: Source, rules: Rules, sep: str | None
) -> pd.DataFrame:
    names, cells = tidy([trim(name) for name in names], cells, source)
    kind = SheetCells if sep is None else Cells
    columns = [kind(name, cells[label]) for name, label in zip(names, cells)]
    return pd.concat(convert(columns, rules, sep, {}), axis=1).set_axis(names, axis=1)


def _read_text(source: Source, rules: Rules) -> pd.DataFrame:
    try:
        text = with_doubled_quotes(decode(source.path, rules.encoding, source.given))
    except BinaryFileError:
        if source.suffix not in (".dat", ".dht", ".fmt"):
            raise
        name, stem = source.given.name, source.given.stem
        raise DataError(
            f"{source} looks like a binary Gauss data set, which cannot be read. Export it from "
            f'Gauss as CSV with its column names, and keep its name: saved(loadd("{name}"), '
            f'"{stem}.csv", getHeaders("{name}"));'
        ) from None
    dialect = find_dialect(text, source, rules.sep, rules.header_row)
    return _table(*read_cells(text, dialect, source), source, rules, dialect.sep)
