"""The pre-sample mean estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, SpecificationError
from pycountpanel._findings import Notes
from pycountpanel._types import Floats, Mask
from pycountpanel.models._levels import levels_recipe
from pycountpanel.models._model import MomentModel
from pycountpanel.models._panel import Panel, check_counts, read_panel
from pycountpanel.models._recipe import Recipe
from pycountpanel.models._sample import select_rows
from pycountpanel.sample._periods import as_periods
from pycountpanel.specs._models import Keys, PresampleMeanSpec


class PresampleMean(MomentModel):
    """The pre-sample mean estimator of Blundell, Griffith and Windmeijer (2002).

    The log of each unit's pre-sample mean outcome stands in for its effect. Give one of:

    presample: a column that holds the mean.
    presample_until: the last pre-sample period. Its rows also supply the first lags.

    zero_presample: "dummy" sets the log of a zero mean to 0 and adds a dummy; "drop" leaves such
        units out, as the papers do.
    weights: a column of weights.
    subset: a true-or-false column of the rows to fit. The others supply lags and instruments.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Keys = None,
        feedback: int = 0,
        presample: str | None = None,
        presample_until: Any = None,
        zero_presample: str = "dummy",
        time_effects: bool = False,
        weights: str | None = None,
        subset: str | None = None,
    ) -> None:
        super().__init__(_recipe, formula, data, PresampleMeanSpec.of(locals()))


def _recipe(formula: str, data: Any, spec: PresampleMeanSpec, notes: Notes) -> Recipe:
    panel = read_panel(formula, data, spec, notes, needs_index=True, by_row=True)
    check_counts(panel)
    table, excluded = panel.table, {}
    if spec.presample is None:
        excluded["in the pre-sample"] = early = _rows_until(panel, spec.presample_until)
        means = table.unit_means(np.where(early, panel.y.values, np.nan))
    else:
        means = _given_means(panel, spec.presample)
    zero, dummy = means == 0, spec.zero_presample == "dummy"
    excluded["with no pre-sample mean"] = np.isnan(means)[table.unit]
    if not dummy:
        excluded["with a zero pre-sample mean"] = zero[table.unit]
    per_unit = {"log(presample_mean)": np.log(np.where(zero, 1.0 if dummy else np.nan, means))}
    per_unit |= {"zero_presample": zero.astype(float)} if dummy and zero.any() else {}
    sample = select_rows(
        panel,
        unit_effect=False,
        feedback=spec.feedback,
        time_effects=spec.time_effects,
        excluded=excluded,
        per_unit=per_unit,
    )
    named = () if spec.presample is None else (spec.presample,)
    recipe = levels_recipe(sample, spec.time_effects, notes)
    return replace(recipe, title="Pre-sample mean model", more_columns=named)


def _given_means(panel: Panel, name: str) -> Floats:
    table, values = panel.table, panel.table.numbers(name)
    table.refuse(values < 0, name, "is negative", "Give the mean itself, not its log.")
    means = np.fmax.reduceat(values, table.unit_starts[:-1])
    varies = values < means[table.unit]
    table.refuse(varies, name, "changes within a unit", "A unit has one pre-sample mean.")
    return means


def _rows_until(panel: Panel, last: Any) -> Mask:
    if not panel.table.has_periods:
        raise SpecificationError("presample_until needs a panel. Give index=(unit, period).")
    calendar = panel.table.calendar
    values = calendar.values
    span = f"The periods run from {calendar.label(0)} to {calendar.label(calendar.span - 1)}."
    try:
        if isinstance(values, pd.PeriodIndex):
            values = values.to_timestamp()
        if isinstance(values, pd.DatetimeIndex):
            last = pd.Period(str(last)).end_time  # so that a year includes all its quarters
        else:
            last = as_periods([last], "presample_until")[0]
        count = int((values <= last).sum())
    except (TypeError, ValueError):
        raise SpecificationError(f"presample_until={last!r} is not a period. {span}") from None
    if not 0 < count < len(values):
        raise DataError(f"presample_until must leave periods on both sides. {span}")
    return panel.table.period <= calendar.steps[count - 1]
