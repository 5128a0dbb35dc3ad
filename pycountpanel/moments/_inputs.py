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
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from pycountpanel._types import Floats, Mask
from pycountpanel.design._instruments import Instrument
from pycountpanel.design._linear_input import Gathered, LinearInput
from pycountpanel.moments._assembly import Equation, PeriodRows, Window
from pycountpanel.moments._system import Residual
from pycountpanel.sample._table import Table

Partials = Mapping[str, Floats | float]
Value = tuple[Floats, Partials]
ResidualFormula = Callable[..., Value]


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

    def _build(self, formula: ResidualFormula, _: Window, cells: PeriodRows) -> Residual:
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
