"""Find zeros that the regressors predict perfectly.

They exist when some combination z of the regressors and effects is zero wherever y is positive,
and negative in some other rows but never positive (Santos Silva and Tenreyro 2010). The fit then
improves without end as the mean of those rows goes to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pycountpanel._errors import DataError
from pycountpanel._linalg import independent_columns
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._new_rows import Rows
from pycountpanel.sample._table import Table

_QUICK_ROWS = 3000
ZERO = 1e-7


@dataclass(frozen=True)
class Separator:
    """z = sum(weights * columns) + by_period + by_unit, which is -1 or less where it separates."""

    columns: Sequence[Column]
    weights: Floats
    by_period: Floats | None
    # One value for all units, or one for each: NaN if it is always zero, and so never separated.
    by_unit: Floats | float

    def on(self, rows: Rows) -> Floats:
        z = np.zeros(len(rows.unit))
        if self.by_period is not None:
            z += self.by_period[np.clip(rows.period, 0, len(self.by_period) - 1)]
        for column, weight in zip(self.columns, self.weights):
            z += weight * rows.values(column)
        level = self.by_unit if isinstance(self.by_unit, float) else rows.of_units(self.by_unit)
        return np.where(np.isnan(level), 0.0 * z, z + level)


@dataclass(frozen=True)
class Separation:
    rows: Mask
    # The regressors that the other rows cannot estimate.
    lost: list[Column]
    separator: Separator


@dataclass(frozen=True)
class _Candidates:
    table: Table
    columns: Sequence[Column]
    # The periods that have an effect.
    periods: Ints
    unit_effect: bool
    intercept: bool

    def values(self, rows: Ints) -> Floats:
        dummies = self.table.period[rows] == self.periods[:, None]
        return np.vstack([dummies, *(column.values[rows] for column in self.columns)]).astype(float)

    def anchors(self, positive: Ints) -> Ints:
        """For each unit, a positive row of those that share its effect; or -1."""
        anchors = np.full(self.table.n_units, -1 if self.unit_effect else positive[0])
        anchors[self.table.unit[positive]] = positive if self.unit_effect else positive[0]
        return anchors

    def changes(self, rows: Ints, anchors: Ints) -> Floats:
        """The regressors, less what a unit effect or the intercept can take up."""
        if not (self.unit_effect or self.intercept):
            return self.values(rows)
        return self.values(rows) - self.values(anchors[self.table.unit[rows]])

    def gram(self, rows: Ints, anchors: Ints) -> Floats:
        size = len(self.periods) + len(self.columns)
        parts = np.array_split(rows, 1 + len(rows) * size // 1_000_000)
        return np.asarray(sum(x @ x.T for x in (self.changes(part, anchors) for part in parts)))


def find_separation(
    table: Table,
    columns: Sequence[Column],
    y: Floats,
    usable: Mask,
    *,
    unit_effect: bool,
    intercept: bool,
    time_effects: bool,
) -> Separation | None:
    periods = np.empty(0, dtype=np.int64)
    if time_effects:
        periods = np.flatnonzero(np.bincount(table.period[usable]))[int(unit_effect or intercept) :]
    candidates = _Candidates(table, columns, periods, unit_effect, intercept)
    if not len(periods) + len(columns):
        return None
    # If the positive rows alone determine every coefficient, nothing separates. A few often do.
    for end in dict.fromkeys((min(_QUICK_ROWS, table.n_rows), table.n_rows)):
        if len(positive := np.flatnonzero(usable[:end] & (y[:end] > 0))):
            anchors = candidates.anchors(positive)
            gram = candidates.gram(positive, anchors)
            if independent_columns(gram).all():
                return None
    if not len(positive):
        return None
    if not len(zeros := np.flatnonzero(usable & (y == 0) & (anchors >= 0)[table.unit])):
        return None
    sizes = np.abs(candidates.values(zeros)).max(axis=1)
    found = separating_direction(gram, len(positive), candidates.changes(zeros, anchors), sizes)
    return found and _separation(candidates, zeros, anchors, gram, *found)


def separating_direction(
    gram: Floats, count: int, x: Floats, sizes: Floats | float = 0.0
) -> tuple[Floats, Mask] | None:
    """Coefficients that give zero on the `count` rows behind `gram`, and are never positive on
    the columns of x; and the columns where they give -1 or less.
    """
    kept = independent_columns(gram)
    # All rows count in a combination's size. Otherwise one that is zero in every row, but for
    # rounding, would be scaled up until that rounding seemed to separate.
    sizes = sizes + np.sqrt(gram.diagonal() / max(count, 1)) + np.abs(x).max(axis=1, initial=0.0)
    null = _null_space(gram, kept)
    null /= np.maximum(np.abs(null.T) @ sizes, 1e-300)
    null[:, sizes[~kept] == 0] = 0.0
    found = separating_multiples(null.T @ x)
    return found and (null @ found[0], found[1])


def is_reference(column: Column) -> bool:
    """Where dummies are collinear, the one to go is that of the level named as the reference."""
    return any(piece.is_reference for piece in column.pieces)


def _null_space(gram: Floats, kept: Mask) -> Floats:
    """Each dependent column, minus its fit on the others."""
    null, scale = np.eye(len(gram))[:, ~kept], np.sqrt(gram.diagonal()[kept])[:, None]
    if kept.any():
        correlation = gram[np.ix_(kept, kept)] / scale / scale.T
        null[kept] = -np.linalg.solve(correlation, gram[np.ix_(kept, ~kept)] / scale) / scale
    return null


def separating_multiples(z: Floats) -> tuple[Floats, Mask] | None:
    """Multiples of the rows of z whose sum is never positive, and negative in the most columns.

    Returns them, scaled so that the sum is -1 or less in those columns, and the columns.
    """
    from scipy import optimize, sparse

    sizes = np.abs(z).max(axis=0, initial=0.0)
    if not (moves := sizes > ZERO).any():
        return None
    scaled = np.where(np.abs(z) < 1e-4 * ZERO, 0.0, z)[:, moves] / sizes[moves]
    _, first, place = np.unique(np.round(scaled, 9), True, True, axis=1)
    (free, count), own = (len(z), len(first)), sparse.csr_matrix(scaled[:, first].T)
    # Sums that should be zero get a little slack, or their rounding could block a true direction.
    # The small cost of a multiple keeps it from growing until rounding passes for separation.
    for method in ("highs-ds", "highs-ipm"):
        found = optimize.linprog(
            np.append(np.full(2 * free, 1e-5), -np.ones(count)),
            A_ub=sparse.hstack([own, -own, sparse.identity(count)]),
            b_ub=np.full(count, 1e-7),
            bounds=[(0, 1e4)] * (2 * free) + [(0, 1)] * count,
            method=method,
        )
        if found.success:
            break
    else:
        raise DataError(f"The check for separated zeros failed: {found.message}")
    multiples, separated = found.x[:free] - found.x[free : 2 * free], moves.copy()
    separated[moves] = (found.x[2 * free :] > 1e-2)[place.ravel()]
    return (
        (multiples / -(multiples @ z[:, separated]).max(), separated) if separated.any() else None
    )


def _separation(
    candidates: _Candidates,
    zeros: Ints,
    anchors: Ints,
    gram: Floats,
    direction: Floats,
    separated: Mask,
) -> Separation:
    table, x, split = candidates.table, candidates.changes(zeros, anchors), len(candidates.periods)
    rest = x[:, ~separated]
    last = [False] * split + list(map(is_reference, candidates.columns))
    order = np.argsort(last, kind="stable")
    before, after = (
        independent_columns((gram + own @ own.T)[np.ix_(order, order)])[np.argsort(order)]
        for own in (x, rest)
    )
    lost = [column for column, out in zip(candidates.columns, (before & ~after)[split:]) if out]
    rows = np.zeros(table.n_rows, dtype=bool)
    rows[zeros[separated]] = True

    by_period = np.zeros(table.n_periods)
    by_period[candidates.periods] = direction[:split]
    levels = np.where(anchors >= 0, -direction @ candidates.values(anchors), np.nan)
    common = float(levels[0]) if candidates.intercept else 0.0
    by_unit = levels if candidates.unit_effect else common
    matters = (
        np.abs(direction[split:]) * np.sqrt(gram.diagonal() + np.square(x).sum(axis=1))[split:]
        > 1e-5
    )
    used = [column for column, own in zip(candidates.columns, matters) if own]
    separator = Separator(used, direction[split:][matters], by_period if split else None, by_unit)
    return Separation(rows, lost, separator)
