"""Residuals times instruments: the moment set that every model builds.

Units are cut into chunks, each chunk holds one block per residual, and each block holds one
small instrument matrix per period.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pycountpanel._types import Floats, Ints
from pycountpanel.moments._moment_set import Contributions

# theta -> (1 + parameters) by rows: the residuals, then their derivatives.
Residual = Callable[[Floats], Floats]

# An evaluation keeps its intermediate arrays only up to this many numbers.
_KEEP_CELLS = 20_000_000


class Label(NamedTuple):
    residual: str
    variable: str
    lag: int
    # None when the column is summed over periods.
    period: int | None


@dataclass
class Piece:
    """One residual in one period: `z` is its instruments by its units."""

    period: int
    rows: slice
    units: slice | Ints
    z: Floats
    columns: Ints
    # How many of the columns belong to this period alone. They come first, and are consecutive.
    own: int

    @cached_property
    def place(self) -> slice | Ints:
        """`columns`, as a slice where possible, which is quicker."""
        if self.own == len(self.columns) > 0:
            return slice(int(self.columns[0]), int(self.columns[-1]) + 1)
        return self.columns


@dataclass(eq=False)
class Block:
    equation: int
    residual: Residual
    pieces: list[Piece]


@dataclass
class Chunk:
    units: slice
    blocks: list[Block]

    @property
    def size(self) -> int:
        return self.units.stop - self.units.start

    @cached_property
    def moments(self) -> Ints:
        """The moments that these units enter."""
        columns = [piece.columns for block in self.blocks for piece in block.pieces]
        return np.unique(np.concatenate([np.empty(0, dtype=np.int64), *columns]))


@dataclass(frozen=True)
class System:
    chunks: list[Chunk]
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

    def at(self, theta: Floats) -> "Evaluation":
        return Evaluation(self, theta)

    def clustered(self, clusters: Ints | None) -> "System":
        return self if clusters is None else replace(self, clusters=clusters)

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


class Evaluation:
    """A system's `Moments`."""

    def __init__(self, system: System, theta: Floats) -> None:
        self.system, self._theta = system, theta
        self.n_moments = system.n_moments
        self._residuals: dict[Block, Floats] = {}
        self._by_group: list[Contributions] | None = None
        self._totals: Floats | None = None

    def _evaluate(self, block: Block) -> Floats:
        return block.residual(self._theta)

    def residuals(self, block: Block) -> Floats:
        residuals = self._residuals.get(block)
        if residuals is None:
            residuals = self._evaluate(block)
            if self.system.n_rows * len(residuals) <= _KEEP_CELLS:
                self._residuals[block] = residuals
        return residuals

    def totals(self, weights: Floats | None = None) -> Floats:
        system = self.system
        if weights is None and self._totals is not None:
            return self._totals
        if weights is not None and system.clusters is not None:
            weights = weights[system.clusters]
        totals = np.zeros((system.n_moments, 1 + system.n_parameters))
        for chunk in system.chunks:
            for block in chunk.blocks:
                residuals = self.residuals(block)
                for piece in block.pieces:
                    part = residuals[:, piece.rows]
                    if weights is not None:
                        part = part * weights[chunk.units][piece.units]
                    totals[piece.place] += piece.z @ part.T
        if weights is None:
            self._totals = totals
        return totals

    def project(self, direction: Floats) -> Floats:
        out = np.zeros((1 + self.system.n_parameters, self.system.n_units))
        for chunk in self.system.chunks:
            own = out[:, chunk.units]
            for block in chunk.blocks:
                residuals = self.residuals(block)
                for piece in block.pieces:
                    part = residuals[:, piece.rows] * (direction[piece.columns] @ piece.z)
                    _add(own, piece.units, part)
        return self.system.to_groups(out)

    def by_group(self) -> Iterator[Contributions]:
        system = self.system
        if self._by_group is None:
            by_unit = map(self._by_unit, system.chunks)
            if system.clusters is not None:
                total = np.zeros((system.n_moments, system.n_groups))
                for units, own, g in by_unit:
                    total[own] += system.to_groups(g, units)
                self._by_group = [Contributions(slice(0, system.n_groups), slice(None), total)]
            elif system.n_units * system.n_moments <= _KEEP_CELLS:
                self._by_group = list(by_unit)
            else:
                return by_unit
        return iter(self._by_group)

    def _by_unit(self, chunk: Chunk) -> Contributions:
        system = self.system
        every = len(system.chunks) == 1 or len(chunk.moments) == system.n_moments
        g = np.zeros((system.n_moments if every else len(chunk.moments), chunk.size))
        for block in chunk.blocks:
            residual = self.residuals(block)[0]
            for piece in block.pieces:
                rows = piece.columns if every else np.searchsorted(chunk.moments, piece.columns)
                if isinstance(piece.units, slice) and isinstance(piece.place, slice):
                    np.multiply(piece.z, residual[piece.rows], out=g[rows[0] : rows[-1] + 1])
                    continue
                products = piece.z * residual[piece.rows]
                for j, row in enumerate(rows.tolist()):
                    if j < piece.own:
                        g[row][piece.units] = products[j]
                    else:
                        g[row][piece.units] += products[j]
        return Contributions(chunk.units, slice(None) if every else chunk.moments, g)

    def by_period(self, equation: int = 0) -> Iterator[tuple[slice, list[tuple[Piece, Floats]]]]:
        """By chunk, each period of an equation with its residuals and derivatives."""
        for chunk in self.system.chunks:
            for block in chunk.blocks:
                if block.equation == equation:
                    residuals = self.residuals(block)
                    yield chunk.units, [(piece, residuals[:, piece.rows]) for piece in block.pieces]


class Mixture(Evaluation):
    """The evaluation whose residuals and derivatives are `matrix` times those of `base`."""

    def __init__(self, base: Evaluation, matrix: Floats) -> None:
        super().__init__(replace(base.system, n_parameters=len(matrix) - 1), base._theta)
        self._base, self._matrix = base, matrix

    def _evaluate(self, block: Block) -> Floats:
        return self._matrix @ self._base.residuals(block)


def _add(target: Floats, units: slice | Ints, values: Floats) -> None:
    if isinstance(units, slice):
        target += values
    else:
        for row, addition in zip(target, values):  # several times quicker than a 2-D index
            row[units] += addition
