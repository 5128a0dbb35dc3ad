"""The linear feedback model, with a few instruments that approximate the best ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pycountpanel._errors import AssumptionWarning, DataError, DataWarning, SpecificationError
from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import columns_of
from pycountpanel.design._design import Design
from pycountpanel.design._screening import Variation
from pycountpanel.formula._parse import parse_instruments
from pycountpanel.formula._tokens import quote
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.models._base._feedback_model import FeedbackModel
from pycountpanel.models._base._model import ResidualKind
from pycountpanel.models._base._moment_model import MomentModel, Suspects
from pycountpanel.models._dynamic_poisson._instruments import (
    Entry,
    Supply,
    own_entries,
    regressor_entries,
)
from pycountpanel.models._dynamic_poisson._pilot import centre_of, fit_pilot
from pycountpanel.models._dynamic_poisson._roles import in_words, read_roles
from pycountpanel.models._dynamic_poisson._working_model import (
    Driver,
    Role,
    WorkingModel,
    calibrated,
)
from pycountpanel.moments._assembly import Equation, residuals_alone
from pycountpanel.moments._differenced_residuals import wooldridge
from pycountpanel.moments._forward import forward_deviations
from pycountpanel.moments._system import Label, System
from pycountpanel.specs._models import DynamicPoissonSpec, Keys, Names, as_names
from pycountpanel.specs._traits import Traits

_FEW_ROWS = 400
_LEGEND = "built from f, each unit's effect as far as its own past shows it"


class DynamicPoisson(FeedbackModel):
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

    # It has so few instruments that its intervals cover well down to the strength of useless ones.
    _TRAITS = Traits(
        weak_below=1.0, fewer_instruments="Compare with method='onestep', or use fewer regressors."
    )
    _title = "Dynamic Poisson model with fixed effects"
    _residual = ResidualKind("unit", "differenced", "with no later period")
    _spec: DynamicPoissonSpec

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
        super().__init__(formula, data, DynamicPoissonSpec.of(locals()))

    def _read(self, text: str, data: Any) -> Design:
        design = super()._read(text, data)
        self._roles = read_roles(design, self._spec)
        for column in design.x.regressors:
            self._roles.of(column)  # refuses a term that has no role, before any is dropped
        return design

    def _estimable(self, design: Design) -> Design:
        """Without the units that tell nothing."""
        table, positive, paired = design.table, design.y.values > 0, design.sample.rows("unit")
        for lag in design.lags:
            positive |= lag.values > 0
        self._active = table.units_with(positive & paired)[table.unit]
        if not self._active.any():
            raise DataError(f"The outcome {design.y.name} is zero in every row that can be used.")
        self._with_idle_units = design.sample.usable
        idle = table.units_with(paired)[table.unit] & ~self._active
        design, x, rows = (
            design.without("in units that are always zero", idle),
            design.x,
            paired & self._active,
        )
        if self._time_effects:
            x = x.with_time_effects(table, rows)
        x = x.screened(Variation.of(design.sample, "unit", rows), self._notes)
        return design.with_parts(x.demeaned(design.sample, rows))

    def _rows_for_effects(self) -> Mask:
        return self._with_idle_units

    def _make_equations(self) -> list[Equation]:
        design, table, usable = self._design, self._table, self._sample.usable
        self._terms = [(c, self._roles.of(c)) for c in (*design.x.regressors, *design.x.offsets)]
        self._facts["Regressors"] = in_words([(c.name, role) for c, role in self._terms])
        self._facts["Instruments"] = _LEGEND
        pilot, self._pilot_effects = fit_pilot(design, self._terms, self._active, self._notes)
        rows, lags = (
            table.with_company(usable, later=True),
            tuple(lag.values for lag in design.lags),
        )
        with np.errstate(all="ignore"):  # rows without a residual may lack anything
            working = WorkingModel(table, design.outcome_in_use, lags, usable, pilot)
            self._working, self._outlook = calibrated(working, rows)
        self._outside = self._read_outside(rows)
        return [
            self._instrumented(
                Equation("deviation", rows, forward_deviations(self._inputs(), usable), ())
            )
        ]

    def _read_outside(self, rows: Mask) -> list[Entry]:
        table, roles, entries = self._table, self._roles, []
        if not (given := as_names(self._spec.extra_instruments)):
            return []
        text = " + ".join(quote(name) if name in table.names else name for name in given)
        part = parse_instruments(text, table.names, "extra_instruments")
        if part.sequential or not part.terms:
            raise SpecificationError(
                "extra_instruments takes plain terms, such as 'z + lag(z, 1:2)', and no gmm()."
            )
        known = roles.outcome | {name for name, _ in self._design.x.uses}
        for column in columns_of(part.terms, self._design.evaluator):
            table.refuse_needed(column.faults, rows)
            self._more_columns |= {name for name, _ in column.uses}
            if (roles.delay(frozenset(use for use in column.uses if use[0] in known)) or 0) > 0:
                text = (
                    f"The instrument {column.name} reads a value that responds to its row's "
                    "shock, by the roles given, so its moment is invalid. Lag it."
                )
                self._notes.add("assumption", text, AssumptionWarning)
            if missing := int(np.isnan(column.values[rows]).sum()):
                text = (
                    f"The instrument {column.name} is missing in {missing:,} rows, which take "
                    "its mean."
                )
                lagged = any(lag for _, lag in column.uses) and missing < rows.sum()
                self._notes.add("missing instrument", text, None if lagged else DataWarning)
            centre = centre_of(column.values, table, self._active, by_period=self._time_effects)
            driver = Driver(column.values, Role.PREDETERMINED, centre)
            entries.append(Entry(column.name, "outside", driver, column=column))
        return entries

    @property
    def _drivers(self) -> dict[str, Driver]:
        return {c.name: d for c, d in zip(self._design.x.regressors, self._working.pilot.drivers)}

    def _instrumented(
        self, equation: Equation, lags: int = 1, more: Sequence[Entry] = ()
    ) -> Equation:
        design, working = self._design, self._working
        order = len(design.lags) and len(design.lags) + lags - 1
        deeper = [
            design.table.shift(design.y.values, j + 1) for j in range(len(design.lags), order)
        ]
        # Each instrument adds bias, which in a small sample costs more coverage than it is worth.
        exogenous = all(driver.role == Role.EXOGENOUS for driver in self._drivers.values())
        lean = int(np.count_nonzero(equation.rows)) < _FEW_ROWS and not exogenous
        entries = own_entries(design.y.name, order, by_period=self._time_effects, lean=lean)
        for name, driver in self._drivers.items():
            entries += regressor_entries(name, driver, lags - lean)
        entries += [*self._outside, *more]
        supply = Supply(replace(working, lags=(*working.lags, *deeper)), self._outlook, entries)
        return replace(equation, instruments=[one.instrument() for one in entries], supply=supply)

    def _note_redundant(self, redundant: Sequence[Label], *, loudly: bool) -> None:
        """Its own instruments overlap by design. Only an outside one is worth a word."""
        outside = {entry.name for entry in self._outside}
        super()._note_redundant([x for x in redundant if x.variable in outside], loudly=True)

    def _starts(self) -> list[Floats]:
        x, pilot, effects = self._design.x, self._working.pilot, self._pilot_effects
        gammas = [0.0 if j else pilot.feedback for j in range(len(self._design.lags))]
        slopes = [driver.slope for driver in self._drivers.values()]
        levels = []
        if x.time:
            levels = [
                effects[x.time.periods[c.name]] - effects[x.time.covered[0]] for c in x.time_columns
            ]
        return [np.array([*gammas, *slopes, *levels])]

    def _equipped(self, fit: MomentFit) -> MomentFit:
        return replace(fit, serial=self._changes)

    def _changes(self) -> System:
        return residuals_alone(
            self._table, self._inputs().equation("change", wooldridge, ()), self._assembled
        )

    def _with_lags(self, count: int) -> MomentModel:
        return self._with_main(self._instrumented(self._equations[0], count))

    def _beyond(self, other: Any) -> Suspects:
        if not isinstance(other, DynamicPoisson):
            return super()._beyond(other)
        if found := other._enlarged_by(self) or self._enlarged_by(other):
            return found
        raise SpecificationError(
            "Each fit assumes something that the other does not, so neither is nested in the other."
        )

    def _enlarged_by(self, other: "DynamicPoisson") -> Suspects | None:
        """With the instruments that `other` allows beyond these; None if it assumes less."""
        theirs, own = other._drivers, {entry.name for entry in self._outside}
        more = [entry for entry in other._outside if entry.name not in own]
        claims = [f"{entry.name} is a valid instrument" for entry in more]
        if not own <= {entry.name for entry in other._outside}:
            return None
        for name, driver in self._drivers.items():
            if (role := theirs[name].role) > driver.role:
                return None
            if role == driver.role:
                continue
            stronger = replace(driver, role=role)
            if driver.role == Role.ENDOGENOUS:
                more.append(Entry(f"f {name}", "known", stronger))
            if role == Role.EXOGENOUS:
                # The next value is the first that could respond to this row's shock.
                more.append(Entry(f"f lag({name}, -1)", "next", stronger))
                more.append(Entry(f"f later({name})", "usual", stronger))
            claims.append(f"{name} is {role.name.lower()}")
        if not more:
            raise SpecificationError("The two fits give their regressors the same roles.")
        larger = self._with_main(self._instrumented(self._equations[0], more=more))
        kept = set(self._assembled.system.labels)
        chosen = np.array([label not in kept for label in larger._assembled.system.labels])
        return Suspects(larger, chosen, " and ".join(claims))

    def _settings_in_r(self) -> dict[str, Any]:
        return {
            "moments": "dynamic",
            "terms": [{"values": c.values, "role": role.name.lower()} for c, role in self._terms],
            "outside": [entry.column.values for entry in self._outside if entry.column],
            "timed": self._time_effects,
        }
