"""Restate a column that nearly repeats others, such as year^3, as what it adds to them.

Cross-products of such columns lose every digit. Regressors and instruments are restated alike, and
`restating_matrix` leads back to those that the user wrote.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._columns import Column, Restatement

_SAMPLE_ROWS, _FEW = 2000, 12
# A column is restated if what it adds is below this share of its size, and more than rounding.
_ILL, _ROUNDING = 1e-4, 4e-15


def conditioned(
    columns: Sequence[Column],
    rows: Mask,
    *,
    unit_effect: bool,
    has_base: bool,
    shift: bool = False,
    absorbed: Mapping[Column, Column] | None = None,
) -> list[Column]:
    """A column is only restated with those that read nothing more, so it is known as early.

    With `shift`, a column that lies far from zero nearly repeats the constant, and is restated too.
    `absorbed` has a group's dummy for a column such as its trend, where the effects absorb that.
    """
    dummies = absorbed or {}
    out, written = list(columns), [column.as_written for column in columns]
    if not rows.any():
        return out
    some = np.flatnonzero(rows)
    if len(some) > _SAMPLE_ROWS:
        some = some[np.linspace(0, len(some) - 1, _SAMPLE_ROWS).astype(int)]
    doubtful = np.ones(len(columns), dtype=bool)
    if len(columns) > _FEW:
        doubtful = _doubtful([*dict.fromkeys(dummies.values()), *written], some)[-len(columns) :]
    for position, column in enumerate(columns):
        if column.restated:
            continue
        found = None
        if doubtful[position] and any(piece.coding is None for piece in column.pieces):
            earlier = [c for c in written[:position] if c.pieces and c.uses <= column.uses]
            earlier += [dummies[column]] if column in dummies else []
            if len(earlier) > _FEW:
                earlier = _near(column, earlier, some)
            if earlier:
                found = _restatement(column, tuple(earlier), some, unit_effect, has_base)
        if found is None and shift:
            found = _shift(column, rows)
        if found is not None:
            values = found.of(column.values, [one.values for one in found.earlier])
            out[position] = replace(column, values=values, lag_of=None, restated=found)
    return out


def restating_matrix(columns: Sequence[Column | None], constant: int | None) -> Floats | None:
    """A, such that the columns are A times those as written. None if they are the same."""
    if not any(column and column.restated for column in columns):
        return None
    place = {column.as_written: j for j, column in enumerate(columns) if column}
    matrix = np.eye(len(columns))
    for row, column in zip(matrix, columns):
        if column and (how := column.restated):
            if constant is not None:
                row[constant] = -how.constant
            for earlier, multiple in zip(how.earlier, how.multiples):
                # One that was dropped is absorbed by the effects, or repeats a column before it.
                if earlier in place:
                    row[place[earlier]] = -multiple
    return matrix


def _near(column: Column, earlier: Sequence[Column], rows: Ints) -> list[Column]:
    """Without such as the other groups' trends, which are zero wherever `column` is not.

    A reference level has no column of its own in a term, so it needs all that term's others.
    """

    def term(one: Column) -> frozenset[str]:
        return frozenset(piece.factor.key for piece in one.pieces)

    inside = column.values[rows] != 0
    overlapping = [c for c in earlier if c.values[rows[inside]].any()]
    has_own = {term(column), *map(term, overlapping)}
    return [c for c in earlier if term(c) not in has_own or c in overlapping]


def _doubtful(columns: Sequence[Column], rows: Ints) -> Mask:
    """Those that add little to all the columns before them. No other can need restating."""
    x = np.array([np.ones(len(rows)), *(column.values[rows] for column in columns)])
    x = np.nan_to_num(x / np.maximum(np.abs(x).max(axis=1), 1e-300)[:, None])
    x /= np.maximum(np.linalg.norm(x, axis=1), 1e-300)[:, None]
    added = np.linalg.cholesky(x @ x.T + 1e-11 * np.eye(len(x))).diagonal()
    return (added < 2 * _ILL)[1:]


def _shift(column: Column, rows: Mask) -> Restatement | None:
    first = column.values[np.argmax(rows)]
    if not 0 < 20 * np.abs(column.values[rows] - first).max() < abs(first):
        return None
    return Restatement(column, (), np.empty(0), float(f"{first:g}"))


def _restatement(
    column: Column, earlier: tuple[Column, ...], rows: Floats, unit_effect: bool, has_base: bool
) -> Restatement | None:
    own = column.values[rows].astype(np.longdouble)
    basis = [one.values[rows] for one in earlier]
    if has_base:
        basis.insert(0, np.ones(len(rows)))
    left, multiples = _orthogonal_part(own, [values.astype(np.longdouble) for values in basis])
    size, added = np.linalg.norm(own), np.linalg.norm(left)
    # A unit effect takes up the column's level before any cross-product is formed.
    spread = np.linalg.norm(own - own.mean()) if unit_effect else size
    whole = (own == np.round(own)).all() and np.abs(own).max() < 2.0**53
    if not (_ROUNDING if whole else 1e3 * _ROUNDING) * size < added < _ILL * spread:
        return None
    if not has_base:
        return Restatement(column, earlier, multiples, 0.0)
    return Restatement(column, earlier, multiples[1:], float(multiples[0]))


def _orthogonal_part(own: Floats, basis: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Gram-Schmidt, done twice: what `own` adds to the basis, and the multiples taken from it."""
    done: list[tuple[Floats, Floats]] = []
    for position, values in enumerate([*basis, own]):
        left, makeup = values, np.eye(len(basis) + 1, dtype=np.longdouble)[position]
        for direction, made in done + done:
            share = (direction @ left) / (direction @ direction)
            left, makeup = left - share * direction, makeup - share * made
        if np.linalg.norm(left) > _ROUNDING * np.linalg.norm(values):
            done.append((left, makeup))
    return left, -makeup[:-1].astype(float)
