"""Confidence sets for one coefficient, by inverting a test."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pycountpanel._errors import CountPanelError
from pycountpanel.inference._hypothesis import HypothesisTest
from pycountpanel.inference._moment_fit import MomentFit
from pycountpanel.inference._robust import K_SHARE, Bounds, Profile, RobustTests

METHODS = ("k", "s", "el")
# Distances from the estimate, in standard deviations of the linear index: where the search in an
# exponent ends at the latest, and how far every search goes.
_EXPONENT_REACH, _LINEAR_REACH, _NEAR = 4.0, 1e4, 0.75
# With fewer effective units than this, and far fewer than at the estimate, no test has power.
_POWERLESS_UNITS = 2.5

Interval = tuple[float, float]


class ConfidenceSet(list[Interval]):
    """A list of (low, high) intervals.

    `no_power` lists the parts of it that are accepted only because a few units dominate there.
    """

    def __init__(self, intervals: Iterable[Interval], no_power: Iterable[Interval] = ()) -> None:
        super().__init__(intervals)
        self.no_power = list(no_power)


class Inversion:
    """One coefficient's test as a function of its value. The set and the test both read it."""

    def __init__(
        self, fit: MomentFit, position: int, method: str, *, in_exponent: bool, bounds: Bounds
    ) -> None:
        self._fit, self._profile, self._method = fit, Profile(fit, [position], bounds), method
        space, self._position = fit.problem.space, position
        self._scale = float(np.linalg.norm(space.basis[position]))
        low, self._high = bounds.get(position, (-math.inf, math.inf))
        self._low = max(low, 0.0) if position == space.non_negative else low
        self._reach = self._scale * (_EXPONENT_REACH if in_exponent else _LINEAR_REACH)
        error = math.sqrt(max(fit.cov[position, position], 0.0))
        self._step = 0.4 * min(error if error > 0 else math.inf, 0.2 * self._scale)
        self._tests: dict[float, RobustTests] = {}
        self.pvalues: dict[float, float] = {}
        # Called at each new value, for a progress bar.
        self.on_step: Callable[[], object] = int

    @cached_property
    def _centre(self) -> float:
        best = self._profile.el if self._method == "el" else self._fit.estimate
        return min(max(float(best.theta[self._position]), self._low), self._high)

    def _at(self, value: float) -> RobustTests:
        if value not in self._tests:
            if self._method == "el":
                ratio = self._profile.likelihood_ratio(np.array([value]))
                self._tests[value] = RobustTests(ratio, ratio, ratio)
            else:
                self._tests[value] = self._profile.tests(np.array([value]))
            self.pvalues[value] = self._local(value).pvalue
            self.on_step()
        return self._tests[value]

    def _local(self, value: float) -> HypothesisTest:
        return self._at(value).paired if self._method == "k" else self._at(value).s

    def _powerless(self, value: float) -> bool:
        units = self._at(value).effective_units
        return units < min(_POWERLESS_UNITS, 0.6 * self._fit.concentration.effective)

    def _ends_here(self, value: float) -> bool:
        if self._method == "el":
            return self._local(value).pvalue < 1e-4
        if self._fit.problem.space.linear or abs(value - self._centre) <= _NEAR * self._scale:
            return False
        # Past a decisive rejection, a small S comes from dominant units, not from a good fit.
        decisive = self._at(value).s.pvalue < 1e-4 and self._local(value).pvalue < 1e-3
        return decisive or self._powerless(value)

    def _walk(self, sign: float) -> Iterator[float]:
        """The grid on one side of the estimate, to where the search ends."""
        offset, value = 0.0, self._centre
        while offset < self._reach and value != (self._high if sign > 0 else self._low):
            growth = 0.15 if offset < _EXPONENT_REACH * self._scale else 1.0
            offset = min(offset + max(self._step, growth * offset), self._reach)
            value = min(max(self._centre + sign * offset, self._low), self._high)
            yield value
            if self._overflows(value) or self._ends_here(value):
                return

    def _end_before(self, value: float) -> float | None:
        """The last value that the search tests, if that is short of `value`."""
        offset, last = value - self._centre, self._centre
        inside = self._low <= value <= self._high
        if abs(offset) <= _NEAR * self._scale or self._fit.problem.space.linear or not inside:
            return None
        for step in self._walk(math.copysign(1.0, offset)):
            if abs(step - self._centre) >= abs(offset):
                return None
            last = last if self._overflows(step) else step
        return last

    def _overflows(self, value: float) -> bool:
        return abs(value - self._centre) > _NEAR * self._scale and bool(self._local(value).reason)

    def test(self, value: float) -> HypothesisTest:
        local = self._local(value)
        if self._fit.too_few_groups or (end := self._end_before(value)) is None:
            return local
        caution = (
            f"The p-value is that at {end:.4g}, where the search ends. Further out, a few units "
            "dominate the moments, and the statistic says nothing."
        )
        return replace(local, pvalue=self._local(end).pvalue, reason=None, caution=caution)

    def pvalue(self, value: float) -> float:
        end = self._end_before(value)
        return self._local(value if end is None else end).pvalue

    def _refined(self, grid: list[float], alpha: float) -> list[float]:
        """With the places between two equal verdicts where the other one could hide."""
        more = []
        for left, right in pairwise(grid):
            tests, pvalues = (
                (self._at(left), self._at(right)),
                (self.pvalues[left], self.pvalues[right]),
            )
            if (pvalues[0] < alpha) != (pvalues[1] < alpha):
                continue
            # K is zero where its score changes sign, and the set can have a narrow piece there.
            crosses = self._method == "k" and tests[0].score * tests[1].score < 0
            plausible = not max(one.rest.pvalue for one in tests) < alpha * (1 - K_SHARE) / 10
            if crosses and plausible and pvalues[0] < alpha:
                more.append(
                    self._root(lambda v: self._at(v).score, left, right, 1e-2 * (right - left))
                )
            elif any(alpha / 2 < pvalue < 2 * alpha for pvalue in pvalues):
                more.append((left + right) / 2)
        return sorted({*grid, *more})

    @staticmethod
    def _root(
        function: Callable[[float], float], left: float, right: float, tolerance: float
    ) -> float:
        from scipy.optimize import brentq

        return float(
            brentq(lambda v: np.nan_to_num(function(v), nan=-1.0), left, right, xtol=tolerance)
        )

    def intervals(self, level: float) -> ConfidenceSet:
        fit, alpha = self._fit, 1.0 - level
        if fit.too_few_groups:
            raise CountPanelError(f"There is no robust set, because {fit.too_few_groups}.")
        best = self._profile.el if self._method == "el" else fit.estimate
        if best.failure and (self._method == "el" or not np.isfinite(best.criterion)):
            raise CountPanelError(f"There is no estimate to search from: {best.failure}.")
        grid = sorted({self._centre, *self._walk(-1.0), *self._walk(1.0)})
        grid = self._refined([value for value in grid if not self._overflows(value)], alpha)
        inside = [self._local(value).pvalue >= alpha for value in grid]

        def margin(value: float) -> float:
            return math.log(max(self._local(value).pvalue, 1e-12) / alpha)

        ends = [self._low] if inside[0] else []
        for j in np.flatnonzero(np.diff(inside)):
            ends.append(self._root(margin, grid[j], grid[j + 1], 1e-4 * (grid[j + 1] - grid[j])))
        ends += [self._high] if inside[-1] else []
        edges = ((0, (self._low, grid[0])), (-1, (grid[-1], self._high)))
        no_power = [
            span
            for j, span in edges
            if inside[j] and span[0] < span[1] and self._powerless(grid[j])
        ]
        return ConfidenceSet(zip(ends[::2], ends[1::2]), no_power)
