"""The pilot of `DynamicPoisson`: a static within-Poisson fit, which shapes its instruments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pycountpanel._errors import silenced
from pycountpanel._findings import Notes
from pycountpanel._linalg import inverse_root
from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._instruments import Instrument
from pycountpanel.design._screening import Variation
from pycountpanel.estimators._methods import Problem, solve
from pycountpanel.models._feedback import feedback_inputs, feedback_parameters
from pycountpanel.models._sample import Sample
from pycountpanel.moments._assembly import assemble
from pycountpanel.moments._mean_scaled import mean_scaled_equation, rows_with_company
from pycountpanel.moments._working_model import PILOT_FEEDBACK, Driver, Pilot, Role, count_scale
from pycountpanel.sample._table import Table


def centre_of(values: Floats, table: Table, rows: Mask, *, by_period: bool) -> Floats:
    """The mean over `rows` for each period: its own, or that of all periods."""
    seen = rows & ~np.isnan(values)
    sums = np.bincount(table.period, np.where(seen, values, 0.0), table.n_periods)
    counts = np.bincount(table.period, seen, table.n_periods)
    overall = sums.sum() / max(counts.sum(), 1.0)
    return np.where((counts > 0) & by_period, sums / np.maximum(counts, 1.0), overall)


def fit_pilot(
    sample: Sample, terms: Sequence[tuple[Column, Role]], y: Floats, active: Mask, notes: Notes
) -> tuple[Pilot, Floats]:
    """`terms` are the regressors, then the offsets. Also gives each period's time effect."""
    table, x, timed = sample.table, sample.x, sample.x.time is not None
    slopes, effects = _static_fit(sample, active & x.present & ~np.isnan(y), notes)
    slopes = np.append(slopes, np.ones(len(terms) - len(slopes)))
    drivers = tuple(
        Driver(column.values, role, centre_of(column.values, table, active, by_period=timed), slope)
        for (column, role), slope in zip(terms, slopes.tolist())
    )
    levels = effects + sum(driver.slope * driver.centre for driver in drivers)
    levels -= levels[table.period[sample.usable]].mean()
    scale = count_scale(y[active])
    return Pilot(PILOT_FEEDBACK * bool(sample.lags), drivers, levels, scale), effects


def _static_fit(sample: Sample, usable: Mask, notes: Notes) -> tuple[Floats, Floats]:
    table, x = sample.table, sample.x
    slopes, effects = np.zeros(len(x.regressors)), np.zeros(table.n_periods)
    rows = rows_with_company(table, usable, forward=False)
    x = replace(x, restated={})  # the pilot stays in the columns that are fitted
    if x.time:
        # The first periods, which the model uses only as lags, need effects here too.
        x = replace(x, centre=None).with_time_effects(rows, paired=False, cumulative=False)
        with silenced():
            x = x.screened(Variation.within_units(table, rows), Notes())
    if not x.columns:
        return slopes, effects
    static = replace(sample, lags=(), parts=(x,), has_outcome=usable, usable=usable)
    parameters = feedback_parameters(static, notes)
    instruments = [Instrument(column) for column in x.columns]
    inputs = feedback_inputs(static, parameters)
    equation = mean_scaled_equation(inputs, usable, instruments, forward=False)
    assembled, start = assemble(table, [equation], len(x.columns)), np.zeros(len(x.columns))
    root = inverse_root(assembled.instrument_gram)
    found = solve(Problem(assembled.system, parameters.space, root, [start]), "onestep")
    if found.failure:
        text = (
            f"The pilot fit did not converge ({found.failure}), so the instruments take its "
            "slopes as zero. That costs precision only."
        )
        notes.add("pilot", text)
        return slopes, effects
    fitted = dict(zip(x.columns, found.theta))
    for column in x.time_columns:
        assert x.time is not None
        effects[x.time.periods[column.name]] = fitted[column]
    return np.array([fitted.get(column, 0.0) for column in sample.x.regressors]), effects
