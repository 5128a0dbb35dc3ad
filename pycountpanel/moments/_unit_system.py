"""Moments that are sums over a panel's units, which clusters may join into groups."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pycountpanel._types import Floats, Ints
from pycountpanel.moments._moment_set import Contributions

# An evaluation keeps its intermediate arrays only up to this many numbers.
KEEP_CELLS = 20_000_000


class Label(NamedTuple):
    residual: str
    variable: str
    lag: int
    # None when the column is summed over periods.
    period: int | None


@dataclass(frozen=True, kw_only=True)
class UnitSystem(ABC):
    labels: list[Label]
    n_units: int
    n_parameters: int
    # Residuals in all, over equations.
    n_rows: int
    # Each unit's cluster, numbered from 0.
    clusters: Ints | None = None

    @property
    def n_moments(self) -> int:
        return len(self.labels)

    @cached_property
    def n_groups(self) -> int:
        return self.n_units if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def pass_cost(self) -> float:
        """Rough milliseconds for one evaluation. Sizes stand in for a clock."""
        return 0.1 + 4e-6 * self.n_rows * (self.n_parameters + 3)

    @abstractmethod
    def at(self, theta: Floats) -> "UnitMoments": ...

    def clustered(self, clusters: Ints) -> "UnitSystem":
        return replace(self, clusters=clusters)

    def to_groups(self, by_unit: Floats, units: slice = slice(None)) -> Floats:
        """Add up the last axis within clusters."""
        if self.clusters is None:
            return by_unit
        clusters = self.clusters[units]
        count = len(clusters)
        members = sparse.csr_matrix(
            (np.ones(count), (clusters, np.arange(count))), shape=(self.n_groups, count)
        )
        return (members @ by_unit.T).T

    def grouped(self, parts: Iterator[Contributions], size: int) -> Iterator[Contributions]:
        """`size` values for each unit, a range at a time, as those of the groups."""
        if self.clusters is None:
            return parts
        total = np.zeros((size, self.n_groups))
        for units, own, g in parts:
            total[own] += self.to_groups(g, units)
        return iter([Contributions(slice(0, self.n_groups), slice(None), total)])


class UnitMoments(ABC):
    """A system's `Moments`."""

    def __init__(self, system: UnitSystem) -> None:
        self.system, self.n_moments = system, system.n_moments
        self._by_group: list[Contributions] | None = None

    @abstractmethod
    def totals(self, weights: Floats | None = None) -> Floats: ...

    @abstractmethod
    def project(self, direction: Floats) -> Floats: ...

    @abstractmethod
    def by_unit(self) -> Iterator[Contributions]: ...

    @abstractmethod
    def along(self, directions: Floats) -> "UnitMoments":
        """Moments whose values, then derivatives, are the slopes of these along each row."""

    def by_group(self) -> Iterator[Contributions]:
        system = self.system
        if self._by_group is None:
            parts = system.grouped(self.by_unit(), self.n_moments)
            if system.clusters is None and system.n_units * self.n_moments > KEEP_CELLS:
                return parts
            self._by_group = list(parts)
        return iter(self._by_group)
