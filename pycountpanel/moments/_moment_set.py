"""A moment set as the estimators see it. Everything is a sum over groups, never a mean."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from pycountpanel._types import Floats, Ints


class Contributions(NamedTuple):
    """g for a range of groups, as moments by groups. The moments left out are zero."""

    groups: slice
    moments: slice | Ints
    g: Floats

    def full(self, n_moments: int) -> Floats:
        if isinstance(self.moments, slice):
            return self.g
        g = np.zeros((n_moments, self.g.shape[1]))
        g[self.moments] = self.g
        return g


class Moments(Protocol):
    """The moments at one theta. A group is a unit, or a cluster of units."""

    @property
    def n_moments(self) -> int: ...

    def totals(self, weights: Floats | None = None) -> Floats:
        """Moments by (1 + parameters): the sum of g over groups, then of its derivatives."""

    def project(self, direction: Floats) -> Floats:
        """(1 + parameters) by groups: direction'g for each group, then its derivatives."""

    def by_group(self) -> Iterator[Contributions]:
        """Every group's g, a range at a time."""


class MomentSet(Protocol):
    @property
    def n_groups(self) -> int: ...

    @property
    def n_moments(self) -> int: ...

    def at(self, theta: Floats) -> Moments: ...


class Stack:
    """Every group's g, held in its ranges, for repeated products."""

    def __init__(self, moments: Moments) -> None:
        self._parts = list(moments.by_group())
        self.n_moments, self.n_groups = moments.n_moments, self._parts[-1].groups.stop

    def project(self, direction: Floats) -> Floats:
        return np.concatenate([direction[own] @ g for _, own, g in self._parts])

    def total(self, weights: Floats) -> Floats:
        """The sum of g times each weight. `weights` has a row per group."""
        total = np.zeros((self.n_moments, *weights.shape[1:]))
        for groups, own, g in self._parts:
            total[own] += g @ weights[groups]
        return total

    def outer_product(self, weights: Floats | None) -> Floats:
        parts = self._parts
        if weights is not None:
            parts = [part._replace(g=part.g * np.sqrt(weights[part.groups])) for part in parts]
        return _sum_of_squares(parts, self.n_moments)


def _sum_of_squares(parts: Iterable[Contributions], n_moments: int) -> Floats:
    omega = np.zeros((n_moments, n_moments))
    for _, own, g in parts:
        omega[own if isinstance(own, slice) else np.ix_(own, own)] += g @ g.T
    return omega


def outer_product(moments: Moments) -> Floats:
    """The sum of g g' over groups."""
    return _sum_of_squares(moments.by_group(), moments.n_moments)


def all_groups(moments: Moments) -> Floats:
    """Moments by groups."""
    parts = [part.full(moments.n_moments) for part in moments.by_group()]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
