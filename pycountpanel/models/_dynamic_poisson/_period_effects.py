"""The time effects of `DynamicPoisson`. They cancel from its moments, and are solved for after.

Two periods' effects d satisfy A_ts d_s = B_ts d_t. Each period's equation adds up those of its
pairs, so the equations are linear, and an effect may come out as zero or less.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from pycountpanel._linalg import left_inverse
from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.models._dynamic_poisson._assembly import Forward
from pycountpanel.moments._forward import ForwardMoments, Slab
from pycountpanel.moments._moment_set import Contributions
from pycountpanel.sample._grids import after, before

# The weight of a row that only ties its period to the others, as a share of the usual one.
_TIE = 1e-6


def linked_periods(forward: Forward) -> tuple[Ints, Ints]:
    """The periods that have an effect, and for each the first one that any units link it to."""
    links = np.zeros(forward.system.pair_weights.shape, dtype=bool)
    for slab in forward.system.slabs:
        usable = slab.usable.astype(np.float32)
        links[slab.periods, slab.periods] |= usable @ usable.T > 0
    periods = np.flatnonzero(links.diagonal())
    if links[np.ix_(periods, periods)][0].all():
        return periods, np.full(len(periods), periods[0])
    sets = connected_components(links[np.ix_(periods, periods)], directed=False)[1]
    return periods, periods[np.unique(sets, return_index=True)[1]][sets]


class PeriodEffects:
    """At one theta. Its arrays have an entry for each of `periods`."""

    def __init__(
        self,
        forward: Forward,
        links: tuple[Ints, Ints],
        moments: ForwardMoments,
        counts: Floats | None = None,
    ) -> None:
        """`counts` says how often a resample holds each unit."""
        self._forward, self._moments, self._counts = forward, moments, counts
        self.periods, firsts = links
        size, order = (
            len(forward.pilot.persistence),
            len(moments.theta) - len(forward.pilot.persistence),
        )
        self._slopes = moments.theta[order:]
        self._details = dict(zip(forward.system.slabs, forward.details))
        plain = counts is None and not any(one.unanchored.any() for one in forward.details)
        sums = moments.period_sums if plain else moments.sums(self._weight)
        now, later = (own[:, self.periods[:, None], self.periods] for own in sums)
        # The stack of the matrix whose product with d gives the equations.
        self._equations = now + later.swapaxes(1, 2)
        diagonal = np.arange(len(self.periods))
        self._equations[:, diagonal, diagonal] = -self._equations.sum(axis=1)
        # Each set of linked periods has one equation too few, and gets the mean of its effects.
        # That mean sets their sign, so a period with few rows must count for little.
        together, size_of_one = firsts[:, None] == firsts, np.abs(self._equations[0]).max()
        pairs = forward.system.pair_weights
        shares = together * ((pairs + pairs.T).sum(axis=1)[self.periods] + 1e-300)
        self._matrix = self._equations[0] + size_of_one * shares / shares.sum(axis=1)[:, None]
        self.effects = left_inverse(self._matrix) @ np.full(len(firsts), size_of_one)
        # An effect is measured from the first positive one of its set.
        self.bases = np.argmax(together & (self.effects > 0), axis=1)
        centres = np.array(
            [centre[self.periods] for centre in forward.centres.values()][
                : len(forward.pilot.slopes)
            ]
        )
        centres = centres.reshape(len(forward.pilot.slopes), len(firsts))
        # The fit took each period's mean from the regressors, which the effects must give back.
        self._shift = np.append(self._slopes, forward.pilot.slopes[size:]) @ centres
        self._shift_slopes = np.vstack([np.zeros((order, len(firsts))), centres[:size]]).T

    def _weight(self, slab: Slab) -> Floats:
        weight, details = slab.weight, self._details[slab]
        if details.unanchored.any():
            # These rows must not depend on the anchor, so their weights undo it.
            undone = np.exp(
                (self._forward.pilot.slopes[: len(self._slopes)] - self._slopes) @ details.anchors
            )
            weight = weight + details.unanchored * (self._tie * details.weights * undone)
        return weight if self._counts is None else weight * self._counts[slab.units]

    @cached_property
    def _tie(self) -> float:
        total = sum(slab.weight.sum() for slab in self._details)
        return _TIE * total / sum(one.weights.sum() for one in self._details.values())

    @property
    def has_estimate(self) -> Mask:
        """The periods whose effect is a coefficient."""
        return (self.effects > 0) & (self.bases != np.arange(len(self.bases)))

    def logs(self, bases: Ints | None = None) -> Floats:
        """Each effect's log, from that of its base; minus infinity where it is not positive."""
        with np.errstate(all="ignore"):
            logs = np.log(np.maximum(self.effects, 0.0)) - self._shift
            return logs - logs[self.bases if bases is None else bases]

    def with_logs(self, logs: Floats) -> Floats:
        """The effects as the equations have them. Where `logs` is NaN, the solved one stays."""
        given = self.effects[self.bases] * np.exp(logs + self._shift - self._shift[self.bases])
        return np.where(np.isnan(logs), self.effects, given)

    def by_unit(self, effects: Floats) -> Iterator[Contributions]:
        """Each unit's part in each period's equation."""
        d = np.zeros(len(self._forward.system.pair_weights))
        d[self.periods] = effects
        for slab in self._details:
            r, own = (
                self._moments.ratios(slab, slopes=False)[0],
                slab.usable * d[slab.periods, None],
            )
            weight = np.vstack([self._weight(slab), np.zeros(r.shape[1])])
            flows = r * (weight * after(own) + before(weight * own))
            flows -= own * (weight * after(r) + before(weight * r))
            inside = (self.periods >= slab.periods.start) & (self.periods < slab.periods.stop)
            yield Contributions(
                slab.units, np.flatnonzero(inside), flows[self.periods[inside] - slab.periods.start]
            )

    def sensitivities(self) -> tuple[Floats, Floats]:
        """How the logs that are coefficients move with the equations' totals, and with theta."""
        with np.errstate(all="ignore"):
            of_totals = -left_inverse(self._matrix) / self.effects[:, None]
        of_theta = of_totals @ (self._equations[1:] @ self.effects).T - self._shift_slopes
        chosen = self.has_estimate
        return (of_totals - of_totals[self.bases])[chosen], (of_theta - of_theta[self.bases])[
            chosen
        ]
