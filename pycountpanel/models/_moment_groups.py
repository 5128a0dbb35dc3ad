"""Name moments, and pick groups of them for difference-in-Hansen tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pycountpanel._errors import SpecificationError, suggestion
from pycountpanel._types import Mask
from pycountpanel.moments._sets import FURTHER
from pycountpanel.moments._system import Label
from pycountpanel.panel import _instruments as instruments_of
from pycountpanel.panel._formula import parse_instruments
from pycountpanel.panel._table import Table


def label_text(label: Label, table: Table) -> str:
    period = "" if label.period is None else f"[{table.calendar.label(label.period)}]"
    variable = f"lag({label.variable}, {label.lag})" if label.lag else label.variable
    return f"{label.residual}{period}: {variable}"


def select_moments(group: Any, labels: Sequence[Label], table: Table) -> tuple[Mask, str]:
    main = labels[0].residual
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
        chosen = [(x.residual, x.variable) == (main, instruments_of.CONSTANT) for x in labels]
        what = "the moments of the constants"
    else:
        part = parse_instruments(group, table.names)
        listed = instruments_of.evaluate(part, table, collapse=False)
        chosen = [x.residual == main and any(_covers(one, x) for one in listed) for x in labels]
        what = f"the moments of {group}"
    if not any(chosen):
        raise SpecificationError(f"{group!r} matches none of this model's `moment_names`.")
    return np.array(chosen), what


def _covers(instrument: instruments_of.Instrument, label: Label) -> bool:
    low, high = instrument.low, instrument.high
    within = (low is None or label.lag >= low) and (high is None or label.lag <= high)
    return within and label.variable == instrument.column.name


def nested_moments(
    labels: Sequence[Label], smaller: Sequence[Label], table: Table
) -> tuple[Mask, str]:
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
    return np.array([label not in theirs for label in labels]), "the additional moments"
