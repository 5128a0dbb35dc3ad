"""The linear feedback model, with a few instruments that approximate the best ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pycountpanel._errors import AssumptionWarning, DataError, DataWarning, SpecificationError
from pycountpanel._findings import Notes
from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import columns_of, single_column
from pycountpanel.design._screening import Variation
from pycountpanel.formula._parse import parse_instruments
from pycountpanel.formula._tokens import quote
from pycountpanel.models._dynamic_instruments import Entry, Supply, own_entries, regressor_entries
from pycountpanel.models._feedback import feedback_inputs, feedback_parameters
from pycountpanel.models._means import FeedbackMean
from pycountpanel.models._model import MomentModel
from pycountpanel.models._panel import check_counts, read_panel
from pycountpanel.models._pilot import centre_of, fit_pilot
from pycountpanel.models._recipe import Recipe, ResidualKind
from pycountpanel.models._roles import Roles, in_words, read_roles
from pycountpanel.models._sample import Sample, select_rows, without_separated
from pycountpanel.moments._assembly import Equation
from pycountpanel.moments._differenced_residuals import wooldridge
from pycountpanel.moments._forward import forward_deviations
from pycountpanel.moments._mean_scaled import rows_with_company
from pycountpanel.moments._working_model import Driver, Outlook, Role, WorkingModel, calibrated
from pycountpanel.specs._models import DynamicPoissonSpec, Keys, Names, as_names

_FEW_ROWS = 400
_LEGEND = "built from f, each unit's effect as far as its own past shows it"


class DynamicPoisson(MomentModel):
    """E[y_t] = sum_j gamma_j y_{t-j} + phi exp(x_t'b), with a fixed effect phi per unit.

    This is the model of `CountPanel`, with instruments and weights of our own that use the data
    far better. A regressor is predetermined, so that it may respond to past shocks, unless its
    column is named otherwise.

    feedback: the number of lags of the outcome.
    exogenous: a column or a list of columns that never respond to shocks.
    endogenous: columns that may respond to the present shock too.
    extra_instruments: outside instruments, such as "tax + lag(tax, 1)". Each must be unrelated to
        the shocks of its own row and of later ones.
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
        feedback: int = 1,
        exogenous: Names = None,
        endogenous: Names = None,
        extra_instruments: Names = None,
        time_effects: bool = False,
        weights: str | None = None,
        subset: str | None = None,
    ) -> None:
        super().__init__(_recipe, formula, data, DynamicPoissonSpec.of(locals()))


def _recipe(formula: str, data: Any, spec: DynamicPoissonSpec, notes: Notes) -> Recipe:
    panel = read_panel(formula, data, spec, notes, needs_index=True)
    check_counts(panel)
    whole = select_rows(panel, unit_effect=True, feedback=spec.feedback)
    roles = read_roles(whole, spec)
    for column in whole.x.regressors:
        roles.of(column.name, column.uses)  # refuses a term that has no role, before any is dropped
    whole = without_separated(whole, spec.time_effects, notes)
    sample, active = _estimable(whole, spec, notes)
    parameters, x = feedback_parameters(sample, notes), sample.x
    offsets = [single_column(term, panel.evaluator) for term in x.part.offsets]
    terms = [(column, roles.of(column.name, column.uses)) for column in (*x.regressors, *offsets)]
    y = whole.outcome_in_use
    pilot, time_effects = fit_pilot(sample, terms, y, active, notes)

    rows = rows_with_company(panel.table, sample.usable, forward=True)
    lags = tuple(lag.values for lag in sample.lags)
    with np.errstate(all="ignore"):  # rows without a residual may lack anything
        working, outlook = calibrated(
            WorkingModel(panel.table, y, lags, sample.usable, pilot), rows
        )
    outside = _outside(sample, spec, roles, active, rows, notes)
    instruments, inputs = (
        _Instruments(sample, working, outlook, outside),
        feedback_inputs(sample, parameters),
    )
    equation = Equation("deviation", rows, forward_deviations(inputs, sample.usable), ())
    return Recipe(
        title="Dynamic Poisson model with fixed effects",
        sample=sample,
        parameters=parameters,
        starts=partial(_starts, sample, working, time_effects),
        mean=FeedbackMean(replace(sample, usable=whole.usable), has_unit_effect=True),
        residual=ResidualKind("differenced", "with no later period"),
        facts={
            "Regressors": in_words([(c.name, role) for c, role in terms]),
            "Instruments": _LEGEND,
        },
        more_columns=tuple(name for one in outside if one.column for name, _ in one.column.uses),
        equations=[instruments.given_to(equation)],
        serial=partial(inputs.equation, "change", wooldridge, ()),
        variants=instruments,
        in_r={
            "moments": "dynamic",
            "terms": [{"values": c.values, "role": role.name.lower()} for c, role in terms],
            "outside": [entry.column.values for entry in outside if entry.column],
            "timed": spec.time_effects,
        },
    )


def _estimable(whole: Sample, spec: DynamicPoissonSpec, notes: Notes) -> tuple[Sample, Mask]:
    """The sample without the units that tell nothing, and all the rows of the others."""
    table, positive = whole.table, whole.y.values > 0
    paired = whole.require(rows_with_company(table, whole.usable, forward=False), 2)
    for lag in whole.lags:
        positive |= lag.values > 0
    active = table.units_with(positive & paired)[table.unit]
    if not active.any():
        raise DataError(f"The outcome {whole.y.name} is zero in every row that can be used.")
    idle = table.units_with(paired)[table.unit] & ~active
    sample, rows = whole.without("in units that are always zero", idle), paired & active
    if spec.time_effects:
        sample = sample.with_parts(sample.x.with_time_effects(rows, paired=False, cumulative=False))
    sample = sample.with_parts(sample.x.screened(Variation.within_units(table, rows), notes))
    return sample.with_parts(sample.x.demeaned(rows)), active


def _outside(
    sample: Sample, spec: DynamicPoissonSpec, roles: Roles, active: Mask, rows: Mask, notes: Notes
) -> list[Entry]:
    table, entries = sample.table, []
    if not (given := as_names(spec.extra_instruments)):
        return []
    text = " + ".join(quote(name) if name in table.names else name for name in given)
    part = parse_instruments(text, table.names, "extra_instruments")
    if part.sequential or not part.terms:
        raise SpecificationError(
            "extra_instruments takes plain terms, such as 'z + lag(z, 1:2)', and no gmm()."
        )
    known = roles.outcome | {name for name, _ in sample.x.uses}
    for column in columns_of(part.terms, sample.panel.evaluator):
        if (roles.delay(frozenset(use for use in column.uses if use[0] in known)) or 0) > 0:
            text = (
                f"The instrument {column.name} reads a value that responds to its row's shock, by "
                "the roles given, so its moment is invalid. Lag it."
            )
            notes.add("assumption", text, AssumptionWarning)
        if missing := int(np.isnan(column.values[rows]).sum()):
            text = (
                f"The instrument {column.name} is missing in {missing:,} rows, which take its mean."
            )
            lagged = any(lag for _, lag in column.uses) and missing < rows.sum()
            notes.add("missing instrument", text, None if lagged else DataWarning)
        centre = centre_of(column.values, table, active, by_period=spec.time_effects)
        driver = Driver(column.values, Role.PREDETERMINED, centre)
        entries.append(Entry(column.name, "outside", driver, column=column))
    return entries


def _starts(sample: Sample, working: WorkingModel, time_effects: Floats) -> list[Floats]:
    x, pilot = sample.x, working.pilot
    gammas = [pilot.feedback * (j == 0) for j in range(len(sample.lags))]
    slopes = [driver.slope for driver in pilot.drivers[: len(x.regressors)]]
    levels = []
    if x.time:
        base = time_effects[x.time.covered[0]]
        levels = [time_effects[x.time.periods[column.name]] - base for column in x.time_columns]
    return [np.array([*gammas, *slopes, *levels])]


@dataclass(frozen=True)
class _Instruments:
    """The model's instruments, and the `Variants` of them that tests ask for."""

    sample: Sample
    working: WorkingModel
    outlook: Outlook
    outside: Sequence[Entry]

    @property
    def _regressors(self) -> dict[str, Driver]:
        return {c.name: d for c, d in zip(self.sample.x.regressors, self.working.pilot.drivers)}

    def given_to(self, equation: Equation, lags: int = 1, more: Sequence[Entry] = ()) -> Equation:
        sample, working = self.sample, self.working
        order = len(sample.lags) and len(sample.lags) + lags - 1
        deeper = [
            sample.table.shift(sample.y.values, j + 1) for j in range(len(sample.lags), order)
        ]
        # Each instrument adds bias, which in a small sample costs more coverage than it is worth.
        exogenous = all(driver.role == Role.EXOGENOUS for driver in self._regressors.values())
        lean = int(np.count_nonzero(equation.rows)) < _FEW_ROWS and not exogenous
        entries = own_entries(sample.y.name, order, by_period=sample.x.time is not None, lean=lean)
        for name, driver in self._regressors.items():
            entries += regressor_entries(name, driver, lags - lean)
        entries += [*self.outside, *more]
        supply = Supply(replace(working, lags=(*working.lags, *deeper)), self.outlook, entries)
        return replace(equation, instruments=[one.instrument() for one in entries], supply=supply)

    def with_lags(self, equation: Equation, count: int) -> Equation:
        return self.given_to(equation, count)

    def enlarged(self, equation: Equation, other: Any) -> tuple[Equation, str] | None:
        """With the instruments that `other` allows beyond these; None if it assumes less."""
        theirs, own = other._regressors, {entry.name for entry in self.outside}
        more = [entry for entry in other.outside if entry.name not in own]
        claims = [f"{entry.name} is a valid instrument" for entry in more]
        if not own <= {entry.name for entry in other.outside}:
            return None
        for name, driver in self._regressors.items():
            if (role := theirs[name].role) > driver.role:
                return None
            stronger = replace(driver, role=role)
            if driver.role == Role.ENDOGENOUS and role != driver.role:
                more.append(Entry(f"f {name}", "known", stronger))
            if role == Role.EXOGENOUS and role != driver.role:
                # The next value is the first that could respond to this row's shock.
                more.append(Entry(f"f lag({name}, -1)", "next", stronger))
                more.append(Entry(f"f later({name})", "usual", stronger))
            claims += [f"{name} is {role.name.lower()}"] * (role != driver.role)
        if not more:
            raise SpecificationError("The two fits give their regressors the same roles.")
        return self.given_to(equation, more=more), " and ".join(claims)
