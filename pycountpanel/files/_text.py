"""Delimited text: find its encoding, separator and header, and check that it is whole."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from pycountpanel._errors import DataError, DataWarning, warn
from pycountpanel.files._cells import looks_like_data, trim

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE_LINES = 200


class BinaryFileError(DataError):
    pass


def decode(path: Path, encoding: str | None) -> str:
    with open(path, "rb") as file:
        head = file.read(4096)
    guess = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    for zeros, name in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if guess is None and zeros.count(0) > 0.9 * len(zeros):
            guess = name
    try:
        chosen = encoding or guess or "utf-8"
        _refuse_binary(path, head.decode(chosen, errors="ignore"))
        content = path.read_bytes()
        text = content.decode(chosen)
    except LookupError:
        raise DataError(f"The encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError:
        if encoding or guess:
            raise DataError(
                f"{path} is not valid {encoding or guess}: it is truncated, or in another "
                "encoding (--encoding)."
            ) from None
        # Distinct bytes stay distinct, so the estimates do not depend on this guess.
        text = content.decode("latin-1").translate(_WINDOWS)
        warn(
            f"{path.name} is not UTF-8, and was read as Windows-1252. If its names look wrong, "
            "give --encoding (in Python, encoding=).",
            DataWarning,
        )
    _refuse_binary(path, text)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


_WINDOWS = {j: bytes([j]).decode("cp1252", errors="ignore") or chr(j) for j in range(128, 160)}


def _refuse_binary(path: Path, text: str) -> None:
    if _CONTROL.search(text):
        raise BinaryFileError(
            f"{path} is a binary file of no kind that can be read. Use CSV, Stata, Excel, Parquet "
            "or R data."
        )


def _rows(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its last line."""
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _filled(row: Sequence[str]) -> int:
    return sum(bool(trim(cell)) for cell in row)


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """The row of names: the last wide row of text before the data begin."""
    widest = max(map(_filled, rows), default=0)
    header = None
    for number, row in enumerate(rows):
        cells = [cell for cell in map(trim, row) if cell]
        if (
            len(cells) < min(2, widest)
            or 2 * len(cells) < widest
            or not cells
            or cells[0].startswith("#")
        ):
            continue
        if any(map(looks_like_data, cells)):
            # A title may hold a year, but it does not fill the table's width.
            if header is not None or len(cells) == widest:
                return header
        elif header is None or len(cells) > _filled(rows[header]):
            header = number
    return header


def _find_separator(text: str, headed: bool) -> str:
    """The first separator that splits most lines, and the header, into the same number of cells."""
    fallback = None
    for sep in "\t;|, ":
        if sep == " " and fallback:
            break
        try:
            rows = [row for _, row in itertools.islice(_rows(text, sep), _SAMPLE_LINES)]
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if _filled(row))
        width, lines = widths.most_common(1)[0] if widths else (0, 0)
        if width > 1 and 2 * lines >= widths.total():
            if not headed or find_header(rows) is not None:
                return sep
            fallback = fallback or sep
    return fallback or ","


def is_footnote(row: Sequence[str]) -> bool:
    first = trim(row[0])
    lone_text = _filled(row) == 1 and (
        first.startswith("#") or bool(re.search(r"[^\W\d]+:? ", first))
    )
    return lone_text or first.lower().rstrip(":") in ("total", "totals", "sum", "grand total")


def read_cells(
    path: Path, sep: str | None, encoding: str | None, header_row: int | None
) -> tuple[list[str], pd.DataFrame, str]:
    """The header's names, the cells below it as text, and the separator."""
    text, skipped = decode(path, encoding), 0
    if declared := re.match(r'"?sep=(.)"?\n', text):
        sep, text, skipped = sep or declared[1], text[declared.end() :], 1
    if not text.strip():
        raise DataError(f"{path} is empty.")
    sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(sep or "", sep)
    sep = sep or _find_separator(text[:2_000_000], header_row != 0)
    if len(sep) != 1:
        raise DataError(f"The separator must be one character, not {sep!r}.")
    if sep == " ":
        text = re.sub(r"(?m)[ \t]+$", "", text)
    try:
        sample = list(itertools.islice(_rows(text, sep), _SAMPLE_LINES))
        at = header_position([row for _, row in sample], header_row and header_row - skipped, path)
        first_line, names = (0, []) if at < 0 else sample[at]
        width, notes = _check_widths(text, sep, first_line, len(names), path, skipped)
    except csv.Error as error:
        raise DataError(f"{path} is not a readable table: {error}.") from None
    body = "\n".join(
        line for j, line in enumerate(text.split("\n"), 1) if j > first_line and j not in notes
    )
    try:
        cells = pd.read_csv(
            io.StringIO(body),
            sep=sep,
            header=None,
            names=range(width),
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        raise DataError(f"{path} is truncated or damaged: {str(error).strip()}") from None
    # R's write.table gives its row names no header.
    unnamed_rows = len(names) == width - 1 and (cells[width - 1] != "").any()
    unnamed_rows = unnamed_rows and cells[0].is_unique
    names = ["rownames", *names] if names and unnamed_rows else names
    if names and len(names) < width and (cells.iloc[:, len(names) :] != "").any(axis=None):
        raise DataError(f"{path} has {len(names)} names in its header, but rows of {width} cells.")
    return names + [""] * (width - len(names)), cells, sep


def header_position(rows: Sequence[Sequence[str]], header_row: int | None, path: Path) -> int:
    """The header's place in `rows`, or -1 when `header_row` is 0 for a file without one."""
    at = find_header(rows) if header_row is None else header_row - 1
    if at is None or not -1 <= at < len(rows):
        raise DataError(
            f"No row of column names was found in {path}. Give its number with "
            "--header-row, or the "
            "separator with --sep (in Python, header_row= and sep=)."
        )
    return at


def _check_widths(
    text: str, sep: str, header_line: int, n_names: int, path: Path, skipped: int
) -> tuple[int, set[int]]:
    """The widest row's cells, and the lines to pass over. pandas would pad a cut row silently."""
    width, usual, notes = n_names, 0, set()
    for line, row in _rows(text, sep):
        if line <= header_line or len(row) == usual:
            continue
        if not _filled(row):
            notes.add(line)
        elif _filled(row) == 1 and n_names > 1 and is_footnote(row):
            notes.add(line)
            warn(
                f"Line {line + skipped} of {path.name} was passed over: {row[0][:40]!r}.",
                DataWarning,
            )
        elif not usual and (len(row) >= n_names - 1):
            usual, width = len(row), max(width, len(row))
        elif len(row) > usual > 0 and not _filled(row[usual:]):
            width = max(width, len(row))
        else:
            raise DataError(
                f"Line {line + skipped} of {path} has {len(row)} cells where "
                f"{usual or n_names} are "
                f"expected. The file is truncated, or {sep!r} is not its separator (--sep), or a "
                "value holds that character without quotes."
            )
    if not usual:
        raise DataError(f"{path} has a header but no rows.")
    return width, notes
