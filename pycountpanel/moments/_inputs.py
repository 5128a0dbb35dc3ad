"""Connect a residual's formula to the data, and apply the chain rule.

A formula is a function of named inputs. It returns the residual, and its partial derivative
with respect to each input that depends on theta. Every input is linear in theta:

    y, u      the outcome, and y minus its feedback
    eta       log mu: x'b + offset
    step      eta minus the previous period's eta
    zero_step the same for the logit of an excess zero
    k         the dispersion

A final digit is a lag, so `u1` is u in the previous period.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._instruments import Instrument
from pycountpanel.moments._assembly import Cells, Equation, Window
from pycountpanel.moments._system import Residual
from pycountpanel.sample._table import Table

Partials = Mapping[str, Floats | float]
Value = tuple[Floats, Partials]
ResidualFormula = Callable[..., Value]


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


@cache
def _arguments(formula: ResidualFormula) -> list[tuple[str, str, int]]:
    """Each argument's name, its input, and its lag."""
    names = inspect.signature(formula).parameters
    return [(n, n[:-1], int(n[-1])) if n[-1].isdigit() else (n, n, 0) for n in names]


@dataclass(frozen=True)
class Inputs:
    table: Table
    by_name: Mapping[str, LinearInput]
    n_parameters: int

    def rows_with_inputs(self, formula: ResidualFormula) -> Mask:
        rows = np.ones(self.table.n_rows, dtype=bool)
        for _, name, lag in _arguments(formula):
            present = self.by_name[name].present
            if present is not None:
                if self.by_name[name].differenced:
                    present = present & self.table.one_period_back(present)
                for _ in range(lag):
                    present = self.table.one_period_back(present)
                rows &= present
        return rows

    def equation(
        self,
        name: str,
        formula: ResidualFormula,
        instruments: Sequence[Instrument],
        informative: Mask | None = None,
    ) -> Equation:
        build = partial(self._build, formula)
        return Equation(name, self.rows_with_inputs(formula), build, instruments, informative)

    def _build(self, formula: ResidualFormula, _: Window, cells: Cells) -> Residual:
        # Within an unbroken run of periods, a lag is simply an earlier row.
        gathered = {
            argument: self.by_name[source].gather(cells.rows - lag if lag else cells.rows)
            for argument, source, lag in _arguments(formula)
        }
        return _Chained(formula, gathered, (1 + self.n_parameters, len(cells.rows)))


@dataclass(frozen=True)
class _Chained:
    formula: ResidualFormula
    inputs: dict[str, Gathered]
    shape: tuple[int, int]

    def __call__(self, theta: Floats) -> Floats:
        value, partials = self.formula(**{n: given.at(theta) for n, given in self.inputs.items()})
        out = np.empty(self.shape)
        out[0] = value
        derivatives, filled, started = out[1:], 0, set()
        for name, slope in partials.items():
            given = self.inputs[name]
            if not len(given.design):
                continue
            if given.parameters.start in started:
                derivatives[given.parameters] += slope * given.design
            else:
                np.multiply(slope, given.design, out=derivatives[given.parameters])
                started.add(given.parameters.start)
                filled += len(given.design)
        if filled < len(derivatives):
            unused = np.ones(len(derivatives), dtype=bool)
            for name in partials:
                unused[self.inputs[name].parameters] = False
            derivatives[unused] = 0.0
        return out
