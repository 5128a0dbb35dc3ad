"""Restate columns such as year^3, which nearly repeat year and year^2, as what they add to those.

Cross-products of such columns lose every digit. The model is fitted in the restated columns, and
its coefficients are turned back into those of the formula.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import Column

_SAMPLE_ROWS = 2000
# A column is restated if what it adds is below this share of its size, and more than rounding.
_ILL, _ROUNDING = 1e-4, 4e-15


@dataclass(frozen=True)
class Restatement:
    """A restated column is its original, minus `constant` and multiples of earlier originals."""

    original: Column
    earlier: tuple[Column, ...]
    multiples: Floats
    constant: float

    def of(self, own: Floats, earlier: Sequence[Floats]) -> Floats:
        # Extended precision, where the platform has it, keeps the digits that cancel here.
        left = own.astype(np.longdouble) - self.constant
        for multiple, values in zip(self.multiples, earlier):
            left -= multiple * values.astype(np.longdouble)
        return left.astype(float)


def conditioned(
    columns: Sequence[Column], present: Mask, *, unit_effect: bool, has_base: bool
) -> tuple[list[Column], dict[Column, Restatement]]:
    """A column is only restated with those that read nothing more, so it keeps its role."""
    out, restatements = list(columns), {}
    for position, column in enumerate(columns):
        earlier = tuple(c for c in columns[:position] if c.pieces and c.uses <= column.uses)
        if all(piece.coding is not None for piece in column.pieces) or not earlier:
            continue
        rows = np.flatnonzero(present)
        rows = (
            rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLE_ROWS).astype(int))]
            if len(rows)
            else rows
        )
        found = _restatement(column, earlier, rows, unit_effect, has_base) if len(rows) else None
        if found is not None:
            values = found.of(column.values, [one.values for one in earlier])
            out[position] = replace(column, values=values, lag_of=None)
            restatements[out[position]] = found
    return out, restatements


def _restatement(
    column: Column, earlier: tuple[Column, ...], rows: Floats, unit_effect: bool, has_base: bool
) -> Restatement | None:
    own = column.values[rows].astype(np.longdouble)
    basis = [np.ones(len(rows))] * has_base + [one.values[rows] for one in earlier]
    left, multiples = _orthogonal_part(own, [values.astype(np.longdouble) for values in basis])
    size, added = np.linalg.norm(own), np.linalg.norm(left)
    # A unit effect takes up the column's level before any cross-product is formed.
    spread = np.linalg.norm(own - own.mean()) if unit_effect else size
    whole = (own == np.round(own)).all() and np.abs(own).max() < 2.0**53
    if not (_ROUNDING if whole else 1e3 * _ROUNDING) * size < added < _ILL * spread:
        return None
    return Restatement(column, earlier, multiples[has_base:], float(multiples[0]) * has_base)


def _orthogonal_part(own: Floats, basis: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Gram-Schmidt, done twice: what `own` adds to the basis, and the multiples taken from it."""
    done: list[tuple[Floats, Floats]] = []
    for position, values in enumerate([*basis, own]):
        left, recipe = values, np.eye(len(basis) + 1, dtype=np.longdouble)[position]
        for direction, made in done + done:
            share = (direction @ left) / (direction @ direction)
            left, recipe = left - share * direction, recipe - share * made
        if np.linalg.norm(left) > _ROUNDING * np.linalg.norm(values):
            done.append((left, recipe))
    return left, -recipe[:-1].astype(float)
