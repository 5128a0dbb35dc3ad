"""Within-group mean scaling."""

from typing import Any

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.models._feedback_model import FeedbackModel
from pycountpanel.models._model import Index
from pycountpanel.moments._mean_scaled import mean_scaled_equation, rows_with_company
from pycountpanel.panel._design import Column
from pycountpanel.panel._instruments import Instrument
from pycountpanel.panel._screening import Variation, screen
from pycountpanel.rengine._request import Request


class WithinPoisson(FeedbackModel):
    """The papers' WG. Without feedback it equals Poisson regression with a dummy per unit.

    It needs strictly exogenous regressors, and with `feedback` it is biased in a short panel.

    instruments: the whole list; by default the regressors and the lags of the outcome.
    burn_in: each unit's first periods, which then supply only lags and instruments.
    """

    _residual_kind = "demeaned"
    _unpaired_cause = "alone in their unit"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Index = None,
        feedback: int = 0,
        instruments: str | None = None,
        time_effects: bool = False,
        burn_in: int = 0,
    ) -> None:
        options = {"feedback": feedback, "instruments": instruments, "time_effects": time_effects}
        super().__init__(formula, data, index, options | {"burn_in": burn_in})
        self._title = "Within-group mean scaling"
        self._check_counts()
        self._read()
        table, x = self._table, self._x
        rows = rows_with_company(table, self._usable, forward=False)
        self._check_rows(rows, self._periods_needed(2))
        if time_effects:
            x.add_time_effects(rows, paired=False, cumulative=False)
        informative = self._informative(rows)
        variation = Variation.within_units(table, informative)
        self._settle(variation, informative)
        x.demean()
        self._warn_if_outcome_in_regressors("WithinPoisson")
        if feedback:
            self._notes.append(
                "With feedback this estimator is biased downwards however many units there are. "
                "CountPanel is consistent."
            )
        listed = self._listed_instruments()
        if listed is None:
            listed = [Instrument(column) for column in (*self._lags, *x.regressors)]
        else:
            # Residuals sum to zero in each unit, so only an instrument's changes count.
            plain = [one.column for one in listed if not one.by_period]
            filled = [Column(column.name, np.nan_to_num(column.values)) for column in plain]
            kept = {c.name for c in screen(filled, variation, self._notes, "instrument")[0]}
            listed = [one for one in listed if one.by_period or one.column.name in kept]
            self._listed = list(listed)
        listed += [Instrument(column) for column in x.time_columns]
        self._assemble([mean_scaled_equation(self._inputs(), self._usable, listed, forward=False)])

    def _default_starts(self) -> list[Floats]:
        return [np.zeros(len(self._coefficients))]

    def _r_request(self) -> Request:
        return self._request("within")
