"""The zero-inflated Poisson model with a fixed effect in each part."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from pycountpanel._errors import DataError, check_choice, check_flags
from pycountpanel._types import Floats
from pycountpanel.estimators._estimate import Estimate
from pycountpanel.models._model import Index
from pycountpanel.models._moment_model import MomentModel
from pycountpanel.models._zip_parts import settle_parts, zip_parts, zip_request
from pycountpanel.moments._inputs import Inputs, LinearInput
from pycountpanel.moments._zero_inflated import phi, psi
from pycountpanel.panel._instruments import Instrument, difference, lags_of, warn_if_too_recent
from pycountpanel.panel._new_rows import Rows
from pycountpanel.panel._screening import Variation
from pycountpanel.rengine._request import Request

_RESIDUALS = {"phi": phi, "psi": psi}


class FixedEffectsZIP(MomentModel):
    """Kitazawa's (2014) estimator. The formula is `y ~ x | w`, as in pscl.

    x drives the Poisson mean, and w the log odds of an excess zero. Without `|`, both parts take x.

    moments: "phi" needs x to ignore the previous period's shock; "psi" allows a predetermined x.
    instruments: the whole list; by default diff(w), with diff(x) for phi or all lags of x for psi.
    constant: add a constant per period to the instruments.
    time_effects: estimate each period's change in the Poisson part.
    """

    _max_parts = 2
    _residual_kind = "differenced"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Index = None,
        moments: str = "phi",
        instruments: str | None = None,
        constant: bool = True,
        collapse: bool = False,
        time_effects: bool = False,
    ) -> None:
        check_choice("moments", moments, _RESIDUALS)
        check_flags(constant=constant, collapse=collapse, time_effects=time_effects)
        options = {"moments": moments, "instruments": instruments, "constant": constant}
        super().__init__(
            formula, data, index, options | {"collapse": collapse, "time_effects": time_effects}
        )
        self._title = f"Fixed-effects zero-inflated Poisson ({moments})"
        self._check_counts("FixedEffectsZIP")
        table, y = self._table, self._y.values
        self._x, self._w = x, w = self._linear_parts = zip_parts(
            self._parts, self._evaluator, has_intercept=False
        )
        self._usable = usable = x.present & w.present & ~np.isnan(y)
        pairs = usable & table.one_period_back(usable)
        self._check_rows(pairs, 2 + max((lag for _, lag in x.uses | w.uses), default=0))
        informative = pairs.copy()
        informative[1:] &= y[1:] + y[:-1] > 1
        if not informative.any():
            raise DataError(
                f"No two consecutive values of {self._y.name} add up to more than 1, so no pair is "
                "informative."
            )
        self._facts["Pairs"] = (
            f"{np.count_nonzero(informative):,} of {np.count_nonzero(pairs):,} are informative; in "
            "the others the two counts add up to 0 or 1"
        )
        if not (y[usable] == 0).any():
            raise DataError(
                f"{self._y.name} has no zeros, so it has no excess of them. Use CountPanel."
            )
        if time_effects:
            x.add_time_effects(informative, paired=True, cumulative=True)
            self._facts["Time effects"] = (
                "in the count part; each is the change from the period before"
            )
        self._variation = Variation.between_periods(informative)
        touched = informative | np.append(informative[1:], False)
        coefficients, self._space = settle_parts(
            x, w, self._variation, self._y, touched, self._notes
        )
        self._set_coefficients(coefficients)
        by_name = {
            "y": LinearInput(y, present=usable),
            "step": x.input(0, usable, differenced=True),
            "zero_step": w.input(len(x.columns), usable, differenced=True),
        }
        inputs = Inputs(table, by_name, len(self._coefficients))
        self._assemble(
            [inputs.equation(moments, _RESIDUALS[moments], self._instruments(), informative)]
        )

    def _instruments(self) -> list[Instrument]:
        table, x, w = self._table, self._x.regressors, self._w.regressors
        by_period, is_phi = not self._options["collapse"], self._options["moments"] == "phi"
        listed = self._listed_instruments(collapse=not by_period)
        if listed is None:
            changing = {column.key: column for column in (w + x if is_phi else w)}
            listed = [Instrument(difference(c, table), 0, 0, by_period) for c in changing.values()]
            listed += [] if is_phi else lags_of(x, 1, None, by_period=by_period)
        else:
            why = "The residual contains that value's shock, so the moment is invalid."
            warn_if_too_recent(listed, [self._y], 2, why, self._notes)
            why = "That is valid only if it does not respond to the shocks of the pair."
            only_count = [c for c in x if c.key not in {column.key for column in w}]
            warn_if_too_recent(listed, only_count, 0 if is_phi else 1, why, self._notes)
            warn_if_too_recent(listed, w, 0, why, self._notes)
        return self._period_constants() + listed

    def _default_starts(self) -> list[Floats]:
        """PSI can have a false minimum on the far side of zero, so zero is not the only start."""
        neutral, count = np.zeros(len(self._coefficients)), slice(len(self._x.columns))
        pooled, y = neutral.copy(), self._y.values
        pooled[count] = self._x.rough_slopes(y, self._usable & (y > 0))
        return [pooled, neutral, *self._space.around(neutral, count, 0.5)]

    def _screened(self, found: Estimate) -> Estimate:
        """tanh saturates, so a huge logit coefficient can be a minimum yet no estimate."""
        rows, first = self._variation.rows, len(self._x.columns)
        for position, column in enumerate(self._w.columns if not found.failure else (), first):
            change = np.abs(column.values[rows] - column.values[rows - 1])
            saturated = np.count_nonzero(change * abs(found.theta[position]) > 2 * np.arctanh(0.99))
            if 2 * saturated > np.count_nonzero(change):
                failure = (
                    f"{self.param_names[position]} (at {found.theta[position]:.4g}) runs off to "
                    "infinity: the logit is saturated in most pairs"
                )
                return replace(found, failure=failure)
        return found

    def _zero_share(self, theta: Floats) -> tuple[float, Floats]:
        """A common logit intercept that matches the share of zeros, and the units' count effects.

        A unit's two effects cannot be told apart in a short panel, so one of them is pooled.
        """
        from scipy.optimize import brentq

        table, rows, split = self._table, self._usable, len(self._x.columns)
        mu, logit = (
            np.exp(self._count_index(theta, self._fitted_rows)),
            self._w.index(self._fitted_rows, theta[split:]),
        )
        rows = rows & ~np.isnan(mu)
        centre, totals = np.mean(logit[rows]), table.unit_sums(np.where(rows, self._y.values, 0.0))

        def effects(intercept: float) -> Floats:
            return totals / table.unit_sums(np.where(rows, expit(-logit - intercept) * mu, 0.0))

        def surplus(intercept: float) -> float:
            positive = expit(-logit - intercept) * -np.expm1(-effects(intercept)[table.unit] * mu)
            return float(positive[rows].sum() - (self._y.values[rows] > 0).sum())

        low, high = -20.0 - centre, 20.0 - centre
        intercept = float(brentq(surplus, low, high)) if surplus(low) > 0 > surplus(high) else low
        return intercept, effects(intercept)

    def _count_index(self, theta: Floats, rows: Rows) -> Floats:
        beta = theta[: len(self._x.columns)]
        return self._x.index(rows, beta) - np.nanmean(self._x.index(self._fitted_rows, beta))

    def _effects(self, theta: Floats) -> Floats:
        return self._zero_share(theta)[1]

    def _mean(self, theta: Floats, rows: Rows) -> Floats:
        intercept, effects = self._zero_share(theta)
        logit = self._w.index(rows, theta[len(self._x.columns) :]) + intercept
        return expit(-logit) * rows.of_units(effects) * np.exp(self._count_index(theta, rows))

    def _r_request(self) -> Request:
        options = self._options
        settings = {
            "moments": options["moments"],
            "constant": self._has_period_constants,
            "collapse": options["collapse"],
        }
        return zip_request(self._table, self._y, self._x, self._w, self._listed, settings)
