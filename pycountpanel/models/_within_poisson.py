"""Within-group mean scaling."""

from functools import partial
from typing import Any

import numpy as np

from pycountpanel._findings import Notes
from pycountpanel.design._columns import Column
from pycountpanel.design._instruments import Instrument
from pycountpanel.design._screening import Variation, screen
from pycountpanel.formula._parse import parse_instruments
from pycountpanel.models._feedback import (
    feedback_inputs,
    feedback_parameters,
    warn_if_outcome_in_regressors,
    without_idle_units,
)
from pycountpanel.models._instrument_list import listed_instruments, well_conditioned
from pycountpanel.models._means import FeedbackMean
from pycountpanel.models._model import MomentModel
from pycountpanel.models._panel import Panel, check_counts, read_panel
from pycountpanel.models._recipe import WITHIN, Recipe
from pycountpanel.models._sample import Sample, select_rows, without_separated
from pycountpanel.models._starts import zeros
from pycountpanel.moments._mean_scaled import mean_scaled_equation, rows_with_company
from pycountpanel.specs._models import Keys, WithinPoissonSpec


class WithinPoisson(MomentModel):
    """The papers' WG. Without feedback it equals Poisson regression with a dummy per unit.

    It needs strictly exogenous regressors, and with `feedback` it is biased in a short panel.

    index: the unit and the period; or the unit alone, where nothing needs a period.
    instruments: the whole list; by default the regressors and the lags of the outcome.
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
        time_effects: bool = False,
        burn_in: int = 0,
        weights: str | None = None,
        subset: str | None = None,
    ) -> None:
        super().__init__(_recipe, formula, data, WithinPoissonSpec.of(locals()))


def _recipe(formula: str, data: Any, spec: WithinPoissonSpec, notes: Notes) -> Recipe:
    panel = read_panel(formula, data, spec, notes, needs_index=True, by_row=True)
    check_counts(panel)
    sample = select_rows(
        panel,
        unit_effect=True,
        feedback=spec.feedback,
        burn_in=spec.burn_in,
        time_effects=spec.time_effects,
    )
    sample = without_separated(sample, spec.time_effects, notes)
    sample, variation, facts = _estimable(
        sample, spec.time_effects, spec.instruments is None, notes
    )
    parameters = feedback_parameters(sample, notes)
    warn_if_outcome_in_regressors(sample, "WithinPoisson", notes)
    if spec.feedback:
        notes.add(
            "bias",
            "With feedback this estimator is biased downwards however many units there are. "
            "DynamicPoisson is consistent.",
        )
    listed = listed_instruments(panel, spec.instruments, notes)
    listed = (
        None
        if listed is None
        else _varying(well_conditioned(listed, sample.usable, unit_effect=True), variation, notes)
    )
    own = (
        [Instrument(c) for c in (*sample.lags, *sample.x.regressors)] if listed is None else listed
    )
    instruments = own + [Instrument(column) for column in sample.x.time_columns]
    inputs = feedback_inputs(sample, parameters)
    return Recipe(
        title="Within-group mean scaling",
        sample=sample,
        parameters=parameters,
        starts=partial(zeros, len(parameters.coefficients)),
        mean=FeedbackMean(sample, has_unit_effect=True),
        residual=WITHIN,
        facts=facts,
        equations=[
            mean_scaled_equation(
                inputs, sample.usable, instruments, forward=False, weights=panel.weights
            )
        ],
        listed=listed,
        more_columns=_columns_of_instruments(panel, spec),
        rows_stand_alone=True,
        is_poisson=listed is None and not sample.lags,
        in_r={"moments": "within"},
    )


def _estimable(
    sample: Sample, time_effects: bool, exact: bool, notes: Notes
) -> tuple[Sample, Variation, dict[str, str]]:
    """With any time effects, and without the regressors that do not change within units."""
    rows = sample.require(rows_with_company(sample.table, sample.usable, forward=False), 2)
    if time_effects:
        sample = sample.with_parts(sample.x.with_time_effects(rows, paired=False, cumulative=False))
    informative, facts = without_idle_units(sample, rows, harmless=exact)
    variation = Variation.within_units(sample.table, informative)
    sample = sample.with_parts(sample.x.screened(variation, notes))
    return sample.with_parts(sample.x.demeaned()), variation, facts


def _varying(listed: list[Instrument], variation: Variation, notes: Notes) -> list[Instrument]:
    """Residuals sum to zero in each unit, so only an instrument's changes count."""
    plain = [one.column for one in listed if not one.by_period]
    filled = [Column(column.name, np.nan_to_num(column.values)) for column in plain]
    kept = {column.name for column in screen(filled, variation, notes, "instrument")[0]}
    return [one for one in listed if one.by_period or one.column.name in kept]


def _columns_of_instruments(panel: Panel, spec: WithinPoissonSpec) -> tuple[str, ...]:
    """The hash of the data covers the instruments that were dropped too."""
    if spec.instruments is None:
        return ()
    terms = parse_instruments(spec.instruments, panel.table.names).terms
    return tuple(name for term in terms for name, _ in term.uses)
