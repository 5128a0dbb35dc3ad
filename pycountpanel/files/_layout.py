"""Find a table's header among rows of text."""

import re
from collections.abc import Sequence

import pandas as pd

from pycountpanel._errors import DataError
from pycountpanel.files._cells import is_missing, looks_like_data, trim
from pycountpanel.files._source import Source

SAMPLE_ROWS = 200
Rows = Sequence[Sequence[str]]


def count_filled(row: Sequence[str]) -> int:
    return sum(bool(trim(cell)) for cell in row)


def find_header(rows: Rows) -> int | None:
    """The row of names: the last wide row of text before the data begin."""
    widest = max(map(count_filled, rows), default=0)
    header = None
    for number, row in enumerate(rows):
        cells = [cell for cell in map(trim, row) if cell]
        if not cells or len(cells) < max(min(2, widest), widest / 2) or cells[0].startswith("#"):
            continue
        if any(map(looks_like_data, cells)):
            wider = header is None or len(cells) > count_filled(rows[header])
            if wider and _names_with_numbers(row, rows[number + 1 :], len(cells) + 1 >= widest):
                return number
            # A title may hold a year, but it does not fill the table's width.
            if header is not None or len(cells) == widest:
                return header
        elif header is None or len(cells) > count_filled(rows[header]):
            header = number
    return header


def _names_with_numbers(row: Sequence[str], below: Rows, spans_table: bool) -> bool:
    """Whether its numbers are a run of years, or it has a word above a column of numbers."""
    cells = [trim(cell) for cell in row]
    numbers = [cell for cell in cells if cell and looks_like_data(cell)]
    if not below or not spans_table or len(set(numbers)) < len(numbers):
        return False
    if not all(number.isdecimal() for number in numbers):
        return False
    if len(numbers) > 1 and all(re.fullmatch(r"(1[89]|20)\d\d(\d\d)?", n) for n in numbers):
        return sorted(numbers) in (numbers, numbers[::-1])
    for place, cell in enumerate(cells):
        column = [trim(one[place]) for one in below if place < len(one)]
        present = [one for one in column if not is_missing(one)]
        is_word = not (looks_like_data(cell) or is_missing(cell))
        if is_word and present and all(map(looks_like_data, present)):
            return count_filled(row) >= count_filled(below[0])
    return False


def header_position(rows: Rows, header_row: int | None, source: Source) -> int:
    """The header's place in `rows`, or -1 when `header_row` is 0 for a file without one."""
    at = find_header(rows) if header_row is None else header_row - 1
    if at is None or not -1 <= at < len(rows):
        raise DataError(
            f"No row of column names was found in {source}. Give its number with --header-row, or "
            "the separator with --sep (in Python, header_row= and sep=)."
        )
    return at


def with_eurostat_keys(table: pd.DataFrame) -> pd.DataFrame:
    r"""Eurostat joins its keys in one column, under a name such as freq,geo\TIME_PERIOD."""
    joined = re.fullmatch(r"(\w+(?:,\w+)+)\\\w+", str(table.columns[0]))
    if joined is None:
        return table
    keys, names = table.iloc[:, 0].astype(str).str.split(",", expand=True), joined[1].split(",")
    if keys.shape[1] != len(names):
        return table
    return pd.concat([keys.set_axis(names, axis=1), table.iloc[:, 1:]], axis=1)
