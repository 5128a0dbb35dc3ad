"""Exponential models in levels."""

from functools import partial
from typing import Any

import numpy as np

from pycountpanel._findings import Notes
from pycountpanel._types import Floats
from pycountpanel.design._instruments import Instrument, constant, near_zero
from pycountpanel.design._screening import Variation
from pycountpanel.formula._parse import parse_instruments
from pycountpanel.models._feedback import feedback_inputs, feedback_parameters
from pycountpanel.models._instrument_list import listed_instruments, well_conditioned
from pycountpanel.models._means import FeedbackMean
from pycountpanel.models._model import MomentModel
from pycountpanel.models._panel import check_counts, read_panel
from pycountpanel.models._recipe import Recipe
from pycountpanel.models._sample import Sample, select_rows, without_separated
from pycountpanel.models._starts import constant_mean, poisson_start
from pycountpanel.moments._level_residuals import additive, multiplicative
from pycountpanel.specs._models import IVPoissonSpec, Keys


class IVPoisson(MomentModel):
    """An exponential mean with no unit effect, on a cross-section or a pooled panel.

    With the defaults this is Poisson pseudo-ML, the papers' Level estimator.

    feedback: the number of lags of the outcome that enter linearly.
    instruments: the whole list. A constant is included unless the list has `- 1`.
    errors: "additive" for u - mu, or "multiplicative" for u / mu - 1.
    burn_in: each unit's first periods, which then supply only lags and instruments.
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
        instruments: str | None = None,
        errors: str = "additive",
        time_effects: bool = False,
        burn_in: int = 0,
        weights: str | None = None,
        subset: str | None = None,
    ) -> None:
        super().__init__(_recipe, formula, data, IVPoissonSpec.of(locals()))


def _recipe(formula: str, data: Any, spec: IVPoissonSpec, notes: Notes) -> Recipe:
    panel = read_panel(formula, data, spec, notes, needs_index=False, by_row=True)
    check_counts(panel)
    sample = select_rows(
        panel,
        unit_effect=False,
        feedback=spec.feedback,
        burn_in=spec.burn_in,
        time_effects=spec.time_effects,
    )
    return levels_recipe(sample, spec.time_effects, notes, spec.errors, spec.instruments)


def levels_recipe(
    sample: Sample,
    time_effects: bool,
    notes: Notes,
    errors: str = "additive",
    text: str | None = None,
) -> Recipe:
    """`text` is the list of instruments."""
    sample.require(sample.usable, 1)
    sample = without_separated(sample, time_effects, notes)
    table, usable = sample.table, sample.usable
    if time_effects:
        sample = sample.with_parts(
            sample.x.with_time_effects(usable, paired=False, cumulative=False)
        )
    sample = sample.with_parts(sample.x.screened(Variation(np.flatnonzero(usable)), notes))
    parameters, x = feedback_parameters(sample, notes), sample.x
    listed = listed_instruments(sample.panel, text, notes)
    own = [Instrument(c) for c in (*sample.lags, *x.regressors)] if listed is None else listed
    has_constant = (x.part if text is None else parse_instruments(text, table.names)).intercept
    if has_constant:
        own = own if listed is None else well_conditioned(own, usable, unit_effect=False)
        own = [constant(table, by_period=False), *(near_zero(z, usable) for z in own)]
    instruments = own + [Instrument(column) for column in x.time_columns]
    residual = additive if errors == "additive" else multiplicative
    return Recipe(
        title=f"Exponential model in levels, {errors} errors",
        sample=sample,
        parameters=parameters,
        starts=partial(_starts, sample, listed is not None),
        mean=FeedbackMean(sample, has_unit_effect=False),
        equations=[feedback_inputs(sample, parameters).equation(errors, residual, instruments)],
        listed=listed,
        rows_stand_alone=True,
        is_poisson=errors == "additive" and listed is None and not sample.lags,
        in_r={"moments": errors, "constant": has_constant},
    )


def _starts(sample: Sample, instrumented: bool) -> list[Floats]:
    y, rows = sample.y.values, np.flatnonzero(sample.usable)
    betas = [poisson_start(y, sample.x, rows)]
    if instrumented or sample.lags:
        # Instruments and feedback can move the estimate far from Poisson's.
        betas.append(constant_mean(y, sample.x, rows))
    return [np.concatenate([np.zeros(len(sample.lags)), beta]) for beta in betas]
