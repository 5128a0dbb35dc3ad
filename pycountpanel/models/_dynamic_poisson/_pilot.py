"""The pilot of `DynamicPoisson`: every constant that its instruments take from the whole sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pycountpanel._errors import DataError
from pycountpanel._findings import Notes
from pycountpanel._linalg import block_diagonal, independent_columns, whitening_basis
from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._design import Design
from pycountpanel.design._linear_input import Gathered
from pycountpanel.estimators._ml import maximise
from pycountpanel.estimators._space import Space
from pycountpanel.models._dynamic_poisson._anchors import choose_anchors
from pycountpanel.models._dynamic_poisson._history import History
from pycountpanel.moments._likelihoods import PoissonLikelihood
from pycountpanel.sample._sample import Sample

_USUAL_FEEDBACK = 0.5
# No feedback can exceed a period's counts over those before. The pilot's stays below this share of
# the second lowest such ratio, among periods with at least this share of the fullest one's rows.
_SHARE_OF_FALL, _THIN = 0.7, 0.2
# A period's effect net of the feedback is taken as at least this share of its gross one.
_LEAST_NET_SHARE = 0.1
# A pull on the time effects, as a share of a period's counts, which keeps every one finite.
_PULL = 1e-6
_FARTHEST = 350.0


@dataclass(frozen=True)
class Pilot:
    feedback: float
    # One for each driver; an offset's is 1.
    slopes: Floats
    # The time effects of y, and of y less its feedback. Without any they are 1.
    gross: Floats
    net: Floats
    # The size of one count: a small positive one, or Pearson's ratio if that is less.
    scale: float
    # For each regressor, the multiple of its first value that forecasts its later ones.
    persistence: Floats
    # The log of a unit's expected effect: a constant, then a slope on each first value.
    prior: Floats


def centre_of(column: Column, sample: Sample, rows: Mask, *, by_period: bool) -> Floats:
    """The mean over `rows` for each period: its own, or that of all periods."""
    table, seen = sample.table, rows & ~np.isnan(column.values)
    overall = sample.mean(column.values, seen) if seen.any() else 0.0
    if not by_period:
        return np.full(table.n_periods, overall)
    sums, counts = (sample.period_totals(own, seen) for own in (column.values, 1.0))
    return np.where(counts > 0, sums / np.maximum(counts, 1e-300), overall)


def fit_pilot(design: Design, histories: Sequence[History], timed: bool, notes: Notes) -> Pilot:
    size, span = len(design.x.regressors), design.table.n_periods
    likelihood = _WithinLikelihood(histories, size, span if timed else 0)
    start = np.concatenate([np.zeros(size), likelihood.rough_levels])
    names = [
        *(column.name for column in design.x.regressors),
        *("a time effect" for _ in start[size:]),
    ]
    space = Space(names, block_diagonal(design.x.basis(), np.eye(len(start) - size)))
    theta = start
    if len(start) and not (found := maximise(likelihood, space, start, finish=True)).failure:
        theta = found.theta
    elif size:
        text = (
            f"The pilot fit did not converge ({found.failure}), so the instruments take its "
            "slopes as zero. They stay valid, but may be poor."
        )
        notes.add("pilot", text)
    scale = min(_small_count(histories), likelihood.dispersion(theta) or np.inf)
    del likelihood
    slopes = np.append(theta[:size], np.ones(len(design.x.offsets)))
    gross = np.exp(theta[size:]) if timed else np.ones(span)
    feedback, net = _USUAL_FEEDBACK if design.lags else 0.0, gross
    if timed and design.lags:
        rows = design.sample.rows("unit")
        now, lagged, sizes = (
            design.sample.period_totals(own, rows)
            for own in (design.y.values, design.lags[0].values, 1.0)
        )
        carried = np.where(now > 0, lagged / np.maximum(now, 1e-300), 1.0)
        # A feedback at which two or more periods' effects vanish can be a false solution.
        falls = np.sort(np.append(carried[sizes >= _THIN * sizes.max()], [1.0, 1.0]))
        feedback = min(feedback, _SHARE_OF_FALL / falls[-2])
        net = gross * np.maximum((1.0 - feedback * carried) / (1.0 - feedback), _LEAST_NET_SHARE)
    firsts = [
        np.array([one.first(d) for d in one.drivers[:size]]).reshape(
            size, -1 if size else len(one.weights)
        )
        for one in histories
    ]
    persistence, moves = choose_anchors(histories, firsts, notes)
    prior = _prior(histories, np.hstack(firsts), moves, slopes, gross * scale)
    return Pilot(feedback, slopes, gross, net, scale, persistence, prior)


class _WithinLikelihood:
    """Poisson's, given each unit's total. theta is the slopes, then any log time effects."""

    def __init__(self, histories: Sequence[History], size: int, span: int) -> None:
        self._size, self._span, self._chunks = size, span, []
        counts, rows = np.zeros((2, span))
        for one in histories:
            y, layers = (
                np.where(one.complete, one.y, 0.0) * one.weights,
                np.empty((len(one.drivers), *one.y.shape)),
            )
            for layer, driver in zip(layers, one.drivers):
                # A unit's level cancels, and removing it keeps exp() in range.
                layer[:] = np.where(one.complete, one.centred(driver) - one.first(driver), 0.0)
            offset = np.where(one.complete, layers[size:].sum(axis=0), -np.inf)
            self._chunks.append((one.periods, y, layers[:size], offset, one.weights))
            if span:
                counts[one.periods] += y.sum(axis=1)
                rows[one.periods] += one.complete @ one.weights
        self._pull = _PULL * counts.sum() / max(np.count_nonzero(rows), 1)
        means = (counts + self._pull) / (rows + _PULL * rows.sum() / max(np.count_nonzero(rows), 1))
        self.rough_levels = np.log(means / means.mean()) if span else means

    def _index(self, theta: Floats, periods: slice, x: Floats, offset: Floats) -> Floats:
        index = np.tensordot(theta[: self._size], x, 1) + offset
        return index + theta[self._size :][periods, None] if self._span else index

    def dispersion(self, theta: Floats) -> float:
        squares, count = 0.0, 0.0
        for periods, y, x, offset, weights in self._chunks:
            fitted = np.exp(self._index(theta, periods, x, offset))
            fitted *= y.sum(axis=0) / fitted.sum(axis=0)
            squares += float((np.square(y - fitted) / np.maximum(fitted, 1e-300)).sum())
            count += float(np.maximum(np.count_nonzero(fitted, axis=0) - 1, 0) @ weights)
        return squares / count if count else 0.0

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        k, levels = self._size, theta[self._size :]
        pulled = self._pull * np.exp(levels)
        value = float(self._pull * levels.sum() - pulled.sum())
        score = np.append(np.zeros(k), self._pull - pulled)
        information = np.diag(np.append(np.zeros(k), pulled))
        for periods, y, x, offset, _ in self._chunks:
            index = self._index(theta, periods, x, offset)
            shares, totals = np.exp(index), y.sum(axis=0)
            sums = shares.sum(axis=0)
            shares /= sums
            value += float(np.vdot(y, np.maximum(index, -1e300)) - totals @ np.log(sums))
            fitted, own = shares * totals, x - np.einsum("ktn,tn->kn", x, shares)[:, None]
            weighted, own = own * fitted, own.reshape(k, y.size)
            score[:k] += own @ y.ravel()
            information[:k, :k] += weighted.reshape(own.shape) @ own.T
            if self._span:
                at, by_period = slice(k + periods.start, k + periods.stop), fitted.sum(axis=1)
                score[at] += y.sum(axis=1) - by_period
                information[:k, at] += weighted.sum(axis=2)
                information[at, at] += np.diag(by_period) - fitted @ shares.T
        information[k:, :k] = information[:k, k:].T
        return value, score, information


def _small_count(histories: Sequence[History]) -> float:
    """The 5% quantile of the positive counts. The very smallest could be a stray fraction."""
    values, weights = [], []
    for one in histories:
        positive = one.y > 0
        distinct, place = np.unique(one.y[positive], return_inverse=True)
        values.append(distinct)
        weights.append(np.bincount(place, np.broadcast_to(one.weights, positive.shape)[positive]))
    counts, shares = np.concatenate(values), np.concatenate(weights)
    order = np.argsort(counts)
    below = np.cumsum(shares[order])
    return float(counts[order][np.searchsorted(below, (0.05 - 1e-12) * below[-1])])


def _prior(
    histories: Sequence[History], firsts: Floats, moves: Mask, slopes: Floats, levels: Floats
) -> Floats:
    """A Poisson regression of the units' totals on their first values.

    The slope within units can be far from that between them, most of all where it is imprecise.
    """
    parts = []
    for one in histories:
        mean = levels[one.periods, None] * np.exp(_checked_index(one, slopes))
        parts.append(
            [*(np.where(one.complete, own, 0.0).sum(axis=0) for own in (one.y, mean)), one.weights]
        )
    counts, exposure, weights = np.hstack(parts)
    x = np.vstack([np.ones(len(counts)), firsts * moves[:, None]])
    gram = (x * weights) @ x.T / weights.sum()
    kept, prior = independent_columns(gram), np.zeros(len(x))
    x, basis = x[kept], whitening_basis(gram[np.ix_(kept, kept)])
    # Least squares in logs starts near the answer, however far off the pilot's slopes are.
    rough = np.log((counts + 0.5 * counts[counts > 0].min()) / exposure)
    start = basis @ basis.T @ (x @ (weights * rough)) / weights.sum()
    likelihood = PoissonLikelihood(counts, Gathered(np.log(exposure), x, slice(None)), weights)
    found = maximise(likelihood, Space(["the prior"] * len(x), basis), start, finish=True)
    prior[kept] = start if found.failure else found.theta
    return prior


def _checked_index(history: History, slopes: Floats) -> Floats:
    """The working model compares units, and squares their exp(x'b)."""

    def span(cells: Floats) -> float:
        return float(np.abs(cells).max(where=history.usable, initial=0.0))

    if span(index := pilot_index(history, slopes)) > _FARTHEST:
        spans = np.abs(slopes) * [span(history.centred(one)) for one in history.drivers]
        name = history.drivers[int(spans.argmax())].column.name
        raise DataError(
            f"{name} differs so much between units that exp(x'b) overflows. If it holds the "
            "calendar year, subtract a year of the sample from that."
        )
    return index


def pilot_index(history: History, slopes: Floats) -> Floats:
    layers = (slope * history.centred(driver) for slope, driver in zip(slopes, history.drivers))
    return sum(layers, np.zeros(history.y.shape))
