"""The linear dynamic panel model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pycountpanel._findings import Notes
from pycountpanel.design._columns import Column
from pycountpanel.design._instruments import Instrument, difference, warn_if_too_recent
from pycountpanel.design._screening import Variation
from pycountpanel.models._instrument_list import layout_in_r, listed_instruments, period_constants
from pycountpanel.models._linear_part import LinearPart
from pycountpanel.models._means import LinearMean
from pycountpanel.models._model import MomentModel
from pycountpanel.models._panel import read_panel
from pycountpanel.models._recipe import DIFFERENCED, Recipe, parameters_of
from pycountpanel.models._sample import select_rows
from pycountpanel.models._starts import zeros
from pycountpanel.moments._inputs import Inputs, LinearInput
from pycountpanel.moments._level_residuals import first_difference
from pycountpanel.results._record import Coefficient
from pycountpanel.specs._models import Keys, SequentialSpec


class ArellanoBond(MomentModel):
    """Difference GMM for y_t = x_t'b + alpha + e_t. Lags of y go in the formula.

    instruments: the whole list; by default gmm(y, 2:) and each other regressor's first difference.
    constant: add a constant per period, as Ahn and Kitazawa (2014) advise. plm adds none.
    collapse: one column per lag, in place of one per period and lag.
    time_effects: estimate each period's level, from that of the first period used.
    weights: a column of weights, constant within each unit.
    subset: a true-or-false column of the rows to fit. The others supply lags and instruments.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        index: Keys = None,
        instruments: str | None = None,
        constant: bool = True,
        collapse: bool = False,
        time_effects: bool = False,
        weights: str | None = None,
        subset: str | None = None,
    ) -> None:
        super().__init__(_recipe, formula, data, SequentialSpec.of(locals()))


def _recipe(formula: str, data: Any, spec: SequentialSpec, notes: Notes) -> Recipe:
    panel = read_panel(formula, data, spec, notes, needs_index=True)
    sample, table, y = select_rows(panel, unit_effect=True), panel.table, panel.y
    x, rows = sample.x, sample.pairs()
    if spec.time_effects:
        x = x.with_time_effects(rows, paired=True, cumulative=False)
    x = x.screened(Variation.between_periods(rows), notes)
    sample = sample.with_parts(x)
    spread = float(np.std(np.diff(y.values)[rows[1:]])) or 1.0
    parameters = parameters_of(notes, x.block(_coefficients(x, y), spread))

    others = [column for column in x.regressors if not panel.reads_outcome(column.uses)]
    listed = instruments = listed_instruments(
        panel, spec.instruments, notes, collapse=spec.collapse
    )
    if instruments is None:
        instruments = [Instrument(y, 2, None, not spec.collapse)]
        instruments += [Instrument(difference(column, table)) for column in others]
    else:
        why = "The differenced error contains that value's shock, so the moment is invalid."
        warn_if_too_recent(instruments, [y], 2, why, notes)
    instruments = period_constants(table, spec, notes) + instruments
    by_name = {
        "y": LinearInput(y.values, present=sample.usable),
        "step": x.input(0, sample.usable, differenced=True),
    }
    inputs = Inputs(table, by_name, len(x.columns))
    return Recipe(
        title="Linear dynamic panel (Arellano-Bond)",
        sample=sample,
        parameters=replace(parameters, space=replace(parameters.space, linear=True)),
        starts=partial(zeros, len(x.columns)),
        mean=LinearMean(sample, has_unit_effect=True),
        residual=DIFFERENCED,
        equations=[inputs.equation("difference", first_difference, instruments)],
        listed=listed,
        differenced_weight=True,
        in_r={"moments": "difference", **layout_in_r(spec)},
        instrumenting=others,
    )


def _coefficients(x: LinearPart, y: Column) -> list[Coefficient]:
    """A lag of the outcome, in any spelling, is feedback."""
    (outcome, own_lag), coefficients = y.source, x.coefficients("linear")
    return [
        replace(c, role="feedback", lag=c.lag - own_lag)
        if column.source[0].key == outcome.key and c.lag > own_lag
        else c
        for c, column in zip(coefficients, x.columns)
    ]
