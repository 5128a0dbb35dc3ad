"""The one place where a formula is evaluated.

It walks a checked tree and looks each function up in a table. There is no `eval`, so there are no
builtins, attributes or names to reach.
"""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pycountpanel._errors import CountPanelError, SpecificationError
from pycountpanel._types import Floats, Mask
from pycountpanel.design._elementwise import ELEMENTWISE, apply_by_row, numbers
from pycountpanel.design._transforms import (
    LEARNERS,
    State,
    categorical,
    coded,
    contrast,
)
from pycountpanel.design._values import Basis, Categories, Logical, levels_of
from pycountpanel.formula._expression import Expression, Uses
from pycountpanel.formula._vocabulary import STEPS
from pycountpanel.sample._table import Fault, Table

Value = Floats | Basis | Categories


_UNDEFINED = "Look for the log of zero or of a negative number, or a division by zero."


class Nudge(NamedTuple):
    """A change to one variable at one lag. A `lasting` one holds at every shorter lag too."""

    key: str
    lag: int
    step: Floats | float
    lasting: bool = False

    def moves(self, key: str, lag: int) -> bool:
        return key == self.key and (lag == self.lag or (self.lasting and lag < self.lag))


@dataclass(frozen=True)
class Evaluator:
    """Evaluates factors on `table`. For new data, `fitted` supplies what the functions learnt."""

    table: Table
    fitted: "Evaluator | None" = None
    nudge: Nudge | None = None
    _states: dict[str, State] = field(default_factory=dict)
    _factors: dict[str, Value] = field(default_factory=dict)
    # By column: a factor that has no value for some of its rows, and why.
    _strays: dict[str, tuple[str, str]] = field(default_factory=dict)

    def on(self, table: Table, nudge: Nudge | None = None) -> "Evaluator":
        return Evaluator(table, self.fitted or self, nudge)

    def factor(self, node: Expression) -> Value:
        """A value for each row. Comparisons count as 0 and 1."""
        if node.function == "column" and self.nudge is None:
            return self._column(node.value, as_categories=False)
        if (identity := node.key + node.text) not in self._factors:
            with np.errstate(all="ignore"):
                value = self._walk(node, 0)
            if isinstance(value, Logical | np.ndarray | np.generic | int | float):
                value = np.broadcast_to(numbers(value), self.table.n_rows)
            elif not isinstance(value, Basis | Categories) or not node.uses:
                raise SpecificationError(f"{node.text} must give a number or a category per row.")
            self._factors[identity] = value
        return self._factors[identity]

    def missing(self, uses: Uses) -> Mask:
        """Rows that lack an input. Dummies and comparisons would otherwise turn them into 0."""
        table, missing = self.table, np.zeros(self.table.n_rows, dtype=bool)
        for name, lag in uses:
            absent = table.missing(name)
            missing |= np.isnan(table.shift(np.where(absent, np.nan, 0.0), lag)) if lag else absent
        return missing

    def faults(self, uses: Uses) -> list[Fault]:
        """Those of the table's own values, on the rows that have all of `uses`."""
        table = self.table
        found = [
            table.lagged_fault(one, lag) for name, lag in sorted(uses) for one in table.faults(name)
        ]
        return [replace(fault, rows=fault.rows & ~self.missing(uses)) for fault in found]

    def undefined(self, rows: Mask, name: str, uses: Uses) -> Fault:
        """The fault of `rows`, which have their inputs and yet no value."""
        for column in sorted({column for column, _ in uses} & self._strays.keys()):
            return Fault(rows, *self._strays[column], "Drop or recode it.")
        return Fault(rows, name, "is infinite or undefined", _UNDEFINED)

    def _walk(self, node: Expression, lag: int) -> Any:
        """The value of `node`, `lag` periods earlier."""
        nudge = self.nudge
        if nudge is not None and node.uses:
            plain = replace(self, nudge=None)
            if nudge.moves(node.base.key, node.lag + lag):
                return numbers(plain._walk(node, lag)) + nudge.step
            if node.function in STEPS:
                return plain._walk(node, lag)
        try:
            value = self._apply(node, lag)
        except CountPanelError:
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
            # Python's own complaint about arguments starts with our private function's name.
            reason = str(error).rpartition("() ")[2].rstrip(".")
            raise SpecificationError(f"Cannot evaluate {node.text}: {reason}.") from None
        if stray := getattr(value, "stray", None):
            self._strays.update(
                {name: self._strays.get(name, (node.text, stray)) for name, _ in node.uses}
            )
        return value

    def _apply(self, node: Expression, lag: int) -> Any:
        function, arguments = node.function, node.arguments
        if function == "constant":
            return node.value
        if function == "column":
            return self._shifted(self._column(node.value, as_categories=False), lag)
        if function == "lag":
            value = self._walk(arguments[0], lag + node.periods)
            return value.values if isinstance(value, Logical) else value
        if function == "diff":
            now, before = (self._walk(arguments[0], lag + k) for k in (0, node.periods))
            return numbers(now) - numbers(before)
        if function in LEARNERS:
            return self._learnt(node, lag)
        with_text = function in ("equal", "not_equal") and any(
            one.function == "constant" and isinstance(one.value, str) for one in arguments
        )
        values = [self._codes(one, lag) if with_text else self._walk(one, lag) for one in arguments]
        keywords = {name: self._walk(value, lag) for name, value in node.keywords}
        if function in ELEMENTWISE:
            value = apply_by_row(function, values, keywords)
            if function == "ifelse" and isinstance(value, Categories):
                return self._with_learnt_levels(node, lag, value)
            return value
        if node.uses:
            raise TypeError("a list or a contrast cannot hold a column")
        values = [_setting(value) for value in values]
        if function in ("list", "dict"):
            return values if function == "list" else dict(zip(values[::2], values[1::2]))
        return contrast(function, values, {k: _setting(v) for k, v in keywords.items()})

    def _codes(self, node: Expression, lag: int) -> Any:
        """Beside a text, a column of text holds codes, even if they are all digits."""
        base, source = node.base, self.table.source
        if base.function != "column" or not pd.api.types.is_string_dtype(
            source.column(base.value).dropna()
        ):
            return self._walk(node, lag)
        return self._shifted(self._column(base.value, as_categories=True), lag + node.lag)

    def _state(self, node: Expression, lag: int) -> State:
        """What `node` learns from the fitted table, where it stands without a lag."""
        teacher, identity = self.fitted or self, node.key + node.text
        if identity not in teacher._states and (lag or teacher is not self):
            teacher._walk(node, 0)
        return teacher._states.setdefault(identity, {})

    def _with_learnt_levels(self, node: Expression, lag: int, value: Categories) -> Categories:
        return categorical(self._state(node, lag), value)

    def _learnt(self, node: Expression, lag: int) -> Any:
        if not node.arguments or not node.arguments[0].uses:
            raise TypeError("its first argument must be a column")
        data, *settings = node.arguments
        if any(child.uses for child in node.children[1:]):
            raise TypeError("only its first argument can hold a column")
        if node.function == "C" and data.function == "column":
            value = self._shifted(self._column(data.value, as_categories=True), lag)
        else:
            value = self._walk(data, lag)
        arguments = [_setting(self._walk(setting, 0)) for setting in settings]
        keywords = {name: _setting(self._walk(setting, 0)) for name, setting in node.keywords}
        state = self._state(node, lag)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # undefined values are refused later, by row
            own = state if self.nudge is None else {**state, "nudged": True}
            return LEARNERS[node.function](own, value, *arguments, **keywords)

    def _column(self, name: str, *, as_categories: bool) -> Floats | Categories:
        teacher, identity = self.fitted or self, f"column {name!r}"
        if not as_categories and not teacher.table.is_categorical(name):
            return self.table.numbers(name)
        if identity not in self._factors:
            if identity not in teacher._states:
                teacher._states[identity] = {"levels": levels_of(teacher.table.raw(name))}
            self._factors[identity] = own = coded(
                self.table.raw(name), teacher._states[identity]["levels"]
            )
            if own.stray:
                self._strays[name] = name, own.stray
        value = self._factors[identity]
        assert isinstance(value, Categories)
        return value

    def _shifted(self, value: Floats | Categories, lag: int) -> Floats | Categories:
        if not isinstance(value, Categories):
            return self.table.shift(value, lag)
        if not lag:
            return value
        rows = self.table.lagged_rows(lag)
        return replace(value, codes=np.where(rows >= 0, value.codes[rows], -1))


def _setting(value: Any) -> Any:
    """Arithmetic gives floats, but a degree or a level such as -1 should stay whole."""
    if isinstance(value, np.ndarray | np.generic):
        value = float(value)
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return value
