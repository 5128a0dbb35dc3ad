"""Turn columns of text cells into numbers, where they are numbers."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, DataWarning, suggestion, warn
from pycountpanel._types import Mask

# With Stata's .a, the World Bank's two points, and Eurostat's colon and its flags.
_MISSING = re.compile(r"|\.[a-z]?|\.\.|:(?: [a-z@]{1,3})?|#?n/?a|<na>|nan|null|\\n", re.I)
_LONGEST_MISSING = 5
# These mark missing values too, but can be a level: North America, or the Thai province Nan.
_MISSING_OR_WORD = "na|nan|null"
_BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff"
_GROUPING = "' \u00a0\u202f\u2019"
_AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_TRUTH = {"true": 1.0, "false": 0.0}
_AS_TEXT = "name it in --text (in Python, text=)"
_FEW_CODES = 10
# Below this many cells, Python's own patterns are quicker than those of pandas.
_SHORT = 1000


class UnsettledMarkError(DataError):
    pass


@dataclass(frozen=True)
class Rules:
    """The options of `read_table` that concern text."""

    sep: str | None
    decimal: str | None
    encoding: str | None
    header_row: int | None
    date_format: str | None
    text: Sequence[str]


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


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


class Cells:
    """A column of text. It works on the distinct cells, which in a panel are often few."""

    # Whether some cells were stored as fractions, as a workbook's are.
    has_stored_fractions = False

    def __init__(self, name: str, cells: pd.Series) -> None:
        self.name = name
        self._codes, distinct = pd.factorize(cells.fillna(""))
        self._cells = pd.Series(distinct).str.strip(_BLANKS)

    @classmethod
    def of_codes(cls, name: str, codes: Any, distinct: pd.Series) -> "Cells":
        made = cls(name, distinct.iloc[:0])
        made._codes, made._cells = codes, distinct.str.strip(_BLANKS)
        return made

    @cached_property
    def _missing(self) -> Mask:
        missing = (self._cells.str.len() <= _LONGEST_MISSING).to_numpy(dtype=bool, copy=True)
        short = self._cells[missing]
        missing[missing] = short.str.fullmatch(_MISSING.pattern, case=False).to_numpy(dtype=bool)
        return missing

    @cached_property
    def _present(self) -> pd.Series:
        present = self._cells[~self._missing] if self._missing.any() else self._cells
        return present.str.replace("\u2212", "-", regex=False)

    def _all(self, pattern: str) -> bool:
        first = all(re.fullmatch(pattern, cell) for cell in self._present.iloc[:1])
        return first and bool(self._present.str.fullmatch(pattern).all())

    def _first(self, pattern: str) -> str | None:
        if len(self._present) <= _SHORT:
            return next(filter(re.compile(pattern).fullmatch, self._present.tolist()), None)
        return next(iter(self._present[self._present.str.fullmatch(pattern)]), None)

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks under which every cell is a number."""
        return [mark for mark in ".," if self._all(_PATTERNS[mark])]

    @property
    def shows_a_mark(self) -> bool:
        return self._first(".*[.,].*") is not None

    @property
    def blank(self) -> Mask:
        return (self._cells == "").to_numpy(dtype=bool)[self._codes]

    @property
    def is_irregular(self) -> bool:
        """Whether a quote may be unclosed or escaped, the header repeated, or the file binary."""
        broken = self._cells.str.contains(r'[\r\n\x00]|^"|\\.*"').any()
        return bool(broken or (self.name and (self._cells == self.name).any()))

    def ambiguous_cell(self) -> str | None:
        return self._first(_AMBIGUOUS) if len(self.marks) == 2 else None

    def large_whole_number(self) -> str | None:
        return self._first(r"[1-9]\d\d?\d")

    def proves_mark(self, sep: str | None) -> bool:
        """Whether its cells are amounts. Codes like 10.1, and lists like 1,2, prove nothing."""
        if len(self.marks) != 1:
            return False
        mark = self.marks[0]
        if self._first(f"[-+].*|.*[eE].*|.*[.,{_GROUPING}].*[.,].*") or (sep, mark) == (",", "."):
            return True
        usual_here, many = (sep == ";") == (mark == ","), len(self._present) >= _FEW_CODES
        if self._first(r"0[.,]\d+") and (many or (sep, mark) == (";", ",")):
            return True
        parts = self._present.iloc[:1000].str.extract(r"^(\d+)[.,](\d+)$").dropna().astype(float)
        rising_list = mark == "," and bool((parts[0] < parts[1]).all())
        return many and not rising_list and (usual_here or sep != ";")

    def is_identifier(self) -> bool:
        """Leading zeros, or more digits than a float keeps."""
        return self._all(r"\d+") and self._first(r"0\d+|\d{16,}") is not None

    def is_dated(self, date_format: str | None) -> bool:
        if not date_format or self._present.empty:
            return False
        return not pd.to_datetime(self._present, format=date_format, errors="coerce").hasnans

    def _spread(self, values: pd.Series) -> pd.Series:
        return pd.Series(values.reindex(self._cells.index).array.take(self._codes), copy=False)

    def as_numbers(self, decimal: str) -> pd.Series:
        grouping = f"[{_GROUPING}{'.' if decimal == ',' else ','}]"
        bare = self._present.str.replace(grouping, "", regex=True).str.replace(
            ",", ".", regex=False
        )
        values = pd.Series(bare.to_numpy(dtype=object).astype(float), bare.index)
        self._warn_of_merged_codes(bare, values)
        whole = bare.str.fullmatch(r"[-+]?\d{1,15}").all() and not self._missing.any()
        return self._spread(values).astype(np.int64 if whole else float)

    def _warn_of_merged_codes(self, bare: pd.Series, values: pd.Series) -> None:
        fractions = bare[bare.str.fullmatch(r"\d+\.\d*[1-9]\d*")].drop_duplicates()
        same = values[fractions.index]
        if len(twice := same[same.duplicated()]):
            one, other = self._present[same.index[same == twice.iloc[0]][:2]]
            warn(
                f"{self.name} holds both {one} and {other}, which are read as one number. If they "
                f"are codes, {_AS_TEXT}.",
                DataWarning,
            )

    def _tidied(self) -> pd.Series:
        """Two spellings of an id that look alike must not become two units."""
        if not self._cells.str.contains(r"[^ -~]|  ").any():
            return self._cells
        return self._cells.str.normalize("NFC").str.replace(f"[{_BLANKS}]+", " ", regex=True)

    def as_written(self) -> pd.Series:
        return self._spread(self._tidied()[self._cells != ""])

    def as_text(self, date_format: str | None) -> pd.Series:
        cells = self._tidied()
        present, gone = cells[~self._missing], cells[self._missing]
        if len(present) < 10 and present.str.lower().isin(_TRUTH).all():
            return self._spread(present.str.lower().map(_TRUTH))
        if self.is_dated(date_format):
            return self._spread(pd.to_datetime(present, format=date_format))
        if (gone == "NA").any() and self._all("[A-Z]{2}"):
            warn(
                f"{self.name} holds two-letter codes, so NA is read as a code (as for Namibia), "
                "not as missing.",
                DataWarning,
            )
            return self._spread(cells[~self._missing | (cells == "NA")])
        words = gone[gone.str.fullmatch(_MISSING_OR_WORD, case=False)]
        if len(words) and not self._all(r"[-+]?\d.*"):
            warn(
                f"{self.name} holds {words.iloc[0]} among other text, and it is read as missing. "
                f"If it is a level, {_AS_TEXT}.",
                DataWarning,
            )
        return self._spread(present)


def decimal_marks(
    columns: Sequence[Cells], rules: Rules, sep: str | None, *, strict: bool
) -> list[str | None]:
    """Each column's mark, or None for text. Unless `strict`, a column in doubt counts as text."""
    proven = {column.marks[0] for column in columns if column.proves_mark(sep)}
    hinted = {column.marks[0] for column in columns if len(column.marks) == 1}
    usual = proven | {"."} if any(column.has_stored_fractions for column in columns) else proven
    found: list[str | None] = []
    for column in columns:
        marks = [mark for mark in column.marks if rules.decimal in (None, mark)]
        as_text = column.name in rules.text or column.is_dated(rules.date_format)
        is_list = marks == [","] and not rules.decimal and usual == {"."}
        if not marks or as_text or is_list or column.is_identifier():
            found.append(None)
        elif len(marks) == 1 or not (cell := column.ambiguous_cell()):
            found.append(marks[0])
        elif len(proven) == 1 and not (column.has_stored_fractions and "," in proven):
            found.append(min(proven))
        elif "," not in cell and sep != ";" and "," not in hinted:
            found.append("." if strict or proven else None)
            whole = strict and not proven and column.large_whole_number()
            # Those who write a decimal comma do not separate their columns by commas.
            if whole or (strict and not proven and sep != ","):
                warn(
                    f"{column.name} holds {f'both {whole} and ' if whole else ''}{cell}, which is "
                    "read as a fraction. If the point marks thousands, give --decimal , (in "
                    "Python, decimal=',').",
                    DataWarning,
                )
        elif strict:
            raise UnsettledMarkError(
                f"Column {column.name} holds {cell!r}, which may be a fraction or thousands. "
                "Give the decimal mark: --decimal , or --decimal . (in Python, decimal=)."
            )
        else:
            found.append(None)
    return found


def convert(
    columns: Sequence[Cells], rules: Rules, sep: str | None, done: Mapping[int, pd.Series]
) -> list[pd.Series]:
    """A column that is `done` has only a sample in `columns`, as evidence of the decimal mark."""
    names, converted = [column.name for column in columns], []
    for name in rules.text:
        if name not in names:
            raise DataError(
                f"text= names {name!r}, which is not a column. {suggestion(name, names)}"
            )
    marks = decimal_marks(columns, rules, sep, strict=True)
    for place, (column, mark) in enumerate(zip(columns, marks)):
        if place in done:
            converted.append(done[place])
        elif column.name in rules.text:
            converted.append(column.as_written())
        else:
            converted.append(column.as_numbers(mark) if mark else column.as_text(rules.date_format))
    return converted
