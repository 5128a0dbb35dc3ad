"""Pass over the rows of a table that are not data, such as notes and totals."""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, DataWarning, warn
from pycountpanel.files._cells import is_missing, looks_like_data, trim
from pycountpanel.files._layout import SAMPLE_ROWS, Rows, count_filled
from pycountpanel.files._source import Source

LAST_ROWS = 5
# The column in which CDC WONDER marks the totals that it puts among the rows.
MARKS_TOTALS = "Notes"
_NOTE = r"(?:foot)?notes?|sources?|caveats?"
_LABELLED_NOTE = re.compile(rf"\s*(?:{_NOTE})\s*:", re.I)
_NOTE_HEADING = re.compile(rf"\s*(?:{_NOTE})\s*(?::|$)", re.I)
_HEADING = re.compile(rf"[-=_*]{{3,}}|[^\W\d][\w ]*:|{_NOTE}", re.I)


def is_footnote(row: Sequence[str]) -> bool:
    first = trim(row[0])
    lone_text = count_filled(row) == 1 and (
        first.startswith(tuple("#*(\u00a9\u2020")) or bool(re.search(r"[^\W\d]:? ", first))
    )
    return lone_text or first.lower().rstrip(":") in ("total", "totals", "sum", "grand total")


def opens_notes(row: Sequence[str]) -> bool:
    """A rule, a heading, or a line such as "Source: Census, 2020"."""
    if not row or _LABELLED_NOTE.match(row[0]):
        return bool(row)
    return bool(_HEADING.fullmatch(row[0].strip())) and count_filled(row) == 1


def _is_table_row(row: Sequence[str], above: Sequence[str], in_doubt: bool) -> bool:
    """`above` is the last row that is known to be one. `in_doubt` decides if it has no number."""
    cells, models = [trim(cell) for cell in row], [trim(cell) for cell in above]
    if count_filled(row) < 2:
        return False
    numeric = [cell for cell, model in zip(cells, models) if model and looks_like_data(model)]
    fits = len(cells) >= len(models) and all(looks_like_data(c) or is_missing(c) for c in numeric)
    if opens_notes(row):
        # A first column that is empty above, or that has such text above, holds comments.
        is_fuller = not models[0] and count_filled(row) > count_filled(above)
        has_number = len(cells) >= len(models) and any(map(looks_like_data, filter(None, numeric)))
        fits_well = fits and (count_filled(numeric) > 1 or opens_notes(above))
        return fits_well or (is_fuller and has_number)
    return (fits and (in_doubt or any(numeric))) or any(map(looks_like_data, filter(None, cells)))


def are_notes(rest: Iterable[Sequence[str]], above: Sequence[str]) -> bool:
    """Whether the rows from one that opens notes to the end hold no row of the table."""
    first = next(rest := iter(rest))
    # A heading such as "Group B:" may stand above rows whose numbers are all missing.
    in_doubt = not _NOTE_HEADING.match(first[0])
    rows = itertools.chain([first], rest)
    return len(above) > 1 and not any(_is_table_row(row, above, in_doubt) for row in rows)


def rows_above_notes(rows: Rows, least: int) -> int:
    """How many there are, if the table has `least` rows or more."""
    above: Sequence[str] = ()
    for at, row in enumerate(rows):
        if at >= least and opens_notes(row) and are_notes(rows[at:], above):
            return at
        above = row if count_filled(row) > 1 else above
    return len(rows)


def _without_notes(cells: pd.DataFrame, source: Source) -> pd.DataFrame:
    rows = cells.tail(SAMPLE_ROWS).to_numpy().tolist()
    if (at := rows_above_notes(rows, 1)) == len(rows):
        return cells
    warn(
        f"The notes from {rows[at][0][:40]!r} at the end of {source.given.name} were passed over.",
        DataWarning,
    )
    return cells.iloc[: at - len(rows)]


def _without_totals(names: list[str], cells: pd.DataFrame, source: Source) -> pd.DataFrame:
    if names[0] != MARKS_TOTALS or not (totals := cells.iloc[:, 0] == "Total").any():
        return cells
    if (cells.iloc[:, 0] != "").all() and (cells[totals] != "").all(axis=None):
        return cells  # an ordinary column of categories
    warn(
        f"The rows of {source.given.name} that its column {MARKS_TOTALS} marks as a total were "
        f"passed over ({totals.sum():,} in all).",
        DataWarning,
    )
    return cells[~totals]


def tidy(names: list[str], cells: pd.DataFrame, source: Source) -> tuple[list[str], pd.DataFrame]:
    """Remove empty rows and columns, repeated headers, and totals or notes below the table."""
    stripped = cells.fillna("").apply(lambda column: column.str.strip())
    stripped = _without_totals(names, _without_notes(stripped, source), source)
    filled = stripped != ""
    keep = filled.any(axis=1) & ~(stripped == names).all(axis=1)
    for label in reversed(keep.index[keep][-LAST_ROWS:]):
        row = [cell for cell, name in zip(stripped.loc[label], names) if cell or name]
        # A firm may be called Total, but then it has other rows.
        if len(row) < 2 or not is_footnote(row) or (stripped == row[0]).to_numpy().sum() > 1:
            break
        warn(
            f"The row {row[0][:40]!r} at the end of {source.given.name} was passed over.",
            DataWarning,
        )
        keep[label] = False
    if not keep.any():
        raise DataError(f"{source} has a header but no rows.")
    used = np.flatnonzero(np.array(names, dtype=bool) | filled[keep].any().to_numpy())
    return [names[j] or f"column{j + 1}" for j in used], stripped[keep].iloc[:, used]
