"""Each row against its unit's later rows. These moments are our own.

With r = u / exp(x'b), the residual of row t is the sum over later rows s of

    r_t - r_s                                 without time effects, and with them
    (r_t B_ts - r_s A_ts) / (C_ts divisor),   where A and B are weighted sums of r_t and r_s

over the units that have both rows. The second is a sum of cross products between units, from which
any period's effect cancels. docs/dynamic-poisson.md derives them.

A "stack" here has a value, and then its derivative by each coefficient, on its first axis.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pycountpanel._types import Floats, Mask
from pycountpanel.moments._moment_set import Contributions
from pycountpanel.moments._unit_system import KEEP_CELLS, UnitMoments, UnitSystem


@dataclass(frozen=True, eq=False)
class Slab:
    """A chunk of units, as arrays of periods by units. They are finite in every cell."""

    # Its columns' places among the system's units.
    units: Any
    periods: slice
    usable: Mask
    # The outcome, from as many periods earlier as it has lags.
    counts: Floats
    # A layer for each regressor, less its unit's anchor.
    x: Floats
    offset: Floats
    # These lack the last period: the rows' weights in A and B, and their weighted instruments.
    weight: Floats
    z: Floats
    # Each unit's part of the total weight.
    share: Floats
    # 1 for a unit whose influence through A and B counts; see `GroupedSystem.clustered`.
    twice: Floats | float = 1.0

    @cached_property
    def is_full(self) -> bool:
        return bool(self.usable.all())

    def ratios(self, theta: Floats, *, slopes: bool = True) -> Floats:
        """The stack of r, which is zero where a row is not usable."""
        shape, order = self.usable.shape, len(self.counts) - len(self.usable)
        out = np.empty((1 + len(theta) if slopes else 1, *shape))
        index = (-theta[order:] @ self.x.reshape(-1, self.usable.size)).reshape(shape)
        index -= self.offset
        inverse, u = np.exp(index, out=index), self.counts[order:]
        if not self.is_full:
            inverse *= self.usable
        for j, gamma in enumerate(theta[:order], 1):
            lag = self.counts[order - j : -j]
            u = u - gamma * lag
            if slopes:
                np.multiply(lag, -inverse, out=out[j])
        np.multiply(u, inverse, out=out[0])
        if slopes:
            np.multiply(self.x, -out[0], out=out[1 + order :])
        return out


@dataclass(frozen=True, kw_only=True)
class ForwardSystem(UnitSystem):
    slabs: list[Slab]
    # With time effects: the pilot's, and C.
    levels: Floats | None
    pair_weights: Floats

    @property
    def pass_cost(self) -> float:
        return super().pass_cost * (1.0 if self.levels is None else 2.0 + len(self.levels) / 20)

    def at(self, theta: Floats) -> "ForwardMoments":
        return ForwardMoments(self, theta)

    @cached_property
    def per_pair(self) -> Floats:
        """One over C, and zero for two periods that no unit has in this order."""
        return 1.0 / np.where(self.pair_weights > 0, self.pair_weights, np.inf)

    @cached_property
    def later(self) -> Floats:
        return np.triu(np.ones(self.pair_weights.shape), 1)


# The factors of r_t and of r_s for each pair of periods. Either may have further axes in front.
Factors = tuple[Floats, Floats]


class ForwardMoments(UnitMoments):
    """A unit's moments are its influence on the total, less its share of that total.

    With time effects a unit enters the total twice: through its own residuals, and through A and B.
    """

    system: ForwardSystem

    def __init__(self, system: ForwardSystem, theta: Floats) -> None:
        super().__init__(system)
        self.theta, self._kept, self._first = theta, dict[Slab, Floats](), 0
        self._totals: Floats | None = None

    def _ratios(self, slab: Slab, slopes: bool) -> Floats:
        return slab.ratios(self.theta, slopes=slopes)

    def ratios(self, slab: Slab, *, slopes: bool = True) -> Floats:
        """Without `slopes`, only as much of the stack as the moments' values need."""
        if self.system.n_rows * (1 + len(self.theta)) > KEEP_CELLS / 4:
            return self._ratios(slab, slopes)
        if slab not in self._kept:
            self._kept[slab] = self._ratios(slab, True)
        return self._kept[slab] if slopes else self._kept[slab][: self._first + 1]

    def sums(self, weight: Callable[[Slab], Floats], *, slopes: bool = True) -> Factors:
        """The stacks of A and B with these weights. Further axes of the weights come first."""
        span, sums = len(self.system.pair_weights), None
        for slab in self.system.slabs:
            r, left = self.ratios(slab, slopes=slopes), weight(slab)
            flat = left.reshape(-1, left.shape[-1]) @ r.reshape(-1, r.shape[-1]).T
            later = flat.reshape(*left.shape[:-1], *r.shape[:-1]).swapaxes(-2, -3)
            if slab.is_full:
                now = later.diagonal(0, -2, -1)[..., None]
            else:
                now = (left[..., None, :, :] * r[:, :-1]) @ slab.usable.T.astype(float)
            if sums is None:
                sums = np.zeros((2, *now.shape[:-2], span, span))
            block = sums[..., slab.periods, slab.periods]
            block[0, ..., :-1, :] += now
            block[1, ..., :-1, :] += later
        assert sums is not None
        sums *= self.system.later
        return sums[0], sums[1]

    @cached_property
    def period_sums(self) -> Factors:
        return self.sums(lambda slab: slab.weight)

    @cached_property
    def _divisor(self) -> Floats:
        """Its stack. Without it the cross products would vanish where the feedback is 1."""
        (now, later), levels = self.period_sums, self.system.levels
        assert levels is not None
        total = (now @ levels).sum(axis=1) + (levels @ later).sum(axis=1)
        return total / (2.0 * levels @ self.system.pair_weights @ levels)

    def _factors_of(self, sums: Factors) -> Factors:
        def divided(stack: Floats) -> Floats:
            divisor = self._divisor[: stack.shape[-3], None, None]
            stack = stack * (self.system.per_pair / divisor[0])
            stack[..., 1:, :, :] -= stack[..., :1, :, :] * (divisor[1:] / divisor[0])
            return stack

        return divided(sums[1]), divided(sums[0])

    @cached_property
    def _factors(self) -> Factors:
        if self.system.levels is None:
            return self.system.later[None], self.system.later[None]
        return self._factors_of(self.period_sums)

    def _contrasts(self, slab: Slab, r: Floats, factors: Factors) -> Floats:
        """The stack of sum_s (r_t P_ts - r_s Q_ts), by the product rule."""
        own, later = (
            one[..., : len(r), slab.periods, slab.periods][..., :-1, :] for one in factors
        )
        if slab.is_full:  # every unit has the same factors, so one matrix does it all
            matrix = own.sum(axis=-1)[..., None] * np.eye(*own.shape[-2:]) - later
            out = matrix[..., :1, :, :] @ r
            if own.shape[-3] > 1:
                out[..., 1:, :, :] += matrix[..., 1:, :, :] @ r[0]
        else:
            own = own @ slab.usable.astype(float)
            out = r[:, :-1] * own[..., :1, :, :] - later[..., :1, :, :] @ r
            if own.shape[-3] > 1:
                out[..., 1:, :, :] += own[..., 1:, :, :] * r[0, :-1] - later[..., 1:, :, :] @ r[0]
        return out[..., self._first :, :, :]

    def residuals(self, slab: Slab, *, slopes: bool = True) -> Floats:
        return self._contrasts(slab, self.ratios(slab, slopes=slopes), self._factors)

    @cached_property
    def _counted_twice(self) -> Floats:
        slabs = self.system.slabs
        if isinstance(slabs[0].twice, float):
            return self.totals()
        return np.asarray(sum(_total(slab, self.residuals(slab) * slab.twice) for slab in slabs))

    def totals(self, weights: Floats | None = None) -> Floats:
        system = self.system
        if weights is None:
            if self._totals is None:
                self._totals = np.asarray(sum(_total(s, self.residuals(s)) for s in system.slabs))
            return self._totals
        own = weights if system.clusters is None else weights[system.clusters]
        if system.levels is None:
            return np.asarray(
                sum(_total(s, self.residuals(s) * own[s.units]) for s in system.slabs)
            )
        factors = self._factors_of(
            self.sums(lambda slab: slab.weight * (own[slab.units] * slab.twice))
        )
        totals = -sum(slab.share @ own[slab.units] for slab in system.slabs) * self._counted_twice
        for slab in system.slabs:
            r = self.ratios(slab)
            both = self._contrasts(slab, r, self._factors) * own[slab.units] + self._contrasts(
                slab, r, factors
            )
            totals += _total(slab, both)
        return totals

    def _by_slab(
        self, z: Callable[[Slab], Floats], total: Callable[[], Floats], slopes: bool
    ) -> Iterator[tuple[Slab, Floats]]:
        """For some instruments, each unit's moments: instruments by the stack by units."""
        factors = (
            None if self.system.levels is None else self._factors_of(self.sums(z, slopes=slopes))
        )
        for slab in self.system.slabs:
            r = self.ratios(slab, slopes=slopes)
            g = np.einsum("qtn,ptn->qpn", z(slab), self._contrasts(slab, r, self._factors))
            if factors is not None:
                others = self._contrasts(slab, r, factors)
                g -= slab.twice * np.einsum("tn,qptn->qpn", slab.weight, others)
                g -= total()[:, : g.shape[1], None] * slab.share
            yield slab, g

    def project(self, direction: Floats) -> Floats:
        parts = self._by_slab(
            lambda slab: np.tensordot(direction[None], slab.z, 1),
            lambda: direction[None] @ self._counted_twice,
            True,
        )
        return self.system.to_groups(self._joined([g[0] for _, g in parts]))

    def _joined(self, parts: list[Floats]) -> Floats:
        """The slabs' columns, as the units'."""
        return np.concatenate(parts, axis=1)

    def by_unit(self) -> Iterator[Contributions]:
        for slab, g in self._by_slab(lambda slab: slab.z, lambda: self._counted_twice, False):
            yield Contributions(slab.units, slice(None), g[:, 0])

    def along(self, directions: Floats) -> "ForwardMoments":
        return ForwardSlopes(self, directions)


class ForwardSlopes(ForwardMoments):
    """Its stacks hold the value and the slopes along `directions`. It reports only the slopes."""

    def __init__(self, base: ForwardMoments, directions: Floats) -> None:
        super().__init__(replace(base.system, n_parameters=len(directions) - 1), base.theta)
        self._base, self._first = base, 1
        self._mixture = np.zeros((1 + len(directions), 1 + len(base.theta)))
        self._mixture[0, 0], self._mixture[1:, 1:] = 1.0, directions

    def _ratios(self, slab: Slab, slopes: bool) -> Floats:
        return np.tensordot(
            self._mixture if slopes else self._mixture[:2], self._base.ratios(slab), 1
        )

    @cached_property
    def period_sums(self) -> Factors:
        now, later = (np.tensordot(self._mixture, one, 1) for one in self._base.period_sums)
        return now, later


def _total(slab: Slab, stack: Floats) -> Floats:
    return slab.z.reshape(len(slab.z), -1) @ stack.reshape(len(stack), -1).T
