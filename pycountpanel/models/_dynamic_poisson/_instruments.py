"""The instruments of `DynamicPoisson`, whose values are made a chunk of units at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.design._columns import Column
from pycountpanel.design._instruments import CONSTANT, Instrument
from pycountpanel.models._dynamic_poisson._working_model import (
    Driver,
    Outlook,
    Span,
    View,
    WorkingModel,
    or_zero,
)

Kind = Literal["one", "effect", "curve", "count", "known", "usual", "next", "outside"]
_NO_VALUES = np.empty(0)


@dataclass(frozen=True)
class Entry:
    name: str
    kind: Kind
    driver: Driver | None = None
    # How many rows back a known value is, or which lag of y.
    lag: int = 0
    by_period: bool = False
    # For an outside instrument, its own column, so that a test can name it.
    column: Column | None = None

    def instrument(self) -> Instrument:
        column = replace(self.column, lag_of=None) if self.column else Column(self.name, _NO_VALUES)
        return Instrument(column, by_period=self.by_period)


def own_entries(y: str, order: int, *, by_period: bool, lean: bool) -> list[Entry]:
    """`f` is the unit's effect as far as its past shows it, and `mu` the pilot's exp(x'b)."""
    return [
        Entry("f", "effect", by_period=by_period),
        *([] if lean else [Entry(CONSTANT, "one"), Entry("f log(f)", "curve")]),
        *(Entry(f"lag({y}, {j}) / mu", "count", lag=j) for j in range(1, order + 1)),
    ]


def regressor_entries(name: str, driver: Driver, lags: int) -> list[Entry]:
    def at(lag: int) -> str:
        lag += driver.role == driver.role.ENDOGENOUS
        return f"f lag({name}, {lag})" if lag else f"f {name}"

    usual = "later" if driver.role == driver.role.EXOGENOUS else "past"
    return [
        Entry(at(0), "known", driver),
        Entry(f"f {usual}({name})", "usual", driver),
        *(Entry(at(lag), "known", driver, lag) for lag in range(1, lags + 1)),
    ]


@dataclass(frozen=True)
class Supply:
    """Gives an `Equation` its instruments and weights."""

    model: WorkingModel
    outlook: Outlook
    entries: Sequence[Entry]

    def __call__(self, rows: Span) -> tuple[list[Floats], Floats]:
        view, (effect, now, weight) = self.model.view(rows), (own[rows] for own in self.outlook)
        with np.errstate(all="ignore"):  # rows without a residual may lack anything
            return [self._values(entry, view, effect, now) for entry in self.entries], weight

    def _values(self, entry: Entry, view: View, effect: Floats, now: Floats) -> Floats:
        if entry.kind == "count":
            return view.counts(self.model.lags[entry.lag - 1]) / now
        if entry.kind == "curve":
            return effect * np.log(effect * self.model.pilot.prior)
        if entry.driver is None:
            return effect if entry.kind == "effect" else np.ones(len(effect))
        if entry.kind == "outside":
            return effect * view.centred(entry.driver)
        known, usual = view.known_and_usual(entry.driver)
        if entry.kind == "next":
            return effect * np.append(known[1:], 0.0)  # a row with a residual is never the last
        for _ in range(entry.lag):
            earlier = view.runs.previous(known, known)
            known = np.where(np.isnan(earlier), known, earlier)
        return effect * (usual if entry.kind == "usual" else or_zero(known))
