"""The two criteria whose scores are the conditional ZIP moments, for Newton's method."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pycountpanel._types import Floats, Ints
from pycountpanel.design._linear_input import Gathered
from pycountpanel.moments._conditional_zip import Split, count_loglik, switches
from pycountpanel.moments._pairs import PairBlock, Pairs

# Five standard deviations. The cap keeps gross overdispersion out of the test's own variance.
_LARGEST_UNDER_THE_NULL = 24.0


class ExcessVariance(NamedTuple):
    total: float
    # Each unit's part of it, capped; and the slope that it has under the null.
    by_unit: Floats
    slope: Floats
    # Times the estimates' covariance, its trace is what fitting them takes from the total.
    lost: Floats
    pearson_ratio: float


@dataclass(frozen=True)
class CountLikelihood:
    """It is concave, so it has no second maximum."""

    pairs: Pairs

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        value, score, information = 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        weigh = self.pairs.weigh
        for block in self.pairs:
            split, x = Split.of(block.y + block.y1, block.step(0, theta)), block.steps[0].design
            mean, variance = split.mean_and_variance()
            value += float(weigh(block, count_loglik(block.y, split)).sum())
            score += x @ weigh(block, block.y - mean)
            information += (x * weigh(block, variance)) @ x.T
        return value, score, information

    def log_odds(self) -> Iterator[Gathered]:
        return self.pairs.log_odds(0)

    def excess_variance(self, units: Ints, theta: Floats) -> ExcessVariance:
        """From each pair's ((y - mean)^2 - variance) / (variance + 1/4)."""
        n_units, weigh = int(self.pairs.unit[-1]) + 1, self.pairs.weigh
        sums, slope, lost = np.zeros(n_units), np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        total, pearson, count = 0.0, 0.0, 0.0
        for block in self.pairs:
            split, step = Split.of(block.y + block.y1, block.step(0, theta)), block.steps[0]
            mean, variance = split.mean_and_variance()
            squares, size, own = np.square(block.y - mean), variance + 0.25, step.parameters
            excess = (squares - variance) / size
            total += weigh(block, excess).sum()
            capped = weigh(block, np.minimum(excess, _LARGEST_UNDER_THE_NULL))
            sums += np.bincount(self.pairs.unit[block.later], capped, n_units)
            slope[own] -= step.design @ weigh(block, split.third_moment() / size)
            lost[own, own] += (step.design * weigh(block, variance**2 / size)) @ step.design.T
            pearson += weigh(block, squares / np.maximum(variance, 1e-300)).sum()
            count += weigh(block, np.ones(len(size))).sum()
        return ExcessVariance(total, sums[units], slope, lost, pearson / max(count, 1e-300))


@dataclass(frozen=True)
class ZeroLikelihood:
    """sum(on log(h) + off log(1 - h)) at the count part's `beta`: a logit with odd weights."""

    pairs: Pairs
    beta: Floats

    def _weighted(self) -> Iterator[tuple[PairBlock, Floats, Floats]]:
        for block in self.pairs:
            on, off = switches(block.y, block.y1, block.step(0, self.beta), slopes=False)
            yield block, self.pairs.weigh(block, on), self.pairs.weigh(block, on + off)

    @cached_property
    def _kept(self) -> list[tuple[PairBlock, Floats, Floats]]:
        return list(self._weighted())

    def _blocks(self) -> Iterable[tuple[PairBlock, Floats, Floats]]:
        return self._weighted() if self.pairs.adjacent is None else self._kept

    def log_odds(self) -> Iterator[Gathered]:
        return self.pairs.log_odds(1)

    def has_excess_zeros(self) -> bool:
        """`on` and `off` have mean zero when no unit ever changes its regime."""
        return sum(total.sum() for _, _, total in self._blocks()) > 0

    def derivatives(self, delta: Floats) -> tuple[float, Floats, Floats]:
        value, score, information = 0.0, np.zeros(len(delta)), np.zeros((len(delta),) * 2)
        theta = np.concatenate([self.beta, delta])
        for block, on, total in self._blocks():
            step, w = block.step(1, theta), block.steps[1].design
            odds = np.exp(-step)
            h = odds / (1.0 + odds)
            value -= float(on @ step + total @ np.log1p(odds))
            score += w @ (total * h - on)
            information += (w * (total * h * (1.0 - h))) @ w.T
        return value, score, information
