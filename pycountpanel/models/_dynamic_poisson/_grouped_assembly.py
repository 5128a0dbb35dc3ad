"""Lay the groups' cells out on the slabs of `DynamicPoisson`."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.models._dynamic_poisson._groups import Groups, Pairing
from pycountpanel.moments._forward import ForwardSystem, Slab
from pycountpanel.moments._grouped import GroupedSlab, GroupedSystem, Members
from pycountpanel.sample._grids import Grid


@dataclass(frozen=True)
class Stays:
    """The slabs' columns, in order."""

    groups: Groups
    # Each one's unit in the table, its place among the system's units, and its group.
    units: Ints
    places: Ints
    group: Ints
    # By the code of a stay, its column.
    column: Ints

    @classmethod
    def of(cls, groups: Groups, usable: Mask, units: Ints) -> "Stays":
        """`units` are the system's."""
        table, a_row = groups.table, np.full(groups.stay.size, -1)
        a_row[groups.stay.codes[usable]] = np.flatnonzero(usable)
        place, codes = np.zeros(table.n_units, dtype=np.int64), np.flatnonzero(a_row >= 0)
        place[units] = np.arange(len(units))
        codes = codes[np.argsort(place[table.unit[a_row[codes]]], kind="stable")]
        column, rows = np.zeros(groups.stay.size, dtype=np.int64), a_row[codes]
        column[codes] = np.arange(len(codes))
        return cls(groups, table.unit[rows], place[table.unit[rows]], groups.group[rows], column)

    def inside(self, grid: Grid) -> Mask | None:
        """The cells in which a column's unit is in its group."""
        if len(self.groups.stay.factors) == 1:
            return None
        return grid.of(self.groups.group, -1) == self.group[grid.place]

    def system(
        self,
        plain: ForwardSystem,
        chunks: Sequence[tuple[Grid, Floats]],
        pairing: Pairing,
    ) -> GroupedSystem:
        """`chunks` has each slab's grid, and each of its rows' part in C."""
        period, levels, size = self.groups.table.period, plain.levels, int(pairing.cell.max()) + 1
        assert levels is not None
        column = self.column[self.groups.stay.codes[pairing.now]]
        order = np.argsort(column, kind="stable")
        ends = np.searchsorted(column[order], [grid.place.stop for grid, _ in chunks])
        slabs, (sizes, weights, own, ahead) = list[GroupedSlab](), np.zeros((4, size))
        for slab, (grid, parts), at in zip(plain.slabs, chunks, np.split(order, ends[:-1])):
            width, first = grid.shape[1], slab.periods.start
            now, later = (
                (period[rows[at]] - first) * width + column[at] - grid.place.start
                for rows in (pairing.now, pairing.later)
            )
            upper = slice(first - grid.periods.start, slab.periods.stop - 1 - grid.periods.start)
            continues = grid.of(pairing.continues, False)[upper] & slab.usable[:-1]
            members = Members(now, later, pairing.cell[at], continues)
            by_row, cells = slab.usable * levels[slab.periods, None], members.cells
            ones = np.ones(parts.shape)
            sizes[cells] += members.by_cell(ones)
            weights[cells] += members.by_cell(parts)
            own[cells] += members.by_cell(by_row[:-1])
            ahead[cells] += members.by_cell(ones, *members.runs(by_row[None]))
            same = {one.name: getattr(slab, one.name) for one in fields(Slab)}
            same["units"] = self.places[grid.place]
            slabs.append(GroupedSlab(**same, members=members, group=self.group[grid.place]))
            grid.forget()
        same = {one.name: getattr(plain, one.name) for one in fields(ForwardSystem)}
        same |= {"slabs": slabs, "pair_weights": weights[None]}
        return GroupedSystem(**same, cell_levels=(own / sizes, ahead / sizes))
