"""The instruments of `DynamicPoisson`: their names, and their values on a chunk of units."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.design._columns import Column
from pycountpanel.design._instruments import CONSTANT, Instrument
from pycountpanel.models._dynamic_poisson._history import History
from pycountpanel.models._dynamic_poisson._roles import Driver, Role
from pycountpanel.models._dynamic_poisson._working_model import Forecast
from pycountpanel.sample._grids import or_zero, previous

Kind = Literal["one", "effect", "curve", "count", "known", "usual", "ahead", "next", "outside"]


@dataclass(frozen=True)
class Entry:
    name: str
    kind: Kind
    driver: Driver | None = None
    # How many periods back a known value is, or which lag of y.
    lag: int = 0

    def instrument(self) -> Instrument:
        """An outside one has its own column, so that a test can name it."""
        if self.driver and self.kind == "outside":
            return Instrument(replace(self.driver.column, lag_of=None))
        return Instrument(Column(self.name, np.empty(0)))

    def values(self, history: History, seen: Forecast, counts: Floats, levels: Floats) -> Floats:
        """`counts` is the outcome in every row, and `levels` the pilot's time effects."""
        if self.kind == "count":
            return or_zero(previous(counts, self.lag)) / seen.now
        if self.kind == "curve":
            return seen.mean * np.log(seen.relative)
        if self.driver is None:
            return seen.mean if self.kind == "effect" else levels
        if self.kind in ("known", "usual"):
            x, usual = history.known_and_usual(self.driver)
            for _ in range(self.lag):
                x = np.where(np.isnan(earlier := previous(x)), x, earlier)
            x = usual if self.kind == "usual" else x
        else:
            take = {
                "ahead": history.known_ahead,
                "next": history.following,
                "outside": history.centred,
            }
            x = take[self.kind](self.driver)
        return seen.mean * or_zero(x)


def own_entries(y: str, order: int, *, timed: bool, lean: bool) -> list[Entry]:
    """`f` is the unit's effect as far as its past shows it, and `mu` the pilot's exp(x'b)."""
    entries = [] if timed else [Entry("f", "effect")]
    if not lean:
        entries += [Entry(CONSTANT, "one"), Entry("f log(f)", "curve")]
    return entries + [Entry(f"lag({y}, {j}) / mu", "count", lag=j) for j in range(1, order + 1)]


def regressor_entries(driver: Driver, lags: int) -> list[Entry]:
    name = driver.column.name

    def at(lag: int) -> str:
        lag += driver.role == Role.ENDOGENOUS
        return f"f lag({name}, {lag})" if lag else f"f {name}"

    usual = "later" if driver.role == Role.EXOGENOUS else "past"
    entries = [Entry(at(0), "known", driver), Entry(f"f {usual}({name})", "usual", driver)]
    if driver.role == Role.PREDETERMINED and driver.delay < 0:
        entries.append(Entry(f"f ahead({name})", "ahead", driver))
    return entries + [Entry(at(lag), "known", driver, lag) for lag in range(1, lags + 1)]


def further_entries(weaker: Driver, stronger: Driver) -> list[Entry]:
    """What knowing a regressor earlier adds to its instruments."""
    name, entries = stronger.column.name, []
    stronger = replace(stronger, column=weaker.column)
    if weaker.role == Role.ENDOGENOUS:
        entries.append(Entry(f"f {name}", "known", stronger))
    if stronger.role == Role.EXOGENOUS:
        # The next value is the first that could respond to this row's shock.
        entries.append(Entry(f"f lag({name}, -1)", "next", stronger))
        entries.append(Entry(f"f later({name})", "usual", stronger))
    elif stronger.delay < 0:
        entries.append(Entry(f"f further({name})", "ahead", stronger))
    return entries
