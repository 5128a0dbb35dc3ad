"""Workbooks. Only the cells that hold something are read, so a far one costs nothing."""

import datetime
import io
from collections.abc import Iterator
from importlib import import_module
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataWarning, listing, warn
from pycountpanel._extras import require
from pycountpanel.files._layout import SAMPLE_ROWS, header_position
from pycountpanel.files._sheet_cells import stored_text
from pycountpanel.files._source import Source

# A row, a column, both from 1, and the text; and the first and last row of a merged column.
_Cell = tuple[int, int, str]
_Merge = tuple[int, int, int]


def _text(value: Any) -> str:
    if isinstance(value, float):
        return stored_text(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def _new_cells(
    sheet: Any, merges: list[_Merge], uncalculated: list[str] | None = None
) -> Iterator[_Cell]:
    # The public rows are padded out to the sheet's far corner, and say nothing of merged cells.
    book, make = sheet.parent, import_module("openpyxl.worksheet._reader").WorkSheetParser
    with sheet._get_source() as file:
        parser = make(
            file,
            sheet._shared_strings,
            True,
            book.epoch,
            book._date_formats,
            book._timedelta_formats,
        )
        parse_cell = parser.parse_cell

        def noting_formulas(element: Any) -> Any:
            cell = parse_cell(element)
            # A formula whose result is an empty text has the type "str".
            is_empty = cell["value"] is None and element.get("t") != "str"
            if is_empty and uncalculated is not None and element.find("{*}f") is not None:
                uncalculated.append(element.get("r") or f"row {cell['row']}")
            return cell

        parser.parse_cell = noting_formulas
        for _, row in parser.parse():
            for cell in row:
                if cell["value"] not in (None, "") and cell["data_type"] != "e":
                    yield cell["row"], cell["column"], _text(cell["value"])
    ranges = parser.merged_cells.mergeCell if parser.merged_cells else ()
    merges += [(one.min_row, one.max_row, one.min_col) for one in ranges]


def _old_cells(sheet: Any, merges: list[_Merge]) -> Iterator[_Cell]:
    xlrd = import_module("xlrd")
    for row in range(sheet.nrows):
        for column, cell in enumerate(sheet.row(row), 1):
            value = cell.value
            if cell.ctype == xlrd.XL_CELL_DATE:
                value = xlrd.xldate_as_datetime(value, sheet.book.datemode)
            if value != "" and cell.ctype != xlrd.XL_CELL_ERROR:
                yield row + 1, column, _text(value)
    merges += [(top + 1, bottom, left + 1) for top, bottom, left, _ in sheet.merged_cells]


def _grid(source: Source, encoding: str | None) -> pd.DataFrame:
    """Labelled by the sheet's own row and column numbers, without those that are empty."""
    merges: list[_Merge] = []
    uncalculated: list[str] = []
    cells_of: Any
    with open(source.path, "rb") as file:
        if source.kind == "Excel":
            openpyxl = require("openpyxl", "files", "Reading Excel")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets, cells_of = {sheet.title: sheet for sheet in book.worksheets}, _new_cells
        else:
            xlrd = require("xlrd", "files", "Reading Excel")
            book = xlrd.open_workbook(
                file_contents=file.read(),
                formatting_info=True,
                ragged_rows=True,
                logfile=io.StringIO(),
                encoding_override=encoding,
            )
            sheets, cells_of = {sheet.name: sheet for sheet in book.sheets()}, _old_cells
        filled = {name: one for name, one in sheets.items() if any(islice(cells_of(one, []), 1))}
        more = [uncalculated] if source.kind == "Excel" else []
        rows, columns, texts = zip(*cells_of(source.choose(filled, "sheet"), merges, *more))
    if uncalculated:
        warn(
            f"{source.given.name} has formulas that were never calculated, in "
            f"{listing(uncalculated, 3)}. They are read as missing. Open and save it in a "
            "spreadsheet program first.",
            DataWarning,
        )
    source.check_size(sum(map(len, texts)))
    (row_labels, i), (column_labels, j) = (
        np.unique(v, return_inverse=True) for v in (rows, columns)
    )
    source.check_size(8 * len(row_labels) * len(column_labels))
    grid = np.full((len(row_labels), len(column_labels)), "", dtype=object)
    grid[i, j] = texts
    for top, bottom, left in merges:
        first, last = np.searchsorted(row_labels, [top, bottom + 1])
        if first < last and row_labels[first] == top and left in column_labels:
            at = np.searchsorted(column_labels, left)
            grid[first:last, at] = grid[first, at]
    return pd.DataFrame(grid, row_labels, column_labels, dtype=object)


def read_sheet(
    source: Source, header_row: int | None, encoding: str | None
) -> tuple[list[str], pd.DataFrame]:
    """The header's names, and the cells below it as text."""
    with source.read_as(str(source.kind)):
        grid = _grid(source, encoding)
    rows = grid.index.to_numpy()
    if header_row:
        header_row = int(np.searchsorted(rows, header_row)) + 1 if header_row in rows else -1
    at = header_position(
        grid.head(SAMPLE_ROWS + (header_row or 0)).to_numpy().tolist(), header_row, source
    )
    if at < 0:
        return [""] * grid.shape[1], grid
    names, cells = grid.iloc[at].to_numpy(), grid.iloc[at + 1 :]
    stray = (cells.loc[:, names != ""] == "").all(axis=1)
    if stray.any() and not stray.all():
        warn(
            f"Row {stray.idxmax()} of {source.given.name} has cells outside the table only, and "
            f"was passed over ({stray.sum():,} in all).",
            DataWarning,
        )
        cells = cells[~stray]
    return list(names), cells
