"""Weighted least squares on the dummies of several sets of effects, in memory linear in the rows.

The largest set is eliminated exactly, and conjugate gradients solve for the others.
docs/contributing.md says why no library does this for us.
"""

from collections.abc import Sequence
from copy import copy
from itertools import combinations, permutations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pycountpanel._errors import DataError
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._effects import Effect
from pycountpanel.design._values import is_constant_within

PRECISE = 1e-10
# In exact arithmetic the search needs at most one step for each level.
_STEPS_PER_LEVEL, _SPARE_STEPS = 10, 200
_MOST_LEVELS_FOR_A_RANK = 1000
# A value for each level of each set.
ByLevel = list[Floats]


class Levels:
    """Effects on some rows: the largest first, and none that another one spans."""

    def __init__(self, effects: Sequence[Effect], rows: Ints) -> None:
        self.rows, self.effects = rows, list[Effect]()
        self.codes, self._present = list[Ints](), list[Mask]()
        found = [(effect, *_renumbered(effect, rows)) for effect in effects]
        for effect, codes, present in sorted(found, key=lambda one: -np.count_nonzero(one[2])):
            if not any(is_constant_within(codes, finer) for finer in self.codes):
                self.effects.append(effect)
                self.codes.append(codes)
                self._present.append(present)
        self.sizes = [int(np.count_nonzero(present)) for present in self._present]
        short = [codes.astype(np.int32) for codes in self.codes] if len(self.codes) > 1 else []
        ones = np.ones(len(rows))
        self._crossings = {
            (j, k): sparse.coo_matrix((ones, (short[j], short[k])), (self.sizes[j], self.sizes[k]))
            for j, k in permutations(range(len(short)), 2)
        }

    def sums(self, values: Floats) -> ByLevel:
        return [np.bincount(codes, values, size) for codes, size in zip(self.codes, self.sizes)]

    def spread(self, by_level: ByLevel) -> Floats:
        total = by_level[0][self.codes[0]]
        for values, codes in zip(by_level[1:], self.codes[1:]):
            total += values[codes]
        return total

    def by_effect(self, by_level: ByLevel, absent: float) -> dict[Effect, Floats]:
        """In each effect's own numbering."""
        out = {effect: np.full(effect.size, absent) for effect in self.effects}
        for whole, present, values in zip(out.values(), self._present, by_level):
            whole[present] = values
        return out

    def crossings(self, weights: Floats) -> dict[tuple[int, int], Any]:
        """D_j' W D_k for each two sets. They share their arrays, and so cost nothing."""
        out = {pair: copy(matrix) for pair, matrix in self._crossings.items()}
        for matrix in out.values():
            matrix.data = weights
        return out

    def rank(self) -> int:
        """Of the dummies. For three or more large sets it is an upper bound, as in reghdfe."""
        sizes, blocks = self.sizes, self._crossings
        if len(sizes) > 2 and sum(sizes[1:]) <= _MOST_LEVELS_FOR_A_RANK:
            counts, rest = self.sums(np.ones(len(self.rows))), range(1, len(sizes))
            own = [[blocks.get((j, k), sparse.diags(counts[j])) for k in rest] for j in rest]
            cross = sparse.hstack([blocks[0, k].tocsr() for k in rest])
            left = (sparse.bmat(own) - cross.T @ sparse.diags(1.0 / counts[0]) @ cross).toarray()
            scale = np.concatenate(counts[1:]) ** -0.5
            values = np.linalg.eigvalsh(left * scale * scale[:, None])
            return sizes[0] + int(np.count_nonzero(values > 1e-11))
        repeated = np.zeros(len(sizes), dtype=int)
        for j, k in combinations(range(len(sizes)), 2):
            links = sparse.bmat([[None, blocks[j, k]], [blocks[k, j], None]])
            repeated[k] = max(repeated[k], connected_components(links, directed=False)[0])
        return sum(sizes) - int(repeated.sum())


def _renumbered(effect: Effect, rows: Ints) -> tuple[Ints, Mask]:
    codes = effect.codes if len(rows) == len(effect.codes) else effect.codes[rows]
    present = np.bincount(codes, minlength=effect.size) > 0
    return codes if present.all() else (np.cumsum(present) - 1)[codes], present


class Projection:
    """A row of weight zero takes no part, but gets a fitted value."""

    def __init__(self, levels: Levels, weights: Floats) -> None:
        self.levels, self.weights, self._blocks = levels, weights, levels.crossings(weights)
        self._totals = levels.sums(weights)
        self._first, *rest = (1.0 / np.where(own > 0, own, np.inf) for own in self._totals)
        self._inverse = np.concatenate([np.empty(0), *rest])
        ends = np.cumsum([0, *levels.sizes[1:]])
        self._places = {j: slice(ends[j - 1], ends[j]) for j in range(1, len(ends))}

    def coefficients(self, weighted: Floats, within: float = 0.0, share: float = 0.0) -> ByLevel:
        """For values that are already times the weights.

        Each level's mean residual ends `within` of zero, or at a `share` of the largest at first.
        """
        first, *rest = self.levels.sums(weighted)
        first *= self._first
        if not rest:
            return [first]
        target = np.concatenate([own - self._blocks[j, 0] @ first for j, own in enumerate(rest, 1)])
        found = self._solve(target, max(within, share * np.abs(target * self._inverse).max()))
        return [first - self._of_first(found), *(found[at] for at in self._places.values())]

    def remove(self, values: Floats, share: float = PRECISE) -> ByLevel:
        """Turn `values` into their residuals, to a `share` of their size. Returns the fit."""
        taken = [np.zeros(size) for size in self.levels.sizes]
        weighted, size = values * self.weights, np.inf
        # A column that loses most of its size needs a second pass, on the scale of what is left.
        for _ in range(3):
            before, size = size, float(np.sqrt(weighted @ values / self._totals[0].sum()))
            if not size < 0.1 * before:
                break
            more = self.coefficients(weighted, share * size)
            values -= self.levels.spread(more)
            taken = [one + other for one, other in zip(taken, more)]
            np.multiply(values, self.weights, out=weighted)
        return taken

    def _of_first(self, others: Floats) -> Floats:
        return self._first * sum(self._blocks[0, j] @ others[at] for j, at in self._places.items())

    def _times(self, vector: Floats) -> Floats:
        """The other sets' cross-products, net of the first set, times `vector`."""
        first, out = self._of_first(vector), np.empty(len(vector))
        for j, at in self._places.items():
            out[at] = self._totals[j] * vector[at] - self._blocks[j, 0] @ first
            for k, other in self._places.items():
                if k != j:
                    out[at] += self._blocks[j, k] @ vector[other]
        return out

    def _solve(self, residual: Floats, within: float) -> Floats:
        found, direction, before = np.zeros(len(residual)), np.zeros(len(residual)), np.inf
        for _ in range(_SPARE_STEPS + _STEPS_PER_LEVEL * len(residual)):
            means = residual * self._inverse
            if not np.abs(means).max() > within:
                return found
            now = residual @ means
            direction = means + direction * (now / before)
            change, before = self._times(direction), now
            curvature = direction @ change
            if not curvature > 1e-14 * now:
                return found  # only rounding is left, along a shift between the sets
            found += now / curvature * direction
            residual = residual - now / curvature * change
        raise DataError(
            "The effects cannot be solved for, because too few rows link their levels. Absorb "
            "fewer, or coarser, effects."
        )
