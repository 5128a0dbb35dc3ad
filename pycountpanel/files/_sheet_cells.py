"""A workbook's column, in which stored numbers can stand beside text."""

from functools import cached_property

import pandas as pd

from pycountpanel.files._cells import Cells

_STORED = r"-?\d\.\d{17}e[-+]\d+"


def stored_text(value: float) -> str:
    """A fraction gets a form that nobody types, by which `SheetCells` knows it again."""
    return f"{value:.0f}" if value.is_integer() else f"{value:.17e}"


class SheetCells(Cells):
    """The decimal mark concerns only its text, so each stored fraction is judged as a 0."""

    def __init__(self, name: str, cells: pd.Series) -> None:
        self._whole = cells.reset_index(drop=True)
        self._stored = self._whole.str.fullmatch(_STORED).astype(bool)
        self.has_stored_fractions = bool(self._stored.any())
        super().__init__(name, self._whole.mask(self._stored, "0"))

    @cached_property
    def _fractions(self) -> pd.Series:
        return self._whole[self._stored].astype(float)

    @cached_property
    def _as_shown(self) -> Cells:
        return Cells(self.name, self._whole.mask(self._stored, self._fractions.map(str)))

    def is_identifier(self) -> bool:
        return not self.has_stored_fractions and super().is_identifier()

    def as_numbers(self, decimal: str) -> pd.Series:
        values = super().as_numbers(decimal)
        if not self.has_stored_fractions:
            return values
        return values.astype(float).mask(self._stored, self._fractions)

    def as_written(self) -> pd.Series:
        return self._as_shown.as_written()

    def as_text(self, date_format: str | None) -> pd.Series:
        return self._as_shown.as_text(date_format)
