"""Moments that are given as values alone, for the rare request that no quicker system can meet."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.moments._moment_set import Contributions
from pycountpanel.moments._unit_system import UnitMoments, UnitSystem

_STEP = 1e-5


@dataclass(frozen=True, kw_only=True)
class NumericalSystem(UnitSystem):
    # theta -> moments by units.
    values: Callable[[Floats], Floats]
    # A typical size for each coefficient.
    scales: Floats

    def at(self, theta: Floats) -> "NumericalMoments":
        return NumericalMoments(self, theta)


class NumericalMoments(UnitMoments):
    system: NumericalSystem

    def __init__(self, system: NumericalSystem, theta: Floats) -> None:
        super().__init__(system)
        self._theta, self._values = theta, system.values(theta)

    @cached_property
    def _stack(self) -> Floats:
        values, theta, steps = self.system.values, self._theta, _STEP * self.system.scales
        slopes = ((values(theta + h) - values(theta - h)) / (2 * h.sum()) for h in np.diag(steps))
        return np.array([self.system.to_groups(one) for one in (self._values, *slopes)])

    def totals(self, weights: Floats | None = None) -> Floats:
        return (self._stack.sum(axis=2) if weights is None else self._stack @ weights).T

    def project(self, direction: Floats) -> Floats:
        return direction @ self._stack

    def by_unit(self) -> Iterator[Contributions]:
        yield Contributions(slice(0, self.system.n_units), slice(None), self._values)

    def along(self, directions: Floats) -> UnitMoments:
        raise NotImplementedError("only the robust tests use these moments")
