"""The cross products of `_forward.py`, within groups whose period effects are their own.

A *cell* is a group, a period t, and a run of later periods in which the group has the same units.
The pairs of t with that run add up to one, so a group without gaps has one cell for each period.
The cells lie along the last axis, where `_forward.py` has the pairs of periods.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._values import numbered
from pycountpanel.moments._forward import (
    Factors,
    ForwardMoments,
    ForwardSlopes,
    ForwardSystem,
    Slab,
)
from pycountpanel.moments._moment_set import Contributions
from pycountpanel.moments._unit_system import KEEP_CELLS, UnitSystem


class Members:
    """Which of a slab's rows are in which cells. Rows are places in its flattened arrays."""

    def __init__(self, now: Ints, later: Ints, cell: Ints, continues: Mask) -> None:
        """For each member: the row of t, the first row of the run, and the cell.

        `continues` marks the rows whose next period belongs to the same run.
        """
        own, cells = numbered(cell)
        self.cells: Ints | slice = cells
        if not len(cells):
            self.cells = slice(1)  # a cell to which it adds nothing
        elif cells[-1] - cells[0] < len(cells):
            self.cells = slice(cells[0], cells[-1] + 1)
        self._later, self._continues = later, continues
        # A row has few cells, which makes this format quicker than a compressed one.
        shape = (continues.size, max(len(cells), 1))
        self.ones = sparse.coo_matrix((np.ones(len(own)), (now, own)), shape)
        self._transposed = self.ones.T

    def runs(self, stack: Floats) -> list[Any]:
        """For each layer, rows by cells: its sum over the member's later periods."""
        sums = stack.copy()
        for t in np.flatnonzero(self._continues.any(axis=1))[::-1]:
            own = self._continues[t]
            sums[:, t] += sums[:, t + 1] if own.all() else sums[:, t + 1] * own
        matrices = [copy(self.ones) for _ in sums]
        for matrix, layer in zip(matrices, sums):
            matrix.data = layer.take(self._later, mode="clip")  # spares the check of the range
        return matrices

    def by_cell(self, values: Floats, matrix: Any = None) -> Floats:
        """The sums of `values`, which lack the last period, times the entries of `matrix`."""
        transposed = self._transposed
        if matrix is not None:
            transposed = copy(transposed)
            transposed.data = matrix.data
        return transposed @ values.ravel()


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedSlab(Slab):
    """It has a column for each unit and each group that the unit is in."""

    members: Members
    group: Ints


@dataclass(frozen=True, kw_only=True)
class GroupedSystem(ForwardSystem):
    slabs: list[Any]
    # By cell, the pilot's time effect at t, and its sum over the run.
    cell_levels: tuple[Floats, Floats]

    @property
    def pass_cost(self) -> float:
        members = sum(slab.members.ones.nnz for slab in self.slabs)
        return 0.3 + 1.2e-5 * (self.n_rows + members) * (self.n_parameters + 3)

    def at(self, theta: Floats) -> "GroupedMoments":
        return GroupedMoments(self, theta)

    def clustered(self, clusters: Ints) -> UnitSystem:
        """A cross product is in the influence of both its units. A cluster that holds a whole
        group must count it once, or its variance would come out four times too large.
        """
        group = np.concatenate([slab.group for slab in self.slabs])
        own = np.concatenate([clusters[slab.units] for slab in self.slabs])
        some = np.zeros(group.max() + 1, dtype=own.dtype)
        some[group] = own
        if (split := np.bincount(group, own != some[group]) > 0)[group].all():
            return replace(self, clusters=clusters)
        total = max(sum(slab.share @ split[slab.group] for slab in self.slabs), 1e-300)
        slabs = [
            replace(
                slab, twice=1.0 * split[slab.group], share=slab.share * split[slab.group] / total
            )
            for slab in self.slabs
        ]
        return replace(self, clusters=clusters, slabs=slabs)


class GroupedMoments(ForwardMoments):
    system: GroupedSystem

    @cached_property
    def _kept_runs(self) -> dict[Slab, list[Any]]:
        return {}

    def _runs(self, slab: Any, r: Floats) -> list[Any]:
        if len(kept := self._kept_runs.get(slab, [])) < len(r):
            kept = slab.members.runs(r)
            if len(self.system.slabs) * len(r) * kept[0].nnz < KEEP_CELLS / 2:
                self._kept_runs[slab] = kept
        return kept[: len(r)]

    def sums(self, weight: Callable[[Any], Floats], *, slopes: bool = True) -> Factors:
        sums = None
        for slab in self.system.slabs:
            r, left, members = self.ratios(slab, slopes=slopes), weight(slab), slab.members
            if sums is None:
                sums = np.zeros((2, *left.shape[:-2], len(r), *self.system.pair_weights.shape))
            runs, cells = self._runs(slab, r), members.cells
            for lead, j in product(np.ndindex(left.shape[:-2]), range(len(r))):
                sums[0][lead][j, 0][cells] += members.by_cell(left[lead] * r[j, :-1])
                sums[1][lead][j, 0][cells] += members.by_cell(left[lead], runs[j])
        assert sums is not None
        return sums[0], sums[1]

    @cached_property
    def _divisor(self) -> Floats:
        (now, later), (own, ahead) = self.period_sums, self.system.cell_levels
        total = now[:, 0] @ ahead + later[:, 0] @ own
        return total / (2.0 * self.system.pair_weights[0] @ (own * ahead))

    def _contrasts(self, slab: Any, r: Floats, factors: Factors) -> Floats:
        runs, members, now = self._runs(slab, r), slab.members, r[:, :-1].reshape(len(r), -1)
        own, other = (one[..., : len(r), 0, :][..., members.cells] for one in factors)
        out = np.empty((*own.shape[:-2], *now.shape))
        for lead in np.ndindex(own.shape[:-2]):
            np.multiply(now, members.ones @ own[lead][0], out=out[lead])
            for j, layer in enumerate(out[lead]):
                layer -= runs[j] @ other[lead][0]
                if j:
                    layer += now[0] * (members.ones @ own[lead][j]) - runs[0] @ other[lead][j]
        return out.reshape(*out.shape[:-1], *slab.weight.shape)[..., self._first :, :, :]

    def _joined(self, parts: list[Floats]) -> Floats:
        columns, system = super()._joined(parts), self.system
        if columns.shape[1] == system.n_units:
            return columns
        units = np.concatenate([slab.units for slab in system.slabs])
        return np.array([np.bincount(units, own) for own in columns])

    def by_unit(self) -> Iterator[Contributions]:
        g = self._joined([part.g for part in super().by_unit()])
        yield Contributions(slice(0, self.system.n_units), slice(None), g)

    def along(self, directions: Floats) -> ForwardMoments:
        return _GroupedSlopes(self, directions)


class _GroupedSlopes(ForwardSlopes, GroupedMoments):
    pass
