"""The working model of `DynamicPoisson`, whose forecasts and variance shape the instruments.

If it is wrong, only precision suffers. What validity needs is that row t's values hold nothing that
is unknown at t, apart from the pilot's constants. docs/dynamic-poisson.md gives the formulas.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.models._dynamic_poisson._history import History
from pycountpanel.models._dynamic_poisson._pilot import Pilot, pilot_index
from pycountpanel.models._dynamic_poisson._roles import Role
from pycountpanel.sample._grids import after, before, or_zero

# A unit's own history outweighs its prior once it has this many counts.
_PRIOR_COUNTS = 3.0
_VARIANCE_ROUNDS = 3
_LEAST_POISSON_SHARE = 0.01


class Forecast(NamedTuple):
    """Periods by units, in the units of r: counts over the pilot's exp(x'b)."""

    # The expected r, and the unit's effect so far over its prior.
    mean: Floats
    relative: Floats
    # The forecast of exp(x'b), in counts.
    now: Floats
    # The sum of the later rows' time effects.
    later_levels: Floats


class VarianceTerms(NamedTuple):
    """For a chunk's rows with a residual: the pilot's, and the two parts of its variance."""

    residual: Floats
    linear: Floats
    quadratic: Floats
    mean: Floats
    period: Ints
    # Rows with no count before them.
    first: Mask
    weights: Floats


def forecast(
    history: History, pilot: Pilot, lag: Floats | None, kind: type
) -> tuple[Forecast, VarianceTerms]:
    """`lag` is the previous count, and `kind` the precision in which the terms are held."""
    gross, net = (own[history.periods, None] for own in (pilot.gross, pilot.net))
    now, later = np.zeros((2, *history.y.shape))
    prior = np.full(len(history.weights), pilot.prior[0])
    for slope, driver in zip(pilot.slopes, history.drivers):
        known, usual = history.known_and_usual(driver)
        now += slope * or_zero(known)
        later += slope * (usual if driver.role == Role.EXOGENOUS else (or_zero(known) + usual) / 2)
    for slope, driver in zip(pilot.prior[1:], history.drivers):
        prior += slope * history.first(driver)
    now, later, prior = np.exp(now), np.exp(later), np.exp(prior)
    mu, y = np.exp(pilot_index(history, pilot.slopes)), history.y / pilot.scale
    seen = ~np.isnan(y)
    exposure = before(np.where(history.complete, gross * mu, 0.0))
    # An earlier count whose regressors are missing is set against the present mean.
    if (unmatched := seen & ~history.complete).any():
        exposure += before(unmatched * gross) * now
    # Exactly 1 in a first row, or rounding would make an instrument of its log.
    relative = (_PRIOR_COUNTS + before(or_zero(y))) / (_PRIOR_COUNTS + prior * exposure)
    level = relative * prior
    mean = (1.0 - pilot.feedback) * net * level
    carried = 0.0 if lag is None else pilot.feedback / pilot.scale * lag
    r = np.where(history.usable, (y - carried) / mu, 0.0)
    later_levels, later_gross, later_squares = (
        after(history.usable * own) for own in (net, gross, gross**2)
    )
    share = net / np.maximum(later_levels, 1e-300)
    ahead, rows = mean + carried / now, history.anchored
    period, unit = np.nonzero(rows)
    terms = VarianceTerms(
        (r - share * after(r))[rows].astype(kind),
        (ahead / now + np.square(share) * level * later_gross / later)[rows].astype(kind),
        (np.square(ahead) + np.square(share * level) * later_squares)[rows].astype(kind),
        mean[rows].astype(kind),
        (period + history.periods.start).astype(np.int16),
        (before(seen) == 0)[rows],
        history.weights.astype(kind)[unit],
    )
    return Forecast(mean, relative, now * pilot.scale, later_levels), terms


class WorkingVariance(NamedTuple):
    linear: float
    quadratic: float
    # A unit's first row says nothing of its effect, so such rows get a factor of their own.
    first: float

    def of(self, terms: VarianceTerms) -> Floats:
        variance = self.linear * terms.linear + self.quadratic * terms.quadratic
        return np.where(terms.first, self.first * variance, variance)


def fit_variance(parts: Sequence[VarianceTerms], span: int) -> WorkingVariance:
    """Regress the squared residual on the two variances, weighted by one over the fit squared."""
    misfit, size = np.zeros((2, span))
    for one in parts:
        weights = one.weights * one.mean / (one.linear + one.quadratic)
        misfit += np.bincount(one.period, weights * one.residual, span)
        size += np.bincount(one.period, weights * one.mean, span)
    misfit /= np.maximum(size, 1e-300)
    squares = [
        np.square(one.residual - one.mean * misfit[one.period], dtype=one.mean.dtype)
        for one in parts
    ]
    mixed = any(one.first.any() for one in parts) and not all(one.first.all() for one in parts)
    fit = np.ones(2)
    for _ in range(_VARIANCE_ROUNDS):
        cross = np.zeros((2, 3))
        for one, own in zip(parts, squares):
            block = np.array([one.linear, one.quadratic, own], dtype=float)
            block *= 1.0 / (fit @ block[:2])
            cross += (block[:2] * (one.weights * ~one.first if mixed else one.weights)) @ block.T
        fit = _non_negative_fit(cross[:, :2], cross[:, 2])
        fit[0] = max(fit[0], _LEAST_POISSON_SHARE * fit.sum())
        if not fit[0] > 0:
            return WorkingVariance(1.0, 0.0, 1.0)
    variance = WorkingVariance(float(fit[0]), float(fit[1]), 1.0)
    if not mixed:
        return variance
    excess = sum(
        (one.weights * own / variance.of(one))[one.first].sum() for one, own in zip(parts, squares)
    )
    return variance._replace(
        first=max(excess / sum(one.weights[one.first].sum() for one in parts), 1.0)
    )


def _non_negative_fit(gram: Floats, moments: Floats) -> Floats:
    distinct = gram[0, 1] ** 2 < (1 - 1e-10) * gram[0, 0] * gram[1, 1]
    if distinct and ((both := np.linalg.solve(gram, moments)) >= 0).all():
        return both
    alone = moments / gram.diagonal()
    gain = alone * moments
    return alone * ([0, 1] if gain[1] > (1 + 1e-10) * gain[0] else [1, 0])
