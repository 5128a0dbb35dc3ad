"""Steps shared by the models E[y_t] = sum_j gamma_j y_{t-j} + phi exp(x_t'b)."""

from collections.abc import Sequence

import numpy as np

from pycountpanel._errors import AssumptionWarning, DataError
from pycountpanel._findings import Notes
from pycountpanel._types import Mask
from pycountpanel.models._linear_part import Block
from pycountpanel.models._recipe import Parameters, parameters_of
from pycountpanel.models._sample import Sample
from pycountpanel.moments._inputs import Inputs, LinearInput
from pycountpanel.results._record import Coefficient


def without_idle_units(
    sample: Sample, rows: Mask, *, harmless: bool
) -> tuple[Mask, dict[str, str]]:
    """Leave out the units whose outcome is always zero: their residuals are zero too."""
    table, positive = sample.table, sample.y.values > 0
    active = table.units_with(positive if sample.lags else positive & sample.usable)
    if not (idle := int((table.units_with(rows) & ~active).sum())):
        return rows, {}
    if not (rows := rows & active[table.unit]).any():
        raise DataError(f"The outcome {sample.y.name} is zero in every row that can be used.")
    effect = "they are counted, but add nothing"
    if not harmless:
        effect = (
            "their residuals are zero, but they enter the first step's weight and the means of "
            "x, so the estimates change without them"
        )
    return rows, {"Always zero": f"{idle:,} of the units; {effect}"}


def feedback_parameters(
    sample: Sample, notes: Notes, more: Sequence[Coefficient] = ()
) -> Parameters:
    gammas = [Coefficient(c.name, "feedback", sample.y.name, c.source[1]) for c in sample.lags]
    betas = sample.x.block(sample.x.coefficients("exponent"))
    return parameters_of(notes, Block.plain(gammas), betas, Block.plain(more))


def feedback_inputs(sample: Sample, parameters: Parameters, **more: LinearInput) -> Inputs:
    x, y, lags = sample.x, sample.y.values, [lag.values for lag in sample.lags]
    inputs = {
        "y": LinearInput(y, present=~np.isnan(y)),
        "u": LinearInput(y, lags, present=sample.has_outcome, sign=-1.0),
        "eta": x.input(len(lags), x.present),
        "step": x.input(len(lags), x.present, differenced=True),
    }
    return Inputs(sample.table, inputs | more, len(parameters.coefficients))


def warn_if_outcome_in_regressors(sample: Sample, assumer: str, notes: Notes) -> None:
    if sample.panel.reads_outcome(sample.x.uses):
        notes.add(
            "assumption",
            f"A regressor is a function of {sample.y.name}, so it is not strictly exogenous, as "
            f"{assumer} assumes. Use DynamicPoisson.",
            AssumptionWarning,
        )
