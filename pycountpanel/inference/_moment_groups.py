"""Name moments, and pick groups of them for difference-in-Hansen tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pycountpanel._errors import SpecificationError, suggestion
from pycountpanel._types import Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._evaluator import Evaluator
from pycountpanel.design._instruments import CONSTANT, Instrument
from pycountpanel.design._listed_instruments import evaluate
from pycountpanel.formula._parse import parse_instruments
from pycountpanel.moments._named_sets import FURTHER
from pycountpanel.moments._unit_system import Label
from pycountpanel.sample._table import Table


def label_text(label: Label, table: Table) -> str:
    period = "" if label.period is None else f"[{table.calendar.label(label.period)}]"
    variable = f"lag({label.variable}, {label.lag})" if label.lag else label.variable
    return f"{label.residual}{period}: {variable}"


def select_moments(
    group: Any,
    labels: Sequence[Label],
    instruments: Sequence[Instrument],
    evaluator: Evaluator,
) -> tuple[Mask, str]:
    main, table = labels[0].residual, evaluator.table
    if not isinstance(group, str):
        names = [label_text(label, table) for label in labels]
        for name in group:
            if name not in names:
                raise SpecificationError(f"No moment is named {name!r}. {suggestion(name, names)}")
        chosen, what = [name in group for name in names], "the listed moments"
    elif group == "distribution":
        chosen = [getattr(FURTHER.get(x.residual), "needs_distribution", False) for x in labels]
        what = "the moments that assume a distribution"
    elif any(label.residual == group for label in labels):
        chosen, what = [label.residual == group for label in labels], f"the moments of {group}"
    elif group == "constant":
        chosen = [(x.residual, x.variable) == (main, CONSTANT) for x in labels]
        what = "the moments of the constants"
    else:
        part = parse_instruments(group, table.names)
        listed = evaluate(part, evaluator, collapse=False)
        columns = {one.column.name: one.column for one in instruments}
        chosen = [
            x.residual == main and any(_covers(one, columns[x.variable], x.lag) for one in listed)
            for x in labels
        ]
        what = f"the moments of {group}"
    if not any(chosen):
        raise SpecificationError(f"{group!r} matches none of this model's `moment_names`.")
    return np.array(chosen), what


def _covers(instrument: Instrument, column: Column, lag: int) -> bool:
    """Whether `column` at `lag` is among the instrument's columns, in any spelling."""
    wanted, low, high = instrument.column, instrument.low, instrument.high
    if column.key != wanted.key:
        if column.source[0].key != wanted.source[0].key:
            return False
        lag += column.source[1] - wanted.source[1]
    return (low is None or lag >= low) and (high is None or lag <= high)


def nested_moments(labels: Sequence[Label], smaller: Sequence[Label], table: Table) -> Mask:
    own, theirs = set(labels), set(smaller)
    for label in smaller:
        if label not in own:
            raise SpecificationError(
                "The other fit is not nested in this one, which lacks "
                f"{label_text(label, table)!r}. "
                "Call the test on the fit with more moments."
            )
    if own == theirs:
        raise SpecificationError("The two fits have the same moments.")
    return np.array([label not in theirs for label in labels])
