"""Turn columns of text cells into numbers, where they are numbers."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, DataWarning, warn

_MISSING = re.compile(r"|\.[a-z]?|\.\.|#?n/?a|<na>|nan|null|\\n", re.I)
_BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff"
_GROUPING = "' \u00a0\u202f\u2019"
_AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_TRUTH = {"true": 1.0, "false": 0.0}


def _number_pattern(decimal: str) -> str:
    group = f"[{_GROUPING}{'.' if decimal == ',' else ','}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)"
    return rf"[-+]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?|[iI]nf)"


_PATTERNS = {decimal: _number_pattern(decimal) for decimal in ".,"}


def trim(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip(_BLANKS)).replace("\u00a0", " ")


def looks_like_data(cell: str) -> bool:
    """A number or a missing value, and so not a column's name."""
    return any(re.fullmatch(pattern, cell) for pattern in _PATTERNS.values()) or not cell


class _Column:
    """Works on the distinct cells, which in a panel are often few."""

    def __init__(self, name: str, cells: pd.Series) -> None:
        self.name = name
        self._codes, distinct = pd.factorize(cells.fillna(""))
        self.cells = pd.Series(distinct).str.strip(_BLANKS)
        self._missing = self.cells.str.fullmatch(_MISSING.pattern, case=False).to_numpy(dtype=bool)
        self.present = self.cells[~self._missing].str.replace("\u2212", "-", regex=False)
        # The decimal marks under which every cell is a number.
        self.marks = [mark for mark in ".," if self.present.str.fullmatch(_PATTERNS[mark]).all()]

    def ambiguous_cell(self) -> str | None:
        found = self.present[self.present.str.fullmatch(_AMBIGUOUS)] if len(self.marks) == 2 else []
        return next(iter(found), None)

    def is_identifier(self) -> bool:
        """Leading zeros, or more digits than a float keeps."""
        whole = self.present.str.fullmatch(r"\d+")
        return bool(whole.all() and self.present.str.fullmatch(r"0\d+|\d{16,}").any())

    def _spread(self, values: pd.Series) -> pd.Series:
        return values.reindex(self.cells.index).iloc[self._codes].reset_index(drop=True)

    def as_numbers(self, decimal: str) -> pd.Series:
        bare = self.present.str.replace(
            f"[{_GROUPING}{'.' if decimal == ',' else ','}]", "", regex=True
        )
        bare = bare.str.replace(",", ".", regex=False)
        numbers = self._spread(pd.Series(bare.to_numpy(dtype=object).astype(float), bare.index))
        whole = bare.str.fullmatch(r"[-+]?\d{1,15}").all() and not self._missing.any()
        return numbers.astype(np.int64) if whole else numbers

    def as_text(self, date_format: str | None) -> pd.Series:
        # Two spellings of an id that look alike must not become two units.
        self.cells = self.cells.str.normalize("NFC").str.replace(f"[{_BLANKS}]+", " ", regex=True)
        present = self.cells[~self._missing]
        if present.str.lower().isin(_TRUTH).all():
            return self._spread(present.str.lower().map(_TRUTH))
        if (self.cells == "NA").any() and present.str.fullmatch("[A-Z]{2}").all():
            warn(
                f"{self.name} holds two-letter codes, so NA is read as a code (as for Namibia), "
                "not as missing.",
                DataWarning,
            )
            return self._spread(self.cells[~self._missing | (self.cells == "NA")])
        if date_format:
            dates = pd.to_datetime(present, format=date_format, errors="coerce")
            present = present if dates.hasnans else dates
        return self._spread(present)


def convert(
    names: Sequence[str],
    columns: Sequence[pd.Series],
    *,
    decimal: str | None,
    assume_point: bool,
    date_format: str | None,
) -> list[pd.Series]:
    """`assume_point` reads 1.234 as a fraction when nothing else in the file settles it."""
    parsed = [_Column(name, cells) for name, cells in zip(names, columns)]
    evidence = {column.marks[0] for column in parsed if len(column.marks) == 1}
    converted = []
    for column in parsed:
        marks = [mark for mark in column.marks if decimal in (None, mark)]
        dated = (
            date_format
            and not pd.to_datetime(column.present, format=date_format, errors="coerce").hasnans
        )
        if not marks or column.is_identifier() or (dated and len(column.present)):
            converted.append(column.as_text(date_format))
            continue
        if len(marks) == 2 and (cell := column.ambiguous_cell()):
            if len(evidence) == 1:
                marks = list(evidence)
            elif "," in cell or not assume_point:
                raise DataError(
                    f"Column {column.name} holds {cell!r}, which may be a fraction or thousands. "
                    "Give the decimal mark: --decimal , or --decimal . (in Python, decimal=)."
                )
        converted.append(column.as_numbers(marks[0]))
    return converted
