"""The instruments of `DynamicPoisson`: a few that approximate the best ones of a working model.

If that model is wrong, only precision suffers. What validity needs is that row t's instruments
and weight hold nothing that is unknown at t, apart from constants taken from the whole sample.
docs/dynamic-poisson.md gives the formulas.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.sample._runs import Runs
from pycountpanel.sample._table import Table

PILOT_FEEDBACK = 0.5
# A unit's own history outweighs the sample's mean once it has this many counts.
_PRIOR_COUNTS = 3.0
_VARIANCE_ROUNDS = 3
_LEAST_POISSON_SHARE = 0.01
_ROWS_AT_ONCE = 50_000

Span = slice | Ints


class Role(IntEnum):
    """From the strongest assumption to the weakest."""

    EXOGENOUS = 0
    PREDETERMINED = 1
    ENDOGENOUS = 2


@dataclass(frozen=True)
class Driver:
    """A regressor, an offset or an outside instrument."""

    values: Floats
    role: Role
    # Its mean in each period, or its one mean repeated; and the pilot's coefficient.
    centre: Floats
    slope: float = 0.0


@dataclass(frozen=True)
class Pilot:
    """Every constant that is taken from the whole sample."""

    feedback: float
    drivers: tuple[Driver, ...]
    # The index in each period when every driver is at its centre.
    levels: Floats
    # The size of one count, and the sum of mu over the sum of counts.
    scale: float
    prior: float = 1.0
    # The weights on the linear and the quadratic variance, and a factor for a unit's first row.
    variance: tuple[float, float, float] = (1.0, 0.0, 1.0)

    def weight(self, linear: Floats, quadratic: Floats, first: Mask) -> Floats:
        variance = self.variance[0] * linear + self.variance[1] * quadratic
        return 1.0 / np.where(first, self.variance[2] * variance, variance)


class _Forecast(NamedTuple):
    effect: Floats
    now: Floats
    mu: Floats
    linear: Floats
    quadratic: Floats
    # Rows with no count before them.
    first: Mask


class Outlook(NamedTuple):
    """On each row: the unit's effect so far, the forecast of mu, and one over the variance."""

    effect: Floats
    now: Floats
    weight: Floats


@dataclass(frozen=True)
class WorkingModel:
    table: Table
    y: Floats
    # The lags of y that are instruments. The first one, if any, is in the forecast.
    lags: tuple[Floats, ...]
    usable: Mask
    pilot: Pilot

    def view(self, rows: Span) -> "View":
        return View(self, rows)


class View:
    """What is known at each of some rows. They must be all the rows of their units."""

    def __init__(self, model: WorkingModel, rows: Span) -> None:
        self._model, self._rows = model, rows
        self.runs, self._period = Runs(model.table.unit[rows]), model.table.period[rows]
        self.usable = model.usable[rows]
        self._summaries: dict[tuple[int, Role], tuple[Floats, Floats]] = {}

    @cached_property
    def _n_later(self) -> Floats:
        return np.maximum(self.runs.after(self.usable), 1.0)

    def counts(self, values: Floats) -> Floats:
        return values[self._rows] / self._model.pilot.scale

    def centred(self, driver: Driver) -> Floats:
        return driver.values[self._rows] - driver.centre[self._period]

    def later_mean(self, values: Floats) -> Floats:
        return self.runs.after(np.where(self.usable, values, 0.0)) / self._n_later

    def known_and_usual(self, driver: Driver) -> tuple[Floats, Floats]:
        """The latest known value; and the mean of the known ones, or of the later ones."""
        if (key := (id(driver.values), driver.role)) not in self._summaries:
            x, runs = self.centred(driver), self.runs
            seen, known = ~np.isnan(x), runs.latest(x)
            filled = np.where(seen, x, 0.0)
            if driver.role == Role.EXOGENOUS:
                usual = self.later_mean(x)
            elif driver.role == Role.PREDETERMINED:
                usual = (runs.before(filled) + filled) / np.maximum(runs.before(seen) + seen, 1.0)
            else:
                usual = runs.before(filled) / np.maximum(runs.before(seen), 1.0)
                known = runs.previous(known, math.nan)
            self._summaries[key] = known, usual
        return self._summaries[key]

    def mu(self) -> Floats:
        pilot = self._model.pilot
        index = pilot.levels[self._period]
        for driver in pilot.drivers:
            index += driver.slope * self.centred(driver)
        return np.exp(index)

    def forecast(self) -> _Forecast:
        model, pilot, runs = self._model, self._model.pilot, self.runs
        now = pilot.levels[self._period]
        later = self.later_mean(now)
        for driver in pilot.drivers:
            known, usual = self.known_and_usual(driver)
            known = or_zero(known)
            now += driver.slope * known
            later += driver.slope * (
                usual if driver.role == Role.EXOGENOUS else (known + usual) / 2
            )
        now, later, mu, y = np.exp(or_zero(now)), np.exp(later), self.mu(), self.counts(model.y)
        seen = ~np.isnan(y)
        # An earlier count whose regressors are missing is set against the present mean.
        unmatched = seen & np.isnan(mu)
        exposure = runs.before(np.where(seen & ~unmatched, mu, 0.0))
        if unmatched.any():
            exposure += runs.before(unmatched) * now
        level = (_PRIOR_COUNTS + runs.before(or_zero(y))) / (_PRIOR_COUNTS * pilot.prior + exposure)
        effect = (1.0 - pilot.feedback) * level
        ahead = effect
        if pilot.feedback:
            ahead = (
                effect + pilot.feedback * np.maximum(or_zero(self.counts(model.lags[0])), 0) / now
            )
        linear = ahead / now + level / (self._n_later * later)
        quadratic = ahead * ahead + level * level / self._n_later
        return _Forecast(effect, now, mu, linear, quadratic, runs.before(seen) == 0)

    def pilot_residual(self, forecast: _Forecast) -> Floats:
        model, u = self._model, self.counts(self._model.y)
        if model.pilot.feedback:
            u = u - model.pilot.feedback * self.counts(model.lags[0])
        r = u / forecast.mu
        return r - self.later_mean(r)


def or_zero(values: Floats) -> Floats:
    missing = np.isnan(values)
    return np.where(missing, 0.0, values) if missing.any() else values


def count_scale(y: Floats) -> float:
    """A small positive value. The very smallest could be a stray fraction."""
    positive = y[y > 0]
    place = (len(positive) - 1) // 20
    return float(np.partition(positive, place)[place])


def calibrated(model: WorkingModel, rows: Mask) -> tuple[WorkingModel, Outlook]:
    """With the prior and the variance that fit the sample. `rows` are those with a residual."""
    table, spans = model.table, _spans(model.table)
    active = table.units_with(rows)[table.unit]
    totals = np.zeros(2)
    for span in spans:
        view = model.view(span)
        mu, y = view.mu(), view.counts(model.y)
        both = active[span] & ~np.isnan(mu + y)
        totals += [np.where(both, values, 0.0).sum() for values in (mu, y)]
    model = replace(model, pilot=replace(model.pilot, prior=totals[0] / (totals[1] or 1.0)))
    effect, now, weight = np.empty((3, table.n_rows))
    parts = []
    for span in spans:
        view = model.view(span)
        forecast, own = view.forecast(), np.flatnonzero(rows[span])
        effect[span], now[span] = forecast.effect, forecast.now
        squares = np.square(view.pilot_residual(forecast)[own])
        parts.append((squares, forecast.linear[own], forecast.quadratic[own], forecast.first[own]))
    pilot = replace(model.pilot, variance=_fit_variance(parts))
    weight[:] = 0.0
    for span, (_, *variances) in zip(spans, parts):
        weight[span][rows[span]] = pilot.weight(*variances)
    return replace(model, pilot=pilot), Outlook(effect, now, weight)


def _spans(table: Table) -> list[slice]:
    step = max(_ROWS_AT_ONCE * table.n_units // table.n_rows, 1)
    edges = [*table.unit_starts[:-1:step].tolist(), table.n_rows]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _fit_variance(
    parts: Sequence[tuple[Floats, Floats, Floats, Mask]],
) -> tuple[float, float, float]:
    """Regress the squared residual on the two variances, with weights of one over the fit squared.

    A unit's first row says nothing of its effect, so such rows get a factor of their own.
    """
    mixed = any(first.any() for *_, first in parts) and not all(first.all() for *_, first in parts)
    weights = np.ones(2)
    for _ in range(_VARIANCE_ROUNDS):
        cross = np.zeros((2, 3))
        for squares, linear, quadratic, first in parts:
            block = np.array([linear, quadratic, squares])
            block *= 1.0 / (weights[0] * linear + weights[1] * quadratic)
            block = block * ~first if mixed else block
            cross += [[a @ b for b in block] for a in block[:2]]
        weights = _non_negative_fit(cross[:2, :2], cross[:2, 2])
        weights[0] = max(weights[0], _LEAST_POISSON_SHARE * weights.sum())
        if not weights[0] > 0:
            return 1.0, 0.0, 1.0
    factor = 1.0
    if mixed:
        ratios = [s[f] / (weights[0] * a[f] + weights[1] * b[f]) for s, a, b, f in parts]
        factor = max(float(np.concatenate(ratios).mean()), 1.0)
    return float(weights[0]), float(weights[1]), factor


def _non_negative_fit(gram: Floats, moments: Floats) -> Floats:
    distinct = gram[0, 1] ** 2 < (1 - 1e-10) * gram[0, 0] * gram[1, 1]
    if distinct and ((both := np.linalg.solve(gram, moments)) >= 0).all():
        return both
    alone = moments / gram.diagonal()
    gain = alone * moments
    return alone * ([0, 1] if gain[1] > (1 + 1e-10) * gain[0] else [1, 0])
