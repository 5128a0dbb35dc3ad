"""Residuals times instruments: the moment set of the papers' models.

Units are cut into chunks, each chunk holds one block per residual, and each block holds one
small instrument matrix per period.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pycountpanel._types import Floats, Ints
from pycountpanel.moments._moment_set import Contributions
from pycountpanel.moments._unit_system import KEEP_CELLS, UnitMoments, UnitSystem

# theta -> (1 + parameters) by rows: the residuals, then their derivatives.
Residual = Callable[[Floats], Floats]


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


@dataclass(frozen=True, kw_only=True)
class System(UnitSystem):
    chunks: list[Chunk]

    @property
    def pass_cost(self) -> float:
        pieces = sum(len(block.pieces) for chunk in self.chunks for block in chunk.blocks)
        return 0.1 + 0.01 * pieces + 4e-6 * self.n_rows * (self.n_parameters + 3)

    def at(self, theta: Floats) -> "Evaluation":
        return Evaluation(self, theta)


class Evaluation(UnitMoments):
    system: System

    def __init__(self, system: System, theta: Floats) -> None:
        super().__init__(system)
        self._theta = theta
        self._residuals: dict[Block, Floats] = {}
        self._totals: Floats | None = None

    def _evaluate(self, block: Block) -> Floats:
        return block.residual(self._theta)

    def residuals(self, block: Block) -> Floats:
        residuals = self._residuals.get(block)
        if residuals is None:
            residuals = self._evaluate(block)
            if self.system.n_rows * len(residuals) <= KEEP_CELLS:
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

    def along(self, directions: Floats) -> "Evaluation":
        return _Derivatives(self, directions)

    def by_unit(self) -> Iterator[Contributions]:
        return map(self._of_chunk, self.system.chunks)

    def _of_chunk(self, chunk: Chunk) -> Contributions:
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


class _Derivatives(Evaluation):
    def __init__(self, base: Evaluation, directions: Floats) -> None:
        super().__init__(replace(base.system, n_parameters=len(directions) - 1), base._theta)
        self._base, self._directions = base, directions

    def _evaluate(self, block: Block) -> Floats:
        return self._directions @ self._base.residuals(block)[1:]


def _add(target: Floats, units: slice | Ints, values: Floats) -> None:
    if isinstance(units, slice):
        target += values
    else:
        for row, addition in zip(target, values):  # several times quicker than a 2-D index
            row[units] += addition
