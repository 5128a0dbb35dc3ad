"""The pilot of `DynamicPoisson`: a static within-Poisson fit, which shapes its instruments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pycountpanel._errors import silenced
from pycountpanel._findings import Notes
from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._design import Design
from pycountpanel.design._instruments import Instrument
from pycountpanel.design._screening import Variation
from pycountpanel.estimators._methods import Problem, solve
from pycountpanel.estimators._space import Space
from pycountpanel.models._base._feedback_model import feedback_inputs
from pycountpanel.models._dynamic_poisson._working_model import (
    PILOT_FEEDBACK,
    Driver,
    Pilot,
    Role,
    count_scale,
)
from pycountpanel.moments._assembly import assemble
from pycountpanel.moments._mean_scaled import mean_scaled_equation
from pycountpanel.sample._table import Table


def centre_of(values: Floats, table: Table, rows: Mask, *, by_period: bool) -> Floats:
    """The mean over `rows` for each period: its own, or that of all periods."""
    seen = rows & ~np.isnan(values)
    sums = np.bincount(table.period, np.where(seen, values, 0.0), table.n_periods)
    counts = np.bincount(table.period, seen, table.n_periods)
    overall = sums.sum() / max(counts.sum(), 1.0)
    return np.where((counts > 0) & by_period, sums / np.maximum(counts, 1.0), overall)


def fit_pilot(
    design: Design, terms: Sequence[tuple[Column, Role]], active: Mask, notes: Notes
) -> tuple[Pilot, Floats]:
    """`terms` are the regressors, then the offsets. Also gives each period's time effect."""
    table, x, y, timed = design.table, design.x, design.outcome_in_use, design.x.time is not None
    # The instruments read a unit's earlier rows, also those that have no residual.
    static = replace(design, lags=())
    static.refuse_faults(
        active & design.sample.included & np.logical_and.reduce([c.given for c in static.inputs])
    )
    slopes, effects = _static_fit(static, active & x.present & ~np.isnan(y), notes)
    slopes = np.append(slopes, np.ones(len(terms) - len(slopes)))
    drivers = tuple(
        Driver(column.values, role, centre_of(column.values, table, active, by_period=timed), slope)
        for (column, role), slope in zip(terms, slopes.tolist())
    )
    levels = effects + sum(driver.slope * driver.centre for driver in drivers)
    levels -= levels[table.period[design.sample.usable]].mean()
    scale = count_scale(y[active])
    return Pilot(PILOT_FEEDBACK if design.lags else 0.0, drivers, levels, scale), effects


def _static_fit(design: Design, usable: Mask, notes: Notes) -> tuple[Floats, Floats]:
    table, x, sample = design.table, design.x, replace(design.sample, weights=None)
    slopes, effects = np.zeros(len(x.regressors)), np.zeros(table.n_periods)
    if x.time:
        # The first periods, which the model uses only as lags, need effects here too.
        rows = table.with_company(usable)
        x = replace(x, centre=None).with_time_effects(table, rows)
        with silenced():
            x = x.screened(Variation.of(sample, "unit", rows), Notes())
    if not x.columns:
        return slopes, effects
    instruments, size = [Instrument(column) for column in x.columns], len(x.columns)
    inputs = feedback_inputs(design.with_parts(x), size)
    assembled = assemble(
        table, [mean_scaled_equation(inputs, usable, instruments, forward=False)], size
    )
    space = Space([column.name for column in x.columns], x.basis())
    found = solve(
        Problem(assembled.system, space, assembled.instrument_root, [np.zeros(size)]), "onestep"
    )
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
    return np.array([fitted.get(column, 0.0) for column in design.x.regressors]), effects
