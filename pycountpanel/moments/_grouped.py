"""The cross products of `_forward.py`, within groups whose period effects are their own.

A *cell* is a group, a period t, and a run of later periods in which the group has the same units.
The pairs of t with that run add up to one, so a group without gaps has one cell for each period.
The cells lie along the last axis, where `_forward.py` has the pairs of periods.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.moments._forward import (
    Factors,
    ForwardMoments,
    ForwardSlopes,
    ForwardSystem,
    Slab,
)
from pycountpanel.moments._moment_set import Contributions
from pycountpanel.moments._unit_system import KEEP_CELLS, UnitSystem


@dataclass(frozen=True, eq=False)
class Members:
    """The rows of a slab that are in a cell, by their places in its flattened arrays."""

    # The row of t, and the first of the run. Either is a slice if its places are consecutive.
    now: Ints | slice
    later: Ints | slice
    cell: Ints
    # Whether the next period belongs to the same run.
    continues: Mask

    def of(self, values: Floats) -> Floats:
        return _at(values, self.now)

    def of_runs(self, values: Floats) -> Floats:
        """The sums over each member's later periods."""
        sums = values.copy()
        for t in np.flatnonzero(self.continues.any(axis=1))[::-1]:
            own = self.continues[t]
            sums[..., t, :] += sums[..., t + 1, :] if own.all() else sums[..., t + 1, :] * own
        return _at(sums, self.later)

    def to_rows(self, values: Floats) -> Floats:
        """Add up the members that share the row of t."""
        shape, flat = self.continues.shape, values.reshape(-1, values.shape[-1])
        if isinstance(self.now, slice) and flat.shape[1] == self.continues.size:
            return values.reshape(*values.shape[:-1], *shape)
        out = np.zeros((len(flat), self.continues.size))
        if isinstance(self.now, slice):
            out[:, self.now] = flat
        else:
            for target, own in zip(out, flat):
                np.add.at(target, self.now, own)
        return out.reshape(*values.shape[:-1], *shape)


def _at(values: Floats, places: Ints | slice) -> Floats:
    flat = values.reshape(*values.shape[:-2], -1)
    return flat[..., places] if isinstance(places, slice) else flat.take(places, axis=-1)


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
        members = sum(len(slab.members.cell) for slab in self.slabs)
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
    def _kept_sides(self) -> dict[Slab, Factors]:
        return {}

    def _sides(self, slab: Any, r: Floats) -> Factors:
        """The stacks of r_t and of the later r's sum, for each member."""
        kept = self._kept_sides.get(slab)
        if kept is None or len(kept[0]) < len(r):
            kept = slab.members.of(r), slab.members.of_runs(r)
            if len(self.system.slabs) * 2 * kept[0].size < KEEP_CELLS / 4:
                self._kept_sides[slab] = kept
        return kept[0][: len(r)], kept[1][: len(r)]

    def sums(self, weight: Callable[[Any], Floats], *, slopes: bool = True) -> Factors:
        sums = None
        for slab in self.system.slabs:
            sides = self._sides(slab, self.ratios(slab, slopes=slopes))
            left, cell = slab.members.of(weight(slab)), slab.members.cell
            if sums is None:
                shape = (*left.shape[:-1], len(sides[0]), *self.system.pair_weights.shape)
                sums = np.zeros((2, *shape))
            for total, side in zip(sums, sides):
                products = (left[..., None, :] * side).reshape(total[..., 0].size, -1)
                for target, own in zip(total.reshape(len(products), -1), products):
                    np.add.at(target, cell, own)
        assert sums is not None
        return sums[0], sums[1]

    @cached_property
    def _divisor(self) -> Floats:
        (now, later), (own, ahead) = self.period_sums, self.system.cell_levels
        total = now[:, 0] @ ahead + later[:, 0] @ own
        return total / (2.0 * self.system.pair_weights[0] @ (own * ahead))

    def _contrasts(self, slab: Any, r: Floats, factors: Factors) -> Floats:
        (now, later), members = self._sides(slab, r), slab.members
        own, other = (one[..., : len(r), 0, :].take(members.cell, axis=-1) for one in factors)
        out = now * own[..., :1, :]
        out -= later * other[..., :1, :]
        out[..., 1:, :] += own[..., 1:, :] * now[0] - other[..., 1:, :] * later[0]
        return members.to_rows(out[..., self._first :, :])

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
