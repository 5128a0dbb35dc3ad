"""Clean delimited text, read by pyarrow in blocks. Anything irregular is left to `_text`."""

import codecs
import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError
from pycountpanel._types import Mask
from pycountpanel.files._cells import Cells, Rules, UnsettledMarkError, convert, decimal_marks, trim
from pycountpanel.files._encoding import is_binary, with_plain_line_ends
from pycountpanel.files._notes import LAST_ROWS, MARKS_TOTALS, is_footnote, opens_notes
from pycountpanel.files._source import Source
from pycountpanel.files._text import ESCAPED_QUOTE, Dialect, find_dialect, records

_HEAD, _TAIL, _BLOCK, _SAMPLE_ROWS = 1 << 17, 1 << 14, 1 << 20, 1000


def _blocks(source: Source, dialect: Dialect, wanted: Sequence[int]) -> Iterator[list[Any]]:
    pa, csv = import_module("pyarrow"), import_module("pyarrow.csv")
    names = [str(j) for j in range(len(dialect.names))]
    size = max(_BLOCK, 8192 * len(names))
    with (
        pa.OSFile(str(source.path)) as file,
        csv.open_csv(
            file,
            csv.ReadOptions(
                use_threads=False,
                block_size=size,
                skip_rows=dialect.header_line,
                column_names=names,
            ),
            csv.ParseOptions(delimiter=dialect.sep),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[j] for j in wanted],
            ),
        ) as reader,
        ThreadPoolExecutor(1) as parser,
    ):
        # The next block is parsed while the caller converts this one.
        blocks = iter(reader)
        coming = parser.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = parser.submit(next, blocks, None)
            yield block.columns


def _ends_cleanly(source: Source, sep: str) -> bool:
    with open(source.path, "rb") as file:
        file.seek(max(source.path.stat().st_size - _TAIL, 0))
        lines = file.read().decode(errors="ignore").rstrip().splitlines()
    if any(opens_notes(line.replace('"', "").split(sep)) for line in lines):
        return False
    last = lines[-LAST_ROWS:]
    rows = [row for _, row in records("\n".join(last), sep) if row]
    return not any(map(is_footnote, rows)) and all(line.count('"') % 2 == 0 for line in last)


def _sample(source: Source, rules: Rules) -> tuple[Dialect, list[list[str]], int] | None:
    """The dialect, the first rows and an estimate of their number, if the file looks clean."""
    head, size = source.head(_HEAD), source.path.stat().st_size
    if rules.encoding not in (None, "utf-8", "utf8") or size <= _HEAD or not find_spec("pyarrow"):
        return None
    try:
        text = with_plain_line_ends(codecs.getincrementaldecoder("utf-8")().decode(head))
        text = text.rpartition("\n")[0]
        dialect = find_dialect(text, source, rules.sep, rules.header_row)
    except (UnicodeError, DataError):
        return None
    sep, width = dialect.sep, len(dialect.names)
    below = (row for line, row in records(text, sep) if line > dialect.header_line and row)
    rows = list(itertools.islice(below, _SAMPLE_ROWS))
    plain = sep != " " and sep.isascii() and f'{sep} "' not in text and not is_binary(text)
    plain = plain and width > 1 and trim(dialect.names[0]) != MARKS_TOTALS
    plain = plain and ESCAPED_QUOTE not in text
    if plain and rows and all(len(row) == width for row in rows):
        count = int(1.05 * text.count("\n") * size / len(head))
        return (dialect, rows, count) if _ends_cleanly(source, sep) else None
    return None


def _collect(
    blocks: Iterator[list[Any]], numbers: dict[int, Any], texts: dict[int, list[Any]]
) -> dict[int, Any]:
    """Add each block to its columns, and return those of `numbers` that stayed plain."""

    def add(places: list[int], block: list[Any]) -> list[int]:
        return [j for j in places if numbers[j].add(block[j])]

    plain = list(numbers)
    with ThreadPoolExecutor(1) as second:
        for block in blocks:
            half = second.submit(add, plain[1::2], block)
            for j, parts in texts.items():
                parts.append(block[j].dictionary_encode())
            plain = sorted(add(plain[::2], block) + half.result())
    return {j: numbers[j] for j in plain}


def _has_blank_rows(names: list[str], columns: list[Cells], done: dict[int, pd.Series]) -> bool:
    """Or a blank column without a name."""

    def blank(j: int) -> Mask:
        return done[j].isna().to_numpy() if j in done else columns[j].blank

    if any(blank(j).all() for j, name in enumerate(names) if not name):
        return True
    has_whole_column = any(values.dtype.kind == "i" for values in done.values())
    return not has_whole_column and np.logical_and.reduce([*map(blank, range(len(names)))]).any()


def read_in_bulk(source: Source, rules: Rules) -> pd.DataFrame | None:
    """None if the file is small, irregular, or pyarrow is not installed."""
    if (found := _sample(source, rules)) is None:
        return None
    from pycountpanel.files._plain_numbers import PlainNumbers

    dialect, rows, count = found
    pa, names = import_module("pyarrow"), [trim(name) for name in dialect.names]
    columns = [Cells(name, pd.Series(cells)) for name, cells in zip(names, zip(*rows))]
    marks = decimal_marks(columns, rules, dialect.sep, strict=False)
    numbers = {
        j: PlainNumbers(mark if column.shows_a_mark else None, count)
        for j, (column, mark) in enumerate(zip(columns, marks))
        if mark
    }
    texts: dict[int, list[Any]] = {j: [] for j in range(len(names)) if j not in numbers}
    try:
        numbers = _collect(_blocks(source, dialect, range(len(names))), numbers, texts)
        doubtful = [j for j in range(len(names)) if j not in numbers and j not in texts]
        for block in _blocks(source, dialect, doubtful) if doubtful else ():
            for j, cells in zip(doubtful, block):
                texts.setdefault(j, []).append(cells.dictionary_encode())
    except pa.ArrowInvalid:
        return None
    for j in list(texts):
        whole = pa.chunked_array(texts.pop(j)).combine_chunks()
        columns[j] = Cells.of_codes(
            names[j], whole.indices.to_numpy(), whole.dictionary.to_pandas()
        )
        if columns[j].is_irregular:
            return None
    # A late cell can settle the decimal mark for the columns that are converted already.
    settled = decimal_marks(columns, rules, dialect.sep, strict=False)
    if any(settled[j] != marks[j] and columns[j].shows_a_mark for j in numbers):
        return None
    done = {j: one.series() for j, one in numbers.items()}
    if _has_blank_rows(names, columns, done):
        return None
    try:
        converted = convert(columns, rules, dialect.sep, done)
    except UnsettledMarkError:
        if any(columns[j].shows_a_mark for j in done):
            return None  # a late cell of such a column may settle it
        raise
    table = pd.DataFrame(dict(enumerate(converted)), copy=False)
    return table.set_axis([name or f"column{j + 1}" for j, name in enumerate(names)], axis=1)
