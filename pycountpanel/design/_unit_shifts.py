"""Keep exp(x'b) representable where a unit effect makes up for its size."""

from dataclasses import dataclass

import numpy as np

from pycountpanel._types import Floats, Mask
from pycountpanel.design._design import Design
from pycountpanel.design._new_rows import Rows

_FAR = 100.0


@dataclass(frozen=True)
class UnitShifts:
    """What is taken off each unit's exponent. Trends in the calendar year need it."""

    values: Floats | None = None

    @classmethod
    def of(cls, design: Design, slopes: Floats, rows: Mask, level: float = 0.0) -> "UnitShifts":
        """For the exponent less `level`. Only `rows` count, since others may hold any code."""
        index = np.where(rows, design.x.at(Rows.fitted(design.evaluator), slopes) - level, np.nan)
        if not (np.abs(index) > _FAR).any():
            return cls()
        return cls(np.nan_to_num(design.table.unit_maxima(index)))

    def mu(self, index: Floats, rows: Rows) -> Floats:
        return np.exp(index if self.values is None else index - rows.of_units(self.values))

    def unshifted(self, effects: Floats) -> Floats:
        """The effects that go with exp(x'b) itself. Those that no float can hold are infinite."""
        if self.values is None:
            return effects
        whole = np.exp(np.log(effects) - self.values)
        return np.where((whole == 0) & (effects > 0), np.inf, whole)
