"""Pairs of a unit's rows, a block at a time, so that all pairs never lie in memory together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._linear_input import Gathered, LinearInput
from pycountpanel.moments._assembly import PeriodRows, ResidualBuilder, Window

_PAIRS_AT_ONCE = 16_384

# The two counts -> whether the pair adds anything.
Informative = Callable[[Floats, Floats], Mask]


def both_positive(y: Floats, y1: Floats) -> Mask:
    """Two ones split evenly whatever the coefficients."""
    return (y * y1) > 1


def two_or_more(y: Floats, y1: Floats) -> Mask:
    return (y + y1) > 1


def zero_beside_two(y: Floats, y1: Floats) -> Mask:
    return two_or_more(y, y1) & ((y == 0) | (y1 == 0))


def among(adjacent: Mask, y: Floats, informative: Informative) -> Mask:
    """The rows of `adjacent` whose pair with the row before is informative."""
    return adjacent & np.append(False, informative(y[1:], y[:-1]))


@dataclass(frozen=True)
class PairBlock:
    later: Ints
    earlier: Ints
    y: Floats
    y1: Floats
    # The change in each linear index.
    steps: tuple[Gathered, ...]

    def step(self, number: int, theta: Floats) -> Floats:
        return np.broadcast_to(self.steps[number].at(theta), self.y.shape)


@dataclass(frozen=True)
class Pairs:
    """Rows are sorted by unit and period. Without `adjacent`, any two of a unit's are a pair."""

    usable: Mask
    unit: Ints
    y: Floats
    indices: tuple[LinearInput, ...]
    informative: Informative
    # The rows that form a pair with the row before.
    adjacent: Mask | None = None
    # By row, and constant within a unit.
    weights: Floats | None = None
    # Where given, only rows with the same value form a pair. Separation has settled the others.
    strata: Floats | None = None

    def weigh(self, block: PairBlock, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights[block.later]

    @property
    def later_rows(self) -> Mask:
        """Of the adjacent pairs."""
        assert self.adjacent is not None
        rows = among(self.adjacent, self.y, self.informative)
        return rows if self.strata is None else rows & (self.strata == np.roll(self.strata, 1))

    def log_odds(self, number: int) -> Iterator[Gathered]:
        """One index's changes, for its own coefficients alone."""
        return (replace(block.steps[number], parameters=slice(None)) for block in self)

    def _places(self) -> Iterator[tuple[Ints, Ints]]:
        if self.adjacent is not None:
            later = np.flatnonzero(self.later_rows)
            yield later, later - 1
            return
        rows = np.flatnonzero(self.usable)
        unit, y = self.unit[rows], self.y[rows]
        for distance in range(1, len(unit)):
            if not (same := unit[distance:] == unit[:-distance]).any():
                return
            if self.strata is not None:
                same &= self.strata[rows[distance:]] == self.strata[rows[:-distance]]
            at = np.flatnonzero(same & self.informative(y[distance:], y[:-distance]))
            yield rows[at + distance], rows[at]

    def _blocks(self) -> Iterator[PairBlock]:
        for later, earlier in self._places():
            for first in range(0, len(later), _PAIRS_AT_ONCE):
                now, before = (rows[first : first + _PAIRS_AT_ONCE] for rows in (later, earlier))
                steps = tuple(index.change(now, before) for index in self.indices)
                yield PairBlock(now, before, self.y[now], self.y[before], steps)

    @cached_property
    def _kept(self) -> list[PairBlock]:
        return list(self._blocks())

    def __iter__(self) -> Iterator[PairBlock]:
        """Adjacent pairs are no more than the rows, so they are worth keeping."""
        return self._blocks() if self.adjacent is None else iter(self._kept)


def summed_over_partners(
    score: Callable[..., tuple[Floats, dict[str, Floats]]], pairs: Pairs, n_parameters: int
) -> ResidualBuilder:
    """For each row, the sum of a score over all its pairs.

    The score changes sign with the order of the rows, so this sum times a regressor equals the
    sum over pairs of the score times the regressor's change.
    """
    return partial(_Summed, score, pairs, n_parameters)


class _Summed:
    def __init__(
        self,
        score: Callable[..., tuple[Floats, dict[str, Floats]]],
        pairs: Pairs,
        size: int,
        _: Window,
        cells: PeriodRows,
    ) -> None:
        self._score, self._size, self._order = score, size, np.argsort(cells.rows)
        rows = cells.rows[self._order]
        indices = tuple(index.on_rows(rows) for index in pairs.indices)
        own = np.ones(len(rows), dtype=bool)
        strata = None if pairs.strata is None else pairs.strata[rows]
        self._pairs = Pairs(
            own, pairs.unit[rows], pairs.y[rows], indices, pairs.informative, strata=strata
        )

    def __call__(self, theta: Floats) -> Floats:
        out = np.zeros((1 + self._size, len(self._order)))
        for block in self._pairs:
            steps = (block.step(j, theta) for j in range(len(block.steps)))
            value, partials = self._score(block.y, block.y1, *steps)
            parts = [(0, value)]
            for step, slope in zip(block.steps, partials.values()):
                parts += enumerate(slope * step.design, 1 + step.parameters.start)
            # Within a block no row is the later, or the earlier, of two pairs.
            later, earlier = self._order[block.later], self._order[block.earlier]
            for position, values in parts:
                out[position][later] += values
                out[position][earlier] -= values
        return out
