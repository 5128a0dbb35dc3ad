"""Running totals within each unit's rows, which never mix one unit's rounding into another's."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pycountpanel._types import Floats, Ints, Mask


class Runs:
    """`unit` holds each row's unit. A unit's rows lie together, in the order of time."""

    def __init__(self, unit: Ints) -> None:
        self._starts = np.append(0, np.flatnonzero(unit[1:] != unit[:-1]) + 1)
        self._lengths = np.diff(self._starts, append=len(unit))
        self._longest = int(self._lengths.max())
        self._even = self._longest * len(self._starts) == len(unit)

    @cached_property
    def _pairs(self) -> list[tuple[slice | Ints, slice | Ints]]:
        """For each position in a unit from the second: the rows before it, and its own."""
        if self._even:
            step = self._longest
            return [(slice(j - 1, None, step), slice(j, None, step)) for j in range(1, step)]
        rows = (self._starts[self._lengths > j] + j for j in range(1, self._longest))
        return [(own - 1, own) for own in rows]

    def _steps(self, backwards: bool) -> Iterator[tuple[slice | Ints, slice | Ints]]:
        return (pair[::-1] for pair in self._pairs[::-1]) if backwards else iter(self._pairs)

    def _total(self, values: Floats | Mask, backwards: bool) -> Floats:
        out = np.zeros(len(values))
        for source, target in self._steps(backwards):
            out[target] = out[source] + values[source]
        return out

    def before(self, values: Floats | Mask) -> Floats:
        """The sum over the unit's earlier rows."""
        return self._total(values, backwards=False)

    def after(self, values: Floats | Mask) -> Floats:
        """The sum over the unit's later rows."""
        return self._total(values, backwards=True)

    def previous(self, values: Floats, first: Floats | float) -> Floats:
        """The value of the row before, or `first` in a unit's first row."""
        out = np.empty(len(values))
        out[1:] = values[:-1]
        out[self._starts] = first if isinstance(first, float) else first[self._starts]
        return out

    def latest(self, values: Floats) -> Floats:
        """A missing value takes the unit's last one before it."""
        if np.isnan(values).any():
            values = values.copy()
            for source, target in self._pairs:
                values[target] = np.where(np.isnan(values[target]), values[source], values[target])
        return values
