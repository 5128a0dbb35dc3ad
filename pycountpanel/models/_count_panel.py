"""Moment sets that remove the unit effect."""

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from pycountpanel._errors import (
    AssumptionWarning,
    SpecificationError,
    check_choice,
    check_flags,
    listing,
)
from pycountpanel._types import Floats
from pycountpanel.models._feedback_model import FeedbackModel
from pycountpanel.models._model import Index
from pycountpanel.moments._assembly import Equation
from pycountpanel.moments._inputs import Inputs, LinearInput
from pycountpanel.moments._mean_scaled import mean_scaled_equation, rows_with_company
from pycountpanel.moments._sets import FURTHER, SETS
from pycountpanel.panel._instruments import (
    Instrument,
    constant,
    demeaned,
    difference,
    lags_of,
    warn_if_too_recent,
)
from pycountpanel.panel._screening import Variation
from pycountpanel.rengine._request import Request
from pycountpanel.results._record import Coefficient


class CountPanel(FeedbackModel):
    """E[y_t] = sum_j gamma_j y_{t-j} + phi exp(x_t'b), with a fixed effect phi per unit.

    feedback: the number of lags of the outcome.
    moments: one of the 17 sets in the manual's page on choosing an estimator.
    instruments: the whole list for the main residual, such as "gmm(y, 2:4) + gmm(x, 1:3)".
    constant: add a constant per period to those instruments.
    collapse: one column per lag, in place of one per period and lag.
    time_effects: estimate each period's change from the one before.
    demean: take x from its overall mean. None does so where the set needs it.
    dispersion: for the negative binomial sets, "estimated" or a fixed number.
    homoskedastic: for the stationary sets, also assume a constant variance over time.
    burn_in: each unit's first periods, which then supply only lags and instruments.
    """

    _residual_kind = "differenced"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Index = None,
        feedback: int = 0,
        moments: str = "qd",
        instruments: str | None = None,
        constant: bool = True,
        collapse: bool = False,
        time_effects: bool = False,
        demean: bool | None = None,
        dispersion: str | float = "estimated",
        homoskedastic: bool = False,
        burn_in: int = 0,
    ) -> None:
        check_choice("moments", moments, SETS)
        check_flags(constant=constant, collapse=collapse, homoskedastic=homoskedastic)
        check_flags(demean=False if demean is None else demean)
        options = {
            "feedback": feedback,
            "moments": moments,
            "instruments": instruments,
            "constant": constant,
            "collapse": collapse,
            "time_effects": time_effects,
            "demean": demean,
            "dispersion": dispersion,
            "homoskedastic": homoskedastic,
            "burn_in": burn_in,
        }
        super().__init__(formula, data, index, options)
        self._spec = spec = SETS[moments]
        self._title = (
            f"{'Linear feedback' if feedback else 'Fixed-effects count'} model ({moments})"
        )
        # None when the dispersion is estimated.
        self._k = self._fixed_dispersion(dispersion)
        self._demean = (spec.needs_demeaning or self._k is None) if demean is None else demean
        self._check_counts(f"moments={moments!r}" if spec.distribution else None)
        self._read()
        self._check_stationarity()
        self._settle_regressors()
        self._check_origin()
        self._assemble(self._build_equations())
        assumptions = [f"x is {spec.main.assumes}", *["y and x are stationary"] * spec.stationary]
        assumptions += [f"counts are {spec.distribution}"] * bool(spec.distribution)
        self._facts["Assumes"] = "; ".join(assumptions).replace("poisson", "Poisson")

    def _fixed_dispersion(self, dispersion: Any) -> float | None:
        free = self._spec.distribution == "negative binomial"
        if isinstance(dispersion, str) and dispersion == "estimated":
            return None if free else 0.0
        if not free:
            raise SpecificationError(
                "dispersion applies to the negative binomial sets (qdcn, prcn, qecn, excn, sacn), "
                f"not to {self._options['moments']!r}."
            )
        if not isinstance(dispersion, numbers.Real) or not 0 <= float(dispersion) < math.inf:
            raise SpecificationError(
                f"dispersion must be 'estimated' or a number from 0, not {dispersion!r}."
            )
        return float(dispersion)

    def _check_stationarity(self) -> None:
        name, index = self._options["moments"], self._table.index
        assert index is not None
        if self._options["homoskedastic"] and not self._spec.stationary:
            raise SpecificationError(
                "homoskedastic=True holds only under stationarity (sa, sacp, sacn), not "
                f"in {name!r}."
            )
        trending = self._options["time_effects"] or any(c == index[1] for c, _ in self._x.uses)
        if self._spec.stationary and trending:
            raise SpecificationError(
                f"Time effects and trends contradict moments={name!r}, which assumes stationarity. "
                f"Use {name.replace('sa', 'qd')!r}."
            )

    def _settle_regressors(self) -> None:
        table, usable, x = self._table, self._usable, self._x
        forward = self._spec.main.formula is None
        if forward:
            self._residual_kind, self._unpaired_cause = "demeaned", "with no later period"
            rows = rows_with_company(table, usable, forward=False)
        else:
            rows = usable & table.one_period_back(usable)
        self._check_rows(rows, self._periods_needed(2))
        if self._options["time_effects"]:
            x.add_time_effects(rows, paired=not forward, cumulative=True)
            self._facts["Time effects"] = "each is the change from the period before"
        rows = self._informative(rows)
        variation = (
            Variation.within_units(table, rows) if forward else Variation.between_periods(rows)
        )
        touched = rows | np.append(rows[1:] & (not forward), False)
        free_k = [Coefficient("dispersion", "dispersion", "dispersion")] * (self._k is None)
        self._settle(variation, touched, free_k)
        if free_k and any(FURTHER[name].has_pole for name in self._spec.further):
            self._space = replace(self._space, non_negative=len(self._coefficients) - 1)
        # Where the origin of x cancels, centring changes nothing and keeps exp() in range.
        if self._demean or (self._k == 0 and not self._spec.needs_demeaning):
            x.demean()
        if self._demean and x.columns:
            self._facts["Regressors"] = "taken from their overall means"

    def _check_origin(self) -> None:
        x, name = self._x, self._options["moments"]
        if self._k:
            off = [c.name for c in x.regressors if abs(np.nanmean(c.values)) > np.nanstd(c.values)]
            if (off and not self._demean) or x.time_columns:
                self._notes.warn(
                    "A fixed dispersion holds for one origin of "
                    f"{listing(off) or 'the time effects'} "
                    "only, and gives wrong estimates for any other. Use dispersion='estimated'.",
                    AssumptionWarning,
                )
        if self._spec.needs_demeaning and not self._demean:
            signed = [
                c.name for c in x.regressors if not np.nanmin(c.values) < 0 < np.nanmax(c.values)
            ]
            if signed:
                self._notes.warn(
                    f"{listing(signed)} has one sign throughout, so moments={name!r} can be met by "
                    "an infinite coefficient. Leave demean at its default.",
                    AssumptionWarning,
                )

    def _main_instruments(self) -> list[Instrument]:
        main, x, by_period = self._spec.main, self._x, not self._options["collapse"]
        listed = self._listed_instruments(collapse=not by_period)
        first = main.first_y_lag
        if listed is None:
            listed = lags_of(x.regressors, *main.x_lags, by_period=by_period)
            if self._lags:
                listed.insert(0, Instrument(self._y, first, first + len(self._lags) - 1, by_period))
        else:
            why = "The residual contains that value's shock, so the moment is invalid."
            warn_if_too_recent(listed, [self._y], first, why, self._notes)
            if main.x_lags[0] is not None:
                weaker = (
                    "strictly exogenous" if main.x_lags[0] == 1 else "predetermined or exogenous"
                )
                why = (
                    f"That is valid only if it is {weaker}; this set allows it to be "
                    f"{main.assumes}."
                )
                warn_if_too_recent(listed, x.regressors, main.x_lags[0], why, self._notes)
        if main.x_lags[0] is None:
            self._warn_if_outcome_in_regressors(f"moments={self._options['moments']!r}")
        return self._period_constants() + (
            demeaned(listed, x.regressors) if self._demean else listed
        )

    def _further_equation(self, name: str, inputs: Inputs) -> Equation:
        further, table, by_period = FURTHER[name], self._table, not self._options["collapse"]
        instruments = []
        for kind in further.instruments:
            if kind == "1":
                instruments.append(constant(table, by_period=by_period))
            elif kind == "diff x":
                changes = (difference(column, table) for column in self._x.regressors)
                instruments += [Instrument(change, 0, 0, by_period) for change in changes]
            else:
                y = self._y if kind == "lag y" else difference(self._y, table)
                instruments.append(Instrument(y, 1, 1, by_period))
        formula = (self._k is None and further.formula_for_free_k) or further.formula
        return inputs.equation(name.removesuffix("y"), formula, instruments)

    def _build_equations(self) -> list[Equation]:
        ones = [np.broadcast_to(1.0, self._table.n_rows)]
        k = (
            LinearInput(0.0, ones, len(self._coefficients) - 1)
            if self._k is None
            else LinearInput(self._k)
        )
        inputs, main, instruments = self._inputs(k=k), self._spec.main, self._main_instruments()
        if main.formula is None:
            return [mean_scaled_equation(inputs, self._usable, instruments, forward=True)]
        further = [*self._spec.further, *["H"] * bool(self._options["homoskedastic"])]
        equations = [inputs.equation(main.name, main.formula, instruments)]
        return equations + [self._further_equation(name, inputs) for name in further]

    def _default_starts(self) -> list[Floats]:
        """The slopes of a rough pooled fit, with moderate feedback; no effects; strong feedback."""
        neutral = np.zeros(len(self._coefficients))
        if self._k is None:
            neutral[-1] = 0.5
        pooled = neutral.copy()
        pooled[self._beta] = self._x.rough_slopes(self._y.values, self._usable)
        starts = [pooled, neutral]
        if self._lags:
            starts.append(pooled.copy())
            starts[0][0], starts[2][0] = 0.4, 0.9
        if {"E", "X2"} & set(self._spec.further):
            # Products of raw counts give the criterion several minima along the slopes.
            starts += self._space.around(neutral, self._beta, 1.0)
        return starts

    def _r_request(self) -> Request:
        options = self._options
        return self._request(
            options["moments"],
            constant=self._has_period_constants,
            collapse=options["collapse"],
            demean=self._demean,
            dispersion=math.nan if self._k is None else self._k,
            homoskedastic=options["homoskedastic"],
        )
