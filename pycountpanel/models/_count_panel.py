"""Moment sets that remove the unit effect."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pycountpanel._errors import (
    AssumptionWarning,
    SpecificationError,
    check_choice,
    listing,
)
from pycountpanel._findings import Notes
from pycountpanel._types import Floats
from pycountpanel.design._instruments import (
    Instrument,
    constant,
    demeaned,
    difference,
    lags_of,
    warn_if_too_recent,
)
from pycountpanel.design._screening import Variation
from pycountpanel.models._feedback import (
    feedback_inputs,
    feedback_parameters,
    warn_if_outcome_in_regressors,
    without_idle_units,
)
from pycountpanel.models._instrument_list import layout_in_r, listed_instruments, period_constants
from pycountpanel.models._linear_part import LinearPart
from pycountpanel.models._means import FeedbackMean
from pycountpanel.models._model import MomentModel
from pycountpanel.models._panel import check_counts, read_panel
from pycountpanel.models._recipe import (
    DIFFERENCED,
    FORWARD,
    Parameters,
    Recipe,
)
from pycountpanel.models._sample import Sample, select_rows, without_separated
from pycountpanel.models._starts import rough_slopes
from pycountpanel.moments._assembly import Equation
from pycountpanel.moments._inputs import LinearInput
from pycountpanel.moments._mean_scaled import mean_scaled_equation, rows_with_company
from pycountpanel.moments._named_sets import FURTHER, SETS, MomentSetSpec
from pycountpanel.results._record import Coefficient
from pycountpanel.specs._models import (
    CountPanelSpec,
    Keys,
)


class CountPanel(MomentModel):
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
    weights: a column of weights, constant within each unit.
    subset: a true-or-false column of the rows to fit. The others supply lags and instruments.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Keys = None,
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
        weights: str | None = None,
        subset: str | None = None,
    ) -> None:
        super().__init__(_recipe, formula, data, CountPanelSpec.of(locals()))


def _recipe(formula: str, data: Any, spec: CountPanelSpec, notes: Notes) -> Recipe:
    check_choice("moments", spec.moments, SETS)
    chosen, k = SETS[spec.moments], _fixed_dispersion(spec)
    demean = (chosen.needs_demeaning or k is None) if spec.demean is None else spec.demean
    panel = read_panel(formula, data, spec, notes, needs_index=True)
    check_counts(panel, f"moments={spec.moments!r}" if chosen.distribution else None)
    sample = select_rows(panel, unit_effect=True, feedback=spec.feedback, burn_in=spec.burn_in)
    _check_stationarity(sample, spec)
    sample, facts = _estimable(without_separated(sample, spec.time_effects, notes), spec, notes)
    # Where the origin of x cancels, centring changes nothing and keeps exp() in range.
    if demean or (k == 0 and not chosen.needs_demeaning):
        sample = sample.with_parts(sample.x.demeaned(weights=panel.weights))
    if demean and sample.x.columns:
        facts["Regressors"] = "taken from their overall means"
    parameters = _parameters(sample, chosen, k, notes)
    _check_origin(sample.x, spec, k, demean, notes)
    listed = listed_instruments(panel, spec.instruments, notes, collapse=spec.collapse)
    instruments = _main_instruments(sample, spec, listed, demean, notes)
    settings = {"moments": spec.moments, "demean": demean, "homoskedastic": spec.homoskedastic}
    kind = "Linear feedback" if spec.feedback else "Fixed-effects count"
    return Recipe(
        title=f"{kind} model ({spec.moments})",
        sample=sample,
        parameters=parameters,
        starts=partial(_starts, sample, parameters, chosen),
        mean=FeedbackMean(sample, has_unit_effect=True),
        residual=DIFFERENCED if chosen.main.formula else FORWARD,
        facts=facts | {"Assumes": _assumptions(chosen)},
        equations=_equations(sample, spec, parameters, k, instruments),
        listed=listed,
        in_r=settings | layout_in_r(spec) | {"dispersion": math.nan if k is None else k},
    )


def _fixed_dispersion(spec: CountPanelSpec) -> float | None:
    """None when it is estimated."""
    free = SETS[spec.moments].distribution == "negative binomial"
    if spec.dispersion == "estimated":
        return None if free else 0.0
    if not free:
        raise SpecificationError(
            "dispersion applies to the negative binomial sets (qdcn, prcn, qecn, excn, sacn), "
            f"not to {spec.moments!r}."
        )
    return float(spec.dispersion)


def _assumptions(chosen: MomentSetSpec) -> str:
    words = [f"x is {chosen.main.assumes}", *["y and x are stationary"] * chosen.stationary]
    words += [f"counts are {chosen.distribution}"] * bool(chosen.distribution)
    return "; ".join(words).replace("poisson", "Poisson")


def _check_stationarity(sample: Sample, spec: CountPanelSpec) -> None:
    name, index, stationary = spec.moments, sample.table.index, SETS[spec.moments].stationary
    assert index is not None
    if spec.homoskedastic and not stationary:
        raise SpecificationError(
            f"homoskedastic=True holds only under stationarity (sa, sacp, sacn), not in {name!r}."
        )
    if stationary and (spec.time_effects or any(c == index[1] for c, _ in sample.x.uses)):
        raise SpecificationError(
            f"Time effects and trends contradict moments={name!r}, which assumes stationarity. "
            f"Use {name.replace('sa', 'qd')!r}."
        )


def _estimable(sample: Sample, spec: CountPanelSpec, notes: Notes) -> tuple[Sample, dict[str, str]]:
    """With the time effects, and without the regressors that this set cannot estimate."""
    table, paired, facts = sample.table, SETS[spec.moments].main.formula is not None, {}
    rows = sample.pairs() if paired else rows_with_company(table, sample.usable, forward=False)
    sample.require(rows, 2)
    if spec.time_effects:
        sample = sample.with_parts(sample.x.with_time_effects(rows, paired=paired, cumulative=True))
        facts["Time effects"] = "each is the change from the period before"
    rows, idle = without_idle_units(sample, rows, harmless=False)
    variation = Variation.between_periods(rows) if paired else Variation.within_units(table, rows)
    return sample.with_parts(sample.x.screened(variation, notes)), facts | idle


def _parameters(sample: Sample, chosen: MomentSetSpec, k: float | None, notes: Notes) -> Parameters:
    if k is not None:
        return feedback_parameters(sample, notes)
    found = feedback_parameters(
        sample, notes, [Coefficient("dispersion", "dispersion", "dispersion")]
    )
    has_pole = any(FURTHER[name].has_pole for name in chosen.further)
    bound = len(found.coefficients) - 1 if has_pole else None
    return replace(found, space=replace(found.space, non_negative=bound))


def _check_origin(
    x: LinearPart, spec: CountPanelSpec, k: float | None, demean: bool, notes: Notes
) -> None:
    if k:
        off = [c.name for c in x.regressors if abs(np.nanmean(c.values)) > np.nanstd(c.values)]
        if (off and not demean) or x.time_columns:
            text = (
                f"A fixed dispersion holds for one origin of {listing(off) or 'the time effects'} "
                "only, and gives wrong estimates for any other. Use dispersion='estimated'."
            )
            notes.add("assumption", text, AssumptionWarning)
    if SETS[spec.moments].needs_demeaning and not demean:
        signed = [c.name for c in x.regressors if not np.nanmin(c.values) < 0 < np.nanmax(c.values)]
        if signed:
            text = (
                f"{listing(signed)} has one sign throughout, so moments={spec.moments!r} can be "
                "met by an infinite coefficient. Leave demean at its default."
            )
            notes.add("assumption", text, AssumptionWarning)


def _main_instruments(
    sample: Sample,
    spec: CountPanelSpec,
    listed: list[Instrument] | None,
    demean: bool,
    notes: Notes,
) -> list[Instrument]:
    main, regressors, by_period = SETS[spec.moments].main, sample.x.regressors, not spec.collapse
    first, first_x = main.first_y_lag, main.x_lags[0]
    if listed is None:
        listed = lags_of(regressors, *main.x_lags, by_period=by_period)
        if sample.lags:
            listed.insert(0, Instrument(sample.y, first, first + len(sample.lags) - 1, by_period))
    else:
        why = "The residual contains that value's shock, so the moment is invalid."
        warn_if_too_recent(listed, [sample.y], first, why, notes)
        if first_x is not None:
            weaker = "strictly exogenous" if first_x == 1 else "predetermined or exogenous"
            why = f"That is valid only if it is {weaker}; this set allows it to be {main.assumes}."
            warn_if_too_recent(listed, regressors, first_x, why, notes)
    if first_x is None:
        warn_if_outcome_in_regressors(sample, f"moments={spec.moments!r}", notes)
    constants = period_constants(sample.table, spec, notes)
    return constants + (demeaned(listed, regressors, sample.panel.weights) if demean else listed)


def _further_instruments(sample: Sample, kind: str, by_period: bool) -> list[Instrument]:
    table = sample.table
    if kind == "1":
        return [constant(table, by_period=by_period)]
    if kind == "diff x":
        return [Instrument(difference(c, table), 0, 0, by_period) for c in sample.x.regressors]
    return [
        Instrument(sample.y if kind == "lag y" else difference(sample.y, table), 1, 1, by_period)
    ]


def _equations(
    sample: Sample,
    spec: CountPanelSpec,
    parameters: Parameters,
    k: float | None,
    instruments: list[Instrument],
) -> list[Equation]:
    chosen, ones = SETS[spec.moments], [np.broadcast_to(1.0, sample.table.n_rows)]
    last = len(parameters.coefficients) - 1
    dispersion = LinearInput(0.0, ones, last) if k is None else LinearInput(k)
    inputs = feedback_inputs(sample, parameters, k=dispersion)
    if chosen.main.formula is None:
        return [mean_scaled_equation(inputs, sample.usable, instruments, forward=True)]
    equations = [inputs.equation(chosen.main.name, chosen.main.formula, instruments)]
    for name in [*chosen.further, *["H"] * bool(spec.homoskedastic)]:
        further = FURTHER[name]
        own = [
            z
            for kind in further.instruments
            for z in _further_instruments(sample, kind, not spec.collapse)
        ]
        formula = (k is None and further.formula_for_free_k) or further.formula
        equations.append(inputs.equation(name.removesuffix("y"), formula, own))
    return equations


def _starts(sample: Sample, parameters: Parameters, chosen: MomentSetSpec) -> list[Floats]:
    """The slopes of a rough pooled fit, with moderate feedback; no effects; strong feedback."""
    neutral = np.array([0.5 * (c.role == "dispersion") for c in parameters.coefficients])
    pooled, betas = (
        neutral.copy(),
        slice(len(sample.lags), len(sample.lags) + len(sample.x.columns)),
    )
    pooled[betas] = rough_slopes(sample.y.values, sample.x, sample.usable)
    starts = [pooled, neutral]
    if sample.lags:
        starts.append(pooled.copy())
        starts[0][0], starts[2][0] = 0.4, 0.9
    if {"E", "X2"} & set(chosen.further):
        # Products of raw counts give the criterion several minima along the slopes.
        starts += parameters.space.around(neutral, betas, 1.0)
    return starts
