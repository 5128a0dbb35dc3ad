"""Step 1: join a table to a formula."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pycountpanel._errors import DataError, DataWarning
from pycountpanel._findings import Notes
from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import Column, single_column
from pycountpanel.design._evaluator import Evaluator
from pycountpanel.formula._expression import Uses
from pycountpanel.formula._parse import parse_formula, too_many_parts
from pycountpanel.formula._terms import Formula
from pycountpanel.sample._table import Table
from pycountpanel.specs._models import ModelSpec, as_names


@dataclass(frozen=True)
class Panel:
    evaluator: Evaluator
    formula: Formula
    y: Column
    # NaN where it is missing; None without weights.
    weights: Floats | None
    # The rows that `subset` leaves out; None without it.
    outside: Mask | None

    @property
    def table(self) -> Table:
        return self.evaluator.table

    def reads_outcome(self, uses: Uses) -> bool:
        return bool({name for name, _ in uses} & {name for name, _ in self.y.uses})


def read_panel(
    formula: str,
    data: Any,
    spec: ModelSpec,
    notes: Notes,
    *,
    needs_index: bool,
    parts: int = 1,
    by_row: bool = False,
) -> Panel:
    """`by_row` is for models that do not compare periods: each row can have a weight of its own."""
    table = Table(data, spec.index, needs_index=needs_index, unit_alone=by_row)
    reserved = (*(table.index or ()), *as_names(spec.weights), *as_names(spec.subset))
    parsed, evaluator = parse_formula(formula, table.names, reserved), Evaluator(table)
    if len(parsed.parts) > parts:
        raise too_many_parts(formula)
    y = single_column(parsed.outcome, evaluator)
    if np.isnan(y.values).all():
        raise DataError(f"The outcome {y.name} is missing in every row.")
    for doubt in table.doubts() if table.index else ():
        notes.add("doubtful keys", doubt, DataWarning)
    weights = None if spec.weights is None else _read_weights(table, spec.weights, by_row)
    outside = None if spec.subset is None else _outside(table, spec.subset)
    return Panel(evaluator, parsed, y, weights, outside)


def _outside(table: Table, name: str) -> Mask:
    chosen = np.nan_to_num(table.numbers(name))
    neither = (chosen != 0) & (chosen != 1)
    table.refuse(neither, f"The subset {name}", "is neither true nor false", "Use 1 and 0.")
    if not chosen.any():
        raise DataError("The subset has no rows.")
    return np.asarray(chosen == 0)


def _read_weights(table: Table, name: str, by_row: bool) -> Floats:
    weights = table.numbers(name)
    table.refuse(weights < 0, f"The weight {name}", "is negative", "Correct it.")
    if not by_row:
        table.refuse(
            weights < np.fmax.reduceat(weights, table.unit_starts[:-1])[table.unit],
            f"The weight {name}",
            "changes within a unit",
            "This model compares a unit's periods, so a unit needs one weight.",
        )
    return weights


def check_counts(panel: Panel, whole_for: str | None = None) -> None:
    """`whole_for` names what needs whole numbers."""
    y, outcome = panel.y.values, f"The outcome {panel.y.name}"
    remedy = "A count cannot be; recode missing values as NaN."
    panel.table.refuse(y < 0, outcome, "is negative", remedy)
    if whole_for:
        remedy = f"{whole_for} assumes a count distribution; moments='qd' in CountPanel does not."
        panel.table.refuse(y > np.floor(y), outcome, "is not an integer", remedy)
    if not (y > 0).any():
        raise DataError(f"{outcome} is zero in every row, so nothing can be estimated.")
