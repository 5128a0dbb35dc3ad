"""The linear dynamic panel model."""

from dataclasses import replace
from typing import Any

import numpy as np

from pycountpanel._errors import check_flags
from pycountpanel._types import Floats
from pycountpanel.estimators._optimiser import Space
from pycountpanel.models._linear_part import LinearPart
from pycountpanel.models._model import Index
from pycountpanel.models._moment_model import MomentModel
from pycountpanel.moments._inputs import Inputs, LinearInput
from pycountpanel.moments._levels import first_difference
from pycountpanel.panel._instruments import Instrument, difference, warn_if_too_recent
from pycountpanel.panel._new_rows import Rows
from pycountpanel.panel._screening import Variation
from pycountpanel.rengine._request import Request


class ArellanoBond(MomentModel):
    """Difference GMM for y_t = x_t'b + alpha + e_t. Lags of y go in the formula.

    instruments: the whole list; by default gmm(y, 2:) and each other regressor's first difference.
    constant: add a constant per period, as Ahn and Kitazawa (2014) advise. plm adds none.
    collapse: one column per lag, in place of one per period and lag.
    time_effects: estimate each period's level, from that of the first period used.
    """

    _residual_kind = "differenced"
    _first_weight_is_for_differences = True
    _title = "Linear dynamic panel (Arellano-Bond)"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Index = None,
        instruments: str | None = None,
        constant: bool = True,
        collapse: bool = False,
        time_effects: bool = False,
    ) -> None:
        check_flags(constant=constant, collapse=collapse, time_effects=time_effects)
        options = {"instruments": instruments, "constant": constant, "collapse": collapse}
        super().__init__(formula, data, index, options | {"time_effects": time_effects})
        table, y = self._table, self._y
        self._x = x = LinearPart(self._parts[0], self._evaluator, has_intercept=False)
        self._linear_parts = [x]
        self._usable = usable = x.present & ~np.isnan(y.values)
        rows = usable & table.one_period_back(usable)
        self._check_rows(rows, 2 + max((lag for _, lag in x.uses), default=0))
        if time_effects:
            x.add_time_effects(rows, paired=True, cumulative=False)
        x.settle(Variation.between_periods(rows), self._notes)
        own, own_lag = y.source
        self._set_coefficients(
            [
                replace(c, role="feedback", lag=lag) if source.key == own.key and lag > 0 else c
                for c, column in zip(x.coefficients("linear"), x.columns)
                for source, lag in [(column.source[0], column.source[1] - own_lag)]
            ]
        )
        spread = float(np.std(np.diff(y.values)[rows[1:]])) or 1.0
        self._space = Space(self.param_names, x.basis() * spread, linear=True)

        listed = self._listed_instruments(collapse=collapse)
        if listed is None:
            others = [column for column in x.regressors if not self._reads_outcome(column.uses)]
            listed = [Instrument(y, 2, None, not collapse)]
            listed += [Instrument(difference(column, table)) for column in others]
        else:
            why = "The differenced error contains that value's shock, so the moment is invalid."
            warn_if_too_recent(listed, [y], 2, why, self._notes)
        by_name = {
            "y": LinearInput(y.values, present=usable),
            "step": x.input(0, usable, differenced=True),
        }
        inputs = Inputs(table, by_name, len(self._coefficients))
        instrument_list = self._period_constants() + listed
        self._assemble([inputs.equation("difference", first_difference, instrument_list)])

    def _default_starts(self) -> list[Floats]:
        return [np.zeros(len(self._coefficients))]

    def _effects(self, theta: Floats) -> Floats:
        return self._table.unit_means(self._y.values - self._x.index(self._fitted_rows, theta))

    def _mean(self, theta: Floats, rows: Rows) -> Floats:
        return self._x.index(rows, theta) + rows.of_units(self._effects(theta))

    def _r_request(self) -> Request:
        x, options = self._x, self._options
        settings = {
            "moments": "difference",
            "constant": self._has_period_constants,
            "collapse": options["collapse"],
        }
        exogenous = [column for column in x.regressors if not self._reads_outcome(column.uses)]
        offset = np.where(x.present, x.offset, np.nan)
        return Request(self._table, self._y, x.columns, exogenous, offset, self._listed, settings)
