"""A quantity that is linear in the coefficients, such as x'b or y less its feedback."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pycountpanel._types import Floats, Ints, Mask


@dataclass(frozen=True)
class Gathered:
    """An input on a block's rows: base + theta[parameters] @ design."""

    base: Floats | float
    design: Floats
    parameters: slice

    def at(self, theta: Floats) -> Floats | float:
        if not len(self.design):
            return self.base
        coefficients = theta[self.parameters]
        one = len(self.design) == 1
        value = coefficients[0] * self.design[0] if one else coefficients @ self.design
        if not (isinstance(self.base, float) and self.base == 0.0):
            value += self.base
        return value


@dataclass(frozen=True)
class LinearInput:
    """base + sign * sum_j theta_j (column_j - centre_j), on the whole table."""

    base: Floats | float
    columns: Sequence[Floats] = ()
    first_parameter: int = 0
    present: Mask | None = None
    centre: Floats | None = None
    sign: float = 1.0
    differenced: bool = False

    def gather(self, rows: Ints) -> Gathered:
        return self.change(rows, rows - 1 if self.differenced else None)

    def on_rows(self, rows: Ints) -> "LinearInput":
        """The same input, for a table of those rows alone."""
        base = self.base if isinstance(self.base, float) else self.base[rows]
        return replace(self, base=base, columns=[c[rows] for c in self.columns], present=None)

    def change(self, rows: Ints, earlier: Ints | None) -> Gathered:
        """Its value on `rows`, minus that on the `earlier` ones."""
        design = np.empty((len(self.columns), len(rows)))
        for target, column in zip(design, self.columns):
            target[:] = column[rows] if earlier is None else column[rows] - column[earlier]
        if self.centre is not None and earlier is None:
            design -= self.centre[:, None]
        if self.sign != 1.0:
            design *= self.sign
        base: Floats | float
        if isinstance(self.base, float):
            base = self.base if earlier is None else 0.0
        else:
            base = self.base[rows] if earlier is None else self.base[rows] - self.base[earlier]
        first = self.first_parameter
        return Gathered(base, design, slice(first, first + len(design)))
