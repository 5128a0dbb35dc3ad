"""The two criteria whose scores are the conditional ZIP moments, for Newton's method."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pycountpanel._types import Floats, Ints
from pycountpanel.moments._conditional_zip import Split, count_loglik, switches
from pycountpanel.moments._pairs import PairBlock, Pairs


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

    def excess_variance(self, units: Ints, theta: Floats) -> tuple[Floats, Floats]:
        """Each unit's sum of ((y - mean)^2 - variance) / n, and the slope of their total."""
        n_units = int(self.pairs.unit[-1]) + 1
        sums, slope = np.zeros(n_units), np.zeros(len(theta))
        for block in self.pairs:
            split, step = Split.of(block.y + block.y1, block.step(0, theta)), block.steps[0]
            mean, variance = split.mean_and_variance()
            excess = self.pairs.weigh(block, (np.square(block.y - mean) - variance) / split.n)
            sums += np.bincount(self.pairs.unit[block.later], excess, n_units)
            # Under the null, a moment's expected slope is minus its covariance with the score.
            slope[step.parameters] -= step.design @ (excess * (block.y - mean))
        return sums[units], slope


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
