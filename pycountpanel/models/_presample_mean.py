"""The pre-sample mean estimator."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, SpecificationError
from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._design import Design, forbid_bad_counts
from pycountpanel.models._base._poisson_model import PoissonModel
from pycountpanel.sample._periods import as_periods
from pycountpanel.sample._sample import Sample
from pycountpanel.sample._table import Fault, Table
from pycountpanel.specs._models import Keys, PresampleMeanSpec, as_names
from pycountpanel.specs._traits import Traits


class PresampleMean(PoissonModel):
    """The pre-sample mean estimator of Blundell, Griffith and Windmeijer (2002).

    The log of each unit's pre-sample mean outcome stands in for its effect. Give one of:

    presample: a column that holds the mean.
    presample_until: the last pre-sample period. Its rows also supply the first lags.

    zero_presample: "dummy" sets the log of a zero mean to 0 and adds a dummy; "drop" leaves such
        units out, as the papers do.
    weights: a column of weights.
    subset: a true-or-false column of the rows to fit. The others supply lags and instruments.
    """

    _TRAITS = Traits(has_unit_effect=False, rows_stand_alone=True)
    _title = "Pre-sample mean model"
    _spec: PresampleMeanSpec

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
        super().__init__(formula, data, PresampleMeanSpec.of(locals()))

    def _read(self, text: str, data: Any) -> Design:
        design, dummy = super()._read(text, data), self._spec.zero_presample == "dummy"
        table, x = design.table, design.x
        if self._spec.presample is None:
            design = design.without(
                "in the pre-sample", _rows_until(table, self._spec.presample_until)
            )
        self._more_columns |= {*as_names(self._spec.presample)}
        means = self._means(design.sample, design.y)
        design = design.without("with no pre-sample mean", np.isnan(means)[table.unit])
        if not dummy:
            design = design.without("with a zero pre-sample mean", (means == 0)[table.unit])
        dummy = dummy and (means == 0).any()
        with suppress(DataError):  # the units outside the sample may hold anything
            if design.sample.removed:
                others = Table(table.source, design.sample.removed_rows)
                y = design.y.on(evaluator := design.evaluator.on(others))
                none = Sample(others, np.zeros(others.n_rows, dtype=bool))
                means = np.append(means, self._means(none, forbid_bad_counts(y, evaluator, None)))
                design = replace(design, more_units=others.unit_labels)
        by_unit = {
            "log(presample_mean)": np.log(np.where(means == 0, 1.0 if dummy else np.nan, means))
        }
        by_unit |= {"zero_presample": 1.0 * (means == 0)} if dummy else {}
        added = [
            Column(name, values[table.unit], by_unit=values) for name, values in by_unit.items()
        ]
        if (missing := np.isnan(added[0].values)).all():
            raise DataError("No unit has a pre-sample mean that can be used.")
        return design.with_parts(
            replace(x, regressors=(*x.regressors, *added), present=x.present & ~missing)
        )

    def _means(self, sample: Sample, y: Column) -> Floats:
        if self._spec.presample is not None:
            return _given_means(sample, self._spec.presample)
        table, early = sample.table, _rows_until(sample.table, self._spec.presample_until)
        table.refuse_needed(y.faults, early & table.units_with(sample.usable)[table.unit])
        return table.unit_means(np.where(early, y.values, np.nan))


def _given_means(sample: Sample, name: str) -> Floats:
    """Each unit's, from its usable rows if they hold it."""
    table, values = sample.table, sample.table.numbers(name)
    negative = Fault(values < 0, name, "is negative", "Give the mean itself, not its log.")
    table.refuse_needed([*table.faults(name), negative], sample.usable)
    stated = sample.usable & ~np.isnan(values)
    stated |= ~table.units_with(stated)[table.unit] & (values >= 0)
    means = table.unit_maxima(np.where(stated, values, np.nan))
    varies = stated & (values < means[table.unit]) & table.units_with(sample.usable)[table.unit]
    table.refuse(varies, name, "changes within a unit", "A unit has one pre-sample mean.")
    return means


def _rows_until(table: Table, last: Any) -> Mask:
    if not table.has_periods:
        raise SpecificationError("presample_until needs a panel. Give index=(unit, period).")
    calendar = table.calendar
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
    return table.period <= calendar.steps[count - 1]
