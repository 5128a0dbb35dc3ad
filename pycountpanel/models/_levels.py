"""Exponential models in levels: IV-Poisson and the pre-sample mean estimator."""

from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError, SpecificationError, check_choice
from pycountpanel._types import Floats
from pycountpanel.formula._parse import parse_instruments
from pycountpanel.models._feedback_model import FeedbackModel
from pycountpanel.models._model import Index
from pycountpanel.models._poisson import constant_mean, poisson_start
from pycountpanel.moments import _levels as levels
from pycountpanel.panel._design import Column
from pycountpanel.panel._instruments import Instrument, constant, near_zero
from pycountpanel.panel._new_rows import Rows
from pycountpanel.panel._periods import as_periods
from pycountpanel.panel._screening import Variation
from pycountpanel.rengine._request import Request

_RESIDUALS = {"additive": levels.additive, "multiplicative": levels.multiplicative}


class _LevelModel(FeedbackModel):
    _has_unit_effect = False

    def _build(self, errors: str) -> None:
        table, usable, x = self._table, self._usable, self._x
        self._errors = errors
        self._check_rows(usable, self._periods_needed(1))
        if self._options["time_effects"]:
            x.add_time_effects(usable, paired=False, cumulative=False)
        self._settle(Variation(np.flatnonzero(usable)), usable)
        listed = self._listed_instruments()
        self._has_constant = self._parts[0].intercept
        if listed is None:
            listed = [Instrument(column) for column in (*self._lags, *x.regressors)]
        else:
            self._has_constant = parse_instruments(
                self._options["instruments"], table.names
            ).intercept
        instruments = listed
        if self._has_constant:
            instruments = [
                constant(table, by_period=False),
                *(near_zero(z, usable) for z in listed),
            ]
        instruments += [Instrument(column) for column in x.time_columns]
        self._assemble([self._inputs().equation(errors, _RESIDUALS[errors], instruments)])

    def _default_starts(self) -> list[Floats]:
        y, rows, gammas = self._y.values, np.flatnonzero(self._usable), np.zeros(len(self._lags))
        betas = [poisson_start(y, self._x, rows)]
        if self._listed is not None or self._lags:
            # Instruments and feedback can move the estimate far from Poisson's.
            betas.append(constant_mean(y, self._x, rows))
        return [np.concatenate([gammas, beta]) for beta in betas]

    def _r_request(self) -> Request:
        return self._request(self._errors, constant=self._has_constant)


class IVPoisson(_LevelModel):
    """An exponential mean with no unit effect, on a cross-section or a pooled panel.

    With the defaults this is Poisson pseudo-ML, the papers' Level estimator.

    feedback: the number of lags of the outcome that enter linearly.
    instruments: the whole list. A constant is included unless the list has `- 1`.
    errors: "additive" for u - mu, or "multiplicative" for u / mu - 1.
    burn_in: each unit's first periods, which then supply only lags and instruments.
    """

    _needs_index = False

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Index = None,
        feedback: int = 0,
        instruments: str | None = None,
        errors: str = "additive",
        time_effects: bool = False,
        burn_in: int = 0,
    ) -> None:
        check_choice("errors", errors, _RESIDUALS)
        options = {"feedback": feedback, "instruments": instruments, "errors": errors}
        super().__init__(
            formula, data, index, options | {"time_effects": time_effects, "burn_in": burn_in}
        )
        self._title = f"Exponential model in levels, {errors} errors"
        self._check_counts()
        self._read()
        self._build(errors)


class PresampleMean(_LevelModel):
    """The pre-sample mean estimator of Blundell, Griffith and Windmeijer (2002).

    The log of each unit's pre-sample mean outcome stands in for its effect. Give one of:

    presample: a column that holds the mean.
    presample_until: the last pre-sample period. Its rows also supply the first lags.

    zero_presample: "dummy" sets the log of a zero mean to 0 and adds a dummy; "drop" leaves such
        units out, as the papers do.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Index = None,
        feedback: int = 0,
        presample: str | None = None,
        presample_until: Any = None,
        zero_presample: str = "dummy",
        time_effects: bool = False,
    ) -> None:
        check_choice("zero_presample", zero_presample, ("dummy", "drop"))
        if (presample is None) == (presample_until is None):
            raise SpecificationError(
                "Give either presample, a column of means, or presample_until, the last "
                "pre-sample period."
            )
        options = {"feedback": feedback, "presample": presample, "presample_until": presample_until}
        options |= {"zero_presample": zero_presample, "time_effects": time_effects}
        super().__init__(formula, data, index, options)
        self._title = "Pre-sample mean model"
        self._check_counts()
        table = self._table
        means = (
            self._means_until(presample_until)
            if presample is None
            else self._given_means(presample)
        )
        self._means = means
        self._excluded["with no pre-sample mean"] = np.isnan(means)[table.unit]
        if zero_presample == "drop":
            self._excluded["with a zero pre-sample mean"] = (means == 0)[table.unit]
        self._has_dummy = zero_presample == "dummy" and bool((means == 0).any())
        self._read(self._presample_columns)
        self._build("additive")

    def _given_means(self, name: str) -> Floats:
        table, values = self._table, self._table.numbers(name)
        self._columns_read.add(name)
        table.refuse(values < 0, name, "is negative", "Give the mean itself, not its log.")
        means = np.fmax.reduceat(values, table.unit_starts[:-1])
        varies = values < means[table.unit]
        table.refuse(varies, name, "changes within a unit", "A unit has one pre-sample mean.")
        return means

    def _means_until(self, last: Any) -> Floats:
        table, values = self._table, self._table.calendar.values
        span = (
            f"The periods run from {table.calendar.label(0)} to "
            f"{table.calendar.label(table.n_periods - 1)}."
        )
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
        early = table.period <= table.calendar.steps[count - 1]
        self._excluded["in the pre-sample"] = early
        return table.unit_means(np.where(early, self._y.values, np.nan))

    def _presample_columns(self, rows: Rows) -> list[Column]:
        zero = self._means == 0
        log = np.log(np.where(zero, 1.0 if self._has_dummy else np.nan, self._means))
        columns = [Column("log(presample_mean)", rows.of_units(log))]
        return columns + [Column("zero_presample", rows.of_units(zero))] * self._has_dummy
