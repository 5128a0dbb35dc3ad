"""Confidence sets for one coefficient, by inverting a test."""

import math
from collections.abc import Iterator

import numpy as np

from pycountpanel._errors import CountPanelError
from pycountpanel.inference._fitted import MomentFit
from pycountpanel.inference._robust import Profile

METHODS = ("k", "s", "el")
# In an exponent the search ends at this many standard deviations of the index: beyond it a few
# units dominate every moment, and no test has power.
_EXPONENT_REACH = 4.0
_LINEAR_REACH = 1e4
_DECISIVE = 1e-4


class Inversion:
    """The p-value of one coefficient as a function of its value."""

    def __init__(self, fit: MomentFit, position: int, method: str, *, in_exponent: bool) -> None:
        if fit.too_few_groups:
            raise CountPanelError(f"There is no robust set, because {fit.too_few_groups}.")
        self._profile, self._method = Profile(fit, [position]), method
        best = self._profile.el if method == "el" else self._profile.cue
        if best.failure and (method == "el" or fit.estimate.failure):
            raise CountPanelError(f"There is no estimate to search from: {best.failure}.")
        space = fit.problem.space
        self._scale = float(np.linalg.norm(space.basis[position]))
        self._floor = 0.0 if position == space.non_negative else -math.inf
        self._reach = self._scale * (_EXPONENT_REACH if in_exponent else _LINEAR_REACH)
        self._stops_early = not space.linear
        near = not best.failure and space.distance(best.theta, fit.estimate.theta) < _EXPONENT_REACH
        self._centre = float((best if near else fit.estimate).theta[position])
        error = math.sqrt(max(fit.cov[position, position], 0.0))
        self._step = 0.4 * min(error if error > 0 else math.inf, 0.2 * self._scale)
        self.pvalues: dict[float, float] = {}
        self._decisive: set[float] = set()

    def pvalue(self, value: float) -> float:
        if value not in self.pvalues:
            values = np.array([value])
            if self._method == "el":
                test = against = self._profile.likelihood_ratio(values)
            else:
                tests = self._profile.tests(values)
                test, against = (tests.s if self._method == "s" else tests.paired), tests.s
            self.pvalues[value] = test.pvalue
            if against.pvalue < _DECISIVE:
                self._decisive.add(value)
        return self.pvalues[value]

    def _offsets(self) -> Iterator[float]:
        offset = 0.0
        while offset < self._reach:
            growth = 0.15 if offset < _EXPONENT_REACH * self._scale else 1.0
            offset = min(offset + max(self._step, growth * offset), self._reach)
            yield offset

    def _walk(self, sign: float, alpha: float) -> Iterator[float]:
        for offset in self._offsets():
            value = max(self._centre + sign * offset, self._floor)
            pvalue = self.pvalue(value)
            if math.isnan(pvalue):
                return
            yield value
            # Past a decisive rejection, a small S comes from dominant units, not from a good fit.
            barrier = self._stops_early and offset > 0.75 * self._scale and value in self._decisive
            if value == self._floor or (pvalue < alpha and (barrier or self._method == "el")):
                return

    def intervals(self, level: float) -> list[tuple[float, float]]:
        from scipy.optimize import brentq

        alpha = 1.0 - level
        self.pvalue(self._centre)
        grid = sorted({self._centre, *self._walk(-1.0, alpha), *self._walk(1.0, alpha)})
        inside = [self.pvalue(value) >= alpha for value in grid]

        def margin(value: float) -> float:
            return float(np.nan_to_num(self.pvalue(value))) - alpha

        ends = [self._floor] if inside[0] else []
        for j in np.flatnonzero(np.diff(inside)):
            ends.append(float(brentq(margin, grid[j], grid[j + 1], xtol=1e-5 * self._step)))
        ends += [math.inf] if inside[-1] else []
        return list(zip(ends[::2], ends[1::2]))
