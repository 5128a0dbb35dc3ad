"""Delimited text of any shape: find its separator and header, and check that it is whole."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from pycountpanel._errors import DataError, DataWarning, warn
from pycountpanel.files._cells import looks_like_data, trim
from pycountpanel.files._layout import SAMPLE_ROWS, count_filled, find_header, header_position
from pycountpanel.files._notes import are_notes, is_footnote, opens_notes, rows_above_notes
from pycountpanel.files._source import Source

SAMPLE_SIZE = 1_000_000
# As write.table begins. Its decimal commas could pass for separators.
_R_HEADER = re.compile(r'"[^"\n]*"(?: "[^"\n]*")+\n(?:"[^"\n]*"|[^\s"]+) ')
ESCAPED_QUOTE = '\\"'
# A line whose quotes enclose whole cells, and are doubled inside them.
_WELL_QUOTED = re.compile(r'(?:[^"]|(?<![^\t;|, ])"(?:[^"]|"")*"(?![^\t;|, ]))*')


@dataclass(frozen=True)
class Dialect:
    sep: str
    # The header's last line, from 1, and its cells; 0 and none without a header.
    header_line: int
    names: list[str]


def with_doubled_quotes(text: str) -> str:
    """R's write.table puts a backslash before a quote in a cell, but a path may end in one too."""

    def doubled(line: str) -> str:
        if not 0 <= line.find('"') < line.find(ESCAPED_QUOTE) or _WELL_QUOTED.fullmatch(line):
            return line
        mended = line.replace(ESCAPED_QUOTE, '""')
        return mended if _WELL_QUOTED.fullmatch(mended) else line

    return "\n".join(map(doubled, text.split("\n"))) if ESCAPED_QUOTE in text else text


def records(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its last line."""
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _find_separator(text: str, headed: bool) -> str:
    """Of those that split most lines alike, one that leaves a header, and the most numbers."""
    if _R_HEADER.match(text):
        return " "
    merits: dict[str, tuple[bool, int]] = {}
    for sep in "\t;|, ":
        if sep == " " and merits:
            break
        rows = [row for _, row in itertools.islice(records(text, sep), SAMPLE_ROWS)]
        rows = rows[: rows_above_notes(rows, 2)]  # notes can outnumber a short table's rows
        widths = Counter(len(row) for row in rows if count_filled(row))
        width, lines = max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))
        if width > 1 and 2 * lines >= widths.total():
            cells = filter(None, map(trim, itertools.chain(*rows[-20:])))
            has_header = not headed or find_header(rows) is not None
            merits[sep] = has_header, sum(map(looks_like_data, cells))
    return max(merits, key=merits.__getitem__, default=",")


def _trimmed(text: str, sep: str) -> str:
    return "\n".join(line.rstrip(" \t") for line in text.split("\n")) if sep == " " else text


def find_dialect(text: str, source: Source, sep: str | None, header_row: int | None) -> Dialect:
    text = text[:SAMPLE_SIZE]
    if declared := re.match(r'"?sep=(.)"?\n', text):
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    if not text.strip():
        raise DataError(f"{source} is empty.")
    sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(sep or "", sep)
    sep = sep or _find_separator(text, header_row != 0)
    if len(sep) != 1 or sep in '"\r\n':
        raise DataError(f"The separator must be one character, not {sep!r}.")
    count = SAMPLE_ROWS + max(header_row or 0, 0)
    sample = list(itertools.islice(records(_trimmed(text, sep), sep), count))
    at = header_position([row for _, row in sample], header_row, source)
    return Dialect(sep, *((0, []) if at < 0 else sample[at]))


def read_cells(text: str, dialect: Dialect, source: Source) -> tuple[list[str], pd.DataFrame]:
    """The header's names, and the cells below it as text."""
    text, names = _trimmed(text, dialect.sep), dialect.names
    lines = text.split("\n")
    width, notes = _check_records(text, lines, dialect, source)
    kept = (line for j, line in enumerate(lines, 1) if j > dialect.header_line and j not in notes)
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(kept)),
            sep=dialect.sep,
            header=None,
            names=range(width),
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        raise DataError(f"{source} is truncated or damaged: {str(error).strip()}") from None
    # R's write.table gives its row names no header.
    unnamed_rows = len(names) == width - 1 and (cells[width - 1] != "").any()
    names = ["rownames", *names] if names and unnamed_rows and cells[0].is_unique else names
    if names and len(names) < width and (cells.iloc[:, len(names) :] != "").any(axis=None):
        raise DataError(
            f"{source} has {len(names)} names in its header, but rows of {width} cells."
        )
    return names + [""] * (width - len(names)), cells


def _rows_from(first: int, lines: list[str], sep: str) -> Iterator[list[str]]:
    return csv.reader((lines[j] for j in range(first - 1, len(lines))), delimiter=sep)


def _check_records(
    text: str, lines: list[str], dialect: Dialect, source: Source
) -> tuple[int, set[int]]:
    """The widest row's cells, and the lines to pass over. pandas would pad a cut row silently."""
    sep, n_names, above = dialect.sep, len(dialect.names), list[str]()
    width, usual, notes, last = n_names, 0, set[int](), 0
    for line, row in records(text, sep):
        first, last = last + 1, line
        if line <= dialect.header_line:
            continue
        if opens_notes(row) and are_notes(_rows_from(first, lines, sep), above):
            notes.update(range(first, len(lines) + 1))
            warn(
                f"The notes from line {first} of {source.given.name} were passed over.", DataWarning
            )
            break
        if line > first and all(one.count(sep) >= width - 1 > 0 for one in lines[first - 1 : line]):
            raise DataError(
                f"Line {first} of {source} opens a quote that it does not close, which would "
                f"swallow the rows down to line {line}. Remove that quote, or close it."
            )
        if len(row) == usual:
            above = row if any(row[1:]) else above
            continue
        if not count_filled(row):
            notes.add(line)
        elif count_filled(row) == 1 and n_names > 1 and is_footnote(row):
            notes.update(range(first, line + 1))
            warn(
                f"Line {line} of {source.given.name} was passed over: {row[0][:40]!r}.", DataWarning
            )
        elif not usual and (len(row) >= n_names - 1):
            usual, width, above = len(row), max(width, len(row)), row
        elif len(row) > usual > 0 and not count_filled(row[usual:]):
            width = max(width, len(row))
        else:
            raise DataError(
                f"Line {first} of {source} has {len(row)} cells where {usual or n_names} are "
                f"expected. The file is truncated, or {sep!r} is not its separator (--sep), or a "
                "value holds that character without quotes, or a quote is not closed."
            )
    if not usual:
        raise DataError(f"{source} has a header but no rows.")
    source.check_size(width * len(lines))
    return width, notes
